"""RM-RT, the reflection model by route tracing."""

from .centre import CentreModel


class RouteTracing(CentreModel):
    """d(x_r, x_t) = |x_r − U·x_t − g|, the paper's equation dnlosUg.

    U and g come from the route's mirrors (equations Uprod and grec), which `geometry.images`
    unfolds. That is every path's own wavefront, so there is nothing to override. Beyond the paper,
    a path round an edge has its exact length too.
    """

    estimates_error = True

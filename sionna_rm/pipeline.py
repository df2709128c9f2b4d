"""The one way from a scene to a channel, for solvers, traces, surveys, cascades and datasets."""

from __future__ import annotations

from . import routes as tracing
from .channel.channel import Channel
from .channel.terminals import Links
from .channel.terms import Terms
from .models.model import Model
from .routes.records import Routes


def compute_channel(
    context: tracing.Context, model: Model, links: Links, routes: Routes | None = None
) -> Channel:
    """The channel of `links` under `model`. A trace or survey passes the `routes` that it kept."""
    # Launch: rays from each transmitter find the sequences of mirrors and edges.
    if routes is None:
        routes = tracing.launch(context, model.choose_sources(context, links.tx))

    # Mostly all devices at one end carry the same array, and then there is one part.
    terms = []
    for part in tracing.split_by_array(context, links):
        own = model.narrow(part)
        terms += part.renumber(_solve(part.context, own, part.links, part.select_routes(routes)))

    # Channel: it sums those paths when it is asked for a response.
    return Channel(
        model.name,
        context.snapshot.frequency,
        links,
        terms,
        context.options.depth,
        model.draw_outline(context, links, routes),
        _slots_by_pair=model.is_reference,
    )


def _solve(context: tracing.Context, model: Model, links: Links, routes: Routes) -> list[Terms]:
    """The paths of `links`, whose receivers share one array and whose transmitters another."""
    # Cull: arithmetic drops the routes that cannot reach a receiver.
    radii = model.choose_radii(context, links)
    candidates = tracing.cull(context, routes, links, radii)
    # With diffraction="full", the edges near each link's paths join them.
    candidates = tracing.complete_routes(context, candidates, radii)

    # Solve: the model turns the rest into paths between the arrays' elements.
    return model.solve(context, links, routes, candidates)

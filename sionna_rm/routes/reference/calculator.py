"""Sionna's field calculator, with our coefficient at edges."""

from functools import partial

import drjit as dr
import mitsuba as mi
from sionna.rt.path_solvers.field_calculator import FieldCalculator
from sionna.rt.path_solvers.paths_buffer import PathsBuffer

from ...optics.steps import Interaction
from ..context import Context
from ..geometry import Vector
from ..solving.materials import Incidence, apply_interaction, can_pass_through
from ..solving.utd import EdgeRay


class UtdFieldCalculator(FieldCalculator):
    """Diffracts by `solving.utd`, and leaves every other interaction to Sionna."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context

    def _update_field(
        self,
        shape: mi.ShapePtr,
        paths: PathsBuffer,
        depth: mi.UInt32,
        diffraction_enabled: bool,
        kind: mi.UInt32,
        incoming: mi.Vector3f,
        outgoing: mi.Vector3f,
        fields: list[mi.Vector4f],
        solid_angle: mi.Float,
        after: mi.Float,
        before: mi.Float,
        active: mi.Bool,
    ) -> tuple[list[mi.Vector4f], mi.Float]:
        """The fields and the ray tube's solid angle after the interaction at `depth`.

        The arguments are Sionna's, in its order. `before` and `after` are the lengths [m] on the
        two sides of the edge, which the UTD calls s' and s.
        """
        at_edge = active & (kind == int(Interaction.DIFFRACTION))
        by_sionna = partial(super()._update_field, shape, paths, depth, False, kind, incoming)
        others, solid_angle = by_sionna(
            outgoing, fields, solid_angle, after, before, active & ~at_edge
        )

        wedge = paths.diffracting_wedges
        free = wedge.prim0 == wedge.primn
        kinds = [paths.get_interaction_type(k + 1, True) for k in range(paths.max_depth)]
        interactions = sum(dr.minimum(each, 1) for each in kinds)
        passes = can_pass_through(self._context.options, free, interactions)
        along, first, second = map(Vector, (wedge.e_hat, wedge.n0, wedge.nn))
        to_source = -Vector(incoming)
        to_target = Vector(outgoing)
        edge = EdgeRay(along, first, second, free, to_source, to_target, before, after, passes)
        primitive = paths.get_primitive(depth, at_edge)
        triangle = self._context.snapshot.meshes.number_on_device(shape, primitive, at_edge)
        point = paths.get_vertex(depth, at_edge)
        incidence = Incidence(kind, triangle, point, mi.Normal3f(first), incoming, outgoing)
        diffracted = apply_interaction(self._context, incidence, edge, fields, at_edge)
        fields = [dr.select(at_edge, *choice) for choice in zip(diffracted, others, strict=True)]
        return fields, solid_angle

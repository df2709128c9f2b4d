"""Sionna's field calculator, with our coefficient at edges."""

from typing import Any

import drjit as dr
import mitsuba as mi
from sionna.rt.path_solvers.field_calculator import FieldCalculator

from ...optics.steps import Interaction
from ..context import Context
from ..geometry import Vector
from ..solving.materials import Incidence, scatter, transmits
from ..solving.utd import EdgeRay


def make_field_calculator(context: Context) -> FieldCalculator:
    """The one for the option `edge_coefficient`."""
    return _UtdCalculator(context) if context.options.uses_utd else FieldCalculator()


class _UtdCalculator(FieldCalculator):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context

    def _update_field(
        self,
        shape: Any,
        paths: Any,
        depth: Any,
        diffraction_enabled: bool,
        interaction_type: Any,
        ki_world: Any,
        ko_world: Any,
        e_fields: list[Any],
        solid_angle: Any,
        s: Any,
        s_prime: Any,
        active: Any,
    ) -> tuple[list[Any], Any]:
        """The arguments are Sionna's: s' is the length up to the edge, and s that after it."""
        at_edge = active & (interaction_type == int(Interaction.DIFFRACTION))
        others, solid_angle = super()._update_field(
            *(shape, paths, depth, False, interaction_type, ki_world, ko_world),
            *(e_fields, solid_angle, s, s_prime, active & ~at_edge),
        )
        meshes = self._context.snapshot.meshes
        edge = self._edge_ray(paths, ki_world, ko_world, s_prime, s)
        meeting = Incidence(
            interaction_type,
            meshes.number(shape, paths.get_primitive(depth, at_edge), at_edge),
            paths.get_vertex(depth, at_edge),
            mi.Normal3f(edge.first_normal),
            ki_world,
            ko_world,
        )
        diffracted = scatter(self._context, meeting, edge, e_fields, at_edge)
        fields = [dr.select(at_edge, a, b) for a, b in zip(diffracted, others, strict=True)]
        return fields, solid_angle

    def _edge_ray(
        self, paths: Any, incoming: Any, outgoing: Any, before: Any, after: Any
    ) -> EdgeRay:
        wedge = paths.diffracting_wedges
        free = wedge.prim0 == wedge.primn
        kinds = [paths.get_interaction_type(k + 1, True) for k in range(paths.max_depth)]
        interactions = sum(dr.minimum(kind, 1) for kind in kinds)
        return EdgeRay(
            Vector(wedge.e_hat),
            Vector(wedge.n0),
            Vector(wedge.nn),
            free,
            to_source=-Vector(incoming),
            to_target=Vector(outgoing),
            before=before,
            after=after,
            transmits=transmits(self._context.options, free, interactions),
        )

"""The scene's materials within a kernel, by Sionna's formulas."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float64
from scipy.constants import epsilon_0

from ..kernels.backend import multiply_index, take, upload_table
from ..scene.context import Context
from ..scene.material_table import PARAMETERS
from .slab import bound_slab_transmittance


class PerLaneMaterial:
    """Sionna's `RadioMaterial` with parameters that differ from lane to lane.

    Sionna records its formulas once for every material that exists; this records them once. It
    borrows all of that class's methods but those below.
    """

    def __init__(
        self,
        context: Context,
        material: mi.UInt32,
        at_edge: mi.Bool | bool = False,
        scatters: bool = False,
    ) -> None:
        self._materials = context.snapshot.materials
        self._number = material
        self._scatters = scatters
        for name in PARAMETERS:
            setattr(self, name, self._materials.look_up(name, material))
        self.scene = SimpleNamespace()
        for name in ("angular_frequency", "wavelength", "wavenumber"):
            value = getattr(context.spectrum or context.snapshot.scene, name)
            is_plain = context.spectrum is None and not dr.grad_enabled(value)
            setattr(self.scene, name, dr.opaque(mi.Float, value[0]) if is_plain else value)
        if (spectrum := context.spectrum) is not None:
            entry = multiply_index(spectrum.index, len(self._materials.objects)) + material
            laws = self._materials.follow_laws(context.snapshot.frequency, spectrum.frequencies)
            for name, table in laws.items():
                setattr(self, name, take(upload_table(mi.Float, table.ravel()), entry))
        self._context = context
        self._at_edge = at_edge

    def __getattr__(self, name: str) -> Any:
        return getattr(rt.RadioMaterial, name).__get__(self)

    def _diffuse_reflection_matrix(self, *arguments: dr.ArrayBase) -> mi.Matrix4f:
        """Sionna's, or a placeholder where no lane can have a diffuse step."""
        if not self._scatters:
            return arguments[-1]
        return self.__getattr__("_diffuse_reflection_matrix")(*arguments)

    def _scattering_pattern(self, incoming: mi.Vector3f, outgoing: mi.Vector3f) -> mi.Float:
        value = mi.Float(1)
        materials = self._materials
        for number in np.flatnonzero(materials.stock & (materials.parameters["_s"] > 0)).tolist():
            own = materials.objects[number]._scattering_pattern(incoming, outgoing)
            value = dr.select(self._number == number, own, value)
        return value

    def _diffraction_matrix(self, *arguments: dr.ArrayBase) -> mi.Matrix4f:
        """Sionna's, or a placeholder where edges have our coefficient."""
        if self._context.options.uses_utd:
            return mi.Matrix4f(0.0)
        compute = partial(self.__getattr__("_diffraction_matrix"), *arguments)
        if self._context.is_differentiating:
            return compute()
        # It costs several reflections, so lanes without an edge skip it.
        return dr.if_stmt((), self._at_edge, compute, lambda: mi.Matrix4f(0.0), mode="symbolic")


def bound_transmittance(context: Context) -> Float64[np.ndarray, " shapes"]:
    """Bound the share of the power that passes through each shape. It is 1 for users' materials."""
    snapshot = context.snapshot
    materials = snapshot.materials
    if context.geometry.backing is not None:
        return np.ones(len(materials.of_shape))  # A face may leave all the loss to its partner.
    values = materials.parameters
    eta = values["_eta_r"] - 1j * values["_sigma"] / (2 * np.pi * snapshot.frequency * epsilon_0)
    bound = bound_slab_transmittance(eta, values["_d"] / snapshot.wavelength)
    return np.where(materials.stock, bound, 1.0)[materials.of_shape]

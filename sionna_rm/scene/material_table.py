"""A scene's materials as a table, from which each lane of a kernel takes its own parameters."""

from dataclasses import dataclass
from itertools import compress
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float64, Int

from ..kernels.backend import take, upload_table
from .fingerprint import has_parameters, is_stock
from .materials import list_materials, read_law

# What `RadioMaterial.eval` reads: permittivity, conductivity, thickness, and the coefficients of
# scattering and of its cross-polarisation.
PARAMETERS = ("_eta_r", "_sigma", "_d", "_s", "_kx")


@dataclass(frozen=True)
class MaterialTable:
    """A scene's distinct materials."""

    objects: list[mi.BSDF]
    of_shape: Int[np.ndarray, " shapes"]  # Each shape's number among them.
    stock: list[bool]  # Which follow Sionna's formulas.
    slabs: list[bool]  # Which have its parameters. The others' are 1.
    parameters: dict[str, Float64[np.ndarray, " materials"]]

    @classmethod
    def from_shapes(cls, shapes: list[mi.Mesh]) -> Self:
        objects = list_materials(shapes)
        numbers = {id(material): number for number, material in enumerate(objects)}
        of_shape = np.array([numbers[id(shape.bsdf())] for shape in shapes], int)
        stock = [is_stock(material) for material in objects]
        slabs = [has_parameters(material) for material in objects]
        parameters = {name: np.ones(len(objects)) for name in PARAMETERS}
        for name, values in parameters.items():
            values[slabs] = [getattr(material, name)[0] for material in compress(objects, slabs)]
        return cls(objects, of_shape, stock, slabs, parameters)

    @property
    def kinds(self) -> Int[np.ndarray, " shapes"]:
        """A number for each shape, equal where materials act alike. The best conductor is 0."""
        # Only Sionna's own formulas are known to follow from the parameters.
        names = [
            "" if is_stock else each.name
            for each, is_stock in zip(self.objects, self.stock, strict=True)
        ]
        values = -np.column_stack([self.parameters[name] for name in ("_sigma", *PARAMETERS)])
        rows = np.column_stack([values, np.unique(names, return_inverse=True)[1]])
        return np.unique(rows, axis=0, return_inverse=True)[1].ravel()[self.of_shape]

    @property
    def unusual(self) -> list[str]:
        """The names of those with formulas of their own, other than Sionna's absorber."""
        own = compress(self.objects, np.logical_not(self.stock))
        return [each.name for each in own if type(each) is not rt.AbsorberRadioMaterial]

    def follow_laws(
        self, carrier: float, frequencies: Float64[np.ndarray, " frequencies"]
    ) -> dict[str, Float64[np.ndarray, "frequencies materials"]]:
        """The permittivity and conductivity at other `frequencies` [Hz] than the `carrier`.

        They change by the factors that the materials' callbacks give, as ITU materials have one.
        """
        names = "_eta_r", "_sigma"
        values = np.tile([self.parameters[name] for name in names], (len(frequencies), 1, 1))
        for number in np.flatnonzero(self.slabs).tolist():
            if (law := read_law(self.objects[number])) is not None:
                at_carrier, *others = map(law, [carrier, *frequencies.tolist()])
                changed = values[..., number] * others / np.where(at_carrier, at_carrier, 1)
                values[..., number] = np.where(at_carrier, changed, values[..., number] + others)
        return dict(zip(names, values.swapaxes(0, 1), strict=True))

    def look_up(self, name: str, material: mi.UInt32) -> mi.Float:
        """Look up one parameter of each lane's `material`, with any gradient that it has."""
        values = take(upload_table(mi.Float, self.parameters[name]), material)
        for number in np.flatnonzero(self.slabs).tolist():
            parameter = getattr(self.objects[number], name)
            if dr.grad_enabled(parameter):
                values = dr.select(material == number, parameter, values)
        return values

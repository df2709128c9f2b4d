"""The settings of a trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

from .optics import checks
from .optics.air import AirLoss, check_air_loss
from .optics.displaced import Estimator, check_displacements
from .optics.foliage import Foliage

if TYPE_CHECKING:
    from sionna.rt import AntennaArray

Arrays = Mapping[str, "AntennaArray"]
# A file holds the names of the devices with arrays of their own, and this in place of each array.
UNSAVED: Any = ...
RegionOption = float | Mapping[str, ArrayLike] | None
Diffraction = bool | Literal["full"]
Walls = Literal["physical", "sionna"] | None
EDGE_COEFFICIENTS = ("utd", "sionna")

# [pairs, (tx, rx), 3] in m: 1 and 2 cm as in the paper, in directions that no wall lines up with.
DISPLACEMENTS = (
    ((0.0062, 0.0035, 0.0070), (-0.0043, 0.0078, -0.0045)),
    ((-0.0094, 0.0166, -0.0060), (0.0150, 0.0046, -0.0124)),
)
# A path that is being solved takes up to 60 bytes for each step and 300 for its ends, as measured
# with diffraction. The rest is left to the lists of routes and to Dr.Jit's spare memory.
_BYTES_PER_STEP = 96
_MOST_EDGES = 2  # On one path, under diffraction="full".
_LEAST = {"max_depth": 0, "seed": 0}  # Other whole numbers start at 1.


@dataclass(frozen=True, eq=False)
class Options:
    """Sionna's solver options, in its order and with its defaults, and then ours.

    Attributes:
        max_depth: The most interactions of a path.
        max_num_paths_per_src: The most paths of a link. In Sionna it holds for a whole source.
        samples_per_src: Rays launched from each transmitter.
        synthetic_array: Chooses the shapes of `NearFieldSolver`'s result, and nothing else.
        los: Whether to trace the direct path.
        specular_reflection: Whether to trace reflections.
        diffuse_reflection: Whether to trace scattering from rough surfaces.
        refraction: Whether paths pass through walls.
        diffraction: Whether a path may bend at one wedge. "full" adds free rims, corners, a second
            edge and round bodies, none of which counts against `max_depth`.
        edge_diffraction: Whether the free rim of a sheet counts as a wedge.
        diffraction_lit_region: Whether an edge also diffracts outside its shadow.
        seed: Of the launch's random choices.
        arrays: A dict from devices' names to `sionna.rt.AntennaArray`s of their own. The other
            devices keep `scene.tx_array` or `scene.rx_array`.
        foliage: A list of `Foliage`.
        edge_coefficient: "utd" is the textbook diffraction coefficient. "sionna" is Sionna's,
            which is wrong at reflection boundaries, and serves to reproduce its numbers.
        walls: "physical" gives a wall's depth back as air, and takes a wall that is drawn with both
            faces for one slab. "sionna" is Sionna's sheet at each face. None is "physical" under
            diffraction="full", and else "sionna".
        bandwidth: The band [Hz] around the carrier over which gains are to be right. With None,
            they are the carrier's at all frequencies.
        air_loss: The air's attenuation [dB/km], or a function that gives it for a frequency [Hz].
        self_check: Whether to estimate errors, and warn of large ones: those of rm-rt and rm-dp,
            of gains without `bandwidth`, and of what diffraction="full" leaves out.
        tolerance: replay. The NMSE allowed against solving every pair, per link. Under
            diffraction="full" it also sets how far any model searches for edges.
        anchors: replay. The most points of a device that launch rays, its centre included.
        region: replay. What to cover beyond the arrays as they stand: half the side [m] of a cube
            around every device, or a dict from device names to such a number or to points
            [n, 3] in m, whose bounding box is covered.
        memory_budget: replay. Working memory [bytes], apart from the result, the list of routes
            and the tables of the scene's triangles.
        displacements: rm-dp. How each displaced pair's ends move [m], [pairs, (tx, rx), 3].
        estimator: rm-dp. "angles" or "paper": see `fit_displaced`.
        pairs: exhaustive. The (rx element, tx element) pairs to trace. The rest have no paths.
        progress: exhaustive. Whether to show a progress bar.
        receivers_per_launch: exhaustive. Receive elements that share a launch, 1 to 8. The
            result is the same, and sooner.
    """

    max_depth: int = 3
    max_num_paths_per_src: int = 1_000_000
    samples_per_src: int = 1_000_000
    synthetic_array: bool = True
    los: bool = True
    specular_reflection: bool = True
    diffuse_reflection: bool = False
    refraction: bool = True
    diffraction: Diffraction = False
    edge_diffraction: bool = False
    diffraction_lit_region: bool = True
    seed: int = 42

    foliage: Sequence[Foliage] = ()
    displacements: Float64[np.ndarray, "pairs 2 3"] = DISPLACEMENTS  # type: ignore[assignment]
    estimator: Estimator = "angles"
    anchors: int | None = None
    region: RegionOption = None
    memory_budget: float = 512e6
    pairs: ArrayLike | None = None
    progress: bool = True
    receivers_per_launch: int = 1
    tolerance: float = 1e-6
    self_check: bool = True
    edge_coefficient: str = "utd"
    arrays: Arrays | None = None
    walls: Walls = None
    bandwidth: float | None = None
    air_loss: AirLoss = 0.0

    def __post_init__(self) -> None:
        """Check every option, and store it in its plain Python or NumPy form."""
        values = vars(self)  # The class is frozen, so this is the way to write to it.
        for field in fields(self):
            name = field.name
            if field.type is bool:
                if not isinstance(values[name], bool | np.bool_):
                    raise TypeError(f"{name} must be True or False, not {values[name]!r}")
                values[name] = bool(values[name])
            elif field.type is int or (name == "anchors" and self.anchors is not None):
                values[name] = checks.as_integer(name, values[name], _LEAST.get(name, 1))
        values["diffraction"] = _as_diffraction(self.diffraction)
        if self.samples_per_src * self.depth >= 2**31:
            raise ValueError("samples_per_src × max_depth must stay below 2**31")
        if self.seed >= 2**32:
            raise ValueError("seed must stay below 2**32")
        coefficient = self.edge_coefficient
        if not isinstance(coefficient, str) or coefficient not in EDGE_COEFFICIENTS:
            raise ValueError(f"edge_coefficient must be 'utd' or 'sionna', not {coefficient!r}")
        if self.is_full and not (self.uses_utd and self.diffraction_lit_region):
            raise ValueError(
                "diffraction='full' needs edge_coefficient='utd' and diffraction_lit_region=True"
            )
        if self.walls is None:
            values["walls"] = "physical" if self.is_full else "sionna"
        if not isinstance(self.walls, str) or self.walls not in ("physical", "sionna"):
            raise ValueError(f"walls must be 'physical', 'sionna' or None, not {self.walls!r}")
        if self.bandwidth is not None:
            values["bandwidth"] = _as_bandwidth(self.bandwidth)
        values["air_loss"] = check_air_loss(self.air_loss)
        if not isinstance(self.arrays, Mapping | None):
            raise TypeError("arrays must be a dict from devices' names to Sionna's antenna arrays")
        values["arrays"] = dict(self.arrays or {})
        volumes = self.foliage
        values["foliage"] = (volumes,) if isinstance(volumes, Foliage) else tuple(volumes)
        if not all(isinstance(volume, Foliage) for volume in self.foliage):
            raise TypeError("foliage must be a list of sionna_rm.Foliage")
        moves = checks.as_finite("displacements", self.displacements, None, 2, 3)
        check_displacements(moves, self.estimator)
        values["displacements"] = moves
        values["memory_budget"] = checks.as_positive("memory_budget", self.memory_budget)
        # A smaller number was most likely meant in MB or GB.
        if self.memory_budget < 1e6:
            raise ValueError(f"memory_budget is in bytes: {self.memory_budget:g} is under 1 MB")
        values["tolerance"] = checks.as_number("tolerance", self.tolerance)
        if not 0 <= self.tolerance < 1:
            raise ValueError(f"tolerance is an NMSE from 0 to below 1, not {self.tolerance:g}")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some options changed, and checked again."""
        return replace(self, **changes)

    def with_arrays(self, arrays: Arrays | None) -> Self:
        """A trace's or survey's options for one call, whose `arrays` replace their own."""
        if arrays is not None:
            return self.replace(arrays=arrays)
        if names := [name for name, array in (self.arrays or {}).items() if array is UNSAVED]:
            raise ValueError(
                f"The devices {names} had arrays of their own, which a file does not hold. Give "
                "them again as arrays=, or arrays={} for the scene's."
            )
        return self

    def keep_arrays_of(self, names: Sequence[str] | None) -> Self:
        """Without the arrays of other devices than `names`."""
        arrays = {name: x for name, x in (self.arrays or {}).items() if name in (names or ())}
        return self.replace(arrays=arrays)

    def refuse_full(self, who: str) -> None:
        """Raise if these options are for diffraction="full", which `who` cannot judge."""
        if self.is_full:
            raise ValueError(
                f"{who} rests on Sionna's search, which has one edge to a path and no corners, so "
                "it cannot judge diffraction='full'. `sionna-rm waves` compares that with exact "
                "fields."
            )

    @property
    def has_edges(self) -> bool:
        return bool(self.diffraction)

    @property
    def is_full(self) -> bool:
        return self.diffraction == "full"

    @property
    def has_physical_walls(self) -> bool:
        return self.walls == "physical"

    @property
    def geometry_seed(self) -> int:
        """The seed for finding routes. Under "full" they follow from the geometry alone."""
        return 0 if self.is_full else self.seed

    @property
    def uses_utd(self) -> bool:
        """Whether edges diffract by our coefficient, and not by Sionna's or not at all."""
        return self.has_edges and self.edge_coefficient == "utd"

    @property
    def remark(self) -> str:
        """What a trace's description adds if it has Sionna's edge coefficient, as old files do."""
        return ", Sionna's edge coefficient" if self.diffraction and not self.uses_utd else ""

    @property
    def lanes(self) -> int:
        """How many combinations of a route and a pair of points to try at once.

        It is a power of two, since Dr.Jit rounds the size of every array up to one.
        """
        # A path's ends take as much as five steps: see _BYTES_PER_STEP.
        fitting = int(self.memory_budget // (_BYTES_PER_STEP * (self.depth + 5)))
        return 1 << (max(1, fitting).bit_length() - 1)

    @property
    def depth(self) -> int:
        """The length of a route's interaction axis, which is never zero."""
        return self.max_depth + _MOST_EDGES if self.is_full else max(1, self.max_depth)


def _as_bandwidth(value: object) -> float:
    bandwidth = checks.as_positive("bandwidth", value)
    # A smaller number was most likely meant in MHz or GHz.
    if bandwidth < 1e3:
        raise ValueError(f"bandwidth is in Hz: {bandwidth:g} is under 1 kHz")
    return bandwidth


def _as_diffraction(value: object) -> Diffraction:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "full":
        return "full"
    raise TypeError(f"diffraction must be True or False, or 'full', not {value!r}")

"""The three stages of Sionna's `PathSolver`, called one by one.

tests/routes/test_sionna_contract.py holds them to the results of the public solver.
"""

from dataclasses import dataclass
from types import FunctionType
from typing import Any, ClassVar, Self

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.path_solvers import sb_deterministic as sionna_search
from sionna.rt.path_solvers.image_method import ImageMethod
from sionna.rt.path_solvers.paths_buffer import PathsBuffer
from sionna.rt.utils import EdgeHasher, PlaneHasher, fibonacci_lattice, hash_fnv1a

from ...channel.backend import upload, upload_indices
from ...optics.steps import Interaction
from ...scene.edges import Wedges
from ...scene.meshes import NO_TRIANGLE, Meshes
from ...scene.snapshot import to_device
from ..context import Context
from ..finding.launch import order_lattice
from ..options import Options
from .calculator import make_field_calculator
from .candidates import SampledRoutes

_UNSET = 0xFFFFFFFF
_SLOTS = sionna_search.SBCandidateGenerator.MIN_SPEC_COUNT_SIZE


# Stage one: the search for routes.


class _Streams:
    """The random numbers that Mitsuba's independent sampler gives to the chosen rays."""

    DRJIT_STRUCT: ClassVar = {"generator": mi.PCG32}

    def __init__(self, seed: int | None = None, rays: Any = None) -> None:
        self.generator = mi.PCG32()
        if seed is not None:
            self.generator.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, seed), rays))

    def next_1d(self) -> Any:
        return self.generator.next_float32()

    def next_2d(self) -> Any:
        return mi.Point2f(self.next_1d(), self.next_1d())


def _bounce(
    scene: Any, source: Any, targets: Any, rays: Any, options: Options, paths: Any, **mode: Any
) -> Any:
    """Run Sionna's shoot-and-bounce loop on the rays of its lattice that `rays` numbers."""
    generator = sionna_search.SBDeterministicCandidateGenerator()
    # Sionna's two hashes often coincide. Salting one makes the pair a 40-bit name for a route.
    for name, hasher in (("plane", PlaneHasher()), ("edge", EdgeHasher())):
        salted = lambda *what, hasher=hasher: hash_fnv1a(mi.UInt32(1), h=hasher(*what))  # noqa: E731
        setattr(generator, f"{name}_hash_functions", [hasher, salted])

    def lattice(_: int) -> Any:
        return dr.gather(mi.Point2f, fibonacci_lattice(options.samples_per_src), rays)

    # A private copy of the loop sees our lattice, so Sionna's module stays as it is.
    loop = type(generator)._shoot_and_bounce_loop
    scope = {**loop.__globals__, "fibonacci_lattice": lattice}
    loop = FunctionType(loop.__code__, scope, None, loop.__defaults__, loop.__closure__)
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        return loop(
            generator,
            scene,
            source,
            targets,
            dr.width(rays),
            _SLOTS,
            options.max_depth,
            paths,
            None,
            options.specular_reflection,
            options.diffuse_reflection,
            options.refraction,
            options.diffraction,
            options.edge_diffraction,
            _Streams(options.seed, rays),
            **mode,
        )


def sight(
    scene: Any, source: np.ndarray, targets: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Launch rays, and return for each distinct route to each target its first ray and the target.

    Rays are numbered (bounces − 1) × samples_per_src + their place in the lattice. Sionna drops a
    route whose slot in a hash table is taken, even by another route. Here one is dropped only if
    the slot's owner has the same name, and the rest are told apart exactly.
    """
    samples, count = options.samples_per_src, len(targets)
    order = upload_indices(order_lattice(samples)[0])
    names, _ = _bounce(
        scene, to_device(source[None]), to_device(targets), order, options, None, counting_mode=True
    )
    lanes = dr.compress(names != sionna_search.NO_PATH_RECORDED_MARKER)
    if not dr.width(lanes):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    names = dr.gather(mi.UInt64, names, lanes)
    step, target = lanes // count, lanes % count
    ray = step - step % samples + dr.gather(mi.UInt32, order, step % samples)
    diffuse = names == sionna_search.NON_SPECULAR_PATH_MARKER
    slot = mi.UInt32(names >> 32) % _SLOTS
    names = dr.select(diffuse, mi.UInt64(ray) | (1 << 63), names) | (mi.UInt64(target) << 54)
    dr.eval(names, ray, slot, diffuse)

    first = dr.full(mi.UInt32, _UNSET, _SLOTS)
    dr.scatter_reduce(dr.ReduceOp.Min, first, ray, slot, ~diffuse)
    is_first = ~diffuse & (dr.gather(mi.UInt32, first, slot) == ray)
    owner = dr.zeros(mi.UInt64, _SLOTS)
    dr.scatter(owner, names, slot, is_first)
    kept = dr.compress(is_first | (dr.gather(mi.UInt64, owner, slot) != names))
    names, ray = (dr.gather(type(values), values, kept).numpy() for values in (names, ray))

    by_ray = np.argsort(ray, kind="stable")
    distinct = by_ray[np.sort(np.unique(names[by_ray], return_index=True)[1])]
    return ray[distinct].astype(np.int64), (names[distinct] >> 54 & 0x1FF).astype(np.int64)


def record(
    scene: Any, meshes: Meshes, source: np.ndarray, rays: np.ndarray, options: Options
) -> SampledRoutes:
    """Launch again just the `rays` that `sight` chose, and write down their routes."""
    if not len(rays):
        return SampledRoutes.direct(0, options.depth)
    bounce, place = np.divmod(rays, options.samples_per_src)
    # The loop's width is compiled into it, so only a few widths are used.
    width = 4 ** max(6, ((len(rays) - 1).bit_length() + 1) // 2)
    rows = np.arange(len(rays))
    slots = np.full((options.max_depth, width), _UNSET)
    slots[bounce, rows] = rows
    paths = PathsBuffer(width, options.max_depth, options.diffraction)
    start = to_device(source[None])
    _bounce(
        scene,
        start,
        start,
        upload_indices(np.pad(place, (0, width - len(rays)))),
        options,
        paths,
        output_offset=upload_indices(slots),
        thread_has_output=dr.arange(mi.UInt32, width) < dr.opaque(mi.UInt32, len(rays)),
    )
    paths.schedule()
    dr.eval()
    kinds = paths.interaction_types.numpy().astype(np.uint8)
    wedges = Wedges.none(width)
    if options.diffraction:
        found, used = paths.diffracting_wedges, (kinds == Interaction.DIFFRACTION).any(axis=1)
        columns = found.o, found.e_hat, found.length, found.n0, found.nn, found.prim0 == found.primn
        for ours, theirs in zip(wedges.columns(), columns, strict=True):
            ours[used] = theirs.numpy().T[used]
    triangles, vertices = _read_surfaces(paths, meshes)
    return SampledRoutes(kinds, triangles, vertices, paths.probs.numpy(), wedges)[rows]


def _read_surfaces(paths: Any, meshes: Meshes) -> tuple[np.ndarray, np.ndarray]:
    tensors = paths.shapes, paths.primitives, paths.vertices_x, paths.vertices_y, paths.vertices_z
    dr.eval(tensors)
    shapes, primitives, *coordinates = (tensor.numpy() for tensor in tensors)
    return meshes.numbers(shapes, primitives), np.stack(coordinates, axis=-1)


# Stages two and three: the image method and the fields.


@dataclass(frozen=True)
class Buffer:
    """Routes tried between pairs of points, as a Sionna buffer on the device."""

    paths: Any
    sources: Any
    targets: Any
    context: Context

    @classmethod
    def of(
        cls,
        routes: SampledRoutes,
        route: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
        sources: Any,
        targets: Any,
        context: Context,
    ) -> Self:
        """Route `route[i]` from `sources[source[i]]` to `targets[target[i]]`, on the device."""
        options = context.options
        paths = PathsBuffer(len(routes), options.depth, options.diffraction)
        shapes, primitives = context.snapshot.meshes.locate(routes.triangles)
        for name, values in (
            ("interaction_types", routes.kinds),
            ("shapes", shapes),
            ("primitives", primitives),
            ("probs", routes.odds),
            *((f"vertices_{axis}", routes.vertices[..., k]) for k, axis in enumerate("xyz")),
        ):
            tensor = type(getattr(paths, name))
            setattr(paths, f"_{name}", tensor(upload(dr.array_t(tensor), values), values.shape))
        # The search has already seen a final diffuse vertex from the target.
        paths.valid = upload(mi.Bool, routes.ends_diffuse)
        if options.diffraction:
            theirs, ours = paths.diffracting_wedges, routes.wedges
            theirs.o, theirs.e_hat = to_device(ours.origin), mi.Vector3f(to_device(ours.direction))
            theirs.n0 = mi.Normal3f(to_device(ours.first_normal))
            theirs.nn = mi.Normal3f(to_device(ours.second_normal))
            theirs.length, theirs.primn = upload(mi.Float, ours.length), upload_indices(~ours.free)
        paths = paths.gather(upload_indices(route))
        paths._src_indices, paths._tgt_indices = upload_indices(source), upload_indices(target)
        return cls(paths, sources, targets, context)

    def follow(self, scene: Any) -> np.ndarray:
        """Run the image method, and return the rows that are real, unobstructed paths."""
        options, method = self.context.options, ImageMethod()
        method(
            scene,
            self.paths,
            options.diffraction,
            options.diffraction_lit_region,
            self.sources,
            self.targets,
        )
        self.paths.schedule()
        dr.eval()
        return np.flatnonzero(self.paths.valid.numpy())

    def __getitem__(self, rows: np.ndarray) -> Self:
        paths = self.paths.gather(upload_indices(rows))
        return type(self)(paths, self.sources, self.targets, self.context)

    def surfaces(self, meshes: Meshes, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangles [n, depth] that each path hits, and where [m], [n, depth, 3]."""
        triangles, vertices = _read_surfaces(self.paths, meshes)
        return np.where(kinds == Interaction.NONE, NO_TRIANGLE, triangles), vertices

    def move_vertices(self, vertices: np.ndarray) -> None:
        """`vertices` [n, depth, 3] in m must hold a path's target after its last interaction.

        The image method leaves an image of the diffraction point there, and Sionna 2.2.0 counts
        the way to it as distance behind the edge. That makes the gain up to 8 dB low.
        """
        for axis, values in zip("xyz", np.moveaxis(vertices, 2, 0), strict=True):
            setattr(
                self.paths, f"_vertices_{axis}", mi.TensorXf(upload(mi.Float, values), values.shape)
            )

    def fields(
        self, wavelength: Any, tx: tuple[np.ndarray, Any], rx: tuple[np.ndarray, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gains [n, rx patterns, tx patterns] and Doppler shifts [Hz] from moving objects.

        `tx` and `rx` are each an orientation and a list of Sionna patterns.
        """
        pairs = dr.width(self.sources)
        turns = to_device(np.tile(tx[0], (pairs, 1))), to_device(np.tile(rx[0], (pairs, 1)))
        options = self.context.options
        ends = self.sources, self.targets, *turns, tx[1], rx[1]
        calculate = make_field_calculator(self.context)
        paths = calculate(
            wavelength, self.paths, options.samples_per_src, options.diffraction, *ends
        )
        dr.eval(paths.a, paths.doppler)
        gains = np.empty((paths.buffer_size, len(rx[1]), len(tx[1])), np.complex64)
        for i, j in np.ndindex(gains.shape[1:]):
            gains[:, i, j].real = paths.a[i][j].real.numpy()
            gains[:, i, j].imag = paths.a[i][j].imag.numpy()
        return gains, paths.doppler.numpy().copy()

"""The three stages of Sionna's `PathSolver`, called one by one.

They are the search for routes by shooting rays, the image method, and the fields.
tests/reference/test_sionna_contract.py holds them to the results of the public solver.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64, Float32, Float64, Int, Shaped
from sionna.rt.path_solvers import sb_deterministic as sionna_search
from sionna.rt.path_solvers.field_calculator import FieldCalculator
from sionna.rt.path_solvers.image_method import ImageMethod
from sionna.rt.path_solvers.paths_buffer import PathsBuffer
from sionna.rt.utils import EdgeHasher, PlaneHasher, fibonacci_lattice, hash_fnv1a

from ..em.edges.one_edge import compute_keller_coefficient
from ..em.edges.wave import look_up_face
from ..em.edges.wedge import Allowance
from ..em.interactions import Incidence, OwnEdge, apply_interaction
from ..geometry.edges import Wedges
from ..geometry.segments import Vector
from ..geometry.wedges import Passage, Wedge
from ..kernels.backend import make_slices, take, upload, upload_indices
from ..optics.steps import Interaction
from ..scene.context import Context
from ..scene.patterns import Pattern
from ..scene.snapshot import to_device
from ..search.emission import order_lattice
from ..search.rays import seed_random
from .candidates import CandidatePaths, Indices, Point, Points, SampledRoutes

_Vertices = Float32[np.ndarray, "paths depth 3"]  # m
_Hits = tuple[Int[np.ndarray, "paths depth"], _Vertices]  # The triangles, and where they are hit.

_UNSET = 0xFFFFFFFF
_SLOTS = sionna_search.SBCandidateGenerator.MIN_SPEC_COUNT_SIZE
# A launch keeps 8 bytes for each ray, bounce and target, and about as much again while sorting.
_MOST_ENTRIES = 24_000_000
# This affects only speed and memory: targets share a launch's rays, but each adds to its memory.
_MOST_TARGETS = 8


class Antenna(NamedTuple):
    """One element, with a pattern for each of its polarisations."""

    orientation: Float64[np.ndarray, "3"]  # rad
    patterns: list[Pattern]


@dataclass
class _Sampler:
    """The random numbers that Mitsuba's independent sampler gives to the chosen rays."""

    generator: mi.PCG32

    def next_1d(self) -> mi.Float:
        return self.generator.next_float32()

    def next_2d(self) -> mi.Point2f:
        return mi.Point2f(self.next_1d(), self.next_1d())


def search(context: Context, source: Point, targets: Points) -> Iterator[CandidatePaths]:
    """The candidates from `source` to `targets`, one launch for a few targets at a time.

    The rays do not depend on the targets, and targets do not compete for room. So each target
    gets what a launch of its own would give.
    """
    options = context.options
    fitting = _MOST_ENTRIES // (options.samples_per_src * options.depth)
    per_launch = min(options.receivers_per_launch, fitting, _MOST_TARGETS)
    for batch in make_slices(len(targets), 1 if options.diffuse_reflection else per_launch):
        rays, target = _choose_rays(context, source, targets[batch])
        rays, route = np.unique(rays, return_inverse=True)
        routes = _record_routes(context, source, rays)
        if options.los:
            count = len(targets[batch])
            routes = routes.concatenate([SampledRoutes.make_direct(1, options.depth), routes])
            route = np.append(np.zeros(count, int), route + 1)
            target = np.append(np.arange(count), target)
        yield CandidatePaths(source, targets[batch], batch.start, routes, route, target)


def _choose_rays(context: Context, source: Point, targets: Points) -> tuple[Indices, Indices]:
    """What `_find_distinct_rays` gives, cut to `max_num_paths_per_src` for each target."""
    if not (context.options.max_depth and context.snapshot.drawn.shapes):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    rays, target = _find_distinct_rays(context, source, targets)
    room = context.options.max_num_paths_per_src - context.options.los
    keep = np.ones(len(rays), bool)
    for crowded in np.flatnonzero(np.bincount(target, minlength=1) > room):
        rows = np.flatnonzero(target == crowded)
        keep[rows[room:]] = False
        message = (
            f"{len(rows):,} candidate paths exceed max_num_paths_per_src, so the "
            f"{len(rows) - room:,} with the most bounces are left out. Raise it to keep them."
        )
        context.note_caution("paths dropped", message, severity=len(rows), things="launches")
    return rays[keep], target[keep]


def _shoot_and_bounce(
    context: Context, source: Point, targets: Points, rays: mi.UInt32, **output: object
) -> tuple[mi.UInt64, list[mi.UInt32]]:
    """Run Sionna's shoot-and-bounce loop on the rays of its lattice that `rays` numbers.

    `output` holds the loop's arguments that say what to record. It returns hashes in its counting
    mode, and otherwise fills the buffer `paths` and returns nothing.
    """
    options = context.options
    generator = sionna_search.SBDeterministicCandidateGenerator()
    # Sionna's two hashes often coincide. Salting one makes the pair a 40-bit key for a route.
    for name, hasher in (("plane", PlaneHasher()), ("edge", EdgeHasher())):
        salted = lambda *what, hasher=hasher: hash_fnv1a(mi.UInt32(1), h=hasher(*what))  # noqa: E731
        setattr(generator, f"{name}_hash_functions", [hasher, salted])

    def pick_from_lattice(_: int) -> mi.Point2f:
        return dr.gather(mi.Point2f, fibonacci_lattice(options.samples_per_src), rays)

    # A private copy of the loop sees our lattice, so Sionna's module stays as it is.
    loop = type(generator)._shoot_and_bounce_loop
    scope = {**loop.__globals__, "fibonacci_lattice": pick_from_lattice}
    loop = FunctionType(loop.__code__, scope, None, loop.__defaults__, loop.__closure__)
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        return loop(
            generator,
            context.snapshot.mi_scene,
            to_device(source[None]),
            to_device(targets),
            samples_per_src=dr.width(rays),
            max_num_paths_per_src=_SLOTS,
            max_depth=options.max_depth,
            paths_counter_per_source=None,
            specular_reflection_enabled=options.specular_reflection,
            diffuse_reflection_enabled=options.diffuse_reflection,
            refraction_enabled=options.refraction,
            diffraction_enabled=options.has_edges,
            edge_diffraction_enabled=options.edge_diffraction,
            sampler=_Sampler(seed_random(options.seed, rays)),
            **output,
        )


def _find_distinct_rays(
    context: Context, source: Point, targets: Points
) -> tuple[Indices, Indices]:
    """Launch rays, and return for each distinct route to each target its first ray and the target.

    Rays are numbered (bounces − 1) × samples_per_src + their place in the lattice. Sionna drops a
    route whose slot in a hash table is taken, even by another route. Here one is dropped only if
    the slot's owner has the same key, and the rest are told apart exactly.

    A key has the target in bits 54 to 62, and below them the route's hashes. A diffuse route is
    like no other, so its key has bit 63 set and holds the ray's number in place of the hashes.
    """
    samples = context.options.samples_per_src
    order = upload_indices(order_lattice(samples)[0])
    keys, _ = _shoot_and_bounce(context, source, targets, order, paths=None, counting_mode=True)
    lanes = dr.compress(keys != sionna_search.NO_PATH_RECORDED_MARKER)
    if not dr.width(lanes):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    keys = take(keys, lanes)
    target = lanes % len(targets)
    launched = lanes // len(targets)  # The ray's number, but with its place in `order`.
    ray = launched - launched % samples + take(order, launched % samples)
    diffuse = keys == sionna_search.NON_SPECULAR_PATH_MARKER
    slot = mi.UInt32(keys >> 32) % _SLOTS
    keys = dr.select(diffuse, mi.UInt64(ray) | (1 << 63), keys) | (mi.UInt64(target) << 54)
    dr.eval(keys, ray, slot, diffuse)

    first_ray = dr.full(mi.UInt32, _UNSET, _SLOTS)
    dr.scatter_reduce(dr.ReduceOp.Min, first_ray, ray, slot, ~diffuse)
    is_first = ~diffuse & (take(first_ray, slot) == ray)
    owner = dr.zeros(mi.UInt64, _SLOTS)
    dr.scatter(owner, keys, slot, is_first)
    kept = dr.compress(is_first | (take(owner, slot) != keys))
    keys = take(keys, kept).numpy()
    ray = take(ray, kept).numpy()

    by_ray = np.argsort(ray, kind="stable")
    distinct = by_ray[np.sort(np.unique(keys[by_ray], return_index=True)[1])]
    return ray[distinct].astype(np.int64), (keys[distinct] >> 54 & 0x1FF).astype(np.int64)


def _record_routes(context: Context, source: Point, rays: Indices) -> SampledRoutes:
    """Launch again just the `rays` that `_find_distinct_rays` chose, and record their routes."""
    options = context.options
    if not len(rays):
        return SampledRoutes.make_direct(0, options.depth)
    bounce, place = np.divmod(rays, options.samples_per_src)
    # The loop's width is compiled into it, so only a few widths are used.
    width = 4 ** max(6, ((len(rays) - 1).bit_length() + 1) // 2)
    lanes = upload_indices(np.pad(place, (0, width - len(rays))))
    in_use = dr.arange(mi.UInt32, width) < dr.opaque(mi.UInt32, len(rays))
    rows = np.arange(len(rays))
    slots = np.full((options.max_depth, width), _UNSET)
    slots[bounce, rows] = rows
    paths = PathsBuffer(width, options.max_depth, options.has_edges)
    output = {"paths": paths, "output_offset": upload_indices(slots), "thread_has_output": in_use}
    _shoot_and_bounce(context, source, source[None], lanes, **output)
    paths.schedule()
    dr.eval()

    kinds = paths.interaction_types.numpy().astype(np.uint8)
    wedges = Wedges.make_zeros(width)
    if options.has_edges:
        diffracts = (kinds == Interaction.DIFFRACTION).any(axis=1)
        edge = paths.diffracting_wedges
        columns = edge.o, edge.e_hat, edge.length, edge.n0, edge.nn, edge.prim0 == edge.primn
        for ours, sionnas in zip(wedges.columns(), columns, strict=True):
            ours[diffracts] = sionnas.numpy().T[diffracts]
    return SampledRoutes(kinds, *_read_hits(context, paths), paths.probs.numpy(), wedges)[rows]


class CandidateBuffer:
    """Candidates in a Sionna buffer on the device, one to a row, for stages two and three."""

    def __init__(self, context: Context, candidates: CandidatePaths) -> None:
        self._context = context
        self._sources = to_device(np.tile(candidates.source, (len(candidates.targets), 1)))
        self._targets = to_device(candidates.targets)
        routes = candidates.routes
        paths = PathsBuffer(len(routes), context.options.depth, context.options.has_edges)
        shapes, primitives = context.snapshot.drawn.locate(routes.triangles)
        _fill_tensors(paths, interaction_types=routes.kinds, shapes=shapes, primitives=primitives)
        _fill_tensors(paths, probs=routes.probabilities)
        _fill_vertices(paths, routes.vertices)
        # The search has already seen a final diffuse vertex from the target.
        paths.valid = upload(mi.Bool, routes.ends_diffuse)
        if context.options.has_edges:
            edge = paths.diffracting_wedges
            edge.o = to_device(routes.wedges.origin)
            edge.e_hat = mi.Vector3f(to_device(routes.wedges.direction))
            edge.n0 = mi.Normal3f(to_device(routes.wedges.first_normal))
            edge.nn = mi.Normal3f(to_device(routes.wedges.second_normal))
            edge.length = upload(mi.Float, routes.wedges.length)
            edge.primn = upload_indices(~routes.wedges.free)  # A free edge has primn = prim0 = 0.
        self._paths = paths.gather(upload_indices(candidates.route))
        self._paths._src_indices = upload_indices(candidates.target)
        self._paths._tgt_indices = upload_indices(candidates.target)

    def run_image_method(self) -> Indices:
        """Move each vertex to its place, and return the rows that are real, unobstructed paths."""
        scene = self._context.snapshot.mi_scene
        switches = self._context.options.has_edges, self._context.options.diffraction_lit_region
        ImageMethod()(scene, self._paths, *switches, self._sources, self._targets)
        self._paths.schedule()
        dr.eval()
        return np.flatnonzero(self._paths.valid.numpy())

    def read_hits(self, rows: Indices) -> _Hits:
        """The triangles that the paths in `rows` hit, and where [m]."""
        return _read_hits(self._context, self._paths.gather(upload_indices(rows)))

    def compute_fields(
        self, rows: Indices, vertices: _Vertices, tx: Antenna, rx: Antenna
    ) -> tuple[Complex64[np.ndarray, "paths rx tx"], Float32[np.ndarray, " paths"]]:
        """The gains for each pair of patterns, and the Doppler shifts [Hz] from moving objects.

        `vertices` replace those of the paths in `rows`, and must hold a path's target after its
        last interaction. The image method leaves an image of the diffraction point there, and
        Sionna 2.2.0 counts the way to it as distance behind the edge. That makes the gain too
        low, by up to 9.1 dB in the links tried.
        """
        options = self._context.options
        paths = self._paths.gather(upload_indices(rows))
        _fill_vertices(paths, vertices)
        count = dr.width(self._targets)
        orientations = [to_device(np.tile(end.orientation, (count, 1))) for end in (tx, rx)]
        ends = self._sources, self._targets, *orientations, tx.patterns, rx.patterns
        calculate = _UtdFieldCalculator(self._context) if options.uses_utd else FieldCalculator()
        wavelength = self._context.snapshot.scene.wavelength
        paths = calculate(wavelength, paths, options.samples_per_src, options.has_edges, *ends)
        dr.eval(paths.a, paths.doppler)
        gains = np.empty((len(rows), len(rx.patterns), len(tx.patterns)), np.complex64)
        for i, j in np.ndindex(gains.shape[1:]):
            gains[:, i, j].real = paths.a[i][j].real.numpy()
            gains[:, i, j].imag = paths.a[i][j].imag.numpy()
        return gains, paths.doppler.numpy().copy()


class _UtdFieldCalculator(FieldCalculator):
    """Diffracts by `em.edges`, and leaves every other interaction to Sionna."""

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
        elsewhere = active & ~at_edge
        others, solid_angle = by_sionna(outgoing, fields, solid_angle, after, before, elsewhere)

        context = self._context
        primitive = paths.get_primitive(depth, at_edge)
        triangle = context.snapshot.drawn.number_on_device(shape, primitive, at_edge)
        found = paths.diffracting_wedges
        along, first, second = map(Vector, (found.e_hat, found.n0, found.nn))
        free = found.prim0 == found.primn
        # The edge's line runs through the origin, and the path touches it there.
        wedge = Wedge(Vector(0), along, mi.Float64(0), first, second, free, triangle, triangle)
        passage = Passage(wedge, -Vector(incoming) * before, Vector(outgoing) * after, wedge.length)
        kinds = [paths.get_interaction_type(k + 1, True) for k in range(paths.max_depth)]
        steps = sum(dr.minimum(each, 1) for each in kinds)
        allowance = Allowance.from_options(context.options, steps - 1)
        face = look_up_face(context, triangle, first)
        matrix = compute_keller_coefficient(passage, face, allowance)

        point = paths.get_vertex(depth, at_edge)
        incidence = Incidence(kind, triangle, point, mi.Normal3f(found.n0), incoming, outgoing)
        diffracted = [mi.Vector4f(matrix @ field) for field in fields]
        edge = OwnEdge(passage, allowance, before, after)
        diffracted = apply_interaction(context, incidence, fields, diffracted, edge)
        fields = [dr.select(at_edge, *choice) for choice in zip(diffracted, others, strict=True)]
        return fields, solid_angle


def _read_hits(context: Context, paths: PathsBuffer) -> _Hits:
    tensors = paths.shapes, paths.primitives, paths.vertices_x, paths.vertices_y, paths.vertices_z
    dr.eval(tensors)
    shapes, primitives, *coordinates = (tensor.numpy() for tensor in tensors)
    triangles = context.snapshot.drawn.number_triangles(shapes, primitives)
    return triangles, np.stack(coordinates, axis=-1)


def _fill_tensors(paths: PathsBuffer, **tensors: Shaped[np.ndarray, "paths depth"]) -> None:
    """Replace the buffer's tensors of these names, for which Sionna has no setters."""
    for name, values in tensors.items():
        tensor_type = type(getattr(paths, name))
        flat = upload(dr.array_t(tensor_type), values)
        setattr(paths, f"_{name}", tensor_type(flat, values.shape))


def _fill_vertices(paths: PathsBuffer, vertices: _Vertices) -> None:
    x, y, z = np.moveaxis(vertices, 2, 0)
    _fill_tensors(paths, vertices_x=x, vertices_y=y, vertices_z=z)

"""The launch that finds where a transmitter's wave is scattered. No receiver takes part.

Its rays and their random choices are Sionna's, so a transmitter gets the points that it gets there.
"""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float32, Float64, Int, UInt32, UInt64
from sionna.rt.path_solvers.sb_candidate_generator import SBCandidateGenerator

from ..geometry.box_trees import Points
from ..kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    mix_hash,
    multiply_index,
    take,
    unravel,
    upload_rows,
    upload_table,
)
from ..kernels.control import find_lanes, run_loop
from ..optics.batch import Batch
from ..optics.steps import NO_STEP, Interaction, Step
from ..scene.context import Context
from .emission import GOLDEN_TURN, OUTER_SHARE, Sources, order_lattice, warn_if_far
from .rays import seed_random

# Each ray keeps all its vertices, and so takes the memory of so many paths that are being solved.
_LANES_PER_RAY = 3


@dataclass(frozen=True, eq=False)
class Scatterers(Batch):
    """Rays up to a diffuse reflection, and any mirrors and walls by which they go on from there.

    Attributes:
        transmitter: Whose ray it is.
        anchor: The number of the point that launched it, within that transmitter.
        source: That point [m].
        steps: Codes of `Step`.
        points: Where the ray took those steps [m].
        normals: Of the surfaces there, on the side that the ray came from.
        solid_angle: The product, over its diffuse vertices, of the ray tubes [sr] that they stand
            for. A tube is the wider, the less likely the ray's random choices were.
        key: Zero if the ray ends at a diffuse vertex. Else a hash of its mirrors and other steps.
        number: The ray's in Sionna's lattice.
    """

    transmitter: Int[np.ndarray, " rays"]
    anchor: Int[np.ndarray, " rays"]
    source: Float64[np.ndarray, "rays 3"]
    steps: UInt32[np.ndarray, "rays depth"]
    points: Float32[np.ndarray, "rays depth 3"]
    normals: Float32[np.ndarray, "rays depth 3"]
    solid_angle: Float32[np.ndarray, " rays"]
    key: UInt64[np.ndarray, " rays"]
    number: Int[np.ndarray, " rays"]

    @classmethod
    def make_empty(cls, depth: int) -> Self:
        numbers = np.zeros(0, np.int64)
        vectors = np.zeros((0, depth, 3), np.float32)
        steps = np.zeros((0, depth), np.uint32)
        ends = np.zeros(0, np.float32), np.zeros(0, np.uint64)
        return cls(numbers, numbers, np.zeros((0, 3)), steps, vectors, vectors, *ends, numbers)

    @property
    def is_diffuse(self) -> Bool[np.ndarray, "rays depth"]:
        return Step.unpack(self.steps).is_diffuse

    @property
    def first_spot(self) -> Int[np.ndarray, " rays"]:
        """The depth of the first diffuse vertex."""
        return self.is_diffuse.argmax(axis=1)

    @property
    def last_spot(self) -> Int[np.ndarray, " rays"]:
        return self.steps.shape[1] - 1 - self.is_diffuse[:, ::-1].argmax(axis=1)


def find_scatterers(context: Context, anchors: list[Points]) -> Scatterers:
    """Launch rays from each transmitter's `anchors` [m], its centre first.

    Returns:
        The scatterers by transmitter, then by their count of steps, and then by `number`.
    """
    options = context.options
    parts = [Scatterers.make_empty(options.depth)]
    if not (options.diffuse_reflection and options.max_depth and context.snapshot.meshes.shapes):
        return parts[0]
    sources = Sources.from_anchors(anchors)
    warn_if_far(context, sources.point, "diffuse paths")
    most = options.lanes // _LANES_PER_RAY
    for is_centre, share in ((True, 1), (False, OUTER_SHARE)):
        chosen = sources[(sources.anchor == 0) == is_centre]
        samples = max(1, options.samples_per_src // share)
        for batch in make_slices(len(chosen), most // samples):
            for rays in make_slices(samples, most):
                parts += _shoot(context, chosen[batch], samples, rays)
    found = Scatterers.concatenate(parts)
    return found[
        np.lexsort((found.number, (found.steps != NO_STEP).sum(axis=1), found.transmitter))
    ]


@dataclass
class _Vertex:
    """A ray's state after a step."""

    code: mi.UInt32
    point: mi.Point3f
    normal: mi.Normal3f
    solid_angle: mi.Float  # As in `Scatterers`; zero before the first diffuse vertex.
    key: mi.UInt64  # A hash of its transmitter, its mirrors and the kinds of its other steps.


def _shoot(context: Context, sources: Sources, samples: int, rays: slice) -> list[Scatterers]:
    """The scatterers among some `rays` of a lattice of `samples`, from each of the `sources`."""
    depth = context.options.depth
    vertices = _follow(context, sources, samples, rays)
    is_diffuse = Step.unpack(vertices.code).is_diffuse
    goes_on = (vertices.solid_angle > 0) & dr.opaque(mi.Bool, bool(sources.anchor[0] == 0))
    if not len(last := find_lanes(is_diffuse | goes_on).numpy()):
        return []

    ray, place = unravel(upload_rows(mi.UInt32, last), depth)
    before = [
        take(vertices, multiply_index(ray, depth) + dr.minimum(k, place)) for k in range(depth)
    ]
    codes = [dr.select(place >= k, each.code, NO_STEP) for k, each in enumerate(before)]
    end = before[-1]
    key = dr.select(Step.unpack(end.code).is_diffuse, 0, end.key)
    dr.eval(before, codes, key)
    points = download([each.point for each in before], len(last)).mT
    normals = download([each.normal for each in before], len(last)).mT
    source, in_batch = np.divmod(last // depth, rays.stop - rays.start)
    own = sources[source]
    number = order_lattice(samples)[0][rays][in_batch].astype(np.int64)
    ends = download(end.solid_angle, len(last)), download(key, len(last))
    steps = download(codes, len(last))
    return [
        Scatterers(own.transmitter, own.anchor, own.point, steps, points, normals, *ends, number)
    ]


def _follow(context: Context, sources: Sources, samples: int, rays: slice) -> _Vertex:
    """Bounce the rays as their materials draw it, and return their vertices [rays, depth]."""
    options = context.options
    numbers, lattice = (table[rays] for table in order_lattice(samples))
    source, place = make_lanes(len(sources), len(numbers))
    anchor = look_up(sources.anchor, source)
    u, v = take(upload_table(mi.Point2f, lattice), place)
    direction = mi.warp.square_to_uniform_sphere(mi.Point2f(u + mi.Float(anchor) * GOLDEN_TURN, v))
    origin = take(upload_table(mi.Point3f, sources.point), source)
    transmitter = look_up(sources.transmitter, source)
    stream = multiply_index(transmitter, samples) + look_up(numbers, place)
    random = seed_random(options.seed, stream + anchor * 0x9E3779B1)
    enabled = int(Interaction.DIFFUSE)
    enabled += Interaction.REFLECTION * options.specular_reflection
    enabled += Interaction.REFRACTION * options.refraction
    first_row = multiply_index(dr.arange(mi.UInt32, dr.width(source)), options.depth)
    vertices = dr.zeros(_Vertex, dr.width(source) * options.depth)
    generator = SBCandidateGenerator()

    def bounce(
        depth: mi.UInt32,
        ray: mi.Ray3f,
        random: mi.PCG32,
        tube: mi.Float,
        product: mi.Float,
        key: mi.UInt64,
    ) -> tuple:
        """`tube` is the solid angle [sr] of the ray since its last diffuse vertex."""
        hit = context.snapshot.mi_scene.ray_intersect(ray, mi.RayFlags.Minimal, coherent=True)
        event, *turns = (random.next_float32() for _ in range(5))
        draws = event, mi.Point2f(*turns[:2]), mi.Point2f(*turns[2:])
        sample, normal, _ = generator._sample_radio_material(
            hit, ray.o, ray.d, *draws, dr.opaque(mi.UInt32, enabled), False, False, hit.is_valid()
        )
        triangle = context.snapshot.meshes.number_on_device(
            hit.shape, hit.prim_index, hit.is_valid()
        )
        step = Step(dr.select(hit.is_valid(), sample.sampled_component, NO_STEP), triangle)
        tube = dr.select(sample.pdf > 0, tube / sample.pdf, 0.0)
        product = dr.select(step.is_diffuse, tube * dr.select(product > 0, product, 1.0), product)
        mirror = dr.select(step.is_reflection, take(context.geometry.mirror, triangle), 0)
        key = mix_hash(key, mi.UInt64(Step(step.kind, mirror).code))
        vertex = _Vertex(step.code, hit.p, normal, product, key)
        dr.scatter(vertices, vertex, first_row + depth, step.exists, mode=dr.ReduceMode.Permute)
        depth = dr.select(step.exists, depth + 1, options.depth)
        tube = dr.select(step.is_diffuse, dr.two_pi, tube)
        return depth, hit.spawn_ray(sample.wo), random, tube, product, key

    tube = dr.opaque(mi.Float, 4 * np.pi / samples)
    key = mix_hash(mi.UInt64(0), mi.UInt64(transmitter))
    state = source * 0, mi.Ray3f(origin, direction), random, tube, mi.Float(0), key
    run_loop(state, lambda depth, *_: depth < options.max_depth, bounce)
    dr.eval(vertices)
    return vertices

"""Dr.Jit's gradients, by evaluating the known paths once more with the scene's live parameters.

It is the evaluator that gave the values: `Unfolded` and `propagate`. Only which paths exist is
held fixed, and where a diffuse one scatters.
"""

from dataclasses import dataclass, replace
from math import prod

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Int64, UInt32
from scipy.constants import speed_of_light
from sionna.rt.utils import rotation_matrix, theta_phi_from_unit_vec

from ...channel.backend import divide_vector, look_up, normalise, take, upload_indices, upload_table
from ...channel.budget import require_room
from ...channel.channel import Channel
from ...channel.images import Surfaces, Unfolded, find_side
from ...channel.terminals import Poses, Terminals
from ...optics.wavefronts import End
from ..context import Context
from ..geometry import Vector
from ..solving.fields import compute_antenna_fields, propagate
from ..solving.vertices import list_steps, list_vertices
from ..triangles import Triangles

# What Dr.Jit keeps of one interaction of one path for the backward pass, roughly.
_BYTES_PER_STEP = 6000


@dataclass(frozen=True)
class _Terms:
    """The paths of all element pairs, in a row."""

    place: Int64[np.ndarray, " terms"]  # In the channel's shape, at the first polarisations.
    source: Int64[np.ndarray, " terms"]  # Among all transmit elements.
    target: Int64[np.ndarray, " terms"]
    steps: UInt32[np.ndarray, "depth terms"]
    vertices: Float32[np.ndarray, "depth terms 3"]  # m


def differentiate(context: Context, channel: Channel, centres: bool) -> dict[str, mi.TensorXf]:
    """Tensors whose gradients are those of the channel's members, by their names in `Paths`.

    With `centres`, the channel is one between the devices' centres, and its gains are left out.
    """
    context = context.with_gradients()
    links = channel._links
    terms = _list_terms(context, channel)
    tx = _read_poses(context, "tx", links.tx, terms.source, centres)
    rx = _read_poses(context, "rx", links.rx, terms.target, centres)
    row = upload_indices(np.arange(len(terms.place)))
    surfaces = _read_surfaces(context, [look_up(codes, row) for codes in terms.steps])
    spots = [take(upload_table(Vector, points), row) for points in terms.vertices]
    path = Unfolded(surfaces, tx.position, rx.position, spots)
    length, last_wave = _measure_lengths(path)

    values = {"_tau": length / speed_of_light, "_doppler": _compute_doppler(context, path, tx, rx)}
    values["_theta_t"], values["_phi_t"] = theta_phi_from_unit_vec(mi.Vector3f(path.directions[0]))
    values["_theta_r"], values["_phi_r"] = theta_phi_from_unit_vec(
        -mi.Vector3f(path.directions[-1])
    )
    shape = channel.shape
    strides = links.size[0] * prod(shape[2:]), links.size[1] * shape[4]
    polarisations = np.ndindex(links.rx.polarisations, links.tx.polarisations)
    places = [upload_indices(terms.place + np.dot(pair, strides)) for pair in polarisations]
    tensors = {name: _fill(shape, [(value, at) for at in places]) for name, value in values.items()}

    coordinates = [
        (
            dr.select(step.exists, vertex[axis], 0.0),
            (at + dr.opaque(mi.UInt32, k * prod(shape))) * 3 + axis,
        )
        for k, (step, vertex) in enumerate(zip(path.steps, path.vertices, strict=True))
        for at in places
        for axis in range(3)
    ]
    tensors["_vertices"] = _fill((channel._depth, *shape, 3), coordinates)
    if not centres:
        known = [mi.Array2f(*(take(part.array, at) for part in channel.a)) for at in places]
        gains = _scale_to(known, _compute_gains(context, path, tx, rx, last_wave))
        for part, name in enumerate(("_a_real", "_a_imag")):
            tensors[name] = _fill(
                shape, [(g[part], at) for g, at in zip(gains, places, strict=True)]
            )
    return tensors


def attach_gradient(value: mi.TensorXf, derivative: mi.TensorXf | None) -> mi.TensorXf:
    """`value`, with the gradient of `derivative`."""
    if derivative is None or not dr.grad_enabled(derivative):
        return value
    return type(value)(dr.replace_grad(value.array, derivative.array), value.shape)


def keep_gradient_only(derivative: dr.ArrayBase) -> dr.ArrayBase:
    """Zero, with the gradient of `derivative`."""
    return derivative - dr.detach(derivative)


def _list_terms(context: Context, channel: Channel) -> _Terms:
    rows, columns = channel._links.size
    index = np.nonzero(channel.valid.numpy()[:, :rows, :, :columns])
    require_room(
        "The gradients of every path of every element pair",
        len(index[0]) * channel._depth,
        _BYTES_PER_STEP,
        "Use fewer elements or a lower max_depth, or solve inside drjit.suspend_grad().",
    )
    place = np.ravel_multi_index(index, channel.shape)
    scene = context.snapshot.meshes, context.geometry
    steps = list_steps(*scene, channel).reshape(channel._depth, -1)
    points = list_vertices(*scene, channel).numpy().reshape(channel._depth, -1, 3)
    source = index[2] * columns + index[3]
    target = index[0] * rows + index[1]
    return _Terms(place, source, target, steps[:, place], points[:, place])


def _read_poses(
    context: Context,
    end: End,
    devices: Terminals,
    elements: Int64[np.ndarray, " terms"],
    centres: bool,
) -> Poses:
    """Each term's element: our float64 values, with the gradients of Sionna's float32 ones."""
    scene = context.snapshot.scene
    read = scene.sources if end == "tx" else scene.targets
    positions, orientations, _, velocities = read(centres, True)
    element = upload_indices(elements)
    device = upload_indices(elements // devices.elements)
    point = devices.point(device, upload_indices(elements % devices.elements))
    turn = rotation_matrix(take(orientations, element))
    return Poses(
        point + keep_gradient_only(Vector(take(positions, element))),
        Vector(take(velocities, device)),
        [Vector(column) for column in turn.T],
    )


def _read_surfaces(context: Context, codes: list[mi.UInt32]) -> Surfaces:
    """The planes and edges of `codes`, with the gradients of their triangles' corners."""
    meshes = context.snapshot.meshes
    surfaces = context.geometry.look_up(codes)
    moves = meshes.read_gradients()
    if moves is None:
        return surfaces

    def read_corners(triangle: mi.UInt32) -> list[Vector]:
        exact = Triangles.of(meshes).corners(triangle)
        return [exact[k] + Vector(take(moves, 3 * triangle + k)) for k in range(3)]

    def follow(direction: Vector, live: Vector) -> Vector:
        return direction + keep_gradient_only(normalise(live)) * dr.sign(
            dr.detach(dr.dot(direction, live))
        )

    def follow_normal(normal: Vector, triangle: mi.UInt32) -> Vector:
        a, b, c = read_corners(triangle)
        return follow(normal, dr.cross(b - a, c - a))

    steps = []
    for step in surfaces.steps:
        normal = follow_normal(step.normal, step.triangle)
        offset = step.offset + keep_gradient_only(dr.dot(normal, read_corners(step.triangle)[0]))
        steps.append(replace(step, normal=normal, offset=offset))
    if (wedge := surfaces.wedge) is None:
        return replace(surfaces, steps=steps)

    row = take(context.geometry.wedge_of_side, find_side(steps))
    side = look_up(meshes.edges.side, row)
    corners = read_corners(side // 3)
    start = sum(dr.select(side % 3 == k, corners[k], 0.0) for k in range(3))
    end = sum(dr.select(side % 3 == k, corners[(k + 1) % 3], 0.0) for k in range(3))
    direction = follow(wedge.direction, end - start)
    along = dr.detach(dr.dot(wedge.origin - start, direction))
    wedge = replace(
        wedge,
        origin=wedge.origin + keep_gradient_only(start + direction * along),
        direction=direction,
        first_normal=follow_normal(wedge.first_normal, side // 3),
        second_normal=follow_normal(
            wedge.second_normal, look_up(meshes.edges.other_side // 3, row)
        ),
    )
    return replace(surfaces, steps=steps, wedge=wedge)


def _measure_lengths(path: Unfolded) -> tuple[mi.Float64, mi.Float64]:
    """The whole length [m], and that since the last diffuse vertex, where a new wave starts."""
    points = [path.source, *path.vertices, path.target]
    length = last_wave = mi.Float64(0)
    for k, direction in enumerate(path.directions):
        # Unlike a norm, this has a gradient where a path has ended and the segment is empty.
        segment = dr.dot(points[k + 1] - points[k], direction)
        length = length + segment
        last_wave = segment + (
            dr.select(path.steps[k - 1].is_diffuse, 0.0, last_wave) if k else 0.0
        )
    return length, last_wave


def _compute_doppler(context: Context, path: Unfolded, tx: Poses, rx: Poses) -> mi.Float64:
    """ν = [v_t·k_first − v_r·k_last + Σ v·(k_out − k_in)] / λ in Hz, summed over the vertices."""
    closing = dr.dot(tx.velocity, path.directions[0]) - dr.dot(rx.velocity, path.directions[-1])
    for k, step in enumerate(path.steps):
        velocity = context.snapshot.read_velocities(take(context.geometry.owner, step.triangle))
        closing += dr.dot(velocity, path.directions[k + 1] - path.directions[k])
    return closing / mi.Float64(context.snapshot.scene.wavelength)


def _compute_gains(
    context: Context, path: Unfolded, tx: Poses, rx: Poses, last_wave: mi.Float64
) -> list[mi.Array2f]:
    """For each pair of polarisations. The antennas' own fields go in: diffusion is not linear."""
    snapshot = context.snapshot
    sent = compute_antenna_fields(snapshot.patterns("tx"), tx, mi.Vector3f(path.directions[0]))
    received = compute_antenna_fields(
        snapshot.patterns("rx"), rx, -mi.Vector3f(path.directions[-1])
    )
    arriving = propagate(context, path, sent)
    return [
        divide_vector(x.along(antenna), mi.Float(last_wave))
        for antenna in received
        for x in arriving
    ]


def _scale_to(known: list[mi.Array2f], gains: list[mi.Array2f]) -> list[mi.Array2f]:
    """`gains` at the size of those `known`, which have the odds of a diffuse ray in them."""
    wanted, power = (
        sum(dr.squared_norm(mi.Array2f64(dr.detach(x))) for x in own) for own in (known, gains)
    )
    scale = mi.Float(dr.select(power > 0, dr.sqrt(wanted / power), 0.0))
    return [gain * scale for gain in gains]


def _fill(shape: tuple[int, ...], entries: list[tuple[dr.ArrayBase, mi.UInt32]]) -> mi.TensorXf:
    """A tensor of zeros, but for some values at their flat places."""
    flat = dr.zeros(mi.Float, prod(shape))
    for value, place in entries:
        dr.scatter(flat, mi.Float(value), place, mode=dr.ReduceMode.Permute)
    return mi.TensorXf(flat, shape)

"""Dr.Jit's gradients, by evaluating the known paths once more with the scene's live parameters.

It is the evaluator that gave the values: `Unfolded` and `propagate`. Only which paths exist is
held fixed, and where a diffuse one scatters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Int64, UInt32
from scipy.constants import speed_of_light
from sionna.rt.utils import rotation_matrix, theta_phi_from_unit_vec

from ..arrays.bodies.gradients import ShadowSlopes
from ..arrays.vertices import list_steps, list_vertices
from ..channel.channel import Channel
from ..channel.terminals import ENDS, Poses, Terminals
from ..em.antennas import compute_element_fields
from ..em.fields import propagate
from ..geometry.images import Surfaces, Unfolded, measure_lengths
from ..geometry.segments import Vector
from ..geometry.wedges import Wedge
from ..kernels.backend import divide_vector, look_up, normalise, take, upload_indices, upload_rows
from ..kernels.budget import require_room
from ..optics.wavefronts import End
from ..scene.array_groups import Part, split_by_array
from ..scene.context import Context
from ..scene.devices import get_antenna_array

# What Dr.Jit keeps of one interaction of one path for the backward pass, roughly.
_GRAPH_BYTES_PER_STEP = 6000

_Entry = tuple[dr.ArrayBase, mi.UInt32]  # Values, and their flat places in a tensor.


@dataclass(frozen=True)
class _Terms:
    """The paths of a part's element pairs, one after another."""

    place: Int64[np.ndarray, " terms"]  # Flat in the channel's shape, at the first polarisations.
    source: Int64[np.ndarray, " terms"]  # Among the part's transmit elements.
    target: Int64[np.ndarray, " terms"]  # Among its receive elements.
    slot: Int64[np.ndarray, " terms"]
    steps: UInt32[np.ndarray, "depth terms"]
    vertices: Float32[np.ndarray, "depth terms 3"]  # m


def differentiate(context: Context, channel: Channel, centres: bool) -> dict[str, mi.TensorXf]:
    """Compute tensors whose gradients are those of the channel's members, by name in `Paths`.

    Their values serve only to carry the gradients: see `attach_gradient`.
    With `centres`, the channel is one between the devices' centres, and its gains are left out.
    """
    context = context.with_gradients()
    entries: dict[str, list[_Entry]] = {}
    for part, terms in _list_terms(context, channel):
        for name, found in _evaluate(part, channel, terms, centres).items():
            entries.setdefault(name, []).extend(found)
    shapes = {"_vertices": (channel._depth, *channel.shape, 3)}
    return {name: _fill(shapes.get(name, channel.shape), found) for name, found in entries.items()}


def _evaluate(
    part: Part, channel: Channel, terms: _Terms, centres: bool
) -> dict[str, list[_Entry]]:
    """The values of one part's `terms`, each with its places in the tensor of that name."""
    context = part.context
    links = part.links
    tx = _read_poses(context, "tx", links.tx, terms.source, centres)
    rx = _read_poses(context, "rx", links.rx, terms.target, centres)
    surfaces = _read_surfaces(context, [upload_rows(mi.UInt32, codes) for codes in terms.steps])
    spots = _read_spots(context, surfaces, terms)
    path = Unfolded(surfaces, tx.position, rx.position, spots)
    length, spreading_length = measure_lengths(path)

    departure = mi.Vector3f(path.directions[0])
    arrival = -mi.Vector3f(path.directions[-1])
    values = {"_tau": length / speed_of_light, "_doppler": _compute_doppler(context, path, tx, rx)}
    values["_theta_t"], values["_phi_t"] = theta_phi_from_unit_vec(departure)
    values["_theta_r"], values["_phi_r"] = theta_phi_from_unit_vec(arrival)

    # A term has one place in the tensors for each pair of polarisations.
    shape = channel.shape
    strides = (links.size[0] * prod(shape[2:]), links.size[1] * shape[4])
    polarisations = np.ndindex(links.rx.polarisations, links.tx.polarisations)
    places = [upload_indices(terms.place + np.dot(pair, strides)) for pair in polarisations]
    entries = {name: [(value, at) for at in places] for name, value in values.items()}

    corners = entries["_vertices"] = []
    for k, step in enumerate(path.steps):
        vertex = dr.select(step.exists, path.vertices[k], 0.0)
        start = dr.opaque(mi.UInt32, k * prod(shape))
        corners += [(vertex[axis], (at + start) * 3 + axis) for at in places for axis in range(3)]
    if centres:
        return entries

    # The antennas' own fields go in, and no basis, since diffuse scattering is not linear.
    tx_element = upload_indices(terms.source % links.tx.elements)
    rx_element = upload_indices(terms.target % links.rx.elements)
    sent = compute_element_fields(context.snapshot.patterns("tx"), tx, departure, tx_element)
    received = compute_element_fields(context.snapshot.patterns("rx"), rx, arrival, rx_element)
    arriving = propagate(context, path, sent)
    amplitudes = [field.project_onto(antenna) for antenna in received for field in arriving]
    gains = [divide_vector(amplitude, mi.Float(spreading_length)) for amplitude in amplitudes]
    known = [mi.Array2f(*(take(x.array, at) for x in channel.a)) for at in places]
    gains = _scale_to(known, gains)
    if context.bodies is not None:
        gains = _follow_bodies(part, channel, terms, path, known, gains)
    real, imaginary = zip(*gains, strict=True)
    entries["_a_real"] = list(zip(real, places, strict=True))
    entries["_a_imag"] = list(zip(imaginary, places, strict=True))
    return entries


def _read_spots(context: Context, surfaces: Surfaces, terms: _Terms) -> list[Vector]:
    """The vertices [m]. One on a body moves with it; by Fermat's principle, no more counts."""
    spots = [upload_rows(Vector, points) for points in terms.vertices]
    if context.bodies is None or (move := context.snapshot.drawn.read_gradients()) is None:
        return spots
    return [
        spot + dr.select(step.is_on_body, move(spot, dr.select(step.is_on_body, step.number, 0)), 0)
        for spot, step in zip(spots, surfaces.steps, strict=True)
    ]


def _follow_bodies(
    part: Part,
    channel: Channel,
    terms: _Terms,
    path: Unfolded,
    known: list[mi.Array2f],
    gains: list[mi.Array2f],
) -> list[mi.Array2f]:
    """The `gains` with the gradients of their shadows. An echo keeps its `known` strength."""
    context, links = part.context, part.links
    moves = {}
    for end in ENDS:
        devices = getattr(links, end)
        elements = np.arange(len(devices) * devices.elements)
        moves[end] = keep_gradient_only(
            _read_poses(context, end, devices, elements, False).position
        )
    groups = channel._select_devices(part.rx, part.tx)._term_groups
    rx, rx_element = np.divmod(terms.target, links.rx.elements)
    tx, tx_element = np.divmod(terms.source, links.tx.elements)
    slopes = ShadowSlopes(context, links, groups, moves)
    factor = 1 + slopes.look_up(rx * len(links.tx) + tx, terms.slot, rx_element, tx_element)
    is_echo = dr.any([step.is_on_body for step in path.steps])
    chosen = (dr.select(is_echo, *both) for both in zip(known, gains, strict=True))
    return [mi.Array2f(*(mi.Complex2f(*gain) * factor)) for gain in chosen]


def attach_gradient(value: dr.ArrayBase, derivative: mi.TensorXf | None) -> dr.ArrayBase:
    """Return the tensor `value`, with the gradient of `derivative`."""
    if derivative is None or not dr.grad_enabled(derivative):
        return value
    return type(value)(dr.replace_grad(value.array, derivative.array), value.shape)


def keep_gradient_only(derivative: dr.ArrayBase) -> dr.ArrayBase:
    """Return zero, with the gradient of `derivative`."""
    return derivative - dr.detach(derivative)


def _list_terms(context: Context, channel: Channel) -> Iterator[tuple[Part, _Terms]]:
    """List the valid paths of each part's element pairs, if there is room for their gradients."""
    valid = channel.valid.numpy()
    links = channel._links
    count = int(np.count_nonzero(valid[:, : links.size[0], :, : links.size[1]]))
    require_room(
        "The gradients of every path of every element pair",
        count * channel._depth,
        _GRAPH_BYTES_PER_STEP,
        "Use fewer elements or a lower max_depth, or solve inside drjit.suspend_grad().",
    )
    meshes = context.snapshot.meshes
    steps = list_steps(meshes, context.geometry, channel).reshape(channel._depth, -1)
    points = list_vertices(meshes, context.geometry, channel).numpy().reshape(channel._depth, -1, 3)
    for part in split_by_array(context, links):
        rx_elements, tx_elements = part.links.size
        own = valid[:, :rx_elements, :, :tx_elements][part.rx][:, :, part.tx]
        rx, rx_element, tx, tx_element, slot = np.nonzero(own)
        index = part.rx[rx], rx_element, part.tx[tx], tx_element, slot
        place = np.ravel_multi_index(index, channel.shape)
        source = tx * tx_elements + tx_element
        target = rx * rx_elements + rx_element
        if len(place):
            yield part, _Terms(place, source, target, slot, steps[:, place], points[:, place])


def _read_poses(
    context: Context,
    end: End,
    devices: Terminals,
    elements: Int64[np.ndarray, " terms"],
    centres: bool,
) -> Poses:
    """Read each term's element: our float64 values, with the gradients of Sionna's float32 ones."""
    scene = context.snapshot.scene
    read = scene.sources if end == "tx" else scene.targets
    if arrays := context.snapshot.arrays:
        names = devices.names or ()
        array = get_antenna_array(scene, end, arrays.get(names[0]))
        read = partial(scene._endpoints, [scene.get(name) for name in names], array)
    positions, orientations, _, velocities = read(centres, True)
    element = upload_indices(elements)
    device = upload_indices(elements // devices.elements)
    point = devices.locate_element(device, upload_indices(elements % devices.elements))
    position = point + keep_gradient_only(Vector(take(positions, element)))
    axes = [Vector(column) for column in rotation_matrix(take(orientations, element)).T]
    return Poses(position, Vector(take(velocities, device)), axes)


def _read_surfaces(context: Context, codes: list[mi.UInt32]) -> Surfaces:
    """Read the planes and edges of `codes`, with the gradients of their triangles' corners."""
    meshes = context.snapshot.meshes
    surfaces = context.geometry.look_up(codes)
    move = meshes.read_gradients()
    if move is None or not meshes.parts:
        return surfaces

    def read_corners(triangle: mi.UInt32) -> list[Vector]:
        return [x + move(x, triangle) for x in meshes.triangles.look_up_corners(triangle)]

    def follow(direction: Vector, live: Vector) -> Vector:
        """Give a unit vector the gradient of the parallel or opposite vector `live`."""
        sign = dr.sign(dr.detach(dr.dot(direction, live)))
        return direction + keep_gradient_only(normalise(live)) * sign

    def follow_normal(normal: Vector, triangle: mi.UInt32) -> Vector:
        a, b, c = read_corners(triangle)
        return follow(normal, dr.cross(b - a, c - a))

    steps = []
    for step in surfaces.steps:
        normal = follow_normal(step.normal, step.triangle)
        offset = step.offset + keep_gradient_only(dr.dot(normal, read_corners(step.triangle)[0]))
        steps.append(replace(step, normal=normal, offset=offset))

    def follow_wedge(wedge: Wedge | None) -> Wedge | None:
        if wedge is None:
            return None
        start, end = (
            x + move(x, wedge.first_face) for x in (wedge.origin, wedge.locate(wedge.length))
        )
        return replace(
            wedge,
            origin=start,
            direction=follow(wedge.direction, end - start),
            length=wedge.length + keep_gradient_only(dr.norm(end - start)),
            first_normal=follow_normal(wedge.first_normal, wedge.first_face),
            second_normal=follow_normal(wedge.second_normal, wedge.second_face),
        )

    first = follow_wedge(surfaces.wedge)
    second = follow_wedge(surfaces.second_wedge)
    return replace(surfaces, steps=steps, wedge=first, second_wedge=second)


def _compute_doppler(context: Context, path: Unfolded, tx: Poses, rx: Poses) -> mi.Float64:
    """Compute ν = [v_t·k_first − v_r·k_last + Σ v·(k_out − k_in)] / λ [Hz], over the vertices."""
    closing = dr.dot(tx.velocity, path.directions[0]) - dr.dot(rx.velocity, path.directions[-1])
    for k, step in enumerate(path.steps):
        owner = take(context.geometry.owner, step.triangle)
        if context.bodies is not None:
            triangle = dr.select(step.is_on_body, step.number, 0)
            owner = dr.select(
                step.is_on_body, look_up(context.snapshot.drawn.owners, triangle), owner
            )
        velocity = context.snapshot.read_velocities(owner)
        closing += dr.dot(velocity, path.directions[k + 1] - path.directions[k])
    return closing / mi.Float64(context.snapshot.scene.wavelength)


def _scale_to(known: list[mi.Array2f], gains: list[mi.Array2f]) -> list[mi.Array2f]:
    """Scale `gains` to those `known`, which include a diffuse ray's weight or a body's shadow."""
    wanted, own = ([mi.Complex2f64(*dr.detach(gain)) for gain in each] for each in (known, gains))
    power = sum(dr.square(gain.real) + dr.square(gain.imag) for gain in own)
    product: mi.Complex2f64 = sum(x * dr.conj(gain) for x, gain in zip(wanted, own, strict=True))
    scale = mi.Complex2f(*(mi.Float(dr.select(power > 0, x / power, 0.0)) for x in product))
    return [mi.Array2f(*(mi.Complex2f(*gain) * scale)) for gain in gains]


def _fill(shape: tuple[int, ...], entries: Iterable[_Entry]) -> mi.TensorXf:
    """Make a tensor of zeros, but for some values at their flat places."""
    flat = dr.zeros(mi.Float, prod(shape))
    for value, place in entries:
        dr.scatter(flat, mi.Float(value), place, mode=dr.ReduceMode.Permute)
    return mi.TensorXf(flat, shape)

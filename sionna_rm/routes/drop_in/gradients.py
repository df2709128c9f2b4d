"""Dr.Jit's gradients, by sending the paths that we found through Sionna's differentiable stages.

The values stay ours. Sionna's only lend them their derivatives.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.utils import theta_phi_from_unit_vec

from ...channel.backend import indices
from ...channel.budget import require_room
from ...channel.channel import Channel
from ...channel.fronts import KINDS
from ...model.checks import warn_inaccurate
from ...model.geometry import dot
from ...model.unfolding import Interaction
from ...scene.edges import Wedges
from ..context import Context
from ..reference.candidates import Candidates
from ..reference.stages import Buffer
from ..solving.vertices import triangles, vertices

# What Dr.Jit keeps of one interaction of one path for the backward pass, roughly.
_BYTES_PER_STEP = 6000
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class _Terms:
    """The paths of all element pairs, in a row."""

    place: np.ndarray  # In a tensor of the channel's shape, at the first polarisations.
    source: np.ndarray  # Among all transmit elements.
    target: np.ndarray
    candidates: Candidates


def derivatives(context: Context, channel: Channel, centres: bool) -> dict[str, Any]:
    """Tensors whose gradients are those of the channel's members, by their names in `Paths`.

    With `centres`, the channel is one between the devices' centres, and its gains are left out.
    """
    scene, links, shape = context.snapshot.scene, channel._links, channel.shape
    terms = _listed(context, channel)
    (sources, tx_turns, _, tx_speeds), (targets, rx_turns, _, rx_speeds) = (
        end(centres, True) for end in (scene.sources, scene.targets)
    )
    rows = np.arange(len(terms.place))
    paths = Buffer.of(terms.candidates, rows, terms.source, terms.target, sources, targets, context)
    found = paths.differentiated(scene, (tx_turns, rx_turns))
    closing = 0.0
    for speeds, way, element, size in (
        (tx_speeds, found.k_tx, terms.source, links.size[1]),
        (rx_speeds, found.k_rx, terms.target, links.size[0]),
    ):
        closing += dr.dot(dr.gather(mi.Vector3f, speeds, indices(element // size)), way)
    values = {"_tau": found.tau, "_doppler": found.doppler + closing / scene.wavelength}
    values["_theta_t"], values["_phi_t"] = theta_phi_from_unit_vec(found.k_tx)
    values["_theta_r"], values["_phi_r"] = theta_phi_from_unit_vec(found.k_rx)
    strides = links.size[0] * prod(shape[2:]), links.size[1] * shape[4]
    pairs = list(np.ndindex(links.rx.polarisations, links.tx.polarisations))
    places = [indices(terms.place + i * strides[0] + j * strides[1]) for i, j in pairs]

    def tensor(each: list[Any], shape: tuple[int, ...] = shape, places: list[Any] = places) -> Any:
        flat = dr.zeros(mi.Float, prod(shape))
        for value, place in zip(each, places, strict=True):
            dr.scatter(flat, value, place, found.valid, mode=dr.ReduceMode.Permute)
        return mi.TensorXf(flat, shape)

    tensors = {name: tensor([value] * len(pairs)) for name, value in values.items()}
    depth, row = channel._depth, indices(rows)
    # After a path's last vertex, ours are zero and the buffer's are its target.
    used = found.interaction_types.array != int(Interaction.NONE)
    points = [dr.select(used, getattr(found, f"vertices_{axis}").array, 0.0) for axis in "xyz"]
    corners = [
        (
            dr.gather(mi.Float, coordinate, row * depth + k),
            (place + dr.opaque(mi.UInt32, k * prod(shape))) * 3 + n,
        )
        for place in places
        for k in range(depth)
        for n, coordinate in enumerate(points)
    ]
    tensors["_vertices"] = tensor(
        [x for x, _ in corners], (depth, *shape, 3), [x for _, x in corners]
    )
    if not centres:
        ours = [
            mi.Complex2f(*(dr.gather(mi.Float, part.array, place) for part in channel.a))
            for place in places
        ]
        gains = _scaled([found.a[i][j] for i, j in pairs], ours, found.valid)
        tensors["_a_real"], tensors["_a_imag"] = (
            tensor([g.real for g in gains]),
            tensor([g.imag for g in gains]),
        )
    return tensors


def attached(value: Any, derivative: Any) -> Any:
    """`value`, with the gradient of the tensor `derivative`."""
    if not dr.grad_enabled(derivative):
        return value
    return type(value)(dr.replace_grad(value.array, derivative.array), value.shape)


def change(derivative: Any) -> Any:
    """Zero, with the gradient of `derivative`."""
    return derivative - dr.detach(derivative)


def _scaled(theirs: list[Any], ours: list[Any], valid: Any) -> list[Any]:
    """Sionna's gains at the size of ours, which foliage and the odds of diffuse rays are in."""
    wide = [[mi.Complex2f64(dr.detach(gain)) for gain in gains] for gains in (theirs, ours)]
    their_power, our_power = (sum(dr.square(g.real) + dr.square(g.imag) for g in x) for x in wide)
    if dr.sum(dr.select(valid, 0.0, our_power))[0] > _NEGLIGIBLE * dr.sum(our_power)[0]:
        warn_inaccurate(
            "Gradients come from Sionna's own float32 stages, which cannot follow some of these "
            "paths, as happens far from the scene. Those paths have none. For gradients by "
            "poses, use sionna_rm.tf_response."
        )
    scale = mi.Float(dr.select(valid & (their_power > 0), dr.sqrt(our_power / their_power), 0.0))
    return [gain * scale for gain in theirs]


def _listed(context: Context, channel: Channel) -> _Terms:
    meshes, (rows, columns), depth = context.snapshot.meshes, channel._links.size, channel._depth
    index = np.nonzero(channel.valid.numpy()[:, :rows, :, :columns])
    require_room(
        "The gradients of every path of every element pair",
        len(index[0]) * depth,
        _BYTES_PER_STEP,
        "Use fewer elements or a lower max_depth, or solve inside drjit.suspend_grad().",
    )
    place = np.ravel_multi_index(index, channel.shape)
    whole = mi.UInt32
    codes = channel._per_path("gradients", 0, lambda each, _: each.steps, depth, whole).numpy()
    numbers, kinds = np.divmod(codes.reshape(-1, depth)[place], KINDS)
    points = (
        vertices(meshes, context.geometry, channel)
        .numpy()
        .reshape(depth, -1, 3)[:, place]
        .swapaxes(0, 1)
    )
    faces = triangles(meshes, context.geometry, channel).reshape(depth, -1)[:, place].T
    source, target = index[2] * columns + index[3], index[0] * rows + index[1]
    wedges = Wedges.none(len(place))
    path, step = np.nonzero(kinds == Interaction.DIFFRACTION)
    if len(path):
        own = meshes.edges.wedges[meshes.edges.row[numbers[path, step]]]
        lines = np.hstack([channel.tx_positions.reshape(-1, 1, 3)[source[path]], points[path]])
        before = lines[np.arange(len(path)), step]
        facing = own.swapped(dot(before - own.origin, own.first_normal) <= 0)
        for column, values in zip(wedges.columns(), facing.columns(), strict=True):
            column[path] = values
    odds = np.ones(kinds.shape, np.float32)
    return _Terms(
        place, source, target, Candidates(kinds.astype(np.uint8), faces, points, odds, wedges)
    )

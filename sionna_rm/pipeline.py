"""The one way from a scene to a channel, for solvers, traces, surveys, cascades and datasets.

All launching and culling happens here. A model only solves what it is handed, apart from the
reference, which runs Sionna's own solver.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from . import arrays, search
from . import scene as scenes
from .arrays.traced import TracedPaths
from .channel.band import Band
from .channel.channel import Channel
from .channel.terminals import Links
from .channel.terms import Terms
from .geometry.routes import Routes
from .models.model import Model
from .scene.anchors import cover


def compute_channel(
    context: scenes.Context, model: Model, links: Links, routes: Routes | None = None
) -> Channel:
    """The channel of `links` under `model`. A trace or survey passes the `routes` that it kept."""
    # Launch: rays from each transmitter find the sequences of mirrors and edges.
    if routes is None:
        routes = search.launch(context, model.choose_sources(context, links.tx))

    arrays.placement.warn_if_buried(context, links)

    # Mostly all devices at one end carry the same array, and then there is one part.
    terms = []
    for part in scenes.split_by_array(context, links):
        # Elements with patterns of their own are solved as dipoles, and combined afterwards.
        dipoles = arrays.Dipoles(part.context, part.links)
        own = model.narrow(part)
        solved = _solve_part(dipoles.context, own, dipoles.links, part.select_routes(routes))
        terms += part.renumber(dipoles.combine(solved))

    # The reference's pairs share no paths, so those to show are solved between the centres.
    traced = model.traced
    if model.is_reference and not traced:
        traced = trace_centres(context, model, links, routes)

    # Channel: it sums those paths when it is asked for a response.
    return Channel(
        model.name,
        context.snapshot.frequency,
        links,
        terms,
        context.options.depth,
        traced.outline if traced else None,
        _slots_by_pair=model.is_reference,
        _band=describe_band(context, links, terms),
        _scenery=arrays.MeshScenery(context),
    )


def describe_band(context: scenes.Context, links: Links, terms: list[Terms]) -> Band:
    """The band of a channel with these `terms`, and the check of its gains if it has none."""
    options = context.options
    if options.bandwidth is not None or not options.self_check:
        return Band(options.bandwidth)
    scene_width = float(context.snapshot.scene.bandwidth[0])
    return Band(None, scene_width, arrays.FrozenGains(context, links, terms))


def _solve_part(context: scenes.Context, model: Model, links: Links, routes: Routes) -> list[Terms]:
    """The paths of `links` whose receivers share one array, and whose transmitters another."""
    terms, by_pair = _solve(context, model, links, routes)
    # With the option `bandwidth`, each path gets the copies that follow its gain across it.
    terms = arrays.spread_over_band(context, links, terms)
    # Under diffraction="full", whole bodies shade those paths, and add their echoes.
    terms = arrays.add_bodies(context, links, terms, by_pair, by_pair=True)
    if not model.traced:
        terms = arrays.add_bodies(context, links, terms, ~by_pair, False, model.shape)
    if context.options.is_full and context.options.self_check:
        _check_omissions(context, links, terms)
    return terms


def _solve(
    context: scenes.Context, model: Model, links: Links, routes: Routes
) -> tuple[list[Terms], Bool[np.ndarray, " links"]]:
    """The paths over walls and edges at the carrier, and which links were solved pair by pair."""
    # Diffuse paths have a launch of their own, which finds scattering points.
    scatterers = search.launch_scatterers(context, model.choose_diffuse_sources(context, links))

    # Cull: arithmetic drops the routes that cannot reach a receiver.
    radii = model.choose_radii(context, links)
    # With diffraction="full", further routes over edges join them.
    candidates = search.find_candidates(context, routes, links, radii)

    # Solve: the model turns the rest into paths between the arrays' elements.
    solution = model.solve(context, links, candidates, scatterers)
    terms = solution.specular

    # Links that the model cannot serve, such as an array through a wall, are left to replay.
    by_pair = np.full(len(links), model.solves_each_pair)
    if solution.unserved is not None and solution.unserved.any():
        by_pair |= solution.unserved
        if solution.lacks_routes:
            routes = search.launch(context, cover(links.tx).list_anchors())
        terms += replay_links(context, routes, links, solution.unserved)
    if model.is_reference:
        # Sionna's solver has added its own diffuse paths, and capped their number.
        return terms, by_pair
    return arrays.add_diffuse(context, links, terms, solution.diffuse), by_pair


def _check_omissions(context: scenes.Context, links: Links, terms: list[Terms]) -> None:
    """Caution of the links at which diffraction="full" leaves out much."""
    omissions = arrays.Omissions(context, links, terms)
    omissions.check_blocks()
    omissions.check_third_edges()
    deeper = omissions.deeper_context
    routes = search.launch(deeper, list(links.tx.positions[:, None]))
    omissions.check_depth(search.cull(deeper, routes, links, (0.0, 0.0)))


def replay_links(
    context: scenes.Context, routes: Routes, links: Links, wanted: Bool[np.ndarray, " links"]
) -> list[Terms]:
    """The paths along `routes` at every element pair of the links `wanted`."""
    receivers = np.flatnonzero(wanted.reshape(len(links.rx), -1).any(axis=1))
    candidates = search.find_candidates(context, routes, links, links.radii, receivers)
    return arrays.replay_batches(context, links, (batch.keep_links(wanted) for batch in candidates))


def trace_centres(
    context: scenes.Context, model: Model, links: Links, routes: Routes
) -> TracedPaths:
    """The paths between the devices' centres, in the form that holds for any antennas."""
    kept = []
    for part in scenes.split_by_array(context, links):
        # No antenna stands for elements that differ, so isotropic ones are at the centre.
        ends = arrays.list_element_ends(part.context)
        both = scenes.make_isotropic_patterns()
        own = part.context.with_patterns(
            {end: both[: getattr(part.links, end).polarisations] for end in ends}
        )
        scatterers = search.launch_scatterers(own, list(part.links.tx.positions[:, None]))
        radii = model.choose_moves(own)
        # The present antennas must not decide which edges' waves are weak.
        isotropic = own.with_isotropic_antennas()
        candidates = search.find_candidates(
            isotropic, part.select_routes(routes), part.links, radii
        )
        paths = model.narrow(part).keep(own, part.links, candidates, scatterers)
        paths = replace(paths, paths=arrays.add_bodies_to_paths(own, part.links, paths.paths))
        if ends:
            paths = replace(paths, cut_links=tuple(range(len(part.links))))
        kept.append((part.rx, part.tx, paths))
    return TracedPaths.join(links, kept)

"""The one way from a scene to a channel, for solvers, traces, surveys, cascades and datasets."""

from __future__ import annotations

from . import scene as scenes
from . import search
from .channel.channel import Channel
from .channel.terminals import Links
from .channel.terms import Terms
from .geometry.routes import Routes
from .models.model import Model


def compute_channel(
    context: scenes.Context, model: Model, links: Links, routes: Routes | None = None
) -> Channel:
    """The channel of `links` under `model`. A trace or survey passes the `routes` that it kept."""
    # Launch: rays from each transmitter find the sequences of mirrors and edges.
    if routes is None:
        routes = search.launch(context, model.choose_sources(context, links.tx))

    # Mostly all devices at one end carry the same array, and then there is one part.
    terms = []
    for part in scenes.split_by_array(context, links):
        own = model.narrow(part)
        terms += part.renumber(_solve(part.context, own, part.links, part.select_routes(routes)))

    # Channel: it sums those paths when it is asked for a response.
    return Channel(
        model.name,
        context.snapshot.frequency,
        links,
        terms,
        context.options.depth,
        model.draw_outline(context, links, routes),
        _slots_by_pair=model.is_reference,
    )


def _solve(context: scenes.Context, model: Model, links: Links, routes: Routes) -> list[Terms]:
    """The paths of `links`, whose receivers share one array and whose transmitters another."""
    # Cull: arithmetic drops the routes that cannot reach a receiver.
    radii = model.choose_radii(context, links)
    candidates = search.cull(context, routes, links, radii)
    # With diffraction="full", the edges near each link's paths join them.
    candidates = search.complete_routes(context, candidates, radii)

    # Solve: the model turns the rest into paths between the arrays' elements.
    return model.solve(context, links, routes, candidates)

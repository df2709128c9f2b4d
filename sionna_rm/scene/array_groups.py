"""Devices with arrays of their own: the links are solved apart for each pair of arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from ..channel.terminals import Links
from ..channel.terms import Terms
from ..geometry.routes import Routes
from .context import Context
from .devices import group_by_array


@dataclass(frozen=True, eq=False)
class Part:
    """The links between all receivers with one array and all transmitters with one array.

    Attributes:
        context: The call's, with the patterns of those two arrays.
        links: The part's own links, numbered from zero.
        rx, tx: The numbers that its devices have among all.
        numbers: The numbers that its links have among all.
        is_whole: Whether there is no other part.
    """

    context: Context
    links: Links
    rx: Int[np.ndarray, " receivers"]
    tx: Int[np.ndarray, " transmitters"]
    numbers: Int[np.ndarray, " links"]
    is_whole: bool

    def select_routes(self, routes: Routes) -> Routes:
        """Of the `routes` of all transmitters, those of this part."""
        return routes if self.is_whole else routes.select_owners(self.tx)

    def renumber(self, groups: list[Terms]) -> list[Terms]:
        """This part's terms as those of the whole channel."""
        return groups if self.is_whole else [terms.renumber(self.numbers) for terms in groups]


def split_by_array(context: Context, links: Links) -> Iterator[Part]:
    """The parts of `links`. What each has to warn of joins the cautions of `context`."""
    arrays = context.options.arrays or {}
    for tx_array, tx in group_by_array(links.tx, arrays):
        for rx_array, rx in group_by_array(links.rx, arrays):
            own = context.with_arrays({"rx": rx_array, "tx": tx_array})
            own.cautions = []
            numbers = links.number(rx, tx)
            yield Part(own, links.select(rx, tx), rx, tx, numbers, len(numbers) == len(links))
            context.adopt_cautions(own.cautions, rx, tx)

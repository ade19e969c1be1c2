"""The sites that may differ, and the directed edges between them."""

import collections
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .crystals import UnitCell
from .lattices import Graph, Links
from .tiling import Tiling, tiling_of


class Topology:
    """A graph, or the few sites that stand for an infinite lattice.

    Attributes:
        reverse: The way back along each link. A link between like sites is its own.
        copies: How many like legs each link makes at its target.
        is_finite: The sites are all there are, and do not repeat.
        origins: For each link, 2e if it runs along the model's edge e, and 2e + 1 if against it.
        tiling: The real lattice that this tree covers, if there is one.
    """

    def __init__(
        self,
        source: Any,
        reverse: Any,
        copies: Any,
        n_sites: int,
        is_finite: bool = False,
        tiling: Tiling | None = None,
    ) -> None:
        self.source, self.reverse, self.copies = (
            np.asarray(x, int) for x in (source, reverse, copies)
        )
        self.target, self.n_sites, self.is_finite = self.source[self.reverse], n_sites, is_finite
        self.origins, self.tiling = np.arange(len(self.source)), tiling
        ends = np.bincount(self.target, minlength=n_sites).cumsum()
        self.incoming = np.split(np.argsort(self.target, kind="stable"), ends[:-1])

    def __len__(self) -> int:
        return len(self.source)

    def clusters(
        self, is_present: Bool[np.ndarray, " link"]
    ) -> tuple[Int[np.ndarray, " site"], Int[np.ndarray, " cluster"]]:
        """The cluster of each site, and its loops: 0 on a tree, 1 on a chain, and else more."""
        ends, copies = (self.source[is_present], self.target[is_present]), self.copies[is_present]
        count, labels = connected_components(sparse.csr_array((copies, ends), (self.n_sites,) * 2))
        excess = np.bincount(labels[ends[1]], copies, count) - 2 * np.bincount(labels)
        return labels, 1 + np.sign(excess).astype(int)

    @functools.cached_property
    def sides(self) -> Int[np.ndarray, " site"]:
        """0 or 1, and unlike across every edge where that is possible."""
        return self.signed_sides(np.ones(len(self), bool))

    def signed_sides(self, is_opposed: Bool[np.ndarray, " link"]) -> Int[np.ndarray, " site"]:
        """Likewise, but alike across the links that are not opposed."""
        sides = np.full(self.n_sites, -1)
        for root in range(self.n_sites):
            waiting = collections.deque([(root, 0)])
            while waiting:
                site, side = waiting.popleft()
                if sides[site] < 0:
                    sides[site], links = side, self.incoming[site]
                    waiting.extend(zip(self.source[links], side ^ is_opposed[links], strict=True))
        return sides


# Compiled code and layouts are found again by the identity of their topology.
@functools.lru_cache(maxsize=64)
def topology_of(where: Graph | tuple[int, int]) -> Topology:
    """From a graph, or from c and the number of sublattices."""
    if isinstance(where, Graph):
        links = Links(where)
        places = np.arange(len(links))
        return Topology(links.source, places ^ 1, 1 + 0 * places, where.n_sites, is_finite=True)
    c, count = where
    return Topology(np.arange(count), np.arange(count)[::-1], np.full(count, c), count)


@functools.lru_cache(maxsize=64)
def covering(lattice: UnitCell, *distinctions: bool) -> Topology:
    """The tree of a real lattice, with the `distinctions` of `tiling_of`."""
    tiling, examples = tiling_of(lattice, *distinctions)
    source, target = (tiling.sites[x[examples]] for x in (tiling.source, tiling.target))
    copies = np.bincount(tiling.kinds) // np.bincount(tiling.sites)[target]
    found = Topology(
        source, tiling.kinds[examples ^ 1], copies, tiling.sites.max() + 1, tiling=tiling
    )
    found.origins = examples % (2 * len(lattice.edges))
    return found

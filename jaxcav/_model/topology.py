"""The sites that may differ, and the directed edges between them."""

import collections
import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .crystals import UnitCell, alternation, shifts, spans
from .lattices import Graph, Links

Phases = Complex[np.ndarray, "point kind site site"]
# Nodes along each half of an axis of the zone, by dimension.
_NODES = {1: 64, 2: 24, 3: 14}


@dataclasses.dataclass(frozen=True, eq=False)
class Tiling:
    """The cell of a `lattice`, or two of them where its sublattices need that.

    Attributes:
        sites: The kind of each site.
        source, target, kinds, spans: Of each directed link.
    """

    lattice: UnitCell
    sites: Int[np.ndarray, " site"]
    source: Int[np.ndarray, " link"]
    target: Int[np.ndarray, " link"]
    kinds: Int[np.ndarray, " link"]
    spans: Float[np.ndarray, "link dimension"]

    def phases(self, k: Float[np.ndarray, "point dimension"]) -> Phases:
        """Σ exp(ikr) over the links of each kind, from a source to a target."""
        found = np.zeros((self.kinds.max() + 1, *[len(self.sites)] * 2, len(k)), complex)
        np.add.at(found, (self.kinds, self.source, self.target), np.exp(1j * self.spans @ k.T))
        return np.moveaxis(found, -1, 0)

    @functools.cached_property
    def grid(self) -> tuple[Float[np.ndarray, "point dimension"], Float[np.ndarray, " point"]]:
        """A rule for half the zone. Its nodes crowd towards k = 0, where propagators diverge."""
        lattice, (nodes, weights) = self.lattice, _half_axis(self.lattice.dimension)
        axes = [(nodes, weights)] + [(np.r_[nodes, -nodes], np.r_[weights, weights] / 2)] * (
            lattice.dimension - 1
        )
        turns, weights = (np.array([*itertools.product(*x)]) for x in zip(*axes, strict=True))
        weights = weights.prod(axis=1)
        if len(self.sites) > lattice.n_sites:  # the zone holds each mode twice, and k = 0 too
            weights *= 1 + np.cos(turns[:, alternation(lattice) == 1]).mean(axis=1)
        return turns @ np.linalg.inv(lattice.vectors).T, weights

    @functools.cached_property
    def zone(self) -> tuple[Phases, Float[np.ndarray, " point"]]:
        """The same rule by its distinct `phases`."""
        phases = self.phases(self.grid[0])
        rows = (
            np.hstack([np.real(phases), np.imag(phases)]).reshape(len(phases), -1).round(14) + 0.0
        )
        _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return phases[first], np.bincount(group.ravel(), self.grid[1])


def _half_axis(dimension: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES[dimension])
    return np.pi * ((1 + nodes) / 2) ** 2, weights * (1 + nodes) / 2


def tiling_of(
    lattice: UnitCell, is_merged: bool, has_sides: bool, by_bond: bool, is_directed: bool
) -> tuple[Tiling, Int[np.ndarray, " kind"]]:
    """And one link of each kind, of which 2b and 2b + 1 are the directions of bond b.

    Sites are all alike if `is_merged`. Links between like sites are, unless they differ `by_bond`
    or by their direction.
    """
    odd, n = alternation(lattice), lattice.n_sites
    halves = 2 if has_sides and odd is not None and odd.any() else 1
    flips = shifts(lattice) @ odd % 2 if halves > 1 and odd is not None else 0
    first, second = lattice.edges.T
    ends = np.vstack([np.c_[first + n * x, second + n * (x ^ flips)] for x in range(halves)])
    source, target, links = ends.ravel(), ends[:, ::-1].ravel(), np.arange(ends.size)
    sites = np.arange(halves * n) * (not is_merged)
    colours = (
        sites[target],
        sites[source],
        links // 2 % len(first) * by_bond,
        links % 2 * is_directed,
    )
    _, examples, kinds = np.unique(np.c_[colours], axis=0, return_index=True, return_inverse=True)
    both = np.tile(np.stack([spans(lattice), -spans(lattice)], axis=1), (halves, 1, 1))
    return Tiling(
        lattice, sites, source, target, kinds.ravel(), both.reshape(ends.size, -1)
    ), examples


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
        source, tiling.kinds[examples ^ 1], copies, int(tiling.sites.max()) + 1, tiling=tiling
    )
    found.origins = examples % (2 * len(lattice.edges))
    return found

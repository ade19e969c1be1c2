"""A real lattice as the tree that covers it: which of its sites and links are alike there."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Complex, Float, Int

from .crystals import UnitCell, alternation, shifts, spans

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

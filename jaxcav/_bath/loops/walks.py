"""Sums over the walks of a lattice that never turn back, from the steps along its links.

Ihara's formula turns them into a matrix for each wave vector, with a block for each pair of sites.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Complex, Float

from ..._model.topology import Phases, Tiling, Topology
from .steps import ByLink, Steps

ByFrequency = Float[np.ndarray, " frequency"]
Blocks = Complex[np.ndarray, "point frequency row row"]


class Walks:
    """On the real lattice that `links` cover. Sums are for all the sites of `links` together."""

    def __init__(self, links: Topology) -> None:
        assert links.tiling
        self.links, self.tiling = links, cast(Tiling, links.tiling)
        self._sites = np.eye(len(self.tiling.sites))
        self.uniform = self.tiling.phases(np.zeros((1, self.tiling.lattice.dimension)))
        self._leaving = self.uniform.sum(axis=3)
        self.share = links.n_sites / len(self._sites)
        self.branches = self.growth(np.ones((len(links), 1, 1, 1), complex))

    def _echo(self, onward: ByLink) -> ByLink:
        """All returns along one edge."""
        return np.linalg.inv(np.eye(onward.shape[-1]) - onward @ onward[self.links.reverse])

    def assembled(self, phases: Phases, hops: ByLink, returns: ByLink) -> Blocks:
        """Of `hops` from the source of each link to its target, less `returns` to the source."""
        found = np.tensordot(phases, hops, (1, 0))
        found -= np.tensordot(self._leaving[..., None] * self._sites, returns, (1, 0))
        size = len(self._sites) * hops.shape[-1]
        return found.transpose(0, 3, 1, 4, 2, 5).reshape(len(phases), -1, size, size)

    def matrix(self, onward: ByLink, phases: Phases) -> Blocks:
        echo = self._echo(onward)
        found = self.assembled(phases, echo @ onward, echo - np.eye(echo.shape[-1]))
        return np.eye(found.shape[-1]) - found

    def loops(self, onward: ByLink) -> ByFrequency:
        """½ ln det(1 - B), where B takes a walk one step further."""
        phases, weights = self.tiling.zone
        inside = self.share * weights @ np.linalg.slogdet(self.matrix(onward, phases))[1]
        edges = self.links.copies @ np.linalg.slogdet(self._echo(onward))[1] / 2
        return (inside - edges) / 2

    def stiffnesses(self, onward: ByLink) -> Float[np.ndarray, " point"]:
        """Of the softest static mode at each point of the zone. One means no hopping."""
        return np.linalg.eigvals(self.matrix(onward[:, :1], self.tiling.zone[0])).real.min(
            axis=(1, 2)
        )

    def slope(self, onward: ByLink) -> Callable[[ByLink], ByFrequency]:
        """The change of `loops` for a change of the steps."""
        (phases, weights), shape = self.tiling.zone, (len(self._sites), onward.shape[-1])
        inverse = np.linalg.inv(self.matrix(onward, phases)).reshape(len(phases), -1, *shape * 2)
        weights, echo, back = self.share * weights, self._echo(onward), self.links.reverse
        on_hops = np.einsum("p,plij,pwjbia->lwab", weights, phases, inverse, optimize=True)
        on_returns = np.einsum(
            "p,li,pwibia->lwab", weights, self._leaving[0], inverse, optimize=True
        )

        def along(change: ByLink) -> ByFrequency:
            both = change @ onward[back] + onward @ change[back]
            returns = echo @ both @ echo
            inside = on_returns * returns - on_hops * (returns @ onward + echo @ change)
            edges = self.links.copies @ (echo @ both).trace(axis1=2, axis2=3) / 2
            return np.real(inside.sum(axis=(0, 2, 3)) - edges) / 2

        return along

    def parts(self, steps: Steps, phases: Phases) -> tuple[Blocks, Blocks]:
        """The propagator between all sites is the inverse of the first times the second."""
        hops = self._echo(steps.onward) @ steps.first
        back = self._echo(steps.onward) @ steps.onward @ steps.first[self.links.reverse]
        matrix = self.matrix(steps.onward, phases)
        return matrix, matrix @ self.local(steps) + self.assembled(phases, hops, back)

    def local(self, steps: Steps) -> Blocks:
        """The propagator of each site with itself, on the tree."""
        degrees = np.bincount(self.links.target, self.links.copies)[self.links.source]
        own = -steps.own / degrees[:, None, None, None]
        return self.assembled(0 * self.uniform, own, own)

    def modes(
        self, onward: ByLink
    ) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "nambu mode"]]:
        """The factors by which static, uniform disturbances grow in a step, and what they move."""
        links, size = self.links, onward.shape[-1]
        follows = (links.target[:, None] == links.source) * links.copies[links.reverse]
        follows = follows - np.eye(len(links))[links.reverse]
        matrix = np.einsum("lm,lab->lamb", follows, np.real(onward[:, 0]))
        factors, vectors = np.linalg.eig(matrix.reshape(len(links) * size, -1))
        return np.real(factors), (abs(vectors) ** 2).reshape(len(links), size, -1).sum(axis=0)

    def growth(self, onward: ByLink) -> float:
        return float(self.modes(onward)[0].max())

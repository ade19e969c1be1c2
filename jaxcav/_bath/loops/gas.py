"""A lattice that is empty, or full, but for a few excitations at the very bottom of their band.

The tree has no states that low, so there the loops are all there is: a gas whose
collisions shift its band, as in the theory of Hartree and Fock.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import entr

from ..._mean_field.sites import hamiltonians, product_free_energy
from ..._model.topology import Phases
from ..._thermal.cell import Cell, Means
from ..._thermal.couplings import Temperature
from ..network.network import Push
from .feedback import root_above, vortex_onset
from .propagators import Nambu
from .walks import Walks

# The amplitude of the condensate that measures the repulsion.
_PROBE = 0.005
# The excitations on a site from which they are no dilute gas.
_CROWDED = 0.03


class Gas:
    """The excitations of the product state that has these `means`, one at a time."""

    def __init__(self, cell: Cell, means: Means, beta: float) -> None:
        self.cell, self.means, self.beta = cell, means, beta
        self._walks = Walks(cell.topology)
        self.tiling: Any = cell.topology.tiling
        nambu, links = Nambu.of(cell.space), cell.topology
        levels, self.states = np.linalg.eigh(hamiltonians(cell, cell.fields(means)))
        operators = self.states.swapaxes(1, 2)[:, None] @ nambu.operators(cell.space.operators)
        self.elements = operators @ self.states[:, None]
        self.gaps, down = levels[:, 1:] - levels[:, :1], self.elements[..., 0, 1:]
        bonds = down[links.source].swapaxes(1, 2) @ nambu.couplings(cell.couplings)
        self._hops = bonds @ down[links.target]
        self._pairs = bonds @ self.elements[links.target][..., 1:, 0]

    def matrix(self, phases: Phases) -> Complex[np.ndarray, "point row row"]:
        gaps = self.gaps[self.tiling.sites].ravel()
        hops = np.einsum("plij,lab->piajb", phases, self._hops)
        return np.diag(gaps) - hops.reshape(len(phases), len(gaps), -1)

    def is_exact(self) -> bool:
        """Whether no bond makes pairs."""
        return bool(abs(self._pairs).max() < 1e-12)

    @functools.cached_property
    def _bands(self) -> Float[np.ndarray, "point band"]:
        return np.linalg.eigvalsh(self.matrix(self.tiling.zone[0]))

    @functools.cached_property
    def _lowest(self) -> tuple[float, Float[np.ndarray, "site state"]]:
        """The bottom of the band, and its state at k = 0."""
        levels, states = np.linalg.eigh(self.matrix(self._walks.uniform)[0].real)
        return min(levels[0], self._bands.min()), states[:, 0].reshape(len(self.tiling.sites), -1)

    @functools.cached_property
    def _width(self) -> float:
        """What hopping takes off the energy of that state."""
        lowest, state = self._lowest
        return float((state**2 * self.gaps[self.tiling.sites]).sum() - lowest) + 1e-300

    def _mean(self, values: Float[np.ndarray, "point band"]) -> float:
        return float(self.tiling.zone[1] @ values.sum(axis=1)) / len(self.tiling.sites)

    @functools.cached_property
    def repulsion(self) -> float:
        """The T-matrix of two excitations. Mean field has it, but for their meeting again."""
        (lowest, state), cell, sites = self._lowest, self.cell, self.tiling.sites
        mode = np.zeros(self.means.shape)
        elements = self.elements[sites, : len(cell.space.operators)]
        mode[sites] = np.einsum("smb,sb->sm", elements[..., 0, 1:] + elements[..., 1:, 0], state)
        # With the bottom of the band at zero, the energy of a condensate is g n² / 2.
        charges = (self.states[:, :, 0] ** 2 @ cell.space.charges).round()[:, None]
        counts = abs(cell.space.charges - charges).max(axis=2)
        shifted = cell.hamiltonians - lowest * counts[..., None] * np.eye(counts.shape[1])
        cold = dataclasses.replace(cell, hamiltonians=shifted, temperature=Temperature.of(np.inf))
        high, low = (product_free_energy(cold, self.means + x * mode) for x in (_PROBE, 0.0))
        bare = 2 * (high - low) / (_PROBE**2 / len(sites)) ** 2
        again = self._mean(0.5 / (self._bands - lowest + 1 / self.beta)) - 0.5 / self._width
        return 1 / (1 / bare + np.clip(again, 0, 1 / self._width)) if bare > 0 else 0.0

    def _filling(self, energies: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return 1 / np.expm1(np.clip(self.beta * np.maximum(energies, 1e-300), 1e-12, 600))

    def _self_energy(self, mass: float) -> float:
        return 2 * self.repulsion * self._mean(self._filling(self._bands + mass))

    @functools.cached_property
    def mass(self) -> float:
        if np.isinf(self.beta):
            return 0.0
        return root_above(lambda x: self._self_energy(x) - x, max(1e-9 - self._lowest[0], 0.0))

    def filling(self, energies: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return self._filling(energies + self.mass) * (self.beta < np.inf)

    def is_dilute(self) -> bool:
        """A band that reaches below zero fills, though the tree may have no such mode."""
        is_stable = self._lowest[0] + self.mass > -1e-9
        return bool(is_stable and self._mean(self.filling(self._bands)) < _CROWDED)

    def stability(self, has_vortices: bool) -> float:
        """That of a tree whose band is as far from zero."""
        lowest, n, gap = self._lowest[0], self._walks.branches, self._lowest[0] + 1e-12
        if self.beta < np.inf:
            least = vortex_onset(self._self_energy, -lowest) if has_vortices else 1e-9 - lowest
            gap = (self.mass if self.mass > least else self._self_energy(least)) - least
        inverse = (n + 1) * (1 + gap / self._width)
        return 2 * n / (inverse + np.sqrt(inverse**2 - 4 * n)) if inverse > 2 * n**0.5 else np.inf

    @property
    def free_energy(self) -> float:
        filling = self.filling(self._bands)
        each = self._mean(-np.log1p(filling) / self.beta - self.mass * filling / 2)
        return self.cell.topology.n_sites * each

    def along(self, push: Push, *_: Any) -> float:
        """The slope of `free_energy`, at a fixed T-matrix."""
        filling, cell = self.filling(self._bands), self.cell
        if push.temperature:
            return cell.topology.n_sites * self._mean(entr(1 + filling) - entr(filling))

        def moved(step: float) -> Any:
            sites, bonds = cell.hamiltonians + step * push[0], cell.couplings + step * push[1]
            changed = dataclasses.replace(cell, hamiltonians=sites, couplings=bonds)
            return Gas(changed, self.means, self.beta)._bands

        return cell.topology.n_sites * self._mean(filling * (moved(1e-6) - moved(-1e-6)) / 2e-6)

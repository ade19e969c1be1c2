"""The minima of a cell's free energy among product states, and what follows from one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import entr

from .._support.arrays import namespace
from .._support.eigen import eigh
from .._thermal.cell import Cell, Means, Slopes
from .._thermal.gibbs import gibbs
from .._thermal.implicit import implicit
from .descent import cluster_norm, cluster_sum, descended, relaxed, screened
from .sites import (
    RESOLUTION,
    ROUNDING,
    Response,
    diverges,
    hamiltonians,
    response,
    susceptibility,
    turned,
)
from .starts import starts

# The error of rough means, and so the least distance between two minima.
_ROUGH = 1e-3
# Where the tail of a condensate on a graph ends, and the precision of a derivative.
_NEGLIGIBLE = 1e-12


class Minima(NamedTuple):
    """Where the starts have led, from the lowest up.

    The free energy is per site, and infinite where the means are not self-consistent.
    """

    means: Means
    free_energies: Float[Any, " start"]
    residuals: Float[Any, " start"]

    def distinct(self) -> list[int]:
        """From the lowest up, without those that differ by signs or by exchanging two sites."""
        sizes, kept = abs(np.asarray(self.means)), [0]
        for k in np.flatnonzero(np.isfinite(self.free_energies)):
            images = [sizes[k], sizes[k][::-1]] if len(sizes[k]) == 2 else [sizes[k]]
            if all(abs(x - sizes[j]).max() >= _ROUGH for j in kept for x in images):
                kept.append(int(k))
        return kept


def minima(cell: Cell, rough: bool = False) -> Minima:
    """Without derivatives. A symmetry that is not broken leaves exact zeros, even if `rough`."""
    xp, is_neutral, trial = cell.xp, cell.space.is_neutral, starts(cell)
    tolerance = _ROUGH if rough else RESOLUTION
    if len(is_neutral) > 1:
        # Newton's method would end one order before its rivals have made room for it.
        trial = relaxed(cell, trial, _ROUGH)
    # The error after a step is about the square of that step.
    means, sites, *_ = descended(cell, trial, np.sqrt(_ROUGH) / 2 if rough else RESOLUTION)
    residuals = abs(sites.means - means).max(axis=2)
    is_ordered = ~is_neutral & (cluster_norm(cell, means) > RESOLUTION)
    means = xp.where(is_neutral | (is_ordered & (abs(means) > _NEGLIGIBLE)), means, 0.0)

    # Near a transition the gain from ordering is below rounding, so order wins a tie.
    bonus = ROUNDING * cell.band() * is_ordered.sum(axis=2)
    free_energies = xp.where(residuals < tolerance, sites.free_energy, np.inf)
    ranks = xp.argsort(cluster_sum(cell, free_energies - bonus), axis=0)
    ranked = ranks, np.arange(cell.topology.n_sites)
    free_energies = free_energies[ranked].mean(axis=1) + cell.offset.mean()
    return Minima(means[ranked], free_energies, residuals[ranked].max(axis=1))


def slopes(cell: Cell, means: Means) -> Slopes:
    links, fields = cell.topology, cell.fields(means)
    bonds = -2 * means[links.target, :, None] * means[links.source, None, :]
    if namespace(fields, cell.hamiltonians, cell.temperature.beta) is np:  # all sites at once
        sites = response(cell, means)
        densities = sites.states * sites.weights[:, None] @ sites.states.swapaxes(1, 2)
        return Slopes(sites.free_energy.sum(), densities, bonds, entr(sites.weights).sum())
    state = jax.vmap(lambda x: gibbs((x,), (1,), cell.temperature))(hamiltonians(cell, fields))
    free_energy = state.free_energy.sum() + (fields * means).sum()
    return Slopes(free_energy, state.densities[0], bonds, state.entropy.sum())


def _excess(cell: Cell, means: Means) -> Means:
    densities = slopes(cell, means).on_site
    return means - cell.xp.tensordot(densities, cell.space.operators, ((1, 2), (1, 2)))


def _solvers(cell: Cell, means: Means) -> tuple[Callable, Callable]:
    """For the Jacobian 1 - χg of `_excess`, and for its transpose."""
    chi = susceptibility(cell, response(cell, means))

    def solve(push: Means) -> Means:
        return screened(cell, chi, push[None], _NEGLIGIBLE)[0][0]

    return lambda _, x: x + solve(cell.fields(x)), lambda _, x: x + cell.fields(solve(x))


def following(cell: Cell, means: Means) -> Means:
    """Self-consistent `means`, with their derivatives of any order in the cell."""
    return means if cell.xp is np else implicit(_excess, _solvers, cell, means)


def _leading_eigenvalue(
    cell: Cell, sites: Response, sign: int, kept: Bool[np.ndarray, " operator"]
) -> Float[Any, ""]:
    """Of the map from small changes of the `kept` means to those they cause, times `sign`."""
    xp, (values, vectors) = cell.xp, eigh(susceptibility(cell, sites) * np.outer(kept, kept))
    roots = (vectors * xp.sqrt(xp.maximum(values, 0.0))[:, None]).swapaxes(1, 2)
    modes = (np.eye(len(roots))[:, None, :, None] * roots[:, :, None]).reshape(-1, *values.shape)
    matrix = sign * modes.reshape(len(modes), -1) @ cell.fields(modes).reshape(len(modes), -1).T
    drives = sign * cell.couplings.diagonal(0, 1, 2)
    is_driven = kept & ((abs(drives) if cell.space.is_general else drives) > 0).any(axis=0)
    is_infinite = (is_driven & diverges(cell, sites)).any()
    return xp.where(is_infinite, np.inf, xp.maximum(eigh(matrix)[0][-1], 0.0))


def density_growth(cell: Cell, means: Means) -> Float[Any, ""]:
    """The factor of a staggered disturbance of a uniform solution, from site to site."""
    return _leading_eigenvalue(cell, response(cell, means), -1, np.ones(means.shape[-1], bool))


def condensate_growth(cell: Cell, symmetric: Response, chosen: Any = True) -> float:
    """The same for a small condensate on a lattice, in the `chosen` operators."""
    return float(_leading_eigenvalue(cell, symmetric, 1, ~cell.space.is_neutral & chosen))


def growth(cell: Cell, means: Means) -> float:
    """The same for any disturbance of a `Model`, real or imaginary."""
    sites, every = response(cell, means), np.ones(means.shape[-1], bool)
    return max(float(_leading_eigenvalue(cell, x, 1, every)) for x in (sites, turned(cell, sites)))


def is_minimum(cell: Cell, sites: Response, margin: float) -> Bool[Any, ""]:
    """Whether no disturbance grows by more than this `margin`, which spares Goldstone's modes."""
    push = cell.xp.sin(np.arange(1, sites.means.size + 1) ** 1.5).reshape(1, *sites.means.shape)
    chi = susceptibility(cell, sites) / (1 + margin)
    is_driven = (cell.couplings != 0).any(axis=(0, 1)) & diverges(cell, sites)
    return ~screened(cell, chi, push, margin / 10, downhill=True)[1].any() & ~is_driven.any()


def is_real(cell: Cell, means: Means) -> Bool[Any, ""]:
    """Whether this minimum among real states is one among complex ones too."""
    return is_minimum(cell, turned(cell, response(cell, means)), _ROUGH**1.5)


def most_symmetric(cell: Cell) -> Means:
    """Iteration from zero fields breaks no symmetry, whether or not it is stable."""
    start = np.zeros((1, cell.topology.n_sites, len(cell.space.operators)))
    return relaxed(cell, start, RESOLUTION)[0]

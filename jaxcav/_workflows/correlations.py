"""Green functions and spatial correlations of a solution."""

from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._model.crystals import UnitCell
from .._model.general import Model
from .._model.hamiltonian import BoseHubbard, is_uniform
from .._model.lattices import Graph
from .._model.mixture import BoseMixture
from .._results.estimate import Estimate, exact
from .._results.propagators import Spectrum
from .._results.solution import Solution
from .._support.checks import distances_on, imaginary_times, suggests_keywords, whole_numbers
from .._support.precision import float64
from .solve import report, require_numbers, warn


def placed(task: str, solution: Solution, *inputs: Any) -> AbstractContextManager[None]:
    """Checks `solution`, and scopes the device that suits it."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution from solve, not a {type(solution).__name__}.")
    require_numbers(task, solution, inputs)
    if isinstance(solution.model, Model):
        raise TypeError(f"{task} needs bosons of one species, and not a Model. Use a BoseHubbard.")
    if isinstance(solution.model, BoseMixture):
        raise TypeError(f"{task} is for one species, and this is a mixture. Use a BoseHubbard.")
    if np.ndim(solution.beta):
        raise ValueError(f"{task} takes one solution, and this is a batch. Solve each point alone.")
    if not np.all(np.isfinite(solution.density.value)):
        raise ValueError(f"solution holds no numbers, so {task} has none. See its warnings.")
    if not solution.converged:
        warn(f"{task} was given a solution that has not converged. See its warnings.")
    return solution.method._placed(solution.model)


def uniform(task: str, solution: Solution) -> Solution:
    if isinstance(solution, Solution) and not is_uniform(solution.model):
        model = solution.model
        has_green = isinstance(model, BoseHubbard) and not isinstance(model.lattice, UnitCell)
        raise TypeError(
            f"{task} needs bosons of one species on Bethe(c), without disorder, V or "
            f"sublattices.{' Use green, which Bath has for this model.' * has_green}"
        )
    return solution


def _shaped(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    return jax.tree.map(lambda x: np.reshape(x, np.shape(x)[:-1] + shape)[()], estimate)


@suggests_keywords
def green(
    solution: Solution, tau: ArrayLike | list[float], *, key: PRNGKeyArray | None = None
) -> Estimate:
    """The on-site Green function G(τ) = ⟨T a(τ) a†(0)⟩, condensate included.

    Args:
        solution: From `solve`.
        tau: Times from -β to β. Zero means 0⁺, where G = 1 + n, and ±β the limits from inside.
            On a `Graph` the result has a site axis before theirs.
        key: For `Population`, which measures for as many sweeps again as the solution did.
    """
    with float64(solution, tau), placed("green", solution, key, tau):
        propagator = solution.method._propagator(solution, key)
        times = imaginary_times(tau, solution.beta)
        values, checks = propagator.at(times.ravel())
    report(checks)
    return _shaped(values, times.shape)


@suggests_keywords
def matsubara(
    solution: Solution, n: ArrayLike | list[int], *, key: PRNGKeyArray | None = None
) -> Estimate:
    """G(iω) = ∫ dτ exp(iωτ) G(τ) from 0 to β, at the frequencies ω = 2πn/β.

    The values are complex and tend to i/ω. The one at n = 0 includes the condensate's β⟨a⟩².
    """
    with float64(solution, n), placed("matsubara", solution, key, n):
        propagator = solution.method._propagator(solution, key)
        indices = whole_numbers("n", n)
        if np.isinf(solution.beta):
            poles = ", or take the poles from spectrum: G(iω) = Σ weights / (energies - iω)"
            raise ValueError(
                "At beta=inf there are no Matsubara frequencies. Solve at a finite beta"
                f"{poles * is_uniform(solution.model)}."
            )
        values, checks = propagator.matsubara(indices.ravel())
    report(checks)
    return _shaped(values, indices.shape)


@suggests_keywords
def spectrum(solution: Solution) -> Spectrum:
    """The real-frequency poles of G, as `energies` and `weights`, without the condensate.

    A few poles stand for each continuous band, so only their moments can be trusted.
    """
    with float64(solution), placed("spectrum", uniform("spectrum", solution)):
        return solution.method._propagator(solution, jax.random.key(0)).spectrum()


@suggests_keywords
def density_matrix(
    solution: Solution,
    distances: ArrayLike | list[int] | None = None,
    *,
    origin: Hashable | None = None,
    key: PRNGKeyArray | None = None,
) -> Estimate:
    """The one-particle density matrix.

    Args:
        solution: From `solve`.
        distances: On `Bethe(c)`, the d at which to give ρ_d = ⟨a†_0 a_d⟩. ρ_0 is the density.
        origin: On a `Graph`, the label of a site. The result is ⟨a†_origin a_j⟩ for every site j.
        key: For `Population`.
    """
    with float64(solution, distances), placed("density_matrix", solution, key, distances):
        lattice = solution.model.lattice
        on_graph = isinstance(lattice, Graph)
        if (distances is None, origin is None) != (on_graph, not on_graph):
            raise TypeError(
                "On a Graph, sites at one distance differ. Pass origin=site and no distances."
                if on_graph
                else "On Bethe(c) all sites are alike. Pass distances and no origin."
            )
        if on_graph:
            row, checks = solution.method._density_matrix_from(solution, lattice.index(origin), key)
            report(checks)
            return row
        uniform("density_matrix", solution)
        steps = distances_on(lattice.c, distances)
        beyond, checks = solution.method._density_matrix(solution, max(int(steps.max()), 1), key)
    report(checks)
    return jax.tree.map(lambda *parts: np.append(*parts)[steps], solution.density, beyond)


@suggests_keywords
def correlation_length(solution: Solution, *, key: PRNGKeyArray | None = None) -> Estimate:
    """ξ in ρ_d - ⟨a⟩² ~ exp(-d/ξ) at large d.

    It grows to 1 / ln(c - 1) at the transition. It stays there in the superfluid, where turning
    the phase of the condensate is a mode with (c - 1) λ = 1.
    """
    task = "correlation_length"
    with float64(solution), placed(task, uniform(task, solution), key):
        if solution.model.lattice.c == 1:
            raise ValueError("The dimer has no long distances. Use Bethe(c) with c of at least 2.")
        decay, checks = solution.method._decay(solution, key)
    report(checks)
    if decay.value == 0:
        return exact(0.0)
    length = np.inf if decay.value >= 1 - 1e-9 else -1 / np.log(decay.value)
    return Estimate(
        np.float64(length), length**2 * decay.error / decay.value if decay.error else 0.0
    )

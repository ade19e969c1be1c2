"""Tuning mu to a given density."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from jaxtyping import PRNGKeyArray

from .._method import Method
from .._model.disorder import Disorder, quantile
from .._model.general import Model
from .._model.hamiltonian import (
    BoseHubbard,
    Bosons,
    checked_problem,
    has_sublattices,
    link_hopping,
    varied,
)
from .._model.lattices import Bethe
from .._model.mixture import BoseMixture
from .._results.estimate import Estimate, exact
from .._results.solution import Solution
from .._support.checks import positive_number, suggests_keywords
from .._support.precision import Scalar
from .roots import Keys, Trials
from .solve import checked_method, require_numbers, solved, warn
from .species import checked_densities, densities, tuned

Result = TypeVar("Result")
# A density is reached to the first. A plateau ends where it has moved by the second.
_REACHED, _PLATEAU_EDGE = 1e-9, 1e-6
# Beyond this many times the hopping and the temperature, U has no say in the search at one step.
_WIDEST_STEP = 100.0


def checked_density(model: BoseHubbard, density: Any) -> float:
    density = positive_number("density", density)
    if not model._chooses_n_max and density >= model.n_max:
        raise ValueError(f"density must be below n_max={model.n_max}, not {density}. Raise n_max.")
    return density


def _shown(mu: Any) -> str:
    """In significant digits, since the unit of energy may be a joule."""
    return np.array2string(np.asarray(mu, float), formatter={"float": "{:.8g}".format})


def _atomic_step(model: BoseHubbard, n: int) -> float:
    """The mu at which a typical isolated site goes from n bosons to n + 1."""
    extra = 0.0 if model.potential is None else np.diff(model.potential)[..., n]
    return float(np.median(model.U * n + extra))


class Filling(Generic[Result]):
    """The search in mu. `evaluate` returns anything with a `density`."""

    def __init__(
        self, model: BoseHubbard, beta: float, target: float, evaluate: Callable[[float], Result]
    ) -> None:
        self.model, self.target = model, target
        lattice = model.lattice
        if not isinstance(lattice, Bethe):
            band = float(link_hopping(lattice, model.J).sum()) / lattice.n_sites
        else:
            band = lattice.c * float(quantile(model.J, 0.5))
        blur, filled = band + 1 / beta, int(target)
        step = _atomic_step(model, filled)
        if target == filled:  # the middle of the atomic plateau
            width = step - _atomic_step(model, filled - 1)
            middle = step - width / 2
        else:  # near the step, however far off the others are; hard cores have no other
            width = float(np.mean(model.U)) * (model.n_max > 1)
            width = min(abs(width), _WIDEST_STEP * blur or np.inf)
            middle = step + width * (target - filled - 0.5)
        self.scale = blur + 0.05 * abs(width) or abs(step) or float(np.abs(model.mu).max()) or 1.0
        is_free = model._chooses_n_max and np.mean(model.U) == 0
        self.start = float(np.mean(model.mu)) if is_free else middle - band / 2
        self.ceiling = -band if is_free else np.inf
        self.trials = Trials(evaluate, self._excess(0.0), _REACHED, hit=2.0)

    def _excess(self, offset: float) -> Callable[[Any], Estimate]:
        def excess(result: Any) -> Estimate:
            density = result.density
            if np.ndim(density.value):  # by site, or else by sublattice
                density = result.diagnostics.get("mean_density", exact(density.value.mean()))
            return Estimate(density.value - self.target - offset, density.error)

        return excess

    def _step(self, mu: float, count: int) -> float:
        return min(
            mu + np.sign(count) * self.scale * 2.0 ** (abs(count) - 2), (mu + self.ceiling) / 2
        )

    def _search(self, trials: Trials, start: float, tolerance: float) -> float:
        bracket = trials.bracket(start, self._step)
        if bracket is None:
            raise ValueError(f"No mu gives density={self.target} for {self.model}. Change density.")
        return trials.crossing(*bracket, tolerance * self.scale)

    def plateau(self, mu: float) -> tuple[float, float] | None:
        """The ends of the stretch around `mu` on which a noise-free density does not move."""
        filled = self.target * (1 + has_sublattices(self.model))
        if filled != round(filled) or self.trials.at(mu).error > 0:
            return None
        sides = (mu + sign * 1e-3 * self.scale for sign in (-1, 1))
        if all(self.trials.significant(side) for side in sides):
            return None
        low, high = (
            self._search(dataclasses.replace(self.trials, excess=self._excess(x)), mu, 1e-5)
            for x in (-_PLATEAU_EDGE, _PLATEAU_EDGE)
        )
        return low, high

    def mu(self, start: float | None = None) -> float:
        return self._search(self.trials, self.start if start is None else start, 1e-12)


@suggests_keywords
def at_density(
    model: Bosons,
    method: Method,
    density: float | Sequence[float],
    *,
    beta: Scalar,
    key: PRNGKeyArray | None = None,
) -> Solution:
    """The solution whose mu, in `solution.model.mu`, gives this density.

    A deterministic method reaches it to 1e-9. In an incompressible lobe it returns the middle of
    the range of mu that does. `Population` returns the first run within two errors of the density;
    its errors are those at that mu. On a `Graph` the density is the mean over sites, and all their
    mu are shifted together.

    A `BoseMixture` takes a density for each species. On a plateau it returns any mu that has them.
    """
    solution = solved_at_density(model, method, density, beta, key)
    for complaint in solution.diagnostics["warnings"]:
        warn(complaint)
    return solution


def solved_at_density(
    model: Any, method: Method, density: Any, beta: Scalar, key: Any, **options: Any
) -> Solution:
    """`at_density` without its warnings."""
    method, (_, beta) = checked_method(method), checked_problem(model, beta)
    require_numbers("at_density", model, beta, density, key)
    if isinstance(model, Model):
        raise TypeError(
            "at_density needs bosons, since a Model names no mu. Find the root of expect instead."
        )
    if isinstance(model.mu, Disorder):
        raise TypeError(
            "at_density cannot tune a mu that is a Disorder. Solve for several of them."
        )
    keys, is_mixture = Keys(key), isinstance(model, BoseMixture)
    profile = model.mu - np.mean(model.mu, axis=0 if model.mu.ndim else None)

    def evaluate(mu: Any) -> Solution:
        solution = solved(varied(model, mu=mu + profile), method, beta, keys(), **options)
        if np.isnan(solution.density.value).any():
            raise ValueError(
                f"No density at mu={_shown(mu)}: {' '.join(solution.diagnostics['warnings'])}"
            )
        return solution

    if is_mixture:
        profile, density = profile * (model.mu.ndim > 1), checked_densities(model, density)
        solution = tuned(model, float(beta), density, evaluate, _REACHED, _PLATEAU_EDGE)
        mu, miss = np.mean(np.atleast_2d(solution.model.mu), axis=0), densities(solution) - density
    else:
        density = checked_density(model, density)
        filling = Filling(model, float(beta), density, evaluate)
        mu = filling.mu()
        if (ends := filling.plateau(mu)) and not filling.trials.significant(sum(ends) / 2):
            mu = sum(ends) / 2
        solution, miss = filling.trials[mu], filling.trials.significant(mu)
    complaints = solution.diagnostics["warnings"]
    if np.abs(miss).max() > _PLATEAU_EDGE:
        complaints += (
            f"The density jumps across {density} at mu={_shown(mu)}, and misses it there. "
            "Two phases coexist at this density; change it, or lower beta.",
        )
    diagnostics = solution.diagnostics | {"warnings": complaints}
    return dataclasses.replace(solution, converged=not complaints, diagnostics=diagnostics)

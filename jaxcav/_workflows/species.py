"""Tuning the mu of every species of a mixture."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._model.lattices import Bethe
from .._model.mixture import BoseMixture
from .._results.estimate import exact
from .._results.solution import Solution
from .._support.checks import real_array
from .roots import Trials

BySpecies = Float[np.ndarray, " species"]
# The share of its slope that a line may leave, and the most lines.
_LEFT, _MOST_LINES = 0.5, 60


def checked_densities(model: BoseMixture, density: Any) -> BySpecies:
    wanted = np.asarray(real_array("density", density, ndim=None))
    if wanted.shape != (len(model.n_max),):
        raise TypeError(
            f"One density does not fix a mixture. Pass one for each of its {len(model.n_max)} "
            f"species, not {wanted.tolist()}."
        )
    if wanted.min() <= 0:
        raise ValueError(
            f"Each density must be positive, not {wanted.tolist()}. Drop that species."
        )
    if not model._chooses_n_max and (wanted >= model.n_max).any():
        raise ValueError(f"density must be below n_max={model.n_max}, not {wanted}. Raise n_max.")
    return wanted


def densities(solution: Solution) -> BySpecies:
    return np.reshape(solution.density.value, (-1, len(solution.model.n_max))).mean(axis=0)


def tuned(
    model: BoseMixture,
    beta: float,
    target: BySpecies,
    evaluate: Callable[[BySpecies], Solution],
    tolerance: float,
    enough: float,
) -> Solution:
    """The nearest to `target`. f is concave in the mu, so BFGS finds it from the densities alone.

    Along any line the density rises, even across a plateau or a jump.
    """
    lattice, is_soft = model.lattice, np.array(model.n_max) > 1
    c = lattice.c if isinstance(lattice, Bethe) else 2 * len(lattice.edges) / lattice.n_sites
    band = c * np.mean(model.J * np.ones((1, len(target))), axis=0) if c else 0 * target
    U = np.where(np.eye(len(target)), is_soft, 1) * model.U
    scale = band.max() + 1 / beta + 0.1 * abs(U).max() or 1.0
    mu = U @ target - np.diag(U) * np.minimum(target, 0.5) - band * np.maximum(1 - 2 * target, 0)
    best = found = evaluate(mu)
    inverse = np.diag(scale + np.diag(U) / 2)

    def excess(solution: Solution) -> BySpecies:
        return densities(solution) - target

    for _ in range(_MOST_LINES):
        if abs(before := excess(found)).max() <= tolerance:
            break
        step = -inverse @ before
        line = Trials(
            lambda x, mu=mu, step=step: evaluate(mu + x * step),
            lambda x, step=step: exact(excess(x) @ step),
            _LEFT * abs(float(before @ step)),
            results={0.0: found},
        )
        # A method's own steps and noise set a limit, along which a search would go on for long.
        if (size := abs(before).max()) < enough and abs(excess(line[1.0])).max() > size / 2:
            break
        if not (ends := line.bracket(0.0, lambda x, count: x + 3.0 ** (count - 1))):
            raise ValueError(f"No mu gives density={target.tolist()} for {model}. Change density.")
        share = line.crossing(*ends, 1e-7 * ends[1])
        best = min(best, *line.results.values(), key=lambda x: abs(excess(x)).max())
        if line.significant(share):  # a jump
            break
        found, step = line[share], share * step
        mu, change = mu + step, excess(found) - before
        turn = np.eye(len(mu)) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return best

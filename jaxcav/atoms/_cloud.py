"""A trapped gas in the local density approximation."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.optimize import brentq

import jaxcav as jc

from .._files.clouds import Cloud
from .._support.arrays import frozen
from .._support.checks import (
    caller_level,
    inverse_temperature,
    positive_number,
    real_array,
    suggests_keywords,
)
from .._support.precision import Scalar, float64, has_tracers, known
from . import _atomic
from ._equation import REACH, Equation, Surface
from ._first_order import first_order
from ._isotherm import (
    FIELDS,
    Fields,
    Isotherm,
    Levels,
    WithLoops,
    isotherms,
    largest_filling,
    lobe_width,
)
from ._traps import checked_gas, cut_off, steepness

_MOST_STEPS = 60


def warn(complaints: tuple[str, ...]) -> None:
    for complaint in complaints:
        warnings.warn(complaint, jc.ConvergenceWarning, stacklevel=caller_level())


def in_range(fields: Fields) -> Fields:
    """A spline can overshoot by its tolerance."""
    return np.clip(fields, 0.0, [np.inf, 1.0, np.inf, np.inf])


def assembled(mu: Any, beta: Any, fields: Any, trap: Any, complaints: list[str]) -> Cloud:
    images = {name: fields[:, k].reshape(trap.shape) for k, name in enumerate(FIELDS)}
    return Cloud(mu, beta, fields[:, 0].sum(), **images, trap=trap, warnings=tuple(complaints))


class _Totals:
    """Sums over the sites, of which those of nearly the same energy count as one."""

    def __init__(self, model: jc.BoseHubbard, trap: Levels) -> None:
        self.width = lobe_width(model) or float(np.ptp(trap)) or 1.0
        rounded = np.round(trap / (1e-4 * self.width))
        _, group, self.sizes = np.unique(rounded, return_inverse=True, return_counts=True)
        self.levels = np.bincount(group, trap) / self.sizes

    def __call__(self, gas: Callable[[Levels], Any], mu: float) -> Float[np.ndarray, " field"]:
        return self.sizes @ in_range(gas(mu - self.levels)[0])

    def mu_for(self, gas: Callable[[Levels], Any], atoms: float, mu: float) -> float:
        @functools.cache  # the splines change a little as they grow
        def excess(x: float) -> float:
            return self(gas, x)[0] - atoms

        step = -np.sign(excess(mu)) * self.width / 50
        for _ in range(_MOST_STEPS):
            if excess(mu + step) * step >= 0:
                return float(brentq(excess, mu, mu + step, xtol=1e-12 * self.width)) if step else mu  # pyright: ignore
            mu, step = mu + step, 1.3 * step
        raise ValueError(f"atoms={atoms:g} cannot be reached at any mu. Lower it, or enlarge trap.")


def _at_entropy(
    equation: Equation, totals: _Totals, trap: Levels, entropy: float, atoms: float | None
) -> tuple[float, float]:
    model = equation.model

    def excess(surface: Surface, mu: float, log_beta: float) -> tuple[float, float]:
        """Of the entropy of an atom, and the mu that goes with it."""

        def gas(x: Levels) -> Any:
            return surface(x, log_beta)

        mu = mu if atoms is None else totals.mu_for(gas, atoms, mu)
        number, *_, total = totals(gas, mu)
        return total / max(number, 1e-300) - entropy, mu

    def improve(surface: Surface, mu: float, centre: float) -> tuple[float, float]:
        at = functools.cache(functools.partial(excess, surface, mu))
        # Cooling lowers the entropy of an atom, unless it drives atoms out.
        rises = atoms is None and at(centre + 1e-3)[0] - at(centre)[0] > 1e-6 * entropy
        towards, root = 1.0 if rises == (at(centre)[0] < 0) else -1.0, centre
        # Far out, the parabola of a dilute gas may have no mu that holds the atoms.
        with contextlib.suppress(ValueError):
            for end in centre + towards * REACH / 4.0 ** np.arange(5, -1, -1):
                if at(centre)[0] * at(end)[0] <= 0:
                    root = float(brentq(lambda x: at(x)[0], centre, end, xtol=1e-10))  # pyright: ignore
                    break
                root = end
        # A transition misleads the parabola, which must not leave isotherms that enclose the goal.
        signs = {x: excess(equation.around(x), mu, x)[0] > 0 for x in sorted(equation.on_tree)}
        spans = [(a, b) for a, b in itertools.pairwise(signs) if signs[a] != signs[b]]
        if spans and not any(a <= root <= b for a, b in spans):
            root = min(np.mean(spans, axis=1), key=lambda x: abs(x - centre))
            return excess(equation.around(root), mu, root)[1], root
        return at(root)[1], root

    T = _atomic.temperature_for(model, trap, entropy, atoms)
    mu = float(model.mu) if atoms is None else _atomic.mu_for(model, trap, 1 / T, atoms)
    mu, log_beta, is_settled = equation.search(improve, mu, -np.log(T))
    number, *_, total = totals(lambda x: equation.around(log_beta)(x, log_beta), mu)
    if not is_settled or abs(total - entropy * number) > 1e-3 * total:
        raise ValueError(
            f"entropy={entropy:g} cannot be reached: the search ended at beta="
            f"{np.exp(log_beta):.3g}, on {total / max(number, 1e-300):.3g} an atom. Change it, or "
            "pass beta."
        )
    return mu, log_beta


def _with_derivatives(
    isotherm: Isotherm | WithLoops,
    mu: float,
    beta: float,
    fields: Fields,
    by_mu: Fields,
    given: dict[str, Any],
) -> tuple[Any, Any, Any]:
    """mu, beta and the fields to first order in whatever is traced, with the totals held."""
    moved = {
        k: first_order(x, "For a cloud") - frozen(x) for k, x in given.items() if has_tracers(x)
    }
    tunes_beta = given["entropy"] is not None and np.isfinite(beta)
    names = [x for x in ("J", "U", "V", "potential") if x in moved]
    wants_beta = tunes_beta or ("beta" in moved and np.isfinite(beta))
    trap: Any = known(given["trap"])
    slopes = isotherm.slopes(mu - np.ravel(trap), names + ["beta"] * bool(wants_beta))
    by_beta, change = slopes.get("beta", 0 * fields), jnp.zeros(fields.shape)
    for name in names:
        change += jnp.tensordot(slopes[name], moved[name], moved[name].ndim)
    change -= by_mu * jnp.where(np.isfinite(trap), moved.get("trap", 0.0), 0.0).reshape(-1, 1)

    # Two linear conditions fix the changes of mu and beta: each is given, or else its total is.
    totals, own = np.stack([by_mu.sum(axis=0), by_beta.sum(axis=0)], axis=1), change.sum(axis=0)
    rows, sides = (
        list(np.eye(2)),
        [moved.get("mu", 0.0), moved.get("beta", 0.0) if wants_beta else 0.0],
    )
    if given["atoms"] is not None:
        rows[0], sides[0] = totals[0], moved.get("atoms", 0.0) - own[0]
    if tunes_beta:
        number, *_, total = fields.sum(axis=0)
        rows[1] = totals[3] - total / number * totals[0]
        sides[1] = number * moved.get("entropy", 0.0) - own[3] + total / number * own[0]
    of_mu, of_beta = np.linalg.inv(rows) @ jnp.array(sides)
    return mu + of_mu, beta + of_beta, fields + change + by_mu * of_mu + by_beta * of_beta


def _checked_totals(model: jc.BoseHubbard, sites: int, entropy: Any, atoms: Any) -> None:
    most = largest_filling(model)
    if atoms is not None and not 0 < atoms < most * sites:
        raise ValueError(
            f"atoms={atoms:g} cannot be reached: it must lie between 0 and the {most * sites} that "
            f"{sites} sites hold with up to {most} each. Change it, or enlarge trap or n_max."
        )
    if entropy is not None and entropy < 0:
        raise ValueError(f"entropy={entropy:g} cannot be reached. Pass zero or more, per atom.")


@suggests_keywords
def cloud(
    model: jc.BoseHubbard,
    method: Any,
    trap: ArrayLike,
    *,
    beta: Scalar | None = None,
    entropy: Scalar | None = None,
    atoms: Scalar | None = None,
    tolerance: float = 1e-4,
    progress: bool | None = None,
) -> Cloud:
    """A trapped gas, in which each site is the uniform gas at `model.mu - trap`.

    It has first derivatives in the model's parameters, `trap`, `beta`, `entropy` and `atoms`, and
    cannot be under `jit` or `vmap`.

    Args:
        model: A `BoseHubbard` on `Bethe(c)` or a real lattice.
        method: One without noise, such as `Bath(levels=3)`.
        trap: The energy of each site, and inf in a wall. Its axes are taken as directions in space.
        beta: The inverse temperature.
        entropy: In place of `beta`: per atom, in units of Boltzmann's constant.
        atoms: The number of atoms, to which mu is then tuned.
        tolerance: The error that interpolation may add to a site's values.
        progress: As in `solve`.
    """
    if (beta is None) == (entropy is None):
        raise TypeError("Pass either beta or entropy, and not both.")
    beta = None if beta is None else inverse_temperature(beta)
    entropy, atoms = (
        None if x is None else real_array(k, x) for k, x in (("entropy", entropy), ("atoms", atoms))
    )
    given: dict[str, Any] = {"beta": beta, "entropy": entropy, "atoms": atoms}
    given["trap"] = checked_gas("cloud", model, method, trap, given)
    given |= {name: getattr(model, name) for name in ("mu", "J", "U", "V", "potential")}
    plain: Any = known((model, given["trap"], beta, entropy, atoms))
    model, energies, cold, entropy, number = plain
    entropy, number = (None if x is None else float(x) for x in (entropy, number))
    inside = energies[np.isfinite(energies)]
    _checked_totals(model, inside.size, entropy, number)
    tolerance = positive_number("tolerance", tolerance)
    with float64(given), isotherms(method, progress) as new:
        if entropy:
            totals = _Totals(model, inside)
            equation = Equation(new, model, tolerance, totals.levels)
            mu, log_beta = _at_entropy(equation, totals, inside, entropy, number)
            fields, by_mu, _ = equation.around(log_beta)(mu - energies.ravel(), log_beta)
            isotherm, cold = equation.nearest(log_beta), np.exp(log_beta)
            if has_tracers(given):  # the slopes belong to this very temperature
                isotherm = new(model, float(cold), tolerance)
                by_mu = isotherm(mu - energies.ravel())[1]
        else:
            cold = np.inf if cold is None else float(cold)
            isotherm, mu = new(model, cold, tolerance), float(model.mu)
            if number is not None:
                start = _atomic.mu_for(model, inside, cold, number)
                mu = _Totals(model, inside).mu_for(isotherm, number, start)
            fields, by_mu = isotherm(mu - energies.ravel())
        fields = in_range(fields)
        density = fields[:, 0].reshape(energies.shape)
        if number is not None and abs(density.sum() - number) > 1e-4 * number:
            raise ValueError(
                f"atoms={number:g} cannot be reached: the number jumps across it at mu={mu:g}. "
                "Change it, or raise the temperature."
            )
        complaints = isotherm.complaints(mu - energies.ravel()) + cut_off(energies, density)
        complaints += steepness(float(model.J.max()), cold, energies, density)
        found = np.float64(mu), np.float64(cold), fields
        if has_tracers(given):
            found = _with_derivatives(isotherm, mu, cold, fields, by_mu, given)
        result = assembled(*found, given["trap"], complaints)
    warn(result.warnings)
    return result

"""Tracing a Mott lobe."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.polynomial import polynomial
from scipy.optimize import minimize_scalar

from .._files.records import described
from .._method import Method
from .._model.hamiltonian import BoseHubbard, uniform_problem, varied
from .._results.estimate import Estimate, exact
from .._results.verdicts import Check
from .._support.checks import random_key, suggests_keywords, whole_number
from .._support.precision import Scalar
from .._support.progress import progress_bar
from .._version import __version__
from .roots import Keys, Trials
from .solve import checked_method, report, require_numbers
from .transitions import excess, root_checks, shared_cutoff, symmetric

if TYPE_CHECKING:
    import xarray

# Fits of the tip: the spacing of the points over the width of the lobe, and their number on each
# side. Noise calls for a wide spacing, across which a parabola would miss the skew of the lobe.
_NOISY_FITS, _EXACT_FITS = ((0.07, 2),), ((0.05, 1), (0.01, 1), (0.002, 1))
_CUSP_REACH = 0.12


def _atomic_plateau(model: BoseHubbard, filling: int) -> tuple[float, float]:
    """The mu at which an isolated site gains its last boson, and its next one."""
    if not model._chooses_n_max and filling >= model.n_max:
        raise ValueError(f"filling must be below n_max={model.n_max}, not {filling}. Raise n_max.")
    extra = np.zeros(2) if model.potential is None else np.diff(model.potential)[filling - 1 :][:2]
    low, high = float(model.U) * np.array([filling - 1, filling]) + extra
    if low >= high:
        raise ValueError(f"No mu favours filling={filling} in {model}. Raise U.")
    return float(low), float(high)


def _tip(
    boundary: Callable[[float], Estimate], mu: float, spacing: float, reach: int
) -> tuple[Estimate, Estimate]:
    """The place and the height of the top of a polynomial through fresh points, or NaN."""
    steps = np.arange(-reach, reach + 1.0)
    points = [boundary(mu + step * spacing) for step in steps]
    heights, errors = (np.array([getattr(x, part) for x in points]) for part in ("value", "error"))
    basis = np.linalg.inv(polynomial.polyvander(steps, 2 * reach))

    def weights(shift: float, derivative: int) -> np.ndarray:
        return np.asarray(polynomial.polyval(shift, polynomial.polyder(basis, derivative)))

    nothing, shift, bend = Estimate(np.float64(np.nan), np.float64(np.nan)), 0.0, 0.0
    for _ in range(8):  # Newton's method
        bend = weights(shift, 2) @ heights
        if not bend < -2 * np.linalg.norm(weights(shift, 2) * errors):
            return nothing, nothing
        shift -= float(weights(shift, 1) @ heights / bend)
        if not abs(shift) <= 4:
            return nothing, nothing
    spread = np.linalg.norm(weights(shift, 1) * errors) / -bend
    return (
        Estimate(np.float64(mu + shift * spacing), np.float64(spacing * spread)),
        Estimate(
            weights(shift, 0) @ heights, np.float64(np.linalg.norm(weights(shift, 0) * errors))
        ),
    )


def _cusp(
    boundary: Callable[[float], Estimate], mu: float, reach: float
) -> tuple[Estimate, Estimate]:
    """The top of a boundary that no parabola fits, as where loops have made it pointed."""
    bounds, options = (mu - reach, mu + reach), {"xatol": 1e-3 * reach}
    best: Any = minimize_scalar(lambda x: -boundary(x).value, bounds=bounds, options=options)
    is_top = abs(best.x - mu) < 0.99 * reach
    return (exact(best.x), exact(-best.fun)) if is_top else (exact(np.nan), exact(np.nan))


def _record(model: BoseHubbard, method: Method, key: Any, **call: Any) -> dict[str, Any]:
    """All that the lobe depends on, as attributes that a netCDF file can hold."""
    seed = None if key is None else jax.random.key_data(random_key(key))
    call |= {"lattice": model.lattice, "U": model.U, "potential": model.potential, "key": seed}
    call |= {"J": model.J} if model.J.ndim else {}
    return {
        "jaxcav_version": __version__,
        "lattice": repr(model.lattice),
        "method": repr(method),
        "n_max": call["n_max"],
        "potential": np.zeros(call["n_max"] + 1) if model.potential is None else model.potential,
        "parameters": json.dumps(described(call | method._identity())),
    }


@suggests_keywords
def mott_lobe(
    model: BoseHubbard,
    method: Method,
    filling: int = 1,
    *,
    beta: Scalar,
    points: int = 33,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """The critical J along one lobe, and its tip.

    Args:
        model: Gives the lattice, U, the potential and any cutoff. Its mu is not used. A J
            for each bond keeps its ratios, and the lobe is that of their mean.
        method: How to solve it.
        filling: The number of bosons on a site in the lobe.
        beta: The inverse temperature.
        points: How many values of mu, evenly spaced from one end of the lobe to the other.
        key: For `Population`, which takes two runs a point, and some short ones.
        progress: As in `solve`.

    Returns:
        A dataset with `J`, `J_error` and `converged` along `mu`, and the scalars `tip_J`, `tip_mu`,
        `tip_J_error`, `tip_mu_error` and `tip_converged`. A lobe with no tip has NaN for them.
        Its attributes hold the version and, in `parameters`, every argument as JSON.
    """
    import xarray

    method, keys = checked_method(method), Keys(key)
    _, beta = uniform_problem("mott_lobe", model, beta, real_lattices=True)
    require_numbers("mott_lobe", model, beta, key)
    filling, c = whole_number("filling", filling, least=1), model.lattice.c
    if c < 3:
        raise ValueError(f"A Mott lobe by linear stability needs c of at least 3, not {c}.")
    low, high = _atomic_plateau(model, filling)
    shape = model.J / model.J.mean() if model.J.ndim and model.J.any() else 1.0
    grid = np.linspace(low, high, whole_number("points", points, least=3))

    def guess(mu: float) -> float:
        """Mean field, with the temperature in place of a gap that closes."""
        gaps = np.hypot([mu - low, high - mu], 2 / beta)
        return float(gaps.prod() / (c * (filling * gaps[1] + (filling + 1) * gaps[0])))

    n_max = shared_cutoff((varied(model, mu=mu, J=guess(mu)), beta) for mu in (grid.mean(), high))
    ratios: dict[float, float] = {}
    checks: list[Check] = []

    def boundary(mu: float) -> Estimate:
        if guess(mu) == 0:
            return exact(0.0)
        at_mu = varied(model, mu=mu, n_max=n_max)

        def trials_of(method: Method) -> Trials:
            return Trials(
                lambda J: symmetric(varied(at_mu, J=J * shape), method, beta, keys()), excess
            )

        finer = trials_of(method)
        trials = trials_of(pilot) if (pilot := method._pilot()) else finer
        start = guess(mu) * (ratios[min(ratios, key=lambda x: abs(x - mu))] if ratios else 1.0)

        def step(J: float, count: int) -> float:  # the stability is about proportional to J
            factor = np.clip(float(trials[J].stability.value), 0.5, 2.0) ** -1.1
            return J * factor * 1.002 ** (count * abs(count))

        bracket = trials.bracket(start, step)
        if bracket is None:
            raise ValueError(f"No J makes {at_mu} a superfluid. Raise beta or n_max.")
        root = trials.root(*bracket, 1e-8 * start, (start / 2, 2 * start), finer)
        ratios[mu] = float(root) / guess(mu)
        checks.extend(root_checks(finer, root, "J"))
        return root

    values, converged = [], []
    with progress_bar(progress, "Lobe", "point", len(grid)) as bar:
        for mu in grid:
            seen = len(checks)
            values.append(boundary(mu))
            converged.append(all(check.passed for check in checks[seen:]))
            bar.update()
    heights, errors = (np.array([getattr(x, part) for x in values]) for part in ("value", "error"))
    fine, seen = np.linspace(low, high, 201)[1:-1], len(checks)
    enhanced = np.interp(fine, sorted(ratios), [ratios[mu] for mu in sorted(ratios)])
    tip_mu = tip_J = exact(fine[np.argmax(enhanced * [guess(mu) for mu in fine])])
    near = float(tip_mu)
    for spacing, reach in _NOISY_FITS if errors.any() else _EXACT_FITS:
        if low < tip_mu.value < high:
            tip_mu, tip_J = _tip(boundary, float(tip_mu), spacing * (high - low), reach)
            if not errors.any() and np.isnan(tip_mu.value):
                span = min(_CUSP_REACH * (high - low), near - low, high - near)
                tip_mu, tip_J = _cusp(boundary, near, span)
                break
    complaint = "No tip was found: heat has melted the lobe, or noise hides it. Raise beta or size."
    checks.append(Check(low < tip_mu.value < high, lambda: complaint))
    report(checks)
    return xarray.Dataset(
        {
            "J": ("mu", heights),
            "J_error": ("mu", errors),
            "converged": ("mu", converged),
            "tip_J": tip_J.value,
            "tip_J_error": tip_J.error,
            "tip_mu": tip_mu.value,
            "tip_mu_error": tip_mu.error,
            "tip_converged": all(check.passed for check in checks[seen:]),
        },
        coords={"mu": grid, "U": float(model.U), "beta": float(beta), "filling": filling},
        attrs=_record(model, method, key, n_max=n_max, beta=beta, filling=filling, mu=grid),
    )

"""The temperature and the chemical potential of an image, by least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.stats import chi2

import jaxcav as jc

from .._files.clouds import Fit
from .._support.checks import require_plain, suggests_keywords
from .._support.precision import has_tracers
from . import _atomic
from ._cloud import assembled, in_range, warn
from ._equation import REACH, Equation, Surface
from ._isotherm import FIELDS, isotherms, largest_filling, lobe_width
from ._traps import Image, by_name, checked_gas, steepness

# Of ln(beta): the error up to which it is surely fixed, and that beyond which it is not.
_SHARP, _VAGUE = 0.04, 0.25
# A gas this much colder, and any other lobe, must fit worse by so much in χ².
_COLDER, _DISTINCT = 3.0, 9.0
_UNLIKELY = 1e-3
# In errors: how far noise can take a value out of its range.
_STRAY = 6.0


def _image(name: str, values: Any, shape: tuple[int, ...], may_be_one: bool = False) -> Image:
    """NaN where it is masked."""
    for part in jax.tree.leaves(values):
        if not np.ma.isMaskedArray(part):
            require_plain(name, part)
    try:
        image = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers, not {values!r}.") from error
    if image.shape != shape and not (may_be_one and image.ndim == 0):
        raise ValueError(
            f"{name} has shape {image.shape}, and trap {shape}. Pass one value for each site: "
            "average over the shots first, and put NaN where a site is to be left out."
        )
    return np.broadcast_to(image, shape)


def _require_probabilities(name: str, image: Image, error: Image, most: float) -> None:
    used = ~np.isnan(image)
    if not np.all(error[used] > 0):
        raise ValueError(
            "error must be positive wherever there are data. At a site that was always empty or "
            "always full, take about one over the number of shots."
        )
    slack = _STRAY * np.minimum(error[used], most / _STRAY)
    if np.any((image[used] > most + slack) | (image[used] < -slack)):
        hint = "" if name == "parity" else ", or raise the model's mu or n_max"
        raise ValueError(
            f"{name} must be a mean for each site, from 0 to {most:g}, but runs from "
            f"{np.nanmin(image):g} to {np.nanmax(image):g}. Divide counts by the number of "
            f"shots{hint}."
        )


class _Misfit:
    """The residuals over their errors, as a function of mu and ln(beta)."""

    def __init__(self, trap: Image, data: dict[str, Image], error: Image, width: float) -> None:
        used = {FIELDS.index(name): ~np.isnan(x) for name, x in data.items()}
        self.fields = np.concatenate([np.full(x.sum(), k) for k, x in used.items()])
        self.trap, self.error = (
            np.concatenate([y[x] for x in used.values()]) for y in (trap, error)
        )
        self.data = np.concatenate([data[FIELDS[k]][x] for k, x in used.items()])
        self.width, self.count = width, len(self.data)
        inside = {k: x & np.isfinite(trap) for k, x in used.items()}
        self.images = {
            k: (error[x] ** -2, trap[x], data[FIELDS[k]][x]) for k, x in inside.items() if x.any()
        }
        if (count := np.isfinite(self.trap).sum()) < 3:
            raise ValueError(
                f"The data have {count} values that are not NaN, left out or in a wall. Pass at "
                "least 3."
            )

    def __call__(
        self, surface: Surface, mu: float, log_beta: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """With their Jacobian."""
        value, *slopes = (
            x[np.arange(self.count), self.fields] for x in surface(mu - self.trap, log_beta)
        )
        return (value - self.data) / self.error, np.transpose(slopes) / self.error[:, None]

    def least(
        self, surface: Surface, mu: float, log_beta: float, reach: float
    ) -> tuple[float, float, float]:
        """mu, ln(beta) and χ² at the nearest minimum."""
        start, room = (
            np.array([mu, log_beta]),
            np.array([self.width / 3 + np.exp(-log_beta), reach]),
        )
        found = least_squares(
            lambda x: self(surface, *start + room * x)[0],
            np.zeros(2),
            lambda x: self(surface, *start + room * x)[1] * room,  # pyright: ignore[reportArgumentType]
            bounds=(-1, 1),
            method="dogbox",
        )
        mu, log_beta = start + room * found.x
        return mu, log_beta, 2 * found.cost

    def improve(self, surface: Surface, mu: float, centre: float) -> tuple[float, float]:
        """It stays where χ² is flat, so that data which fix no temperature end the search."""
        *free, gained = self.least(surface, mu, centre, REACH)
        if abs(free[1] - centre) > REACH / 2:
            *held, kept = self.least(surface, mu, centre, 1e-9)
            free = held if kept - gained < 1 else free
        return free[0], free[1]


class _Minimum(NamedTuple):
    chi_squared: float
    mu: float
    log_beta: float
    is_settled: bool
    jacobian: Float[np.ndarray, "value 2"]
    equation: Equation


def _minima(model: jc.BoseHubbard, misfit: _Misfit, new: Callable[[], Equation]) -> list[_Minimum]:
    """One for each lobe that the atomic limit cannot rule out. Lobes of one parity look alike."""
    starts, found = _atomic.matches(model, misfit.images), []
    for rough, mu, T in starts:
        # Noise, a poor fit and the error of that limit cannot together put a lobe twice as far.
        if found and rough > 4 * (starts[0][0] + min(x.chi_squared for x in found) + _DISTINCT):
            break
        equation = new()
        mu, log_beta, is_settled = equation.search(misfit.improve, mu, -np.log(T))
        residuals, jacobian = misfit(equation.around(log_beta), mu, log_beta)
        chi_squared = float(residuals @ residuals)
        found.append(_Minimum(chi_squared, mu, log_beta, is_settled, jacobian, equation))
    return sorted(found, key=lambda x: x.chi_squared)


def _fits_colder(equation: Equation, misfit: _Misfit, mu: float, beta: float) -> float:
    """By how much χ² rises in a much colder gas. The slope at the minimum cannot tell that."""

    def least(beta: float) -> float:
        isotherm = equation.isotherm(equation.tree, beta, equation.tolerance)

        def surface(x: Any, _: float) -> Any:
            fields, by_mu = isotherm(x)
            return fields, by_mu, 0 * fields

        return misfit.least(surface, mu, np.log(beta), 1e-9)[2]

    here = misfit.least(equation.around(np.log(beta)), mu, np.log(beta), 1e-9)[2]
    return least(_COLDER * beta) - (least(beta) if equation.has_loops else here)


@suggests_keywords
def fit(
    model: jc.BoseHubbard,
    method: Any,
    trap: ArrayLike,
    *,
    parity: ArrayLike | None = None,
    density: ArrayLike | None = None,
    error: ArrayLike,
    progress: bool | None = None,
) -> Fit:
    """The beta and mu at which `cloud` is nearest to an image.

    It warns if the data cannot fix the temperature or the lobe, or if the model does not fit them.
    DataArrays are matched by their dimensions and coordinates.

    Args:
        model: Gives J and U. The search for mu covers all lobes up to three above the model's.
        method: One without noise, such as `Bath(levels=3)`.
        trap: The energy of each site, and inf in a wall.
        parity: The share of the shots in which each site was bright. NaN leaves a site out.
        density: The mean number on each site, in place of `parity` or beside it.
        error: The standard error of those values: one, or one for each site. They are taken as
            independent, and inf leaves a site out.
        progress: As in `solve`.
    """
    if has_tracers((model, trap, parity, density, error)):
        raise TypeError("fit needs plain numbers, so it cannot be under jit, vmap or grad.")
    energies = checked_gas("fit", model, method, trap)
    given = {name: x for name, x in (("parity", parity), ("density", density)) if x is not None}
    if not given:
        raise TypeError("Pass an image as parity or as density.")
    images = by_name(trap=trap, **given, error=error)
    errors, width = _image("error", images["error"], energies.shape, True), lobe_width(model)
    data = {
        name: np.where(errors == np.inf, np.nan, _image(name, images[name], energies.shape))
        for name in given
    }
    lobes = (
        max(float(model.mu) - energies.min(), 0.0) / (float(model.U) or np.inf)
        + _atomic.LOBES_BEYOND
        + 2
    )
    for name, image in data.items():
        most = min(largest_filling(model), np.ceil(lobes)) if name == "density" else 1
        _require_probabilities(name, image, errors, most)
    misfit = _Misfit(energies, data, errors, width)

    # The interpolation's errors are alike on neighbouring sites, so they do not average out.
    tolerance = np.clip(0.5 * np.median(misfit.error) / np.sqrt(misfit.count), 1e-4, 2e-3)
    with isotherms(method, progress) as new:
        levels = np.unique(energies)
        minima = _minima(model, misfit, lambda: Equation(new, model, tolerance, levels, True))
        # Interpolation moves χ² by up to one. Of lobes that tie, the model's own is taken.
        ties = [x for x in minima if x.chi_squared <= minima[0].chi_squared + 1]
        best = min(ties, key=lambda x: abs(x.mu - float(model.mu)))
        chi_squared, mu, log_beta, is_settled, jacobian, equation = best
        surface, beta = equation.around(log_beta), float(np.exp(log_beta))
        scales = np.array([width + 1 / beta, 1.0])
        curvature = (jacobian * scales).T @ (jacobian * scales)
        covariance = np.linalg.inv(curvature + 1e-12 * (1 + curvature.trace()) * np.eye(2))
        spread = np.sqrt(covariance[1, 1])
        is_fixed = is_settled and spread < _VAGUE
        if is_fixed and spread > _SHARP:
            is_fixed = _fits_colder(equation, misfit, mu, beta) > _DISTINCT
        fields = in_range(surface(mu - energies.ravel(), log_beta).fields)
        complaints = equation.nearest(log_beta).complaints(mu - misfit.trap)
    complaints += steepness(
        float(model.J.max()), beta, energies, fields[:, 0].reshape(energies.shape)
    )
    found = assembled(np.float64(mu), np.float64(beta), fields, energies, complaints)
    units, freedom = np.array([beta, scales[0]]), misfit.count - 2
    covariance = covariance[::-1, ::-1] * np.outer(units, units)
    # Two starts can end in one minimum.
    rival = next((x for x in minima if (x.mu - mu) ** 2 > _DISTINCT * covariance[1, 1]), None)
    if rival is not None and rival.chi_squared < chi_squared + _DISTINCT:
        complaints.append(
            f"The data cannot fix the lobe: χ² is {chi_squared:.1f} at mu={mu:.4g}, and "
            f"{rival.chi_squared:.1f} at mu={rival.mu:.4g}. Include more of the empty sites around "
            "the cloud, pass density too, or lower error with more shots."
        )
    if not is_fixed:
        complaints.append(
            f"The data cannot fix the temperature: others far from beta={beta:.3g} fit about as "
            "well. Lower error with more shots, or include the rim of the cloud."
        )
    if chi2.sf(chi_squared, freedom) < _UNLIKELY:
        complaints.append(
            f"The model does not fit: χ² is {chi_squared:.0f} for {freedom} degrees of freedom, so "
            "the errors of beta and mu mean little. Check J, U, trap and error."
        )
    estimates = map(jc.Estimate, np.array([beta, mu]), np.sqrt(covariance.diagonal()))
    warn(tuple(complaints))
    return Fit(*estimates, covariance, chi_squared, freedom, found, data, errors, tuple(complaints))  # pyright: ignore

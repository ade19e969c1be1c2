"""The paper's estimate of a gap: the lower edge of a flat band, fitted to G(τ)."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize_scalar

from .estimate import Estimate, exact
from .series import Average


def band_moments(
    occupation: Float[np.ndarray, " level"],
    steps: Float[np.ndarray, " level-1"],
    kinetic_energy: float,
    condensate: float,
) -> list[tuple[float, float]]:
    """The weight and the first moment of the particle band, then of the hole band.

    `steps` is V(n + 1) - V(n). The moments are ⟨a [H, a†]⟩ and ⟨a† [H, a]⟩, in which the hopping
    has opposite signs.
    """
    elements = np.arange(1.0, len(occupation))
    sides = (1, elements * occupation[:-1]), (-1, elements * occupation[1:])
    return [
        (float(weights.sum() - condensate), float(sign * (weights @ steps + kinetic_energy)))
        for sign, weights in sides
    ]


def flat_band_edge(
    times: Float[np.ndarray, " time"], green: Average, weight: float, moment: float, slowest: float
) -> Estimate:
    """Fits ln G with a band of the given weight and first moment, which leaves only its width free.

    Such a band gives G = weight exp(-centre τ) sinh(xτ) / xτ, where x is half the width.
    """
    if weight < 1e-9:  # the vacuum has no holes
        return exact(np.inf)
    if moment <= 0 or np.any(green.value < 3 * green.estimate(slowest).error):
        return Estimate(np.float64(np.nan), np.float64(np.nan))
    centre = moment / weight
    excess = np.log(green.value / weight) + centre * times

    def misfit(half_width: float) -> float:
        phase = half_width * times
        return np.sum((excess - np.log(np.sinh(phase) / phase)) ** 2)

    bounds = 1e-6 * centre, 2 * centre
    fit = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-9 * centre})
    half_width = float(fit.x)  # pyright: ignore[reportAttributeAccessIssue]
    # ln G is linear in x² for a narrow band, so that is the parameter whose error is carried.
    phase = np.maximum(half_width * times, 1e-3)
    slopes = times**2 * (1 / np.tanh(phase) - 1 / phase) / (2 * phase)
    spread = green.mapped(slopes / green.value / (slopes @ slopes)).estimate(slowest).error
    error = np.sqrt(half_width**2 + spread) - half_width
    return Estimate(np.float64(centre - half_width), error)

"""Errors of functions of the means of autocorrelated series."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from .estimate import Estimate

Samples = Float[np.ndarray, "sweep ..."]
_SLOW = 2.0
# In place of an autocorrelation time, for samples that are known to have none.
INDEPENDENT = 0.0


def autocorrelation_time(samples: Float[np.ndarray, " sweep"]) -> float:
    """The integrated time, 1/2 for white noise, by Geyer's (1992) initial monotone sequence."""
    count = len(samples)
    if count < 4 or not np.ptp(samples) > 0:
        return 0.5
    centred = (samples - samples.mean()) / np.ptp(samples)
    power = np.abs(np.fft.rfft(centred, 2 * count)) ** 2
    covariance = np.fft.irfft(power)[: count - count % 2]
    pairs = np.minimum.accumulate(covariance.reshape(-1, 2).sum(axis=1) / covariance[0])
    pairs = pairs[pairs > 0]
    # Subtracting the sample mean lowers every covariance in the window by the same amount.
    return max(pairs.sum() - 0.5, 0.0) * (1 + min(4 * len(pairs) / count, 1.0))


def standard_error(samples: Float[np.ndarray, " sweep"], slowest: float = 0.5) -> float:
    """The error of the mean, in a process whose slowest mode has autocorrelation time `slowest`.

    A weak slow component hides under white noise from a series' own autocorrelation time. So where
    there is a slow mode, the error is at least that from overlapping batches as long as it needs.
    Elsewhere the two estimates are averaged, since the larger of them runs a tenth too high.
    """
    count = len(samples)
    if count < 2:
        return math.inf
    if np.ptp(samples) == 0:
        return 0.0
    scale = np.ptp(samples)  # keeps the squares of tiny probabilities in range
    centred = (samples - samples.mean()) / scale
    if slowest == INDEPENDENT:
        return scale * math.sqrt(centred.var(ddof=1) / count)
    own = 2 * autocorrelation_time(centred) * centred.var() / count
    width = max(1, min(round(max(4 * slowest, math.sqrt(count) / 1.5)), count // 4))
    running = np.concatenate([[0.0], np.cumsum(centred)])
    batches = np.mean((running[width:] - running[:-width]) ** 2) / width / (count - width)
    return scale * math.sqrt(max(own, batches) if slowest > _SLOW else (own + batches) / 2)


@dataclasses.dataclass(frozen=True)
class Average:
    """A function of sample means, with each sample's first-order effect on it.

    Arithmetic carries the effects along, so errors allow for ratios and for correlations.
    """

    value: Float[np.ndarray, "..."]
    effects: Samples

    __array_ufunc__ = None  # NumPy scalars on the left defer to the methods below

    @staticmethod
    def of(samples: Samples, weights: Float[np.ndarray, " sweep"] | None = None) -> "Average":
        """The mean of `samples`, or the ratio of the means of `weights * samples` and `weights`."""
        shares = np.ones(len(samples)) if weights is None else weights / weights.mean()
        shares = shares.reshape(-1, *[1] * (samples.ndim - 1))
        value = samples[0] + np.mean(shares * (samples - samples[0]), axis=0)  # exact if constant
        return Average(value, shares * (samples - value))

    def _lift(self, other: "Average | float | np.ndarray") -> "Average":
        if isinstance(other, Average):
            return other
        return Average(np.asarray(other), np.zeros((1,) * self.effects.ndim))

    def __add__(self, other: "Average | float | np.ndarray") -> "Average":
        other = self._lift(other)
        return Average(self.value + other.value, self.effects + other.effects)

    def __sub__(self, other: "Average | float | np.ndarray") -> "Average":
        return self + self._lift(other) * -1.0

    def __mul__(self, other: "Average | float | np.ndarray") -> "Average":
        other = self._lift(other)
        effects = self.effects * other.value + other.effects * self.value
        return Average(self.value * other.value, effects)

    def __truediv__(self, other: "Average | float | np.ndarray") -> "Average":
        other = self._lift(other)
        ratio = self.value / other.value
        return Average(ratio, (self.effects - ratio * other.effects) / other.value)

    __rmul__ = __mul__

    def mapped(self, matrix: Float[np.ndarray, "old ..."]) -> "Average":
        """A linear map of the last axis."""
        return Average(self.value @ matrix, self.effects @ matrix)

    def estimate(self, slowest: float = 0.5, floor: float | np.ndarray = 0.0) -> Estimate:
        """`floor` is an error from elsewhere, added in quadrature."""
        if not np.size(self.value):
            return Estimate(self.value, self.value)
        error = np.apply_along_axis(standard_error, 0, self.effects, slowest)
        error = np.where(error < 1e-15 * np.abs(self.value), 0.0, error)  # only rounding
        return Estimate(np.asarray(self.value)[()], np.hypot(error, floor)[()])

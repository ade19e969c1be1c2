"""When a run stops, which sweeps it measures, and whether they can be trusted."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._results.estimate import Estimate
from ..._results.verdicts import Check
from .history import History
from .tuning import TUNING_SWEEPS

# Lengths of a measurement in autocorrelation times: the one aimed for, and the least trusted.
_AMPLE_TIMES, _FEWEST_TIMES = 40, 20
# Effective sample sizes a sweep: below the first a run is biased, below the second meaningless.
_SMALLEST_SAMPLE, _COLLAPSED_SAMPLE = 100, 8
# Rare heavy weights keep a weak condensate up. A run that has met none looks quiet and comes out
# too low, so the sample is held against the condensate fraction, which such luck hardly moves.
# Beyond this βJ those weights grow heavier, and the sample must grow in proportion.
_SMALLEST_SAMPLE_TIMES_FRACTION_SQUARED, _COLD = 10, 4.0


def target_check(error: float, target: float | None) -> Check:
    return Check(
        target is None or error <= target,
        lambda: f"The error is {error:.2g}, above target_error={target}. Raise size or max_sweeps.",
    )


class Plan(NamedTuple):
    """The sweeps to discard and the total needed, as far as the record so far can tell."""

    warmup: int
    total: int


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The settings of `Population` that bear on the length of a run.

    Attributes:
        samples: The number of sweeps that make one sample of what the run is for.
        messages: The number of populations of that `size`.
        extrapolates: The bias is measured apart from this run, whose sweeps are large and few.
        independent: No sweep depends on the one before.
        steered: Sweeps in which a guide acts, and which therefore show nothing of the drift.
        hopping: βJ, where all edges have the same.
    """

    size: int
    warmup: int | None
    sweeps: int | None
    target_error: float | None
    max_sweeps: int
    estimates: Callable[[History], dict[str, Estimate]]
    samples: int = 1
    messages: int = 1
    least_warmup: int = TUNING_SWEEPS + 8
    least_sweeps: int = 128
    extrapolates: bool = False
    independent: bool = False
    steered: int = 0
    hopping: float = 0.0

    def _settled_at(self, history: History) -> int:
        start = min(self.steered, history.sweeps - 1)
        return start + history.since(start).settled_at()

    def _slowest(self, measured: History) -> float:
        return 0.5 if self.independent else measured.slowest()

    @property
    def bound(self) -> int:
        return max(self.max_sweeps + (self.sweeps or 0), self.least_total)

    @property
    def least_total(self) -> int:
        warmup = self.least_warmup if self.warmup is None else self.warmup
        return warmup + (self.sweeps or min(self.least_sweeps, max(self.max_sweeps - warmup, 2)))

    def collapsed(self, history: History) -> bool:
        late = history.since(max(0, history.sweeps - 8))
        if not np.all(np.isfinite(late.info.log_stages)) or not np.any(late.info.weight > 0):
            return True
        return late.smallest_sample() < min(_COLLAPSED_SAMPLE, self.size / 16)

    def _worst_error(self, measured: History) -> float:
        estimates = self.estimates(measured)
        return max(float(np.max(estimates[name].error)) for name in ("energy", "density"))

    def plan(self, history: History) -> Plan:
        done, warmup = history.sweeps, self.warmup
        if done < self.least_total:
            return Plan(min(warmup or self.least_warmup, done), self.least_total)
        if warmup is None:
            warmup = min(max(self.least_warmup, self._settled_at(history)), done - 2)
        measured = history.since(warmup)
        if self.sweeps is None:
            times = _FEWEST_TIMES + 2 if self.extrapolates else _AMPLE_TIMES
            length = max(self.least_sweeps, times * self._slowest(measured))
            if self.warmup is None:  # so that most of the run goes into the result
                length = max(length, 2 * warmup)
        elif self.warmup is None:  # only a long enough stretch shows that the drift has ended
            length = max(self.sweeps, _FEWEST_TIMES * self._slowest(measured), self.least_warmup)
        else:
            length = self.sweeps
        if self.target_error is not None:
            excess = min(self._worst_error(measured) / self.target_error, 1e3)
            length = max(length, measured.sweeps * excess**2)
        total = min(warmup + math.ceil(length), self.bound)
        if self.warmup is None and total <= done:
            if self.sweeps is not None and self.target_error is None:
                warmup = done - self.sweeps
            elif measured.sweeps < length:  # out of sweeps: keep enough to show what went wrong
                warmup = min(warmup, 3 * done // 4)
        return Plan(warmup, total)

    def checks(self, history: History, warmup: int) -> list[Check]:
        measured = history.since(warmup)
        sweeps, sample = measured.sweeps, measured.smallest_sample()
        drifting = [] if self.independent else measured.drifting()
        needed = max(16, math.ceil(_FEWEST_TIMES * self._slowest(measured)))
        longer = "max_sweeps" if self.sweeps is None else "sweeps"
        later = "max_sweeps" if self.warmup is None else "warmup"
        extinction, lost = history.extinction() or 0, round(measured.info.lost.sum())
        error = 0.0 if self.target_error is None else self._worst_error(measured)
        # The bias over the error goes as sqrt(sweeps / sample), and a slow condensate amplifies it.
        # The factors are measured (benchmarks/population_limits.py).
        amplification = max(0.5, measured.autocorrelation_times()["charged"] / 10)
        fraction = measured.condensate_fraction()
        least = _SMALLEST_SAMPLE_TIMES_FRACTION_SQUARED * max(1.0, self.hopping / _COLD)
        unsettled = self.warmup is None and warmup < self._settled_at(history)
        return [
            Check(
                not unsettled,
                lambda: f"The warm-up had not ended after {warmup} sweeps. Raise max_sweeps.",
            ),
            Check(
                self.extrapolates
                or sample >= max(_SMALLEST_SAMPLE, sweeps * amplification / self.samples),
                lambda: (
                    f"The population is too small: the effective sample size is {sample:.0f} of "
                    f"{self.size} a sweep, so over {sweeps} sweeps the bias of a finite population "
                    "may exceed the errors. Raise size, or lower beta."
                ),
            ),
            Check(
                self.extrapolates or fraction == 0 or sample * fraction**2 >= least,
                lambda: (
                    f"An effective sample size of {sample:.0f} is too small for so weak a "
                    f"condensate (a fraction of {fraction:.2g}): ⟨a⟩ may be too low by several "
                    "errors. Raise size, or lower beta."
                ),
            ),
            Check(
                not drifting,
                lambda: f"Still drifting after the warm-up: {', '.join(drifting)}. Raise {later}.",
            ),
            Check(
                sweeps >= needed,
                lambda: (
                    f"{sweeps} measured sweeps are too few for reliable errors: the "
                    f"autocorrelation time calls for at least {needed}. Raise {longer}."
                ),
            ),
            Check(
                extinction <= max(self.size, 32 * self.messages) / 10,
                lambda: (
                    f"The condensate took {extinction} sweeps to die out. This close to a "
                    f"transition, {self.size} trajectories can lose one by chance. Raise size."
                ),
            ),
            target_check(error, None if self.extrapolates else self.target_error),
            Check(
                lost <= 1e-5 * self.size * sweeps,
                lambda: (
                    f"{lost} paths were lost to rounding, because the energies of the site span "
                    "too wide a range. Lower n_max or beta."
                ),
            ),
        ]

"""The on-site Green function as methods know it: as poles, or sampled in time."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy.special import spherical_jn

from .estimate import Estimate, exact
from .flat_band import Band, Times, fit_bands
from .solution import Solution
from .verdicts import Check

# A pole with less spectral weight than this does not set a gap.
_VISIBLE_WEIGHT = 1e-3


class Gaps(NamedTuple):
    """The energies needed to add a boson on a site and to remove one, counted from mu."""

    particle: Estimate
    hole: Estimate


class Spectrum(NamedTuple):
    """`G(iω) = Σ weights / (energies - iω)`. Holes have negative energies and weights."""

    energies: Float[np.ndarray, " pole"]
    weights: Float[np.ndarray, " pole"]


class Propagator(Protocol):
    """On `Bethe(c)` without disorder it also has `gaps` and `spectrum`."""

    def at(self, tau: Times) -> tuple[Estimate, list[Check]]: ...
    def matsubara(self, n: Int[np.ndarray, " frequency"]) -> tuple[Estimate, list[Check]]: ...


@dataclasses.dataclass(frozen=True)
class Poles:
    """Transitions |m⟩ → a†|m⟩, each with its |element|² times the weight of its lower state."""

    energies: Float[np.ndarray, " pole"]
    strengths: Float[np.ndarray, " pole"]
    beta: float

    @staticmethod
    def of(blocks: Iterable[tuple[np.ndarray, ...]], levels: int, beta: float) -> "Poles":
        """From the energies, eigenvectors and weights of blocks whose slow index is the site's."""
        roots, poles = np.sqrt(np.arange(1.0, levels))[:, None, None], []
        for energies, vectors, weights in blocks:
            shaped = vectors.reshape(levels, -1, len(energies))
            elements = np.tensordot(shaped[:-1] * roots, shaped[1:], ((0, 1), (0, 1)))
            strengths = elements**2 * np.maximum.outer(weights, weights)
            differences = energies - energies[:, None]
            differences[np.abs(differences) < 1e-14 * energies[-1]] = 0.0
            poles.append((differences[strengths > 1e-24], strengths[strengths > 1e-24]))
        energies, strengths = map(np.concatenate, zip(*poles, strict=True))
        return Poles(energies, strengths, beta)

    def _moving(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The poles away from zero, and the constant that the others add to G."""
        moves = self.energies != 0
        return self.energies[moves], self.strengths[moves], self.strengths[~moves].sum()

    def has_zero(self) -> bool:
        return self._moving()[2] > _VISIBLE_WEIGHT

    def _weighted(self) -> Spectrum:
        energies, strengths, _ = self._moving()
        emptied = -np.expm1(-self.beta * np.abs(energies))
        return Spectrum(energies, np.sign(energies) * strengths * emptied)

    def at(self, tau: Times) -> tuple[Estimate, list[Check]]:
        energies, strengths, constant = self._moving()

        def value(time: float) -> np.ndarray:
            since, until = (time, self.beta - time) if time >= 0 else (self.beta + time, -time)
            return strengths @ np.exp(-np.abs(energies) * np.where(energies > 0, since, until))

        return exact(constant + np.array([value(time) for time in tau])), []

    def matsubara(self, n: Int[np.ndarray, " frequency"]) -> tuple[Estimate, list[Check]]:
        energies, weights = self._weighted()
        values = [np.sum(weights / (energies - 2j * np.pi * k / self.beta)) for k in n]
        return exact(np.array(values) + (n == 0) * self.beta * self._moving()[2]), []

    def spectrum(self) -> Spectrum:
        energies, weights = self._weighted()
        # A power of ten, so that rounding leaves round energies as they are in any units.
        unit = 10 ** np.ceil(np.log10(np.abs(energies * weights).sum() or 1.0))
        distinct, group = np.unique(unit * (energies / unit).round(12), return_inverse=True)
        weights = np.bincount(group, weights, len(distinct))
        return Spectrum(distinct[np.abs(weights) > 1e-12], weights[np.abs(weights) > 1e-12])

    def gaps(self) -> tuple[Gaps, list[Check]]:
        """The lowest poles. They are the gaps only where no band lies behind them."""
        energies, weights = self.spectrum()

        def edge(sign: int) -> Estimate:
            return exact(np.min(sign * energies[sign * weights > _VISIBLE_WEIGHT], initial=np.inf))

        return Gaps(edge(1), edge(-1)), []


@dataclasses.dataclass(frozen=True)
class BySite:
    """The poles of each site of a graph."""

    sites: list[Poles]

    def at(self, tau: Times) -> tuple[Estimate, list[Check]]:
        return exact(np.stack([site.at(tau)[0].value for site in self.sites])), []

    def matsubara(self, n: Int[np.ndarray, " frequency"]) -> tuple[Estimate, list[Check]]:
        return exact(np.stack([site.matsubara(n)[0].value for site in self.sites])), []


class Measured(NamedTuple):
    """G at some times, followed by ⟨a⟩². `floor` is the error from events too rare to be drawn."""

    average: Any  # an `Average`, or anything with its `mapped` and `estimate`
    slowest: float
    floor: float | np.ndarray
    checks: list[Check]


@dataclasses.dataclass(frozen=True)
class Sampled:
    """`measure` takes times from 0 to 1, in units of β. `heights` is E(n), with n last."""

    measure: Callable[[Times], Measured]
    solution: Solution
    heights: Float[np.ndarray, "... level"]

    def _linear(self, times: Times, *maps: np.ndarray) -> tuple[list[Estimate], list[Check]]:
        average, slowest, floor, checks = self.measure(times)
        padded = (np.pad(matrix, ((0, 1), (0, 0))) for matrix in maps)
        return [
            average.mapped(matrix).estimate(slowest, floor * np.linalg.norm(matrix, axis=0))
            for matrix in padded
        ], checks

    def at(self, tau: Times) -> tuple[Estimate, list[Check]]:
        times = tau / float(self.solution.beta) + (tau < 0)
        (values,), checks = self._linear(times, np.eye(len(times)))
        return values, checks

    def matsubara(self, n: Int[np.ndarray, " frequency"]) -> tuple[Estimate, list[Check]]:
        """Integrates the Legendre series of G exactly, so high frequencies need no more times."""
        beta, occupation = float(self.solution.beta), np.asarray(self.solution.occupation.value)
        reached = np.maximum(occupation[..., 1:], occupation[..., :-1]) > 1e-5
        fastest = beta * np.max(np.abs(np.diff(self.heights)) * reached)
        count = 8 * int(np.ceil((3.5 * np.sqrt(fastest) + 12) / 8))
        nodes, weights = np.polynomial.legendre.leggauss(count)
        order = np.arange(count)[:, None]
        series = np.polynomial.legendre.legvander(nodes, count - 1) * weights[:, None]
        integrals = (order + 0.5) * (1j * np.sign(n)) ** order * spherical_jn(order, np.pi * abs(n))
        transform = beta * series @ integrals * (-1.0) ** n
        (real, imaginary), checks = self._linear((nodes + 1) / 2, transform.real, transform.imag)
        return Estimate(
            real.value + 1j * imaginary.value, real.error + 1j * imaginary.error
        ), checks

    def spectrum(self) -> Spectrum:
        raise TypeError(
            "Samples in imaginary time do not determine poles. Use Bath for a spectrum, or gaps."
        )

    def gaps(self) -> tuple[Gaps, list[Check]]:
        beta = float(self.solution.beta)
        bands = Band.both(self.solution, np.diff(self.heights))
        particle, hole = windows = [band.window(beta) for band in bands]
        measured = self.measure(np.concatenate([particle / beta, 1 - hole / beta]))
        count = len(particle) + len(hole)
        connected = np.vstack([np.eye(count), -np.ones(count)])
        greens = [measured.average.mapped(side) for side in np.split(connected, 2, axis=1)]
        edges, checks = fit_bands(bands, windows, greens, beta, measured.slowest)
        return Gaps(*edges), [*measured.checks, *checks]

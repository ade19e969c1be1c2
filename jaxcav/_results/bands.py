"""Excitation energies, as the poles of the ground state's propagator in one mode of the lattice.

A mode is known by its eigenvalue ε of the adjacency matrix. Its propagator is a sum of a few poles,
so a rational fit to exact values on the imaginary axis finds the lowest.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.interpolate import AAA

from .._model.crystals import UnitCell
from .estimate import Estimate, exact
from .propagators import Gaps
from .solution import Solution
from .verdicts import Check

# In the problem's own unit of energy.
FREQUENCIES = np.geomspace(0.02, 20.0, 20)
Nambu = Complex[np.ndarray, "frequency 2 2"]
# Spectral weights: of a quasiparticle, and the least of an amplitude mode.
_VISIBLE, _FAINT = 0.03, 1e-4
_FIT_PRECISION = 1e-8
# A pole beyond this is out of the fit's sight, and hopping hardly moves it.
_FAR = 1e3
_TOO_FEW = ", or one that is too small for these levels to resolve"
# The entropy of a gap that is four times the temperature.
_FEW_EXCITATIONS = 0.1


class Modes(NamedTuple):
    """The excitations of a superfluid: turns of the condensate's phase, and changes of its size."""

    sound: Estimate
    amplitude: Estimate


def _poles(points: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    """Of `Σ weights / (poles - points)`."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of needless poles
        fit = AAA(points, values, rtol=_FIT_PRECISION, max_terms=len(points) // 2)
        return fit.poles(), -fit.residues()


def _insulator(green: Nambu) -> tuple[float, float, bool]:
    points, values = np.append(1j * FREQUENCIES, -1j * FREQUENCIES), green[:, 0, 0]
    poles, weights = _poles(points, np.append(values, values.conj()))
    is_visible = (abs(weights) > _VISIBLE) & (abs(poles.imag) < 0.1 * abs(poles.real) + 0.02)
    # At the tip of a lobe the two poles merge, and each weight is neither's alone.
    is_merged = abs(weights.imag) > abs(weights.real)
    sides = (
        sign * poles.real[is_visible & (is_merged | (sign * weights.real > 0))] for sign in (1, -1)
    )
    particle, hole = (max(x.min(initial=np.inf), 0.0) for x in sides)
    return particle, hole, True


def _superfluid(green: Nambu) -> tuple[float, float, bool]:
    """And whether the sound is the same pole for half or twice the least weight."""
    squares, weights = _poles(-(FREQUENCIES**2), np.real(green[:, 0, 0]))
    squares, weights = squares.real, weights.real * (abs(squares.imag) < 0.1 * abs(squares) + 1e-4)
    energies = np.sqrt(squares.clip(0))
    strengths = weights / np.maximum(energies, 1e-5) * (squares > -1e-4)
    lowest, sound, highest = (
        energies[strengths > x * _VISIBLE].min(initial=np.inf) for x in (0.5, 1, 2)
    )
    others = strengths * (energies > sound)
    amplitude = energies[others.argmax()] if others.max(initial=0.0) > _FAINT else np.inf
    return sound, amplitude, lowest == highest


def sharpness(solution: Solution) -> Check:
    """Whether the ground state's excitations are still those of `solution`."""
    return Check(
        np.isinf(solution.beta) or solution.entropy.value <= _FEW_EXCITATIONS,
        lambda: (
            f"These are the energies at T = 0. With an entropy of {solution.entropy.value:.2g} a "
            "site, heat shifts and blurs them. Raise beta."
        ),
    )


class Bands(NamedTuple):
    """`green` gives the propagator of (a, a†) at `FREQUENCIES`, for one ε.

    `heights` are the energies of a site's levels, in the same `unit`.
    """

    green: Callable[[float], Nambu]
    is_ordered: bool
    unit: float
    heights: Float[np.ndarray, " level"]

    def at(self, band: Float[np.ndarray, "*point"]) -> tuple[Gaps | Modes, Check]:
        distinct, places = np.unique(band.round(12), return_inverse=True)
        find, kind = (_superfluid, Modes) if self.is_ordered else (_insulator, Gaps)
        found = np.reshape([find(self.green(x)) for x in distinct], (-1, 3))
        energies, is_sharp, n = found[:, :2], found[:, 2] > 0, np.argmin(self.heights)
        if not self.is_ordered:
            atomic = np.pad(self.heights, 1, constant_values=np.inf)[[n + 2, n]]
            energies = np.where(atomic > _FAR, atomic, energies)
        check = Check(
            is_sharp.all(),
            lambda: (
                f"At band={distinct[~is_sharp].max():.3g} the sound shares its weight with a "
                "continuum, and can jump from one pole of that to another. Keep to larger band."
            ),
        )
        return kind(*(exact(self.unit * x[places].reshape(band.shape)) for x in energies.T)), check

    def edges(self, lattice: Any) -> tuple[Gaps, Check]:
        """The least energies in the spectrum of one site."""
        c = lattice.c
        band = c if isinstance(lattice, UnitCell) or c < 3 else 2 * np.sqrt(c - 1)
        is_gapless = self.is_ordered and band == c
        found = (exact(0.0),) * 2 if is_gapless else self.at(np.array(band, float))[0]
        check = Check(
            not is_gapless,
            lambda: (
                f"The ground state on {lattice} has no gap here{_TOO_FEW * (c == 2)}. Use "
                "dispersion, with Bath, for the modes of a superfluid, or lower J."
            ),
        )
        return Gaps(found[0], found[0 if self.is_ordered else 1]), check

    @staticmethod
    def of_sites(local: Nambu, J: float, is_ordered: bool, unit: float, heights: Any) -> "Bands":
        """Where hopping only strings together a `local` propagator."""
        return Bands(
            lambda band: np.linalg.solve(np.eye(2) - J * band * local, local),
            is_ordered,
            unit,
            heights,
        )

"""What the loops do to a small condensate: they raise its cost, and so move the transition.

Fluctuations that return along a loop repel the condensate. That is Hartree's self-energy, which is
here a mass in the units of ε, and it acts back on those fluctuations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex
from scipy.optimize import brentq

from ..._model.crystals import Crystal
from ..correlations.lone_boson import LoneBoson
from ..whole_star.star import Star
from .reference import Reference, Steps
from .sums import Frequencies, factor, heavier, reach, returns

# In two dimensions Hartree's mass never quite vanishes at T > 0. A classical field has its
# Kosterlitz-Thouless transition where the self-energy falls this much faster than the mass grows.
_VORTEX_SLOPE = 5.1
# Of its value at the edge of the band, the λ beyond which a symmetric bath means little.
_UNSTABLE = 0.97
# In units of T. With its band this high a bath holds too few bosons to show how they repel.
_DILUTE = 10.0
# Times the static one: a repulsion that is noise from the rare levels of a warm bath.
_TRUSTED = 10.0


def is_dilute(star: Star) -> bool:
    """Whether a boson has no other to meet."""
    return LoneBoson.alone(star, _DILUTE) is not None


def repulsion(
    plain: Steps, probe: Reference, omega: np.ndarray
) -> Complex[np.ndarray, " frequency"]:
    """The mass that a unit of returning fluctuations gives. `omega` begins with zero."""
    c, pushed = probe.star.c, Steps.of(probe.response(), omega).onward

    def divergence(onward: np.ndarray) -> np.ndarray:
        return (np.linalg.pinv(onward, rcond=1e-12) + (c - 1) * onward)[:, 0, 0]

    static = plain.onward[0, 0, 0].real
    residue = plain.first[0, 0, 0].real * (1 - static**2) / static**2
    return (
        residue * (divergence(pushed) - divergence(plain.onward[: len(omega)])) / probe.order() ** 2
    )


class Softening(NamedTuple):
    """The ε at which the static response diverges, on the Bethe lattice and with the loops."""

    bare: float
    dressed: float

    def stability(self, c: int) -> float:
        if self.dressed < c:
            return 1 + (c - self.dressed) / (c - 2)
        return (c - 1) * factor(1 / self.dressed, c).real


def is_within_reach(stability: float, c: int) -> bool:
    return 0 < stability < _UNSTABLE * np.sqrt(c - 1)


def softening(
    lattice: Crystal, reference: Reference, stability: float, rule: Frequencies
) -> Softening:
    """From a symmetric bath, and the Bethe lattice's `stability`. NaN if it cannot be probed."""
    if not (probe := reference.probed()):
        return Softening(np.nan, np.nan)
    c, plain = lattice.c, Steps.of(reference.response(), rule.omega)
    bare, reaches = 1 / reach(stability / (c - 1), c), reach(plain.onward[:, 0, 0], c)
    strengths = repulsion(plain, probe, rule.omega)
    if not reference.star.temperature.is_zero:
        most = _TRUSTED * abs(strengths[0])
        strengths = np.where(abs(strengths) < most, strengths, strengths[0])
    strengths = rule.weights * strengths
    reaches = heavier(reaches, bare - 1 / reaches[0].real)

    def self_energy(gap: float, terms: slice = slice(None)) -> float:
        """Where the loops are summed with the uniform mode `gap` away from diverging."""
        return float(
            np.real(strengths[terms] @ returns(lattice, heavier(reaches[terms], c + gap - bare)))
        )

    def too_steep(gap: float) -> float:
        fall = self_energy(gap, np.s_[:1]) - self_energy(1.01 * gap, np.s_[:1])
        return fall / (0.01 * gap) - _VORTEX_SLOPE

    least = 1e-9
    if lattice.dimension == 2 and too_steep(1e-5) > 0:
        least = float(brentq(too_steep, 1e-5, 1e3 * bare))  # pyright: ignore[reportArgumentType]
    gap = bare - c + self_energy(least)
    if gap > least:
        upper = max(gap, bare - c) + 1.0
        gap = float(brentq(lambda x: bare - c + self_energy(x) - x, least, upper))  # pyright: ignore
    return Softening(bare, c + gap - least)

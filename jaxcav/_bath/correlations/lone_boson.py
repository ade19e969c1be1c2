"""An empty lattice, or a full one. Every bath is stationary there, so none is picked out.

One boson, or one hole, then moves freely, and its cavity branch has a semicircular band.
"""

from typing import NamedTuple

import numpy as np

from ..whole_star.branches import Branch, branch
from ..whole_star.star import Star

# A band this far above the temperature is occupied to less than 1e-6.
_FROZEN = 14.0


class LoneBoson(NamedTuple):
    """The energy of the excitation on one site, its hopping, and half the width of its band."""

    energy: float
    hopping: float
    half_width: float
    occupation: int

    @staticmethod
    def of(star: Star) -> "LoneBoson | None":
        """None unless the lowest level of a site is its first or its last."""
        occupation = int(np.argmin(star.energies))
        if 0 < occupation < star.site_levels - 1:
            return None
        hopping = float(star.J) * max(occupation, 1)
        half_width = 2 * np.sqrt(star.c - 1) * hopping
        return LoneBoson(star.energies[abs(occupation - 1)], hopping, half_width, occupation)

    @staticmethod
    def alone(star: Star, depth: float = _FROZEN) -> "LoneBoson | None":
        """None unless its band lies `depth` times the temperature above zero, and so is empty."""
        if not (lone := LoneBoson.of(star)):
            return None
        lowest = min(lone.energy - lone.half_width, np.sort(star.energies)[1])
        return lone if lowest > depth / float(star.temperature.beta) else None

    def decay(self) -> float:
        """λ = J g, where the static cavity propagator solves g = 1 / (energy - (c - 1) J² g)."""
        return 2 * self.hopping / (self.energy + np.sqrt(self.energy**2 - self.half_width**2))

    def bath(self, levels: int) -> Branch:
        """The Gauss rule of the band."""
        angles, b = np.pi * np.arange(1, levels) / levels, np.zeros((levels, levels))
        b[0, 1:] = np.sin(angles) * np.sqrt(2 * max(self.occupation, 1) / levels)
        h = np.append(0.0, self.energy - self.half_width * np.cos(angles))
        return branch(np.diag(h), b.T if self.occupation else b)

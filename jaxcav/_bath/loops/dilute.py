"""A lattice that is empty, or full, but for a few bosons or holes at the very bottom of their band.

The Bethe lattice has no states that low, so there the loops are all there is: an ideal gas.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from ..._model.crystals import Crystal, density_of_states
from ..._thermal.thermodynamics import Thermodynamics
from ..correlations.lone_boson import LoneBoson
from ..whole_star.star import Star


class IdealGas(NamedTuple):
    lone: LoneBoson
    beta: float
    levels: int

    @staticmethod
    def of(star: Star) -> "IdealGas | None":
        if not (lone := LoneBoson.alone(star)):
            return None
        gap, beta = lone.energy - star.c * lone.hopping, float(star.temperature.beta)
        # At T = 0 the lattice is still empty where its band touches zero.
        is_empty = gap > -1e-12 * lone.energy * np.isinf(beta)
        return IdealGas(lone, beta, star.site_levels) if is_empty else None

    def _filling(self, band: Any) -> Any:
        if np.isinf(self.beta):
            return 0.0 * band
        factors = np.exp(-self.beta * (self.lone.energy - self.lone.hopping * band))
        return factors / (1 - factors)

    def bosons(self, lattice: Crystal, band: Any) -> Any:
        """In the mode with this eigenvalue. Holes make a peak too, since bosons commute."""
        (nodes, weights), full = density_of_states(lattice), self.lone.occupation
        holes = weights @ self._filling(nodes)
        return full - holes + full * (self._filling(band) - holes) if full else self._filling(band)

    def corrections(self, lattice: Crystal) -> Thermodynamics:
        (band, weights), occupation = density_of_states(lattice), np.zeros(self.levels)
        n, full = self._filling(band), self.lone.occupation
        occupation[[abs(full - 1), full]] = weights @ n, -weights @ n
        totals = np.array(
            [0 * n, -self.lone.hopping * band * n, -np.log1p(n) / self.beta, entr(n) - entr(1 + n)]
        )
        return Thermodynamics(occupation, *totals @ weights)

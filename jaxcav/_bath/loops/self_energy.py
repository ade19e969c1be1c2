"""The roots that Hartree's self-energy needs, for a variable of order one or less."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

# In two dimensions Hartree's mass never quite vanishes at T > 0. A classical field has its
# Kosterlitz-Thouless transition where the self-energy falls this much faster than the mass grows.
_VORTEX_SLOPE = 5.1


def root_above(function: Callable[[float], float], low: float) -> float:
    """Of a function that falls through zero above `low`. Else `low`."""
    if not function(low) > 0:
        return low
    high = next((x for x in low + 0.02 * 2.0 ** np.arange(12) if function(x) < 0), None)
    return low if high is None else float(brentq(function, low, high, xtol=1e-12))  # pyright: ignore


def vortex_onset(self_energy: Callable[[float], float], gapless: float) -> float:
    """The mass at which vortices bind, from the static self-energy at each mass."""

    def too_steep(x: float) -> float:
        step = 0.01 * (x - gapless)
        return (self_energy(x) - self_energy(x + step)) / step - _VORTEX_SLOPE

    return root_above(too_steep, gapless + 1e-7)

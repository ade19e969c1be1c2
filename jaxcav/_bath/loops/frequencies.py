"""Sums over Matsubara frequencies, at any temperature, from two dozen of them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from ..._thermal.cell import Cell

_NODES, _TAIL_NODES, _SUMMED_TERMS = 24, 120, 150
# Times the gaps: beyond this a term holds nothing but rounding, which its weight would magnify.
_HIGHEST = 2e3


class Frequencies(NamedTuple):
    """A rule for T Σ_ω of a real, even function that falls at least as 1 / ω². Zero comes first."""

    omega: Float[np.ndarray, " frequency"]
    weights: Float[np.ndarray, " frequency"]

    @staticmethod
    def of(cell: Cell, beta: float) -> "Frequencies":
        """Gauss's rule for that sum, in a variable that spreads the decades around the gaps."""
        gaps, band = np.sort(cell.energies)[:, 1:3], cell.band().max()
        scale = float(band + gaps.min() / 2 + min(gaps.max() / 4, 5 * band))
        spacing = 2 * np.pi / beta
        nodes, weights = np.polynomial.legendre.leggauss(_TAIL_NODES)
        lowest, ratio = spacing * (_SUMMED_TERMS + 0.5), (1 + nodes) / (1 - nodes)
        tail = (lowest + scale) * weights * 4 * ratio / (1 - nodes) ** 2 / np.pi
        first = spacing * np.arange(1, _SUMMED_TERMS + 1 if spacing else 1)
        omega = np.append(first, lowest + (lowest + scale) * ratio**2)
        weights = np.append(np.full(len(first), 2 / beta), tail)

        scale = scale + spacing
        place = 1 / (1 + np.sqrt(omega / scale))
        start = np.sqrt(weights * place**3)
        bordered = np.diag(np.append(0.0, place))
        bordered[0, 1:] = bordered[1:, 0] = start
        jacobi: Any = linalg.hessenberg(bordered)
        place, states = np.linalg.eigh(jacobi[1 : _NODES + 1, 1 : _NODES + 1])
        omega, weights = scale * (1 / place - 1) ** 2, start @ start * states[0] ** 2 / place**3
        weights[omega > _HIGHEST * scale] = 0.0
        return Frequencies(np.append(0.0, omega), np.append(1 / beta, weights))

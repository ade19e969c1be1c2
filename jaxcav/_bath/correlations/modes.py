"""The ground state's response in one mode of the lattice, from the second derivatives of f.

A truncated bath answers its own change a little differently in the star and on the edge. That
reaction is small beside a decaying disturbance, but at the edge of a band nothing decays. With it
the modes are those of the time-dependent variational principle for the tree.
"""

import math

import numpy as np

from ..._results.bands import FREQUENCIES, Nambu
from ..._thermal import kubo
from ..network.message import is_awake
from ..whole_star.branches import Branch, attached
from ..whole_star.star import Star, summed_baths
from .response import StationaryResponse

_SECANT_STEPS = 6


def states(star: Star, levels: int) -> int:
    """Of the star with one neighbour set apart."""
    return star.site_levels * levels * math.comb(levels + star.c - 2, star.c - 1)


class LatticeModes(StationaryResponse):
    """About a bath in the basis of its levels."""

    def __init__(self, star: Star, bath: Branch) -> None:
        (awake,) = is_awake(bath[None])
        bath = bath[:, awake][..., awake]
        super().__init__(star, bath)
        others = summed_baths(bath, (star.c - 1,) + (0,) * (self.levels - 1))
        rest = attached(star.site, others, star.J)
        spectrum = star.pair_spectrum(rest, bath)
        self._one_leg = [kubo.transitions(spectrum, self._on_last(rest, kubo.occupied(spectrum)))]
        self._terms = list(map(self._expanded, FREQUENCIES))

    def _expanded(self, omega: float) -> tuple[np.ndarray, ...]:
        n, c = len(self.transposed), self.c
        (left, right, own), star = self._paired(omega), self._whole_star(omega)
        same = kubo.correlations(self._one_leg, self.transposed, omega, self.beta)
        other = left @ (star[:n, :n] / c - same) @ right / (c - 1)
        through, unit = other - left @ (same - own) @ right, np.eye(len(other))
        even, odd = (np.linalg.inv(through + sign * unit) for sign in (1, -1))
        return (
            star[n:, n:][:, ::-1],
            star[n:, :n] @ right / c,
            left @ star[:n, n:][:, ::-1] / c,
            other,
            even,
            odd,
        )

    def _green(self, terms: tuple[np.ndarray, ...], band: float) -> np.ndarray:
        local, sink, source, other, even, odd = terms
        edges = (self.c + band) / 2 * even + (self.c - band) / 2 * odd
        return local + sink @ np.linalg.solve(np.eye(len(other)) - edges @ other, edges @ source)

    def green(self, band: float) -> Nambu:
        return np.array([self._green(x, band) for x in self._terms])

    def softest(self, guess: float) -> float:
        """The ε at which an insulator's static response diverges."""
        terms, points = self._expanded(0.0), [0.99 * guess, 0.995 * guess]
        values = [1 / self._green(terms, x)[0, 0].real for x in points]
        for _ in range(_SECANT_STEPS):
            if abs(points[-1] - points[-2]) > 1e-7 * guess:
                points.append(
                    points[-1] - values[-1] * (points[-1] - points[-2]) / (values[-1] - values[-2])
                )
                values.append(1 / self._green(terms, points[-1] * (1 - 1e-10))[0, 0].real)
        return points[-1]

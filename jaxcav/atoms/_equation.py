"""The equation of state between isotherms, and the search for a temperature on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

import jaxcav as jc

from ._isotherm import Fields, Isotherm, Levels, Loops, WithLoops, on_tree

# In ln(beta): the spacing of isotherms, the least one, and the furthest extrapolation.
_SPACING, _NEAR, REACH = 0.12, 0.05, 0.6
_MOST_ROUNDS = 30
# The tolerance of an isotherm until the search is known to end near it.
_COARSE = 5e-3


class Local(NamedTuple):
    """The fields of each site, with their slopes in mu and in ln(beta)."""

    fields: Fields
    by_mu: Fields
    by_log_beta: Fields


Surface = Callable[[Levels, float], Local]


def _interpolated(knots: list[float], tables: list[Any], log_beta: float) -> Local:
    """`tables` are pairs of fields and their slopes in mu."""
    value, slope, *_ = (
        *np.linalg.inv(polynomial.polyvander(np.subtract(knots, log_beta), len(knots) - 1)),
        np.zeros(len(knots)),
    )
    stacked: Float[np.ndarray, "isotherm 2 site field"] = np.array(tables)
    fields, by_mu = np.tensordot(value, stacked, 1)
    return Local(fields, by_mu, np.tensordot(slope, stacked[:, 0], 1))


class Equation:
    """Coarse isotherms lead the search, which ends on a fine one.

    Between isotherms the edge of a phase would be smeared, since it moves with the temperature.
    On a real lattice the search runs on the Bethe lattice, and the loops are added near its end.
    They cost ten times as much, and change little with the temperature.

    Args:
        levels: The energies of the sites.
        needs_slopes: Whether the slope in ln(beta) is a result, and not only a guide.
    """

    def __init__(
        self,
        isotherm: Callable,
        model: jc.BoseHubbard,
        tolerance: float,
        levels: Levels,
        needs_slopes: bool = False,
    ) -> None:
        self.tolerance, self.levels, self.needs_slopes = tolerance, levels, needs_slopes
        self.isotherm, self.model, self.tree = isotherm, model, on_tree(model)
        self.has_loops = self.tree is not model
        self.on_tree: dict[float, Isotherm] = {}
        self.with_loops: dict[float, Loops] = {}

    @staticmethod
    def _nearest(isotherms: dict[float, Any], log_beta: float, count: int) -> list[float]:
        return sorted(isotherms, key=lambda x: abs(x - log_beta))[:count]

    def nearest(self, log_beta: float) -> Isotherm | WithLoops:
        tree = self.on_tree[self._nearest(self.on_tree, log_beta, 1)[0]]
        loops = [self.with_loops[x] for x in self._nearest(self.with_loops, log_beta, 1)]
        return WithLoops(tree, loops[0]) if loops else tree

    def around(self, centre: float) -> Surface:
        """Smooth in both arguments, since it keeps to the isotherms nearest `centre`."""
        knots = self._nearest(self.on_tree, centre, 3)
        loops = self._nearest(self.with_loops, centre, 2)

        def surface(mu: Levels, log_beta: float) -> Local:
            tables = [self.on_tree[x](mu) for x in knots]
            found = _interpolated(knots, tables, log_beta)
            if not loops:
                return found
            added = [self.with_loops[x](mu) for x in loops]
            return Local(*np.add(found, _interpolated(loops, added, log_beta)))

        return surface

    def refine(self, mu: float, log_beta: float, guide: Surface) -> bool:
        """Adds an isotherm, unless those there are serve at the point that `guide` led to."""
        distances = abs(np.subtract(self._nearest(self.on_tree, log_beta, 3), log_beta))
        # The error of a parabola goes as this product.
        if len(distances) < 3 or distances.prod() > max(10 * self.tolerance, _NEAR * _SPACING**2):
            for x in log_beta + _SPACING * np.array([0.0, -1.0, 1.0]):
                if all(abs(x - known) > _NEAR for known in self.on_tree):
                    self.on_tree[x] = self.isotherm(self.tree, float(np.exp(x)), _COARSE)
                    return True
        knot, *others = self._nearest(self.on_tree, log_beta, 3)
        if self.needs_slopes and any([self.on_tree[x].tighten(3 * self.tolerance) for x in others]):
            return True
        if self.has_loops and all(abs(x - log_beta) > _SPACING for x in self.with_loops):
            both = self.isotherm(self.model, float(np.exp(log_beta)), self.tolerance)
            self.with_loops[log_beta] = both.loops
            return True
        drift = max(
            abs(x(mu - self.levels, log_beta).fields - x(mu - self.levels, knot).fields).max()
            for x in (guide, self.around(log_beta))
        )
        if drift <= self.tolerance + self.on_tree[knot].roughness:
            return self.on_tree[knot].tighten(self.tolerance)
        # Close isotherms spoil the slope by their errors, but fine ones close in on a kink.
        self.on_tree = {
            x: old
            for x, old in self.on_tree.items()
            if abs(x - log_beta) > _NEAR
            or (old.tolerance <= self.tolerance and not self.needs_slopes)
        }
        self.on_tree[log_beta] = self.isotherm(self.tree, float(np.exp(log_beta)), self.tolerance)
        return True

    def search(
        self,
        improve: Callable[[Surface, float, float], tuple[float, float]],
        mu: float,
        log_beta: float,
    ) -> tuple[float, float, bool]:
        """mu, ln(beta), and whether they settled. `improve` moves ln(beta) by up to `REACH`."""
        while len(self.on_tree) < 2:
            self.refine(mu, log_beta, self.around(log_beta))
        for _ in range(_MOST_ROUNDS):
            mu, log_beta = improve(guide := self.around(log_beta), mu, log_beta)
            if not self.refine(mu, log_beta, guide):
                return mu, log_beta, True
        return mu, log_beta, False

"""Splines that break where the phase changes, with an estimate of their error."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

Nodes = Float[np.ndarray, " node"]
Table = Float[np.ndarray, "node field"]
_SEARCHED = 1025


def _spline(x: Nodes, y: Table, degree: int) -> Any:
    if len(x) == 1:
        return make_interp_spline([x[0], x[0] + 1 + abs(x[0])], [y[0], y[0]], 1)
    return make_interp_spline(x, y, degree)


class Pieces:
    """Each phase has its own cubic spline, which goes on to where it meets that of the next.

    Attributes:
        errors: For each interval between nodes, the distance from a spline of another degree. At
            a kink it includes by how much the two sides miss each other.
    """

    def __init__(self, x: Nodes, y: Table, phases: Sequence[Any]) -> None:
        breaks = [k for k in range(1, len(x)) if phases[k] != phases[k - 1]]
        self.x, self.parts = x, [slice(*ends) for ends in itertools.pairwise([0, *breaks, len(x)])]
        self.splines, self.errors = self.through(y), np.zeros(len(x) - 1)
        others = []
        for part in self.parts:
            count = len(x[part])
            degree = min(count - 1, 5) if count > 4 else max(count - 2, 0)
            others.append(_spline(x[part], y[part], degree))

        def doubt(k: int, where: Any) -> Any:
            return abs(self.splines[k](where) - others[k](where)).max(axis=-1)

        for k, part in enumerate(self.parts):
            # In the middle of a steep step all splines agree, so that alone would hide it.
            probes = x[part][:-1] + np.outer([0.25, 0.5, 0.75], np.diff(x[part]))
            self.errors[part.start : part.stop - 1] = doubt(k, probes).max(axis=0)
        self.kinks = np.zeros(len(breaks))
        for k, first in enumerate(breaks):
            between = np.linspace(x[first - 1], x[first], _SEARCHED)
            misses = abs(self.splines[k](between) - self.splines[k + 1](between)).max(axis=1)
            # Across a jump no place is better than the middle.
            best = np.argmin(misses) if misses.min() < misses.max() / 4 else _SEARCHED // 2
            self.kinks[k] = between[best]
            self.errors[first - 1] = misses[best] + doubt(k, between[best])
            self.errors[first - 1] += doubt(k + 1, between[best])

    def through(self, y: Table) -> list[Any]:
        """The splines of other values at the same nodes."""
        return [_spline(self.x[p], y[p], np.clip(len(y[p]) - 1, 1, 3)) for p in self.parts]

    def __call__(
        self, x: Float[np.ndarray, " point"], derivative: int = 0, splines: list[Any] | None = None
    ) -> Float[np.ndarray, "point field"]:
        """Constant below the first node."""
        splines, inside = splines or self.splines, np.maximum(x, self.x[0])
        found, piece = np.zeros((len(x), *splines[0].c.shape[1:])), np.searchsorted(self.kinks, x)
        for k, spline in enumerate(splines):
            found[piece == k] = spline(inside[piece == k], derivative)
        return found * (x >= self.x[0])[:, None] if derivative else found

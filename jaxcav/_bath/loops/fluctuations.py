"""The fluctuations about one solution on the tree, as the loops of a real lattice return them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._model.topology import Topology
from ..network.layout import EDGE
from ..network.message import BROKEN
from ..network.network import Push
from ..response import Point
from ..warm.sweep import SEED_LEVELS
from .feedback import Vertex, root_above, softest_field, vortex_onset
from .frequencies import Frequencies
from .steps import ByLink, Steps
from .walks import Walks

# The growth of a gapless mode, which rounding must not carry beyond 1.
_GAPLESS = 1 - 1e-9
# Of the differences, as a share of what changes the tree appreciably.
_STEP = 3e-4
# The most by which the steps can miss the growth of a mode.
_MISMATCH = 0.1


class Fluctuations:
    """About `point`, which is in the same unit of energy as `beta`.

    Args:
        soft: The operators that have no order, and whose fluctuations are fed back.
        is_gapless: A broken symmetry makes a mode gapless, which the steps meet only roughly.
    """

    def __init__(
        self,
        point: Point,
        links: Topology,
        beta: float,
        soft: Bool[np.ndarray, " operator"],
        is_gapless: bool,
    ) -> None:
        self.point, self.walks, self.beta, self.is_gapless = point, Walks(links), beta, is_gapless
        self._rule = functools.partial(Frequencies.of, point.network.cell)
        self.rule = self._rule(beta)
        self.soft, self.field, self.vertex = soft & (not is_gapless), None, None
        steps = Steps.of(point.network, point.messages, self.rule.omega)
        self.scale = self._mismatch(point, steps)
        self.bare = steps.scaled(self.scale)
        self.growth = self.walks.growth(self.bare.onward)
        # No transition lies halfway to the edge of the tree's band, where a symmetric bath fails.
        is_in_reach = 1e-9 < self.growth < (1 + np.sqrt(self.walks.branches)) / 2
        if self.soft.any() and is_in_reach:
            self.field = softest_field(point.network, self.walks, self.bare, soft)
            with contextlib.suppress(np.linalg.LinAlgError):
                vertex = Vertex.of(point, self.walks, self.field, self.rule)
                self.vertex = vertex if 0 < vertex.cost < np.inf else None

    def _mismatch(self, point: Point, steps: Steps) -> float:
        """The factor that gives the softest mode of the steps the growth that the sweep has."""
        network, rough, found = point.network, self.walks.growth(steps.onward), 0.0
        if not network.layout.cold and network.layout.levels[EDGE] > SEED_LEVELS:
            return 1.0  # there the fit's own growth is the noisier
        is_neutral, links = network.cell.space.is_neutral, self.walks.links
        for chosen, moduli in (~is_neutral, BROKEN), (is_neutral, network.moduli):
            if (chosen & self.soft).any() and rough > 1e-9:
                shift = np.outer(1 + links.sides[links.source], chosen & self.soft)
                modes = point.modes(1.0 * shift, moduli + 0 * network.moduli, 1e-9)
                found = max(found, abs(modes).max())
        return 1 + _MISMATCH * np.tanh((found / rough - 1) / _MISMATCH) if found > 0 else 1.0

    def _dressed(self, x: float) -> Steps:
        return self.vertex.dressed(self.bare, self.walks, x) if self.vertex else self.bare

    def _growth(self, x: float) -> float:
        return self.walks.growth(self._dressed(x).onward)

    def _returned(self, x: float, count: int | None = None) -> Any:
        """The x that the loops give, at each of the first `count` frequencies."""
        below, onward, above = (self._dressed(x + y).onward[:, :count] for y in (-1e-5, 0, 1e-5))
        slopes = self.walks.slope(onward)((above - below) / 2e-5)
        return (
            self.rule.weights[:count] * slopes / (2 * self.vertex.cost if self.vertex else np.inf)
        )

    @functools.cached_property
    def _least(self) -> float:
        """The x below which a mode is unstable."""
        return root_above(lambda x: self._growth(x) - _GAPLESS, 0.0)

    @functools.cached_property
    def x(self) -> float:
        """The squared order that has the same effect as the returning fluctuations."""
        return (
            root_above(lambda x: self._returned(x).sum() - x, self._least) if self.vertex else 0.0
        )

    def stability(self, has_vortices: bool) -> float:
        """Beyond the transition it goes on with the loops that are there."""
        least, critical = self._least, 1.0

        def returned(x: float, count: int | None = None) -> float:
            return self._returned(x, count).sum() * (self.vertex.critical if self.vertex else 0.0)

        if has_vortices and self.vertex:
            least = vortex_onset(lambda x: returned(x, 1), least)
            critical = self._growth(least) if least > self._least + 2e-7 else 1.0
        x = root_above(lambda x: returned(x) - x, least)
        x = x if x > least else returned(least)
        return self._growth(max(x, 0.0)) / critical

    def classical_share(self) -> float:
        """Of the self-energy, what the static fluctuations give."""
        returned = self._returned(self.x)
        return float(returned[0] / (abs(returned).sum() + 1e-300))

    @functools.cached_property
    def dressed_growth(self) -> float:
        return self._growth(self.x)

    @property
    def _is_pinned(self) -> bool:
        return self.is_gapless or self.dressed_growth > 2 * _GAPLESS - 1

    @functools.cached_property
    def steps(self) -> Steps:
        steps = self._dressed(self.x)
        scale = _GAPLESS / self.dressed_growth if self._is_pinned else 1.0
        return steps._replace(onward=scale * steps.onward)

    @functools.cached_property
    def _loops(self) -> Any:
        return self.walks.loops(self.steps.onward)

    @property
    def free_energy(self) -> float:
        return (
            self.rule.weights @ self._loops - (self.vertex.cost if self.vertex else 0) * self.x**2
        )

    @functools.cached_property
    def _slope(self) -> Callable[[ByLink], Any]:
        return self.walks.slope(self.steps.onward)

    def along(self, push: Push, opens_gap: bool = False, has_static: bool = True) -> float:
        """The slope of `free_energy`, which is stationary in x.

        A push that breaks the symmetry `opens_gap`, and any other leaves Goldstone's mode alone.
        """
        start, changes = self.point.tangent(push)
        if not all(np.isfinite(x).all() for x in changes):
            return np.nan
        warming = push.temperature and push.temperature * self.beta
        step, vertex, ends = _STEP / max(self.point._size(push, changes), abs(warming)), None, []
        scale = None
        for shift in step, -step:
            moved = start.moved(push, changes, shift)
            rule = self._rule(self.beta / (1 + shift * warming)) if warming else self.rule
            steps = Steps.of(moved.network, moved.messages, rule.omega)
            # What is costly and matters least has its difference taken on one side.
            scale = 2 * self.scale - scale if scale else self._mismatch(moved, steps)
            steps, rest = steps.scaled(scale), rule.weights @ self._loops
            if self.vertex and self.field and self.x:
                vertex = (
                    self.vertex.opposite(vertex)
                    if vertex
                    else Vertex.of(moved, self.walks, self.field, rule, self.vertex.trust)
                )
                steps, rest = (
                    vertex.dressed(steps, self.walks, self.x),
                    rest - vertex.cost * self.x**2,
                )
            growth = self.dressed_growth if opens_gap else self.walks.growth(steps.onward)
            ends.append((steps.onward * (_GAPLESS / growth if self._is_pinned else 1.0), rest))
        change, rest = map(np.subtract, *ends)
        weights = self.rule.weights * ((self.rule.omega > 0) | has_static)
        return float(weights @ self._slope(change) + rest) / (2 * step)

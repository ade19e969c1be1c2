"""The fluctuations about one solution on the tree, as the loops of a real lattice return them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._model.topology import Topology
from ..network.network import Push
from ..response import Point
from .feedback import Vertex, softest_field
from .frequencies import Frequencies
from .self_energy import root_above, vortex_onset
from .steps import ByLink, Steps
from .walks import Walks

# The growth of a gapless mode, which rounding must not carry beyond 1.
_GAPLESS = 1 - 1e-9
# Of the differences, as a share of what changes the tree appreciably.
_STEP = 3e-4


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
        self.bare = Steps.of(point.network, point.messages, self.rule.omega)
        self.growth, self.field, self.vertex = self.walks.growth(self.bare.onward), None, None
        # No transition lies halfway to the edge of the tree's band, where a symmetric bath fails.
        is_in_reach = 1e-9 < self.growth < (1 + np.sqrt(self.walks.branches)) / 2
        if soft.any() and is_in_reach and not is_gapless:
            self.field = softest_field(point.network, self.walks, self.bare, soft)
            vertex = Vertex.of(point, self.walks, self.field, self.rule)
            self.vertex = vertex if 0 < vertex.cost < np.inf else None

    def _onward(self, x: float, scale: float = 1.0) -> ByLink:
        steps = self.bare._replace(onward=scale * self.bare.onward)
        return (self.vertex.dressed(steps, self.walks, x) if self.vertex else steps).onward

    def _returned(self, x: float, scale: float = 1.0) -> Any:
        """The x that the loops give, frequency by frequency."""
        change = (self._onward(x + 1e-5, scale) - self._onward(x - 1e-5, scale)) / 2e-5
        slopes = self.walks.slope(self._onward(x, scale))(change)
        return self.rule.weights * slopes / (2 * self.vertex.cost if self.vertex else np.inf)

    def _least(self, scale: float) -> float:
        """The x below which a mode is unstable."""
        return root_above(lambda x: self.walks.growth(self._onward(x, scale)) - _GAPLESS, 0.0)

    def _consistent(self, least: float, scale: float) -> float:
        return root_above(lambda x: self._returned(x, scale).sum() - x, least)

    @functools.cached_property
    def x(self) -> float:
        """The squared order that has the same effect as the returning fluctuations."""
        return self._consistent(self._least(1.0), 1.0) if self.vertex else 0.0

    def stability(self, on_tree: float, has_vortices: bool) -> float:
        """From the tree's, which the steps meet only roughly."""
        if not self.vertex:
            return on_tree
        scale = float(np.clip(on_tree / self.growth, 0.95, 1.05))
        gapless = least = self._least(scale)

        if has_vortices:
            least = vortex_onset(lambda x: self._returned(x, scale)[0], gapless)
        x = self._consistent(least, scale)
        x = x if x > least else self._returned(least, scale).sum()
        own, critical = (self.walks.growth(self._onward(y, scale)) for y in (max(x, 0.0), least))
        return own / critical if least > gapless + 2e-7 else own

    def classical_share(self) -> float:
        """Of the self-energy, what the static fluctuations give."""
        returned = self._returned(self.x)
        return float(returned[0] / (abs(returned).sum() + 1e-300))

    @functools.cached_property
    def dressed_growth(self) -> float:
        return self.walks.growth(self._onward(self.x))

    @property
    def _is_pinned(self) -> bool:
        return self.is_gapless or self.dressed_growth > 2 * _GAPLESS - 1

    @functools.cached_property
    def steps(self) -> Steps:
        steps = self.vertex.dressed(self.bare, self.walks, self.x) if self.vertex else self.bare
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
        warming = push.temperature and push.temperature * self.beta
        step, vertex, ends = _STEP / max(self.point._size(push, changes), abs(warming)), None, []
        for shift in step, -step:
            moved = start.moved(push, changes, shift)
            rule = self._rule(self.beta / (1 + shift * warming)) if warming else self.rule
            steps, rest = (
                Steps.of(moved.network, moved.messages, rule.omega),
                rule.weights @ self._loops,
            )
            if self.vertex and self.field and self.x:
                # It is costly and matters least, so its difference is taken on one side.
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

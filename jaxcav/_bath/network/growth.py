"""How a small disturbance of the messages grows from one site to the next."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._support.arrays import loop, repeat
from ..message import diagonalised, energies
from . import seeds
from .engines import expansion
from .layout import EDGE, JOINT
from .problem import Messages, Network, PerComponent, per_link

# The sum over a component of a disturbance.
_DISTURBANCE, _MOST_POWERS = 1e-6, 300
# The first-order response of a stable message stays below 1, and that of a cat has no bound.
_CAT = 5.0
# A disturbance this large has grown in a direction that no mean shows, and would overflow.
_RUNAWAY = 1e3
# Steps from which the modes of the density are read, and the least share of one that counts.
_DENSITY_STEPS, _VISIBLE = 10, 1e-3


class _Linear:
    """The recursion for a condensate on a symmetric solution, or else for any change of one."""

    def __init__(self, network: Network, messages: Messages, charged: bool) -> None:
        self.network, self.about = network, expansion(network, messages)
        self.about.prepare(charged)
        pairs = enumerate(self.about.messages)
        self.masks = [network.symmetry(pool).allows(x) ^ charged for pool, x in pairs]
        none = [0.0 * x for x in self.masks]
        self.rests = [
            None if charged else self.about.step(network, none, (x,)) for x in network.pools
        ]

    def start(self, operators: Any) -> list[Any]:
        """The same shift of the chosen operators on every edge."""
        network, messages = self.network, self.about.messages
        each = _DISTURBANCE / network.totals(network.xp.ones(len(self.masks[EDGE]))).clip(1)
        moved = map(
            seeds.with_means,
            messages,
            network.carried(network.spread(each, EDGE)[:, None] * operators),
        )
        return [
            (x.matrices - y.matrices) * mask
            for x, y, mask in zip(moved, messages, self.masks, strict=True)
        ]

    def _on(self, pool: int, changes: list[Any]) -> tuple[list[Any], Any]:
        new, means = self.about.step(self.network, changes, (pool,))
        new = new[pool]
        if rest := self.rests[pool]:
            new, means = new - rest[0][pool], means - rest[1]
        return [*changes[:pool], new * self.masks[pool], *changes[pool + 1 :]], means

    def step(self, changes: list[Any]) -> tuple[list[Any], Any]:
        """The next changes, and what these ones do to the means behind each edge."""
        depth = self.network.layout.depth
        return self._on(
            EDGE, repeat(self.network.xp, 0, depth, lambda _, x: self._on(JOINT, x)[0], changes)
        )


def typical(network: Network, values: Float[Any, " link"]) -> PerComponent:
    xp, count = network.xp, network.totals(0 * values + 1)
    return xp.exp(network.totals(xp.log(values + 1e-12)) / count.clip(1)) * (count > 0)


def _is_cat(network: Network, messages: Messages) -> Bool[Any, " component"]:
    """Deep in a superfluid, a symmetric fit is two opposite condensates, and hardly responds."""
    message = diagonalised(messages[EDGE], network.symmetry(EDGE))
    strengths = message.operators[..., 0] ** 2 + message.operators[..., 0, :] ** 2
    gaps = abs(energies(message)) + 1 / network.ensemble.temperature.beta + 1e-12
    response = network.condensate(network.couplings[EDGE] * (strengths / gaps[:, None]).sum(axis=2))
    return (typical(network, response) > _CAT) & (network.layout.loops > 1)


def of_condensate(
    network: Network, messages: Messages, wanted: Any, precision: float, leeway: float
) -> PerComponent:
    """In the `wanted` components, to `precision` plus `leeway` times its distance from 1."""
    xp, linear = network.xp, _Linear(network, messages, charged=True)

    def power(carry: tuple) -> tuple:
        changes, last, rate, change, count = carry
        changes, means = linear.step(changes)
        factor = network.totals(network.condensate(means)) / _DISTURBANCE * wanted
        scale = xp.where(factor > 1e-9, 1 / (factor + 1e-300), 0.0)
        changes = [x * per_link(network.spread(scale, pool)) for pool, x in enumerate(changes)]
        # On a bipartite graph the two sublattices take turns.
        new = xp.sqrt(factor * last)
        return changes, factor, new, xp.maximum(abs(new - rate), change / 3), count + 1

    def runs_away(changes: list[Any]) -> Bool[Any, " component"]:
        return network.totals(abs(changes[EDGE]).max(axis=(1, 2, 3))) > _RUNAWAY

    def unsettled(carry: tuple) -> Any:
        changes, _, rate, change, count = carry
        is_rough = (change > precision + leeway * abs(rate - 1)).any()
        return ((count < 4) | (is_rough & (count < _MOST_POWERS))) & ~runs_away(changes).any()

    ones = xp.ones(network.layout.n_components)
    first = linear.start(network.ensemble.symmetry.steps), ones, ones, 0 * ones, xp.int32(0)
    changes, _, rate, *_ = loop(xp, unsettled, power, first)
    return xp.where(_is_cat(network, messages) | runs_away(changes), np.inf, rate)


def of_density(network: Network, messages: Messages) -> Float[np.ndarray, " mode"]:
    """(c - 1) λ of the modes that move a uniform solution's density. Staggered ones are < 0."""
    linear, series, sizes = _Linear(network, messages, charged=False), [], []
    changes = linear.start(1 - network.ensemble.symmetry.steps)
    for _ in range(_DENSITY_STEPS):
        changes, means = linear.step(changes)
        series.append(means[0, -1] / _DISTURBANCE * np.prod(sizes))
        sizes.append(max(abs(means[0]).max() / _DISTURBANCE, 0.1))
        changes = [x / sizes[-1] for x in changes]
    # The series is a sum of powers, whose bases Prony's method finds.
    scale = np.exp(np.log(sizes[1:]).mean())
    series = np.array(series) / scale ** np.arange(_DENSITY_STEPS)
    table = np.lib.stride_tricks.sliding_window_view(series, _DENSITY_STEPS // 2 + 1)
    left, values, right = np.linalg.svd(table[:, :-1])
    kept = values > 1e-4 * values[0] + 1e-7
    bases = np.linalg.eigvals(left[:, kept].T @ table[:, 1:] @ right[kept].T / values[kept])
    powers = bases ** np.arange(_DENSITY_STEPS)[:, None]
    shares = abs(np.linalg.lstsq(powers, series)[0])
    return scale * bases[shares > _VISIBLE * shares.sum()].real

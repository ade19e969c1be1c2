"""The observables at T = 0, and how they and the messages follow a small change."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...._support.arrays import frozen, put
from ...._support.eigen import svd
from ...ground.schmidt import IDLE
from ...message import Matrices, Message, energies, transposed
from ..layout import EDGE, SITE
from ..problem import LEAST_COUPLING, Messages, Network, Totals, flattened, reverse, shaped_like
from .stars import Pairs, Stars, State, as_matrix, as_state, cut_off, dot, ease, on_axis, response
from .sweeps import PRECISE, Schmidt, ground_states, in_own_levels, site_means

# Levels with a smaller Schmidt value hold still. Their weight is its square.
_STILL = 1e-6


def _in_fixed_gauge(change: Matrices, message: Message, width: Any) -> Matrices:
    """Without the part that only turns the basis, or shifts all levels alike."""
    gaps = energies(message)[:, :, None] - energies(message)[:, None]
    turn = (change[:, 0] * gaps / (gaps**2 + width**2))[:, None]
    change = change + turn @ message.matrices - message.matrices @ turn
    is_h = np.arange(change.shape[1])[:, None, None] == 0
    return change - change[:, :1, :1, :1] * is_h * np.eye(message.levels)


class Expansion:
    """About a fixed point. What its methods return is right to first order in their arguments."""

    def __init__(self, network: Network, messages: Messages) -> None:
        self.network, self.messages = network, in_own_levels(network, messages)
        tolerance = PRECISE + network.ensemble.rounding
        self.edges = [Schmidt.of(network, self.messages, x, tolerance) for x in network.pools]
        self.grounds = ground_states(network, self.messages, tolerance)
        self._cuts: dict[tuple[int, int], tuple] = {}

    def basis(self, kind: int, axis: int) -> tuple[Any, Any]:
        """The states that the stars of one kind send along `axis`, and M⁺ on them."""
        nodes = self.network.layout.nodes[kind]
        turn = self.edges[nodes.pools[axis]].turn()[nodes.places[:, axis] ^ 1]
        left, values, right = svd(as_matrix(self.grounds[kind][1], axis))
        values, turn = values[:, None], right @ turn
        return left * (values > IDLE) @ turn, transposed(right) * values / (
            values**2 + _STILL**2
        ) @ turn

    def prepare(self, charged: bool) -> None:
        """What every `step` shares."""
        self._precision = 1e-5 if charged else 1e-10
        for kind, nodes in enumerate(self.network.layout.nodes):
            parts, couplings, _ = self.network.gather(self.messages, nodes)
            stars, state = Stars.of(parts, couplings), self.grounds[kind][1]
            for axis in nodes.outlets:
                basis, inverse = self.basis(kind, axis)
                matrices = cut_off(stars, parts, couplings, as_state(basis, state, axis), axis)
                self._cuts[kind, axis] = basis, inverse, matrices

    def _state(self, kind: int, stars: Stars) -> State:
        parts, couplings, _ = self.network.gather(self.messages, self.network.layout.nodes[kind])
        before, ground = Stars.of(parts, couplings), self.grounds[kind]
        push = stars.apply(ground[1]) - before.apply(ground[1])
        return ground[1] + response(before, ease(parts, couplings), ground, push, self._precision)

    def moved(self, changes: list[Matrices]) -> Messages:
        new = map(Message.moved, self.messages, changes)
        return tuple(x._replace(h=(x.h + transposed(x.h)) / 2) for x in new)

    def step(self, network: Network, changes: list[Matrices], pools: Any) -> tuple[list, Any]:
        """The next changes of the messages in `pools`, and the means behind each edge."""
        messages, new = self.moved(changes), [0 * x for x in changes]
        states = [state for _, state in self.grounds]
        for kind, nodes in enumerate(network.layout.nodes):
            if (
                not (outlets := [x for x in nodes.outlets if nodes.pools[x] in pools])
                and EDGE not in pools
            ):
                continue
            parts, couplings, places = network.gather(messages, nodes)
            stars = Stars.of(parts, couplings)
            states[kind] = state = self._state(kind, stars)
            for axis in outlets:
                basis, inverse, before = self._cuts[kind, axis]
                moved = as_matrix(state - self.grounds[kind][1], axis) @ inverse
                basis = as_state(basis + moved - basis @ (transposed(basis) @ moved), state, axis)
                change = cut_off(stars, parts, couplings, basis, axis) - before
                pool = nodes.pools[axis]
                new[pool] = network.sent(new[pool], pool, places[:, axis] ^ 1, change)
        for pool in network.pools:
            width = 0.1 * (abs(self.network.couplings[pool]).max(axis=1) + LEAST_COUPLING)
            new[pool] = _in_fixed_gauge(new[pool], self.messages[pool], width[:, None, None])
        return new, site_means(network, states)

    def _weighed(self, changes: list[Matrices], power: float) -> list[Matrices]:
        weights = (x.weights(lambda s: (s + _STILL) ** power) for x in self.edges)
        return [x @ y @ x for x, y in zip(weights, changes, strict=True)]

    def origin(self) -> Float[Any, " entry"]:
        """No change, in coordinates in which a level counts as much as it is used."""
        return 0 * flattened(x.matrices for x in self.messages)

    def changes(self, point: Float[Any, " entry"]) -> list[Matrices]:
        return self._weighed(shaped_like(point, (x.matrices for x in self.messages)), -0.5)

    def mapped(self, network: Network, point: Float[Any, " entry"]) -> Float[Any, " entry"]:
        return flattened(
            self._weighed(self.step(network, self.changes(point), network.pools)[0], 0.5)
        )

    def tallied(self, network: Network, changes: list[Matrices] | None) -> tuple[Totals, list]:
        """The energy is stationary in the messages, so it has no slopes in them to go with it."""
        xp, messages = network.xp, self.moved(changes) if changes else self.messages
        on_site, bonds = (
            0 * frozen(network.sites.h),
            xp.zeros((len(network.layout.links), network.sites.operators.shape[1])),
        )
        energy = 0.0
        for kind, nodes in enumerate(network.layout.nodes):
            parts, couplings, places = network.gather(messages, nodes)
            state, centre = self.grounds[kind][1], len(parts) - 1
            # The energy is stationary, so neither the states nor the messages need move for it.
            energy += (
                nodes.copies
                * dot(state, Stars.of(*network.gather(self.messages, nodes)[:2]).apply(state)).sum()
            )
            if changes is not None:
                state = self._state(kind, Stars.of(parts, couplings))
            if nodes.pools[-1] == SITE:
                matrix = as_matrix(state, centre)
                on_site = put(on_site, places[:, -1], transposed(matrix) @ matrix)
            for axis in (x for x in nodes.outlets if nodes.pools[x] == EDGE):
                sides = (
                    [on_axis(parts[x].operators[:, m], state, x) for x in (axis, centre)]
                    for m in range(bonds.shape[1])
                )
                hops = xp.stack([dot(*x) for x in sides], axis=1)
                bonds = network.sent(bonds, EDGE, places[:, axis], -couplings[axis] * hops)
        for pool, edge in enumerate(self.edges):
            state = edge.partner * edge.values[:, None] @ transposed(edge.own)
            own = self.messages[pool]
            other = Message(reverse(own.h), reverse(own.operators), own.charges)
            shared = dot(state, Pairs.of([other, own], [network.couplings[pool]]).apply(state))
            energy -= network.layout.edge_copies[pool] @ shared[::2]
        return Totals(on_site, bonds[::2] + bonds[1::2], energy, xp.zeros(())), []

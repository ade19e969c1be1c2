"""The linearised sweep at T = 0."""

from typing import Any

import numpy as np

from ..network.layout import BLOCK, EDGE, Nodes
from ..network.message import Matrices, energies, identity, transposed
from ..network.network import LEAST_COUPLING, Changes, Messages, Network, Push, unchanged
from .eigenstates import resolvent
from .schmidt import IDLE, PRECISE, Schmidt, cut_of, ground_of, in_own_levels, stars_of
from .stars import Cut

# Levels with a smaller Schmidt value hold still. Their weight is its square.
_STILL = 1e-6


class Sender:
    """Stars in their ground states, and for each outlet the states that it sends."""

    def __init__(
        self, network: Network, messages: Messages, nodes: Nodes, turns: list[Any], precision: float
    ) -> None:
        self.nodes, self.stars = nodes, stars_of(network, messages, nodes)
        energy, self.state = ground_of(network, self.stars, nodes, 1e-2 * PRECISE)
        self.resolvent, self.cuts = resolvent(self.stars, energy, self.state, precision), {}
        for axis in nodes.outlets:
            cut, (pool, places) = (
                cut_of(network, self.stars, nodes, axis),
                network.sent(nodes, axis),
            )
            left, values, right = np.linalg.svd(cut.matrix(self.state), full_matrices=False)
            values, turn = values[:, None], right @ turns[pool][places]
            basis = left * (values > IDLE) @ turn
            inverse = transposed(right) * values / (values**2 + _STILL**2) @ turn
            images = cut.acting(basis), cut.acting(basis, backwards=True)
            self.cuts[axis] = cut, basis, inverse, images

    def forward(self, changes: list[Matrices]) -> list[Matrices]:
        """The change of the messages that are sent, from those of the branches."""
        pushed, found = self.stars.changed(changes), []
        state = self.resolvent(pushed.apply(self.state))
        for axis, (cut, basis, inverse, (forwards, backwards)) in self.cuts.items():
            moved = cut.matrix(state) @ inverse
            moved = (moved - basis @ (transposed(basis) @ moved))[:, None]
            own = Cut(pushed, axis, cut.norms).projected(basis)
            found.append(own + transposed(moved) @ forwards + transposed(backwards) @ moved)
        return found


class Linear:
    """About a fixed point. `messages` are in the basis to which its changes refer."""

    def __init__(self, network: Network, messages: Messages, precision: float) -> None:
        self.network, self.messages = network, in_own_levels(network, messages)
        edges = [Schmidt.of(network, self.messages, x, PRECISE) for x in network.layout.pools]
        turns = [x.turn() for x in edges]
        self.stages = [
            [Sender(network, self.messages, x, turns, precision) for x in stage]
            for stage in network.layout.by_stage
        ]
        self._uses = [edges[EDGE].weights(lambda s, x=x: (s + _STILL) ** x) for x in (0.5, -0.5)]

    def coordinates(self, change: Matrices) -> Any:
        """Of a change of the edges' messages, such that a level counts as much as it is used."""
        return (self._uses[0] @ change @ self._uses[0]).ravel()

    def change(self, coordinates: Any) -> Matrices:
        change = (
            self._uses[1] @ coordinates.reshape(self.messages[EDGE].matrices.shape) @ self._uses[1]
        )
        change[:, 0] = (change[:, 0] + transposed(change[:, 0])) / 2
        return change

    def _in_fixed_gauge(self, change: Matrices, pool: int) -> Matrices:
        """Without the part that only turns the basis, or shifts all levels alike."""
        matrices = self.messages[pool].matrices
        gaps = energies(matrices)[:, :, None] - energies(matrices)[:, None]
        width = 0.1 * (self.network.strongest[pool] + LEAST_COUPLING)
        turn = (change[:, 0] * gaps / (gaps**2 + width[:, None, None] ** 2))[:, None]
        change = change + turn @ matrices - matrices @ turn
        change[:, 0] -= change[:, 0, :1, :1] * identity(change.shape[-1])
        return change

    def step(self, change: Matrices, push: Push | None = None) -> Changes:
        """What a change of the edges' messages, and of the cell, does to all that are sent."""
        network, new = self.network, unchanged(self.messages)
        for stage in self.stages:
            before, sent = [change, *new[1:]], unchanged(self.messages)
            for x in stage:
                parts = network.gather_changes(self.messages, x.nodes, before, push)
                for axis, found in zip(x.nodes.outlets, x.forward(parts), strict=True):
                    pool, places = network.sent(x.nodes, axis)
                    sent[pool][places] = found
            pool = EDGE if stage is self.stages[-1] else BLOCK
            new[pool] += self._in_fixed_gauge(sent[pool], pool)
        return new

"""The linearised sweep at T > 0. It keeps the eigenvectors of the true one."""

from typing import Any

import numpy as np

from ..network.krylov import summed_series
from ..network.layout import EDGE, Nodes
from ..network.message import Matrices, natural_sizes
from ..network.network import Changes, Messages, Moduli, Network, Push, unchanged
from .sender import Sender, settings


class Linear:
    """About the messages that the senders of the `stages` were built from."""

    def __init__(self, network: Network, messages: Messages, stages: list[list[Sender]]) -> None:
        self.network, self.messages, self.stages = network, messages, stages
        width = network.heat + network.strongest[EDGE]
        self._sizes = natural_sizes(messages[EDGE].matrices, width)

    @staticmethod
    def about(network: Network, messages: Messages, moduli: Moduli | None = None) -> "Linear":
        """For changes that keep the charges up to `moduli`, by default those of `network`."""
        around, layout = settings(network, messages), network.layout
        looser = network if moduli is None else network.keeping(moduli)

        def sender(nodes: Nodes) -> Sender:
            if (x := Sender(network, messages, nodes, around)).fit:
                allowed = looser.symmetry(x.pool, x.places).allows(x.message.charges)
                x.inverse = x.fit.responding(allowed)
            return x

        return Linear(network, messages, [layout.each(sender, x) for x in layout.by_message])

    def coordinates(self, change: Matrices) -> Any:
        """Of a change of the edges' messages, such that all entries count alike."""
        return (change / self._sizes).ravel()

    def change(self, coordinates: Any) -> Matrices:
        return coordinates.reshape(self._sizes.shape) * self._sizes

    def step(self, change: Matrices, push: Push | None = None) -> Changes:
        """What a change of the edges' messages, and of the cell, does to all that are sent."""
        new = unchanged(self.messages)

        def send(x: Sender) -> None:
            new[x.pool][x.places] = x.forward([change, *new[1:]], push)

        for stage in self.stages:
            self.network.layout.each(send, stage)
        return new

    def _step_back(self, slopes: Changes) -> tuple[Matrices, Push]:
        """The transpose of `step`."""
        cell = self.network.cell
        push = Push(0 * cell.hamiltonians, 0 * cell.couplings, np.zeros(()))
        pending = [0 * slopes[EDGE], *map(np.copy, slopes[1:])]
        for stage in reversed(self.stages if slopes[EDGE].any() else self.stages[:-1]):
            found = self.network.layout.each(
                lambda x: x.backward([slopes[EDGE], *pending[1:]]), stage
            )
            for x, (in_branches, in_heat) in zip(stage, found, strict=True):
                self.network.scatter(self.messages, x.nodes, in_branches, (pending, push))
                push.temperature[...] += in_heat
        return pending[EDGE], push

    def following(self, slopes: Changes, *limits: Any) -> tuple[Push, float]:
        """From slopes in the messages to those in the cell, and the residual of that."""
        none = unchanged(self.messages)

        def sweep(x: Any) -> Any:
            back = self._step_back([x.reshape(self._sizes.shape) / self._sizes, *none[1:]])[0]
            return (back * self._sizes).ravel()

        source = slopes[EDGE] + (self._step_back([none[EDGE], *slopes[1:]])[0] if none[1:] else 0)
        total, left = summed_series(sweep, (source * self._sizes).ravel(), *limits)
        total = total.reshape(self._sizes.shape) / self._sizes
        return self._step_back([total, *slopes[1:]])[1], left

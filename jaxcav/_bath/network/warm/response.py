"""The observables at T > 0, and how they and the messages follow a small change."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...._support.arrays import take
from ...message import BROKEN, Matrices, Message
from ...warm.fidelity import pull
from ..layout import EDGE
from ..problem import Messages, Network, Totals, flattened, shaped_like
from .slopes import tally
from .sweeps import SOFT, Link, centres, frames, on_links, uncentred

# Relative to the stiffest direction, the softest that responds: to a condensate, and to the rest.
_RESPONSIVE = {True: 1e-7, False: SOFT}


def _first_order(network: Network) -> Network:
    return network._replace(ensemble=network.ensemble._replace(first_order=True))


class Expansion:
    """About a fixed point. What its methods return is right to first order in their arguments."""

    def __init__(self, network: Network, messages: Messages) -> None:
        self.network, self.messages = network, messages

    def prepare(self, charged: bool) -> None:
        """What every `step` shares."""
        self._centres = centres(self.network, self.messages)
        self._axes = (
            frames(self.network, self.messages, self._centres, _RESPONSIVE[charged], charged)
            if self.messages
            else []
        )

    def moved(self, changes: list[Matrices]) -> Messages:
        return tuple(map(Message.moved, self.messages, changes))

    def _stretched(self, network: Network, changes: list[Matrices] | None) -> Messages:
        """With β, even the soft directions must scale, or a cold state would seem to change."""
        messages = self.moved(changes) if changes else self.messages
        return tuple(x._replace(h=network.stretch * x.h) for x in messages)

    def _forces(self, network: Network, inputs: Messages, own: Messages, pools: Any) -> tuple:
        """The Gauss-Newton step of `own` towards what `inputs` send, and the means of these."""

        def step(link: Link, axes: tuple) -> Any:
            return axes[0] @ pull(*link).ravel() / axes[2]

        network = _first_order(network)
        around, steps = centres(network, inputs), [0 * x[1] for x in self._axes]
        mine = list(zip(own, around, self._axes, strict=True))
        for senders in network.layout.by_message[0]:
            if senders.pools[senders.outlets[0]] in pools:
                pool, places, found = on_links(step, network, senders, None, inputs, mine)
                steps[pool] = network.sent(steps[pool], pool, places, found)
        return steps, around[EDGE][0]

    def step(self, network: Network, changes: list[Matrices], pools: Any) -> tuple[list, Any]:
        """The next changes of the messages in `pools`, and the means behind each edge."""
        free = network._replace(periods=0 * network.periods + BROKEN)
        steps, order = self._forces(free, self.moved(changes), self.messages, pools)
        return self.changes(flattened(steps)), order

    def origin(self) -> Float[Any, " entry"]:
        """No change, as steps along the stiff directions."""
        return 0 * flattened(x[1] for x in self._axes)

    def changes(self, point: Float[Any, " entry"]) -> list[Matrices]:
        steps, found = shaped_like(point, (x[1] for x in self._axes)), []
        for step, (basis, *_), message, (_, field) in zip(
            steps, self._axes, self.messages, self._centres, strict=True
        ):
            found.append(uncentred((step[:, None] @ basis).reshape(message.matrices.shape), field))
        return found

    def mapped(self, network: Network, point: Float[Any, " entry"]) -> Float[Any, " entry"]:
        messages = self._stretched(network, self.changes(point))
        steps = flattened(self._forces(network, messages, messages, network.pools)[0])
        starts = shaped_like(point, (x[1] for x in self._axes))
        if network.layout.links.is_uniform:  # both links take the step of the one that is sent
            starts[EDGE] = take(starts[EDGE], np.array([1, 1]))
        return steps + flattened(starts) * flattened(abs(x[0]).sum(axis=2) > 0 for x in self._axes)

    def tallied(self, network: Network, changes: list[Matrices] | None) -> tuple[Totals, list]:
        """With the slopes of F in the messages."""
        return tally(_first_order(network), self._stretched(network, changes))

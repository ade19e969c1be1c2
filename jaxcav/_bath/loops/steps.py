"""How a disturbance of each frequency passes along each link of a tree."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..ground.schmidt import PRECISE, Schmidt
from ..network.layout import EDGE, Nodes, Port
from ..network.network import Messages, Network
from .propagators import Nambu, propagators

ByLink = Complex[np.ndarray, "link frequency nambu nambu"]
# The share of a site's own propagator below which that across an edge is not divided by.
_RIDGE = 0.03
# A cold edge with less weight beyond its first Schmidt state has free bosons, and a rough bath.
_UNENTANGLED = 1e-5


def adjoint(matrices: Any) -> Any:
    return matrices.conj().swapaxes(-1, -2)


class Steps(NamedTuple):
    """The propagator along a path is `onward` for each link but the last, times its `first`.

    Attributes:
        first: From the source of a link to its target.
        own: Of the source with itself.
        means: Of the source's operators.
    """

    onward: ByLink
    first: ByLink
    own: ByLink
    means: Float[np.ndarray, "link nambu"]

    @staticmethod
    def of(network: Network, messages: Messages, omega: Float[np.ndarray, " frequency"]) -> "Steps":
        """The legs of a star stand for neighbours, so two of them give a path of two links.

        Its ratio to the path of one is Rayleigh's quotient for the step. That has poles where an
        edge carries nothing, so it only corrects the step that free bosons would take.
        """
        layout, nambu = network.layout, Nambu.of(network.cell.space)
        couplings, edges, onward = [nambu.couplings(x) for x in network.couplings], {}, []

        trusts = np.ones(len(layout.links))
        if layout.cold:
            weights = (Schmidt.of(network, messages, EDGE, PRECISE).values[:, 1:] ** 2).sum(axis=1)
            trusts = weights / (weights + _UNENTANGLED)

        def edge(pool: int, place: int) -> tuple:
            """With the message as its first branch."""
            if (pool, place) not in edges:
                ends = Port(pool, place), Port(pool, back := layout.reverse[pool][place])
                green, means = propagators(network, messages, Nodes.single(ends), omega)
                edges[pool, back], edges[pool, place] = (
                    (green[::-1, ::-1], means[::-1]),
                    (green, means),
                )
            return edges[pool, place]

        for link, coupling in enumerate(couplings[EDGE]):
            *legs, centre = layout.stars[layout.receiver[EDGE, link]]
            own = legs.pop([x[:2] for x in legs].index((EDGE, link)))
            legs += [own._replace(copies=own.copies - 1)] * (own.copies > 1)
            nodes = Nodes.single([Port(EDGE, link), *legs, centre])
            star = propagators(network, messages, nodes, omega)[0]
            pair = edge(EDGE, link)[0]
            free = pair[0, 0] @ np.linalg.inv(np.eye(len(coupling)) + coupling @ pair[1, 0])
            two = one = 0 * free
            for axis, (pool, place, copies) in enumerate(legs, 1):
                two = two + star[0, axis] @ couplings[pool][place]
                one = one + copies * edge(pool, place)[0][1, 0] @ couplings[pool][place]
            strength = sum(x.copies * couplings[x.pool][x.place] for x in legs) + 0 * coupling
            one, ridge = coupling @ one, _RIDGE * coupling @ pair[1, 1] @ strength
            metric = one @ adjoint(one) + ridge @ adjoint(ridge)
            floor = 1e-6 * np.trace(metric, axis1=1, axis2=2)[:, None, None] + 1e-200
            inverse = np.linalg.inv(metric + floor * np.eye(len(coupling)))
            onward.append(
                (free + trusts[link] * (two - free @ one) @ adjoint(one) @ inverse) @ coupling
            )
        green, means = zip(*(edge(EDGE, x) for x in range(len(onward))), strict=True)
        return Steps(
            np.array(onward),
            np.array(green)[:, 0, 1],
            np.array(green)[:, 0, 0],
            np.array(means)[:, 0],
        )

    def scaled(self, factor: float) -> "Steps":
        return self._replace(onward=factor * self.onward, first=factor * self.first)

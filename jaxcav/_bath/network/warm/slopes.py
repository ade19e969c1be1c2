"""The Bethe free energy at T > 0, from stars and edges, and its slope in each branch."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...._support.arrays import added, each, frozen, put
from ...message import Matrices, Message, Strengths
from ...pair import equilibrium, slope
from ..layout import EDGE, SITE
from ..problem import Messages, Network, Totals
from .sweeps import sides, together, with_period

# F and S.
State = Float[Any, "2"]


def _both(
    network: Network, first: Message, second: Message, coupling: Strengths, period: Any
) -> tuple[State, Matrices, Matrices]:
    state = equilibrium(first, second, coupling, with_period(network.ensemble, period))
    (density,), n, m = state.densities, first.levels, second.levels
    swapped = density.reshape(n, m, n, m).transpose(1, 0, 3, 2).reshape(density.shape)
    slopes = slope(density, second, coupling), slope(swapped, first, coupling)
    return network.xp.stack(state[:2]), *slopes


def _of_edge(
    network: Network, first: Message, second: Message, coupling: Strengths, period: Any
) -> tuple[State, Float[Any, "2 matrix level level"]]:
    state, *slopes = _both(network, first, second, coupling, period)
    return state, network.xp.stack(slopes)


def of_star(
    network: Network, parts: list[Message], couplings: list[Strengths], period: Any
) -> tuple[State, list[Matrices]]:
    """The slope in the centre's h, which comes last, is its density matrix."""
    xp, (*legs, centre), ones = network.xp, parts, np.ones(len(parts[0].operators))
    nothing = Message(np.zeros((1, 1)), np.zeros((len(ones), 1, 1)), np.zeros(1, int))
    around = together(legs, couplings) if legs else nothing
    state, outer, inner = _both(network, around, centre, ones, period)
    slopes, before = [], 1
    for leg, coupling in zip(legs, couplings, strict=False):
        shape = before, leg.levels, around.levels // (before * leg.levels)
        traced = xp.einsum("maibajb->mij", outer.reshape(-1, *shape, *shape))
        slopes.append(xp.concatenate([np.ones(1), coupling])[:, None, None] * traced)
        before *= leg.levels
    return state, [*slopes, inner]


def scaling(slopes: Matrices, message: Message) -> Float[Any, "... operator"]:
    """The change of F as each operator is scaled: the energy of the bond that it couples to."""
    return (slopes[..., 1:, :, :] * message.operators).sum(axis=(-2, -1))


def tally(network: Network, messages: Messages) -> tuple[Totals, list[Matrices]]:
    """With the slopes in the messages, which would vanish if nothing were compressed."""
    xp, both, on_site = network.xp, 0.0, 0 * frozen(network.sites.h)
    bonds = xp.zeros((len(network.layout.links), network.sites.operators.shape[1]))
    slopes = [0 * frozen(x.matrices) for x in messages]
    for nodes in network.layout.nodes:
        parts, couplings, places = network.gather(messages, nodes)
        periods = network.symmetry(nodes.pools[-1], places[:, -1]).period
        states, found = each(lambda *x: of_star(network, *x), parts, couplings, periods)
        both = both + nodes.copies * states.sum(axis=0)
        for axis, pool in enumerate(nodes.pools):
            where = places[:, axis]
            if pool == SITE:
                on_site = put(on_site, where, found[axis][:, 0])
            else:
                slopes[pool] = added(slopes[pool], where, nodes.copies * found[axis])
            if pool == EDGE and axis in nodes.outlets:
                bonds = network.sent(bonds, EDGE, where, scaling(found[axis], parts[axis]))
    # Each star has one side of an edge exactly, so this sum is free of both last compressions.
    bonds = bonds[::2] + bonds[1::2]
    for pool in network.pools:
        ends, copies = sides(network, messages, pool), network.layout.edge_copies[pool]
        states, found = each(lambda *x: _of_edge(network, *x), *ends)
        both = both - copies @ states
        bonds = bonds - scaling(found[:, 0], ends[0]) if pool == EDGE else bonds
        found = copies[:, None, None, None, None] * found
        slopes[pool] = slopes[pool] - found.reshape(slopes[pool].shape)
    return Totals(on_site, bonds, *xp.asarray(both)), slopes

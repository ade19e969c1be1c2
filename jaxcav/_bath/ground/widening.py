"""Waking idle levels at T = 0, as the states that a hop reaches and no level holds."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..network.layout import BLOCK, EDGE, Nodes
from ..network.message import Message, identity, ranks, transposed
from ..network.network import Messages, Network
from .schmidt import IDLE, ROUGH, Schmidt, cut_of, ground_of, in_own_levels, polar, stars_of
from .stars import Basis, Cut

Factors = Float[np.ndarray, "link direction jump"]
Sectors = Int[np.ndarray, "node rest"]


def _unreached(cut: Cut, basis: Basis, sources: Basis, sectors: Sectors) -> tuple[Basis, Factors]:
    """The jumps from `sources` out of `basis`, over about their energy: states times factors."""
    both = np.hstack([cut.acting(sources, False, backwards) for backwards in (False, True)])
    jumps = both.swapaxes(1, 2).reshape(*basis.shape[:2], -1)
    jumps = jumps - basis @ (transposed(basis) @ jumps)
    # Equal singular values of unlike sectors must not mix.
    jumps = (
        jumps * (cut.rest.preconditioner.reshape(sectors.shape) * (1 + 1e-7 * sectors))[..., None]
    )
    jumps = jumps - basis @ (transposed(basis) @ jumps)
    left, values, right = np.linalg.svd(jumps, full_matrices=False)
    missing = (0, jumps.shape[2] - values.shape[1])
    states = np.pad(left * (values[:, None] > IDLE), ((0, 0), (0, 0), missing))
    return states, np.pad(values[..., None] * right, ((0, 0), missing, (0, 0)))


def _best(network: Network, edge: Schmidt, factors: Factors) -> Float[np.ndarray, "link direction"]:
    """For both ends of each edge, the combination of those states that a hop reaches most."""
    reverse, coupling = network.layout.links.reverse, transposed(network.cell.couplings)
    state = edge.own * edge.values[:, None] @ transposed(edge.partner)
    hop = np.einsum("st,bmn,bij->bsmitnj", 1 - identity(2), coupling, state)
    amplitudes = factors @ hop.reshape(factors.shape) @ transposed(factors[reverse])
    left, values, right = np.linalg.svd(amplitudes)
    places = np.arange(len(reverse))
    best = np.where((places < reverse)[:, None], left[..., 0], right[reverse, 0])
    # A particle and a hole come as a pair of opposite gains. The positive one keeps a + a† soft.
    gains, states = np.linalg.eigh(amplitudes[places == reverse])
    top = np.argmax(abs(gains) * (1 + 1e-6 * np.sign(gains)), axis=1)
    best[places == reverse] = states[np.arange(len(top)), :, top]
    # Where the ground state needs no more, an added particle may.
    return np.where(values[:, :1] > IDLE**2, best, identity(best.shape[1])[0])


def _with_states(basis: Basis, sectors: Sectors, states: Basis) -> Basis:
    """Columns of one sector each, in which `states` take the places of those that are idle."""
    used, turn = np.linalg.eigh(-transposed(basis) @ (basis * (1 + sectors[..., None])))
    is_idle, own = used > -0.5, np.take_along_axis(sectors, abs(states).argmax(axis=1), axis=1)
    states = states * (sectors[..., None] == own[:, None])
    states = states / (np.linalg.norm(states, axis=1, keepdims=True) + 1e-300)
    places = (is_idle * is_idle.cumsum(axis=1))[:, None] == 1 + np.arange(states.shape[2])[:, None]
    return basis @ turn + states @ places


def _woken(network: Network, messages: Messages, pool: int, stage: list[Nodes]) -> Messages:
    cuts, edge = [], Schmidt.of(network, messages, pool, ROUGH)
    turns, size = edge.turn(), 2 * len(network.cell.space.operators) * messages[pool].levels
    factors = np.empty((len(turns), size, size))
    for nodes in stage:
        stars = stars_of(network, messages, nodes)
        state = ground_of(network, stars, nodes, ROUGH)[1]
        for axis in nodes.outlets:
            cut, places = cut_of(network, stars, nodes, axis), network.sent(nodes, axis)[1]
            basis = polar((matrix := cut.matrix(state)) @ turns[places])
            charges = cut.rest.summed([x.charges for x in cut.rest.parts])
            charges = charges.reshape(*basis.shape[:2], -1)
            sectors = ranks(network.symmetry(pool, places).sectors(charges))
            sources = basis if pool == EDGE else matrix
            states, factors[places] = _unreached(cut, basis, sources, sectors)
            cuts.append((cut, places, basis, states, charges, sectors))

    best: Any = _best(network, edge, factors)[..., None] if pool == EDGE else None
    new = Message(*map(np.copy, messages[pool]))
    for cut, places, basis, states, charges, sectors in cuts:
        basis = _with_states(basis, sectors, states @ best[places] if pool == EDGE else states)
        charges = np.take_along_axis(charges, np.argmax(basis**2, axis=1)[..., None], axis=1)
        found = cut.message(basis, charges, network.idle_height)
        new.matrices[places], new.charges[places] = network.symmetry(pool, places).imposed(found)
    return in_own_levels(network, (*messages[:pool], new, *messages[pool + 1 :]))


def widened(network: Network, messages: Messages) -> Messages:
    """Each edge's message that has an idle level wakes one.

    Blocks wake all that they can: before, so that a jump on a site gets through to its edges, and
    after, so that the new levels get through to the site.
    """
    *blocks, edges = network.layout.by_stage
    for stage in [*blocks, edges, *blocks]:
        messages = _woken(network, messages, EDGE if stage is edges else BLOCK, stage)
    return messages

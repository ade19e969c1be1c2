"""Sweeps at T = 0. Each star sends its Schmidt states along every leg; on a tree that is DMRG."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...._support.arrays import loop, put, take
from ...._support.eigen import svd
from ...._thermal.iteration import fixed_point
from ...ground.schmidt import IDLE, polar
from ...message import Matrices, Message, diagonalised, natural_sizes, transposed
from ..layout import EDGE, SITE, Nodes
from ..problem import Means, Messages, Network, Round, flattened, per_link, shaped_like
from ..schedule import Rows
from .stars import (
    Pairs,
    Stars,
    State,
    as_matrix,
    as_state,
    cut_off,
    dot,
    ease,
    from_cold,
    is_awake,
    jumps,
    lowest,
    outer_sum,
)

# Beside the Schmidt values, the weight of the jumps that compete with them for a level.
_WIDENING = 1e-3
_ROUGH, PRECISE = 1e-6, 1e-11
_PLAIN_SWEEPS, _MOST_SWEEPS, _LONGEST_STEP = 6, 30, 0.2
# A level with a smaller Schmidt value follows by plain iteration.
_WEAK = 1e-3
# A gap between the states of a star and of its edge, which agree at a fixed point.
_INCONSISTENT = 1e-3


def idle_height(network: Network) -> Any:
    return 1.0


def grown(network: Network, messages: Messages, awake: tuple[int, int]) -> Messages:
    """Idle levels are woken at the start of each search, so nothing is left to do."""
    return messages


def _message(matrices: Matrices, basis: Float[Any, "node rest level"], charges: Any) -> Message:
    """With its first level at zero, and those that `basis` leaves idle above all the others."""
    h, awake = matrices[:, 0], transposed(basis) @ basis
    h = h - h[:, :1, :1] * awake
    top = dot(h, h)[:, None, None] ** 0.5 + 1
    return Message(h + top * (np.eye(h.shape[-1]) - awake), matrices[:, 1:], charges)


def _sent(network: Network, messages: Messages, pool: int, places: Any, new: Message) -> Messages:
    new = network.sent(
        messages[pool], pool, places ^ 1, network.symmetry(pool, places).imposed(new)
    )
    return (*messages[:pool], new, *messages[pool + 1 :])


def _periods(network: Network, nodes: Nodes, places: Any) -> Any:
    return network.symmetry(nodes.pools[-1], places[:, -1]).period


def widened(network: Network, messages: Messages, weight: Any = _WIDENING) -> Messages:
    """One sweep in which the states that a hop would reach can take over a level."""
    xp = network.xp

    def visit(kind: int, rows: Rows, messages: Messages) -> Messages:
        nodes = network.layout.nodes[kind]
        parts, couplings, places = network.gather(messages, nodes, rows)
        stars, periods = Stars.of(parts, couplings), _periods(network, nodes, places)
        state = from_cold(stars, parts, couplings, periods, _ROUGH)[1]
        backwards = [x._replace(operators=transposed(x.operators)) for x in parts]
        for axis in nodes.outlets:
            pool, levels = nodes.pools[axis], parts[axis].levels
            charges = outer_sum([x.charges * (k != axis) for k, x in enumerate(parts)])
            charges = as_matrix(charges, axis)[..., 0] % periods[:, None]
            readily = weight * as_matrix(ease(parts, couplings), axis)[..., :1]
            reached = (y for x in (parts, backwards) for y in jumps(x, couplings, state, axis))
            columns = [as_matrix(state, axis), *(readily * as_matrix(x, axis) for x in reached)]
            # Equal Schmidt values of unlike parity must not mix.
            left, values, _ = svd(xp.concatenate(columns, 2) * (1 + 1e-6 * charges[..., None]))
            missing = ((0, 0), (0, 0), (0, max(levels - values.shape[1], 0)))
            basis = xp.pad(left * (values[:, None] > 0.01 * IDLE), missing)[..., :levels]
            charges = xp.take_along_axis(charges, xp.argmax(basis**2, axis=1), axis=1)
            matrices = cut_off(stars, parts, couplings, as_state(basis, state, axis), axis)
            symmetry = network.symmetry(pool, places[:, axis])
            new = diagonalised(symmetry.imposed(_message(matrices, basis, charges)), symmetry)
            messages = _sent(network, messages, pool, places[:, axis], new)
        return messages

    return network.layout.by_node.run(visit, messages)


def in_own_levels(network: Network, messages: Messages) -> Messages:
    return tuple(diagonalised(x, network.symmetry(pool)) for pool, x in enumerate(messages))


class Schmidt(NamedTuple):
    """The ground state of each edge, as `partner @ values @ own.T` for either of its messages."""

    energy: Float[Any, " edge"]
    partner: Float[Any, "link level value"]
    values: Float[Any, "link value"]
    own: Float[Any, "link level value"]

    @staticmethod
    def of(network: Network, messages: Messages, pool: int, tolerance: Any) -> "Schmidt":
        xp, even = network.xp, np.arange(0, len(network.couplings[pool]), 2)
        parts = [take(messages[pool], even + 1), take(messages[pool], even)]
        couplings, periods = [network.couplings[pool][even]], network.symmetry(pool, even).period
        energy, state = from_cold(Pairs.of(parts, couplings), parts, couplings, periods, tolerance)
        left, values, right = svd(state)
        sides = left, transposed(right)
        partner, own = (xp.stack(x, 1).reshape(-1, *left.shape[1:]) for x in (sides, sides[::-1]))
        return Schmidt(energy, partner, values.repeat(2, axis=0), own)

    def turn(self) -> Float[Any, "link level level"]:
        """From the partner's levels to the message's own. A fixed point then keeps its basis."""
        return self.partner * (self.values[:, None] > IDLE) @ transposed(self.own)

    def weights(self, function: Callable[[Any], Any]) -> Float[Any, "link 1 level level"]:
        """A function of the Schmidt values, as a matrix on the message's levels."""
        return (self.own * function(self.values)[:, None] @ transposed(self.own))[:, None]


def ground_states(network: Network, messages: Messages, tolerance: Any) -> list[tuple]:
    """The energies and states of each kind of star."""
    found = []
    for nodes in network.layout.nodes:
        parts, couplings, places = network.gather(messages, nodes)
        periods = _periods(network, nodes, places)
        found.append(from_cold(Stars.of(parts, couplings), parts, couplings, periods, tolerance))
    return found


def site_means(network: Network, states: list[State]) -> Means:
    """Of the site behind each edge."""
    means = network.xp.zeros(network.sites.operators.shape[:2])
    for nodes, state in zip(network.layout.nodes, states, strict=True):
        if nodes.pools[-1] == SITE:
            sites, matrix = nodes.places[:, -1], as_matrix(state, state.ndim - 2)
            density = (transposed(matrix) @ matrix)[:, None]
            means = put(means, sites, (network.sites.operators[sites] * density).sum(axis=(2, 3)))
    return means[network.layout.links.source]


def _edge_means(network: Network, messages: Messages) -> Means:
    density = Schmidt.of(network, messages, EDGE, _ROUGH).weights(lambda s: s**2)
    return (messages[EDGE].operators * density).sum(axis=(2, 3))


def _inconsistency(network: Network, messages: Messages) -> Float[Any, ""]:
    """On a uniform lattice: how far a site and its neighbour are from the state of the edge."""
    messages = in_own_levels(network, messages)
    # Found afresh, since a sweep can keep an eigenstate that is no longer the lowest.
    states = [state for _, state in ground_states(network, messages, _ROUGH)]
    on_edge = Schmidt.of(network, messages, EDGE, _ROUGH).weights(lambda s: s**2)[0]
    means = (messages[EDGE].operators[0] * on_edge).sum(axis=(1, 2))
    gaps = [site_means(network, states)[0] - means]
    for nodes, state in zip(network.layout.nodes, states, strict=True):
        for axis in (x for x in nodes.outlets if nodes.pools[x] == EDGE):
            (matrix,) = as_matrix(state, axis)
            gaps.append(matrix.T @ matrix - on_edge)
    return abs(flattened(gaps)).max()


def _swept(network: Network, carry: tuple, turns: list[Any], tolerance: Any) -> tuple:
    def visit(kind: int, rows: Rows, carry: tuple) -> tuple:
        (messages, states), nodes = carry, network.layout.nodes[kind]
        parts, couplings, places = network.gather(messages, nodes, rows)
        stars = Stars.of(parts, couplings)
        state = lowest(stars, ease(parts, couplings), states[kind][rows], tolerance)[1]
        for axis in nodes.outlets:
            pool, back = nodes.pools[axis], places[:, axis] ^ 1
            basis = polar(as_matrix(state, axis)) @ turns[pool][back]
            matrices = cut_off(stars, parts, couplings, as_state(basis, state, axis), axis)
            new = _message(matrices, basis, messages[pool].charges[back])
            messages = _sent(network, messages, pool, places[:, axis], new)
        return messages, [*states[:kind], put(states[kind], rows, state), *states[kind + 1 :]]

    return network.layout.by_node.run(visit, carry)


def round_(
    network: Network,
    messages: Messages,
    count: Any,
    must_order: Bool[Any, " component"],
    tolerance: float,
) -> Round:
    """A fresh search is widened and takes plain sweeps. Later rounds extrapolate."""
    xp, source, is_fresh = network.xp, network.layout.links.source, count == 0
    start = in_own_levels(network, messages)
    # A visit can treble the levels. The last pass adds none, and so matches them across each edge.
    ratio = max(x.levels for x in start) / is_awake(start[EDGE]).sum(axis=1).max()
    passes = is_fresh * (1 + xp.maximum(xp.ceil(xp.log(ratio) / np.log(3.01)), 1))

    def widen(carry: tuple) -> tuple:
        new = widened(network, carry[0], _WIDENING * (carry[1] > 1))
        if network.can_oscillate:
            new = network.holding(new, _edge_means(network, carry[0]) - _edge_means(network, new))
        return new, carry[1] - 1

    start = loop(xp, lambda x: x[1] > 0, widen, (start, passes))[0]
    edges = [Schmidt.of(network, start, pool, 1e-9) for pool in network.pools]
    states = [state for _, state in ground_states(network, start, _ROUGH)]
    turns, uses = [x.turn() for x in edges], [x.weights(lambda s: s) for x in edges]
    trusts = [x.weights(lambda s: s / (s + _WEAK)) for x in edges]
    sizes = [natural_sizes(x, abs(g).max() + 1e-9) for x, g in zip(start, network.couplings)]  # noqa: B905
    first_order = network.condensate(site_means(network, states))

    def at(point: Any) -> Messages:
        return tuple(map(Message.with_matrices, start, shaped_like(point, sizes)))

    def sweep(point: Any, carry: tuple) -> tuple:
        old, (guesses, residual, _) = at(point), carry
        precision = xp.maximum(1e-2 * residual / np.sqrt(len(source)), 0.1 * PRECISE)
        new, states = _swept(network, (old, guesses), turns, precision + network.ensemble.rounding)
        order = network.condensate(site_means(network, states))
        repulsion = network.repulsion(order, first_order, must_order)
        # A matrix element counts as much as the ground state uses its two levels.
        mismatch = flattened(
            uses[x]
            @ (new[x].matrices - old[x].matrices)
            @ uses[x]
            * per_link(network.spread(repulsion, x))
            for x in network.pools
        )
        residual = xp.minimum(xp.linalg.norm(mismatch), residual)
        return flattened(x.matrices for x in new), mismatch, (states, residual, order)

    def limited(leap: Any) -> Any:
        leaps = (x @ y @ x for x, y in zip(trusts, shaped_like(leap, sizes), strict=True))
        return (xp.logical_not(is_fresh) | network.can_oscillate) * flattened(
            x / per_link(xp.maximum(abs(x / size).max(axis=(1, 2, 3)) / _LONGEST_STEP, 1.0))
            for x, size in zip(leaps, sizes, strict=True)
        )

    first = flattened(x.matrices for x in start), (states, xp.asarray(1e-2), first_order)
    aim, most = (
        tolerance + 100 * network.ensemble.rounding,
        xp.where(is_fresh & (not network.can_oscillate), _PLAIN_SWEEPS, _MOST_SWEEPS),
    )
    end = fixed_point(sweep, limited, *first, aim, most)
    new, residual = at(end.image), end.residual
    if network.layout.links.is_uniform:  # a bath of both halves of a checkerboard is no solution
        gap = _inconsistency(network, new)
        residual = xp.where(gap > _INCONSISTENT, gap, residual)
    return Round(new, end.extra[2], residual, end.steps, end.residual <= aim)

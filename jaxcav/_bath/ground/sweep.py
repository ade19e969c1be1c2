"""From a seed to the fixed point at T = 0, which is a stationary point of the energy.

Each star sends its Schmidt states along every leg. On a tree that is the density-matrix
renormalisation group.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..network.krylov import mixed
from ..network.layout import BLOCK, EDGE, SITE
from ..network.message import (
    Means,
    Message,
    centred,
    is_awake,
    natural_sizes,
    padded,
    shifted,
    transposed,
)
from ..network.network import Messages, Network, Progress, flattened, shaped_like
from .schmidt import PRECISE, ROUGH, Schmidt, cut_of, ground_of, in_own_levels, polar, stars_of
from .schmidt import edge_means as edge_means
from .schmidt import equilibrium as equilibrium
from .stars import Cut
from .widening import widened

SEED_LEVELS = 1
# The residual that is no failure, where nearly degenerate states keep the fixed point out of reach.
# And that at which a rough search ends, if it is slow.
_ACCEPTED, _ENOUGH = 1e-5, 1e-4
_MOST_ROUNDS, _PATIENCE, _LONGEST_STEP = 16, 4, 0.2


class Pace(NamedTuple):
    """Of a round: its most `steps`, the `sweeps` in each, and the `memory` of their mixing.

    Attributes:
        weak: The Schmidt value below which a level follows by plain iteration.
        fall: The share of the residual at which it ends.
        patience: As in `mixed`.
    """

    steps: int
    sweeps: int
    memory: int
    weak: float
    fall: float = 0.0
    patience: int = 0


# Beside a transition mixing multiplies every error by thousands. If that fails, only the condensate
# is extrapolated, once the errors have decayed. Many loose clusters do best without any mixing.
_PLAIN, _BOLD, _WARY = Pace(1, 2, 0, 1.0), Pace(40, 1, 8, 1e-3), Pace(10, 6, 2, 0.1, 1e-2)
_STEADY = Pace(40, 1, 0, 1.0)


def _swept(
    network: Network, messages: Messages, turns: list[Any], states: list[Any], tolerance: float
) -> tuple[Messages, Float[np.ndarray, "site operator"]]:
    """And the means of the sites. `states` has a guess for each visit, or None, and is updated."""
    new, space = tuple(Message(x.matrices.copy(), x.charges) for x in messages), network.cell.space
    means = np.zeros((network.layout.links.n_sites, len(space.operators)))
    for visit, nodes in enumerate(network.layout.by_node):
        stars = stars_of(network, new, nodes)
        states[visit] = state = ground_of(network, stars, nodes, tolerance, states[visit])[1]
        if nodes.pools[-1] == SITE:
            flat = state.reshape(len(state), -1, state.shape[-1])
            means[nodes.places[:, -1]] = np.einsum(
                "bij,mij->bm", transposed(flat) @ flat, space.operators
            )
        for axis in nodes.outlets:
            cut, (pool, places) = cut_of(network, stars, nodes, axis), network.sent(nodes, axis)
            basis = polar(cut.matrix(state)) @ turns[pool][places]
            found = cut.message(basis, new[pool].charges[places], network.idle_height)
            new[pool].matrices[places] = network.symmetry(pool, places).imposed(found).matrices
    return new, means


def _can_oscillate(network: Network) -> bool:
    """On a lattice, a density or a species that repels itself overshoots in plain iteration."""
    space = network.cell.space
    return not network.layout.links.is_finite and (any(space.is_neutral) or len(space.moduli) > 1)


def woken(network: Network, messages: Messages) -> Messages:
    """With all the levels of the layout, which are added one at a time."""
    layout, messages = network.layout, in_own_levels(network, messages)
    levels, awake = layout.levels, is_awake(messages[EDGE].matrices).sum(axis=1).max()
    for count in range(min(awake + 1, levels[EDGE]), levels[EDGE] + 1):
        sizes = max(count, messages[EDGE].levels), levels[BLOCK]
        old = tuple(
            padded(x, n, network.idle_height) for x, n in zip(messages, sizes, strict=False)
        )
        new = widened(network, old)
        turns = [Schmidt.of(network, new, pool, ROUGH).turn() for pool in layout.pools]
        new = _swept(network, new, turns, [None] * len(layout.by_node), ROUGH)[0]
        if _can_oscillate(network) and network.cell.space.is_neutral.any():
            before, after = (edge_means(network, x, EDGE) for x in (old, new))
            held = shifted(new[EDGE].matrices, (before - after) * network.cell.space.is_neutral)
            new = Message(held, new[EDGE].charges), *new[1:]
        messages = in_own_levels(network, new)
    return messages


def _inconsistency(network: Network, messages: Messages) -> float:
    """How far the stars are from the states of their edges, with which a fixed point agrees."""
    on_edges, gaps = Schmidt.of(network, messages, EDGE, PRECISE).weights(np.square)[:, 0], []
    for nodes in network.layout.nodes:
        # Found afresh, since a sweep can keep an eigenstate that is no longer the lowest.
        stars = stars_of(network, messages, nodes)
        state = ground_of(network, stars, nodes, PRECISE)[1]
        for axis in (x for x in nodes.outlets if nodes.pools[x] == EDGE):
            matrix = Cut(stars, axis).matrix(state)
            gaps.append(transposed(matrix) @ matrix - on_edges[nodes.places[:, axis]])
    return float(abs(flattened(gaps)).max())


def _round(
    network: Network, start: Messages, deflated: Any, pace: Pace, last: float
) -> tuple[Messages, Means, float, int]:
    """Some sweeps in one basis, and where they end, with the residual and their number."""
    layout = network.layout
    edges = [Schmidt.of(network, start, pool, 10 * PRECISE) for pool in layout.pools]
    turns, uses = [x.turn() for x in edges], [x.weights(lambda s: s) for x in edges]
    trusts = [x.weights(lambda s: s / (s + pace.weak)) for x in edges]
    sizes = [natural_sizes(x.matrices, network.strongest[k] + 1e-9) for k, x in enumerate(start)]
    states, orders, means, least = [None] * len(layout.by_node), [], np.zeros(0), 1e-2

    def at(point: Any) -> Messages:
        return tuple(
            Message(x, y.charges) for x, y in zip(shaped_like(point, sizes), start, strict=True)
        )

    def sweep(point: Any) -> tuple:
        nonlocal means, least
        # Near a transition the extrapolation multiplies every error by thousands.
        share = 1e-2 if layout.links.is_finite else 1e-5
        precision = share * least / np.sqrt(len(layout.links))
        old = new = at(point)
        for _ in range(pace.sweeps):
            new, means = _swept(network, new, turns, states, max(precision, 1e-2 * PRECISE))
        # A matrix element counts as much as the ground state uses its two levels.
        changes = [
            x @ (y.matrices - z.matrices) @ x for x, y, z in zip(uses, new, old, strict=True)
        ]
        least = min(float(np.linalg.norm(flattened(changes))), least)
        if deflated is not None:
            # This takes away the zero at the unstable solution, which would draw the extrapolation.
            orders.append(np.bincount(deflated.ravel(), abs(means).ravel())[deflated])
            factors = orders[0] / (orders[-1] + 1e-6 * orders[0] + 1e-300)
            factors = np.where(deflated > 0, factors, 1.0).prod(axis=1)
            changes = [
                x * factors[y, None, None, None]
                for x, y in zip(changes, layout.owners, strict=False)
            ]
        return flattened(x.matrices for x in new), flattened(changes)

    def limited(leap: Any) -> Any:
        # Extrapolated noise could turn a weak level into a false ground state. So it only keeps
        # its balance with the partner's mean.
        parts = shaped_like(leap, sizes)
        for pool, (x, trust, use) in enumerate(zip(parts, trusts, uses, strict=True)):
            field = network.fields(pool, (use @ use * x[:, 1:]).sum(axis=(2, 3)))
            balance = start[pool].matrices - centred(start[pool].matrices, None, field)
            x[...] = trust @ (x - balance) @ trust + balance
            x /= np.maximum(
                abs(x / sizes[pool]).max(axis=(1, 2, 3), keepdims=True) / _LONGEST_STEP, 1
            )
        return flattened(parts)

    aim = max(_aim(network), pace.fall * last)
    steps = enumerate(
        mixed(sweep, limited, flattened(x.matrices for x in start), pace.memory, pace.patience), 1
    )
    count, (image, residual) = next(x for x in steps if x[0] == pace.steps or not x[1][1] > aim)
    return at(image), means[layout.links.source], residual, count * pace.sweeps


def _aim(network: Network) -> float:
    return PRECISE * len(network.layout.links) + 100 * network.rounding


def rounds(
    network: Network,
    messages: Messages,
    deflated: Int[np.ndarray, "site operator"] | None = None,
    is_rough: bool = False,
    is_near: bool = False,
) -> Iterator[Progress]:
    """`deflated` labels the clusters that must have a condensate, from 1 on.

    A search that `is_rough` spends no further round on the last digits. A start that `is_near` has
    the right levels already.
    """
    messages = messages if is_near else woken(network, messages)
    steps, residuals, is_steady = 0, [1.0], False
    for count in range(_MOST_ROUNDS):
        last = residuals[-1]
        pace = _BOLD._replace(weak=min(_BOLD.weak, 100 * last))
        if count < 2 and not (is_near or _can_oscillate(network)):
            # Sweeps leave a fixed point that keeps the wrong level. Mixing would settle on it.
            pace = pace._replace(patience=_PATIENCE) if count else _PLAIN
        found = _round(network, messages, deflated, _STEADY if is_steady else pace, last)
        if count and deflated is not None and not found[2] < last:
            steps, found = steps + found[3], _round(network, messages, deflated, _WARY, last)
        elif count and deflated is None and network.layout.links.is_finite:
            is_steady ^= not found[2] < last / 2
        messages, means, residual, more = found
        messages, steps = in_own_levels(network, messages), steps + more
        residuals.append(residual)
        # Nothing more is to be had once three rounds have not halved the residual.
        is_stuck = count > 3 and not min(residuals[-3:]) < min(residuals[:-3]) / 2
        is_done = residual <= _aim(network) or count + 1 == _MOST_ROUNDS or np.isnan(residual)
        is_done = is_done or (is_stuck and not _ACCEPTED < residual < _BOLD.weak)
        is_done = is_done or (is_rough and count > 0 and residual <= _ENOUGH)
        if is_done and _can_oscillate(network):  # a bath of both halves of a checkerboard is none
            gap = _inconsistency(network, messages)
            residual = max(gap, residual) if gap > _ACCEPTED else residual
        is_settled = is_done and residual <= (_ENOUGH if is_rough else _ACCEPTED)
        yield Progress(network, messages, means, residual, steps, is_settled)
        if is_done:
            return

"""From a seed to the fixed point at T > 0, by Newton's method on the sweep.

Some changes of a bath hardly alter the message, and a fit would creep along them without end. They
are damped, and the search ends when its step no longer moves the messages themselves.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..network.krylov import summed_series
from ..network.layout import BLOCK, EDGE, Nodes
from ..network.message import (
    Matrices,
    Means,
    Message,
    centred,
    cut_down,
    diagonalised,
    natural_sizes,
    padded,
    shared_out,
)
from ..network.network import Messages, Network, Progress
from .linear import Linear
from .sender import Sender, settings, star_of
from .sender import edge_means as edge_means
from .widening import with_level

SEED_LEVELS = 3
# In natural sizes, of one fit and of what Newton's method adds to it.
_LONGEST_STEP = 0.3
# For three levels: the last step, as the root of an energy, and the damping of the first.
_TOLERANCE, _DAMPING = 5e-4, 1e-4
# What each further level takes off both, and each further step off the damping and the lag.
_FINER = 0.4
# From this step on the damping rises again, since the fit is going round its best.
_FEWEST_STEPS, _PATIENCE, _MOST_STEPS = 3, 10, 40
# Of the linear solution for one step.
_PRECISION, _MOST_LINEAR_SWEEPS = 0.05, 25


def equilibrium(
    network: Network, parts: list[Message], nodes: Nodes
) -> tuple[Any, Any, list[Matrices]]:
    """F and S of some stars, and the slope of F in each branch."""
    star = star_of(network, parts, nodes)
    on_legs = shared_out(star.slope(), [x.levels for x in parts[:-1]])
    return star.free_energy, star.entropy, [*on_legs, star.slope(first=False)]


def widened(network: Network, messages: Messages) -> Messages:
    """With one more level in each pool that lacks any."""
    around = settings(network, messages)
    sizes = [min(x.levels + 1, n) for x, n in zip(messages, network.layout.levels, strict=False)]
    new = [padded(x, n, 0.0) for x, n in zip(messages, sizes, strict=True)]

    def widen(nodes: Nodes) -> None:
        pool, places = network.sent(nodes, *nodes.outlets)
        if sizes[pool] > messages[pool].levels:
            x = Sender(network, messages, nodes, around)
            found = with_level(x.fit) if x.target.levels > sizes[pool] else x.copy(sizes[pool])
            new[pool].matrices[places], new[pool].charges[places] = found

    network.layout.each(widen, [x for stage in network.layout.by_message for x in stage])
    return tuple(diagonalised(x, network.symmetry(pool)) for pool, x in enumerate(new))


def stepped(
    network: Network, messages: Messages, damping: float, lag: float, holds_edges: bool = False
) -> tuple[Messages, Means, float]:
    """The next messages, the means of these ones, and how far the edges' have moved.

    A `lag` shortens Newton's step towards plain iteration, which is safer from afar.
    """
    around, stages, curvatures = settings(network, messages), [], {}
    new = tuple(Message(*map(np.copy, x)) for x in messages)

    def send(nodes: Nodes) -> Sender:
        x = Sender(network, (messages[EDGE], *new[1:]), nodes, around)
        matrices, charges = new[x.pool]
        if not x.fit:
            matrices[x.places], charges[x.places] = x.copy(x.message.levels)
            return x
        curvature = x.fit.curvature(x.setting.symmetry.allows(x.message.charges))
        x.inverse = curvature.inverse(damping)
        step = x.inverse(x.fit.gradient())
        matrices[x.places] += x.uncentred(step * cut_down(step, x.fit.sizes, _LONGEST_STEP))
        if x.pool == EDGE:
            curvatures[x] = curvature
        return x

    for stage in network.layout.by_message[: -1 if holds_edges else None]:
        stages.append(network.layout.each(send, stage))
    if holds_edges:
        return new, around[EDGE].mean, 0.0

    linear, tried = Linear(network, messages, stages), []

    def sweep(x: Any) -> Any:
        tried.append((x, linear.step(linear.change(x) / (1 + lag))))
        return linear.coordinates(tried[-1][1][EDGE])

    source = linear.coordinates(new[EDGE].matrices - messages[EDGE].matrices)
    total, _ = summed_series(sweep, source, _PRECISION, _MOST_LINEAR_SWEEPS)
    for pool, ((matrices, _), setting) in enumerate(zip(new, around, strict=True)):
        # What was tried is an orthonormal basis for the total, whose image needs no further sweep.
        leap = sum(((x @ total) * y[pool] for x, y in tried), 0 * matrices)
        matrices += leap * cut_down(leap, natural_sizes(matrices, setting.width()), _LONGEST_STEP)
    total = linear.change(total)
    moves = (
        y.distance(centred(total[x.places], None, x.setting.field)) for x, y in curvatures.items()
    )
    return new, around[EDGE].mean, float(np.max([0.0, *map(np.max, moves)]))


def rounds(
    network: Network,
    messages: Messages,
    deflated: Any = None,
    is_rough: bool = False,
    is_near: bool = False,
) -> Iterator[Progress]:
    """Levels are added one at a time, until the messages have those of the layout.

    Newton's method nears a condensate from above, so nothing needs to be `deflated`. A search
    that `is_rough` ends as if it had two levels less, which serves values but not a stability.
    From a start that `is_near`, the first steps are left out.
    """
    levels, count = network.layout.levels, 0
    fineness = _FINER ** max(levels[EDGE] - SEED_LEVELS, 0)
    if messages[1:] and messages[BLOCK].levels == messages[EDGE].levels < levels[EDGE]:
        # Blocks that are new to this rung would spoil the edges before they are fitted.
        for _ in range(_FEWEST_STEPS):
            messages = stepped(network, messages, _DAMPING, _FINER, holds_edges=True)[0]
    while any(x.levels < n for x, n in zip(messages, levels, strict=False)):
        if count or messages[EDGE].levels <= SEED_LEVELS or messages[EDGE].levels == levels[EDGE]:
            # What two levels lack shows only once they are fitted, and the third may be the last.
            is_last = messages[EDGE].levels < levels[EDGE] == SEED_LEVELS
            for _ in range(_FEWEST_STEPS if is_last else 1):
                messages = stepped(network, messages, _DAMPING, _FINER)[0]
        messages, count = widened(network, messages), count + 1

    tolerance = _TOLERANCE * min(fineness / _FINER ** (2 * is_rough), 1.0)
    tolerance, moved = tolerance + np.sqrt(network.rounding), 0.0
    for step in range((_FEWEST_STEPS - 1) * is_near, _MOST_STEPS):
        damping = _DAMPING * max(_FINER**step, 0.1 * fineness) * 1.5 ** max(step - _PATIENCE, 0)
        before = moved
        messages, means, moved = stepped(network, messages, damping, _FINER ** (step + 1))
        # One short step may only be passing a saddle.
        allowed = tolerance if step + 1 < _MOST_STEPS else max(tolerance, _TOLERANCE)
        is_done = step + 1 >= _FEWEST_STEPS and max(moved, before / 2) < allowed
        yield Progress(network, messages, means, moved, count + step + 1, is_done)
        if is_done or not np.isfinite(moved):
            return

"""Sweeps at T > 0. Each message is the bath nearest to the star that sends it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...._support.arrays import each, frozen, namespace, repeat, take
from ...._support.eigen import eigh
from ...._thermal.iteration import Iterate, fixed_point
from ...message import (
    Matrices,
    Message,
    Strengths,
    attached,
    centred,
    diagonalised,
    natural_sizes,
    padded,
    projected,
    summed,
)
from ...pair import equilibrium, frame, unit_moves, width
from ...problem import Ensemble
from ...warm.fidelity import FIRST_DAMPING, fitted, pull
from ...warm.growth import IDLE_HEIGHT, compressed
from ..layout import EDGE, Nodes
from ..problem import (
    LEAST_COUPLING,
    Means,
    Messages,
    Network,
    Round,
    flattened,
    per_link,
    reverse,
    shaped_like,
)
from ..schedule import Rows

# Sweeps that shape the baths, and steps of each fit. A forest needs one sweep, and loops several.
_SHAPING = {True: (1, 6), False: (2, 2)}
_MOST_SWEEPS, _LONGEST_STEP = 30, 0.1
# Relative to the stiffest direction of a message, the softest that a fixed point is solved for.
SOFT = 1e-3
# A fixed point further than this from where its baths were shaped has them shaped again.
_NEAR, _FAR = 0.05, 0.2
# In units of T: a coupling of the densities whose effect heat still smooths.
_SMOOTH = 3.0


class Link(NamedTuple):
    """A message and the exact branch that it stands for, both centred, and how to compare them."""

    message: Message
    exact: Message
    coupling: Strengths
    ensemble: Ensemble


def idle_height(network: Network) -> Any:
    return IDLE_HEIGHT / network.ensemble.temperature.beta + 1.0


def with_period(ensemble: Ensemble, period: Any) -> Ensemble:
    return ensemble._replace(symmetry=ensemble.symmetry._replace(period=period))


def together(legs: list[Message], weights: list[Strengths]) -> Message:
    """Independent branches as one, with the weighted sum of their operators."""
    total = legs[0]._replace(operators=weights[0][:, None, None] * legs[0].operators)
    for leg, weight in zip(legs[1:], weights[1:], strict=False):
        total = summed(total, leg, (np.ones(len(weight)), weight))
    return total


def exact_branch(parts: list[Message], couplings: list[Strengths], cut: int) -> Message:
    """One star without its first leg, or a junction without its centre."""
    if cut:
        return together(parts[:-1], [x / couplings[-1] for x in couplings])
    if len(parts) == 2:
        return parts[-1]
    return attached(parts[-1], together(parts[1:-1], couplings[1:]), np.ones(len(couplings[0])))


def sides(network: Network, messages: Messages, pool: int) -> tuple:
    """For `each`: the two messages of every edge, its coupling and its period."""
    even = np.arange(0, len(network.couplings[pool]), 2)
    pair = take(messages[pool], even), take(messages[pool], even + 1)
    return *pair, network.couplings[pool][even], network.symmetry(pool, even).period


def edge_means(network: Network, messages: Messages) -> list[Means]:
    """⟨O⟩ of each message beside its partner."""
    xp, steps = network.xp, network.ensemble.symmetry.steps

    def both(first: Message, second: Message, coupling: Strengths, period: Any) -> Any:
        has_mean, n = steps % period == 0, first.levels
        if xp is np and not has_mean.any():
            return np.zeros((2, len(steps)))
        (density,) = equilibrium(
            first, second, coupling, with_period(network.ensemble, period)
        ).densities
        density = density.reshape(n, n, n, n)
        ends = (first, density.trace(0, 1, 3)), (second, density.trace(0, 0, 2))
        return has_mean * xp.stack([(x.operators * y).sum(axis=(1, 2)) for x, y in ends])

    found = (each(both, *sides(network, messages, pool)) for pool in network.pools)
    return [x.reshape(-1, len(steps)) for x in found]


def centres(network: Network, messages: Messages) -> list[tuple[Means, Means]]:
    """The mean of each message, and the mean field of its partner."""
    means = edge_means(network, messages)
    return [(x, g * reverse(x)) for x, g in zip(means, network.couplings, strict=True)]


def uncentred(change: Matrices, field: Any) -> Matrices:
    """The change of a message that makes this change of its centred form."""
    push = (field[..., None, None] * change[..., 1:, :, :]).sum(axis=-3, keepdims=True)
    is_h = np.arange(change.shape[-3])[:, None, None] == 0
    return change + is_h * (push + push.swapaxes(-1, -2))


def probe(coupling: Strengths, ensemble: Ensemble) -> Strengths:
    """The coupling to the mirror image, which must attract. Absent hopping stays absent.

    A V beyond the hopping and a few T is cut down, or the pair would jump to a density of its own.
    """
    xp, size, hops = namespace(coupling), abs(frozen(coupling)), ensemble.symmetry.steps > 0
    is_absent = (size == 0) & hops & (size.max(axis=-1, keepdims=True) > 0)
    most = (size * hops).max(axis=-1, keepdims=True) + _SMOOTH / ensemble.temperature.beta
    return xp.maximum(xp.minimum(size, most), LEAST_COUPLING) * ~is_absent


def on_links(
    function: Callable[..., Any],
    network: Network,
    senders: Nodes,
    rows: Rows | None,
    inputs: Messages,
    own: list[tuple],
) -> tuple[int, Any, Any]:
    """The pool and places of the messages that some stars send, and `function(link, *more)` there.

    `own` has for each pool the messages, their centres, and any more.
    """
    parts, couplings, places = network.gather(inputs, senders, rows)
    (cut,) = senders.outlets
    pool, places = senders.pools[cut], places[:, cut] ^ 1

    def one(
        parts: list, couplings: list, period: Any, message: Message, centre: tuple, *more: Any
    ) -> Any:
        link = Link(
            centred(message, *centre),
            centred(exact_branch(parts, couplings, cut), *centre),
            probe(couplings[cut], network.ensemble),
            with_period(network.ensemble, period),
        )
        return function(link, *more)

    periods = network.symmetry(pool, places).period
    return pool, places, each(one, parts, couplings, periods, *take(own[pool], places))


def _within_range(message: Message, link: Link) -> Message:
    """With no density that the exact branch cannot have.

    The fit hardly sees that of a rare level, and a strong V would make such a level the lowest.
    """
    if link.ensemble.symmetry.steps.all():
        return message
    xp, exact, own = namespace(message.h), link.exact.operators[-1], message.operators[-1]
    possible, (values, states) = eigh((exact + exact.T) / 2)[0], eigh((own + own.T) / 2)
    excess = states * (values - xp.clip(values, possible[0], possible[-1])) @ states.T
    is_density = (link.ensemble.symmetry.steps == 0)[:, None, None]
    return message._replace(operators=message.operators - is_density * excess)


def _refitted(
    network: Network, messages: Messages, fit: Callable[[int, Link], Message]
) -> Messages:
    (senders, schedule), around = network.layout.by_message, centres(network, messages)

    def fitted_or_exact(pool: int, link: Link) -> Message:
        if link.exact.levels <= link.message.levels:
            exact = diagonalised(link.exact, link.ensemble.symmetry)
            return padded(exact, link.message.levels, idle_height(network))
        return diagonalised(_within_range(fit(pool, link), link), link.ensemble.symmetry)

    def visit(kind: int, rows: Rows, messages: Messages) -> Messages:
        own = list(zip(messages, around, strict=True))
        refit = functools.partial(fitted_or_exact, senders[kind].pools[senders[kind].outlets[0]])
        pool, places, new = on_links(refit, network, senders[kind], rows, messages, own)
        new = centred(new, *(-x[places] for x in around[pool]))
        return (
            *messages[:pool],
            network.sent(messages[pool], pool, places, new),
            *messages[pool + 1 :],
        )

    new = schedule.run(visit, messages)
    if network.can_oscillate:
        return network.holding(new, around[EDGE][0] - edge_means(network, new)[EDGE])
    return new


def grown(network: Network, messages: Messages, awake: tuple[int, int]) -> Messages:
    """Wakes all levels beyond the first `awake` of each pool."""
    if all(x.levels == count for x, count in zip(messages, awake, strict=False)):
        return messages

    def fit(pool: int, link: Link) -> Message:
        guess = projected(link.message, np.eye(link.message.levels)[:, : awake[pool]])
        guess = diagonalised(guess, link.ensemble.symmetry)
        return fitted(compressed(guess, link.message.levels, *link[1:]), *link[1:], 2)

    return _refitted(network, messages, fit)


def frames(
    network: Network, messages: Messages, around: list[tuple], cut: Any, charged: bool = False
) -> list[tuple]:
    """For each message: its stiff directions, their rates, and the stiffness of the hardest.

    Along each direction a unit step moves the message as far as one along the hardest.
    """
    xp = network.xp

    def one(message: Message, centre: tuple, coupling: Strengths, period: Any) -> tuple:
        ensemble, message = with_period(network.ensemble, period), centred(message, *centre)
        allowed, count = (
            ensemble.symmetry.allows(message) ^ charged,
            len(unit_moves(*message.matrices.shape[:2])),
        )
        if xp is np and not allowed.any():
            return np.zeros((count, allowed.size)), np.zeros(count), np.ones(())
        found = frame(message, allowed, probe(coupling, ensemble), ensemble)
        top, missing = found.stiffness[-1] + ensemble.rounding, count - len(found.stiffness)
        basis = found.directions * (found.whitening(cut, ensemble) * xp.sqrt(top))[:, None]
        rates = found.stiffness / (found.stiffness + FIRST_DAMPING * top)
        return xp.pad(basis, ((0, missing), (0, 0))), xp.pad(rates, (0, missing)), top

    found = [
        each(one, messages[x], around[x], network.couplings[x], network.symmetry(x).period)
        for x in network.pools
    ]
    if network.layout.links.is_uniform:  # rounding could give its two links opposite directions
        found[EDGE] = take(found[EDGE], np.array([1, 1]))
    return found


def sizes_of(network: Network, messages: Messages) -> list[Matrices]:
    temperature = network.ensemble.temperature
    return [
        natural_sizes(x, width(probe(g, network.ensemble), temperature))
        for x, g in zip(messages, network.couplings, strict=True)
    ]


def _cut_down(change: Matrices, sizes: Matrices) -> Any:
    xp = namespace(change)
    return 1 / xp.maximum(abs(change / sizes).max(axis=(-3, -2, -1)) / _LONGEST_STEP, 1.0)


def _stepped(network: Network, messages: Messages, axes: list[tuple], sizes: list) -> tuple:
    """One Gauss-Newton step for each message, the steps, and the condensate before them."""
    (senders, schedule), around = network.layout.by_message, centres(network, messages)

    def step(link: Link, axes: tuple, sizes: Matrices) -> tuple:
        basis, rates, top = axes
        step = rates * (basis @ pull(*link).ravel()) / top
        change = (step @ basis).reshape(sizes.shape)
        share = _cut_down(change, sizes)
        return share * change, share * step * top / (top + 1e8 * link.ensemble.rounding)

    def visit(kind: int, rows: Rows, carry: tuple) -> tuple:
        messages, steps = map(list, carry)
        own = list(zip(messages, around, axes, sizes, strict=True))
        pool, places, (change, taken) = on_links(step, network, senders[kind], rows, carry[0], own)
        new = take(messages[pool], places).moved(uncentred(change, around[pool][1][places]))
        messages[pool], steps[pool] = network.sent(
            (messages[pool], steps[pool]), pool, places, (new, taken)
        )
        return tuple(messages), steps

    return *schedule.run(visit, (messages, [0 * x[1] for x in axes])), network.condensate(
        around[EDGE][0]
    )


def round_(
    network: Network,
    messages: Messages,
    count: Any,
    must_order: Bool[Any, " component"],
    tolerance: float,
) -> Round:
    """Shapes the baths, and then solves for the fixed point with their soft directions held."""
    xp, (sweeps, steps) = network.xp, _SHAPING[not network.layout.loops.any()]
    shape = functools.partial(_refitted, network, fit=lambda _, link: fitted(*link, steps))
    start = repeat(xp, 0, sweeps, lambda _, x: shape(x), messages)
    around, sizes = centres(network, start), sizes_of(network, start)
    # A search that lingers has soft directions without a fixed point.
    axes = frames(network, start, around, SOFT * 2.0 ** xp.clip(count - 2, 0, 5))
    first_order, origin = network.condensate(around[EDGE][0]), flattened(x.matrices for x in start)

    def at(point: Any) -> Messages:
        return tuple(map(Message.with_matrices, start, shaped_like(point, sizes)))

    def sweep(point: Any, carry: tuple) -> tuple:
        new, steps, order = _stepped(network, at(point), axes, sizes)
        repulsion = network.repulsion(order, first_order, must_order)
        mismatch = flattened(
            x * network.spread(repulsion, pool)[:, None] for pool, x in enumerate(steps)
        )
        # Anderson mixing wants as many entries here as the point has.
        mismatch = xp.pad(mismatch, (0, len(point) - len(mismatch)))
        return flattened(x.matrices for x in new), mismatch, order

    def limited(leap: Any) -> Any:
        parts = zip(shaped_like(leap, sizes), sizes, strict=True)
        return flattened(x * per_link(_cut_down(x, size)) for x, size in parts)

    def distance(end: Iterate) -> Float[Any, ""]:
        """In the directions that matter: the root of the mean over the edges."""
        change = shaped_like(end.image - origin, sizes)[EDGE] / sizes[EDGE]
        basis = axes[EDGE][0] / sizes[EDGE].reshape(len(change), 1, -1)
        along = (basis @ change.reshape(len(change), -1, 1))[..., 0] / (
            (basis**2).sum(axis=2) + 1e-300
        )
        return xp.sqrt((along**2).sum(axis=1).mean())

    end = fixed_point(
        sweep, limited, origin, first_order, tolerance, _MOST_SWEEPS, lambda x: distance(x) < _FAR
    )
    is_settled = (end.residual <= tolerance) & (distance(end) < _NEAR)
    return Round(at(end.image), end.extra, end.residual, sweeps + end.steps, is_settled)

"""What the compression takes from the observables at first order, so that it can be put back.

The free energy is stationary in the exact messages, so its error is of second order. A site's
observables have one of first order, which is large where heat excites a few particles. The total
derivatives of the free energy, with the messages following, are of second order again. One adjoint
problem gives them all: its sources are the slopes of F in the messages, and it runs the sweep
backwards.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from ...._support.arrays import added, each, namespace, take
from ...._thermal.iteration import fixed_point
from ...message import Matrices, Message, Strengths, centred, mirrored
from ...pair import equilibrium
from ..layout import EDGE, SITE
from ..problem import Messages, Network, Totals, flattened, per_link, shaped_like
from ..schedule import Rows
from .slopes import of_star, scaling, tally
from .sweeps import centres, frames, probe, sizes_of, uncentred, with_period

# Relative to the stiffest direction, the softest along which a message follows.
_RESPONSIVE = 1e-5
# The largest move of a message in a difference quotient, in its natural size.
_NUDGE = 1e-5
# A slope that is only rounding.
_NOTHING = 1e-10
_MOST_SWEEPS = 40


class _Fit(NamedTuple):
    """A star, and the message that was fitted to it, with its centre, frame and natural sizes."""

    parts: list[Message]
    couplings: list[Strengths]
    period: Any
    message: Message
    centre: tuple[Strengths, Strengths]
    axes: tuple
    sizes: Matrices

    def overlap(self, network: Network, cut: int, message: Message) -> tuple[Any, list[Matrices]]:
        """The S of the fidelity of `message`, and the slopes of its F in the star's branches."""
        ensemble, (mean, field) = with_period(network.ensemble, self.period), self.centre
        coupling = probe(self.couplings[cut], ensemble)
        image, own = mirrored(centred(message, mean, field)), centred(self.message, mean, field)
        alone = equilibrium(image, own, coupling, ensemble, density=False).entropy
        # The image takes the place of the branch that is cut, and undoes the star's centring.
        shift = field / namespace(coupling).where(coupling > 0, coupling, 1.0)
        parts, couplings = list(self.parts), list(self.couplings)
        parts[cut], couplings[cut] = centred(image, -shift, -coupling * mean), coupling
        state, slopes = of_star(network, parts, couplings, self.period)
        return state[1] - alone, slopes

    def passed_back(self, network: Network, cut: int, slope: Matrices, rest: tuple) -> tuple:
        """From a slope of F in the message: a change of S, and slopes in the star's branches."""
        (basis, _, top), sizes = self.axes, self.sizes
        basis = uncentred(basis.reshape(-1, *sizes.shape), self.centre[1]).reshape(basis.shape)
        move = (basis @ slope.ravel() @ basis / top).reshape(sizes.shape)
        nudge = _NUDGE / (abs(move / sizes).max() + _NOTHING)
        entropy, slopes = self.overlap(network, cut, self.message.moved(nudge * move))
        slopes = [(x - y) / nudge for x, y in zip(rest[1], slopes, strict=True)]
        return (rest[0] - entropy) / nudge, slopes


class _Flow(NamedTuple):
    """Slopes of F in each pool, with the sites last, and all that have reached the edges."""

    pending: list[Matrices]
    on_edges: Matrices
    entropy: Float[Any, ""]


def remainder(network: Network, messages: Messages, precision: float) -> Totals:
    """To be added to the totals. It is zero if the adjoint problem has no solution.

    `precision` is the share of the sources that may be left unanswered.
    """
    xp, layout, (senders, schedule) = network.xp, network.layout, network.layout.by_message
    around, sizes = centres(network, messages), sizes_of(network, messages)
    axes, sources = frames(network, messages, around, _RESPONSIVE), tally(network, messages)[1]
    own = list(zip(messages, around, axes, sizes, strict=True))

    def fits(kind: int, rows: Rows | None) -> tuple[_Fit, Any]:
        parts, couplings, places = network.gather(messages, senders[kind], rows)
        (cut,) = senders[kind].outlets
        pool, sent = senders[kind].pools[cut], places[:, cut] ^ 1
        periods = network.symmetry(pool, sent).period
        return _Fit(parts, couplings, periods, *take(own[pool], sent)), places

    def at_rest(kind: int) -> tuple:
        (cut,) = senders[kind].outlets
        return each(lambda x: x.overlap(network, cut, x.message), fits(kind, None)[0])

    rests = [at_rest(kind) for kind in range(len(senders))]

    def visit(kind: int, rows: Rows, flow: _Flow) -> _Flow:
        (stars, places), (pools, (cut,), *_) = fits(kind, rows), senders[kind]
        pending, on_edges, pool = list(flow.pending), flow.on_edges, pools[cut]
        slope = pending[pool][sent := places[:, cut] ^ 1]
        if pool == EDGE and layout.links.is_uniform:  # its two links are one message
            slope = slope + pending[pool][sent ^ 1]
        pending[pool] = network.sent(pending[pool], pool, sent, 0 * slope)
        entropy, slopes = each(
            lambda x, *more: x.passed_back(network, cut, *more),
            stars,
            slope,
            take(rests[kind], rows),
        )
        is_new = xp.cumsum(rows == rows[0]) == 1  # a compiled batch may repeat its rows
        for axis in (x for x in range(len(pools)) if x != cut):
            where, change = places[:, axis], slopes[axis] * per_link(is_new)
            pending[pools[axis]] = added(pending[pools[axis]], where, change)
            on_edges = added(on_edges, where, change) if pools[axis] == EDGE else on_edges
        return _Flow(pending, on_edges, flow.entropy + entropy @ is_new)

    def start(late: Float[Any, " entry"]) -> _Flow:
        pending = [x + y for x, y in zip(sources, shaped_like(late, sources), strict=True)]
        return _Flow([*pending, 0 * network.sites.matrices], 0 * sources[EDGE], xp.zeros(()))

    # A slope that reaches a message after its turn waits for the next sweep.
    def sweep(late: Float[Any, " entry"], _: _Flow) -> tuple:
        flow = schedule.run(visit, start(late), backwards=True)
        new = flattened(flow.pending[:SITE])
        return new, (new - late) * flattened(sizes), flow

    tolerance = precision * xp.linalg.norm(flattened(sources) * flattened(sizes)) + _NOTHING
    none = 0 * flattened(sources)
    end = fixed_point(sweep, lambda x: x, none, start(none), tolerance, _MOST_SWEEPS)
    flow, bonds = end.extra, scaling(end.extra.on_edges, messages[EDGE])
    bonds = (bonds[::2] + bonds[1::2]) / layout.edge_copies[EDGE][:, None]
    found = flow.pending[SITE][:, 0], bonds, xp.zeros(()), flow.entropy
    return Totals(*(xp.where(end.residual <= tolerance, x, 0.0) for x in found))

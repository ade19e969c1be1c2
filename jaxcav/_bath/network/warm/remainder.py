"""What the compression takes from the observables at first order, so that it can be put back.

The free energy is stationary in the exact messages, so its error is of second order. A site's
observables have one of first order, which is large where heat excites a few particles. The total
derivatives of the free energy, with the messages following, are of second order again. One adjoint
problem gives them all: its sources are the slopes of F in the messages, and it runs the sweep
backwards. Directions too soft for the search to solve take no part. Nor does the entropy, whose
correction would be β times an error of the energy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from ...._support.arrays import added, each, namespace, take
from ...._thermal.iteration import fixed_point
from ...message import Matrices, Message, Strengths, centred, mirrored, transposed
from ..layout import EDGE, SITE
from ..problem import Energies, Means, Messages, Network, Totals, flattened, per_link, shaped_like
from ..schedule import Rows
from .slopes import of_star, scaling, tally
from .sweeps import SOFT, centres, frames, probe, sizes_of, uncentred, with_period

# The largest move of a message in a difference quotient, in its natural size.
_NUDGE = 1e-5
# A slope that is only rounding.
_NOTHING = 1e-10
_MOST_SWEEPS = 80
# Under a strong V, a fit can settle on states that the lattice does not visit. A site's density
# then differs from its edge's, or f from e - TS, by more than this.
_DENSITY_GAP, _ENERGY_GAP = 0.15, 1e-2


class _Fit(NamedTuple):
    """A star, and the message that was fitted to it, with its centre, frame and natural sizes."""

    parts: list[Message]
    couplings: list[Strengths]
    period: Any
    message: Message
    centre: tuple[Strengths, Strengths]
    axes: tuple
    sizes: Matrices

    def overlap(self, network: Network, cut: int, message: Message) -> list[Matrices]:
        """The slopes of the fidelity of `message` in the star's branches."""
        ensemble, (mean, field) = with_period(network.ensemble, self.period), self.centre
        coupling = probe(self.couplings[cut], ensemble)
        image = mirrored(centred(message, mean, field))
        # The image takes the place of the branch that is cut, and undoes the star's centring.
        shift = field / namespace(coupling).where(coupling > 0, coupling, 1.0)
        parts, couplings = list(self.parts), list(self.couplings)
        parts[cut], couplings[cut] = centred(image, -shift, -coupling * mean), coupling
        return of_star(network, parts, couplings, self.period)[1]

    def passed_back(
        self, network: Network, cut: int, slope: Matrices, rest: list
    ) -> list[Matrices]:
        """From a slope of F in the message to its slopes in the star's branches."""
        (basis, _, top), sizes = self.axes, self.sizes
        basis = uncentred(basis.reshape(-1, *sizes.shape), self.centre[1]).reshape(basis.shape)
        move = (basis @ slope.ravel() @ basis / top).reshape(sizes.shape)
        nudge = _NUDGE / (abs(move / sizes).max() + _NOTHING)
        slopes = self.overlap(network, cut, self.message.moved(nudge * move))
        return [(x - y) / nudge for x, y in zip(rest, slopes, strict=True)]


class _Flow(NamedTuple):
    """Slopes of F in each pool, with the sites last, and all that have reached the edges."""

    pending: list[Matrices]
    on_edges: Matrices


def _disagreement(network: Network, raw: Totals, more: Totals, on_edges: Means) -> Float[Any, ""]:
    """How far stars and edges are from one state, or zero if compression can account for it."""
    xp, sites, links = network.xp, network.sites, network.layout.links
    on_sites = (sites.operators * raw.on_site[:, None]).sum(axis=(2, 3))[links.source]
    density = (abs(on_sites - on_edges) * (network.ensemble.symmetry.steps == 0)).max()
    whole = Totals(*map(xp.add, raw, more))
    energy = (whole.on_site * sites.h).sum() + (links.edge_copies @ whole.bonds).sum()
    heat = whole.entropy / network.ensemble.temperature.beta
    excess = abs(energy - heat - whole.free_energy) / links.n_sites
    return xp.maximum(density * (density > _DENSITY_GAP), excess * (excess > _ENERGY_GAP))


def remainder(
    network: Network, messages: Messages, precision: float
) -> tuple[Totals, Float[Any, ""]]:
    """To be added to the totals, unless it comes with a residual: then they are no solution.

    `precision` is the share of the sources that may be left unanswered.
    """
    xp, layout, (senders, schedule) = network.xp, network.layout, network.layout.by_message
    around, sizes = centres(network, messages), sizes_of(network, messages)
    axes, (raw, sources) = frames(network, messages, around, SOFT), tally(network, messages)
    own = list(zip(messages, around, axes, sizes, strict=True))

    def fits(kind: int, rows: Rows | None) -> tuple[_Fit, Any]:
        parts, couplings, places = network.gather(messages, senders[kind], rows)
        (cut,) = senders[kind].outlets
        pool, sent = senders[kind].pools[cut], places[:, cut] ^ 1
        periods = network.symmetry(pool, sent).period
        return _Fit(parts, couplings, periods, *take(own[pool], sent)), places

    def at_rest(kind: int) -> list[Matrices]:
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
        slopes = each(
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
        return _Flow(pending, on_edges)

    def start(late: Float[Any, " entry"]) -> _Flow:
        pending = [x + y for x, y in zip(sources, shaped_like(late, sources), strict=True)]
        return _Flow([*pending, 0 * network.sites.matrices], 0 * sources[EDGE])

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
    found = flow.pending[SITE][:, 0], bonds, xp.zeros(()), xp.zeros(())
    residual = xp.where(
        end.residual <= tolerance, _disagreement(network, raw, Totals(*found), around[EDGE][0]), 1.0
    )
    return Totals(*(xp.where(residual == 0, x, 0.0) for x in found)), residual


def change_of_remainder(
    network: Network, slopes: list[Matrices], follow: Callable[[Energies], list[Matrices]]
) -> Totals:
    """From a change of the `slopes`. `follow` is the linear response of the messages.

    That response changes too, but only beside the slopes themselves, which are small.
    """
    copies, none = network.layout.edge_copies[EDGE], network.xp.zeros(())
    ((on_site, on_links, _),) = jax.linear_transpose(follow, network.energies)(slopes)
    bonds = (on_links * network.couplings[EDGE]).reshape(len(copies), 2, -1).sum(axis=1)
    return Totals((on_site + transposed(on_site)) / 2, bonds / copies[:, None], none, none)

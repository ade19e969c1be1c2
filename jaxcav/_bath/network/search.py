"""From seeds to the stable solution on a graph, round by round.

Each component starts with the condensate of mean field. One that keeps a clear condensate is done.
A faint one may be a flaw of the fit, so it gives way to the symmetric solution unless that is
unstable.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._support.arrays import branch
from ..message import BROKEN, NUMBER, PARITY, diagonalised, most_used, padded
from ..seeds import SEED_LEVELS
from . import growth, seeds
from .engines import engine
from .layout import EDGE, JOINT, SITE
from .problem import Messages, Network, PerComponent

FREE, SYMMETRIC, ORDERED, DONE = range(4)
# The typical ⟨a⟩ of a condensate that needs no test, and the share of mean field's at a restart.
_CLEAR, _RESTART = 0.1, 0.7
_MOST_ROUNDS, _MOST_SYMMETRIC_ROUNDS = 16, 5
# By so much the stability must exceed 1 to promise a condensate.
SLACK = 5e-3
# To decide a phase, the stability is needed to this share of its distance from 1.
_LEEWAY = 0.02
# Mean field's ⟨a⟩, summed over a component, that is none.
_NO_FIELD = 1e-4
# The residual of a solution that is only a start.
_ROUGH = 1e-3


class Goal(NamedTuple):
    """With `stability`, the search ends at the symmetric solution and its precise growth."""

    tolerance: float
    stability: bool = False

    @property
    def accepted(self) -> float:
        """The residual that is no failure, where soft directions keep `tolerance` out of reach."""
        return max(10 * self.tolerance, 1e-5)


class Search(NamedTuple):
    """The state between two rounds.

    Attributes:
        growth: The stability of each component, or NaN where it was not needed.
        bound: Mean field's ⟨a⟩ at each site.
    """

    messages: Messages
    periods: Int[Any, " component"]
    growth: PerComponent
    bound: Float[Any, "site operator"]
    phase: Int[Any, ""]
    rounds: Int[Any, ""]
    residual: Float[Any, ""]
    sweeps: Int[Any, ""]


def begin(
    network: Network, means: Any, earlier: tuple[Messages, Any] | None, same_point: bool
) -> Search:
    """From the `means` of mean field, or from `earlier` messages and their periods."""
    xp, layout, is_cold = network.xp, network.layout, network.ensemble.temperature.is_zero
    unknown, zero, steps = (
        xp.full(layout.n_components, np.nan),
        xp.int32(0),
        network.ensemble.symmetry.steps,
    )
    if not layout.seeds:
        return Search((), network.periods, unknown, means, xp.int32(DONE), zero, xp.zeros(()), zero)
    # At T = 0 a condensate is also how a tree finds its number of bosons.
    may_order = network.totals(network.condensate(means), SITE) > _NO_FIELD
    may_order = may_order & ((layout.loops > 0) | bool(is_cold))
    on_sites = means * (network.spread(may_order, SITE)[:, None] | (steps == 0))
    bound, means = on_sites * steps, on_sites[layout.links.source]
    periods = xp.where(
        may_order, BROKEN, PARITY if is_cold or layout.levels[EDGE] < SEED_LEVELS else NUMBER
    )
    levels = 1 if is_cold else min(SEED_LEVELS, layout.levels[EDGE], layout.levels[SITE])
    joints = []
    if earlier is None or not (same_point or is_cold or layout.loops.any()):
        edges = seeds.from_sites(network._replace(periods=periods), on_sites, levels)
    else:
        (edges, *joints), before = earlier
        edges = diagonalised(edges, network._replace(periods=before).symmetry(EDGE))
        edges = most_used(edges, min(edges.levels, layout.levels[EDGE]), 0.1)
        if same_point and not is_cold:
            periods = before
        else:
            periods = xp.where(may_order | (not same_point), BROKEN, before)
            is_new = network.spread(((before != BROKEN) | (layout.loops == 0)) & may_order, EDGE)
            edges = seeds.with_means(edges, _RESTART * means * steps * is_new[:, None])
    network = network._replace(periods=periods)
    means = means * (network.spread(periods == BROKEN, EDGE)[:, None] | (steps == 0))
    messages = seeds.in_pools(network, edges, means, height := engine(network).idle_height(network))
    awake = edges.levels, edges.levels
    # More levels can only add junctions, so as many as before are the same ones.
    are_kept = bool(joints) and len(joints[0].h) == 2 * len(layout.edge_copies[JOINT])
    if same_point and are_kept and not is_cold:
        crowds = diagonalised(joints[0], network.symmetry(JOINT))
        messages = messages[EDGE], padded(crowds, layout.levels[JOINT], height)
        awake = edges.levels, crowds.levels
    messages = engine(network).grown(network, messages, awake)
    return Search(messages, periods, unknown, bound, xp.int32(FREE), zero, xp.asarray(np.inf), zero)


def begin_tilted(network: Network, means: Any, tilt: Float[Any, "site state"]) -> Search:
    """From a rough solution with `tilt` added to the energies of the sites' states."""
    h = network.sites.h + tilt[..., None] * np.eye(tilt.shape[1])
    network = network._replace(sites=network.sites._replace(h=h))
    search = begin(network, means, None, False)
    if not search.messages:
        return search
    network, must = network._replace(periods=search.periods), must_order(network, search)
    end = engine(network).round_(network, search.messages, search.rounds, must, _ROUGH)
    return search._replace(messages=end.messages)


def must_order(network: Network, search: Search) -> Bool[Any, " component"]:
    return (search.growth > 1 + SLACK) & (network.layout.loops > 1)


def advance(network: Network, search: Search, goal: Goal) -> Search:
    """One round of sweeps, and then the next phase if this one is over."""
    xp, network = network.xp, network._replace(periods=search.periods)
    is_ordering = must_order(network, search) & (search.phase == ORDERED)
    end = engine(network).round_(
        network, search.messages, search.rounds, is_ordering, goal.tolerance
    )
    search = search._replace(
        messages=end.messages,
        rounds=search.rounds + 1,
        residual=end.residual,
        sweeps=search.sweeps + end.sweeps,
    )
    is_free = search.periods == BROKEN
    is_faint = (
        is_free
        & ((growth.typical(network, end.order) < _CLEAR) | goal.stability)
        & (search.phase == FREE)
    )
    is_faint = is_faint & (network.layout.loops > 0)
    most = xp.where(search.phase == SYMMETRIC, _MOST_SYMMETRIC_ROUNDS, _MOST_ROUNDS)
    is_over = end.is_settled | (search.rounds >= most) | xp.isnan(end.residual)
    is_over = is_over | (is_faint.any() & (is_faint == is_free).all())
    may_order = network.totals(search.bound.sum(axis=1), SITE) > 0
    is_doubtful = ~is_free & (may_order | goal.stability) & (search.phase != ORDERED)
    is_doubtful = is_doubtful & (network.layout.loops > 0)

    def to_symmetric() -> Search:
        return search._replace(
            messages=seeds.symmetrised(network, search.messages, is_faint),
            periods=xp.where(is_faint, PARITY, search.periods),
            phase=xp.int32(SYMMETRIC),
            rounds=xp.int32(0),
        )

    def tested() -> Search:
        leeway = 0.0 if goal.stability else _LEEWAY
        rate = growth.of_condensate(
            network, search.messages, is_doubtful, 100 * goal.tolerance, leeway
        )
        is_unstable = (
            is_doubtful & ((rate > 1) | (end.residual > goal.accepted)) & (not goal.stability)
        )
        start = _RESTART * search.bound * network.spread(is_unstable, SITE)[:, None]
        means = network.carried(start[network.layout.links.source])
        return search._replace(
            messages=tuple(map(seeds.with_means, search.messages, means)),
            periods=xp.where(is_unstable, BROKEN, search.periods),
            growth=xp.where(is_doubtful, rate, np.nan),
            phase=xp.int32(xp.where(is_unstable.any(), ORDERED, DONE)),
            rounds=xp.int32(0),
        )

    def onward() -> Search:
        done = search._replace(phase=xp.int32(DONE))
        return branch(
            is_faint.any(), to_symmetric, lambda: branch(is_doubtful.any(), tested, lambda: done)
        )

    return branch(is_over, onward, lambda: search)

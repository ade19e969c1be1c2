"""The solution with a given number of levels, in the phase that is the stable one.

Each cluster starts with the condensate of mean field, and one that keeps most of it is done. But
few levels can fit a message better by breaking its symmetry, which would pass for a condensate. So
a faint one gives way to the symmetric solution, unless that is unstable.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..network import seeds
from ..network.layout import EDGE
from ..network.message import Message, Symmetry, diagonalised, energies, most_used
from ..network.network import Messages, Network, Progress
from ..response import Point, engine
from ..warm.sweep import SEED_LEVELS
from .clusters import BySite, Chosen, Clusters
from .neighbours import Neighbours
from .starts import Start, tilted_cell
from .twirl import Hidden, Twirl

# A condensate needs no test if it is typically above the first, and keeps the second share of mean
# field's. A search goes on from the third, which is above where Newton's method would lose it.
_CLEAR, _KEPT, _RESTART = 0.1, 0.6, 0.5
# At T = 0 and above it: the share that is no condensate, and by how much the stability may exceed 1
# where there is none, since the fit moves the transition a little.
_NONE, _SLACK = {True: 1e-4, False: 0.02}, {True: 1e-5, False: 1e-2}
# To decide a phase, the stability is needed to this share of its distance from 1. If that distance
# is larger than this, further levels will not change the phase.
_LEEWAY = 0.03
# The first-order response of a stable message stays below 1, and that of a cat has no bound.
_CAT = 5.0
# The sweeps that make a search long.
_LONG = 120


class Phases(NamedTuple):
    """`other` is the solution in the other phase, if further levels could still favour that."""

    best: Progress
    is_broken: Chosen
    is_ordered: Chosen
    other: Progress | None = None


def _at_most(found: Progress) -> float:
    """F, and what it may be off by. At T > 0 a poor fit can lie too low."""
    slopes = Point(found.network, found.messages).slopes()
    return slopes.free_energy + abs(found.network.cell.excess(slopes))


@dataclasses.dataclass
class Search:
    """From one start. `report` is told of the sweeps.

    Attributes:
        may_jump: A condensate can set in at first order, where mean field has no sign of that.
        is_rough: Once the phase is clear, further rungs need only gauge the truncation. At T = 0
            that holds for one that will not be the last.
        ceiling: The F per site of the best phase, above which a long search is not worth ending.
        has_levels: Enough of them to judge the orders that its start lacks.
    """

    start: Start
    may_jump: bool = False
    is_rough: bool = False
    report: Callable[[int], Any] = lambda _: None
    ceiling: float = np.inf
    has_levels: bool = False
    neighbours: Neighbours | None = None

    @functools.cached_property
    def clusters(self) -> Clusters:
        return Clusters(self.start.cell)

    @functools.cached_property
    def _trial(self) -> BySite:
        return self.start.seeded() if self.has_levels else self.start.means

    @property
    def fewest(self) -> int:
        """Each species needs a particle and a hole. With fewer, it can lose its condensate."""
        return 1 + 2 * int(np.count_nonzero(~self.start.cell.space.is_neutral))

    def at(self, levels: int) -> "Search":
        has_levels = levels >= self.fewest
        return (
            self
            if has_levels == self.has_levels
            else dataclasses.replace(self, has_levels=has_levels)
        )

    @functools.cached_property
    def _bound(self) -> BySite:
        return self.clusters.mean(abs(self._trial)[self.start.cell.topology.source])

    @functools.cached_property
    def may_break(self) -> Chosen:
        """Mean field overrates order. At T = 0 a tree finds its charge by a condensate too."""
        cell = self.start.cell
        can_order = (self.clusters.loops > 0) | bool(cell.temperature.is_zero)
        return (self._bound > 0) & can_order & ~cell.space.is_neutral

    def network(self, levels: int, is_broken: Chosen) -> Network:
        """Where no order can cut them off, correlations outgrow any levels of definite charge."""
        cell = self.start.cell
        is_short = ((self.clusters.loops < 2) & ~cell.space.is_neutral).any(axis=1)
        is_short |= bool(cell.temperature.is_zero) or levels < SEED_LEVELS
        moduli = self.clusters.moduli(is_broken, self.start.moduli, is_short)
        return Network.of(self.start.cell, levels, moduli)

    def _means(self, is_broken: Chosen) -> BySite:
        return self._trial * (is_broken | self.start.cell.space.is_neutral)

    def _share(self, found: Progress) -> BySite:
        """Of mean field's condensate."""
        return self.clusters.mean(abs(found.means)) / (self._bound + 1e-300)

    def is_clear(self, found: Progress) -> Chosen:
        typical = np.exp(self.clusters.mean(np.log(abs(found.means) + 1e-12)))
        return (self._share(found) >= _KEPT) & (typical >= _CLEAR)

    def _faint(self, found: Progress) -> Chosen:
        is_faint = ~self.is_clear(found) | self.may_jump
        # A chain never orders, and a warm one's bath keeps no mean that does not serve it.
        is_warm_chain = (self.clusters.loops == 1) & (not found.network.layout.cold)
        is_faint = np.where(is_warm_chain, self._share(found) < _NONE[False], is_faint)
        return self.may_break & (self.clusters.loops > 0) & is_faint

    def _seed(self, network: Network, is_broken: Chosen) -> Messages:
        means, levels = self._means(is_broken), network.layout.levels
        count = min(
            levels[EDGE] if network.layout.is_exact else engine(network).SEED_LEVELS, *levels[::2]
        )
        if self.start.tilt is None:
            edges = seeds.from_sites(network, means, count)
            if count == SEED_LEVELS and not network.layout.is_exact:
                edges = seeds.in_use(network, edges)
            return seeds.with_blocks(network, edges, means)
        tilted = dataclasses.replace(network, cell=tilted_cell(self.start))
        first = seeds.with_blocks(tilted, seeds.from_sites(tilted, means, count), means)
        return next(engine(network).rounds(tilted, first)).messages

    def settled(
        self,
        levels: int,
        is_broken: Chosen,
        earlier: Messages | None = None,
        deflated: Any = None,
        gives_up: Callable[[Progress], Any] = lambda _: False,
        is_rough: bool = False,
    ) -> Progress:
        """With the charges kept that `is_broken` leaves, from the `earlier` messages or afresh."""
        network, means = self.network(levels, is_broken), self._means(is_broken)
        if not network.layout.pools:
            return Progress(network, (), means[:0], 0.0, 0, True)

        def swept(messages: Messages, is_near: bool = False) -> Progress:
            steps = 0
            for found in engine(network).rounds(network, messages, deflated, is_rough, is_near):
                self.report(found.steps - steps)
                if (steps := found.steps) and (gives_up(found) or self._is_futile(found)):
                    break
            return found  # pyright: ignore[reportPossiblyUnboundVariable]

        label = earlier is None, deflated is None
        found = self.neighbours and self.neighbours.guess(label, network)
        if found and found.converged:
            found = swept(found.messages, is_near=True)
        if not (found and (found.converged or gives_up(found))):
            found = swept(
                seeds.fitted_to(network, earlier, means)
                if earlier
                else self._seed(network, is_broken)
            )
        if self.neighbours:  # between two that give up, a search need not even begin
            is_wanted = found.converged and not gives_up(found)
            self.neighbours.keep(label, found._replace(converged=bool(is_wanted)))
        return found

    def _is_futile(self, found: Progress) -> bool:
        if found.steps < _LONG or np.isinf(self.ceiling) or not np.isfinite(found.residual):
            return False
        return Point(found.network, found.messages).free_energy / len(self._bound) > self.ceiling

    def growth(
        self, found: Progress, chosen: Chosen, precision: float, leeway: float = 0.0
    ) -> BySite:
        """(c - 1) λ of a small condensate in each of the `chosen` clusters, and else zero."""
        network, rates = found.network, np.zeros(chosen.shape)
        matrices = diagonalised(found.messages[EDGE], network.symmetry(EDGE)).matrices
        # Deep in a superfluid, a symmetric fit is two opposite condensates, and hardly responds.
        strengths = matrices[:, 1:, 0] ** 2 + matrices[:, 1:, :, 0] ** 2
        response = (strengths / (energies(matrices) + network.heat + 1e-12)[:, None]).sum(axis=2)
        typical = self.clusters.mean(np.log(response * network.strengths(EDGE) + 1e-12))
        is_cat = chosen & (typical > np.log(_CAT)) & (self.clusters.loops > 1)
        rates[is_cat] = np.inf
        for cluster in self.clusters.each(chosen & ~is_cat):
            moduli = np.minimum(network.moduli, self.clusters.moduli(cluster, 0, False))
            shift = 1.0 * cluster[network.layout.links.source]
            modes = Point(network, found.messages).modes(shift, moduli, precision, leeway)
            rates[cluster] = abs(modes).max(initial=0.0)
        return rates

    def _topped_up(self, found: Progress, chosen: Chosen) -> Messages:
        """From below, a search could end on the unstable solution."""
        lacking = np.maximum(_RESTART - self._share(found), 0.0) * chosen
        sign = np.where(
            self.clusters.mean(found.means * self._trial[found.network.layout.links.source]) < 0,
            -1,
            1,
        )
        return seeds.with_means(found.network, found.messages, sign * lacking * self._trial)

    def _phases(self, found: Progress, is_broken: Chosen, other: Progress | None = None) -> Phases:
        is_left = self._share(found) > _NONE[found.network.layout.cold]
        # Elsewhere the phase of a mean that the baths have is arbitrary, and averages out.
        can_order, space = self.clusters.loops > 1, self.start.cell.space
        if self._is_cold_and_endless and space.moduli.any():
            can_order |= (self.clusters.loops == 1) & space.is_discrete & self.is_clear(found)
        return Phases(found, is_broken, is_broken & is_left & can_order, other)

    def phases_of(self, found: Progress) -> Phases:
        return self._phases(found, self.may_break & found.network.is_ordered())

    @property
    def _is_cold_and_endless(self) -> bool:
        """Then even a chain can break a discrete symmetry."""
        return bool(self.start.cell.temperature.is_zero) and not self.start.cell.topology.is_finite

    @functools.cached_property
    def hidden(self) -> Hidden | None:
        return Hidden(self.start.cell) if self.start.cell.space.is_general else None

    def twirl(self, is_ordered: Chosen) -> Twirl:
        space, loops = self.start.cell.space, self.clusters.loops.max(axis=1)
        most = self.start.moduli * (loops > 1)[:, None]
        symmetry = Symmetry(
            space.operator_charges, self.clusters.moduli(is_ordered, most, loops > 1)
        )
        is_allowed = symmetry.allows(
            np.broadcast_to(space.charges, (len(loops), *space.charges.shape))
        )
        flips = not (self._is_cold_and_endless and loops.any())
        return Twirl(is_allowed[:, 0], loops < 2, self.hidden, flips)

    def solved(
        self, levels: int, below: Phases | None = None, edges: Message | None = None
    ) -> Phases:
        """From the solution with fewer levels, or else from the `edges` of another point."""
        may, cold = self.may_break, bool(self.start.cell.temperature.is_zero)
        if below and below.best.network.layout.levels[EDGE] < min(self.fewest, levels):
            is_misjudged = self.may_jump and may.any() and levels >= self.fewest > SEED_LEVELS
            below = None if (may & ~below.is_broken).any() or is_misjudged else below
        if below and not below.other:
            faint = self._faint(below.best) & below.is_broken
            start, can_order = self._topped_up(below.best, faint), self.clusters.loops.max() > 1
            is_rough = self.is_rough and (cold or bool(can_order)) and not faint.any()
            found = self.settled(
                levels, below.is_broken, start, self._labels(faint), is_rough=is_rough
            )
            phases = self._phases(found, below.is_broken)
            # Further levels can fall into two opposite condensates, which is no solution.
            is_lost = (self._share(found) < _CLEAR) & below.is_ordered & ~faint
            if is_lost.any() and not self.may_jump:
                return phases._replace(best=found._replace(converged=False))
            if phases.is_ordered.sum() == below.is_ordered.sum() and not is_lost.any():
                return phases
            below = None
        if not may.any():
            return self._phases(self.settled(levels, may), may)

        if below and below.other:
            is_first = (below.best.network.moduli <= below.other.network.moduli).all()
            ordered, symmetric = (below.best, below.other)[:: 1 if is_first else -1]
        else:
            ordered, symmetric = self._first(levels, edges), None
        if not (faint := self._faint(ordered)).any() and not symmetric:
            return self._phases(ordered, may)

        rest, earlier = may & ~faint, symmetric and symmetric.messages
        if not earlier and self._needs_sorting(faint):
            earlier = seeds.with_parities(self.network(levels, rest), ordered.messages)
        symmetric = self.settled(levels, rest, earlier)
        is_chain, rates = (self.clusters.loops == 1) & cold, np.where(faint, np.inf, 0)
        if symmetric.converged:
            rates = self.growth(symmetric, faint & (self.clusters.loops > 1), 1e-6, _LEEWAY)
        is_unstable = ~(rates <= 1)
        # At T = 0 a chain's bath without symmetry may have the lower energy.
        competes = faint & ~is_unstable & (is_chain | self.may_jump)
        is_close = bool((abs(rates - 1) < _LEEWAY).any() or competes.any())
        stable = self._phases(symmetric, rest, ordered if is_close else None)
        if not (tried := is_unstable | competes).any():
            return stable

        is_broken = rest | tried
        start = self._topped_up(ordered if (tried == faint).all() else symmetric, tried)
        ordered = self.settled(
            levels,
            is_broken,
            start,
            self._labels(is_unstable),
            lambda x: not is_unstable.any() and (self._share(x) < _CLEAR)[tried].all(),
        )
        ordered = ordered._replace(steps=ordered.steps + symmetric.steps)
        phases = self._phases(
            ordered, is_broken, symmetric if is_close and symmetric.converged else None
        )
        if not is_unstable.any():
            both = map(_at_most, (ordered, symmetric))
            is_large = (self._share(ordered) > _CLEAR)[competes].all()
            if ordered.converged and is_large and next(both) < next(both):
                return phases
            return stable._replace(other=ordered if is_large else None)
        if (
            is_unstable & ~phases.is_ordered & (self.clusters.loops > 1)
        ).any() or not ordered.converged:
            if rates.max() < 1 + _SLACK[cold] and not (
                ordered.converged and phases.is_ordered[tried].any()
            ):
                return stable
            return phases._replace(best=ordered._replace(converged=False))
        return phases

    def symmetric_start(self, levels: int) -> Messages | None:
        """Where the search without symmetry is what sorts the levels."""
        none = np.zeros(self.may_break.shape, bool)
        if not self._needs_sorting(self.may_break):
            return None
        return seeds.with_parities(self.network(levels, none), self._first(levels, None).messages)

    def _needs_sorting(self, chosen: Chosen) -> bool:
        """A cold graph finds where its charge lies by a condensate, and a warm chain its levels."""
        if (cell := self.start.cell).temperature.is_zero:
            return cell.topology.is_finite and bool(chosen.any())
        return self.clusters.loops[chosen].max(initial=0) == 1 and not (cell.space.moduli % 2).any()

    def _labels(self, chosen: Chosen) -> Any:
        """Of the chosen clusters that can order, from 1 on."""
        chosen = chosen & (self.clusters.loops > 1)
        labels = 1 + self.clusters.labels + len(chosen) * np.arange(chosen.shape[1])
        return labels * chosen if chosen.any() else None

    def _first(self, levels: int, edges: Message | None) -> Progress:
        """With the condensate of mean field, until all of it is faint."""
        network, earlier = self.network(levels, self.may_break), None
        if edges is not None and (network.moduli == 1).all():
            edges = diagonalised(edges, network.symmetry(EDGE))
            edges = most_used(edges, min(edges.levels, levels))
            means = engine(network).edge_means(network, (edges,), EDGE)
            found = Progress(
                network, seeds.with_blocks(network, edges, self._trial), means, 0.0, 0, False
            )
            # Without a condensate of their own they may have idle levels, and are no good start.
            earlier = (
                found.messages if (self._share(found) > _RESTART)[self.may_break].all() else None
            )
        return self.settled(
            levels,
            self.may_break,
            earlier,
            gives_up=lambda x: x.residual < _CLEAR and (self._faint(x) == self.may_break).all(),
        )

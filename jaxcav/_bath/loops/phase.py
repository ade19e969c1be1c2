"""One phase of a real lattice: a small solution on its tree, and the loops about that."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._mean_field import minima as mean_field
from ..._thermal.cell import Cell, Slopes
from ..._thermal.couplings import Temperature
from ..network.layout import SITE, layout_for
from ..network.message import BROKEN, NUMBER
from ..search.clusters import Chosen
from ..search.competition import Ladder
from ..search.phases import Search
from ..solver import unfolded
from ..verdicts import neutral_growth
from ..warm.sweep import SEED_LEVELS
from .feedback import kept_moduli
from .fluctuations import Fluctuations
from .gas import Gas
from .propagators import Nambu
from .slopes import Broken, States, completed, on_sites, pinned

# At T = 0 the steps gain from two more levels, where the star has no more states than this.
_AFFORDABLE = 1100
# The weight of excited sites below which the tree cannot tell how its excitations move.
_DILUTE = 1e-5
# Beyond this β, in the cell's unit, the heat in the loops is less than the rounding of its slope.
_FROZEN = 1e4
# Modes softer than the first may fill this much of the zone, and those near k = 0 fill far less.
_SOFT, _FLAT = 0.03, 0.12
# The growth of a mode that needs feedback.
_CRITICAL = 0.95


class SymmetricSearch(Search):
    """For the solution without a condensate, whether or not that is stable on the tree."""

    @functools.cached_property
    def may_break(self) -> Chosen:
        return np.zeros(self.start.means.shape, bool)


def fewest_levels(cell: Cell) -> int:
    """Each species needs a particle and a hole."""
    return min(1 + 2 * max(int(np.count_nonzero(~cell.space.is_neutral)), 1), 7)


def reference_levels(cell: Cell) -> int:
    """More hardly change the sum."""
    fewest = fewest_levels(cell)
    layout = layout_for(cell, fewest + 2)
    if not layout.cold:  # two states make only one kind of excitation, which then needs more
        return fewest + (layout.levels[SITE] == 2 and fewest == 3)
    return fewest + 2 * (max(map(layout.size, layout.stars)) <= _AFFORDABLE)


def dimension(cell: Cell) -> int:
    """In which the bonds that are present extend."""
    tiling: Any = cell.topology.tiling
    is_present = cell.couplings.any(axis=(1, 2))[tiling.kinds]
    return int(np.linalg.matrix_rank(tiling.spans * is_present[:, None]))


@dataclasses.dataclass(eq=False)
class Phase:
    """That of `ladder`, with so many `levels`. `cell` and `beta` are in the model's unit.

    Attributes:
        soft: The operators whose fluctuations are fed back, if they have no order.
    """

    ladder: Ladder
    cell: Cell
    beta: float
    levels: int
    soft: Bool[np.ndarray, " operator"]

    def __post_init__(self) -> None:
        own, self.unit = self.ladder, self.ladder.unit
        search = dataclasses.replace(own.search, ceiling=np.inf, neighbours=None)
        fresh = Ladder(search, own.task._replace(checkpoint=None), own.unit)
        fresh.reached = [x for x in own.reached if x.levels <= self.levels]
        # Always by the same rungs, since a search from afar can end on another branch.
        for levels in sorted({SEED_LEVELS, self.levels}):
            if not fresh.reached or fresh.rung.levels < levels:
                fresh.add(levels)
        self.rung = fresh.rung
        if not self.rung.converged and own.reached:
            self.rung = own.reached[0]
        self.point, self.tree, self.is_ordered = unfolded(
            dataclasses.replace(own, reached=[self.rung]), self.cell
        )
        self._beta = self.beta * self.unit if self.beta * self.unit < _FROZEN else np.inf

    @functools.cached_property
    def generators(self) -> States:
        """Of the continuous symmetries that it breaks."""
        space, hidden, network = self.cell.space, self.ladder.search.hidden, self.point.network
        is_broken = (
            (space.moduli == 0) & (network.moduli == BROKEN).any(axis=0) & self.is_ordered.any()
        )
        charges = space.charges.T[is_broken, :, None] * np.eye(len(space.charges))
        others, states = hidden.generators if hidden else charges[:0], self.tree.on_site[:, None]
        is_moved = abs(others @ states - states @ others).max(axis=(0, 2, 3), initial=0.0) > 1e-2
        return np.concatenate([charges, others[is_moved]])

    @property
    def is_rotated(self) -> bool:
        """Whether a symmetry turns its order into one that breaks no charge."""
        return bool(
            (abs(self.generators) * (1 - np.eye(len(self.cell.space.charges))) > 1e-6).any()
        )

    @functools.cached_property
    def gas(self) -> Gas | None:
        states, space = self.tree.on_site, self.cell.space
        if self.is_ordered.any() or np.linalg.eigvalsh(states)[:, -1].min() < 1 - _DILUTE:
            return None
        ground = np.linalg.eigh(states)[1][..., -1]
        means = np.einsum("si,mij,sj->sm", ground, space.operators, ground)
        found = Gas(self.cell.in_units_of(self.unit), means, self._beta)
        return found if found.is_exact() else None

    @functools.cached_property
    def fluctuations(self) -> Fluctuations:
        soft = self.soft & self.cell.space.can_have_mean & ~self.is_ordered.any()
        is_gapless, links = bool(len(self.generators)), self.cell.topology
        return Fluctuations(self.point, links, self._beta, soft, is_gapless)

    @functools.cached_property
    def tree_stability(self) -> float:
        """To an order of the `soft` operators."""
        if self.gas:
            return 1.0
        search, is_neutral = self.ladder.search, self.cell.space.is_neutral
        chosen = (search.clusters.loops > 0) & self.soft & ~is_neutral
        found = search.growth(self.rung.phases.best, chosen, 1e-6).max() if chosen.any() else 0.0
        return (
            max(found, neutral_growth(self.rung, 1e-6)) if (self.soft & is_neutral).any() else found
        )

    @functools.cached_property
    def stability(self) -> float:
        has_vortices = dimension(self.cell) == 2 and self._beta < np.inf
        if not (self.gas or self.fluctuations.vertex):
            return self.tree_stability
        return (self.gas or self.fluctuations).stability(has_vortices)

    def is_small(self) -> bool:
        """Whether the loops are a correction. A mode may be soft only where it is looked after."""
        if self.gas:
            return self.gas.is_dilute()
        found, ordered, nambu = (
            self.fluctuations,
            self.is_ordered.any(axis=0),
            Nambu.of(self.cell.space),
        )
        least = found.walks.stiffnesses(found.steps.onward)
        factors, shares = found.walks.modes(found.steps.onward)
        is_foreign = (abs(nambu.own + nambu.back).T @ ~ordered > 0) @ shares > 0.3
        loose = np.count_nonzero(is_foreign & (factors > _CRITICAL)) * (not found.vertex)
        is_flat = found.walks.tiling.zone[1] @ (least < _SOFT) > _FLAT
        is_stable = least.min() > -1e-9 and found.dressed_growth < 2 - _CRITICAL
        return bool(
            is_stable and not is_flat and loose <= max(len(self.generators) - ordered.sum(), 0)
        )

    def added(self, shows_order: bool = True) -> Slopes:
        """By the loops, in the model's unit."""
        cell, space, states = self.cell.in_units_of(self.unit), self.cell.space, self.tree.on_site
        moduli = kept_moduli(self.point.network)
        is_kept = ~((space.charges[:, None] - space.charges) % moduli).any(axis=2)
        is_neutral = (space.charges[:, None] == space.charges).all(axis=2)
        sizes = np.sqrt(abs(states.diagonal(0, 1, 2))) + (self.gas is not None)
        wanted = sizes[:, :, None] * sizes[:, None] * (is_kept if shows_order else is_neutral)
        loops, is_folded = (
            self.gas or self.fluctuations,
            self.ladder.cell.topology.n_sites < len(states),
        )
        on_site = on_sites(
            loops, cell, Broken(self.generators, states, dimension(cell) > 2), wanted, is_folded
        )
        if np.isinf(self._beta) and not len(self.generators):
            on_site = pinned(on_site, space.charges[:, moduli == NUMBER])
        found = completed(loops, cell, on_site)
        found = found._replace(free_energy=self.unit * found.free_energy)
        if self.gas:  # which has the tree's few excitations too
            cold = dataclasses.replace(self.cell, temperature=Temperature.of(np.inf))
            product = mean_field.slopes(cold, self.gas.means)
            return Slopes(*(x + y - z for x, y, z in zip(found, product, self.tree, strict=True)))
        if self.is_rotated:
            return found
        return found._replace(on_site=_of_squared_order(space, states, found.on_site, ~is_neutral))


def _of_squared_order(space: Any, states: States, change: States, is_order: Any) -> States:
    """The loops correct the square of an order, which is what stays smooth at a transition."""
    order, more = (
        np.tensordot(x * is_order, space.operators, ((1, 2), (1, 2))) for x in (states, change)
    )
    share = np.vdot(order, more) / (np.vdot(order, order) + 1e-300)
    factor = np.sqrt(max(1 + 2 * share, 0.0)) / max(1 + share, 0.5)
    # Without the static fluctuations, that square could exceed the density.
    squares = [
        np.einsum("sij,mki,mkj->sm", states + change, x, x)
        for x in (space.operators, space.operators.swapaxes(1, 2))
    ]
    factor = min(
        factor, (np.sqrt(abs(np.minimum(*squares)) + 1e-30) / (abs(order + more) + 1e-300)).min()
    )
    return change + (factor - 1) * (states + change) * is_order

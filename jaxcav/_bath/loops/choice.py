"""Which solution on the tree stands for a real lattice, whose loops delay every order."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._mean_field import minima as mean_field
from ..._mean_field.descent import relaxed
from ..._mean_field.sites import RESOLUTION
from ..._thermal.cell import Cell, Slopes
from ..search.competition import Ladder
from ..search.starts import symmetric_start
from .phase import Phase, SymmetricSearch, dimension, reference_levels
from .slopes import States, bond_energies

# Mean field's stability at the transition of a real lattice is below this.
_DEEP = 3.5
# A difference between means that is none.
_SAME = 1e-2
# The ordered solution takes over as the loops' share of the way to their own transition rises
# between the first two, where the static fluctuations' share of them is between the others.
_CRITICAL, _CLASSICAL = (0.87, 0.97), (0.3, 0.8)
# A stability below this needs no bound on the stiffness to be clearly stable.
_NEAR = 0.8
# A symmetric solution this stable on the tree loses to an ordered one only at first order.
_METASTABLE = 0.9
# A change to the state of a site that is no correction.
_LARGE = 0.25


def _rising(x: float, low: float, high: float) -> float:
    share = float(np.clip((x - low) / (high - low), 0, 1))
    return share**2 * (3 - 2 * share)


class Added(NamedTuple):
    """To the slopes of the tree's solution. `bonds` are the `bond_energies`."""

    free_energy: Float[Any, ""]
    on_site: Float[Any, "site state state"]
    bonds: Float[Any, " 2"]
    entropy: Float[Any, ""]
    is_summed: Bool[Any, ""] = np.True_
    is_small: Bool[Any, ""] = np.True_


def without_condensate(ladder: Ladder, start: Any = None) -> Ladder:
    search = SymmetricSearch(start or ladder.search.start, report=ladder.search.report)
    return Ladder(search, ladder.task._replace(name="symmetric"), ladder.unit)


@dataclasses.dataclass(eq=False)
class Choice:
    """For a `cell` at `beta`, where `best` is the lowest phase on the tree.

    The symmetric solution holds up to the lattice's own transition, though the tree has long been
    unstable. Just before a thermal one the ordered solution is the better, without its order.
    """

    best: Ladder
    cell: Cell
    beta: float

    def _phase(self, ladder: Ladder, soft: Any) -> Phase:
        return Phase(ladder, self.cell, self.beta, reference_levels(ladder.cell), soft)

    @functools.cached_property
    def _plainest(self) -> Any:
        return symmetric_start(self.cell.in_units_of(self.best.unit))

    @functools.cached_property
    def _has_condensate(self) -> bool:
        return bool(self.best.rung.phases.is_ordered.any())

    @functools.cached_property
    def _may_be_solid(self) -> bool:
        """Whether its start has an order that breaks no charge."""
        start, is_neutral = self.best.search.start, self.cell.space.is_neutral
        if not is_neutral.any() or self._has_condensate:
            return start.tilt is not None
        return (
            start.tilt is not None
            or abs((start.means - self._plainest.means) * is_neutral).max() > _SAME
        )

    @functools.cached_property
    def own(self) -> Phase:
        ladder = self.best if self._has_condensate else without_condensate(self.best)
        ladder.reached = ladder.reached or self.best.reached
        return self._phase(ladder, ~self.cell.space.is_neutral | (not self._may_be_solid))

    @functools.cached_property
    def symmetric(self) -> Phase | None:
        """The phase out of which the order has grown, unless that is out of the question."""
        if not (self._has_condensate or self._may_be_solid):
            return self.own
        is_alone = self._has_condensate and not self.own.is_rotated
        start = self.best.search.start if is_alone else self._plainest
        means = start.means * self.cell.space.is_neutral
        means = relaxed(start.cell, means[None], RESOLUTION)[0] if means.any() else means
        if (
            not mean_field.growth(
                self.cell.in_units_of(self.best.unit),
                np.resize(means, (self.cell.topology.n_sites, means.shape[1])),
            )
            < _DEEP
        ):
            return None
        is_solid = is_alone and np.ptp(means, axis=0).max() > _SAME
        soft = ~self.cell.space.is_neutral | (not is_solid)
        found = self._phase(without_condensate(self.best, start._replace(means=means)), soft)
        return found if found.rung.converged else None

    def _stiffness(self) -> float:
        """In two dimensions: a bound on the stiffness, over the least that vortices allow.

        The hopping energy bounds the stiffness, and Nelson and Kosterlitz's least is 2T / π.
        """
        cell, own = self.cell, self.own
        tiling: Any = cell.topology.tiling
        if dimension(cell) != 2 or tiling.lattice.dimension != 2 or np.isinf(self.beta):
            return np.inf
        if (cell.space.is_discrete | ~own.is_ordered.any(axis=0)).all() and self._has_condensate:
            return np.inf
        energies = (cell.couplings * own.tree.bonds)[:, ~cell.space.is_discrete].sum(axis=(1, 2))
        tensor = tiling.spans.T * energies[tiling.kinds] @ tiling.spans / 2
        area = (
            abs(np.linalg.det(tiling.lattice.vectors)) * len(tiling.sites) / tiling.lattice.n_sites
        )
        return float(np.sqrt(abs(np.linalg.det(tensor))) / area * np.pi * self.beta / 2)

    def _bounded(self, stability: float) -> float:
        """A condensate must withstand vortices too."""
        is_vortical = (~self.cell.space.is_discrete).any() and (
            self._has_condensate or not self._may_be_solid
        )
        if stability > _NEAR and is_vortical and not self.own.gas:
            return max(min(stability, self._stiffness()), _NEAR)
        return stability

    def stability_to(self, order: str | None, on_tree: float) -> float:
        """From the tree's, to a superfluid, a staggered order, or with `None` to any."""
        is_neutral, found = self.cell.space.is_neutral, self.symmetric
        if order == "superfluid" and not self._has_condensate:
            found = self.own
        if order and found and (found.soft & is_neutral).any():
            found = self._phase(found.ladder, is_neutral != (order == "superfluid"))
        value = found.stability if found and (found.gas or found.fluctuations.vertex) else on_tree
        return self._bounded(value) if order in (None, "superfluid") else value

    @functools.cached_property
    def _is_metastable(self) -> bool:
        """Whether the order has set in at first order, which the loops leave where it is."""
        if (
            not self.symmetric
            or abs(self.symmetric.tree.on_site - self.own.tree.on_site).max() < 5 * _SAME
        ):
            return False
        may_jump = self.best.search.may_jump or self.best.search.start.tilt is not None
        return self.symmetric.tree_stability < (1 if may_jump else _METASTABLE)

    @property
    def _is_unguarded(self) -> bool:
        """Whether it is just beyond the tree's transition, where that cannot be trusted."""
        found = self.symmetric
        if not found or found is self.own or self._is_metastable:
            return False
        if found.gas:  # whose condensate is above mean field's, unless a warm fit has lost it
            own = abs(self.own.rung.phases.best.means * self.own.is_ordered[0]).max()
            means = self.best.search.start.means * self.own.is_ordered[0]
            return bool(self.weight and own < abs(means).max() / 2)
        return not found.fluctuations.vertex and found.tree_stability < 2 - _METASTABLE

    @functools.cached_property
    def is_ordered(self) -> bool:
        """Mermin and Wagner's theorem spares only the quasi-condensate of two dimensions."""
        if self.symmetric is self.own:
            return False
        extent, broken = dimension(self.cell) + np.isinf(self.beta), self.own.generators
        commutators = broken[:, None] @ broken - broken @ broken[:, None]
        is_forbidden = len(broken) and (np.isinf(self.beta) or abs(commutators).max() > 1e-9)
        if extent < 2 or (extent == 2 and is_forbidden):
            return False
        is_contested = self.symmetric and not self._is_metastable
        return (
            self._bounded(self.symmetric.stability if self.symmetric and is_contested else np.inf)
            >= 1
        )

    @functools.cached_property
    def weight(self) -> float:
        """Of the tree's own phase, beside the symmetric one."""
        if self.symmetric is self.own:
            return 0.0
        if self.is_ordered or self._is_metastable or not self.symmetric:
            return 1.0
        if self.symmetric.gas or not (found := self.symmetric.fluctuations).vertex:
            return float(self.symmetric.stability >= 1)
        way = (found.growth - 1) / (found.growth - found.dressed_growth + 1e-300)
        return _rising(way, *_CRITICAL) * _rising(found.classical_share(), *_CLASSICAL)

    def follow(self, other: "Choice") -> None:
        """Keeps the phase of a point nearby, so that a difference never straddles a transition."""
        self.__dict__["is_ordered"] = other.is_ordered
        if other.weight in (0, 1):
            self.__dict__["weight"] = other.weight if self.symmetric else 1.0

    @property
    def leading(self) -> Phase:
        return self.own if self.weight > 0.5 or not self.symmetric else self.symmetric

    def twirl(self, states: States) -> States:
        """Averages over the orders that the tree has and the lattice lacks."""
        space, hidden = self.cell.space, self.best.search.hidden
        states = states * (space.charges[:, None] == space.charges).all(axis=2)
        if self._may_be_solid:
            sites = np.c_[
                self.cell.energies,
                np.resize(self._plainest.means, (len(self.cell.energies), len(space.operators))),
            ]
            is_alike = np.isclose(sites[:, None], sites).all(axis=2)
            states = np.tensordot(is_alike / is_alike.sum(axis=1), states, 1)
        return hidden.averaged(states, self._may_be_solid) if hidden else states

    @property
    def hides_order(self) -> bool:
        """Whether the tree's baths may have one that the lattice lacks."""
        return not self.is_ordered and (
            self.symmetric is not self.own or bool(self.best.search.hidden)
        )

    def added(self, leading: Phase) -> Added:
        """To the tree's solution in the `leading` phase."""
        total, is_summed, is_small = (
            Slopes(*(-x for x in leading.tree)),
            True,
            not self._is_unguarded,
        )
        for phase, weight in (self.own, self.weight), (self.symmetric, 1 - self.weight):
            is_summed &= not (phase and weight) or phase.rung.converged
            if phase and weight and is_summed:
                loops = phase.added(self.is_ordered)
                parts = zip(total, phase.tree, loops, strict=True)
                total = Slopes(*(x + weight * (y + z) for x, y, z in parts))
                is_small &= phase.is_small() and abs(loops.on_site).max() < _LARGE
        is_summed &= all(np.isfinite(x).all() for x in total)
        on_site = self.twirl(total.on_site) if self.hides_order and is_summed else total.on_site
        parts = total.free_energy, on_site, bond_energies(self.cell, total.bonds), total.entropy
        return Added(*parts, np.bool_(is_summed), np.bool_(is_small))

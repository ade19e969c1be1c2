"""The solutions that compete at a first-order transition: one from each minimum of mean field."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._mean_field import cell as mean_field
from ..._model.hamiltonian import Model, is_extended
from ..._support.precision import Scalar, is_staging, known
from ..._thermal.cell import Cell
from .. import ladder
from ..network.search import Search
from ..rung import Rung
from .job import Job

# Of the strength of a site's edges: by so much fluctuations may favour one minimum over another.
_MARGIN = 0.15
# Mean field's staggered stability at a transition is below this.
_UNSTABLE = 4.0
# The condensate with which every species starts once, so that they can order in counterflow.
_COUNTERFLOW = 0.4
# A rival is dropped once it lies above the best by so many times what the last rung changed.
# The first levels of a mixture can still miss its exchange.
_HOPELESS, _HOPELESS_AT_FIRST, _MIXTURE_AT_FIRST = 3.0, 0.1, 0.5
# Beyond this residual a search has gone astray, and only mean field says where its rival lies.
_ASTRAY = 0.05


def is_hopeless(cell: Cell, means: Any) -> bool:
    """Whether a uniform solution with a V is so unstable that no fluctuation could save it."""
    return cell.steps[-1] == 0 and mean_field.density_growth(cell, means) > _UNSTABLE


def _starts(cell: Cell, needs_uniform: bool) -> Iterator[tuple[Any, float]]:
    found = mean_field.minima(cell)
    kept = found.distinct()
    lowest, margin = found.free_energies[kept[0]], _MARGIN * cell.band().mean()
    for k in kept:
        means, is_wanted = abs(found.means[k]), found.free_energies[k] <= lowest + margin
        if cell.is_doubled and np.ptp(means, axis=0).max() < 1e-3 and cell.species == 1:
            is_wanted = needs_uniform or not is_hopeless(cell, means)
        if is_wanted or k == kept[0]:
            yield means, float(found.free_energies[k])
    if cell.species > 1 and not (abs(found.means[kept[0]]).max(axis=0) > 0).all():
        yield np.full(found.means.shape[1:], _COUNTERFLOW), float(lowest)


def jobs(
    model: Model, beta: Scalar, job: Job, with_density: bool = False
) -> list[tuple[Job, float]]:
    """With the free energy of mean field. `job` has the options that they share."""
    plain: Any = None if is_staging() else known((model, beta))
    if not (is_extended(model) or with_density or (plain and model.potential is not None)):
        return [(job, np.nan)]
    if plain is None:
        raise TypeError(
            "With a V, two sublattices or a mixture, Bath chooses among solutions as it goes, so "
            "it cannot be under jit or vmap. Use grad alone, scan, or MeanField."
        )
    found, whole = [], Cell.of(*plain, with_density=with_density)
    for k, (means, value) in enumerate(_starts(whole, with_density)):
        is_uniform = whole.is_doubled and np.ptp(means, axis=0).max() < 1e-3
        cell = Cell.of(model, beta, is_uniform, with_density)
        changes = {"cell": cell, "means": means[:1] if is_uniform else means, "stage": f"start_{k}"}
        found.append((dataclasses.replace(job, **changes), value))
    return found


class Rival(NamedTuple):
    """`job` may be traced. Its ladder is in plain numbers."""

    job: Job
    ladder: ladder.Ladder
    searches: dict[int, Search]
    mean_field: float

    @property
    def rung(self) -> Rung:
        return (self.ladder.reached or self.ladder.failed[:1])[-1]

    @property
    def search(self) -> Search:
        return self.searches[self.rung.ansatz.levels]

    @property
    def free_energy(self) -> float:
        return float(self.rung.estimates["free_energy"]) if self.ladder.reached else np.inf

    def doubt(self) -> float:
        if len(self.ladder.reached) > 1:
            return _HOPELESS * float(self.ladder.truncation("free_energy"))
        share = _MIXTURE_AT_FIRST if self.job.cell.species > 1 else _HOPELESS_AT_FIRST
        return share * abs(self.free_energy - self.mean_field)

    def may_be_below(self, other: "Rival") -> bool:
        own, best = (float(x.rung.estimates["free_energy"]) for x in (self, other))
        if self.rung.residual > _ASTRAY:
            own = self.mean_field - _HOPELESS * abs(best - other.mean_field)
        return own - best < -self.ladder.unit * 1e-6

    def add(self, levels: int, earlier: Any) -> None:
        job, reached = self.job.plain(), self.ladder.reached
        self.searches[levels] = job.searched(
            levels, reached[-1].ansatz if reached else earlier, bool(reached)
        )
        self.ladder.add(job.rung(levels, self.searches[levels]))


def _is_repeat(rival: Rival, others: list[Rival]) -> bool:
    density = rival.rung.estimates["density"].value
    return any(
        abs(x.rung.estimates["density"].value - density).max() < 1e-4
        and abs(x.free_energy - rival.free_energy) < 1e-6 * x.ladder.unit
        for x in others
    )


def climb(
    found: list[tuple[Job, float]], method: Any, earlier: Any, most_rungs: float = np.inf
) -> list[Rival]:
    """Adds levels to all that may yet be the lowest. That one comes first."""
    first, tolerance = found[0][0].plain(), method.tolerance
    unit, is_cold = 1.0 if tolerance else first.interaction(), bool(first.cell.temperature.is_zero)
    rivals = [Rival(job, ladder.Ladder(None, [], [], unit), {}, value) for job, value in found]
    alive, earlier = rivals, earlier if first.means is None else None

    def is_wanted(levels: int) -> bool:
        def can_afford(misses: float) -> bool:
            return first.is_affordable(levels, misses, len(alive))

        best = alive[0].ladder
        return len(best.reached) < most_rungs and best.wants_more(tolerance, is_cold, can_afford)

    for levels in [method.levels] if method.levels else first.sizes(method.max_states, is_wanted):
        for rival in alive:
            rival.add(levels, earlier)
        # Of two that are the same, the one with fewer sites is the cheaper.
        alive = sorted(alive, key=lambda x: x.job.cell.topology.n_sites)
        alive = [x for k, x in enumerate(alive) if not _is_repeat(x, alive[:k])]
        best, *others = sorted(alive, key=lambda x: x.free_energy)
        alive = [
            best,
            *(
                x
                for x in others
                if not x.ladder.reached
                or not x.free_energy - best.free_energy > x.doubt() + best.doubt()
            ),
        ]
    if not rivals[0].searches:
        raise ladder.too_small(method)
    return alive + [x for x in rivals if all(x is not y for y in alive)]

"""The solutions that compete at a first-order transition, and the ladder that decides."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._results.estimate import exact
from ..._results.verdicts import Check
from ..._thermal.rivals import Estimates
from .. import ladder
from ..network.search import Search
from ..rung import Rung
from .job import Job

# A rival is dropped once it lies above the best by so many times what the last rung changed.
# The first levels of a mixture can still miss its exchange.
_HOPELESS, _HOPELESS_AT_FIRST, _MIXTURE_AT_FIRST = 3.0, 0.1, 0.5
# Beyond this residual a search has gone astray, and only mean field says where its rival lies.
_ASTRAY = 0.01
# The least difference in a density or a condensate that makes another phase.
_OTHER_PHASE = 0.02
# In the ladder's unit, a gap in the free energy that is none.
_LEVEL = 1e-6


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

    @property
    def is_astray(self) -> bool:
        return not self.rung.residual <= _ASTRAY

    def doubt(self) -> float:
        if len(self.ladder.reached) > 1:
            return _HOPELESS * float(self.ladder.truncation("free_energy"))
        share = _MIXTURE_AT_FIRST if self.job.cell.species > 1 else _HOPELESS_AT_FIRST
        return share * abs(self.free_energy - self.mean_field)

    def may_be_below(self, other: "Rival") -> bool:
        own, best = (float(x.rung.estimates["free_energy"]) for x in (self, other))
        if self.is_astray:
            own = self.mean_field - _HOPELESS * abs(best - other.mean_field)
        return own - best < -_LEVEL * self.ladder.unit

    def is_beaten_by(self, best: "Rival") -> bool:
        if not self.ladder.reached:
            return bool(best.ladder.reached and self.is_astray and not self.may_be_below(best))
        return self.free_energy - best.free_energy > self.doubt() + best.doubt()

    def gaps(self, best: "Rival") -> Float[np.ndarray, " rung"]:
        """Its free energy above that of `best`, on each rung that both have reached."""
        own, lowest = (
            {x.ansatz.levels: float(x.estimates["free_energy"]) for x in rival.ladder.reached}
            for rival in (self, best)
        )
        return np.array([own[x] - lowest[x] for x in own if x in lowest])

    def may_overtake(self, best: "Rival") -> bool:
        """Whether it is another phase, and lies higher by less than the truncation of that gap."""
        gaps, is_dropped = self.gaps(best), len(self.searches) < len(best.searches)
        # Two that stay level are images of each other, and neither is wrong.
        if is_dropped or abs(gaps).max(initial=0.0) < _LEVEL * self.ladder.unit:
            return False
        doubt = ladder.truncation(gaps) if len(gaps) > 1 else self.doubt() + best.doubt()
        # Two opposite condensates in one bath close in from above, and differ only by ⟨a⟩ = 0.
        names = ["density"] + ["order_parameter"] * bool(gaps.min() < 0)
        distance = max(
            abs(self.rung.estimates[x].value - best.rung.estimates[x].value).max() for x in names
        )
        return bool(distance > _OTHER_PHASE and gaps[-1] < doubt)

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
        and abs(x.free_energy - rival.free_energy) < _LEVEL * x.ladder.unit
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

        best, *others = alive
        if tolerance is None and best.is_astray and len(best.ladder.failed) > 1:
            return False
        is_open = any(x.may_overtake(best) for x in others)
        return len(best.ladder.reached) < most_rungs and (
            best.ladder.wants_more(tolerance, is_cold, can_afford)
            or (is_open and (tolerance is not None or can_afford(ladder.MOST_MISSES)))
        )

    for levels in [method.levels] if method.levels else first.sizes(method.max_states, is_wanted):
        for rival in alive:
            rival.add(levels, earlier)
        # Of two that are the same, the one with fewer sites is the cheaper.
        alive = sorted(alive, key=lambda x: x.job.cell.topology.n_sites)
        alive = [x for k, x in enumerate(alive) if not _is_repeat(x, alive[:k])]
        best, *others = sorted(alive, key=lambda x: x.free_energy)
        alive = [best, *(x for x in others if not x.is_beaten_by(best))]
    if not rivals[0].searches:
        raise ladder.too_small(method)
    return alive + [x for x in rivals if all(x is not y for y in alive)]


def side_by_side(found: list[Rival]) -> list[Estimates]:
    """Those that converged, with free energies counted from the best on the same rung."""
    best, *others = found
    gaps = [(best, [0.0])] + [(x, x.gaps(best)) for x in others]
    return [x.rung.estimates | {"free_energy": exact(gap[-1])} for x, gap in gaps if len(gap)]


def all_settled(found: list[Rival]) -> Check:
    return Check(
        not any(not x.ladder.reached and x.may_be_below(found[0]) for x in found[1:]),
        lambda: "A rival solution did not settle, and may be the lower one. Change levels.",
    )


def decided(found: list[Rival]) -> Check:
    close = [x.rung.estimates["density"].value for x in found[1:] if x.may_overtake(found[0])]
    return Check(
        not close,
        lambda: (
            f"Another phase, of density {np.array2string(close[0], precision=3, threshold=8)}, "
            "lies too close in free energy for these levels to decide. Pass a tolerance, or move "
            "away from the transition."
        ),
    )

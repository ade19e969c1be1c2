"""The phases that compete for a cell, each on its ladder, until one is clearly the lowest."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._mean_field import minima as mean_field
from ..._mean_field.sites import product_free_energy
from ..._method import Checkpoint
from ..._thermal.cell import Cell, Slopes
from ..._thermal.couplings import Temperature
from ..network.message import Message
from ..network.network import Network, Progress
from ..response import Point
from ..warm.sweep import SEED_LEVELS
from . import ladder
from .clusters import Chosen
from .ladder import Settings, Values
from .phases import Phases, Search
from .starts import is_convex, starts
from .twirl import Twirl

# A phase is dropped once it lies above the best by so many times what the last rung changed. On the
# first, that is a share of the gain over mean field, which is larger where exchange decides.
_HOPELESS, _HOPELESS_AT_FIRST, _EXCHANGE_AT_FIRST = 3.0, 0.1, 0.5
# Beyond this residual a search has gone astray, and only mean field says where its phase lies.
_ASTRAY = 0.01
# The least difference in a density or a condensate that makes another phase, and the most phases
# that are all worth a given number of levels.
_OTHER_PHASE, _FEW_PHASES = 0.02, 6
# In the ladder's unit, a gap in the free energy that is none, and one that two warm fits leave.
_LEVEL, _WARM_LEVEL = 1e-6, 1e-5
# Under a strong V, a fit can settle on states that the lattice does not visit. A site's density
# then differs from its edge's by more than the first, or f from e - TS by more than the second.
_DENSITY_GAP, _ENERGY_GAP = 0.15, 1e-2


class Task(NamedTuple):
    """All that a search needs besides its cell.

    Attributes:
        observe: The model's observables, from a cell, its slopes, and where it is ordered.
        may_jump: As in `Search`.
        name: Of its stages in the checkpoint.
    """

    settings: Settings
    observe: Callable[[Cell, Slopes, Any], Values]
    may_jump: bool = False
    report: Callable[[int], Any] = lambda _: None
    checkpoint: Checkpoint | None = None
    name: str = "phase"


class Rung(NamedTuple):
    """One phase with one number of levels. `slopes` and `values` are in the model's units.

    Attributes:
        twirl: What has taken a false order out of them, if there was any.
    """

    phases: Phases
    slopes: Slopes
    values: Values
    residual: float
    converged: bool
    twirl: Twirl | None = None

    @property
    def levels(self) -> int:
        return self.phases.best.network.layout.levels[0]

    @property
    def point(self) -> Point:
        return Point(self.phases.best.network, self.phases.best.messages)

    def diagnostics(self) -> dict[str, Any]:
        found = self.phases.best
        numbers = {
            "levels": self.levels,
            "residual": np.float64(self.residual),
            "steps": found.steps,
        }
        return numbers | {"stationary": np.bool_(found.network.layout.cold)}


def _disagreement(found: Progress, slopes: Slopes) -> float:
    """How far stars and edges are from one state, or zero if compression can account for it."""
    cell, links = found.network.cell, found.network.layout.links
    on_sites = np.einsum("sij,mij->sm", slopes.on_site, cell.space.operators)[links.source]
    density = (abs(on_sites - found.means) * cell.space.is_neutral).max(initial=0.0)
    energy = abs(cell.excess(slopes)) / links.n_sites
    return max(density * (density > _DENSITY_GAP), energy * (not energy <= _ENERGY_GAP))


def _stored(phases: Phases) -> dict[str, Any]:
    """In kinds that files already know."""

    def plain(found: Progress) -> dict[str, Any]:
        pools = {str(k): x._asdict() for k, x in enumerate(found.messages)}
        network = {"levels": found.network.layout.levels[0], "moduli": found.network.moduli}
        return found._asdict() | {"network": network, "messages": pools}

    return phases._asdict() | {
        "best": plain(phases.best),
        "other": phases.other and plain(phases.other),
    }


def _restored(cell: Cell, record: dict[str, Any]) -> Phases:
    def progress(x: dict[str, Any]) -> Progress:
        network = Network.of(cell, int(x["network"]["levels"]), x["network"]["moduli"])
        messages = tuple(Message(**x["messages"][k]) for k in sorted(x["messages"]))
        return Progress(**x | {"network": network, "messages": messages})

    return Phases(
        **record
        | {"best": progress(record["best"]), "other": record["other"] and progress(record["other"])}
    )


@dataclasses.dataclass(eq=False)
class Ladder:
    """The rungs of one phase that converged, and those that did not. Its cell is in `unit`."""

    search: Search
    task: Task
    unit: float
    reached: list[Rung] = dataclasses.field(default_factory=list)
    failed: list[Rung] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.cell = self.search.start.cell
        self.units = self.task.settings.units(self.cell, self.unit)
        self.mean_field = self.unit * self.search.start.free_energy

    def observed(self, slopes: Slopes, is_ordered: Chosen) -> tuple[Slopes, Values]:
        on_site = self.search.twirl(is_ordered)(slopes.on_site)
        slopes = slopes._replace(free_energy=self.unit * slopes.free_energy, on_site=on_site)
        return slopes, self.task.observe(self.cell.in_units_of(1 / self.unit), slopes, is_ordered)

    def measured(self, phases: Phases) -> Rung:
        found = phases.best
        if not np.isfinite(found.residual):  # nothing can be diagonalised
            slopes = mean_field.slopes(self.cell, self.search.start.means)
            return Rung(phases, *self.observed(slopes, phases.is_ordered), np.inf, False)
        slopes = Point(found.network, found.messages).slopes()
        gap = _disagreement(found, slopes)
        residual = max(found.residual, gap if np.isfinite(gap) else 1.0)
        kept, values = self.observed(slopes, phases.is_ordered)
        is_false = abs(kept.on_site - slopes.on_site).max() > _LEVEL
        twirl = self.search.twirl(phases.is_ordered) if is_false else None
        return Rung(phases, kept, values, residual, bool(found.converged and not gap), twirl)

    def keep(self, rung: Rung) -> None:
        (self.reached if rung.converged else self.failed).append(rung)

    def add(self, levels: int, edges: Message | None = None) -> None:
        neighbours, rung = self.search.neighbours, self.next_rung(levels, edges)
        # Right beside a warm transition, the phase depends on where the fit began.
        is_close = rung.phases.other and not self.cell.temperature.is_zero
        if neighbours and neighbours.guesses and (is_close or not rung.converged):
            self.search.neighbours = None
            rung = self.next_rung(levels, edges)
        self.keep(rung)

    def next_rung(
        self, levels: int, edges: Message | None = None, beside: Rung | None = None
    ) -> Rung:
        """A rung `beside` it, of nearly the same cell, is followed in its phase."""
        checkpoint, stage = self.task.checkpoint, f"{self.task.name}_with_{levels}"
        self.search = self.search.at(levels)
        if self.cell.temperature.is_zero:
            self.search.is_rough = self.cell.topology.is_finite and self._needs_two_more()
        if record := checkpoint.restore(stage) if checkpoint else None:
            phases = _restored(self.cell, record)
        else:
            # A rung that only just failed is still a better start than none.
            below = self.reached or [x for x in self.failed if x.residual <= _ASTRAY]
            below = [beside] if beside else below
            phases = self.search.solved(levels, below[-1].phases if below else None, edges)
            if checkpoint:
                checkpoint.keep(stage, _stored(phases))
        return self.measured(phases)

    @property
    def rungs(self) -> list[Rung]:
        return self.reached or sorted(self.failed, key=lambda x: x.residual)[:1]

    @property
    def rung(self) -> Rung:
        return self.rungs[-1]

    @property
    def free_energy(self) -> float:
        return float(self.rung.values["free_energy"]) if self.reached else np.inf

    @property
    def ceiling(self) -> float:
        """For the searches of the others. A margin spares those that may end level with it."""
        own = self.rung.slopes.free_energy / self.cell.topology.n_sites
        return (own + ladder.AIM * self.units["energy"]) / self.unit if self.reached else np.inf

    @property
    def is_astray(self) -> bool:
        return not self.rung.residual <= _ASTRAY

    @property
    def is_condensed(self) -> bool:
        """Whether its condensate has no rival, and gains more than exchange or any fluctuation."""
        phases, plain = self.rung.phases, self.search.start.means * self.cell.space.is_neutral
        is_clear = (phases.is_ordered & self.search.is_clear(phases.best)).any(axis=1).all()
        without = product_free_energy(self.cell, plain)
        gains = self.unit * without - self.mean_field, self.mean_field - self.free_energy
        return bool(self.reached and not phases.other and is_clear and gains[0] > gains[1])

    def history(self) -> Values:
        """Each observable in mean field, and then on each rung."""
        means = self.search.start.means
        slopes = mean_field.slopes(self.cell, means)
        first = self.observed(slopes, (means != 0) & ~self.cell.space.is_neutral)[1]
        return {
            name: np.array([x, *(y.values[name] for y in self.rungs)]) for name, x in first.items()
        }

    def excess(self) -> float:
        """What the compression leaves of E - TS - F, per site."""
        slopes = self.rung.slopes
        return abs(self.cell.in_units_of(1 / self.unit).excess(slopes)) / len(slopes.on_site)

    def truncation(self) -> Values:
        if self.rung.phases.best.network.layout.is_exact:
            return {name: 0 * abs(x) for name, x in self.rung.values.items()}
        found = {name: ladder.truncation(x, True)[()] for name, x in self.history().items()}
        # Rungs can agree by chance, so there are second measures. The density is a slope of f.
        found |= {k: np.maximum(x, self.excess()) for k, x in found.items() if "energy" in k}
        if not self.cell.temperature.is_zero:
            U = self.task.settings._replace(tolerance=None).units(self.cell, self.unit)["energy"]
            found["density"] = np.maximum(found["density"], found["free_energy"] / U)
        return found

    def roughness(self) -> float:
        """On a graph, the density's is the mean over the sites."""
        found = self.truncation()
        return max(float(np.mean(found[name])) / unit for name, unit in self.units.items())

    def _needs_two_more(self) -> bool:
        """Whether the truncation would miss its aim even if the next rung changed nothing."""
        rungs = self.reached[-2:] + self.reached[-1:]
        aim = max(self.task.settings.tolerance or 0.0, ladder.AIM)
        return bool(rungs) and any(
            np.mean(ladder.truncation([x.values[name] for x in rungs])) > aim * unit
            for name, unit in self.units.items()
        )

    def _doubt(self) -> float:
        if len(self.reached) > 1:
            return _HOPELESS * float(
                ladder.truncation([x.values["free_energy"] for x in self.reached])
            )
        has_exchange = self.search.start.tilt is not None or len(self.cell.space.moduli) > 1
        return (_EXCHANGE_AT_FIRST if has_exchange else _HOPELESS_AT_FIRST) * abs(
            self.free_energy - self.mean_field
        )

    def _gives_way_to(self, other: "Ladder") -> bool:
        """A tilt on one site finds no solution where the states want to alternate."""
        is_folded = self.cell.topology.n_sites < other.cell.topology.n_sites
        return is_folded and self.search.start.tilt is not None and not self.reached

    def _differs_from(self, other: "Ladder", in_order: bool = True) -> bool:
        names = ["density"] + ["order_parameter"] * in_order
        return any(
            abs(self.rung.values[x] - other.rung.values[x]).max() > _OTHER_PHASE for x in names
        )

    def may_be_below(self, other: "Ladder") -> bool:
        is_measured = np.isfinite(self.rung.residual)
        if self._gives_way_to(other) or (is_measured and not self._differs_from(other)):
            return False
        own, best = (float(x.rung.values["free_energy"]) for x in (self, other))
        if self.is_astray:
            own = self.mean_field - _HOPELESS * abs(best - other.mean_field)
        return own - best < -_LEVEL * self.units["energy"]

    def is_beaten_by(self, best: "Ladder") -> bool:
        if not self.reached:
            is_lost = self.is_astray or self._gives_way_to(best)
            return bool(best.reached and is_lost and not self.may_be_below(best))
        doubt = 0.0 if self.failed[1:] else self._doubt() + best._doubt()  # it would fail again
        return self.free_energy - best.free_energy > doubt

    def gaps(self, best: "Ladder") -> Float[np.ndarray, " rung"]:
        """Its free energy above that of `best`, on each rung that both have reached."""
        own, lowest = (
            {x.levels: float(x.values["free_energy"]) for x in y.reached} for y in (self, best)
        )
        return np.array([own[x] - lowest[x] for x in own if x in lowest])

    def may_overtake(self, best: "Ladder") -> bool:
        """Whether it is another phase, and lies higher by less than the truncation of that gap."""
        gaps, is_dropped = (
            self.gaps(best),
            len(self.reached + self.failed) < len(best.reached + best.failed),
        )
        # Two that stay level are images of each other, and neither is wrong.
        noise = _LEVEL if self.cell.temperature.is_zero else _WARM_LEVEL
        sizes = abs(gaps) / (noise * self.units["energy"])
        # So are two that end level with their densities exchanged, however they began.
        own, other = (np.sort(np.ravel(x.rung.values["density"])) for x in (self, best))
        is_exchanged = self._differs_from(best, False) and abs(own - other).max() < ladder.AIM
        if is_dropped or not len(gaps) or (sizes[-1] < 1 and (sizes.max() < 10 or is_exchanged)):
            return False
        doubt = ladder.truncation(gaps) if len(gaps) > 1 else self._doubt() + best._doubt()
        # Two opposite condensates in one bath close in from above, and differ only by ⟨a⟩ = 0.
        return self._differs_from(best, bool(gaps.min() < 0)) and bool(gaps[-1] < doubt)

    def repeats(self, other: "Ladder") -> bool:
        distance = abs(self.rung.values["density"] - other.rung.values["density"]).max()
        is_level = (
            abs(self.free_energy - other.free_energy) < 0.1 * ladder.AIM * self.units["energy"]
        )
        is_alike = np.array_equal(self.search.start.moduli, other.search.start.moduli)
        return distance < 10 * ladder.AIM and is_level and (is_alike or self.cell.space.is_general)


def ladders(cell: Cell, task: Task, needs_uniform: bool = False) -> list[Ladder]:
    """One for each start, without any rung."""
    unit = float(cell.energy_unit())
    found = starts(cell.in_units_of(unit), True, needs_uniform)
    may_jump = task.may_jump or (cell.space.is_general and not is_convex(cell))
    is_rough = not (task.settings.tolerance or cell.temperature.is_zero)
    searches = (Search(x, may_jump, is_rough, task.report) for x in found)
    return [Ladder(x, task._replace(name=f"{task.name}_{k}"), unit) for k, x in enumerate(searches)]


def climbed(
    found: list[Ladder], edges: Message | None = None, most_rungs: float = np.inf
) -> list[Ladder]:
    """Adds levels to all that may yet be the lowest. That one comes first.

    `edges` are a start, in the ladders' unit, and serve where no phases compete.
    """
    alive, settings, edges = found, found[0].task.settings, edges if len(found) == 1 else None

    def is_wanted(levels: int) -> bool:
        best, *others = alive
        if len(best.reached) >= most_rungs or (
            not settings.tolerance and best.is_astray and best.failed[1:]
        ):
            return False
        is_open = len(best.reached) < 2 or any(x.may_overtake(best) for x in others)
        roughness = np.inf if is_open else best.roughness()
        return settings.wants(best.cell, levels, len(best.reached), roughness, len(alive))

    sizes = settings.sizes(found[0].cell, is_wanted)
    if len(found) > _FEW_PHASES and (settings.levels or 0) > SEED_LEVELS:
        sizes = [SEED_LEVELS, *sizes]  # most are images of each other, which few levels show
    for levels in sizes:
        ceiling = np.inf
        for phase in alive:
            phase.search.ceiling = ceiling
            if phase.rungs or phase.search.start.tilt is None or not alive[0].is_condensed:
                phase.add(levels, edges)
                ceiling = min(ceiling, phase.ceiling)
        found, alive = ([x for x in y if x.rungs] for y in (found, alive))
        # Of two that are the same, the one with fewer sites or more charges is the cheaper.
        alive.sort(key=lambda x: (x.cell.topology.n_sites, np.any(x.search.start.moduli)))
        alive = [x for k, x in enumerate(alive) if not any(map(x.repeats, alive[:k]))]
        best, *others = sorted(alive, key=lambda x: x.free_energy)
        alive = [best, *(x for x in others if not x.is_beaten_by(best))]
    return alive + [x for x in found if x not in alive]


def is_above_ground_state(found: list[Ladder]) -> bool:
    """No free energy is. But a warm fit can lose a phase that only exchange holds together."""
    best, cell = found[0], max((x.cell for x in found), key=lambda x: x.topology.n_sites)
    if cell.temperature.is_zero or all(x.search.start.tilt is None for x in found):
        return False
    cold = dataclasses.replace(cell.in_units_of(1 / best.unit), temperature=Temperature.of(np.inf))
    task = best.task._replace(settings=Settings(SEED_LEVELS, None, 0), checkpoint=None)
    gain = abs(best.free_energy - min(x.mean_field for x in found))
    margin = _EXCHANGE_AT_FIRST * gain + ladder.AIM * best.units["energy"]
    return (
        bool(best.reached)
        and best.free_energy > climbed(ladders(cold, task))[0].free_energy + margin
    )


def side_by_side(found: list[Ladder]) -> list[Values]:
    """Those that converged, with free energies counted from the best on the same rung."""
    best, *others = found
    gaps = [(best, [0.0])] + [(x, x.gaps(best)) for x in others]
    return [x.rung.values | {"free_energy": max(gap[-1], 0.0)} for x, gap in gaps if len(gap)]

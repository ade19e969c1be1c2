"""The stability of the solution without an order, which locates a transition."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._method import Symmetric
from .._model.general import Model
from .._model.hamiltonian import AnyModel, is_extended, weight_at_cutoff
from .._results.estimate import exact
from .._thermal import bosons
from .._thermal.frame import Frame
from .._thermal.rivals import advantage, has_order
from . import verdicts
from .search import ladder
from .search.competition import Ladder, Rung, climbed, ladders, side_by_side
from .search.ladder import Settings
from .search.phases import Phases, Search
from .search.starts import symmetric_start
from .solver import cell_for, task_for, unless_frozen

# The rungs on which `Bath()` compares phases to locate a transition.
_RUNGS = 2
_PRECISION = 1e-7
# The least entry of a site's state that breaks a symmetry.
_BROKEN = 0.02


def symmetric_rung(phase: Ladder, levels: int, below: Rung | None = None) -> Rung:
    """Without a condensate, whether or not that is stable."""
    search, none = phase.search, np.zeros(phase.search.may_break.shape, bool)
    earlier = below.phases.best.messages if below else search.symmetric_start(levels)
    return phase.measured(Phases(search.settled(levels, none, earlier), none, none))


def _condensate_growth(phase: Ladder, rung: Rung) -> float:
    """The largest among the clusters. On a tree a disturbance dies out, so it is zero."""
    chosen = (phase.search.clusters.loops > 0) & ~phase.cell.space.is_neutral
    return (
        float(phase.search.growth(rung.phases.best, chosen, _PRECISION).max())
        if chosen.any()
        else 0.0
    )


def _on_ladder(
    phase: Ladder,
    settings: Settings,
    solve: Callable[[int, Rung | None], Rung],
    measure: Callable[[Rung], float],
    model: AnyModel,
    beta: Any,
) -> Symmetric:
    """Adds levels until the stability settles. It is NaN if no rung converges."""
    rungs, values = [], []

    def roughness() -> float:
        """As a share of the stability, where that is above 1."""
        return (
            float(ladder.truncation(values)) / max(values[-1], 1)
            if np.isfinite(values).all()
            else 0.0
        )

    def is_wanted(levels: int) -> bool:
        misses = roughness() / (settings.tolerance or ladder.STABILITY_AIM)
        is_short = phase.cell.space.is_general and ladder.is_short(phase.cell, len(values))
        return (misses > 1 or is_short) and settings.pays(phase.cell, levels, max(misses, 1.0))

    for levels in settings.sizes(phase.cell, is_wanted):
        rung = solve(levels, rungs[-1] if rungs else None)
        if rung.converged or not rungs:
            rungs.append(rung)
            values.append(measure(rung) if rung.converged else np.nan)
        if not rung.converged or not np.isfinite(values[-1]):
            break
    checks, found = [verdicts.settled(rungs[-1:], model, beta)], rungs[-1].values
    if len(values) > 1 or settings.tolerance:
        what = " of the stability", rungs[-1].levels, roughness()
        checks.append(verdicts.truncated(settings, *what, model, beta))
    weight = weight_at_cutoff(model, found.get("occupation"))
    return Symmetric(
        exact(np.float64(values[-1])), exact(np.mean(found["density"])), weight, checks
    )


def lowest_symmetric(found: list[Ladder], levels: int) -> tuple[Ladder, Rung]:
    """A potential can make several insulators."""
    kept = found[:1] + [
        x
        for x in found[1:]
        if x.search.start.tilt is not None and not np.any(x.search.start.moduli)
    ]
    rungs = [(x, symmetric_rung(x, levels)) for x in kept]
    return min(rungs, key=lambda x: (not x[1].converged, x[1].values["free_energy"]))


def _of_condensate(
    found: list[Ladder], settings: Settings, model: AnyModel, beta: Any
) -> Symmetric:
    phase, first = lowest_symmetric(found, next(settings.sizes(found[0].cell, lambda _: False)))

    def solve(levels: int, below: Rung | None) -> Rung:
        return symmetric_rung(phase, levels, below) if below else first

    best = _on_ladder(phase, settings, solve, lambda x: _condensate_growth(phase, x), model, beta)
    if np.isnan(best.stability.value):  # to be expected deep in a superfluid
        rung = phase.measured(phase.search.solved(first.levels))
        if rung.converged and rung.phases.is_ordered.any():
            return best._replace(stability=exact(np.inf), checks=[])
    if np.isfinite(beta) and phase.search.clusters.loops.max() < 2:
        best.checks.append(verdicts.long_correlations(best.stability.value < 1, model, beta))
    return best


def _of_density(
    found: list[Ladder], settings: Settings, order: str, model: AnyModel, beta: Any
) -> Symmetric:
    uniform = next((x for x in found if x.cell.topology.n_sites == 1), found[0])

    def solve(levels: int, below: Rung | None) -> Rung:
        had = (x for x in uniform.reached + uniform.failed if x.levels == levels)
        return next(had, None) or uniform.measured(
            uniform.search.solved(levels, below and below.phases)
        )

    is_lost = uniform.cell.topology.n_sites > 1
    best = _on_ladder(
        uniform,
        settings,
        solve,
        lambda x: np.inf if is_lost else verdicts.density_stabilities(x)[order],
        model,
        beta,
    )
    if np.isnan(best.stability.value) and (is_lost or uniform.search.start.is_hopeless()):
        return best._replace(stability=exact(np.inf), checks=[])
    return best


def _most_symmetric(found: list[Ladder], levels: int) -> tuple[Ladder, Rung]:
    """Where the sites of a cold insulator are degenerate, exchange orders it however weak it is."""
    cell = max((x.cell for x in found), key=lambda x: x.topology.n_sites)
    phase = Ladder(Search(symmetric_start(cell)), found[0].task, found[0].unit)
    rung = symmetric_rung(phase, levels)
    if any(x.search.start.tilt is not None for x in found) and not _is_symmetric(phase, rung):
        return lowest_symmetric(found, levels)
    return phase, rung


def _is_symmetric(phase: Ladder, rung: Rung, hidden: bool = True) -> bool:
    """Without `hidden`, as far as the means of the operators show."""
    cell, states, symmetries = phase.cell, rung.slopes.on_site, phase.search.hidden
    kept = symmetries.averaged(states, True) if symmetries else states
    if not cell.topology.is_finite and not np.ptp(cell.hamiltonians, axis=0).any():
        is_alike = np.allclose(cell.couplings[0], cell.couplings[-1])
        kept = kept.mean(axis=0) if is_alike else kept
    change = (kept - states).reshape(len(states), -1)
    means = change @ cell.space.operators.reshape(len(cell.space.operators), -1).T
    return bool(abs(change if hidden else means).max() < _BROKEN)


def _of_any_order(model: Model, beta: Any, settings: Settings) -> Symmetric:
    """Of the most symmetric solution. Where an order may set in at once, phases are compared."""
    found = ladders(Frame.of(cell_for(model, beta)).cell, task_for(model, settings))
    phase, first = _most_symmetric(found, next(settings.sizes(found[0].cell, lambda _: False)))
    rungs, ordered = [first], []

    def is_ordered(x: Ladder, rung: Rung) -> bool:
        has_order = rung.phases.is_ordered.any() or not _is_symmetric(x, rung, hidden=False)
        return rung.converged and bool(has_order)

    def solve(levels: int, _: Rung | None) -> Rung:
        if levels != first.levels:
            rungs.append(symmetric_rung(phase, levels, rungs[-1]))
        return rungs[-1]

    def measure(rung: Rung) -> float:
        if not phase.search.clusters.loops.any():
            return 0.0
        if is_ordered(phase, rung):  # it has slid into an order that breaks no charge
            return np.inf
        return max(_condensate_growth(phase, rung), verdicts.neutral_growth(rung, _PRECISION))

    if found[0].search.may_jump or len(found) > 1:
        found = climbed(found)
        settings = settings._replace(levels=found[0].rung.levels, tolerance=None)
        for x in (x for x in found if x.reached and x.rung.levels == settings.levels):
            other = x.rung.phases.other and x.measured(x.search.phases_of(x.rung.phases.other))
            ordered += [y for y in (x.rung, other) if y and is_ordered(x, y)]
    best = _on_ladder(phase, settings, solve, measure, model, beta)
    if np.isnan(best.stability.value) and (  # to be expected deep in an ordered phase
        ordered or is_ordered(found[0], found[0].next_rung(first.levels))
    ):
        return best._replace(stability=exact(np.inf), checks=[])
    last = [x for x in rungs if x.converged][-1:] or rungs
    lowest = min((x.values["free_energy"] for x in ordered), default=np.inf)
    lead = float(last[0].values["free_energy"] - lowest) / phase.unit
    return best._replace(advantage=lead, checks=[*best.checks, verdicts.is_real(found)])


def symmetric(
    model: AnyModel, beta: Any, settings: Settings, order: str = "superfluid"
) -> Symmetric:
    """From plain numbers, without a `Disorder`, and without the loops of a real lattice."""
    if isinstance(model, Model):
        return _of_any_order(model, beta, settings)
    is_density, task = order != "superfluid", task_for(model, settings)
    cell = bosons.cell_of(model, beta, with_density=True) if is_density else cell_for(model, beta)
    found = ladders(unless_frozen(cell), task, is_density)
    if not (is_extended(model) or is_density):
        return _of_condensate(found, settings, model, beta)

    # Here a transition is often of first order, so the phases are compared too.
    found = climbed(found, None, np.inf if settings.tolerance else _RUNGS)
    settings = settings if settings.tolerance else settings._replace(levels=found[0].rung.levels)
    is_ordered = [has_order(verdicts.as_estimates(x.rung.values), order) for x in found]
    if is_density:
        best = _of_density(found, settings, order, model, beta)
    else:
        best = _of_condensate([found[int(np.argmin(is_ordered))]], settings, model, beta)
    lead = advantage(
        model, list(map(verdicts.as_estimates, side_by_side(found))), order, found[0].unit
    )
    # Without the ordered phase, a search would pass the crossing and end at the instability.
    ordered = [x for x, y in zip(found[1:], is_ordered[1:], strict=True) if y]
    checks = [verdicts.all_settled([found[0], *ordered])] if best.stability.value < 1 else []
    return best._replace(advantage=lead, checks=best.checks + checks)

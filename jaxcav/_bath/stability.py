"""The stability of the solution without an order, which locates a transition."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._method import Symmetric
from .._model.hamiltonian import Model, is_extended, weight_at_cutoff
from .._results.estimate import exact
from .._thermal import bosons
from .._thermal.rivals import advantage, has_order
from . import verdicts
from .search import ladder
from .search.competition import Ladder, Rung, climbed, ladders, side_by_side
from .search.ladder import Settings
from .search.phases import Phases
from .solver import cell_for, task_for, unless_frozen

# The rungs on which `Bath()` compares phases to locate a transition.
_RUNGS = 2
_PRECISION = 1e-7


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
    model: Model,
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
        return misses > 1 and settings.pays(phase.cell, levels, misses)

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
    weight = weight_at_cutoff(model, found["occupation"])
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


def _of_condensate(found: list[Ladder], settings: Settings, model: Model, beta: Any) -> Symmetric:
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
    found: list[Ladder], settings: Settings, order: str, model: Model, beta: Any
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


def symmetric(model: Model, beta: Any, settings: Settings, order: str = "superfluid") -> Symmetric:
    """From plain numbers, without a `Disorder`, and without the loops of a real lattice."""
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

"""Whether the lowest phase that a search found can be trusted."""

from typing import Any

import numpy as np

from .._mean_field import minima as mean_field
from .._mean_field.descent import descended
from .._mean_field.sites import RESOLUTION
from .._model.general import Model, parities
from .._model.hamiltonian import AnyModel, has_V
from .._model.mixture import BoseMixture
from .._results.estimate import exact
from .._results.remedies import remedy
from .._results.verdicts import Check
from .._thermal.cell import Cell
from .._thermal.rivals import (
    Estimates,
    can_be_glassy,
    evenness,
    glass_check,
    may_alternate,
    reality,
    separation,
)
from .search.competition import Ladder, Rung, is_above_ground_state, side_by_side
from .search.ladder import ACCEPTED, Settings, Values

# Above this staggered stability a search for the checkerboard should have found one, and below the
# second the first rung is enough to rule it out.
_UNSTABLE, _CLEARLY_STABLE = 1.02, 0.7
# Of what the best bond gains from an order: the loss on one that is frustrated.
_UNSATISFIED = 0.05
# Where no order cuts correlations off: the E - TS - F, and the ⟨a⟩ of a bath, beyond which the
# energy is about a percent off.
_ROUGH, _FALSE_MEAN = 5e-4, 0.05


def as_estimates(values: Values) -> Estimates:
    return {name: exact(x) for name, x in values.items()}


def settled(rungs: list[Rung], model: AnyModel, beta: Any) -> Check:
    return Check(
        all(x.converged for x in rungs),
        lambda: (
            f"With levels={rungs[0].levels}, the messages did not settle: they are still "
            f"{max(x.residual for x in rungs):.1g} from a consistent state, or have lost their "
            "condensate. "
            + remedy(
                model,
                beta,
                "Change levels",
                "move away from the transition",
                methods=("Population",),
            )
        ),
    )


def truncated(
    settings: Settings, what: str, levels: int, found: float, model: AnyModel, beta: Any
) -> Check:
    allowed, changes = (
        settings.tolerance or ACCEPTED,
        ["Raise tolerance" if settings.tolerance else "Pass a tolerance"],
    )
    if np.isfinite(beta):  # at T = 0 no matrix is diagonalised, so max_states plays no part
        changes = [f"Raise max_states {'or' if settings.tolerance else 'and pass a'} tolerance"]
    return Check(
        found <= allowed,
        lambda: (
            f"With {levels} levels the truncation{what} is still about {found:.1g}, above "
            f"{allowed:g}. {remedy(model, beta, *changes, methods=('Population',))}"
        ),
    )


def _converging(best: Ladder, model: AnyModel, beta: Any) -> Check:
    """A density that wanders while the energy stays is no fault of the levels."""
    settings, found = best.task.settings, best.truncation()
    check = truncated(settings, "", best.rung.levels, best.roughness(), model, beta)
    if np.isfinite(beta) or found["free_energy"] > 1e-9 * best.unit:
        return check
    return check._replace(
        complaint=lambda: (
            "Several ground states have the same energy and different densities, and this is one "
            "of them. Make mu differ a little between the sites or species, or pass a finite beta."
        )
    )


def long_correlations(passed: Any, model: AnyModel, beta: Any) -> Check:
    return Check(
        passed,
        lambda: (
            "Correlations along this chain or tree are too long for these levels. "
            + remedy(model, beta, "Raise levels", "lower beta", methods=("Population",))
        ),
    )


def _holds_correlations(best: Ladder) -> bool:
    """A chain's bath can pass their tail off as a condensate, and then lacks its entropy."""
    if best.search.clusters.loops.max() > 1 or best.cell.temperature.is_zero:
        return True
    means = best.rung.phases.best.means * ~best.cell.space.is_neutral
    has_mean = abs(means).max(initial=0.0) > _FALSE_MEAN
    return not has_mean and best.excess() < _ROUGH * best.units["energy"]


def density_stabilities(rung: Rung) -> dict[str, float]:
    """Of a solution on one site. Staggered modes have a negative factor."""
    network = rung.point.network
    shift = 1.0 * network.cell.space.is_neutral[None]
    modes, branches = (
        rung.point.modes(shift, network.moduli, 1e-6),
        network.layout.links.copies[0] - 1,
    )
    return {"staggered": -modes.min(initial=0.0), "glass": (modes**2).max(initial=0.0) / branches}


def _decisive_stability(phase: Ladder, order: str) -> float:
    """Far beyond its instability a uniform solution is not found, and mean field must answer."""
    if phase.is_astray:
        rate = float(mean_field.density_growth(phase.cell, phase.search.start.means))
        return rate**2 / phase.cell.topology.copies[0] if order == "glass" else rate
    rough = density_stabilities(phase.rungs[0])[order]
    is_clear = rough < _CLEARLY_STABLE or len(phase.rungs) == 1
    return rough if is_clear else density_stabilities(phase.rung)[order]


def all_settled(found: list[Ladder]) -> Check:
    return Check(
        not any(not x.reached and x.may_be_below(found[0]) for x in found[1:]),
        lambda: "A competing phase did not settle, and may be the lower one. Change levels.",
    )


def _decided(found: list[Ladder]) -> Check:
    close = [x.rung.values["density"] for x in found[1:] if x.may_overtake(found[0])]

    def density() -> str:
        shown = np.array2string(close[0], precision=3, threshold=8)
        return "" if found[0].cell.space.is_general else f", of density {shown},"

    return Check(
        not close,
        lambda: (
            f"Another phase{density()} "
            "lies too close in free energy for these levels to decide. Pass a tolerance, or move "
            "away from the transition."
        ),
    )


def neutral_growth(rung: Rung, precision: float, leeway: float = 0.0) -> float:
    """The largest factor by which a disturbance that keeps the charges grows from site to site."""
    network, space = rung.point.network, rung.point.network.cell.space
    places = np.arange(len(network.layout.links) * len(space.operators))
    shift = np.cos(places**1.5).reshape(-1, len(space.operators))
    shift = shift * space.is_neutral * space.can_have_mean
    if not shift.any():
        return 0.0
    return float(abs(rung.point.modes(shift, network.moduli, precision, leeway)).max())


def is_real(found: list[Ladder]) -> Check:
    """By mean field, which overrates an order. A chain or a tree has none."""
    lowest = min(found, key=lambda x: x.mean_field)
    if (
        lowest.search.clusters.loops.max() < 2
        or not parities(lowest.cell.space.operators).min() < 1
    ):
        return reality(True)
    means = descended(lowest.cell, lowest.search.start.means[None], RESOLUTION).means[0]
    return reality(mean_field.is_real(lowest.cell, means))


def _unfrustrated(best: Ladder) -> Check:
    """With loops, a `Model` may be unstable to any mode, or be one of many states of a glass."""
    cell, found, passed = best.cell, best.rung.phases.best, True
    if best.rung.converged and best.search.clusters.loops.max() > 1:
        means = found.means * best.rung.phases.is_ordered[cell.topology.source]
        gains = np.einsum("lm,lmn,ln->l", means[cell.topology.reverse], cell.couplings, means)
        is_satisfied = gains.min() >= -_UNSATISFIED * gains.max()
        passed = is_satisfied and neutral_growth(best.rung, 1e-3, 0.1) < _UNSTABLE
    return Check(
        passed,
        lambda: (
            "This solution is unstable or leaves some bonds unsatisfied, as where they are "
            "frustrated and make a glass. Lower beta, change levels, or use a bipartite lattice."
        ),
    )


def blank_report(model: AnyModel) -> dict[str, Any]:
    if isinstance(model, BoseMixture):
        return {"separates": np.False_}
    return {"glass_stability": 0.0} if can_be_glassy(model) else {}


def on_phases(
    model: AnyModel, cell: Cell, found: list[Ladder]
) -> tuple[list[Check], dict[str, Any]]:
    """The checks, and the entries of `blank_report`. Only the shapes of `model` are read."""
    best, beta, report = found[0], cell.temperature.beta, {}
    checks = [settled([best.rung], model, beta)]
    checks += [evenness(model, best.rung.slopes.on_site)] if may_alternate(model) else []
    is_judged_by_loops = cell.topology.tiling is not None  # which see every mode of the zone
    if isinstance(model, Model) and not is_judged_by_loops:
        checks += [is_real(found), _unfrustrated(best)]
    elif isinstance(model, BoseMixture):
        is_even = not may_alternate(model) or checks[-1].passed
        # Where the species alternate, one site would make two images look like separate phases.
        sound = list(map(as_estimates, side_by_side(found if is_even else found[:1])))
        report["separates"], check = separation(sound, len(model.n_max), best.unit)
        checks.append(check)
    elif can_be_glassy(model):
        report["glass_stability"] = _decisive_stability(best, "glass")
        checks.append(glass_check(report["glass_stability"], model.lattice.c))
    elif (
        has_V(model)
        and not is_judged_by_loops
        and best.cell.topology.n_sites < cell.topology.n_sites
        and model.lattice.c > 1
    ):
        complaint = (
            "The uniform solution is unstable, but no staggered one was found. Change levels."
        )
        checks.append(Check(_decisive_stability(best, "staggered") < _UNSTABLE, lambda: complaint))
    checks.append(all_settled(found))
    missed = "The ground state lies below this free energy, so a phase was missed. Use beta=inf."
    checks.append(Check(not is_above_ground_state(found), lambda: missed))
    if best.task.settings.levels is None:
        checks += [_converging(best, model, beta), _decided(found)]
    elif np.isfinite(beta) and (len(cell.space.operators) == 1 or best.search.clusters.loops.any()):
        checks.append(long_correlations(_holds_correlations(best), model, beta))
    return checks, report

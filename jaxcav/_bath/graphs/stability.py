"""The stability of `Bath`'s solutions on a graph, with disorder, and with a V or a mixture."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..._mean_field import cell as mean_field
from ..._method import Request, Symmetric
from ..._model.hamiltonian import is_disordered, is_extended, weight_at_cutoff
from ..._results.estimate import exact
from ..._thermal.rivals import advantage, has_order
from .. import ladder
from ..network import growth
from ..network.problem import Network
from ..network.search import Goal
from ..seeds import SEED_LEVELS
from . import disorder, rivals, starts
from .job import PRECISE, Job, settled

# The rungs on which `Bath()` compares rival solutions to locate a transition.
_RUNGS = 2
_CLEARLY_STABLE = 0.7


def _roughness(stabilities: list[float]) -> float:
    """The truncation of the last rung's, as a share of it where it is above 1."""
    return float(ladder.truncation(np.array(stabilities))) / max(stabilities[-1], 1)


def _of_condensate(method: Any, model: Any, job: Job, levels: int | None) -> Symmetric:
    """The largest among the components. On a forest a disturbance dies out, so it is zero."""
    rungs, values = [], []

    def is_wanted(levels: int) -> bool:
        misses = float(ladder.truncation(np.array(values))) / (
            method.tolerance or ladder.STABILITY_AIM
        )
        return misses > 1 and (method.tolerance is not None or job.is_affordable(levels, misses))

    for size in [levels] if levels else job.sizes(method.max_states, is_wanted):
        search = job.searched(size, rungs[-1].ansatz if rungs else None, bool(rungs))
        rungs.append(job.rung(size, search._replace(growth=np.nan * search.growth)))
        values.append(np.nanmax(np.append(search.growth, 0.0)))
        if not rungs[-1].converged:
            break
    if not rungs:
        raise ladder.too_small(method)
    if len(rungs) > 1 and not rungs[-1].converged:
        del rungs[-1], values[-1]
    checks, found = [], rungs[-1].estimates
    if not rungs[-1].converged:  # to be expected deep in a superfluid
        rungs[-1] = dataclasses.replace(job, goal=Goal(job.goal.tolerance)).solved(
            rungs[-1].ansatz.levels
        )
        is_ordered = rungs[-1].estimates["order_parameter"].value.any()
        checks, values = [settled(rungs[-1:])], [np.inf if is_ordered else values[-1]]
    elif len(values) > 1 or (method.tolerance and not levels):
        rough = _roughness(values)
        checks = [
            ladder.truncation_check(
                method, " of the stability", rungs[-1].ansatz.levels, rough, job.layout(1).cold
            )
        ]
    density, weight = (
        found["density"].value.mean(),
        weight_at_cutoff(model, found["occupation"].value),
    )
    return Symmetric(exact(values[-1]), exact(density), weight, checks)


def density_stabilities(rival: rivals.Rival, levels: int | None = None) -> dict[str, float]:
    """Of a uniform solution, on its best rung unless `levels` names another."""
    job, size = rival.job.plain(), int(levels or rival.rung.ansatz.levels)
    search = rival.searches[size]
    network = Network.of(job.cell, job.layout(size))._replace(periods=search.periods)
    modes, branches = growth.of_density(network, search.messages), job.cell.topology.copies[0] - 1
    return {"staggered": -modes.min(initial=0.0), "glass": (modes**2).max(initial=0.0) / branches}


def decisive_stability(rival: rivals.Rival, order: str) -> float:
    """From the first rung if that is far from unstable, and else from the best.

    Far beyond its instability a uniform solution is not found, and mean field must answer.
    """
    if rival.is_astray:
        cell = rival.job.plain().cell
        rate = float(mean_field.density_growth(cell, rival.job.means))
        return rate**2 / cell.topology.copies[0] if order == "glass" else rate
    first = (rival.ladder.reached or [rival.rung])[0]
    rough = density_stabilities(rival, first.ansatz.levels)[order]
    is_clear = rough < _CLEARLY_STABLE or first is rival.rung
    return rough if is_clear else density_stabilities(rival)[order]


def _of_density(method: Any, request: Request, found: list[rivals.Rival], order: str) -> Symmetric:
    uniform, checks = next((x for x in found if x.job.cell.topology.is_uniform), None), []
    rung, value = found[0].rung, np.inf
    if uniform:
        if (levels := int(rung.ansatz.levels)) not in uniform.searches:
            uniform.add(levels, None)
        stability = functools.cache(lambda size: density_stabilities(uniform, size)[order])

        def roughness() -> float:
            return _roughness([stability(x.ansatz.levels) for x in uniform.ladder.reached])

        if method.tolerance and uniform.ladder.reached:
            job = uniform.job.plain()
            for size in job.sizes(method.max_states, lambda _: roughness() > method.tolerance):
                if size not in uniform.searches:
                    uniform.add(size, None)
            levels, is_cold = uniform.rung.ansatz.levels, job.layout(1).cold
            checks = [
                ladder.truncation_check(method, " of the stability", levels, roughness(), is_cold)
            ]
        rung, value = uniform.rung, stability(uniform.rung.ansatz.levels)
        if not rung.converged and starts.is_hopeless(uniform.job.cell, uniform.job.means):
            value, rung = np.inf, rung._replace(converged=True)
    density = rung.estimates["density"].value.mean()
    weight = weight_at_cutoff(request.model, rung.estimates["occupation"].value)
    return Symmetric(exact(value), exact(density), weight, [settled([rung]), *checks])


def _among_rivals(method: Any, request: Request, order: str) -> Symmetric:
    model, beta, is_density = request.model, request.beta, order != "superfluid"
    jobs = starts.jobs(model, beta, Job.of(model, beta, Goal(PRECISE)), is_density)
    found = rivals.climb(jobs, method, None, np.inf if method.tolerance else _RUNGS)
    if is_density:
        best = _of_density(method, request, found, order)
    else:
        plain = next((x for x in found if not has_order(x.rung.estimates, order)), found[0])
        job = dataclasses.replace(plain.job, goal=Goal(PRECISE, True))
        levels = None if method.tolerance else found[0].rung.ansatz.levels
        best = _of_condensate(method, model, job, levels)
    unit = float(found[0].job.cell.energy_unit())
    lead = advantage(model, rivals.side_by_side(found), order, unit)
    # Without the ordered rival, a search would pass the crossing and end at the instability.
    ordered = [x for x in found[1:] if has_order(x.rung.estimates, order)]
    checks = [rivals.all_settled([found[0], *ordered])] if best.stability.value < 1 else []
    return best._replace(advantage=lead, checks=best.checks + checks)


def symmetric(method: Any, request: Request, order: str) -> Symmetric:
    model = request.model
    if is_extended(model) or order != "superfluid":
        return _among_rivals(method, request, order)
    if not is_disordered(model):
        job = Job.of(model, request.beta, Goal(PRECISE, stability=True))
        return _of_condensate(method, model, job, method.levels)
    sites, levels = disorder.size_of(request, method.sites), method.levels or SEED_LEVELS
    return disorder.symmetric(
        request, sites, lambda job: _of_condensate(method, model, job, levels)
    )

"""The solutions of `Bath` on a graph, with a V or a mixture, and with disorder."""

from typing import Any, NamedTuple

import numpy as np

from ..._method import Request
from ..._model.hamiltonian import is_disordered
from ..._model.lattices import Graph
from ..._results.estimate import Estimate, exact
from ..._results.propagators import BySite, Propagator
from ..._results.solution import Solution
from ..._results.verdicts import Check
from ..._support.precision import has_tracers, is_staging, known
from ..._support.progress import progress_bar
from ..._thermal.rivals import can_be_glassy, glass_check, has_order, separation
from ..._thermal.sites import site_means
from ..._thermal.thermodynamics import solution
from .. import ladder
from ..network.search import Goal
from . import disorder, rivals, starts
from .correlations import Correlations
from .job import FRUGAL, PRECISE, Job, settled
from .stability import decisive_stability

# Above this staggered stability, a search for the checkerboard should have found one.
_UNSTABLE = 1.02


def _is_even(best: rivals.Rival, c: int) -> Check:
    """For a plain `Bethe` that was solved on two sublattices."""
    both = best.job.plain().showing_sublattices(True).rung(best.rung.ansatz.levels, best.search)
    return Check(
        not has_order(both.estimates, "staggered"),
        lambda: (
            "The species alternate from site to site. A random graph frustrates that, and may be "
            f"a glass. Use Bethe({c}, bipartite=True), or lower beta."
        ),
    )


def _verdicts(request: Request, found: list[rivals.Rival]) -> tuple[list[Check], dict[str, Any]]:
    """What only a comparison of solutions, or a test of the best one, can tell."""
    model, best, checks, diagnostics = request.model, found[0], [], {}
    cell = best.job.plain().cell
    if cell.species > 1:
        if not (cell.is_doubled or cell.topology.is_uniform or cell.topology.is_graph):
            checks.append(_is_even(best, model.lattice.c))
        # Where the species alternate, one site would make two images look like separate phases.
        sound = rivals.side_by_side(found if all(x.passed for x in checks) else found[:1])
        diagnostics["separates"], check = separation(sound, cell.species, float(cell.energy_unit()))
        checks.append(check)
    elif can_be_glassy(model):
        diagnostics["glass_stability"] = growth = decisive_stability(best, "glass")
        checks.append(glass_check(growth, model.lattice.c))
    elif (
        cell.is_doubled and model._V is not None and not has_order(best.rung.estimates, "staggered")
    ):
        growth = decisive_stability(best, "staggered") if cell.topology.is_uniform else 0.0
        complaint = (
            "The uniform solution is unstable, but no staggered one was found. Change levels."
        )
        checks.append(Check(growth < _UNSTABLE, lambda: complaint))
    return [*checks, rivals.all_settled(found)], diagnostics


def solved(method: Any, request: Request) -> tuple[Solution, list[Check]]:
    earlier, checks, diagnostics = request.init and request.init.state, [], {}
    goal, model = Goal(PRECISE if method.levels else FRUGAL), request.model
    with progress_bar(request.progress, "Bath", "sweep") as bar:
        job = Job.of(model, request.beta, goal, report=bar.update, checkpoint=request.checkpoint)
        jobs = starts.jobs(model, request.beta, job)
        if method.levels and (is_staging() or known((job.cell, earlier)) is None):
            rung = job.solved(method.levels, earlier)
        else:
            found = rivals.climb(jobs, method, earlier and ladder.plain(earlier))
            (checks, diagnostics), best = _verdicts(request, found), found[0]
            rung, truncation, more = best.ladder.outcome(method, job.cell.temperature.is_zero)
            if not method.levels:
                checks, diagnostics = (
                    [*checks, *truncation, rivals.decided(found)],
                    diagnostics | more,
                )
            if has_tracers(job.cell):
                rung = best.job.rung(rung.ansatz.levels, best.search)
    diagnostics |= rung.diagnostics()
    if isinstance(model.lattice, Graph):
        diagnostics |= site_means(rung.estimates)
    return solution(request, method, rung.estimates, rung.ansatz, **diagnostics), [
        settled([rung]),
        *checks,
    ]


def with_disorder(method: Any, request: Request) -> tuple[Solution, list[Check]]:
    model, beta, checks, diagnostics = request.model, request.beta, [], {}
    if is_staging() or has_tracers((model, beta, request.key)):
        raise TypeError(
            "With a Disorder, Bath cannot be under jit, vmap or grad. Draw the disorder on a "
            "Graph, where it can."
        )
    sites = disorder.size_of(request, method.sites)
    step = disorder.step_in_mu(model, float(beta), sites)
    with progress_bar(request.progress, "Bath", "sweep") as bar:
        sample = disorder.unsolved(request, sites, bar.update)
        if method.levels:
            sample = sample.at(method.levels)
        else:
            sample, diagnostics["truncation"], rough = disorder.climb(
                sample, method.tolerance, method.max_states
            )
            if not sample.rungs:
                raise ladder.too_small(method)
            checks = [
                ladder.truncation_check(
                    method, "", sample.rungs[0].ansatz.levels, rough, np.isinf(beta)
                )
            ]
        compressibility, moved = sample.compressibility(step, beta)
    diagnostics |= max(sample.rungs, key=lambda x: x.residual).diagnostics()
    diagnostics |= {"sites": sites, "compressibility": compressibility, "step_in_mu": step}
    estimates: Any = sample.estimates(model)
    estimates["distribution"] = sample.distribution()
    checks = [settled(sample.rungs + moved), disorder.phase_check(sample), *checks]
    return solution(request, method, estimates, sample.state(), **diagnostics), checks


class _OverGraphs(NamedTuple):
    graphs: list[BySite]

    def _averaged(self, name: str, points: Any) -> tuple[Estimate, list[Check]]:
        values = np.array([getattr(x, name)(points)[0].value.mean(axis=0) for x in self.graphs])
        real, imaginary = disorder.mean(np.real(values)), disorder.mean(np.imag(values))
        if np.isrealobj(values):
            return real, []
        return Estimate(real.value + 1j * imaginary.value, real.error + 1j * imaginary.error), []

    def at(self, tau: Any) -> tuple[Estimate, list[Check]]:
        return self._averaged("at", tau)

    def matsubara(self, n: Any) -> tuple[Estimate, list[Check]]:
        return self._averaged("matsubara", n)


def propagator(found: Solution) -> Propagator:
    model, beta, state = found.model, float(found.beta), known(found.state)
    if not is_disordered(model):
        poles = (correlations := Correlations(model, beta, found.state)).poles()
        if isinstance(model.lattice, Graph):
            return BySite(poles)
        if not correlations.is_doubled:
            return poles[0]
        densities = [x.at(np.array([-1e-300]))[0].value[0] for x in poles]
        return BySite([poles[np.argmax(densities)], poles[np.argmin(densities)]])
    graphs = (
        (disorder.on_graph(model, x["edges"], x["mu"], x["J"]), x["baths"])
        for x in (state or {}).values()
    )
    return _OverGraphs([BySite(Correlations(x, beta, baths).poles()) for x, baths in graphs])


def density_matrix(found: Solution, origin: int) -> Estimate:
    order = found.order_parameter.value
    row = order * order[origin]  # sites that no hopping leads to are uncorrelated with the origin
    reached = Correlations(found.model, float(found.beta), found.state).row(origin)
    row[list(reached)], row[origin] = list(reached.values()), found.density.value[origin]
    return exact(row)

"""The solution with a `Disorder`, on the host and under any of JAX's transforms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._method import Request
from ..._model.disorder import quantile
from ..._model.hamiltonian import BoseHubbard
from ..._results.estimate import Estimate
from ..._results.solution import OBSERVABLES, Distribution, Solution
from ..._results.verdicts import Check
from ..._support.arrays import frozen
from ..._support.checks import random_key
from ..._support.precision import has_tracers, known
from ..._support.progress import progress_bar
from ..._thermal.bosons import cell_of
from ..._thermal.thermodynamics import solution
from .. import boundary, verdicts
from ..response import Point
from ..search.competition import Task
from ..solver import task_for
from .graphs import GRAPHS, drawn, on_graph, size_of
from .sample import Sample, step_in_mu

# Of the band, or of the temperature: the step of a first difference, and of higher ones.
_STEPS = 1e-4, 2e-3


def _one_phase(sample: Sample) -> Check:
    count = sum(x["order_parameter"].any() for x in sample.values)
    return Check(
        count in (0, GRAPHS),
        lambda: (
            f"{count} of the {GRAPHS} graphs have a condensate, so their size does not decide the "
            "phase. Raise sites, or see from critical how far the threshold drifts."
        ),
    )


def _beta(heat: Any) -> Any:
    return np.asarray(1 / heat if heat else np.inf)


def _sampled(
    parameters: tuple, sites: int, task: Task
) -> tuple[Sample, list[Check], dict[str, Any]]:
    (model, heat, seed), checks, diagnostics = parameters, [], {}
    beta = _beta(heat)
    sample = Sample.of(model, drawn(model, sites, seed), beta, task)
    truncation, roughness = sample.climb()
    rungs, step = [x.rung for x in sample.ladders], step_in_mu(model, float(beta), sites)
    if not task.settings.levels:
        checks.append(
            verdicts.truncated(task.settings, "", rungs[0].levels, roughness, model, beta)
        )
        diagnostics["truncation"] = truncation
        # At T = 0 a further rung mostly moves a boson, which the sampling allows for.
        sample = sample._replace(truncation=truncation if heat else None)
    compressibility, moved = sample.compressibility(step, beta)
    diagnostics |= max(rungs, key=lambda x: x.residual).diagnostics()
    diagnostics |= {"sites": sites, "compressibility": compressibility, "step_in_mu": step}
    rungs += [x.rung for x in moved.ladders]
    return sample, [verdicts.settled(rungs, model, beta), _one_phase(sample), *checks], diagnostics


def _blank(
    model: BoseHubbard, sites: int, has_ladder: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The shapes of the estimates and of the diagnostics."""
    values = dict.fromkeys(OBSERVABLES, np.zeros(())) | {"occupation": np.zeros(model.n_max + 1)}
    estimates: dict[str, Any] = {name: Estimate(x, x) for name, x in values.items()}
    one = estimates["density"]
    each: Any = np.zeros(GRAPHS * sites)
    estimates["distribution"] = Distribution(each, each, each, one, one)
    diagnostics = {"levels": 0, "residual": 0.0, "steps": 0, "stationary": np.False_, "sites": 0}
    diagnostics |= {"compressibility": one, "step_in_mu": 0.0, "converged": np.False_}
    return estimates, diagnostics | ({"truncation": values} if has_ladder else {})


def _on_host(
    sampled: Callable[[tuple], tuple], blank: tuple, parameters: tuple, path: tuple[int, ...]
) -> tuple:
    (model, heat, _), (sample, checks, diagnostics) = parameters, sampled(parameters)
    if not path:
        return sample.estimates(sample.values), diagnostics | {
            "converged": all(x.passed for x in checks)
        }

    def derivative(points: list[Point], at: tuple, path: tuple[int, ...]) -> dict[str, Any]:
        """One step at a time, since the messages follow each only to first order."""

        def near(moved: tuple) -> dict[str, Any]:
            models = drawn(moved[0], len(sample.models[0].mu), moved[2])
            cells = [cell_of(x, _beta(moved[1])) for x in models]
            followed = sample.followed(points, cells)
            if path[1:]:
                return derivative(followed, moved, path[1:])
            return sample._replace(models=models).estimates(sample.values_at(followed, cells))

        return boundary.differenced(near, at, path[:1], steps)

    share, scale = _STEPS[len(path) > 1], model.lattice.c * float(quantile(model.J, 0.9)) + heat
    steps = (
        jax.tree.map(lambda x: np.full(np.shape(x), share * scale), model),
        share * heat,
        0 * parameters[2],
    )
    return derivative([x.rung.point for x in sample.ladders], parameters, path), blank[1]


def solved(method: Any, request: Request) -> tuple[Solution, list[Check]]:
    model, seed = request.model, jax.random.key_data(random_key(request.key))
    sites = size_of(model.lattice.c, bool(known(request.beta) == np.inf), method.sites)
    parameters, last = (model, 1 / request.beta, seed), {}
    with progress_bar(request.progress, "Bath", "sweep") as bar:
        task = task_for(model, method._settings, report=bar.update, checkpoint=request.checkpoint)

        def sampled(parameters: tuple) -> tuple:
            """The last one is kept for its derivatives."""
            if (found := last.get(key := boundary.packed(parameters).tobytes())) is None:
                last.clear()
                found = last[key] = _sampled(parameters, sites, task)
            return found

        if plain := known(parameters):
            sample, checks, diagnostics = sampled(plain)
            estimates, state = sample.estimates(sample.values), sample.state()
    if has_tracers(parameters):
        blank = _blank(model, sites, method.levels is None)
        estimates, report = boundary.by_parameter(
            functools.partial(_on_host, sampled, blank), parameters, blank
        )
        if not plain:
            diagnostics, state = frozen(report), None
            checks = [Check(diagnostics.pop("converged"), lambda: "")]
    return solution(request, method, estimates, state, **diagnostics), checks  # pyright: ignore[reportPossiblyUnboundVariable]


def graphs_of(found: Solution) -> list[tuple[BoseHubbard, Any]]:
    """Each graph's model and state."""
    if not (state := known(found.state)):
        raise ValueError(
            "This solution was made under jit or vmap, and has no baths. Solve outside."
        )
    return [
        (on_graph(found.model, x["edges"], x["mu"], x["J"]), x["baths"]) for x in state.values()
    ]

"""Solutions and correlations on a graph, or with disorder, from runs at two sizes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._method import Request
from ..._model.disorder import quantile
from ..._model.hamiltonian import BoseHubbard
from ..._model.lattices import Graph
from ..._results.estimate import Estimate, exact
from ..._results.propagators import Measured, Sampled
from ..._results.remedies import remedy
from ..._results.series import INDEPENDENT, Average
from ..._results.solution import OBSERVABLES, Distribution, Solution
from ..._results.verdicts import Check
from ..._support.checks import random_key, require_finite
from ..._support.precision import Scalar, has_tracers, is_staging
from ..kernel.backend import choose_backend
from ..kernel.capacity import first_capacity
from ..running.history import History
from ..running.schedule import Schedule, target_check
from ..running.settings import Settings
from ..visits.batches import require_visits
from .density_matrix import Carrier
from .disorder_sweep import Ensemble
from .extrapolation import (
    RATIO,
    Network,
    NetworkState,
    Runs,
    Tally,
    at_two_sizes,
    bias_check,
    follow_up,
    mended,
    unseen_floors,
)
from .graph_sweep import GraphNetwork, grouped

_TRAJECTORIES, _GRAPH_SIZES = 500_000, (1024, 4096)
_ENSEMBLE_SIZE, _MESSAGES = 512, 256
_TUNING, _REPEATS, _SWEEPS = 12, 32, 48
_POOREST_SITE = 48
# Extrapolation raises the error of the larger run by about this factor.
_INFLATION = 1.8


def _network(method: Settings, model: BoseHubbard, beta: Scalar) -> GraphNetwork | Ensemble:
    require_finite(beta, "Population")
    if method.mesh is not None:
        raise ValueError("mesh is for Bethe(c) without disorder. Leave it out here.")
    kind = GraphNetwork if isinstance(model.lattice, Graph) else Ensemble
    return kind(model, float(beta), choose_backend(method.kernel, model.n_max))


def _schedules(
    method: Settings, network: GraphNetwork | Ensemble, state: NetworkState
) -> tuple[Schedule, Schedule]:
    """For the small run, of which `state` is a state, and for the large one."""
    is_graph, size = isinstance(network, GraphNetwork), state.store.log_tilt.shape[1]
    is_forest = isinstance(network, GraphNetwork) and network.is_forest
    fewer = 1 if is_graph else RATIO  # with disorder the small run has fewer messages too
    messages = len(state.hopping) // (1 if is_graph else 2)

    def estimates(measured: History) -> dict[str, Estimate]:
        means, slowest = network.averages(measured.extra), measured.slowest()
        wanted = {name: means[name] for name in ("energy", "density")}
        return {
            k: (x * _INFLATION).estimate(INDEPENDENT if is_forest else slowest)
            for k, x in wanted.items()
        }

    large = Schedule(
        size=RATIO * size,
        messages=fewer * messages,
        warmup=0 if is_forest else method.warmup,
        sweeps=method.sweeps,
        target_error=method.target_error,
        max_sweeps=method.max_sweeps,
        estimates=estimates,
        least_warmup=8,
        least_sweeps=_REPEATS if is_forest else _SWEEPS,
        extrapolates=True,
        independent=is_forest,
    )
    small = dataclasses.replace(
        large,
        size=size,
        messages=messages,
        warmup=_TUNING if is_forest and method.warmup is None else method.warmup,
        sweeps=method.sweeps and fewer * method.sweeps,
        target_error=method.target_error and 2 * method.target_error,
        least_warmup=_TUNING + 8,
        least_sweeps=fewer * large.least_sweeps,
    )
    return small, large


def _rounded(count: int) -> int:
    return count + -count % RATIO


def _run(
    method: Settings, request: Request, slots: int, size: int, network: Any, **shape: int
) -> Runs:
    model, beta = request.model, request.beta
    start_key, run_key = jax.random.split(random_key(request.key))
    capacity = method.capacity or first_capacity(model, beta)
    require_visits(slots, size, capacity, network.stages, model.n_max + 1, network.backend.pace)
    tuning = _TUNING if method.warmup is None else min(_TUNING, max(method.warmup - 2, 0))
    start = network.start(
        **shape, size=size // RATIO, capacity=capacity, tuning=tuning, key=start_key
    )
    schedules = _schedules(method, network, start)
    return at_two_sizes(
        network, network.sweep, start, schedules, run_key, request.progress, request.checkpoint
    )


def _solution(
    method: Settings,
    request: Request,
    network: GraphNetwork | Ensemble,
    runs: Runs,
    unseen: Any,
    band: float,
) -> tuple[Solution, list[Check]]:
    means, beta = runs.each(network.averages), float(request.beta)
    floors = unseen_floors(unseen, beta, band)
    if isinstance(network, GraphNetwork):
        sparser = unseen[network.links.source].reshape(-1, 2).max(axis=1)
        floors["edge_kinetic_energy"] = (network.hopping[::2] > 0) * 2 * sparser / beta
    values = {name: x.estimate(runs.slowest, floors.get(name, 0.0)) for name, x in means.items()}
    energy = abs(float(values["kinetic_energy"])) + 1 / beta
    prefix = "mean_" if isinstance(network, GraphNetwork) else ""
    scales = {"free_energy": energy, "energy": energy}
    scales |= {prefix + "density": 1.0, prefix + "order_parameter": 1.0}
    advice = f"Raise size{'' if prefix else ' and messages'}, or lower beta."
    corrections, check = bias_check(means, scales, runs.slowest, advice)
    diagnostics = {
        "size": runs.state.store.log_tilt.shape[1],
        "warmup": runs.warmup,
        "sweeps": runs.large.sweeps,
        "effective_sizes": runs.large.info.effective_sizes.mean(axis=0),
        "autocorrelation_times": runs.large.autocorrelation_times(),
        "bias_correction": corrections,
        "capacity": runs.state.store.edges.capacity,
        "kernel": network.backend.name,
        "history": runs.large.info._asdict(),
    }
    observables: dict[str, Any] = {name: values[name] for name in OBSERVABLES}
    solution = Solution(
        **observables,
        edge_kinetic_energy=values.get("edge_kinetic_energy"),
        model=request.model,
        method=method,
        beta=request.beta,
        state=runs.state,
        diagnostics=diagnostics | {k: x for k, x in values.items() if k.startswith("mean_")},
    )
    error = max(np.max(values[name].error) for name in ("energy", "density"))
    return solution, [*runs.checks, check, target_check(error, method.target_error)]


def _plain(request: Request) -> Request:
    if is_staging() or has_tracers((request.model, request.beta, request.key)):
        raise TypeError(
            "On a Graph or with disorder, Population cannot be under jit, vmap or grad. "
            + remedy(request.model, request.beta, "Take finite differences", methods=("MeanField",))
        )
    return request


def solve_graph(method: Settings, request: Request) -> tuple[Solution, list[Check]]:
    network = _network(method, _plain(request).model, request.beta)
    assert isinstance(network, GraphNetwork)
    links = network.links
    affordable = 2 ** math.floor(math.log2(_TRAJECTORIES / max(len(links), 1)))
    size = _rounded(method.size or int(np.clip(affordable, *_GRAPH_SIZES)))
    runs = _run(method, request, len(links), size, network)
    band = float(np.bincount(links.source, network.hopping, links.n_sites).max())
    found, checks = _solution(
        method, request, network, runs, network.unseen(runs.large.extra), band
    )
    samples = network.by_site @ runs.large.extra.report.effective_sizes.mean(axis=0).min(axis=1)
    site = int(np.argmin(samples))
    check = Check(
        samples[site] >= _POOREST_SITE,
        lambda: (
            f"At site {request.model.lattice.labels[site]!r} the effective sample size is only "
            f"{samples[site]:.0f} of {size}. Raise size, or lower beta."
        ),
    )
    return found, [*checks, check]


def _typical(network: Ensemble, runs: Runs, name: str, least: float) -> Estimate:
    """Values below `least` may lack events too rare to be drawn, so the error reaches up to it.

    A zero is taken for a thousandth of `least`.
    """

    def of(floored: Callable[[np.ndarray], np.ndarray]) -> Estimate:
        def average(tally: Tally) -> Average:
            return network.typical(tally, floored(_local(network, tally)[name]))

        return runs.of(average).estimate(runs.slowest)

    found = of(lambda x: np.where(x > 0, x, least / 1000))
    upper = of(lambda x: np.maximum(x, least))
    return Estimate(found.value, np.hypot(found.error, upper.value - found.value))


def _local(network: Ensemble, tally: Tally) -> dict[str, np.ndarray]:
    report = network.sites(tally)[0]
    density = report.occupation @ np.arange(network.model.n_max + 1)
    return {"mu": tally.mu, "density": density, "order_parameter": report.order_parameter}


def solve_disordered(method: Settings, request: Request) -> tuple[Solution, list[Check]]:
    network, model = _network(method, _plain(request).model, request.beta), request.model
    assert isinstance(network, Ensemble)
    size, messages = _rounded(method.size or _ENSEMBLE_SIZE), _rounded(method.messages or _MESSAGES)
    if messages < 4 * RATIO * network.c:
        raise ValueError(f"messages must be at least {4 * RATIO * network.c} at c={network.c}.")
    runs = _run(method, request, 2 * messages, size, network, messages=messages // RATIO)
    tally, band = runs.large.extra, network.c * network.typical_J
    unseen = (band > 0) / tally.report.effective_sizes[..., 2].sum()
    found, checks = _solution(method, request, network, runs, unseen, band)
    # Edges without hopping leave some sites in finite clusters, where ⟨a⟩ is zero.
    is_ordered = tally.report.order_parameter.any() and quantile(model.J, 1e-6) > 0
    sound = network.sites(tally)[1] > 0
    distribution = Distribution(
        **{name: x[sound] for name, x in _local(network, tally).items()},
        typical_density=_typical(network, runs, "density", (band > 0) / size or 1e-300),
        typical_order_parameter=(
            _typical(network, runs, "order_parameter", 1 / size) if is_ordered else exact(0.0)
        ),
    )
    diagnostics = found.diagnostics | {"messages": messages}
    return dataclasses.replace(found, distribution=distribution, diagnostics=diagnostics), checks


def _measure_more(solution: Solution, plain: Any, network: Network, sweep: Any, key: Any) -> Runs:
    state, sweeps = solution.state, solution.diagnostics["sweeps"]
    state = network.resized(state, 1 / RATIO)
    small, large = _schedules(solution.method, plain, state)
    longer = small.least_sweeps // large.least_sweeps
    schedules = follow_up(small, longer * sweeps), follow_up(large, sweeps)
    state = state._replace(tuning=state.tuning._replace(sweeps_left=0 * state.tuning.sweeps_left))
    return at_two_sizes(network, sweep, state, schedules, key)


def propagator(method: Settings, solution: Solution, key: PRNGKeyArray) -> Sampled:
    network, key = _network(method, solution.model, solution.beta), random_key(key)

    def average(tally: Tally) -> Average:
        report = mended(tally.report)[0]
        green = report.green / np.maximum(report.green_weight, 1e-300)[..., None]
        both = np.concatenate([green, report.order_parameter[..., None] ** 2], axis=-1)
        if isinstance(network, Ensemble):
            return network.mean(tally, both)
        return Average.of(grouped(network.by_site, both))

    def measure(times: Float[np.ndarray, " time"]) -> Measured:
        sweep = functools.partial(network.sweep, times=times)
        runs = _measure_more(solution, network, network, sweep, key)
        tally, reach = runs.large.extra, 4 * (1 + np.asarray(solution.density.value))
        if isinstance(network, Ensemble):
            floor = reach / tally.report.effective_sizes[..., 2].sum()
        else:
            floor = (reach * network.unseen(tally))[:, None]
        return Measured(runs.of(average), runs.slowest, floor, runs.checks)

    if isinstance(network, Ensemble):
        return Sampled(
            measure, solution, network.energies(quantile(network.model.mu, [1e-3, 1 - 1e-3]))[0]
        )
    return Sampled(measure, solution, network.heights)


def density_matrix(
    method: Settings, solution: Solution, origin: int, key: PRNGKeyArray
) -> tuple[Estimate, list[Check]]:
    network, key = _network(method, solution.model, solution.beta), random_key(key)
    assert isinstance(network, GraphNetwork)
    carrier, order, checks = Carrier(network, origin), solution.order_parameter, []
    # Sites that no hopping leads to are uncorrelated with the origin.
    value = np.array(order.value * order.value[origin])
    error = np.hypot(order.error * order.value[origin], order.value * order.error[origin])
    value[origin], error[origin] = solution.density.value[origin], solution.density.error[origin]
    if len(carrier.sites):
        runs = _measure_more(solution, network, carrier, carrier.sweep, key)
        found, checks = runs.of(carrier.average).estimate(runs.slowest), runs.checks
        value[carrier.sites], error[carrier.sites] = found.value, found.error
    return Estimate(value, error), checks

"""`Population`: its settings, its pure layer, and the `Solution` it builds."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.core
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._files.records import stored
from .._method import Request, Symmetric
from .._model.hamiltonian import BoseHubbard, is_uniform, site_energies, uniform_problem
from .._model.lattices import Graph, Links
from .._results.estimate import Estimate, exact
from .._results.propagators import Sampled
from .._results.solution import OBSERVABLES, Solution
from .._results.verdicts import Check
from .._support.checks import (
    optional_whole_number,
    positive_number,
    random_key,
    require_finite,
    suggests_keywords,
    whole_number,
)
from .._support.memory import running_device
from .._support.placement import Platform, running_on, unattached
from .._support.precision import Scalar, float64, has_tracers, is_staging, known
from .kernel.alignment import shifts_for
from .kernel.backend import KERNELS, Backend, SplitBackend, choose_backend
from .kernel.capacity import first_capacity, require_room
from .kernel.sharding import Shards
from .network import solutions
from .network.visit_order import there_and_back
from .running.history import History, SweepInfo
from .running.loop import Keeper, run
from .running.schedule import Schedule
from .running.settings import Settings
from .running.tuning import TUNING_SWEEPS
from .uniform.correlations import Lattice, without_hopping
from .uniform.derivatives import with_derivatives, without_derivative
from .uniform.guide import STEERED_SWEEPS, expected_order, steered
from .uniform.start import can_order, cold_start, warm_start
from .uniform.stepping import compiled_sweep, lattice_sweep, with_room
from .uniform.sweep import PopulationState

_USUAL_SIZE = 16384
_PILOT = {"warmup": 8, "sweeps": 12}
# With fewer trajectories side by side, a run stays on the CPU. An estimate, from the cost of
# launching a sweep's kernels: no accelerator has been timed.
# A network needs more, since it also makes a run at a quarter of its size.
_WIDE, _WIDE_NETWORK = 16384, 65536
# The least that a network has by default, for that choice alone.
_GRAPH_SIZE, _ENSEMBLE_SIZE, _MESSAGES = 1024, 512, 256


@stored("Population")
class Population(Settings):
    """Continuous-time population dynamics: exact, with statistical errors.

    Args:
        size: Number of trajectories in a message. The bias of a finite population falls as
            1 / size. By default 16384, from 1024 to 4096 on a `Graph`, and 512 with disorder.
        messages: With disorder, the number of messages; 256 by default.
        warmup: Sweeps to discard. With `None`, until the observables stop drifting.
        sweeps: Sweeps to measure. With `None`, 40 autocorrelation times and at least 128.
        target_error: Keep measuring until the errors of the energy and the density are this small.
        max_sweeps: Bound on the sweeps of a run beyond a fixed `sweeps`.
        capacity: Jumps a trajectory has room for at first. It changes no result.
        kernel: `"jax"`, `"cpp"`, or `"auto"` for C++ on a CPU with a compiler and JAX elsewhere.
            `"cpp"` keeps the run on the CPU.
        mesh: Devices to spread the population over, along all axes of the mesh and across
            processes. `size` is rounded up to a multiple of their number.
    """

    _is_stochastic: ClassVar[bool] = True
    _takes_graphs: ClassVar[bool] = True
    _takes_disorder: ClassVar[bool] = True

    @suggests_keywords
    def __init__(
        self,
        *,
        size: int | None = None,
        messages: int | None = None,
        warmup: int | None = None,
        sweeps: int | None = None,
        target_error: float | None = None,
        max_sweeps: int = 4000,
        capacity: int | None = None,
        kernel: str = "auto",
        mesh: Mesh | None = None,
    ) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh, not {mesh!r}. Pass "
                'jax.make_mesh((jax.device_count(),), ("devices",)).'
            )
        self.mesh, size = mesh, optional_whole_number("size", size, least=2)
        self.size = size and size + -size % Shards.over(mesh).count
        self.messages = optional_whole_number("messages", messages, least=1)
        self.warmup = optional_whole_number("warmup", warmup, least=0)
        self.sweeps = optional_whole_number("sweeps", sweeps, least=2)
        self.target_error = (
            None if target_error is None else positive_number("target_error", target_error)
        )
        self.max_sweeps = whole_number("max_sweeps", max_sweeps, least=2)
        if self.sweeps is None and (self.warmup or 0) > self.max_sweeps - 2:
            raise ValueError(
                f"warmup={warmup} leaves nothing to measure within max_sweeps={max_sweeps}. Raise "
                "max_sweeps, or pass sweeps."
            )
        self.capacity = optional_whole_number("capacity", capacity, least=1)
        if kernel not in KERNELS:
            raise ValueError(f"kernel must be one of {KERNELS}, not {kernel!r}.")
        self.kernel = kernel

    @property
    def _size(self) -> int:
        """On `Bethe(c)` without disorder."""
        return self.size or _USUAL_SIZE + -_USUAL_SIZE % Shards.over(self.mesh).count

    @property
    def _tuning(self) -> int:
        """Sweeps of tuning, which must not run on into the measurement."""
        return TUNING_SWEEPS if self.warmup is None else min(TUNING_SWEEPS, self.warmup)

    def _pilot(self) -> "Population | None":
        if min(self.sweeps or self.max_sweeps, self.max_sweeps) < 4 * _PILOT["sweeps"]:
            return None
        return dataclasses.replace(self, **_PILOT, target_error=None)

    def _is_wide(self, model: Any) -> bool:
        if self.kernel == "cpp":
            return False
        if is_uniform(model):
            return self._size >= _WIDE
        if isinstance(model.lattice, Graph):
            return _visits_at_once(model) * (self.size or _GRAPH_SIZE) >= _WIDE_NETWORK
        return (self.messages or _MESSAGES) * (self.size or _ENSEMBLE_SIZE) >= _WIDE_NETWORK

    def _device(self, model: Any) -> Any:
        return Shards.over(self.mesh).own_device or super()._device(model)

    def _for_state(self, state: PopulationState | None = None) -> Any:
        """The device of the pure layer, which follows JAX's own rules."""
        weights = state and state.log_weights
        is_committed = (
            isinstance(weights, jax.Array) and not has_tracers(weights) and weights.committed
        )
        held = weights.addressable_shards[0].device if is_committed else None  # pyright: ignore
        return Shards.over(self.mesh).own_device or held or running_device()

    def _backend(self, model: BoseHubbard, beta: Scalar) -> Backend:
        backend = choose_backend(self.kernel, model.n_max, self.mesh)
        return dataclasses.replace(backend, shifts=shifts_for(model.J, beta))

    def _schedule(self, model: BoseHubbard, beta: Scalar) -> Schedule:
        floor = float(site_energies(model, beta)[1])

        def estimates(measured: History) -> dict[str, Estimate]:
            return measured.estimates(model.lattice.c, float(model.J), float(beta), floor)

        limits = self._size, self.warmup, self.sweeps, self.target_error, self.max_sweeps
        return Schedule(*limits, estimates, hopping=float(model.J * beta))

    def _start(
        self, model: BoseHubbard, beta: Scalar, key: PRNGKeyArray, old: Any = None
    ) -> PopulationState:
        capacity = self.capacity or first_capacity(model, beta)
        shards = Shards.over(self.mesh)
        require_room(self._size, capacity, model, shards)
        start = (
            functools.partial(warm_start, old) if isinstance(old, PopulationState) else cold_start
        )
        return shards.spread(start(model.lattice.c, self._size, capacity, self._tuning, key))

    def _guide(self, request: Request) -> float:
        """The ⟨a⟩ towards which to steer the start, or zero."""
        is_warm = request.init is not None and isinstance(request.init.state, PopulationState)
        if is_warm or self.warmup is not None or not can_order(request.model.lattice.c):
            return 0.0
        order = expected_order(request.model, request.beta, request.init)
        return order if order > 0 else 0.0

    def init(self, model: BoseHubbard, beta: Scalar, key: PRNGKeyArray) -> PopulationState:
        """A starting population, from which either phase can be reached."""
        with float64(model, beta, key), running_on(self._for_state(), model, beta, key):
            model, beta = uniform_problem("The pure layer", model, beta)
            require_finite(beta, "Population")
            return self._start(model, beta, _own(key))

    def step(
        self, model: BoseHubbard, beta: Scalar, state: PopulationState, key: PRNGKeyArray
    ) -> tuple[PopulationState, SweepInfo]:
        """One sweep: the new state and what it measured. Pass a fresh key each time.

        Called eagerly, it enlarges the capacity as needed. Under `jit` or `vmap` shapes are fixed,
        so a sweep that overflows sets `info.overflow`, measures NaN and leaves the state as it was;
        start again with a larger `capacity`.
        """
        if not isinstance(state, PopulationState):
            raise TypeError(
                f"state must come from Population.init or .step, not be a {type(state).__name__}."
            )
        with float64(model, beta, state, key), running_on(self._for_state(state), model, beta, key):
            (model, beta), key = uniform_problem("The pure layer", model, beta), _own(key)
            require_finite(beta, "Population")
            backend = self._backend(model, beta)
            arguments = {"key": key, "number": np.int32(0), "backend": backend}
            if is_staging() or has_tracers((model, beta, state, key)):
                arguments["backend"] = dataclasses.replace(backend, portable=True)
                return compiled_sweep(*without_derivative((model, beta, state)), **arguments)
            step = functools.partial(compiled_sweep, model, beta, **arguments)
            return with_room(step, state, model, backend.shards)

    def _solve(self, request: Request) -> tuple[Solution, list[Check]]:
        model, beta = request.model, request.beta
        if not is_uniform(model):
            on_graph = isinstance(model.lattice, Graph)
            solve = solutions.solve_graph if on_graph else solutions.solve_disordered
            return _located(*solve(self, request._replace(key=_own(request.key))))
        require_finite(beta, "Population")
        key = random_key(request.key)
        if is_staging() or has_tracers(key) or known((model, beta)) is None:
            raise TypeError(
                "solve with Population decides as it goes how long to run, so it cannot be under "
                "jit or vmap. Call it outside, or write a loop with Population.init and .step."
            )
        if has_tracers((model, beta)):
            plain = known((model, beta))
            assert plain is not None
            with jax.core.eval_context(), self._placed(plain[0]):  # as if outside grad
                solution, checks = self._solve(request._replace(model=plain[0], beta=plain[1]))
            return with_derivatives(solution, model, beta), checks
        start_key, run_key = jax.random.split(_own(key))
        state = self._start(model, beta, start_key, request.init and request.init.state)
        backend = self._backend(model, beta)
        schedule, sweep = self._schedule(model, beta), lattice_sweep(model, beta, run_key, backend)
        if order := self._guide(request):
            schedule, sweep = (
                dataclasses.replace(schedule, steered=STEERED_SWEEPS),
                steered(sweep, order),
            )
        keeper = Keeper(
            request.checkpoint, "lattice", backend.shards.collect, backend.shards.spread
        )
        state, history, warmup = run(sweep, state, schedule, request.progress, keeper)
        if warmup is None:
            warmup = max(0, history.sweeps - 8)
            observables, checks = _collapsed(model, float(beta), self._size)
        else:
            observables, checks = (
                schedule.estimates(history.since(warmup)),
                schedule.checks(history, warmup),
            )
        measured = history.since(warmup)
        diagnostics = {
            "size": self._size,
            "warmup": warmup,
            "sweeps": measured.sweeps,
            "effective_sizes": measured.info.effective_sizes.mean(axis=0),
            "autocorrelation_times": measured.autocorrelation_times(),
            "capacity": state.trajectories.capacity,
            "kernel": backend.name,
            "history": history.info._asdict(),
        }
        context = {
            "model": model,
            "method": self,
            "beta": beta,
            "state": backend.shards.collect(state),
        }
        return _located(Solution(**observables, **context, diagnostics=diagnostics), checks)

    def _density_matrix_from(
        self, solution: Solution, origin: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        return solutions.density_matrix(self, solution, origin, _own(key))

    def _lattice(self, model: BoseHubbard, beta: Scalar, key: Any) -> Lattice:
        require_finite(beta, "Population")
        backend = choose_backend(self.kernel, model.n_max, self.mesh)
        if self.mesh is not None:
            backend = SplitBackend(**vars(backend))
        return Lattice(model, float(beta), backend, self._schedule(model, beta), _own(key))

    def _stability(self, request: Request, order: str) -> Symmetric:
        model, beta = request.model, request.beta
        lattice = self._lattice(model, beta, request.key)
        if model.J == 0:
            return without_hopping(model, float(beta))
        return lattice.symmetric(self.capacity or first_capacity(model, beta), self._tuning)

    def _propagator(self, solution: Solution, key: Any) -> Sampled:
        if not is_uniform(solution.model):
            return solutions.propagator(self, solution, _own(key))
        lattice = self._lattice(solution.model, solution.beta, key)
        measure = functools.partial(lattice.green, solution.state, solution.diagnostics["sweeps"])
        return Sampled(
            measure, solution, np.asarray(site_energies(solution.model, solution.beta)[0])
        )

    def _density_matrix(
        self, solution: Solution, farthest: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        lattice = self._lattice(solution.model, solution.beta, key)
        if solution.model.J == 0:
            return exact(np.zeros(farthest)), []
        return lattice.density_matrix(solution.state, solution.diagnostics["sweeps"], farthest)


def _own(key: Any) -> PRNGKeyArray:
    return unattached(random_key(key))


def _located(solution: Solution, checks: list[Check]) -> tuple[Solution, list[Check]]:
    """Its averages are NumPy's, so they cannot tell `solve` where the sweeps ran."""
    diagnostics = solution.diagnostics | {"device": Platform(running_device().platform)}
    return dataclasses.replace(solution, diagnostics=diagnostics), checks


def _visits_at_once(model: BoseHubbard) -> float:
    """On a graph. A tree is passed through level by level, and a chain site by site."""
    links = Links(model.lattice)
    if links.loops().any():
        return len(links)
    rounds = [stop.round for stop in there_and_back(links, np.ones(len(links)))]
    return len(rounds) / len(set(rounds))


def _collapsed(model: BoseHubbard, beta: float, size: int) -> tuple[dict[str, Any], list[Check]]:
    """A run whose averages rest on a handful of trajectories has no numbers to give."""
    blanks: dict[str, Any] = dict.fromkeys(OBSERVABLES, np.float64(np.nan))
    blanks["occupation"] = np.full(model.n_max + 1, np.nan)
    complaint = (
        f"The weights collapsed onto a few of the {size} trajectories at beta * J = "
        f"{beta * float(model.J):.3g}, so the run was stopped and its results are NaN. Lower beta, "
        "or raise size."
    )
    return {name: Estimate(x, x) for name, x in blanks.items()}, [Check(False, lambda: complaint)]

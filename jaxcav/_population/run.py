"""The loop around the compiled sweep."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._model.hamiltonian import BoseHubbard
from .._model.precision import Scalar
from .._results.progress import progress_bar
from .backend import Backend
from .capacity import capacity_above, require_room
from .history import History
from .schedule import Schedule
from .sharding import Shards
from .sweep import PopulationState, SweepInfo, sweep
from .trajectories import widen

Step = Callable[[PopulationState], tuple[PopulationState, SweepInfo]]
State = TypeVar("State")
_SWEEPS_BETWEEN_LOOKS = 16


@functools.partial(jax.jit, static_argnames="backend")
def compiled_sweep(
    model: BoseHubbard,
    beta: Scalar,
    state: PopulationState,
    key: PRNGKeyArray,
    number: np.int32,
    backend: Backend,
) -> tuple[PopulationState, SweepInfo]:
    on_device = functools.partial(sweep, backend=backend)
    return backend.shards.map(on_device, state, model, beta, jax.random.fold_in(key, number))


def with_room(
    step: Step, state: PopulationState, model: BoseHubbard, shards: Shards
) -> tuple[PopulationState, SweepInfo]:
    """Repeats a sweep that overflowed in a larger capacity. Its random numbers stay the same."""
    while True:
        state, info = step(state)
        info = jax.device_get(info)
        if not info.overflow:
            return state, info
        capacity = capacity_above(state.trajectories.capacity)
        require_room(len(state.log_weights), capacity, model, shards.count)
        state = shards.collect(state)
        state = shards.spread(state._replace(trajectories=widen(state.trajectories, capacity)))


def lattice_sweep(
    model: BoseHubbard, beta: Scalar, key: PRNGKeyArray, backend: Backend
) -> Callable[[PopulationState, int], tuple[PopulationState, SweepInfo, None]]:
    def numbered(state: PopulationState, number: int) -> tuple[PopulationState, SweepInfo, None]:
        arguments = {"key": key, "number": np.int32(number), "backend": backend}
        step = functools.partial(compiled_sweep, model, beta, **arguments)
        return *with_room(step, state, model, backend.shards), None

    return numbered


def run(
    sweep: Callable[[State, int], tuple[State, SweepInfo, Any]],
    state: State,
    schedule: Schedule,
    progress: bool | None,
) -> tuple[State, History, int | None]:
    """Sweeps until the schedule is met. Returns the warm-up last, or None if weights collapsed."""
    record: list[tuple[SweepInfo, Any]] = []
    total = schedule.least_total
    with progress_bar(progress, "Population", "sweep", total) as bar:
        while True:
            pause = len(record) + max(_SWEEPS_BETWEEN_LOOKS, len(record) // 16)
            for number in range(len(record), min(pause, total)):
                state, info, extra = sweep(state, number)
                record.append((info, extra))
                bar.update()
            history = History.of(record)
            # A cold start may have uneven weights for a few sweeps and then recover.
            if len(record) >= min(total, 2 * _SWEEPS_BETWEEN_LOOKS) and schedule.collapsed(history):
                return state, history, None
            warmup, total = schedule.plan(history)
            if total <= len(record):
                return state, history, warmup
            if total > schedule.least_total:  # an estimate, which is not worth revising each sweep
                total = min(max(total, len(record) + 4), schedule.bound)
            bar.total = total

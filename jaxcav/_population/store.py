"""The host's side of `relay`: a store of messages, and visits run on it in batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .._model.memory import require_memory
from .backend import Backend
from .capacity import capacity_above, star_capacity
from .relay import FIRST_MESSAGE, SOURCE, SPARE, Messages, Report, Visit, relay
from .sweep import SweepInfo
from .trajectories import NEVER, Trajectory, widen

NO_TIMES = np.zeros(0)
# Sites share their compiled code if their stages fit the same width.
_WIDTHS = 2 ** np.arange(1, 20) + 1


def width_for(stages: int) -> int:
    return int(_WIDTHS[np.searchsorted(_WIDTHS, stages)])


def require_store(messages: int, size: int, capacity: int, remedy: str) -> None:
    require_memory(
        2.2 * messages * size * (9 * capacity + 8),  # a run's, and the copy that it returns
        f"{messages} populations of size={size} with room for {capacity} jumps a trajectory",
        remedy,
    )


def new_store(messages: int, size: int, capacity: int) -> Messages:
    """In NumPy, with no jumps in any message."""
    require_store(messages, size, capacity, "Lower size.")
    shape = (FIRST_MESSAGE + messages, size, capacity)
    times, signs = np.full(shape, NEVER), np.zeros(shape, np.int8)
    times[SOURCE, :, 0], signs[SOURCE, :, 0] = 0.0, 1
    return Messages(Trajectory(times, signs), np.zeros(shape[:2]))  # pyright: ignore


def on_device(store: Messages) -> Messages:
    """A copy, since `relay` overwrites what it is given."""
    return jax.tree.map(jnp.array, store)


def stand_in(coherent: Float[np.ndarray, "... edge"], gauged: np.ndarray) -> np.ndarray:
    """The field for the edges from each one on, as `Tuning.field` is for equal edges."""
    coherent = np.minimum(coherent, gauged)
    in_phase, spread = (
        np.cumsum(x[..., ::-1], axis=-1)[..., ::-1] for x in (coherent, gauged**2 - coherent**2)
    )
    return np.sqrt(in_phase**2 + spread)


def visit_sites(
    store: Messages,
    visits: Visit,
    key: PRNGKeyArray,
    numbers: tuple[int, Int[np.ndarray, " visit"]],
    lanes: int,
    backend: Backend,
    times: Float[np.ndarray, " time"] = NO_TIMES,
) -> tuple[Messages, Report]:
    """Runs visits with equally many stages, `lanes` at a time. `numbers` are of sweep and visit."""
    count, stages = visits.inputs.shape
    width, reports = width_for(stages), []
    wide = functools.partial(np.pad, pad_width=((0, 0), (0, width - stages)))
    visits = visits._replace(inputs=wide(visits.inputs), fields=wide(visits.fields))
    labels = np.stack(np.broadcast_arrays(*numbers), axis=1).astype(np.int32)
    for first in range(0, count, lanes):
        wanted = first + np.arange(lanes)
        rows = np.minimum(wanted, count - 1)
        batch = Visit._make(x[rows] for x in visits)
        batch = batch._replace(output=np.where(wanted < count, batch.output, SPARE))
        while True:
            capacity = store.edges.capacity
            room = star_capacity(capacity, width + 1 + bool(len(times)))
            arguments = key, labels[rows], np.int32(stages), times, room, backend
            store, report = relay(store, batch, *arguments)
            report = jax.device_get(report)
            if not report.overflow.any():
                break
            capacity = capacity_above(capacity)
            require_store(*store.log_tilt.shape, capacity, "Lower size or beta.")
            store = store._replace(edges=widen(store.edges, capacity))
        reports.append(report)
    return store, Report._make(np.concatenate(x)[:count] for x in zip(*reports, strict=True))


def summary(report: Report, energies: Float[np.ndarray, "... level"], beta: float) -> SweepInfo:
    """The mean over visits, for deciding how long to run. `energies` is V(n) at their sites."""
    sound = np.isfinite(report.log_stages + report.log_message) & (report.weight > 0)

    def mean(values: np.ndarray) -> np.ndarray:
        return values[sound].mean(axis=0) if sound.any() else np.full(values.shape[1:], np.nan)

    occupation, kinetic = mean(report.occupation), -mean(report.jumps) / (2 * beta)
    local = mean(np.sum(report.occupation * energies, axis=-1))
    values = {
        "density": occupation @ np.arange(len(occupation)),
        "occupation": occupation,
        "energy": kinetic + local,
        "kinetic_energy": kinetic,
        "local_energy": local,
        "weight": np.exp(mean(np.log(np.where(sound, report.weight, 1.0)))),
        "lost": report.lost.mean(),
        "overflow": False,
    }
    rest = (name for name in SweepInfo._fields if name not in values)
    return SweepInfo(**values, **{name: mean(getattr(report, name)) for name in rest})

"""Starting populations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .stand_in import StandIn
from .sweep import PopulationState
from .trajectories import NEVER, Trajectory, empty, widen

_ENOUGH_CHARGED = 0.1


def can_order(c: int) -> bool:
    """The dimer and the chain keep their symmetry at any finite temperature."""
    return c > 2


@jax.jit
def _seeded(state: PopulationState, key: PRNGKeyArray) -> PopulationState:
    """Makes half the trajectories single jumps. Balanced parents have only balanced children."""
    size, capacity = state.trajectories.times.shape
    # One block: systematic resampling can lock on to a periodic pattern and drop all of it.
    chosen, first = jnp.arange(size) >= size // 2, jnp.arange(capacity) == 0
    times = jnp.where(first, jax.random.uniform(key, (size, 1)), NEVER)
    seeds = Trajectory(times, jnp.broadcast_to(first, times.shape).astype(jnp.int8))
    mixed = jax.tree.map(lambda *ys: jnp.where(chosen[:, None], *ys), seeds, state.trajectories)
    typical = jax.nn.logsumexp(state.log_weights) - np.log(size)
    return PopulationState(mixed, jnp.where(chosen, typical, state.log_weights), state.stand_in)


def cold_start(c: int, size: int, capacity: int, tuning: int, key: PRNGKeyArray) -> PopulationState:
    stand_in = StandIn(*map(jnp.asarray, (np.float64(1.0), np.float64(0.5), np.int32(tuning))))
    state = PopulationState(empty(size, capacity), jnp.zeros(size), stand_in)
    return _seeded(state, key) if can_order(c) else state


def warm_start(
    old: PopulationState, c: int, size: int, capacity: int, tuning: int, key: PRNGKeyArray
) -> PopulationState:
    """Reuses an earlier message. Times are in units of β, so they suit any temperature."""
    rows = np.arange(size) * len(old.log_weights) // size
    times, signs = (np.asarray(x)[rows] for x in old.trajectories)
    log_weights = np.asarray(old.log_weights)[rows]
    charged = signs.sum(axis=1) != 0
    unusable = np.any(signs[:, capacity:], axis=1) | ~np.isfinite(log_weights)
    if not can_order(c):
        unusable |= charged
    unusable[0] = True  # the empty trajectory has weight in every model
    log_weights[unusable] = np.median(log_weights[~unusable]) if not unusable.all() else 0.0
    times[unusable], signs[unusable] = NEVER, 0
    kept = Trajectory(jnp.asarray(times[:, :capacity]), jnp.asarray(signs[:, :capacity]))
    stand_in = StandIn(*map(jnp.asarray, old.stand_in._replace(tuning_left=np.int32(tuning))))
    state = PopulationState(widen(kept, capacity), jnp.asarray(log_weights), stand_in)
    needs_seeds = can_order(c) and np.mean(charged & ~unusable) < _ENOUGH_CHARGED
    return _seeded(state, key) if needs_seeds else state

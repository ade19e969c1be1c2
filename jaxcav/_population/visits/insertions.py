"""The Green function on a closed site: a† put in at time 0, and a at later times."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..kernel.backend import Backend
from ..kernel.capacity import insertion_bytes
from ..kernel.operations import Pool
from ..kernel.resampling import resample
from ..kernel.site import DrivenSite
from ..kernel.stars import Drawn, at_random
from ..kernel.streams import Seed, seeds, uniform
from ..kernel.trajectories import Trajectory, turn


def insertion_weights(
    potential: Float[Array, " level"],
    jumps: Trajectory,
    times: Float[Array, " time"],
    log_scale: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, " time"]]:
    """The weight of balanced jumps over `exp(log_scale)`: as they are, and with a(τ) a†(0)."""
    levels, clipped = len(potential), jnp.minimum(jumps.times, 1.0)
    starts, ends = jnp.append(0.0, clipped), jnp.append(clipped, 1.0)
    height = jnp.append(0, jnp.cumsum(jumps.signs, dtype=jnp.int32))
    level = height[:, None] + np.arange(levels)  # by interval and initial occupation
    inside = jnp.clip(level, 0, levels - 1)
    barred, rate = jnp.where(level == inside, 0.0, -jnp.inf), potential[inside]
    log_root = jnp.asarray(np.log(np.maximum(np.arange(levels), 1)) / 2)[inside]
    waits = barred - rate * (ends - starts)[:, None]
    elements = jnp.where(jumps.signs[:, None] != 0, jnp.maximum(log_root[:-1], log_root[1:]), 0.0)
    before = jnp.pad(jnp.cumsum(waits[:-1] + elements, axis=0), ((1, 0), (0, 0))) + barred
    after = jnp.pad(jax.lax.cumsum(waits[1:] + elements, reverse=True), ((0, 1), (0, 0))) + barred

    # Until τ the path runs one level higher than afterwards.
    at_start = (before + log_root + log_root[0])[:, 1:] + after[:, :-1] - log_scale
    interval = jnp.sum(jumps.times < times[:, None], axis=1)
    since, until = times - starts[interval], ends[interval] - times
    rates = rate[interval]
    inserted = at_start[interval] - rates[:, 1:] * since[:, None] - rates[:, :-1] * until[:, None]
    return jnp.exp(after[0] + waits[0] - log_scale).sum(), jnp.exp(inserted).sum(axis=1)


def green_sums(
    backend: Backend,
    key: PRNGKeyArray,
    potential: Float[Array, " level"],
    probe: DrivenSite,
    drawn: Drawn,
    pool: Pool,
    times: Float[Array, " time"],
) -> tuple[Float[Array, ""], Float[Array, " time"], Bool[Array, ""]]:
    """The mean weights of `insertion_weights` over closed sites, and whether one did not fit.

    Closed sites are resampled by their trace on `probe`. Its weak field inserts pairs of operators
    everywhere, and so finds the rare sites that carry G at long times.
    """
    (stars, rows), size = drawn, len(drawn.rows)
    rows, streams = jnp.tile(rows, 2), seeds(key, 4 * size + 1)
    charge = jnp.minimum(jnp.abs(stars.jumps.charge)[rows], len(pool.starts) - 2)
    start, count = pool.starts[charge], pool.starts[charge + 1] - pool.starts[charge]
    partners = pool.rows[start + (uniform(streams[: 2 * size], 2) * count).astype(jnp.int32)]
    closed, overflow = backend.join(
        probe, stars.jumps, rows, pool.edges, partners, at_random(streams[: 2 * size])
    )
    share = count.astype(jnp.float64) / len(pool.rows)
    gain = closed.log_trace - stars.log_trace[rows] - pool.log_tilt[partners] + jnp.log(share)
    chosen = resample(streams[-1], jnp.where(closed.jumps.charge == 0, gain, -jnp.inf))
    kept = chosen.rows[(uniform(streams[-1], 1) * 4).astype(jnp.int32) + 4 * np.arange(size // 2)]

    def weigh(inputs: tuple[Array, Seed]) -> tuple[Array, Array]:
        row, seed = inputs
        jumps = turn(closed.jumps.take(row), uniform(seed, 0))
        return insertion_weights(potential, jumps, times, closed.log_trace[row])

    inputs = kept, streams[2 * size : 2 * size + len(kept)]
    work = insertion_bytes(stars.jumps.capacity, len(potential), len(times))
    lanes = backend.pace.lanes(len(kept), work)
    weights, inserted = jax.lax.map(weigh, inputs, batch_size=lanes)
    norm = jnp.exp(chosen.log_mean)
    return norm * weights.mean(), norm * inserted.mean(axis=0), overflow.any()

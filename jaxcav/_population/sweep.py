"""One sweep: the cavity recursion applied to a population, with the site averages on the way."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._model.hamiltonian import BoseHubbard, site_energies
from .._model.precision import Scalar
from .backend import Backend
from .capacity import star_capacity
from .kernel import Pool, SiteSums, Stars
from .resampling import effective_size, permutation, resample, sort_by, strides
from .site import LOST, OVERFLOWED, DrivenSite, driven_site
from .streams import seeds
from .trajectories import Trajectory, empty
from .tuning import Tuning


class PopulationState(NamedTuple):
    """The cavity message as weighted trajectories, up to normalisation."""

    trajectories: Trajectory
    log_weights: Float[Array, " size"]
    tuning: Tuning


class SweepInfo(NamedTuple):
    """What one sweep measured. Average observables over sweeps with `weight` as the weight.

    Attributes:
        weight: Mean weight of the closed site, the denominator of this sweep's observables.
        log_message: Log of the norm of the incoming message.
        log_stages: Log of the norm gained by adding edges, up to the last but one.
        effective_sizes: Effective sample sizes after each of the first `max(c - 1, 1)` edges, and
            of the closed site.
        charged: Share of the edges that have unequal numbers of jumps in and out.
        edge_jumps: Mean number of jumps on the edges drawn.
        lost: Number of paths dropped because of rounding.
        overflow: A trajectory outgrew the capacity. The state is then returned as it came, and the
            measurements are NaN.
    """

    density: Float[Array, ""]
    occupation: Float[Array, " level"]
    order_parameter: Float[Array, ""]
    energy: Float[Array, ""]
    kinetic_energy: Float[Array, ""]
    local_energy: Float[Array, ""]
    weight: Float[Array, ""]
    log_message: Float[Array, ""]
    log_stages: Float[Array, ""]
    effective_sizes: Float[Array, " stage"]
    charged: Float[Array, ""]
    edge_jumps: Float[Array, ""]
    lost: Int[Array, ""]
    overflow: Bool[Array, ""]


def _pool(edges: Trajectory, log_tilt: Array, rows: Array) -> Pool:
    charges = jnp.abs(edges.charge)[rows]
    order = sort_by(charges)
    starts = jnp.searchsorted(charges[order], jnp.arange(edges.capacity + 3, dtype=jnp.int32))
    return Pool(edges, log_tilt, rows[order], starts.astype(jnp.int32))


def _add_edge(
    backend: Backend, key: PRNGKeyArray, site: DrivenSite, star: tuple, edge: tuple
) -> tuple[Stars, Array]:
    """`star` and `edge` are each a table of trajectories and the rows to take from it."""
    joined, overflow = backend.join(site, *star, *edge, seeds(key, len(edge[1])))
    return joined, overflow.any()


def _observables(
    model: BoseHubbard, beta: Scalar, sums: SiteSums
) -> tuple[dict[str, Array], Float[Array, ""]]:
    """The fields of `SweepInfo` that the closed sites measure, and their mean number of jumps."""
    heights, floor = site_energies(model, beta)
    total = sums.occupation.sum()
    occupation, jumps, order = (x / jnp.where(total > 0, total, 1.0) for x in sums)
    kinetic, local = -jumps / (2 * beta), occupation @ heights + floor
    return {
        "density": occupation @ np.arange(model.n_max + 1.0),
        "occupation": occupation,
        "order_parameter": order,
        "energy": kinetic + local,
        "kinetic_energy": kinetic,
        "local_energy": local,
        "weight": total,
    }, jumps


def sweep(
    state: PopulationState, model: BoseHubbard, beta: Scalar, key: PRNGKeyArray, backend: Backend
) -> tuple[PopulationState, SweepInfo]:
    """Builds stars edge by edge, then gives each a new trajectory and closes it to measure.

    A coherent field stands in for the edges that a star still lacks. It steers the resampling and
    cancels from the result. On a mesh, each device builds its share of the stars from all edges.
    """
    c, shards, tuning = model.lattice.c, backend.shards, state.tuning
    size, capacity = state.trajectories.times.shape
    potential = site_energies(model, beta)[0] * beta
    pool_key, shuffle_key, own_key = jax.random.split(key, 3)
    tilt_key, first_key, stage_key, emit_key, close_key = jax.random.split(
        shards.own_key(own_key), 5
    )
    add_edge = functools.partial(_add_edge, backend)

    def lacking(missing: Array | int) -> DrivenSite:
        return driven_site(potential, jnp.abs(model.J) * beta * tuning.field(missing))

    # The trace with one edge also estimates what the rest of the lattice makes of that edge, so the
    # edges resampled here supply all later stages, which divide that trace out again.
    bare = empty(1, star_capacity(capacity, c)), jnp.zeros(size, jnp.int32)
    first_site, sender = lacking(max(c - 1, 1)), lacking(1)
    every_row = jnp.arange(size, dtype=jnp.int32)
    stars, _ = add_edge(tilt_key, first_site, bare, (state.trajectories, every_row))
    edges, log_weights, log_tilt = shards.gather((*state[:2], stars.log_trace))
    first = resample(pool_key, log_weights + log_tilt)
    shuffled = first.rows[permutation(shuffle_key, len(first.rows))]
    rows = shards.own_rows(shuffled)
    if c == 1:  # the dimer's cavity site has no edges at all
        stars, rows = add_edge(first_key, sender, bare, (empty(1, capacity), bare[1]))[0], every_row
    elif shards.mesh is not None:  # the stars drawn may have been weighed on other devices
        stars, rows = add_edge(first_key, first_site, bare, (edges, rows))[0], every_row

    def stage(carry: tuple[Stars, Array], inputs: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        (stars, rows), (key, missing, stride) = carry, inputs
        pair_key, join_key, draw_key = jax.random.split(key, 3)
        offset = jax.random.randint(pair_key, (), 0, len(shuffled))
        partners = shuffled[(offset + stride * every_row) % len(shuffled)]
        joined, overflow = add_edge(
            join_key, lacking(missing), (stars.jumps, rows), (edges, partners)
        )
        drawn = resample(draw_key, joined.log_trace - stars.log_trace[rows] - log_tilt[partners])
        return (joined, drawn.rows), (drawn.log_mean, drawn.effective_size, overflow)

    later = jnp.arange(c - 2, 0, -1)
    inputs = jax.random.split(stage_key, len(later)), later, strides(len(later), len(shuffled))
    (stars, rows), (log_means, stage_sizes, star_overflow) = jax.lax.scan(
        stage, (stars, rows), inputs
    )
    own_log_stages = stars.log_trace[0] if c == 1 else log_means.sum()
    log_stages = shards.log_mean_exp(own_log_stages)
    log_share = own_log_stages - log_stages  # later resampling stays on a device, with this weight

    paths, outcome = backend.emit(sender, stars, rows, seeds(emit_key, size), capacity=capacity)
    log_weights = log_share - sender.ground - paths.length * jnp.log(tuning.field(1))
    log_weights = jnp.where(outcome == LOST, -jnp.inf, log_weights)

    pool, streams = _pool(edges, log_tilt, first.rows), seeds(close_key, size + 1)
    attempts = jnp.round(tuning.attempts).astype(jnp.int32)
    sums = backend.close(potential, stars, rows, pool, streams[1:], streams[0], attempts)
    sizes = jnp.append(stage_sizes, effective_size(sums.occupation.sum(axis=1)))
    means = jax.tree.map(lambda x: x.mean(axis=0) * jnp.exp(log_share) / shards.count, sums)
    overflows = star_overflow.sum() + jnp.sum(outcome == OVERFLOWED)
    # Devices carry unequal weights: their running norm at each stage, and their closed sites' sum.
    norms = jnp.append(jnp.cumsum(log_means), jnp.log(means.occupation.sum()))
    sizes = shards.effective_sizes(norms, sizes)
    means, overflows, lost, drawn_jumps = shards.total(
        (means, overflows, jnp.sum(outcome == LOST), paths.length.sum() / len(first.rows))
    )
    observables, jumps = _observables(model, beta, means)
    info = SweepInfo(
        **observables,
        log_message=first.log_mean,
        log_stages=log_stages,
        effective_sizes=jnp.append(first.effective_size, sizes),
        charged=1 - pool.starts[1].astype(jnp.float64) / len(first.rows),
        edge_jumps=edges.length[first.rows].mean(dtype=jnp.float64),
        lost=lost,
        overflow=overflows > 0,
    )
    tuning = tuning.improved(drawn_jumps, jumps / c, info.order_parameter, info.effective_sizes)

    def void(x: Array) -> Array:
        return jnp.where(info.overflow, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    updated = PopulationState(paths, log_weights, tuning)
    kept = jax.tree.map(functools.partial(jnp.where, info.overflow), state, updated)
    return kept, jax.tree.map(void, info)

"""One sweep: the cavity recursion applied to a population, with the site averages on the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._model.hamiltonian import BoseHubbard, site_energies
from .._model.precision import Scalar
from .backend import Backend
from .capacity import star_capacity
from .kernel import Pool, Stars, sort_by
from .resampling import effective_size, resample
from .site import LOST, OVERFLOWED, DrivenSite, driven_site
from .stand_in import StandIn
from .streams import seeds
from .trajectories import Trajectory, empty


class PopulationState(NamedTuple):
    """The cavity message as weighted trajectories, up to normalisation."""

    trajectories: Trajectory
    log_weights: Float[Array, " size"]
    stand_in: StandIn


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


def sweep(
    model: BoseHubbard, beta: Scalar, state: PopulationState, key: PRNGKeyArray, backend: Backend
) -> tuple[PopulationState, SweepInfo]:
    """Builds stars edge by edge, then gives each a new trajectory and closes it to measure.

    A coherent field stands in for the edges that a star still lacks. It steers the resampling and
    cancels from the result.
    """
    c, edges = model.lattice.c, state.trajectories
    size, capacity = edges.times.shape
    heights, floor = site_energies(model, beta)
    potential = heights * beta
    first_key, stage_key, emit_key, close_key = jax.random.split(key, 4)

    def lacking(missing: Array | int) -> DrivenSite:
        return driven_site(potential, jnp.abs(model.J) * beta * state.stand_in.field(missing))

    def add_edge(
        key: PRNGKeyArray, site: DrivenSite, stars: Trajectory, rows: Array, *edge: Any
    ) -> tuple[Stars, Array]:
        joined, overflow = backend.join(site, stars, rows, *edge, seeds(key, size))
        return joined, overflow.any()

    # The trace with one edge also estimates what the rest of the lattice makes of that edge, so the
    # edges resampled here supply all later stages, which divide that trace out again.
    bare, zeros = empty(1, star_capacity(capacity, c)), jnp.zeros(size, jnp.int32)
    join_key, draw_key = jax.random.split(first_key)
    every_row = jnp.arange(size, dtype=jnp.int32)
    stars, _ = add_edge(join_key, lacking(max(c - 1, 1)), bare, zeros, edges, every_row)
    log_tilt = stars.log_trace
    first = resample(draw_key, state.log_weights + log_tilt)

    def stage(carry: tuple[Stars, Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (stars, rows), (key, missing) = carry, inputs
        pair_key, join_key, draw_key = jax.random.split(key, 3)
        partners = jnp.roll(first.rows, jax.random.randint(pair_key, (), 0, size))
        joined, overflow = add_edge(join_key, lacking(missing), stars.jumps, rows, edges, partners)
        drawn = resample(draw_key, joined.log_trace - stars.log_trace[rows] - log_tilt[partners])
        return (joined, drawn.rows), (drawn.log_mean, drawn.effective_size, overflow)

    later = jnp.arange(c - 2, 0, -1)
    (stars, rows), (log_means, stage_sizes, star_overflow) = jax.lax.scan(
        stage, (stars, first.rows), (jax.random.split(stage_key, len(later)), later)
    )
    sender, log_stages = lacking(1), log_means.sum()
    if c == 1:  # the dimer's cavity site has no edges at all
        stars, _ = add_edge(stage_key, sender, bare, zeros, empty(1, capacity), zeros)
        log_stages = stars.log_trace[0]

    paths, outcome = backend.emit(sender, stars, rows, seeds(emit_key, size), capacity=capacity)
    log_weights = -sender.ground - paths.length * jnp.log(state.stand_in.field(1))
    log_weights = jnp.where(outcome == LOST, -jnp.inf, log_weights)

    pool = _pool(edges, log_tilt, first.rows)
    sums = backend.close(potential, stars, rows, pool, seeds(close_key, size))
    site_weights = sums.occupation.sum(axis=1)
    total = site_weights.sum()
    norm = jnp.where(total > 0, total, 1.0)
    occupation, jumps = sums.occupation.sum(axis=0) / norm, sums.jumps.sum() / norm
    kinetic, local = -jumps / (2 * beta), occupation @ heights + floor
    overflow = star_overflow.any() | jnp.any(outcome == OVERFLOWED)
    info = SweepInfo(
        density=occupation @ np.arange(model.n_max + 1.0),
        occupation=occupation,
        order_parameter=sums.annihilation.sum() / norm,
        energy=kinetic + local,
        kinetic_energy=kinetic,
        local_energy=local,
        weight=total / size,
        log_message=first.log_mean,
        log_stages=log_stages,
        effective_sizes=jnp.hstack(
            [first.effective_size, stage_sizes, effective_size(site_weights)]
        ),
        charged=1 - pool.starts[1].astype(jnp.float64) / size,
        edge_jumps=edges.length[first.rows].mean(dtype=jnp.float64),
        lost=jnp.sum(outcome == LOST),
        overflow=overflow,
    )
    emitted = paths.length.mean(dtype=jnp.float64)
    stand_in = state.stand_in.tuned(emitted, jumps / c, info.order_parameter, total > 0)

    def void(x: Array) -> Array:
        return jnp.where(overflow, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    updated = PopulationState(paths, log_weights, stand_in)
    kept = jax.tree.map(lambda old, new: jnp.where(overflow, old, new), state, updated)
    return kept, jax.tree.map(void, info)

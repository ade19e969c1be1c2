"""One sweep: the cavity recursion applied to a population, with the site averages on the way."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._files.records import stored
from ..._model.hamiltonian import BoseHubbard, site_energies
from ..._support.arrays import take
from ..._support.precision import Scalar
from ..kernel.alignment import Affinity, Harmonic
from ..kernel.backend import Backend
from ..kernel.capacity import star_capacity
from ..kernel.closing.bond import bond_of
from ..kernel.operations import SiteSums
from ..kernel.resampling import Resampled, effective_size, permutation, resample, strides
from ..kernel.site import DrivenSite, driven_site
from ..kernel.stars import Drawn, Stage, add_edge, close, pair, pool_of, send, single_edges
from ..kernel.streams import seeds
from ..kernel.trajectories import Trajectory, empty
from ..running.history import SweepInfo
from ..running.tuning import Tuning

# The inner edge of a bond and its outer ones have the same mean. With this share of the outer ones,
# the noise of the message mostly cancels from the energy.
_OUTER = 1 / 3
# Above this βJ every boson hops, so the jumps all but fix the number on a bond. Below it, a closed
# site is the better measure, because it sums over that number.
_COLD = 1.4


@stored("PopulationState")
class PopulationState(NamedTuple):
    """The cavity message as weighted trajectories, up to normalisation."""

    trajectories: Trajectory
    log_weights: Float[Array, " size"]
    tuning: Tuning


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


class _Incoming(NamedTuple):
    """The whole population on every device, resampled with its look-ahead `log_tilt`."""

    edges: Trajectory
    log_tilt: Float[Array, " size"]
    drawn: Resampled


def _build_stars(
    state: PopulationState,
    sites: DrivenSite,
    affinities: Float[Array, "missing 2 2 shift"],
    keys: tuple[PRNGKeyArray, PRNGKeyArray],
    backend: Backend,
) -> tuple[_Incoming, Drawn, Stage]:
    """Stars of c - 1 edges. Of the keys, all devices share the first and each owns the second."""
    c, shards, (size, capacity) = len(affinities), backend.shards, state.trajectories.times.shape
    pool_key, shuffle_key = jax.random.split(keys[0])
    tilt_key, first_key, stage_key = jax.random.split(keys[1], 3)
    weigh = functools.partial(single_edges, backend, capacity=star_capacity(capacity, c))

    # The trace with one edge also estimates what the rest of the lattice makes of that edge, so the
    # edges resampled here supply all later stages, which divide that trace out again.
    first_site, every_row = take(sites, max(c - 2, 0)), jnp.arange(size, dtype=jnp.int32)
    stars = weigh(tilt_key, first_site, state.trajectories, every_row)
    edges, log_weights, log_tilt = shards.gather((*state[:2], stars.log_trace))
    first = resample(seeds(pool_key, 1)[0], log_weights + log_tilt)
    shuffled = first.rows[permutation(shuffle_key, len(first.rows))]
    drawn = Drawn(stars, shards.own_rows(shuffled))
    if c == 1:  # the dimer's cavity site has no edges at all
        drawn = Drawn(weigh(first_key, first_site, empty(1, capacity), 0 * every_row), every_row)
    elif shards.mesh is not None:  # the stars drawn may have been weighed on other devices
        drawn = Drawn(weigh(first_key, first_site, edges, drawn.rows), every_row)

    def stage(drawn: Drawn, inputs: tuple[Array, Array, Array]) -> tuple[Drawn, Stage]:
        (stars, rows), (key, missing, stride) = drawn, inputs
        pair_key, join_key = jax.random.split(key)
        offset = jax.random.randint(pair_key, (), 0, len(shuffled))
        partners = shuffled[(offset + stride * every_row) % len(shuffled)]
        tables = (stars.jumps, rows), (edges, partners)
        favour = stars.log_trace[rows] + log_tilt[partners]
        site, affinity = take((sites, affinities), missing - 1)
        return add_edge(backend, join_key, site, *tables, favour, affinity)

    later = jnp.arange(c - 2, 0, -1)
    inputs = jax.random.split(stage_key, len(later)), later, strides(len(later), len(shuffled))
    return _Incoming(edges, log_tilt, first), *jax.lax.scan(stage, drawn, inputs)


def _measured(
    backend: Backend,
    key: PRNGKeyArray,
    model: BoseHubbard,
    beta: Scalar,
    incoming: _Incoming,
    drawn: Drawn,
    affinity: Affinity,
    log_share: Float[Array, ""],
    tuning: Tuning,
) -> tuple[SiteSums, Float[Array, ""]]:
    """The mean sums of a closed site, and the effective number of sites behind them."""
    c, hopping = model.lattice.c, jnp.abs(model.J) * beta
    potential, (edges, log_tilt, first) = site_energies(model, beta)[0] * beta, incoming

    def averaged(sums: SiteSums, sites: int) -> tuple[SiteSums, Array]:
        size = sites * effective_size(sums.occupation.sum(axis=1))
        return jax.tree.map(lambda x: x.mean(axis=0), sums), size

    def on_sites() -> tuple[SiteSums, Array]:
        pool = pool_of(edges, log_tilt, first.rows)
        return averaged(close(backend, key, potential, drawn, pool, tuning.attempts), 1)

    def on_bonds() -> tuple[SiteSums, Array]:
        # A bond weighs as much as a closed site times the norm of the message.
        bond, log_scale = bond_of(potential, hopping), log_share - first.log_mean
        sums = pair(backend, key, bond, affinity, drawn, log_scale, tuning.attempts / 2)
        jumps = (1 - _OUTER) * sums.inner_jumps + _OUTER * sums.outer_jumps / (2 * c - 2)
        return averaged(SiteSums(sums.occupation, c * jumps, sums.annihilation), 2)

    return on_sites() if c == 1 else jax.lax.cond(hopping > _COLD, on_bonds, on_sites)


def _unless_overflow(
    old: PopulationState, new: PopulationState, info: SweepInfo
) -> tuple[PopulationState, SweepInfo]:
    def void(x: Array) -> Array:
        return jnp.where(info.overflow, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    # Unlike a select, a loop that almost never runs does not copy the population.
    kept = jax.lax.fori_loop(0, info.overflow.astype(jnp.int32), lambda *_: old, new)
    return kept, jax.tree.map(void, info)


def sweep(
    state: PopulationState, model: BoseHubbard, beta: Scalar, key: PRNGKeyArray, backend: Backend
) -> tuple[PopulationState, SweepInfo]:
    """Builds stars edge by edge, then gives each a new trajectory, and measures on them.

    A coherent field stands in for the edges that a star still lacks. It steers the resampling and
    cancels from the result. On a mesh, each device builds its share of the stars from all edges.
    """
    c, shards, tuning = model.lattice.c, backend.shards, state.tuning
    potential = site_energies(model, beta)[0] * beta
    shared_key, own_key = jax.random.split(key)
    build_key, emit_key, close_key = jax.random.split(shards.own_key(own_key), 3)

    # Row k is for a site that lacks k + 1 edges. Made all at once, they compile much faster.
    fields = tuning.field(jnp.arange(1, c + 1))
    sites = jax.vmap(driven_site, (None, 0))(potential, jnp.abs(model.J) * beta * fields)
    jumps_sent = state.trajectories.length.mean(dtype=jnp.float64)
    affinities, across = Harmonic.of(take(sites, c - 1)).affinities(
        jumps_sent * fields / fields[0], jumps_sent, backend.shifts
    )
    keys = shared_key, build_key
    incoming, drawn, stages = _build_stars(state, sites, affinities, keys, backend)
    edges, _, first = incoming
    own_log_stages = drawn.stars.log_trace[0] if c == 1 else stages.log_mean.sum()
    log_stages = shards.log_mean_exp(own_log_stages)
    log_share = own_log_stages - log_stages  # later resampling stays on a device, with this weight
    sent = send(backend, emit_key, take(sites, 0), drawn, fields[0], edges.capacity)

    sums, sample = _measured(
        backend, close_key, model, beta, incoming, drawn, across, log_share, tuning
    )
    sizes = jnp.append(stages.effective_size, sample)
    means = jax.tree.map(lambda x: x * jnp.exp(log_share) / shards.count, sums)
    # Devices carry unequal weights: their running norm at each stage, and their closed sites' sum.
    norms = jnp.append(jnp.cumsum(stages.log_mean), jnp.log(means.occupation.sum()))
    overflows = stages.overflow.sum() + sent.overflowed
    means, overflows, lost, drawn_jumps = shards.total(
        (means, overflows, sent.lost, sent.paths.length.sum() / len(first.rows))
    )
    observables, jumps = _observables(model, beta, means)
    info = SweepInfo(
        **observables,
        log_message=first.log_mean,
        log_stages=log_stages,
        effective_sizes=jnp.append(first.effective_size, shards.effective_sizes(norms, sizes)),
        charged=jnp.mean(edges.charge[first.rows] != 0, dtype=jnp.float64),
        edge_jumps=edges.length[first.rows].mean(dtype=jnp.float64),
        lost=lost,
        overflow=overflows > 0,
    )
    observed = drawn_jumps, jumps / c, info.order_parameter, info.effective_sizes
    tuning = tuning.improved(*observed, is_uniform=True)
    updated = PopulationState(sent.paths, sent.log_weights + log_share, tuning)
    return _unless_overflow(state, updated, info)

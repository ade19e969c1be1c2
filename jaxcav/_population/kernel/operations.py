"""The heavy operations of a sweep, as `vmap`s of functions of one trajectory.

This is the definition of the update, and what runs on a GPU. A *star* is the merged jumps of the
edges that a site has so far.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt64

from .alignment import Affinity, aligned
from .capacity import alignment_bytes, bond_bytes, lane_bytes
from .closing.bond import Bond, bond_weights
from .closing.closure import annihilation_weight, occupation_weights
from .pace import Pace
from .resampling import sort_by
from .site import DrivenSite, draw_path, weigh
from .streams import Seed, uniform
from .trajectories import Trajectory, merge, merge_at_once, turn

_ON_A_CPU = Pace()


class Stars(NamedTuple):
    """Stars with their traces on a driven site, and the laws of their occupation at time 0."""

    jumps: Trajectory
    log_trace: Float[Array, " size"]
    initial_law: Float[Array, "size level"]


class Pool(NamedTuple):
    """Equally likely edges, which represent the message times `exp(log_tilt)`.

    `rows` lists them by the size of their charge; those of size q lie from `starts[q]` to
    `starts[q + 1]`.
    """

    edges: Trajectory
    log_tilt: Float[Array, " size"]
    rows: Int[Array, " size"]
    starts: Int[Array, " charge"]


class SiteSums(NamedTuple):
    """Unnormalised site averages, a row for each star."""

    occupation: Float[Array, "size level"]
    jumps: Float[Array, " size"]
    annihilation: Float[Array, " size"]


class BondSums(NamedTuple):
    """Unnormalised averages of two joined stars, with the jumps between them and those imposed."""

    occupation: Float[Array, "size level"]
    inner_jumps: Float[Array, " size"]
    outer_jumps: Float[Array, " size"]
    annihilation: Float[Array, " size"]


def _in_batches(work: Callable[[Array], Any], lengths: Int[Array, " size"], lanes: int) -> Any:
    """Maps `work` over batches of row numbers. A batch costs as much as its longest row."""
    size, order = len(lengths), sort_by(lengths)
    batches = jnp.pad(order, (0, -size % lanes), mode="edge").reshape(-1, lanes)
    place = jnp.zeros(size, jnp.int32).at[order].set(jnp.arange(size, dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[place], jax.lax.map(work, batches))


def align(
    affinity: Affinity,
    stars: Trajectory,
    star_rows: Int[Array, " size"],
    edges: Trajectory,
    edge_rows: Int[Array, " size"],
    seeds: UInt64[Array, " size"],
    levels: int,
    pace: Pace = _ON_A_CPU,
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """A turn of each edge that suits its star, and the log of the factor that makes up for it.

    `levels` is for the C++ twin, which has a library for each.
    """

    def one(star: Trajectory, edge: Trajectory, seed: Seed) -> tuple[Array, Array]:
        return aligned(affinity, star, edge, jnp.ones(2, bool), uniform(seed, 0), uniform(seed, 1))

    def batch(i: Array) -> tuple[Array, Array]:
        return jax.vmap(one)(stars.take(star_rows[i]), edges.take(edge_rows[i]), seeds[i])

    work = alignment_bytes(stars.capacity, affinity.shape[-1])
    return _in_batches(batch, 0 * star_rows, pace.lanes(len(seeds), work))


def join(
    site: DrivenSite,
    stars: Trajectory,
    star_rows: Int[Array, " size"],
    edges: Trajectory,
    edge_rows: Int[Array, " size"],
    turns: Float[Array, " size"],
    pace: Pace = _ON_A_CPU,
) -> tuple[Stars, Bool[Array, " size"]]:
    """Gives each star one more edge, with its turn. Also says which ones did not fit."""
    lengths = stars.length[star_rows] + edges.length[edge_rows]
    merging = merge_at_once if pace.in_blocks else merge

    def one(star: Trajectory, edge: Trajectory, by: Array, bound: Array) -> Stars:
        merged = merging(star, turn(edge, by))
        return Stars(merged, *weigh(site, merged, bound, pace.block(stars.capacity)))

    def batch(i: Array) -> Stars:
        bound = jnp.minimum(lengths[i].max(), stars.capacity)
        lanes = stars.take(star_rows[i]), edges.take(edge_rows[i]), turns[i]
        return jax.vmap(one, (0, 0, 0, None))(*lanes, bound)

    work = lane_bytes(stars.capacity, edges.capacity, len(site.potential), pace).join
    return _in_batches(batch, lengths, pace.lanes(len(lengths), work)), lengths > stars.capacity


def emit(
    site: DrivenSite,
    stars: Stars,
    rows: Int[Array, " size"],
    seeds: UInt64[Array, " size"],
    capacity: int,
    pace: Pace = _ON_A_CPU,
) -> tuple[Trajectory, Int[Array, " size"]]:
    """Draws an outgoing trajectory for each star, with the outcome of `draw_path`."""
    lengths = stars.jumps.length[rows]

    def batch(i: Array) -> tuple[Trajectory, Array]:
        bound = lengths[i].max()
        lanes = stars.jumps.take(rows[i]), stars.initial_law[rows[i]], seeds[i]
        draw = functools.partial(draw_path, site, bound=bound, capacity=capacity, pace=pace)
        return jax.vmap(draw)(*lanes)

    work = lane_bytes(stars.jumps.capacity, capacity, len(site.potential), pace).emit
    return _in_batches(batch, lengths, pace.lanes(len(rows), work))


def _partner(
    pool: Pool,
    charge: Int[Array, ""],
    place: Float[Array, ""],
    seed: Seed,
    attempt: Array,
    suiting: Callable | None = None,
) -> tuple[Trajectory, Float[Array, ""]]:
    """The edge at `place` among those of a charge, turned, and the log of its tilt."""
    size = jnp.minimum(jnp.abs(charge), len(pool.starts) - 2)
    start, count = pool.starts[size], pool.starts[size + 1] - pool.starts[size]
    row = pool.rows[start + ((place - jnp.floor(place)) * count).astype(jnp.int32)]
    edge = pool.edges.take(row)
    choice, offset = uniform(seed, 2 * attempt), uniform(seed, 2 * attempt + 1)
    if suiting:
        directions = jnp.stack([edge.charge == charge, edge.charge != charge]) | (charge == 0)
        by, log_factor = suiting(edge, directions, offset, choice)
    else:
        by, log_factor = offset + jnp.where(charge == 0, choice < 0.5, edge.charge != charge), 0.0
    share = count.astype(jnp.float64) / len(pool.rows) * jnp.where(charge == 0, 1.0, 0.5)
    return turn(edge, by), pool.log_tilt[row] - jnp.log(share) - log_factor


def _side_by_side(function: Callable, *inputs: Any) -> Any:
    """A `vmap` that keeps an axis of length one out of the loops, which it would slow."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(*inputs)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], inputs)))


def close(
    potential: Float[Array, " level"],
    stars: Stars,
    rows: Int[Array, " size"],
    pool: Pool,
    seeds: UInt64[Array, " size"],
    shared_seed: Seed,
    attempts: Int[Array, ""],
    pace: Pace = _ON_A_CPU,
) -> SiteSums:
    """Averages the bare site over `attempts` last edges for each star, and half as many for ⟨a⟩.

    In one attempt the stars go through the pool in order from a common random place. Each edge is
    then used about equally often, and memory is read in sequence.
    """
    lengths, halves = stars.jumps.length[rows], (attempts + 1) // 2
    block = pace.block(stars.jumps.capacity)

    def batch(i: Array) -> SiteSums:
        star, log_trace = stars.jumps.take(rows[i]), stars.log_trace[rows[i]]

        def partners(charge: int, attempt: Array) -> tuple[Trajectory, Array]:
            place = i.astype(jnp.float64) * (1 / len(rows)) + uniform(shared_seed, attempt)
            draw = jax.vmap(_partner, (None, 0, 0, 0, None))
            return draw(pool, charge - star.charge, place, seeds[i], attempt)

        def total(weight: Callable, charge: int, first: Array, count: Array, group: int) -> Any:
            """Over `count` attempts, `group` at a time: the weights, and those times the jumps."""
            weights = jax.vmap(functools.partial(weight, block=block), (None, 0, 0, 0, None))

            def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                tried = number * group + jnp.arange(group, dtype=jnp.int32)
                edge, log_tilt = _side_by_side(functools.partial(partners, charge), first + tried)
                jumps = lengths[i] + edge.length
                found = _side_by_side(
                    lambda edge, scale: weights(potential, star, edge, scale, jumps.max()),
                    edge,
                    log_trace + log_tilt,
                ).reshape(group, len(i), -1)
                found = jnp.where((tried < count)[:, None, None], found, 0.0)
                return sums[0] + found.sum(axis=0), sums[1] + jnp.sum(found.sum(axis=2) * jumps, 0)

            zeros = jnp.zeros((len(i), 1 if charge else len(potential))), jnp.zeros(len(i))
            sums = jax.lax.fori_loop(0, (count + group - 1) // group, add, zeros)
            return [x / jnp.maximum(count, 1) for x in sums]

        occupation, jumps = total(occupation_weights, 0, 0 * attempts, attempts, pace.attempts)
        inserted, _ = total(annihilation_weight, 1, attempts, halves, -(-pace.attempts // 2))
        return SiteSums(occupation, jumps, inserted[:, 0])

    work = lane_bytes(stars.jumps.capacity, pool.edges.capacity, len(potential), pace).close
    return _in_batches(batch, lengths, pace.lanes(len(rows), work))


def pair(
    bond: Bond,
    affinity: Affinity,
    stars: Stars,
    rows: Int[Array, " size"],
    places: Float[Array, " size"],
    pool: Pool,
    seeds: UInt64[Array, " size"],
    shared_seed: Seed,
    attempts: Int[Array, ""],
    pace: Pace = _ON_A_CPU,
) -> BondSums:
    """As `close`, with a `pool` of other stars. Each row starts at its `places` among them."""
    lengths, halves = stars.jumps.length[rows], (attempts + 1) // 2
    levels, room = bond.energies.shape[1], stars.jumps.capacity
    block = pace.block(4 * room)

    def batch(i: Array) -> BondSums:
        star, log_trace = stars.jumps.take(rows[i]), stars.log_trace[rows[i]]

        def partners(charge: int, attempt: Array) -> tuple[Trajectory, Array, Array]:
            def draw(own: Trajectory, place: Array, seed: Seed) -> tuple[Trajectory, Array]:
                suiting = functools.partial(aligned, affinity, own)
                return _partner(pool, charge - own.charge, place, seed, attempt, suiting)

            place = places[i] + uniform(shared_seed, attempt)
            other, log_tilt = jax.vmap(draw)(star, place, seeds[i])
            return other, uniform(seeds[i], 2 * (attempts + halves) + attempt), log_trace + log_tilt

        def total(charge: int, first: Array, count: Array, group: int) -> list[Array]:
            weight = functools.partial(bond_weights, bond, charge, block=block)
            weights = jax.vmap(weight, (0, 0, 0, 0, None))

            def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                tried = number * group + jnp.arange(group, dtype=jnp.int32)
                drawn = _side_by_side(functools.partial(partners, charge), first + tried)
                jumps = lengths[i] + drawn[0].length
                found = _side_by_side(lambda x, y, z: weights(star, x, y, z, jumps.max()), *drawn)
                found = jnp.where((tried < count)[:, None, None], found, 0.0)
                imposed = jnp.sum(found[..., :levels].sum(axis=2) * jumps, axis=0)
                return sums[0] + found.sum(axis=0), sums[1] + imposed

            zeros = jnp.zeros((len(i), 1 if charge else levels + 1)), jnp.zeros(len(i))
            sums = jax.lax.fori_loop(0, (count + group - 1) // group, add, zeros)
            return [x / jnp.maximum(count, 1) for x in sums]

        balanced, outer = total(0, 0 * attempts, attempts, -(-pace.attempts // 2))
        inserted, _ = total(1, attempts, halves, 1)
        return BondSums(balanced[:, :-1], balanced[:, -1], outer, inserted[:, 0])

    return _in_batches(batch, lengths, pace.lanes(len(rows), bond_bytes(room, levels, pace)))

"""The steps that every update is made of: adding an edge to stars, sending a path, closing them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt64

from .alignment import Affinity
from .backend import Backend
from .closing.bond import Bond
from .operations import BondSums, Pool, SiteSums, Stars
from .resampling import resample, sort_by
from .site import LOST, OVERFLOWED, DrivenSite
from .streams import seeds, uniform
from .trajectories import Trajectory, empty


class Drawn(NamedTuple):
    """Equally likely rows of a table of stars. They represent the product of messages and trace."""

    stars: Stars
    rows: Int[Array, " size"]


class Stage(NamedTuple):
    """What adding an edge did: the log of the norm gained, and how even the weights were."""

    log_mean: Float[Array, ""]
    effective_size: Float[Array, ""]
    overflow: Bool[Array, ""]


class Sent(NamedTuple):
    """Outgoing trajectories with their weights, and the counts of those that failed."""

    paths: Trajectory
    log_weights: Float[Array, " size"]
    overflowed: Int[Array, ""]
    lost: Int[Array, ""]


def pool_of(edges: Trajectory, log_tilt: Float[Array, " size"], rows: Int[Array, " size"]) -> Pool:
    charges = jnp.abs(edges.charge)[rows]
    order = sort_by(charges)
    starts = jnp.searchsorted(charges[order], jnp.arange(edges.capacity + 3, dtype=jnp.int32))
    return Pool(edges, log_tilt, rows[order], starts.astype(jnp.int32))


def at_random(streams: UInt64[Array, " size"]) -> Float[Array, " size"]:
    """Turns that favour no time and neither direction."""
    return uniform(streams, 0) + (uniform(streams, 1) < 0.5)


def single_edges(
    backend: Backend,
    key: PRNGKeyArray,
    site: DrivenSite,
    edges: Trajectory,
    rows: Int[Array, " size"],
    capacity: int,
) -> Stars:
    """Stars of one edge each, turned at random."""
    bare = empty(1, capacity), jnp.zeros_like(rows)
    return backend.join(site, *bare, edges, rows, at_random(seeds(key, len(rows))))[0]


def add_edge(
    backend: Backend,
    key: PRNGKeyArray,
    site: DrivenSite,
    star: tuple[Trajectory, Int[Array, " size"]],
    edge: tuple[Trajectory, Int[Array, " size"]],
    log_look_ahead: Float[Array, " size"],
    affinity: Affinity | None = None,
) -> tuple[Drawn, Stage]:
    """Joins rows of two tables and resamples. Each pair was favoured by `log_look_ahead` so far."""
    streams = seeds(key, len(log_look_ahead) + 1)
    turns, log_factor = (
        (at_random(streams[1:]), 0.0)
        if affinity is None
        else backend.align(affinity, *star, *edge, streams[1:], levels=len(site.potential))
    )
    joined, overflow = backend.join(site, *star, *edge, turns)
    drawn = resample(streams[0], joined.log_trace + log_factor - log_look_ahead)
    return Drawn(joined, drawn.rows), Stage(drawn.log_mean, drawn.effective_size, overflow.any())


def send(
    backend: Backend,
    key: PRNGKeyArray,
    sender: DrivenSite,
    drawn: Drawn,
    gauge: Float[Array, ""],
    capacity: int,
) -> Sent:
    """The stars were weighed on `sender`, whose field is `gauge` times that of a real edge."""
    paths, outcome = backend.emit(sender, *drawn, seeds(key, len(drawn.rows)), capacity=capacity)
    log_weights = -sender.ground - paths.length * jnp.log(gauge)
    log_weights = jnp.where(outcome == LOST, -jnp.inf, log_weights)
    return Sent(paths, log_weights, jnp.sum(outcome == OVERFLOWED), jnp.sum(outcome == LOST))


def close(
    backend: Backend,
    key: PRNGKeyArray,
    potential: Float[Array, " level"],
    drawn: Drawn,
    pool: Pool,
    attempts: Float[Array, ""],
) -> SiteSums:
    streams = seeds(key, len(drawn.rows) + 1)
    count = jnp.round(attempts).astype(jnp.int32)
    return backend.close(potential, *drawn, pool, streams[1:], streams[0], count)


def pair(
    backend: Backend,
    key: PRNGKeyArray,
    bond: Bond,
    affinity: Affinity,
    drawn: Drawn,
    log_share: Float[Array, ""],
    attempts: Float[Array, ""],
) -> BondSums:
    """Joins the first half of the stars to the second, which on a mesh is the next device's.

    Copies of a star are drawn side by side, so none meets itself. `log_share` is the weight of
    this device's stars, and the result includes that of their partners.
    """
    (stars, rows), half = drawn, len(drawn.rows) // 2
    own = pool_of(stars.jumps, stars.log_trace, rows[: len(rows) - half])
    others = pool_of(stars.jumps, stars.log_trace - log_share, rows[half:])
    # Stars of one charge spread evenly over their partners, so that all are used equally often.
    charge = jnp.abs(stars.jumps.charge)[own.rows]
    start, count = own.starts[charge], own.starts[charge + 1] - own.starts[charge]
    places = (jnp.arange(len(own.rows)) - start).astype(jnp.float64) / count
    streams, tries = seeds(key, len(own.rows) + 1), jnp.round(attempts).astype(jnp.int32)
    pool = backend.shards.from_neighbour(others)
    return backend.pair(
        bond, affinity, stars, own.rows, places, pool, streams[1:], streams[0], tries
    )

"""The functions of `operations.py`, with the same arguments and results, as calls into C++."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from ..alignment import Affinity
from ..closing.bond import Bond
from ..operations import BondSums, Pool, SiteSums, Stars
from ..site import DrivenSite
from ..trajectories import Trajectory
from .build import target_name


def _call(operation: str, levels: int, results: Any, *inputs: Any) -> Any:
    shapes, structure = jax.tree.flatten(results)
    call = jax.ffi.ffi_call(target_name(operation, levels), shapes, vmap_method="broadcast_all")
    return jax.tree.unflatten(structure, call(*jax.tree.leaves(inputs)))


def _shaped(*shape: int, dtype: Any = np.float64) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _table(size: int, capacity: int) -> Trajectory:
    return Trajectory(_shaped(size, capacity), _shaped(size, capacity, dtype=np.int8))


def _flat(site: DrivenSite | Bond) -> Float[Array, " entry"]:
    return jnp.concatenate([field.ravel() for field in site])


def align(
    affinity: Affinity,
    stars: Trajectory,
    star_rows: Int[Array, " size"],
    edges: Trajectory,
    edge_rows: Int[Array, " size"],
    seeds: UInt64[Array, " size"],
    levels: int,
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    inputs = affinity.ravel(), stars, star_rows, edges, edge_rows, seeds
    return _call("align", levels, (_shaped(len(seeds)),) * 2, *inputs)


def join(
    site: DrivenSite,
    stars: Trajectory,
    star_rows: Int[Array, " size"],
    edges: Trajectory,
    edge_rows: Int[Array, " size"],
    turns: Float[Array, " size"],
) -> tuple[Stars, Bool[Array, " size"]]:
    size, levels = len(turns), len(site.potential)
    joined = Stars(_table(size, stars.capacity), _shaped(size), _shaped(size, levels))
    results = joined, _shaped(size, dtype=bool)
    return _call("join", levels, results, _flat(site), stars, star_rows, edges, edge_rows, turns)


def emit(
    site: DrivenSite,
    stars: Stars,
    rows: Int[Array, " size"],
    seeds: UInt64[Array, " size"],
    capacity: int,
) -> tuple[Trajectory, Int[Array, " size"]]:
    results = _table(len(rows), capacity), _shaped(len(rows), dtype=np.int32)
    inputs = _flat(site), stars.jumps, stars.initial_law, rows, seeds
    return _call("emit", len(site.potential), results, *inputs)


def close(
    potential: Float[Array, " level"],
    stars: Stars,
    rows: Int[Array, " size"],
    pool: Pool,
    seeds: UInt64[Array, " size"],
    shared_seed: UInt64[Array, ""],
    attempts: Int[Array, ""],
) -> SiteSums:
    size, levels = len(rows), len(potential)
    results = SiteSums(_shaped(size, levels), _shaped(size), _shaped(size))
    inputs = potential, stars.jumps, stars.log_trace, rows, pool, seeds, shared_seed, attempts
    return _call("close", levels, results, *inputs)


def pair(
    bond: Bond,
    affinity: Affinity,
    stars: Stars,
    rows: Int[Array, " size"],
    places: Float[Array, " size"],
    pool: Pool,
    seeds: UInt64[Array, " size"],
    shared_seed: UInt64[Array, ""],
    attempts: Int[Array, ""],
) -> BondSums:
    size, levels = len(rows), bond.energies.shape[1]
    results = BondSums(_shaped(size, levels), *[_shaped(size)] * 3)
    inputs = stars.jumps, stars.log_trace, rows, places, pool, seeds, shared_seed, attempts
    return _call("pair", levels, results, _flat(bond), affinity.ravel(), *inputs)

"""Hopping trajectories as fixed-capacity masked arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Int8

from ..._files.records import stored

# Later than any jump, so that merging needs no mask.
NEVER = 2.0


@stored("Trajectory")
class Trajectory(NamedTuple):
    """The jumps across one or several edges, in time order, then empty slots.

    Attributes:
        times: Imaginary times in units of β, from 0 to 1; `NEVER` in an empty slot.
        signs: +1 when a boson arrives on the receiving site, -1 when it leaves, 0 in an empty slot.
    """

    times: Float[Array, "*batch slot"]
    signs: Int8[Array, "*batch slot"]

    @property
    def capacity(self) -> int:
        return self.times.shape[-1]

    @property
    def length(self) -> Int[Array, "*batch"]:
        return jnp.sum(self.signs != 0, axis=-1, dtype=jnp.int32)

    @property
    def charge(self) -> Int[Array, "*batch"]:
        return jnp.sum(self.signs, axis=-1, dtype=jnp.int32)

    def take(self, rows: Int[Array, "..."]) -> "Trajectory":
        return Trajectory(self.times[rows], self.signs[rows])


def empty(*shape: int) -> Trajectory:
    return Trajectory(jnp.full(shape, NEVER, jnp.float64), jnp.zeros(shape, jnp.int8))


def widen(trajectories: Trajectory, capacity: int) -> Trajectory:
    extra = empty(*trajectories.times.shape[:-1], capacity - trajectories.capacity)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), trajectories, extra)


def read(trajectory: Trajectory, slot: Int[Array, "*slot"]) -> tuple[Array, Array]:
    """Time and sign in a slot. Slots beyond the capacity read as empty."""
    time = trajectory.times.at[slot].get(mode="fill", fill_value=NEVER)
    return time, trajectory.signs.at[slot].get(mode="fill", fill_value=0)


def turn(trajectory: Trajectory, by: Float[Array, ""]) -> Trajectory:
    """Applies the symmetries of the message: a cyclic shift, and from `by` = 1 on time reversal."""
    reverse = by >= 1
    shift = by - reverse
    length, slot = trajectory.length, jnp.arange(trajectory.capacity, dtype=jnp.int32)
    source = jnp.sum(trajectory.times + shift < 1, dtype=jnp.int32)
    source += jnp.where(reverse, length - 1 - slot, slot)
    source = jnp.where(source >= length, source - length, source)
    times = trajectory.times.at[source].get(mode="clip") + shift
    times = jnp.where(times >= 1, times - 1, times)
    signs = trajectory.signs.at[source].get(mode="clip")
    return Trajectory(
        jnp.where(slot < length, jnp.where(reverse, 1 - times, times), NEVER),
        jnp.where(slot < length, jnp.where(reverse, -signs, signs), 0),
    )


def merge_step(
    first: Trajectory, second: Trajectory, slot: Int[Array, "*slot"], taken: Int[Array, "*slot"]
) -> tuple[Array, Array, Array]:
    """Jump number `slot` of two merged trajectories, when `taken` have come from the second.

    Returns its time, its sign and the new `taken`.
    """
    time, sign = read(first, slot - taken)
    other_time, other_sign = read(second, taken)
    switch = other_time < time
    return jnp.minimum(time, other_time), jnp.where(switch, other_sign, sign), taken + switch


def merge(first: Trajectory, second: Trajectory) -> Trajectory:
    """Both trajectories in the capacity of the first. The caller checks that they fit."""

    def fill(taken: Array, slot: Array) -> tuple[Array, Trajectory]:
        time, sign, taken = merge_step(first, second, slot, taken)
        return taken, Trajectory(time, sign)

    return jax.lax.scan(fill, jnp.int32(0), jnp.arange(first.capacity, dtype=jnp.int32))[1]


def merge_at_once(first: Trajectory, second: Trajectory) -> Trajectory:
    """As `merge`, with two binary searches in place of a step for each slot."""
    slots = jnp.arange(first.capacity, dtype=jnp.int32)
    earlier = jnp.searchsorted(first.times, second.times, side="right")
    taken = jnp.searchsorted(earlier + jnp.arange(second.capacity, dtype=jnp.int32), slots)
    return Trajectory(*merge_step(first, second, slots, taken)[:2])

"""Two stars joined by an edge whose trajectories are summed over exactly.

The imposed jumps fix the number of bosons on the two sites up to a constant. That constant is
drawn, and all else is a product of small matrices. Each function handles one pair of stars.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._support.eigen import eigh
from ..pace import count_up, whole_blocks
from ..trajectories import Trajectory, merge_step

# The constant is drawn by a tempered guess at its weight, and now and then blindly.
_TEMPER, _BLIND = 0.8, 0.02
_BARRED, _LARGEST_SHIFT, _TIED = 1e30, 300.0, 1e-5
_SMALL = 10


class Bond(NamedTuple):
    """Two sites in their eigenbasis, by their total number plus one. Both end sectors are empty.

    Attributes:
        modes: The states, by the occupation of the first site, or of the second.
        raising: The matrix elements of each site's a between a sector and the next.
        jumps: The operator whose mean is the number of jumps between the two sites.
    """

    energies: Float[Array, "sector mode"]
    modes: Float[Array, "side sector level mode"]
    raising: Float[Array, "side sector mode mode"]
    jumps: Float[Array, "sector mode mode"]


def bond_of(potential: Float[Array, " level"], hopping: Float[Array, ""]) -> Bond:
    levels = len(potential)
    n, total = np.arange(levels), np.arange(-1, 2 * levels)[:, None]
    other, fits = np.clip(total - n, 0, levels - 1), (total - n >= 0) & (total - n < levels)
    hop = np.sqrt((n + 1.0) * other) * fits
    hop = hop[..., None] * np.eye(levels, k=1)
    hop = hopping * (hop + hop.swapaxes(1, 2))
    beyond = 2 * potential.max() + 8 * levels * hopping + 1
    energies, modes = eigh(
        jnp.where(fits, potential + potential[other], beyond)[..., None] * np.eye(levels) - hop
    )
    exists = n < fits.sum(axis=1, keepdims=True)
    modes = modes * (fits[..., None] & exists[:, None])
    modes = jnp.stack([modes, modes[total + 1, other] * fits[..., None]])
    lowered = jnp.roll(modes * np.sqrt(n)[:, None], (-1, -1), axis=(1, 2))
    jumps = modes[0].swapaxes(1, 2) @ hop @ modes[0]
    return Bond(energies * exists, modes, modes.swapaxes(2, 3) @ lowered, jumps)


class _Stretches(NamedTuple):
    """The times between imposed jumps, with the sign and the site of the jump that ends each."""

    durations: Float[Array, " slot"]
    signs: Int[Array, " slot"]
    sides: Int[Array, " slot"]

    def read(self, slot: Int[Array, ""]) -> "_Stretches":
        return jax.tree.map(lambda x: x.at[slot].get(mode="fill", fill_value=0), self)


def _survey(
    bond: Bond, first: Trajectory, second: Trajectory, charge: int, steps: Array, block: int
) -> tuple[_Stretches, Float[Array, " sector"]]:
    """Merges the stars. Also guesses -ln(weight) for each sector at time 0, from lowest states."""
    sectors = len(bond.energies)
    start = np.arange(sectors, dtype=np.int32)
    barrier = jnp.asarray(np.where((start == 0) | (start == sectors - 1), _BARRED, 0.0))
    element = jnp.asarray(np.log(np.maximum(start - 1, 1) / 2) / 2)

    def advance(slot: Array, carry: tuple) -> tuple:
        taken, last, height, before, after, record = carry
        time, sign, now = merge_step(first, second, jnp.asarray(slot, jnp.int32), taken)
        time, sign = jnp.minimum(time, 1.0), sign.astype(jnp.int32)

        def cost(sector: Array) -> tuple[Array, Array]:
            here, top = (jnp.clip(x, 0, sectors - 1) for x in (sector, sector + (sign > 0)))
            return (time - last) * bond.energies[here, 0] + barrier[here], abs(sign) * element[top]

        (wait, gain), (lower_wait, lower_gain) = cost(start + height), cost(start + height - 1)
        # With a charge, a takes one boson away at whichever time is cheapest.
        after = jnp.minimum(jnp.minimum(after, before) + lower_wait, before + wait) - lower_gain
        entry = _Stretches(time - last, sign, now - taken)
        record = jax.tree.map(lambda x, y: x.at[slot].set(y, mode="drop"), record, entry)
        return now, time, height + sign, before + wait - gain, after, record

    zero, slots = jnp.int32(0), first.capacity + second.capacity + 1
    record = _Stretches(jnp.zeros(slots), *jnp.zeros((2, slots), jnp.int32))
    begin = zero, jnp.zeros(()), zero, jnp.zeros(sectors), jnp.full(sectors, _BARRED), record
    *_, before, after, record = count_up(steps, advance, begin, block)
    return record, (after if charge else before) + barrier


def _draw_sector(costs: Float[Array, " sector"], choice: Float[Array, ""]) -> tuple[Array, Array]:
    is_open = costs < _BARRED / 2
    likely = jnp.exp(_TEMPER * (costs.min() - costs))
    chances = (1 - _BLIND) * likely / likely.sum() + _BLIND * is_open / jnp.maximum(
        is_open.sum(), 1
    )
    sector = jnp.sum(jnp.cumsum(chances)[:-1] < choice, dtype=jnp.int32)
    return sector, jnp.where(is_open[sector], 1 / chances[sector], 0.0)


def _times(left: Array, right: Array) -> Array:
    """Each lane has matrices of its own. Small ones are five times faster term by term."""
    if (size := left.shape[-1]) > _SMALL:
        return left @ right
    return sum((left[..., k, None] * right[..., k, None, :] for k in range(size)), jnp.zeros(()))


def bond_weights(
    bond: Bond,
    charge: int,
    first: Trajectory,
    second: Trajectory,
    choice: Float[Array, ""],
    log_scale: Float[Array, ""],
    bound: Int[Array, ""],
    block: int = 1,
) -> Float[Array, " entry"]:
    """Time averages over both sites, times the weight over `exp(log_scale)`.

    With no net `charge` they are each P_n and then the jumps between the sites. With a charge of
    one the only entry is a. They are exact on average over `choice`, which is uniform from 0 to 1.
    """
    sectors, levels = bond.energies.shape
    steps = jnp.asarray(whole_blocks(bound + 1, block), jnp.int32)
    record, costs = _survey(bond, first, second, charge, steps, block)
    start, factor = _draw_sector(costs, choice)
    # Spread over time, the scale keeps every partial product in range.
    shift = jnp.clip(log_scale, -_LARGEST_SHIFT, _LARGEST_SHIFT)

    def within(sector: Array) -> Array:
        return jnp.clip(sector, 0, sectors - 1)

    def decay(sector: Array, duration: Array) -> Array:
        return jnp.exp(-duration * (bond.energies[within(sector)] + shift))

    def crossed(rows: Array, sector: Array, sign: Array, side: Array) -> Array:
        ladder = bond.raising[side, within(sector - (sign < 0))]
        return jnp.where(sign == 0, rows, _times(rows, jnp.where(sign > 0, ladder, ladder.T)))

    def advance(slot: Array, carry: tuple) -> tuple:
        rows, sector, table = carry
        duration, sign, side = record.read(slot)
        moved = crossed(rows * decay(sector, duration), sector, sign, side)
        return moved, sector + sign, table.at[slot].set(rows, mode="drop")

    def retreat(step: Array, carry: tuple) -> tuple:
        rows, sector, sums = carry
        slot = steps - 1 - jnp.asarray(step, jnp.int32)
        duration, sign, side = record.read(slot)
        rows, sector = crossed(rows, sector, -sign, side), sector - sign
        early, late = decay(sector + charge, duration)[:, None], decay(sector, duration)
        here = within(sector)
        gaps = bond.energies[here] - bond.energies[within(sector + charge), :, None]
        is_tied = abs(gaps) < _TIED
        window = jnp.where(
            is_tied, duration * (early + late) / 2, (early - late) / jnp.where(is_tied, 1.0, gaps)
        )
        density = window * _times(table.at[slot].get(mode="clip").T, rows)
        return rows * late, sector, sums.at[here].add(jnp.where(duration > 0, density, 0.0))

    unit = jnp.diag(jnp.any(bond.modes[0, start] != 0, axis=0).astype(float))
    table = jnp.zeros((len(record.signs), levels, levels))
    table = count_up(steps, advance, (unit, start, table), block)[2]
    densities = count_up(steps, retreat, (unit, start, jnp.zeros(bond.jumps.shape)), block)[2]
    if charge:
        sums = jnp.einsum("sij,sji->", densities, bond.raising.mean(axis=0))[None]
    else:
        occupation = jnp.einsum("xsni,sij,xsnj->n", bond.modes, densities, bond.modes) / 2
        sums = jnp.append(occupation, jnp.einsum("sij,sij->", densities, bond.jumps))
    is_possible = (factor > 0) & (first.charge + second.charge == charge)
    return jnp.where(is_possible & (sums > 0), sums * factor * jnp.exp(shift - log_scale), 0.0)

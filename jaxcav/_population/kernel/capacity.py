"""How many slots a trajectory gets, and what that costs."""

import math
from typing import NamedTuple

from ..._model.hamiltonian import BoseHubbard, typical_jumps
from ..._support.memory import require_memory
from ..._support.precision import Scalar
from .alignment import SHIFTS
from .pace import Pace, pace_on
from .sharding import Shards

# Few sizes, so that nearby parameters share their compiled code.
CAPACITIES = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_WITHOUT_VALUES = 64


def capacity_above(jumps: float) -> int:
    for capacity in CAPACITIES:
        if capacity > jumps:
            return capacity
    raise ValueError(
        f"Trajectories would need more than {CAPACITIES[-1]} jumps. At so large a beta * J the "
        "weights collapse onto a few of them, whatever the size. Lower beta."
    )


def first_capacity(model: BoseHubbard, beta: Scalar) -> int:
    """Room for the mean number of jumps in an exaggerated mean field, and for its far tail."""
    jumps = typical_jumps(model, beta)
    if jumps is None:
        return _WITHOUT_VALUES
    mean = jumps + 0.5
    return capacity_above(mean + 8 * math.sqrt(mean) + 8)


def star_capacity(capacity: int, c: int) -> int:
    """Room for `c - 1` merged edges: their means add up, their fluctuations only in quadrature."""
    mean = (math.sqrt(capacity + 8) - 4) ** 2 * (c - 1)
    return max(capacity, 8 * round((mean + 6 * math.sqrt(mean) + 8) / 8))


class LaneBytes(NamedTuple):
    """The work arrays of each operation of the JAX kernel, for one row of a batch."""

    join: int
    emit: int
    close: int


def lane_bytes(room: int, capacity: int, levels: int, pace: Pace) -> LaneBytes:
    """For stars with `room` slots, and edges with `capacity`."""
    return LaneBytes(
        join=48 * room + 32 * capacity + 48 * levels**2,
        emit=(room + 1) * (32 * levels + 18) + 36 * capacity + 64 * levels + 400,
        close=18 * room + pace.attempts * (40 * capacity + 24 * levels**2 + 64 * levels + 200),
    )


def alignment_bytes(room: int, shifts: int) -> int:
    """As `lane_bytes`, for choosing a turn."""
    return 48 * room + 192 * shifts


def bond_bytes(room: int, levels: int, pace: Pace) -> int:
    """As `lane_bytes`, for two stars on a bond."""
    one = (2 * room + 1) * (8 * levels**2 + 48) + 64 * levels**2 * (levels + 1)
    return max(one, alignment_bytes(room, SHIFTS[-1])) * (1 + -(-pace.attempts // 2))


def insertion_bytes(room: int, levels: int, times: int) -> int:
    """As `lane_bytes`, for the Green function at so many `times`."""
    return room * (48 * levels + 32) + times * (8 * room + 24 * levels)


def work_bytes(size: int, room: int, capacity: int, levels: int, pace: Pace) -> int:
    """The work arrays of the dearest operation on `size` rows, in the batches that it will take."""
    return max(x * pace.lanes(size, x) for x in lane_bytes(room, capacity, levels, pace))


def sweep_bytes(size: int, capacity: int, model: BoseHubbard, devices: int, pace: Pace) -> float:
    """On each device."""
    room, levels, rows = star_capacity(capacity, model.lattice.c), model.n_max + 1, size // devices
    # Nine bytes a slot, for the old and new copies that are alive at once, and the bookkeeping.
    own = 9 * (4 * capacity + 3 * room) + 32 * levels + 200
    gathered = (2 * 9 * capacity + 100) * (devices > 1)
    bond = bond_bytes(room, levels, pace)
    bonds = bond * pace.lanes(-(-rows // 2), bond) * (model.lattice.c > 1)
    work = max(work_bytes(rows, room, capacity, levels, pace), bonds)
    return rows * own + size * gathered + work


def require_room(size: int, capacity: int, model: BoseHubbard, shards: Shards) -> None:
    pace = pace_on(shards.mesh)
    require_memory(
        sweep_bytes(size, capacity, model, shards.count, pace),
        f"A population of size={size} with room for {capacity} jumps a trajectory",
        "Lower size, or lower beta to shorten the trajectories.",
        pace.memory,
    )

"""Adding levels until the results settle, and estimating what is still missing."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._thermal.cell import Cell
from . import cost

Values = dict[str, Any]

# At T = 0 and above it. Particles and holes take levels in pairs, so four are often no better than
# three. Then the operations that a sweep may take, for each time by which the aim is missed.
_RUNGS = {True: (3, 5, 7, 9, 12, 16, 20, 24), False: (3, 5, 6, 7, 8)}
_AFFORDABLE, MOST_MISSES = {True: 2e9, False: 1.5e9}, 4.0
# At T = 0 the third rung gains as much as the second, and costs next to nothing.
_FEWEST_COLD_RUNGS = 3
# Without a tolerance: the truncation aimed for, that of a stability, and the largest that is no
# failure.
AIM, STABILITY_AIM, ACCEPTED = 1e-4, 1e-3, 1e-2
# Two rungs can agree and both be wrong, so the estimate keeps a share of the change before.
_SHARE_OF_EARLIER_CHANGE, _SHARE_OF_FIRST_CHANGE = 0.25, 0.002
# Times the problem's own unit of energy: an interaction that makes a hard core.
_OUT_OF_REACH = 1e3


def is_short(cell: Cell, rungs: int) -> bool:
    """Whether so few could agree by chance."""
    return bool(cell.temperature.is_zero) and rungs < _FEWEST_COLD_RUNGS


class Settings(NamedTuple):
    """Those of a `Bath`."""

    levels: int | None
    tolerance: float | None
    max_states: int

    def sizes(self, cell: Cell, is_wanted: Callable[[int], bool]) -> Iterator[int]:
        """The rungs that have room, while they are wanted. An even size serves for want of more."""
        whole = cell.hamiltonians.shape[1]
        is_exact = cost.layout_for(cell, whole).is_exact and (self.levels or whole) >= whole
        if self.levels or (is_exact and cost.has_room(cell, whole, cost.MOST_STATES)):
            cost.require_room(cell, levels := whole if is_exact else self.levels or 0)
            yield levels
            return

        def has_room(levels: int) -> bool:
            return cost.has_room(cell, levels, self.max_states)

        cost.require_room(cell, 2)
        roomy = filter(has_room, _RUNGS[bool(cell.temperature.is_zero)])
        first = list(itertools.islice(roomy, 2))
        if len(first) < 2 and has_room(spare := 2 + 2 * len(first)):
            first.append(spare)
        if not first:
            raise ValueError(
                f"With this n_max, even two levels need more than max_states={self.max_states}. "
                "Raise max_states, or lower n_max."
            )
        yield from first
        yield from itertools.takewhile(is_wanted, roomy)

    def pays(self, cell: Cell, levels: int, misses: float, copies: int = 1) -> bool:
        """Whether a rung is worth its work, where the truncation `misses` its aim so many times."""
        layout = cost.layout_for(cell, levels)
        is_cheap = copies * cost.work(layout) <= _AFFORDABLE[layout.cold] * min(misses, MOST_MISSES)
        return is_cheap or (self.tolerance is not None and misses > 1)

    def wants(self, cell: Cell, levels: int, rungs: int, roughness: float, copies: int = 1) -> bool:
        """Another rung, after so many that converged."""
        misses = roughness / (self.tolerance or AIM)
        is_wanted = misses > 1 or is_short(cell, rungs)
        return is_wanted and self.pays(cell, levels, max(misses, 1.0), copies)

    def units(self, cell: Cell, unit: float) -> dict[str, float]:
        """In which the truncation is judged, for a `cell` that is in this `unit` of energy.

        Without a tolerance that is U as the lowest levels have it, or else the coupling.
        """
        J = float(abs(cell.couplings).max(initial=0.0))
        U = float(np.abs(np.diff(np.median(cell.energies[:, :3], axis=0), 2)).sum())
        energy = 1.0 if self.tolerance else unit * (U if J < U < _OUT_OF_REACH else J or 1.0)
        return {"free_energy": energy, "energy": energy, "density": 1.0}


def truncation(values: Any, from_mean_field: bool = False) -> Any:
    """Of the last of `values`."""
    changes = np.abs(np.diff(values, axis=0))
    if len(changes) < 2:
        return changes[0] if len(changes) else np.full_like(values[0], np.inf)
    is_first = from_mean_field and len(changes) == 2
    share = _SHARE_OF_FIRST_CHANGE if is_first else _SHARE_OF_EARLIER_CHANGE
    return np.maximum(changes[-1], share * changes[-2])

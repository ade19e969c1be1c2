"""Adding levels until the results settle, and estimating what is still missing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._model.precision import to_numpy
from ..._results.estimate import Estimate
from ..couplings import Couplings
from ..mean_field import solve_mean_field
from .cost import fits
from .functional import BathAnsatz
from .rung import PHYSICAL, Rung

_DECIDING = ("free_energy", "energy", "density")
_HIGHEST_RUNG = 8
# Larger blocks take most of a minute, which is spent only on a result that is still this rough.
_CHEAP_STATES, _ROUGH = 600, 10
# Two rungs can agree and both be wrong, so the estimate keeps a share of the change before.
_SHARE_OF_EARLIER_CHANGE, _SHARE_OF_FIRST_CHANGE = 0.25, 0.01


class Ladder(NamedTuple):
    """Mean field, then the rungs that converged, and those that did not."""

    mean_field: dict[str, Estimate]
    reached: list[Rung]
    failed: list[Rung]

    def values(self, name: str) -> np.ndarray:
        rungs = [self.mean_field, *(rung.estimates for rung in self.reached)]
        return np.array([estimates[name].value for estimates in rungs])

    def truncation(self, name: str) -> np.ndarray:
        changes = np.abs(np.diff(self.values(name), axis=0))
        if len(changes) < 2:
            return changes[0] if len(changes) else np.full_like(self.mean_field[name].value, np.inf)
        share = _SHARE_OF_FIRST_CHANGE if len(changes) == 2 else _SHARE_OF_EARLIER_CHANGE
        return np.maximum(changes[-1], share * changes[-2])

    def roughness(self) -> float:
        return max(float(self.truncation(name)) for name in _DECIDING)


def climb(
    couplings: Couplings,
    solve: Callable[[int, BathAnsatz | None], Rung],
    tolerance: float,
    most_states: int,
) -> Ladder:
    ladder = Ladder(to_numpy(solve_mean_field(couplings)[0]), [], [])

    def add(levels: int, below: BathAnsatz | None) -> None:
        rung = to_numpy(solve(levels, below))
        (ladder.reached if rung.verdict == PHYSICAL else ladder.failed).append(rung)
        ladder.reached.sort(key=lambda rung: rung.ansatz.levels)

    for levels in range(3, _HIGHEST_RUNG + 1):
        rough = ladder.roughness() > _ROUGH * tolerance
        if not fits(couplings, levels, most_states if rough else min(most_states, _CHEAP_STATES)):
            break
        add(levels, ladder.reached[-1].ansatz if ladder.reached else None)
        if ladder.roughness() <= tolerance:
            return ladder
        if len(ladder.failed) > 2:
            break
    # Two levels cannot hold both a particle and a hole, so they serve only for want of better.
    if len(ladder.reached) < 2 and fits(couplings, 2, most_states):
        add(2, None)
    return ladder

"""The bands of the ground state, with as many levels as they need."""

from typing import Any

import numpy as np

from ..._model.hamiltonian import BoseHubbard
from ..._results.bands import Bands
from ..._results.verdicts import Check
from ..search.cost import MOST_STATES
from ..solver import cell_for
from ..whole_star.star import Star
from .baths import FixedPoint
from .modes import LatticeModes, states

# Where levels are added: their numbers, the states that they may take, and the changes of an energy
# that are enough and too much.
_LEVELS, _USUAL_STATES, _ENOUGH, _ACCEPTED = (3, 5, 7, 9), 1400, 3e-3, 1e-2


def _bands(model: BoseHubbard, levels: int, softening: Any) -> tuple[Bands, bool]:
    point = FixedPoint.of(model, np.inf, levels, is_symmetric=softening is not None)
    modes = LatticeModes(point.star, point.bath)
    shift = modes.softest(softening[0]) - softening[1] if softening else 0.0
    found = Bands(lambda x: modes.green(x + shift), point.has_mean, point.unit, point.star.energies)
    return found, point.rung.converged


def _sizes(star: Star, levels: int | None) -> list[int]:
    """Those that may be tried in turn."""

    def fitting(sizes: Any, most: int) -> list[int]:
        return [x for x in sizes if x <= _LEVELS[-1] and states(star, x) <= most]

    if levels:
        return fitting(range(levels, 0, -1), MOST_STATES // 2)[:1]
    usual = fitting(_LEVELS, _USUAL_STATES)
    if len(usual) == 1:  # an even size serves for want of more
        return fitting((3, 4), _USUAL_STATES)
    return usual or fitting((3, 2, 1), MOST_STATES)[:1]


def bands(
    model: BoseHubbard, levels: int | None, softening: Any, density: float
) -> tuple[Bands, list[Check]]:
    """In an insulator with loops, `softening` says where its uniform mode lies."""
    star, found, change = Star.of(cell_for(model, np.inf)), [], 0.0
    for size in _sizes(star, levels):
        if len(found) > 1 and change <= _ENOUGH:
            break
        new, converged = _bands(model, size, softening)
        band = 0.0 if new.is_ordered else 2 * np.sqrt(star.c - 1)
        energies = np.array([x.value for x in new.at(np.array(band))[0]][: 2 - new.is_ordered])
        if found:
            earlier = found[-1][1] if found[-1][0].is_ordered == new.is_ordered else 0 * energies
            is_finite = np.isfinite(energies) & (energies > 0)
            change = abs(1 - earlier[is_finite] / energies[is_finite]).max(initial=0.0)
        found.append((new, energies, converged, size))
    best, _, converged, size = found[-1]
    return best, [
        Check(
            converged and change <= _ACCEPTED,
            lambda: (
                f"With {size} levels the excitation energies have not settled: they last moved by "
                f"{change:.0%}. A gap this small may be none. Move away from the transition."
            ),
        ),
        Check(
            star.c > 2 or not best.is_ordered or abs(density - round(density)) > 1e-3,
            lambda: "At this filling the chain may have a gap that the levels miss. Add levels.",
        ),
    ]

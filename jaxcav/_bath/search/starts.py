"""Where the search for each competing phase starts: at the minima of mean field, and beyond."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._mean_field import minima as mean_field
from ..._mean_field.sites import product_free_energy, response
from ..._model.topology import topology_of
from ..._support.arrays import take
from ..._thermal.cell import Cell
from ..network.seeds import SiteMeans

# Of the strength of a site's edges: by so much fluctuations may favour one minimum over another.
_MARGIN = 0.15
# Mean field's staggered stability at a transition is below this.
_UNSTABLE = 4.0
_MOST_STATES_COMPARED = 3
# A difference between rough means, or between spectra, that is none.
_SAME = 1e-2
# The stability in mean field from which a condensate is tried, and its size.
_NEARLY, _TRIAL = 0.7, 0.3


class Start(NamedTuple):
    """`cell` has one site if the start is alike on two sublattices.

    Attributes:
        free_energy: Of mean field, per site.
        tilt: Energies that the sites have only at first, to favour some states.
        moduli: Up to which the favoured states have definite charges, or 0 if they do altogether.
    """

    cell: Cell
    means: SiteMeans
    free_energy: float
    tilt: Float[np.ndarray, "site state state"] | None = None
    moduli: Int[np.ndarray, " charge"] | int = 0

    def seeded(self) -> SiteMeans:
        """With a trial condensate wherever mean field nearly has one.

        Fluctuations weaken a solid, or the order of another species, and so can help it along.
        """
        cell, space, means = self.cell, self.cell.space, self.means.copy()
        lacking = ~space.is_neutral & space.can_have_mean & ~means.any(axis=0)
        if cell.topology.is_finite or len(lacking) < 2 or not lacking.any():
            return means
        sites, sides = response(cell, self.means), cell.topology.sides
        for place in np.flatnonzero(lacking):
            if (
                mean_field.condensate_growth(cell, sites, np.arange(len(lacking)) == place)
                > _NEARLY
            ):
                means[:, place] = _TRIAL * np.sign(cell.couplings[0, place, place]) ** sides
        return means

    def is_hopeless(self) -> bool:
        """Whether it is uniform, and so unstable that no fluctuation could save it."""
        is_uniform = self.cell.topology.n_sites == 1 and self.cell.space.is_neutral.any()
        return bool(is_uniform and mean_field.density_growth(self.cell, self.means) > _UNSTABLE)


def _folded(start: Start) -> Start:
    cell, links = start.cell, start.cell.topology
    if links.is_finite or links.n_sites != 2 or len(links) != 2:
        return start
    parts = cell.hamiltonians, cell.couplings, *(() if start.tilt is None else (start.tilt,))
    if any(np.ptp(x, axis=0).any() for x in parts) or np.ptp(start.means, axis=0).max() > 3e-3:
        return start
    if (cell.couplings[0].diagonal() * ~cell.space.is_neutral < 0).any():  # phases alternate
        return start
    numbers = cell.hamiltonians[:1], cell.offset[:1], cell.couplings[:1], cell.temperature
    one = Cell(*numbers, cell.space, topology_of((int(links.copies[0]), 1)))
    tilt = None if start.tilt is None else start.tilt[:1]
    return start._replace(cell=one, means=start.means[:1], tilt=tilt)


def _low_states(cell: Cell) -> Bool[np.ndarray, "site state"]:
    """Those that compete for a site only at second order in the bonds, if it may be insulating."""
    energies, operators, band = cell.energies, cell.space.operators, cell.band()
    is_joined: Any = (abs(operators) + abs(operators.swapaxes(1, 2))).any(axis=0)
    np.fill_diagonal(is_joined, False)
    is_next = is_joined[energies.argmin(axis=1)]
    is_low, gap = (
        (energies <= band[:, None]) & ~is_next,
        np.where(is_next, energies, np.inf).min(axis=1),
    )
    # Exchange orders only well below the strength of the edges.
    may_order = (gap > band / 2) & (band > 1 / cell.temperature.beta) & (is_low.sum(axis=1) > 1)
    may_order &= gap < np.inf
    return is_low & may_order[:, None]


def _by_exchange(best: Start) -> Iterator[Start]:
    """Each way to order such states, which mean field cannot tell apart."""
    cell, is_low = best.cell, _low_states(best.cell)
    counts, sides = is_low.sum(axis=0), cell.topology.sides
    states = np.argsort(-counts, kind="stable")[
        : min(np.count_nonzero(counts), _MOST_STATES_COMPARED)
    ]
    units = np.eye(len(counts))

    def favouring(vectors: Any, moduli: Any = 0) -> Start:
        vectors = vectors * is_low
        tilt = -2 * cell.band()[:, None, None] * vectors[:, None] * vectors[..., None]
        rise = float((vectors**2 * cell.energies).sum(axis=1).mean())
        return Start(cell, best.means, best.free_energy + rise, tilt, moduli)

    for first, second in itertools.product(states, repeat=2):
        # On a lattice, the two ways of alternating are one.
        if first == second or (sides.any() and (first < second or cell.topology.is_finite)):
            yield favouring(units[np.where(sides, second, first)])
        if first < second:
            step = abs(cell.space.charges[first] - cell.space.charges[second])
            yield favouring((units[first] + units[second]) / np.sqrt(2), step)


def _is_even_condensate(cell: Cell, means: SiteMeans) -> bool:
    """Fluctuations favour it over a solid, even where mean field has it unstable."""
    is_neutral = cell.space.is_neutral
    if cell.topology.is_finite or not is_neutral.any() or not means[:, ~is_neutral].any():
        return False
    return bool(np.ptp(means[:, is_neutral], axis=0).max() < _SAME)


def _unlike_minima(cell: Cell, found: mean_field.Minima) -> list[int]:
    """Those of a `Model`, and few saddles. Of the images under a symmetry the plainest is kept."""
    sites, kept = response(cell, found.means), []
    spectra = sites.energies / (1 + sites.energies)
    if not cell.topology.is_finite:
        spectra = np.sort(spectra, axis=1)
    is_used = abs(found.means).max(axis=1) > _SAME
    counts = 3 * (is_used & ~cell.space.is_neutral).sum(axis=1) + is_used.sum(axis=1)
    for k in np.lexsort([-found.means[:, 0].sum(axis=1).round(2), counts]):
        is_level = abs(found.free_energies[kept] - found.free_energies[k]) < _SAME**2 / 4
        is_new = not (is_level & (abs(spectra[kept] - spectra[k]).max(axis=(1, 2)) < _SAME)).any()
        if np.isfinite(found.free_energies[k]) and is_new:
            is_lowest = found.free_energies[k] < found.free_energies[0] + _SAME**2 / 4
            margin = _UNSTABLE - 1 if _is_even_condensate(cell, found.means[k]) else _SAME
            if is_lowest or mean_field.is_minimum(cell, take(sites, k), margin):
                kept.append(int(k))
    return sorted(kept) or [0]


def is_convex(cell: Cell) -> bool:
    """Whether a site is a ladder of one charge whose steps grow, so that orders set in gently."""
    space = cell.space
    if len(space.charges) == 2 or space.is_neutral.all():
        return True
    order = np.argsort(space.charges[:, 0])
    if len(space.moduli) > 1 or (np.diff(space.charges[order, 0]) != 1).any():
        return False
    return bool((np.diff(cell.energies[:, order], 2) >= -1e-12 * cell.energies.max()).all())


def symmetric_start(cell: Cell) -> Start:
    means = mean_field.most_symmetric(cell) * cell.space.is_neutral
    return _folded(Start(cell, means, product_free_energy(cell, means)))


def _has_domains(start: Start) -> bool:
    """A warm chain does, of any discrete order. A bath that has the order misses their walls."""
    cell, space = start.cell, start.cell.space
    has_order = (start.means * space.is_discrete).any()
    if not space.is_general or cell.temperature.is_zero or not has_order:
        return False
    return bool(cell.topology.clusters(cell.couplings.any(axis=(1, 2)))[1].max() == 1)


def starts(cell: Cell, is_rough: bool, needs_uniform: bool = False) -> list[Start]:
    """The lowest comes first."""
    found, kept = mean_field.minima(cell, is_rough), []
    highest = found.free_energies[0] + _MARGIN * cell.band().mean()
    places = _unlike_minima(cell, found) if cell.space.is_general else found.distinct()
    for k in places:
        start = _folded(Start(cell, found.means[k], float(found.free_energies[k])))
        is_wanted = start.free_energy <= highest or _is_even_condensate(cell, start.means)
        if start.cell is not cell and cell.space.is_neutral.any():
            is_wanted = needs_uniform or not start.is_hopeless()
        kept += [start] * bool(is_wanted or not kept)
    tilted = list(
        map(_folded, _by_exchange(Start(cell, found.means[places[0]], kept[0].free_energy)))
    )
    return kept + tilted + ([symmetric_start(cell)] if _has_domains(kept[0]) else [])


def tilted_cell(start: Start) -> Cell:
    return dataclasses.replace(start.cell, hamiltonians=start.cell.hamiltonians + start.tilt)

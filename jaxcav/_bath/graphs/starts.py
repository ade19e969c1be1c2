"""Where the search for each rival solution starts: at the minima of mean field, and beyond them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._mean_field import cell as mean_field
from ..._model.hamiltonian import Model, is_extended, varied
from ..._model.lattices import Bethe
from ..._support.precision import Scalar, is_staging, known
from ..._thermal.cell import Cell, Means, occupations
from .job import Job

# Of the strength of a site's edges: by so much fluctuations may favour one minimum over another.
_MARGIN = 0.15
# Mean field's staggered stability at a transition is below this.
_UNSTABLE = 4.0
# The condensate with which every species starts once, so that they can order in counterflow.
_COUNTERFLOW = 0.4


class _Start(NamedTuple):
    """As a `Job` has them, with the free energy of mean field."""

    means: Means
    free_energy: float
    tilt: Float[np.ndarray, "site state"] | None = None

    @property
    def is_uniform(self) -> bool:
        return np.ptp(self.means, axis=0).max() < 1e-3


def is_hopeless(cell: Cell, means: Any) -> bool:
    """Whether a uniform solution with a V is so unstable that no fluctuation could save it."""
    return cell.steps[-1] == 0 and mean_field.density_growth(cell, means) > _UNSTABLE


def _tilts(cell: Cell) -> Iterator[Float[np.ndarray, "site state"]]:
    """Towards each way that exchange, which mean field lacks, may sort an insulator's species."""
    n, band, sides = occupations(cell.n_max), cell.band()[:, None], cell.topology.sides
    total = n.sum(axis=1)
    is_spin = (cell.heights <= band) & (total == total[cell.heights.argmin(axis=1)][:, None])
    # Exchange is of second order, so it orders only well below the strength of the edges.
    if is_spin.sum(axis=1).max() < 2 or cell.temperature.beta * band.max() < 1:
        return
    favours = total / cell.species - n.T
    for first, second in np.ndindex(cell.species, cell.species):
        # On a lattice, the two ways of alternating are one.
        if first == second or (sides.any() and (first < second or cell.topology.is_graph)):
            yield band * favours[np.where(sides, second, first)]


def _starts(cell: Cell, needs_uniform: bool) -> Iterator[_Start]:
    found = mean_field.minima(cell)
    kept = found.distinct()
    lowest, margin = float(found.free_energies[kept[0]]), _MARGIN * cell.band().mean()
    for k in kept:
        start = _Start(abs(found.means[k]), float(found.free_energies[k]))
        is_wanted = start.free_energy <= lowest + margin
        if cell.is_doubled and start.is_uniform and cell.species == 1:
            is_wanted = needs_uniform or not is_hopeless(cell, start.means)
        if is_wanted or k == kept[0]:
            yield start
    best = abs(found.means[kept[0]])
    if cell.species > 1 and not best.any(axis=0).all():
        yield _Start(np.full(best.shape, _COUNTERFLOW), lowest)
    if cell.species > 1 and not best.any(axis=1).all():
        yield from (_Start(best, lowest, tilt) for tilt in _tilts(cell))


def jobs(
    model: Model, beta: Scalar, job: Job, with_density: bool = False
) -> list[tuple[Job, float]]:
    """With the free energy of mean field. `job` has the options that they share."""
    plain: Any = None if is_staging() else known((model, beta))
    if not (is_extended(model) or with_density or (plain and model.potential is not None)):
        return [(job, np.nan)]
    if plain is None:
        raise TypeError(
            "With a V, two sublattices or a mixture, Bath chooses among solutions as it goes, so "
            "it cannot be under jit or vmap. Use grad alone, scan, or MeanField."
        )
    found, whole = [], Cell.of(*plain, with_density=with_density)
    starts = list(_starts(whole, with_density))
    # One site cannot hold species that alternate, and gives a false energy where they want to.
    has_spins = any(x.tilt is not None for x in starts)
    if has_spins and whole.topology.is_uniform and model.lattice.c > 1:
        twin = varied(model, lattice=Bethe(model.lattice.c, bipartite=True))
        return [(x.showing_sublattices(False), y) for x, y in jobs(twin, beta, job)]
    for k, start in enumerate(starts):
        is_uniform = whole.is_doubled and start.is_uniform and not has_spins
        means = start.means[:1] if is_uniform else start.means
        cell = Cell.of(model, beta, is_uniform, with_density)
        own = dataclasses.replace(job, cell=cell, means=means, tilt=start.tilt, stage=f"start_{k}")
        found.append((own, start.free_energy))
    return found

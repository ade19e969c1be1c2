"""Where the search for minima begins."""

import functools

import numpy as np
from jaxtyping import Float

from .._model.topology import Topology
from .._thermal.cell import Cell, Means, SiteSpace
from .sites import RESOLUTION, ROUNDING, response

# The barrier of a first-order transition grows at least as the sixth power of the order parameter,
# so one that this seed lies beyond is lost in rounding.
_SEED = ROUNDING ** (1 / 6)
# Trial values of a single order parameter over its largest: closer where a condensate is born.
_SURVEY = np.append(RESOLUTION, np.linspace(0, 1, 48)[1:] ** 2)
_VALLEYS = 3


@functools.lru_cache(maxsize=64)
def spectra(space: SiteSpace) -> Float[np.ndarray, "operator 4"]:
    """The three lowest distinct eigenvalues of each operator's Hermitian part, and the highest."""
    rows = []
    for operator in space.operators:
        values = np.linalg.eigvalsh(operator + operator.T) / 2
        values = values[np.diff(values, prepend=-np.inf) > RESOLUTION * np.ptp(values)]
        rows.append(values[np.minimum([0, 1, 2, len(values)], len(values) - 1)])
    return np.array(rows)


def _condensates(space: SiteSpace, boards: list[np.ndarray]) -> list[np.ndarray]:
    """The signs of the charged operators: all ordered, each alone, or one on each sublattice."""
    is_charged = ~space.is_neutral & space.can_have_mean
    alone = np.eye(len(is_charged))[is_charged]
    if len(alone) < 2:
        return [1.0 * is_charged]
    patterns = [1.0 * is_charged, *alone]
    patterns += [alone[(board + k) % len(alone)] for k in range(len(alone) - 1) for board in boards]
    # Relative signs matter where no symmetry turns them.
    if np.linalg.matrix_rank(space.operator_charges) < len(alone):
        patterns += list(is_charged - 2 * alone)
    return patterns


def _densities(space: SiteSpace, boards: list[np.ndarray]) -> list[np.ndarray]:
    """The means of the neutral operators: at either extreme, or unlike on the two sublattices."""
    levels = spectra(space).T * space.is_neutral
    patterns = [levels[0], levels[-1]]
    patterns += [levels[x] for board in boards for x in (board, board + 1, -board)]
    alone = np.eye(len(levels.T))[space.is_neutral & space.can_have_mean]
    if len(alone) > 1:
        patterns += [pattern * x for pattern in patterns for x in alone]
        patterns += [np.where(x, levels[0], levels[-1]) for x in alone]
    return patterns + [0 * levels[0]] * space.is_general


@functools.lru_cache(maxsize=64)
def _patterns(space: SiteSpace, topology: Topology) -> Means:
    """Large and small condensates, with each pattern of densities."""
    sides = topology.sides
    # The two checkerboards are images only on two like sites. With odd loops, any site may differ.
    boards = [sides, 1 - sides][: sides.any() * (1 + (topology.is_finite or len(topology) > 2))]
    if topology.tiling and sides.any() and (sides[topology.source] == sides[topology.target]).any():
        boards += [x for one in np.eye(len(sides), dtype=int) for x in (one, 1 - one)]
    largest = np.ones((topology.n_sites, 1)) * spectra(space)[:, -1]
    patterns = (
        size * largest * condensate + density + 0.0
        for size in (1.0, _SEED)
        for condensate in _condensates(space, boards)
        for density in _densities(space, boards)
    )
    return np.array(list({pattern.tobytes(): pattern for pattern in patterns}.values()))


def _valleys(cell: Cell) -> Means:
    """Beside the lowest minima in a single order parameter, however many there are."""
    xp, grid = cell.xp, spectra(cell.space)[0, -1] * _SURVEY
    sites = response(cell, xp.asarray(grid)[:, None, None])
    # Near a transition the gain from ordering is below rounding, so the slope must find the minima.
    growth = sites.means[:, 0, 0] / grid - 1
    is_growing = (growth > 0) & (grid < grid[-1])
    is_valley = xp.append(True, is_growing[:-1]) & ~is_growing
    heights = sites.free_energy[:, 0]
    heights = xp.minimum(heights, xp.append(heights[0], heights[:-1]))
    order = xp.argsort(xp.where(is_valley, heights, np.inf))[:_VALLEYS]
    # As in Landau's expansion, the growth is about linear in the square of the order parameter.
    share = growth[:-1] / xp.where(is_valley[1:], growth[:-1] - growth[1:], np.inf)
    roots = xp.append(0.0, xp.sqrt(grid[:-1] ** 2 + share * np.diff(grid**2)))
    return roots[xp.where(is_valley[order], order, order[0]), None, None]


def starts(cell: Cell) -> Means:
    topology, is_charged = cell.topology, ~cell.space.is_neutral
    if topology.n_sites == len(is_charged) == 1 and is_charged[0] and spectra(cell.space).any():
        return _valleys(cell)
    is_staggered = is_charged & (cell.couplings.sum(axis=0).diagonal() < 0)
    signs = cell.xp.where(is_staggered & (topology.sides[:, None] > 0), -1.0, 1.0)
    found = signs * _patterns(cell.space, topology)
    if not cell.space.is_general:
        return found
    if (is_charged & cell.space.can_have_mean).sum() > 1:  # two may be coupled with either sign
        found = cell.xp.concatenate([found, found * (-1) ** (topology.sides[:, None] * is_charged)])
    if cell.xp is np and topology.is_finite:  # each bond is given the sign that it prefers
        opposed = (cell.couplings.diagonal(0, 1, 2) < 0).T
        sides = np.column_stack([topology.signed_sides(x) for x in opposed])
        extremes = spectra(cell.space)[np.arange(len(opposed)), [sides - 1, -sides]]
        found = np.concatenate([found, extremes])
    return found

"""From trial means down to a minimum of the free energy, for many starts side by side.

The clusters of a graph are separate problems, so each takes its own steps.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.topology import Topology
from .._support.arrays import loop, segment_sum
from .._thermal.cell import Cell, Means
from .sites import (
    RESOLUTION,
    ROUNDING,
    Response,
    Susceptibility,
    response,
    susceptibility,
)
from .starts import spectra

_MOST_STEPS = 120
# The factor by which the damping rises after a step uphill, and falls after one downhill.
_DAMPING = 4.0
# A step away from a saddle, over the distance from it.
_STRIDE = 3.0


@functools.lru_cache(maxsize=64)
def _clusters(topology: Topology) -> Int[np.ndarray, " site"]:
    return topology.clusters(np.ones(len(topology), bool))[0]


def cluster_sum(cell: Cell, values: Float[Any, "start site ..."]) -> Float[Any, "start site ..."]:
    """Over the cluster of each site. With one cluster the axis of sites has length 1."""
    labels = _clusters(cell.topology)
    if not labels.any():
        return values.sum(axis=1, keepdims=True)
    return segment_sum(values.swapaxes(0, 1), labels, labels.max() + 1)[labels].swapaxes(0, 1)


def cluster_norm(cell: Cell, means: Means) -> Means:
    return cell.xp.sqrt(cluster_sum(cell, means**2))


def screened(
    cell: Cell, chi: Susceptibility, push: Means, tolerance: Any, downhill: bool = False
) -> tuple[Means, Bool[Any, "start site 1"]]:
    """The means (1/χ - g)⁻¹ push, by conjugate gradients in the metric of χ, and if it is a saddle.

    The matrix is positive at a minimum. With `downhill`, a direction of negative curvature is the
    last one, and is followed away from the saddle.
    """
    xp = cell.xp

    def times(fields: Means) -> Means:
        return (chi * fields[..., None, :]).sum(axis=-1)

    def dot(x: Means, y: Means) -> Float[Any, "start site 1"]:
        return cluster_sum(cell, (x * y).sum(axis=-1, keepdims=True))

    def step(carry: tuple) -> tuple:
        total, is_saddle, rest, direction, norm, is_open, count = carry
        moved = times(direction)
        image = direction - cell.fields(moved)
        curvature = dot(moved, image)
        is_saddle = is_saddle | (is_open & (curvature < 0))
        length = is_open * norm / xp.where(curvature != 0, curvature, np.inf)
        if downhill:
            length = xp.where(curvature < 0, -_STRIDE * length, length)
            is_open = is_open & (curvature > 0)
        total, rest = total + length * moved, rest - length * image
        new = dot(rest, times(rest))
        is_open = is_open & (new > tolerance**2 * first)
        direction = rest + is_open * new / xp.where(is_open, norm, 1.0) * direction
        return total, is_saddle, rest, direction, new, is_open, count + 1

    def unfinished(carry: tuple) -> Any:
        # Without rounding, one step for each unknown would do.
        return carry[-2].any() & (carry[-1] < 2 * push[0].size)

    first = dot(push, times(push))
    start = 0 * push, first < -np.inf, push, push, first, first > 0, xp.int32(0)
    return loop(xp, unfinished, step, start)[:2]


def relaxed(cell: Cell, start: Means, tolerance: float) -> Means:
    """Plain iteration, with shorter steps for whatever overshoots, as a repulsion makes it do."""
    xp = cell.xp

    def step(carry: tuple) -> tuple:
        means, last, gains, count = carry
        change = response(cell, means).means - means
        gains = xp.where(change * last < 0, gains / 2, xp.minimum(1.2 * gains, 1.0))
        return means + gains * change, change, gains, count + 1

    def unfinished(carry: tuple) -> Any:
        return (carry[3] == 0) | ((abs(carry[1]).max() > tolerance) & (carry[3] < _MOST_STEPS))

    first = start, 0 * start, 0 * start + 0.5**cell.space.is_neutral, xp.int32(0)
    return loop(xp, unfinished, step, first)[0]


class Descent(NamedTuple):
    means: Means
    sites: Response
    damping: Float[Any, "start site 1"]
    is_done: Bool[Any, "start site 1"]
    steps: Int[Any, ""]


def _newton_step(cell: Cell, old: Descent, tolerance: float) -> Descent:
    xp, is_neutral, gain = cell.xp, cell.space.is_neutral, 1 / (1 + old.damping)
    plain = gain * (old.sites.means - old.means)
    chi = gain[..., None] * susceptibility(cell, old.sites)
    # A step need be no more precise than the means that it starts from.
    precision = xp.clip(cluster_norm(cell, plain).max(axis=-1, keepdims=True), tolerance, 0.1)
    feedback = screened(cell, chi, ~old.is_done * cell.fields(plain), precision, downhill=True)
    change = ~old.is_done * (plain + feedback[0])
    means = old.means + change
    # A condensate that overshot zero in one region would leave a domain wall around it.
    overshoots = ~is_neutral & (means * old.means < 0) & (old.sites.means * old.means > 0)
    means = xp.where(overshoots, -means, means)
    sites = response(cell, means)

    # A wild step along a Goldstone mode must not pass by its own rounding.
    rise = (
        sites.free_energy
        - old.sites.free_energy
        - 2 * xp.minimum(sites.rounding, old.sites.rounding)
    )
    is_lower = cluster_sum(cell, rise)[..., None] <= 0
    eased = xp.where(old.damping > _DAMPING**-2, old.damping / _DAMPING, 0.0)
    damping = xp.where(is_lower, eased, xp.maximum(_DAMPING * old.damping, 1 / _DAMPING))

    # A condensate is resolved relative to its own size, however small, until it has vanished.
    reach = abs(spectra(cell.space)).max(axis=1)
    size = xp.where(is_neutral, reach, cluster_norm(cell, means))
    is_settled = (cluster_norm(cell, change) <= tolerance * size) & (old.damping == 0)
    is_settled |= cluster_norm(cell, sites.means - means) <= ROUNDING * size
    is_settled |= cluster_norm(cell, abs(means) + abs(old.means)) <= RESOLUTION
    is_done = old.is_done | (is_lower & is_settled.all(axis=-1, keepdims=True))

    def kept(new: Any, last: Any) -> Any:
        return xp.where(is_lower.reshape(is_lower.shape[:2] + (1,) * (new.ndim - 2)), new, last)

    sites = Response(*map(kept, sites, old.sites))
    is_done |= damping > 1 / RESOLUTION
    return Descent(kept(means, old.means), sites, damping, is_done, old.steps + 1)


def descended(cell: Cell, start: Means, tolerance: float) -> Descent:
    """Newton's method, damped as Levenberg's is, until its steps fall below `tolerance`."""
    xp = cell.xp
    step = functools.partial(_newton_step, cell, tolerance=tolerance)
    sites = response(cell, start)
    is_done = cluster_sum(cell, abs(sites.means - start).sum(axis=-1, keepdims=True)) == 0
    first = Descent(start, sites, 0.0 * is_done, is_done, xp.int32(0))
    return loop(xp, lambda x: ~x.is_done.all() & (x.steps < _MOST_STEPS), step, first)

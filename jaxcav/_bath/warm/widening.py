"""Giving a bath one more level.

A level that is weakly coupled raises the overlap at second order, by as much as the target can
reach it more readily than the bath itself can. That picks its energy, its charge and its couplings.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..network.message import Message, centred, identity, padded, transposed
from .fit import Fit
from .pair import Pair

# In units of T: the height of a level that takes no part, and the least of a new one.
IDLE_HEIGHT, _LOWEST = 60.0, 2.5
_TRIED_HEIGHTS = np.linspace(0.0, 1.0, 8)


def _kernel(pair: Pair, energies: Float[np.ndarray, "branch outside"]) -> Any:
    """The Kubo kernel from each state of `pair` to outside ones at these energies."""
    above = (energies - pair.lowest[:, None])[..., None]
    gap = abs(above - pair.levels[:, None]) + 1e-12
    outside = pair.weights[:, :1, None] * np.exp(-np.clip(above / pair.heat, 0.0, 600))
    return -np.maximum(pair.weights[:, None], outside) * np.expm1(-gap / pair.heat) / gap


def _gains(pair: Pair, heights: Float[np.ndarray, "branch height"]) -> Any:
    """The gain in F from jumps to a new level, as a form on its couplings."""
    (count, _, n, _), second = pair.first.shape, np.asarray(pair.second)
    levels, states = np.linalg.eigh(second[:, 0])
    jumps = transposed(states)[:, None] @ np.hstack([transposed(second[:, 1:]), second[:, 1:]])
    found = jumps[:, :, None] @ np.asarray(pair.vectors).reshape(count, 1, n, len(levels.T), -1)
    found = found.reshape(count, jumps.shape[1] * n, -1)
    kernels = (_kernel(pair, x[:, None] + levels).reshape(count, 1, -1) for x in heights.T)
    return np.stack([found * x @ transposed(found) for x in kernels], axis=1)


def with_level(fit: Fit) -> Message:
    """The messages of `fit`, each with the further level that gains the most."""
    setting, own, (count, _, n, _) = fit.setting, fit.own, fit.matrices.shape
    rows, symmetry = np.arange(count), setting.symmetry
    old = np.linalg.eigvalsh(fit.matrices[:, 0])
    least = (_LOWEST * setting.heat + setting.probe.max(axis=1))[:, None]
    span = np.minimum(old[:, -1:] - old[:, :1], 10 + 5 * least)
    heights = old[:, :1] + least * (2 + 2 * span / least) ** _TRIED_HEIGHTS
    # At half filling a particle and a hole gain the same, and rounding must not choose.
    tilt = np.linspace(1, 1 + 1e-6, 2 * len(symmetry.operator_charges) * n)
    lacking = (_gains(fit.both, heights) - _gains(own, heights)) * np.outer(tilt, tilt)

    # Couplings are measured by the weight of the levels that they start from.
    weights, states = np.linalg.eigh(own.slope()[:, 0])
    root = states * (abs(weights[:, None]) + 1e-14) ** -0.25 @ transposed(states)
    jumps = 2 * len(symmetry.operator_charges)
    root = (identity(jumps)[:, None, :, None] * root[:, None, :, None]).reshape(
        count, 1, jumps * n, -1
    )
    best = np.linalg.eigh(root @ lacking @ root)[1][..., -1]

    steps = np.vstack([-symmetry.operator_charges, symmetry.operator_charges])
    reached = (steps[:, None] + fit.charges[:, None]).reshape(count, jumps * n, -1)
    places, sectors = abs(best).argmax(axis=2), symmetry.sectors(reached)
    is_alike = sectors[:, None] == sectors[rows[:, None], places][..., None]
    best = (root @ best[..., None])[..., 0] * is_alike
    best = best / (abs(best).max(axis=2, keepdims=True) + 1e-300)

    # The gain is `wanted t² - given t⁴ / 2`, where at fourth order both images jump at once.
    wanted = np.vecdot(best, (lacking @ best[..., None])[..., 0])
    best = best.reshape(count, len(_TRIED_HEIGHTS), jumps, n)
    both = transposed(best) @ (np.tile(setting.probe, 2)[:, None, :, None] * best)
    both = both.reshape(count, -1, n * n) @ np.asarray(own.vectors)
    given = (both**2 * _kernel(own, 2 * heights)).sum(axis=2)
    squared = abs(wanted) / (np.maximum(given, abs(wanted)) + 1e-300)
    choice = rows, np.argmax(wanted * squared - given * squared**2 / 2, axis=1)

    matrices, charges = padded(Message(fit.matrices, fit.charges), n + 1, 0.0)
    into, out_of = np.split(best[choice] * np.sqrt(squared[choice])[:, None, None], 2, axis=1)
    matrices[:, 1:, n, :n], matrices[:, 1:, :n, n] = into, out_of
    matrices[:, 0, n, n], charges[:, n] = heights[choice], reached[rows, places[choice]]
    return symmetry.imposed(Message(centred(matrices, -setting.mean, -setting.field), charges))

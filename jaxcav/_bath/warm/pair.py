"""A batch of pairs of branches in equilibrium, and their static response.

This is where the time goes at T > 0. It runs on a GPU if the caller has named one.
"""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._support.arrays import namespace
from ..._support.eigen import eigh
from ..._support.placement import on_named_device
from ..network.message import Matrices, Square, joined, partners, transposed

States = Float[Any, "branch own other occupied"]
# The least weight of a state that counts, and the entries from which sectors are solved apart.
_OCCUPIED, _WORTH_SPLITTING = 1e-10, 3600
# The matrix elements that are held at once, which should fit in the processor's cache.
_STRIP = 2**17


def _by_sector(H: Square, sectors: Int[np.ndarray, "branch state"]) -> tuple[Any, Any]:
    """Sectors of one size are solved together, whichever matrices they belong to."""
    (count, size), order = sectors.shape, np.argsort(sectors, axis=1, kind="stable")
    is_first = np.diff(np.take_along_axis(sectors, order, 1), prepend=sectors.min() - 1) != 0
    firsts, levels, blocks = np.flatnonzero(is_first), np.empty(count * size), []
    sizes = np.diff(firsts, append=count * size)
    for n in np.unique(sizes):
        places = firsts[sizes == n, None] + np.arange(n)
        states = order.ravel()[places]
        starts = ((places // size * size + states) * size)[..., None]
        levels[places], found = np.linalg.eigh(H.ravel()[starts + states[:, None]])
        blocks.append((places, starts, found))
    levels, vectors = levels.reshape(count, size), np.zeros(H.size)
    columns = levels.argsort(axis=1).argsort(axis=1).ravel()
    for places, starts, found in blocks:
        vectors[starts + columns[places][:, None]] = found
    return np.sort(levels), vectors.reshape(H.shape)


@functools.cache
def _exchange_bases(levels: int) -> tuple[Any, Any]:
    """The states of two like branches that are even under their exchange, and the odd ones."""
    swap = np.eye(levels**2).reshape(levels, levels, -1).swapaxes(0, 1).reshape(levels**2, -1)
    is_odd = np.tri(levels, k=-1, dtype=bool).ravel()
    states = np.eye(levels**2) + swap * (1 - 2 * is_odd)
    states /= np.linalg.norm(states, axis=0)
    return states[:, ~is_odd], states[:, is_odd]


def _by_exchange(H: Square) -> tuple[Any, Any, Any]:
    """With the sign of each state under the exchange."""
    bases, xp = _exchange_bases(math.isqrt(H.shape[-1])), namespace(H)
    (even, first), (odd, second) = (eigh(x.T @ H @ x) for x in bases)
    levels, vectors = (
        xp.hstack([even, odd]),
        xp.concatenate([bases[0] @ first, bases[1] @ second], 2),
    )
    rising = np.argsort(levels, axis=1)
    rows = np.arange(len(H))[:, None]
    signs = np.where(rising < even.shape[1], 1, -1)
    return levels[rows, rising], transposed(transposed(vectors)[rows, rising]), signs


def _on_other(matrices: Any, states: States) -> Float[Any, "branch matrix own other occupied"]:
    return matrices[:, :, None] @ states[:, None]


def _overlaps(bras: States, kets: Float[Any, "branch matrix own other occupied"]) -> Matrices:
    """With all but the own branch summed over."""
    return bras.reshape(len(bras), 1, bras.shape[1], -1) @ transposed(
        kets.reshape(*kets.shape[:3], -1)
    )


class Pair:
    """`first` is the slow index. Without `sectors`, the two are a branch and its mirror image.

    Attributes:
        signs: In that case, those of the states under their exchange.
        levels: The energies above the `lowest`.
        occupied: The number of states that have any weight, in any pair of the batch.
    """

    def __init__(self, first: Matrices, second: Matrices, heat: float, sectors: Any = None) -> None:
        self.first, self.second, self.heat = on_named_device(first), on_named_device(second), heat
        H = joined(self.first, self.second)
        if sectors is None:
            levels, self.vectors, self.signs = _by_exchange(H)
        elif namespace(H) is np and H.size > _WORTH_SPLITTING and np.ptp(sectors, axis=1).any():
            levels, self.vectors = _by_sector(H, sectors)
        else:
            levels, self.vectors = eigh(H)
        levels = np.asarray(levels)
        self.lowest, self.levels = levels[:, 0], levels - levels[:, :1]
        factors = np.exp(-np.minimum(self.levels / heat, 600))
        total = factors.sum(axis=1)
        self.weights, self.free_energy = (
            factors / total[:, None],
            self.lowest - heat * np.log(total),
        )
        self.entropy = np.log(total) + np.vecdot(self.weights, self.levels) / heat
        self.occupied = int((self.weights > _OCCUPIED).sum(axis=1).max())
        self._states = self.vectors[..., : self.occupied]

    def density(self) -> Square:
        return self._states * self.weights[:, None, : self.occupied] @ transposed(self._states)

    def _own_first(self, states: Float[Any, "branch state occupied"], first: bool) -> States:
        shaped = states.reshape(len(states), self.first.shape[-1], self.second.shape[-1], -1)
        return shaped if first else shaped.swapaxes(1, 2)

    def _slope_with(self, bras: Float[Any, "branch state occupied"], first: bool) -> Matrices:
        """Of Σ ⟨bra|H|state⟩ over the occupied states."""
        other, states = self.second if first else self.first, self._own_first(self._states, first)
        found = _overlaps(self._own_first(bras, first), _on_other(partners(other), states))
        count = other.shape[1]
        back = np.r_[0, count : 2 * count - 1]
        found = np.asarray(found[:, :count] + transposed(found[:, back]))
        return found * np.append(0.5, np.ones(count - 1))[:, None, None]

    def slope(self, first: bool = True) -> Matrices:
        """Of F, in the first branch or in the second."""
        return self._slope_with(self._states * self.weights[:, None, : self.occupied], first)

    def warming(self) -> Matrices:
        """The change of the slope in the first branch with the temperature."""
        excess = self.levels - np.vecdot(self.weights, self.levels)[:, None]
        rates = (self.weights * excess / self.heat**2)[:, None, : self.occupied]
        return self._slope_with(self._states * rates, True)

    @functools.cached_property
    def kernel(self) -> Float[Any, "branch state occupied"]:
        """What weighs the products of matrix elements in a static Kubo sum."""
        count, weights = self.occupied, self.weights
        gap = abs(self.levels[:, :, None] - self.levels[:, None, :count]) / self.heat + 1e-30
        heavier = np.maximum(weights[:, :, None], weights[:, None, :count])
        kernel = heavier * np.expm1(-gap) / (-self.heat * gap)
        kernel[:, count:] *= 2  # for the way back
        return on_named_device(kernel)

    def response(self, change: Matrices, first: bool) -> Matrices:
        """The change of the slope in one branch, where the other changes by `change`."""
        change, weights = on_named_device(change), self.weights[:, : self.occupied]
        xp, states = namespace(change), self._own_first(self._states, first)
        (count, n, m, _), operators = states.shape, change.shape[1] - 1
        moved = _on_other(xp.concatenate([change, transposed(change[:, 1:])], axis=1), states)
        own = partners(self.first if first else self.second).swapaxes(1, 2).reshape(count, n, -1)
        pushed = (own @ moved.reshape(count, -1, m * self.occupied)).reshape(states.shape)
        pushed = (pushed if first else pushed.swapaxes(1, 2)).reshape(self._states.shape)
        mean = (xp.einsum("bsk,bsk->bk", self._states, pushed) * weights).sum(axis=1)
        elements = transposed(self.vectors) @ (pushed - mean[:, None, None] * self._states)
        found = -self._slope_with(self.vectors @ (elements * self.kernel), first)
        contact = _overlaps(states * weights[:, None, None], moved[:, -operators:])
        found[:, 1:] -= 2 * np.asarray(contact)
        return found

    def _elements(
        self, entries: Int[np.ndarray, " move"], start: int, end: int
    ) -> Float[Any, "branch move strip state"]:
        """Of the change in H that each of these entries of the first branch makes.

        They lead from the states between `start` and `end` to those from `start` on.
        """
        (count, matrices, n, _), m = self.first.shape, self.second.shape[-1]
        vectors, halved = self.vectors.reshape(count, n, m, -1), np.ones(2 * matrices - 1)
        # An entry of an operator comes with its transpose, and so does half of one of h.
        halved[0], (matrix, row, column) = 0.5, np.unravel_index(entries, (matrices, n, n))
        others = transposed(partners(self.second) * halved[:, None, None])
        applied = transposed(vectors[:, None, ..., start:end]) @ others[:, :, None]
        found = applied.reshape(count, 1, -1, m) @ vectors[..., start:]
        found = found.reshape(count, n, -1, n, end - start, found.shape[-1])
        back = np.where(matrix > 0, matrix + matrices - 1, 0)
        return found[:, row, matrix, column] + found[:, column, back, row]

    def susceptibility(
        self, entries: Int[np.ndarray, " move"], across: float = 0.0, within: float = 0.0
    ) -> Float[np.ndarray, "branch move move"]:
        """The Kubo sums of these entries of the first branch.

        They are taken `within` that branch, and `across` to the same entries of its mirror image.
        """
        signs = across and across * self.signs[:, :, None] * self.signs[:, None, : self.occupied]
        kernel = self.kernel * (signs + within) * (1 - np.eye(*self.kernel.shape[1:]))
        total, diagonals, places = 0.0, [], np.arange(kernel.shape[1])
        width = 1 + _STRIP // (len(kernel) * len(entries) * len(places))
        for start in range(0, self.occupied, width):
            elements = self._elements(entries, start, end := min(start + width, self.occupied))
            mirrored = (places[start:] >= end) & (places[start:] < self.occupied)
            strip = transposed(kernel[:, start:, start:end]) * (1 + mirrored)
            diagonals.append(np.array(elements.diagonal(0, 2, 3)))
            flat = elements.reshape(*elements.shape[:2], -1)
            total += flat * strip.reshape(len(flat), 1, -1) @ transposed(flat)
        values, weights = np.concatenate(diagonals, axis=2), self.weights[:, None, : self.occupied]
        values = values - (values * weights).sum(axis=2, keepdims=True)
        return np.array(
            total + (across + within) / self.heat * values * weights @ transposed(values)
        )

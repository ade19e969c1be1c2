"""Cavity branches as Hamiltonians with a list of operators, and the ways to combine them.

Two branches have `H = h₁ + h₂ - Σ_m (O₁ₘ† O₂ₘ + h.c.)`, once the coupling is taken into the
operators of one. A site is such a branch too. All functions take a batch.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._support.arrays import namespace

# The Hamiltonian followed by the operators: a branch, a change of it, or a slope in it.
Matrices = Float[Any, "branch matrix level level"]
Square = Float[Any, "branch state state"]
Means = Float[np.ndarray, "branch operator"]
Charges = Int[np.ndarray, "branch level charge"]
# Moduli of a charge: a condensate keeps nothing of it, and an insulator its parity or all of it.
BROKEN, PARITY, NUMBER = 1, 2, 2**20

identity = functools.cache(np.eye)


class Message(NamedTuple):
    """Real matrices in any basis, and the charges of its levels up to a constant."""

    matrices: Matrices
    charges: Charges

    @property
    def levels(self) -> int:
        return self.matrices.shape[-1]

    def at(self, places: Any) -> "Message":
        return Message(self.matrices[places], self.charges[places])


class Symmetry(NamedTuple):
    """What each operator removes, and the modulus up to which each branch keeps each charge."""

    operator_charges: Int[np.ndarray, "operator charge"]
    moduli: Int[np.ndarray, "branch charge"]

    def allows(self, charges: Charges) -> Bool[np.ndarray, "branch matrix level level"]:
        removed = np.vstack([0 * self.operator_charges[:1], self.operator_charges])
        moved = (charges[:, None] - charges[:, :, None])[:, None] - removed[:, None, None]
        return ~np.any(moved % self.moduli[:, None, None, None], axis=-1)

    def has_mean(self) -> Bool[np.ndarray, "branch operator"]:
        return ~np.any(self.operator_charges % self.moduli[:, None], axis=-1)

    def sectors(self, charges: Charges) -> Int[np.ndarray, "branch level"]:
        """Equal for two levels if all that is kept of their charges is."""
        kept = (charges + NUMBER // 2) % self.moduli[:, None]
        return kept @ (2 * np.arange(kept.shape[-1]) + 1) ** 7

    def imposed(self, message: Message) -> Message:
        charges = message.charges * (self.moduli[:, None] != BROKEN)
        return Message(message.matrices * self.allows(charges), charges)


def transposed(matrices: Any) -> Any:
    return matrices.swapaxes(-1, -2)


def coupled(matrices: Matrices, coupling: Float[np.ndarray, "branch operator operator"]) -> Any:
    """With the coupling taken into the operators."""
    operators = matrices[:, 1:]
    fields = (coupling @ operators.reshape(*operators.shape[:2], -1)).reshape(operators.shape)
    return np.concatenate([matrices[:, :1], fields], axis=1)


def centred(matrices: Matrices, mean: Means | None, field: Means) -> Matrices:
    """With `mean` taken off the operators, and the `field` of its partners put into h."""
    new, push = matrices.copy(), np.einsum("bm,bmij->bij", field, matrices[:, 1:])
    new[:, 0] -= push + transposed(push)
    if mean is not None:
        new[:, 1:] -= mean[..., None, None] * identity(matrices.shape[-1])
    return new


def shifted(matrices: Matrices, means: Means) -> Matrices:
    return centred(matrices, -means, 0 * means)


def products(first: Any, second: Any) -> Square:
    """Σ_t first[t] ⊗ second[t]."""
    (count, terms, n, _), m = first.shape, second.shape[-1]
    pairs = transposed(first.reshape(count, terms, -1)) @ second.reshape(count, terms, -1)
    return pairs.reshape(count, n, n, m, m).swapaxes(2, 3).reshape(count, n * m, n * m)


def partners(matrices: Matrices, is_change: bool = False) -> Any:
    """What another branch's h, its operators and their transposes are multiplied by."""
    xp, operators = namespace(matrices), -matrices[:, 1:]
    unit = 0 * matrices[:, :1] + (not is_change) * identity(matrices.shape[-1])
    return xp.concatenate([unit, transposed(operators), operators], axis=1)


def joined(first: Matrices, second: Matrices, is_change: bool = False) -> Square:
    """The Hamiltonian of two branches, with `first` as the slow index.

    With `is_change`, the part of it that is linear in `second`.
    """
    xp, unit = namespace(first, second), 0 * first[:, :1] + identity(first.shape[-1])
    left = xp.concatenate([first, transposed(first[:, 1:]), unit], axis=1)
    return products(left, xp.concatenate([partners(second, is_change), second[:, :1]], axis=1))


def swapped(matrix: Square, slow: int) -> Square:
    """With its two indices exchanged, of which the slow one has `slow` values."""
    fast = matrix.shape[-1] // slow
    return matrix.reshape(-1, slow, fast, slow, fast).transpose(0, 2, 1, 4, 3).reshape(matrix.shape)


def slope(density: Square, other: Matrices, first: bool = True, is_change: bool = False) -> Any:
    """The gradient of `Tr(density H)` in the first of two joined branches, or in the second."""
    (count, matrices, m, _), n = other.shape, density.shape[-1] // other.shape[-1]
    factors = partners(other, is_change)[:, :matrices].reshape(count, matrices, m * m)
    if first:
        pairs = density.reshape(count, n, m, n, m).transpose(0, 2, 4, 1, 3)
    else:
        pairs = density.reshape(count, m, n, m, n).transpose(0, 1, 3, 2, 4)
    both_ways = np.append(1, np.full(matrices - 1, 2))[:, None]
    return (both_ways * factors @ pairs.reshape(count, m * m, n * n)).reshape(count, -1, n, n)


def beside(matrices: Any, before: int, after: int) -> Any:
    """1 ⊗ each of `matrices` ⊗ 1."""
    n, size = matrices.shape[-1], before * matrices.shape[-1] * after
    whole = np.zeros((*matrices.shape[:2], before, n, after, before, n, after))
    np.einsum("btaicajc->btacij", whole)[...] = matrices[:, :, None, None]
    return whole.reshape(*matrices.shape[:2], size, size)


def traced(matrices: Any, before: int, after: int) -> Any:
    """The transpose of `beside`."""
    shape = before, matrices.shape[-1] // (before * after), after
    return np.einsum("btaicajc->btij", matrices.reshape(*matrices.shape[:2], *shape, *shape))


def _flanks(sizes: list[int]) -> list[tuple[int, int]]:
    return [(math.prod(sizes[:k]), math.prod(sizes[k + 1 :])) for k in range(len(sizes))]


def summed(parts: list[Matrices]) -> Matrices:
    """Independent branches as one, whose operators are the sums of theirs."""
    if len(parts) == 1:
        return parts[0]
    return functools.reduce(
        np.add,
        (beside(x, *y) for x, y in zip(parts, _flanks([x.shape[-1] for x in parts]), strict=True)),
    )


def shared_out(slopes: Matrices, sizes: list[int]) -> list[Matrices]:
    """From a slope in a sum to those in its parts."""
    return [traced(slopes, *x) for x in _flanks(sizes)]


def total_charges(parts: list[Charges]) -> Charges:
    def both(first: Charges, second: Charges) -> Charges:
        return (first[:, :, None] + second[:, None]).reshape(len(first), -1, first.shape[-1])

    return functools.reduce(both, parts)


def projected(message: Message, states: Float[np.ndarray, "branch level kept"]) -> Message:
    """On orthonormal states of definite charge."""
    places = np.argmax(states**2, axis=1)[..., None]
    matrices = transposed(states)[:, None] @ message.matrices @ states[:, None]
    return Message(matrices, np.take_along_axis(message.charges, places, axis=1))


def energies(matrices: Matrices) -> Float[np.ndarray, "branch level"]:
    """The diagonal of h, above its lowest entry."""
    diagonal = matrices[:, 0].diagonal(0, 1, 2)
    return diagonal - diagonal.min(axis=1, keepdims=True)


def ranks(sectors: Int[np.ndarray, "branch level"]) -> Int[np.ndarray, "branch level"]:
    """Small numbers that tell the sectors apart."""
    return np.unique(sectors, return_inverse=True)[1].reshape(sectors.shape)


def diagonalised(message: Message, symmetry: Symmetry) -> Message:
    """In the basis of its levels, lowest first, with that one at zero energy."""
    h, unit = message.matrices[:, 0], identity(message.levels)
    # Degenerate levels of different charge must not mix.
    split = 1e-12 * abs(h).max(axis=(1, 2))[:, None] * ranks(symmetry.sectors(message.charges))
    new = symmetry.imposed(projected(message, np.linalg.eigh(h + split[..., None] * unit)[1]))
    new.matrices[:, 0] -= new.matrices[:, 0, :1, :1] * unit
    return new


def padded(message: Message, levels: int, height: float) -> Message:
    """With further levels that nothing couples to, at `height` above the others."""
    (count, matrices, n, _), old = message.matrices.shape, message.matrices
    new = np.zeros((count, matrices, levels, levels))
    charges = np.zeros((count, levels, message.charges.shape[-1]), int)
    new[..., :n, :n], charges[:, :n], idle = old, message.charges, np.arange(n, levels)
    new[:, 0, idle, idle] = old[:, 0].diagonal(0, 1, 2).max(axis=1, keepdims=True) + height
    return Message(new, charges)


def is_awake(matrices: Matrices) -> Bool[np.ndarray, "branch level"]:
    """Of a diagonalised message: its lowest level, and those that anything couples to."""
    reach = abs(matrices[:, 1:]) + abs(transposed(matrices[:, 1:]))
    return (reach.sum(axis=(1, 2)) > 1e-11) | (np.arange(matrices.shape[-1]) == 0)


def most_used(message: Message, levels: int) -> Message:
    """Of a diagonalised message: its lowest level, and those that one hop most readily reaches."""
    operators, heights = message.matrices[:, 1:], energies(message.matrices)
    reach = (operators[..., 0] ** 2 + operators[..., 0, :] ** 2).sum(axis=1)
    use = np.where(np.arange(message.levels) > 0, reach / (heights + 0.1) ** 2, np.inf)
    kept = np.sort(np.argsort(-use, axis=1)[:, :levels], axis=1)
    return projected(message, transposed(identity(message.levels)[kept]))


def natural_sizes(matrices: Matrices, width: Float[np.ndarray, " branch"]) -> Matrices:
    """How far each entry can move before the branch is no longer linear in it.

    `width` is the energy below which levels are not told apart.
    """
    sizes, roots = np.ones(matrices.shape), np.sqrt(energies(matrices) + width[:, None])
    sizes[:, 0] = roots[:, :, None] * roots[:, None]
    return sizes


def cut_down(
    change: Matrices, sizes: Matrices, longest: float
) -> Float[np.ndarray, "branch 1 1 1"]:
    """The share of each change that stays within `longest` natural sizes."""
    squares = ((change / sizes) ** 2).sum(axis=(1, 2, 3), keepdims=True)
    return (1 + (squares / longest**2) ** 2) ** -0.25

"""The basis and the operators in which a cell's conserved charges show.

A charge gives each state a phase that no term changes. Every entry of a site's Hamiltonian, and
every pair of entries that a bond joins, is a condition on those phases with whole coefficients.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from .._model.general import parities
from .._model.operators import orthonormal
from .cell import Cell, SiteSpace, Slopes

Whole = Int[np.ndarray, "row column"]
# Of the largest: an entry that is only rounding.
_ZERO = 1e-13


def blend(parts: Float[np.ndarray, "part ..."]) -> Float[np.ndarray, "..."]:
    """A sum in which nothing cancels by accident, so that it has the zeros that all share."""
    sizes = abs(parts).max(axis=tuple(range(1, parts.ndim)), initial=0.0) + 1e-300
    return np.tensordot((2 + np.sin(np.arange(len(parts)) ** 1.5 + 1)) / sizes, parts, 1)


def _is_there(x: Any) -> Any:
    return abs(x) > _ZERO * abs(x).max(initial=0.0)


def _reduced(charges: Any, moduli: Any) -> Any:
    return np.where(moduli, charges % moduli.clip(1), charges)


def _kernel(conditions: Whole) -> tuple[Whole, Int[np.ndarray, " column"]]:
    """Columns on which each condition is a multiple of a modulus, or zero if that modulus is.

    This is Smith's reduction, short of the step that makes the moduli divide each other.
    """
    rest, columns = np.unique(conditions, axis=0), np.eye(conditions.shape[1], dtype=int)
    moduli = np.zeros(len(columns), int)
    while len(rest := rest[rest.any(axis=1)]):
        row, column = np.unravel_index(np.where(rest, abs(rest), np.inf).argmin(), rest.shape)
        pivot = rest[row].copy()
        rest -= np.outer(rest[:, column] // pivot[column], pivot)
        rest[row], shares = pivot, pivot // pivot[column] * (np.arange(len(pivot)) != column)
        rest -= np.outer(rest[:, column], shares)
        columns -= np.outer(columns[:, column], shares)
        if np.count_nonzero(rest[row]) == np.count_nonzero(rest[:, column]) == 1:
            moduli[column], rest[row] = abs(pivot[column]), 0
    return columns[:, moduli != 1], moduli[moduli != 1]


def _eigenbasis(site: Float[np.ndarray, "state state"]) -> Float[np.ndarray, "state state"]:
    """States that the site does not join stay apart, even where they are degenerate."""
    basis, labels = np.eye(len(site)), connected_components(_is_there(site))[1]
    for block in (np.ix_(*[labels == x] * 2) for x in np.flatnonzero(np.bincount(labels) > 1)):
        basis[block] = np.linalg.eigh(site[block])[1]
    return basis


def _conserved(site: Any, operators: Any, couplings: Any) -> tuple[Whole, Any]:
    """The charges of each state, and their moduli."""
    units, flat = np.eye(len(site), dtype=int), operators.reshape(len(operators), -1)
    steps = (units[:, None] - units).reshape(-1, len(site))
    # These entries of the second site's operators determine all the others.
    pivots = qr(flat, pivoting=True, mode="r")[1][: len(flat)]  # pyright: ignore
    first, second = np.nonzero(_is_there(flat.T @ couplings @ flat[:, pivots]))
    conditions = units[:1], steps[_is_there(site).ravel()], steps[pivots[second]] - steps[first]
    charges, moduli = _kernel(np.vstack(conditions))
    return _reduced(charges, moduli), moduli


def _of_one_charge(operators: Any, charges: Whole, moduli: Any) -> tuple[Any, Whole]:
    """Operators that span these and their transposes, and the charge that each removes."""
    removed, found = _reduced(charges[None] - charges[:, None], moduli), []
    for charge in np.unique(removed[_is_there(operators).any(axis=0)], axis=0)[::-1]:
        if tuple(charge) >= tuple(_reduced(-charge, moduli)):
            found += [(x, charge) for x in orthonormal(operators * (removed == charge).all(axis=2))]
    # As for a and for n, the steps of each are then of order one.
    scaled = []
    for x, _ in found:
        values = np.linalg.svd(x, compute_uv=False)
        count = np.count_nonzero(np.diff(values, append=0.0) < -1e-9)
        scaled.append(x / values[0] * count ** (1.0 if np.allclose(x, x.T) else 0.5))
    return np.array(scaled), np.array([x for _, x in found])


def _separate(charges: Whole, moduli: Any, removed: Whole) -> tuple[Whole, Any]:
    """Those that an operator carries, and for each operator some that it leaves alone.

    A condensate then breaks no more than it must, as one of m = 0 keeps the spin.
    """
    is_number, is_carried = moduli == 0, removed.any(axis=0)
    numbers, carried = charges[:, is_number & is_carried], removed[:, is_number & is_carried]
    if (count := numbers.shape[1]) > 1:
        rows = carried[carried.any(axis=1)]
        ranks = [np.linalg.matrix_rank(rows[: k + 1]) for k in range(len(rows))]
        own = np.linalg.pinv(rows[np.diff(ranks, prepend=0) > 0]).round(9)
        turns = [own.astype(int) if (own % 1 == 0).all() else np.eye(count, dtype=int)]
        turns += [_kernel(x[None])[0] for x in rows if np.count_nonzero(x @ turns[0]) > 1]
        numbers = numbers @ np.hstack(turns)
    rest = ~is_number & is_carried
    found = np.hstack([numbers, charges[:, rest]]), np.r_[0 * numbers[0], moduli[rest]]
    return found if found[1].size else (np.zeros((len(charges), 1), int), np.ones(1, int))


class Frame(NamedTuple):
    """A `cell` with charges, and the map to it from the one that was given.

    Attributes:
        mixing: Takes the given couplings to those of `cell`. None if the charges were declared.
    """

    cell: Cell
    mixing: Float[np.ndarray, "operator given"] | None = None

    @staticmethod
    def of(cell: Cell) -> "Frame":
        """The charges are those that each term keeps, so that they hold for any change of a g."""
        if (terms := cell.space.terms) is None:
            return Frame(cell)
        basis = _eigenbasis(site := blend(cell.hamiltonians))
        sites, given = (basis.T @ x @ basis for x in (cell.hamiltonians, cell.space.operators))
        site = np.maximum(abs(blend(sites)), abs(site).max() * np.eye(len(site)))
        both = blend(np.concatenate([terms, terms.swapaxes(1, 2)]))
        charges, moduli = _conserved(site, given, both)
        operators, removed = _of_one_charge(given * _is_there(given), charges, moduli)
        space = SiteSpace(operators, *_separate(charges, moduli, removed), basis)

        # An operator that is not its own transpose stands for both.
        squares = (operators**2).sum(axis=(1, 2)) / np.where(parities(operators), 1, np.sqrt(2))
        mixing = np.tensordot(operators, given, ((1, 2), (1, 2))) / squares[:, None]
        couplings = mixing @ cell.couplings @ mixing.T
        is_kept = (space.charges[:, None] == space.charges).all(axis=2)
        sites, couplings = sites * is_kept, couplings * _is_there(couplings)
        lowest = sites.diagonal(0, 1, 2).min(axis=1)
        sites = (sites + sites.swapaxes(1, 2)) / 2 - lowest[:, None, None] * np.eye(len(basis))
        numbers = {"hamiltonians": sites, "couplings": couplings, "offset": cell.offset + lowest}
        return Frame(dataclasses.replace(cell, **numbers, space=space), mixing)

    def into(self, on_site: Any, on_bonds: Any) -> tuple[Any, Any]:
        """A change of the given Hamiltonians and couplings."""
        if self.mixing is None:
            return on_site, on_bonds
        basis = self.cell.space.basis
        on_site, on_bonds = basis.T @ on_site @ basis, self.mixing @ on_bonds @ self.mixing.T
        return on_site * _is_there(on_site), on_bonds * _is_there(on_bonds)

    def back(self, on_site: Any, on_bonds: Any) -> tuple[Any, Any]:
        """The transpose of `into`."""
        if self.mixing is None:
            return on_site, on_bonds
        basis = self.cell.space.basis
        return basis @ on_site @ basis.T, self.mixing.T @ on_bonds @ self.mixing

    def slopes(self, given: Cell, found: Slopes) -> Slopes:
        """Those of the `given` cell."""
        free_energy = found.free_energy + (self.cell.offset - given.offset).sum()
        return Slopes(free_energy, *self.back(found.on_site, found.bonds), found.entropy)

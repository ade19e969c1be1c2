"""Infinite lattices with loops, each as a cell that repeats."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .._support.checks import real_array, replaceable, suggests_keywords

Rows = tuple[tuple[Any, ...], ...]
_ROOT = 3**0.5 / 2


def _rows(array: np.ndarray) -> Rows:
    return tuple(map(tuple, array.tolist()))


def _checked_bond(name: str, bond: Any, sites: int, dimension: int) -> tuple[int, ...]:
    if not isinstance(bond, Sequence) or len(bond) != 3:
        raise TypeError(f"{name} must be a triple (i, j, shift), as (0, 0, (1, 0)), not {bond!r}.")
    ends, shift = (np.ravel(real_array(name, x, ndim=None)) for x in (bond[:2], bond[2]))
    if len(shift) != dimension or (shift % 1).any():
        raise ValueError(
            f"{name} has the shift {bond[2]!r}. Pass {dimension} integers, which count the cells "
            "along each of vectors."
        )
    if len(ends) != 2 or not np.isin(ends, np.arange(sites)).all():
        raise ValueError(f"{name} joins {bond[0]} and {bond[1]}. Pass sites from 0 to {sites - 1}.")
    if ends[0] == ends[1] and not shift.any():
        raise ValueError(f"{name} joins site {bond[0]} to itself. Give it a shift, or drop it.")
    return tuple(int(x) for x in (*ends, *shift))


def _replaced(_vectors: Rows, _positions: Rows, _bonds: Rows, **changes: Any) -> dict[str, Any]:
    bonds = [(i, j, shift) for i, j, *shift in _bonds]
    return {"vectors": _vectors, "positions": _positions, "bonds": bonds} | changes


class UnitCell(eqx.Module):
    """An infinite lattice. `mu`, `U` and `site` may be given for each of its sites, and `J`, `V`
    and `g` for each bond. With several sites, one-site results have a leading axis for them.

    Args:
        vectors: The translations, one row for each of one to three dimensions.
        positions: Of the sites in a cell, in the same Cartesian coordinates.
        bonds: Triples `(i, j, shift)`, from site i to site j of the cell at the integer `shift`.
            Each bond is listed once, in either direction.
    """

    _vectors: Rows = eqx.field(static=True)
    _positions: Rows = eqx.field(static=True)
    _bonds: Rows = eqx.field(static=True)

    @replaceable("_bonds", _replaced)
    @suggests_keywords
    def __init__(
        self, vectors: ArrayLike | Sequence, positions: ArrayLike | Sequence, bonds: Sequence
    ) -> None:
        rows = np.asarray(real_array("vectors", vectors, ndim=None))
        places = np.asarray(real_array("positions", positions, ndim=None))
        if rows.shape not in ((1, 1), (2, 2), (3, 3)):
            raise ValueError(
                f"vectors has shape {rows.shape}. Pass one row for each of up to three dimensions, "
                "as [[1, 0], [0, 1]]."
            )
        if abs(np.linalg.det(rows)) <= 1e-9 * np.linalg.norm(rows, axis=1).prod():
            raise ValueError(f"vectors {rows.tolist()} are dependent. Pass ones that span a cell.")
        if places.shape[1:] != rows.shape[1:] or not len(places):
            raise ValueError(
                f"positions has shape {places.shape}. Pass a row of {len(rows)} for each site."
            )
        found: dict[tuple[int, ...], int] = {}
        for k, bond in enumerate(bonds if np.iterable(bonds) else [bonds]):
            i, j, *shift = new = _checked_bond(f"bonds[{k}]", bond, len(places), len(rows))
            if (twin := found.get(new, found.get((j, i, *(-x for x in shift))))) is not None:
                raise ValueError(f"bonds[{k}] repeats bonds[{twin}]. List each bond once.")
            found[new] = k
        if not found:
            raise ValueError("bonds is empty. List some, or use a Graph for separate sites.")
        self._vectors, self._positions, self._bonds = _rows(rows), _rows(places), tuple(found)

    @property
    def vectors(self) -> Float[np.ndarray, "dimension dimension"]:
        return np.array(self._vectors)

    @property
    def positions(self) -> Float[np.ndarray, "site dimension"]:
        return np.array(self._positions)

    @property
    def bonds(self) -> list[tuple[int, int, tuple[int, ...]]]:
        return [(x[0], x[1], x[2:]) for x in self._bonds]

    @property
    def edges(self) -> Int[np.ndarray, "bond 2"]:
        """The two sites of each bond."""
        return np.array(self._bonds)[:, :2]

    @property
    def n_sites(self) -> int:
        return len(self._positions)

    @property
    def dimension(self) -> int:
        return len(self._vectors)

    @property
    def c(self) -> int:
        """The most neighbours that a site has."""
        return int(np.bincount(self.edges.ravel()).max())

    def band(self, k: ArrayLike | list) -> Float[np.ndarray, "..."]:
        """The eigenvalues of the adjacency matrix, which are largest at k = 0.

        Args:
            k: Cartesian wave vectors along the last axis.

        Returns:
            One for each wave vector. With several sites there is a last axis of bands, from the
            largest down.
        """
        matrices = np.zeros(
            (*(k := wave_vectors(self, k)).shape[:-1], *[self.n_sites] * 2), complex
        )
        for (i, j), phase in zip(self.edges, np.exp(1j * k @ spans(self).T).T, strict=True):
            matrices[..., i, j] += phase.T
        values = np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(-1, -2))[..., ::-1]
        return (values if self.n_sites > 1 else values[..., 0])[()]

    def __repr__(self) -> str:
        return f"UnitCell({self.dimension}D, {self.n_sites} sites, {len(self._bonds)} bonds)"


class Named(UnitCell):
    """A lattice whose sites are all alike, and its bonds too. They have length 1.

    Its `c` and `dimension` can be read from the class.
    """

    def _define(self, *cell: Any) -> None:
        UnitCell.__init__(self, *cell)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Square(Named):
    """The square lattice, with c = 4. Its two bonds lie along x and y."""

    c, dimension = 4, 2  # pyright: ignore

    @suggests_keywords
    def __init__(self) -> None:
        self._define(np.eye(2), [[0, 0]], [(0, 0, x) for x in np.eye(2)])


class Cubic(Named):
    """The simple cubic lattice, with c = 6. Its three bonds lie along x, y and z."""

    c, dimension = 6, 3  # pyright: ignore

    @suggests_keywords
    def __init__(self) -> None:
        self._define(np.eye(3), [[0, 0, 0]], [(0, 0, x) for x in np.eye(3)])


class Triangular(Named):
    """The triangular lattice, with c = 6. Its three bonds lie at 0°, 60° and 120° from x."""

    c, dimension = 6, 2  # pyright: ignore

    @suggests_keywords
    def __init__(self) -> None:
        bonds = [(0, 0, x) for x in ((1, 0), (0, 1), (-1, 1))]
        self._define([[1, 0], [0.5, _ROOT]], [[0, 0]], bonds)


class Honeycomb(Named):
    """The honeycomb lattice, with c = 3. Its three bonds lie at 0°, 120° and 240° from x.

    Its results have an axis of two sites only where a parameter or an order tells them apart.
    """

    c, dimension = 3, 2  # pyright: ignore

    @suggests_keywords
    def __init__(self) -> None:
        bonds = [(0, 1, x) for x in ((0, 0), (-1, 0), (0, -1))]
        self._define([[1.5, -_ROOT], [1.5, _ROOT]], [[0, 0], [1, 0]], bonds)


class Kagome(Named):
    """The kagome lattice, with c = 4 and three sites a cell. The first three bonds are those of the
    triangles that point up."""

    c, dimension = 4, 2  # pyright: ignore

    @suggests_keywords
    def __init__(self) -> None:
        up = [(0, 1, (0, 0)), (0, 2, (0, 0)), (1, 2, (0, 0))]
        down = [(1, 0, (1, 0)), (2, 0, (0, 1)), (1, 2, (1, -1))]
        self._define([[2, 0], [1, 2 * _ROOT]], [[0, 0], [1, 0], [0.5, _ROOT]], up + down)


def shifts(lattice: UnitCell) -> Int[np.ndarray, "bond dimension"]:
    return np.array(lattice._bonds)[:, 2:]


def spans(lattice: UnitCell) -> Float[np.ndarray, "bond dimension"]:
    """From the first site of each bond to its second."""
    first, second = lattice.positions[lattice.edges.T]
    return second - first + shifts(lattice) @ lattice.vectors


def wave_vectors(lattice: UnitCell, k: Any) -> Float[np.ndarray, "*point dimension"]:
    k = np.asarray(real_array("k", k, ndim=None))
    if k.shape[-1:] != (lattice.dimension,):
        raise ValueError(
            f"k has shape {k.shape}, but a wave vector on {lattice} has {lattice.dimension} "
            "components. Put them on the last axis."
        )
    return k


@functools.lru_cache(maxsize=64)
def alternation(lattice: UnitCell) -> Int[np.ndarray, " dimension"] | None:
    """Which translations exchange the two sublattices. None if there are odd loops."""
    for odd in itertools.product((0, 1), repeat=lattice.dimension):
        sides, flips = np.full(lattice.n_sites, -1), (1 + shifts(lattice) @ odd) % 2
        first, second = np.vstack([lattice.edges, lattice.edges[:, ::-1]]).T
        while (sides < 0).any():
            reached = np.flatnonzero((sides[first] >= 0) & (sides[second] < 0))
            sides[second[reached]] = sides[first[reached]] ^ np.tile(flips, 2)[reached]
            if not len(reached):
                sides[np.argmin(sides)] = 0
        if (sides[first] ^ sides[second] == np.tile(flips, 2)).all():
            return np.array(odd)
    return None

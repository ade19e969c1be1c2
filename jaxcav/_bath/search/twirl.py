"""Averaging the state of a site over the symmetries that its cluster cannot break.

A few levels describe a chain or a tree best by breaking a symmetry, which the true state keeps.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.linalg import LinearOperator, lsqr

from ..._model.operators import orthonormal
from ..._thermal.cell import Cell
from ..._thermal.frame import blend
from ..network.message import transposed

States = Float[np.ndarray, "site state state"]
# Of the problem's scale: what breaks no symmetry. And the most numbers in the search for them.
_EXACT, _MOST_NUMBERS = 1e-10, 3e7


class Hidden:
    """The symmetries of a `Model` that are no charges: rotations, and the flip of a spin."""

    def __init__(self, cell: Cell) -> None:
        operators = cell.space.operators
        self._site, self._basis = blend(cell.hamiltonians), cell.space.basis
        self._span = orthonormal([*operators, *transposed(operators)])
        own, back = (self._shares(x) for x in (operators, transposed(operators)))
        coupling = blend(cell.couplings)
        bond = back.T @ coupling @ own + own.T @ coupling @ back
        self._bond = bond / (abs(bond).max() + 1e-300)

    def _shares(self, matrices: Any) -> Any:
        return np.tensordot(matrices, self._span, ((-2, -1), (1, 2)))

    def _parts(self, images: Any) -> tuple[Any, Any]:
        """Of images of the span: the shares within it, and what the bond couples of the rest."""
        shares = self._shares(images)
        outside = (images - np.tensordot(shares, self._span, 1)).reshape(*shares.shape[:-1], -1)
        return shares, np.vstack([self._bond, self._bond.T]) @ outside

    @functools.cached_property
    def generators(self) -> Float[np.ndarray, "generator state state"]:
        """Those that commute with a site's Hamiltonian act within its degenerate levels."""
        levels, states = np.linalg.eigh(self._site)
        rows, columns = np.nonzero(abs(levels[:, None] - levels) <= _EXACT * abs(levels).max())
        if len(rows) * self._span.size > _MOST_NUMBERS:
            return self._span[:0]
        units = states.T[rows, :, None] * states.T[columns, None]
        shares, outside = self._parts(units[:, None] @ self._span - self._span @ units[:, None])
        inside = transposed(shares) @ self._bond + self._bond @ shares
        change = np.hstack([x.reshape(len(units), -1) for x in (inside, outside)])
        values, vectors = np.linalg.eigh(change @ change.T)
        return np.tensordot(vectors[:, values < 1e-3 * _EXACT].T, units, 1)

    @functools.cached_property
    def flip(self) -> Float[np.ndarray, "state state"] | None:
        flip = self._basis.T @ self._basis[::-1]
        shares, outside = self._parts(flip @ self._span @ flip)
        changes = flip @ self._site @ flip - self._site, shares.T @ self._bond @ shares - self._bond
        return flip if all(abs(x).max() < _EXACT for x in (*changes, outside)) else None

    def averaged(self, states: States, flips: bool) -> States:
        def commutators(x: Any) -> Any:
            x = x.reshape(states.shape)[:, None]
            return (self.generators @ x - x @ self.generators).ravel()

        def back(x: Any) -> Any:
            x, turned = x.reshape(len(states), *self.generators.shape), transposed(self.generators)
            return (turned @ x - x @ turned).sum(axis=1).ravel()

        if abs(change := commutators(states)).max(initial=0.0) > 1e-14:
            system = LinearOperator((change.size, states.size), commutators, back, dtype=float)  # pyright: ignore
            states = states - lsqr(system, change, atol=1e-13, btol=1e-13)[0].reshape(states.shape)
        if flips and self.flip is not None:
            return (states + self.flip @ states @ self.flip) / 2
        return states


class Twirl(NamedTuple):
    """A projection of the states of all sites.

    Attributes:
        is_allowed: By the charges that are truly kept.
        is_closed: The sites that keep the `hidden` symmetries too.
        flips: Whether the discrete one among those is kept.
    """

    is_allowed: Bool[np.ndarray, "site state state"]
    is_closed: Bool[np.ndarray, " site"]
    hidden: Hidden | None
    flips: bool

    def __call__(self, states: States) -> States:
        states = states * self.is_allowed
        rows = np.resize(self.is_closed, len(states))  # one site may stand for two
        if self.hidden and rows.any() and np.isfinite(states).all():
            states[rows] = self.hidden.averaged(states[rows], self.flips)
        return states

"""A batch of stars at T = 0, which acts on states without building its Hamiltonians.

A state has the batch's axis first, then any others, one for each leg, and the centre's last. The
products run on a GPU if the caller has named one.
"""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._support.placement import on_named_device
from ..network.message import (
    Matrices,
    Message,
    energies,
    identity,
    joined,
    partners,
    slope,
    transposed,
)
from .like_legs import like_legs

State = Float[Any, "node *leg level"]
Basis = Float[np.ndarray, "node rest level"]

# The states of a leg and the centre up to which their bond is kept as one matrix.
_DENSE_BOND = 160


class Bond:
    """H of one leg beside the centre, without the centre's own energy.

    With `is_change`, the part that is linear in the centre.
    """

    def __init__(self, leg: Matrices, centre: Matrices, is_change: bool = False) -> None:
        count, n, m = len(leg), leg.shape[-1], centre.shape[-1]
        if n * m <= _DENSE_BOND:
            bare = centre * (np.arange(centre.shape[1]) > 0)[:, None, None]
            self.factors = [on_named_device(joined(leg, bare, is_change))]
            return
        left = (
            np.hstack([leg, transposed(leg[:, 1:])]).transpose(0, 2, 3, 1).reshape(count, 1, n, -1)
        )
        right = partners(centre, is_change).transpose(0, 3, 1, 2).reshape(count, m, -1)
        self.factors = [on_named_device(left), on_named_device(right)]

    def __call__(self, state: Float[Any, "node ... level centre"], rows: Any) -> Any:
        *left, right = self.factors if rows is None else (x[rows] for x in self.factors)
        image = state.reshape(len(state), -1, right.shape[1]) @ right
        if left:
            image = left[0] @ image.reshape(len(state), -1, left[0].shape[-1], state.shape[-1])
        return image.reshape(state.shape)


class Stars:
    """`parts` has the legs, with their couplings taken in, and then the centre.

    `width` is the strength of each star's bonds together.
    """

    def __init__(
        self, parts: list[Message], copies: tuple[int, ...], width: Any, bonds: Any = None
    ) -> None:
        self.parts, self.copies, self.width, (*legs, centre) = parts, copies, width, parts
        self.tables = [like_legs(x.levels, k) for x, k in zip(legs, copies, strict=False)]
        self.shape = (*(len(x.occupations) for x in self.tables), centre.levels)
        self.size, self._h = math.prod(self.shape), on_named_device(centre.matrices[:, 0])
        self.bonds = bonds or [Bond(x.matrices, centre.matrices) for x in legs]

    def apply(self, state: State, rows: Any = None) -> State:
        """H on a state of all stars, or of some `rows` of them."""
        h = self._h if rows is None else self._h[rows]
        total = (state.reshape(len(state), -1, h.shape[-1]) @ h).reshape(state.shape)
        for axis, (table, bond) in enumerate(zip(self.tables, self.bonds, strict=True)):
            if self.copies[axis]:
                place = axis - len(self.shape)
                image = table.merged(bond(table.split(state.swapaxes(place, -2)), rows))
                total = total + image.swapaxes(place, -2)
        return total

    def changed(self, changes: list[Matrices]) -> "Stars":
        """Whose H is the change of this one's, to first order."""
        centre = self.parts[-1].matrices

        def bond(leg: Message, change: Matrices) -> Any:
            both = Bond(change, centre), Bond(leg.matrices, changes[-1], is_change=True)
            return lambda *x: both[0](*x) + both[1](*x)

        parts = [Message(x, y.charges) for x, y in zip(changes, self.parts, strict=True)]
        return Stars(parts, self.copies, self.width, list(map(bond, self.parts[:-1], changes)))

    def summed(self, values: list[Any]) -> Any:
        """Over the branches, of `values` that have the axes of node and level first."""
        total = values[-1]
        for table, value in zip(self.tables[::-1], values[-2::-1], strict=True):
            own = np.einsum("sl,bl...->bs...", table.occupations, value)
            total = (
                own.reshape(*own.shape[:2], *[1] * (total.ndim - own.ndim + 1), *own.shape[2:])
                + total[:, None]
            )
        return total

    @functools.cached_property
    def preconditioner(self) -> State:
        """Roughly 1 / (H - E), in units of its largest value."""
        return 1 / (
            1 + self.summed([energies(x.matrices) / self.width[:, None] for x in self.parts])
        )

    def slopes(self, state: State) -> list[Matrices]:
        """Of the energy, in each branch."""
        flat, (*legs, centre) = state.reshape(len(state), -1, self.shape[-1]), self.parts
        on_legs, on_centre = [], np.zeros(centre.matrices.shape)
        for axis, (leg, table) in enumerate(zip(legs, self.tables, strict=True)):
            pairs = table.split(state.swapaxes(axis + 1, -2))
            pairs = pairs.reshape(len(state), -1, leg.levels * centre.levels)
            density = transposed(pairs) @ pairs
            on_legs.append(slope(density, centre.matrices))
            on_centre += slope(density, leg.matrices, first=False)
        on_centre[:, 0] = transposed(flat) @ flat
        return [*on_legs, on_centre]


class Cut:
    """Stars without one branch on `axis`: the rest, for which a message leaves there."""

    def __init__(self, stars: Stars, axis: int, norms: Any = None) -> None:
        """`norms` are those of a block's operators, if the centre is cut."""
        self.stars, self.axis, self.norms = stars, axis, norms
        self.levels, (*legs, centre) = stars.parts[axis].levels, stars.parts
        if norms is None:
            copies = tuple(k - (x == axis) for x, k in enumerate(stars.copies))
            self.rest = Stars(stars.parts, copies, stars.width, stars.bonds)
        else:
            nothing = Message(0 * centre.matrices[..., :1, :1], 0 * centre.charges[:, :1])
            self.rest = Stars([*legs, nothing], stars.copies, stars.width)

    def matrix(self, state: State) -> Basis:
        """The state of the stars, between the rest and the branch."""
        if self.norms is None:
            parts = self.stars.tables[self.axis].split(state.swapaxes(self.axis + 1, -2))
            state = parts.swapaxes(-1, -2).swapaxes(self.axis + 1, -3)
            state = state / np.sqrt(self.stars.copies[self.axis])
        return state.reshape(len(state), -1, self.levels)

    def acting(
        self, basis: Basis, with_h: bool = True, backwards: bool = False
    ) -> Float[np.ndarray, "node matrix rest level"]:
        """The rest's h and operators on each of `basis`, or their transposes if `backwards`."""
        count, rest, turned = len(basis), self.rest, transposed if backwards else lambda x: x
        states = np.ascontiguousarray(transposed(basis)).reshape(count, -1, *rest.shape)
        if self.norms is None:
            operators = transposed(turned(rest.parts[-1].matrices[:, 1:]))
            images = states.reshape(count, 1, -1, rest.shape[-1]) @ operators
        else:
            images = 0
            for axis, (leg, table) in enumerate(zip(rest.parts, rest.tables, strict=False)):
                parts = table.split(states.swapaxes(axis + 2, -2))
                operators = turned(leg.matrices[:, 1:]) / self.norms[..., None, None]
                image = parts.reshape(count, 1, -1, leg.levels) @ transposed(operators)
                image = table.merged(image.reshape(count, -1, *parts.shape[1:]))
                images = images + image.swapaxes(axis + 3, -2)
        images = np.reshape(images, (count, -1, basis.shape[2], basis.shape[1]))
        if with_h:
            h = np.asarray(rest.apply(on_named_device(states)))
            images = np.hstack([h.reshape(images[:, :1].shape), images])
        return transposed(images)

    def projected(self, basis: Basis) -> Matrices:
        matrices = transposed(basis)[:, None] @ self.acting(basis)
        matrices[:, 0] = (matrices[:, 0] + transposed(matrices[:, 0])) / 2
        return matrices

    def message(self, basis: Basis, charges: Any, height: float) -> Message:
        """With its first level at zero, and those that `basis` leaves idle `height` above all."""
        matrices, awake = self.projected(basis), transposed(basis) @ basis
        h = matrices[:, 0] - matrices[:, 0, :1, :1] * awake
        top = np.linalg.norm(h, axis=(1, 2), keepdims=True) + height
        matrices[:, 0] = h + top * (identity(h.shape[-1]) - awake)
        return Message(matrices, charges)

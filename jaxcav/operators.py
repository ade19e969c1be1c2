"""The matrices from which to build a `Model`, and to pass to `Solution.expect`."""

import itertools as _itertools
from typing import NamedTuple as _NamedTuple

import numpy as _np
from jaxtyping import Complex as _Complex
from jaxtyping import Float as _Float

from ._model.cutoff import LARGEST_CUTOFF as _LARGEST
from ._model.operators import annihilation as _annihilation
from ._support.checks import positive_number as _positive_number
from ._support.checks import whole_number as _whole_number

__all__ = ["boson", "spin", "spinor"]

_Real = _Float[_np.ndarray, "state state"]
_Imaginary = _Complex[_np.ndarray, "state state"]


class _Boson(_NamedTuple):
    a: _Real
    n: _Real


class _Spin(_NamedTuple):
    x: _Real
    y: _Imaginary
    z: _Real
    plus: _Real
    minus: _Real


class _Spinor(_NamedTuple):
    a: _Float[_np.ndarray, "3 state state"]
    n: _Real
    x: _Real
    y: _Imaginary
    z: _Real


def _require_room(name: str, value: float, states: int) -> None:
    if states > _LARGEST + 1:
        raise ValueError(
            f"{name}={value} makes {states} states, too many for a site. Lower {name}."
        )


def boson(n_max: int) -> _Boson:
    """`a` and `n`, on the occupations from 0 to `n_max`."""
    n_max = _whole_number("n_max", n_max, least=1)
    _require_room("n_max", n_max, n_max + 1)
    return _Boson(_annihilation(n_max), _np.diag(_np.arange(n_max + 1.0)))


def spin(S: float) -> _Spin:
    """`x`, `y`, `z`, `plus` and `minus`, on the states from m = S down to -S. Only `y` is complex.

    For S = 1/2 these are half of Pauli's matrices.
    """
    if (S := _positive_number("S", S)) % 0.5:
        raise ValueError(f"S must be a multiple of 1/2, not {S}.")
    _require_room("S", S, round(2 * S) + 1)
    m = _np.arange(S, -S - 0.5, -1)
    plus = _np.diag(_np.sqrt(S * (S + 1) - m[1:] * m[:-1]), 1)
    return _Spin((plus + plus.T) / 2, (plus - plus.T) / 2j, _np.diag(m), plus, plus.T.copy())


def spinor(n_max: int) -> _Spinor:
    """For spin-1 bosons: `a` for m = 1, 0 and -1, their total `n`, and the spin `x`, `y` and `z`.

    The states are the occupations of the three with at most `n_max` bosons in all, by rising total.
    """
    n_max = _whole_number("n_max", n_max, least=1)
    _require_room("n_max", n_max, (n_max + 1) * (n_max + 2) * (n_max + 3) // 6)
    every = _itertools.product(range(n_max, -1, -1), repeat=3)
    counts = _np.array(sorted((x for x in every if sum(x) <= n_max), key=sum))
    lowered = counts[None, None] - _np.eye(3)[:, None, None]
    a = (counts[None, :, None] == lowered).all(axis=-1) * _np.sqrt(counts.T)[:, None]
    x, y, z = (
        sum(matrix[k, m] * a[k].T @ a[m] for k in range(3) for m in range(3))
        for matrix in spin(1)[:3]
    )
    return _Spinor(a, _np.diag(1.0 * counts.sum(axis=1)), x, y, z.round())  # pyright: ignore

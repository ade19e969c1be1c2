"""Infinite lattices with loops. Bonds have length 1, and the first lies along x."""

import functools
import itertools
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from .._support.checks import real_array, suggests_keywords

# Nodes along each axis of the zone, in two and in three dimensions.
_NODES = {2: 24, 3: 14}


def _star(count: int) -> Float[np.ndarray, "bond 2"]:
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


class Crystal(eqx.Module):
    """A lattice whose sites are all alike, with `c` neighbours each."""

    c: ClassVar[int]
    dimension: ClassVar[int]
    _bonds: ClassVar[Float[np.ndarray, "bond dimension"]]
    # The vectors that span a cell, and the sites in it.
    _cell: ClassVar[Float[np.ndarray, "dimension dimension"]]
    _cell_sites: ClassVar[int] = 1
    _is_bipartite: ClassVar[bool] = True

    @suggests_keywords
    def __init__(self) -> None:
        pass

    def band(self, k: ArrayLike | list) -> Float[np.ndarray, "..."]:
        """The eigenvalues of the adjacency matrix, from `c` at k = 0 downwards.

        Args:
            k: Wave vectors along the last axis, in units of one over the length of a bond.

        Returns:
            One for each wave vector. On `Honeycomb` there are two, along a last axis.
        """
        values = bands(self, k)[0]
        return (values if self._cell_sites > 1 else values[..., 0])[()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Square(Crystal):
    """The infinite square lattice, with c = 4."""

    c, dimension, _bonds, _cell = 4, 2, _star(4), np.eye(2)


class Cubic(Crystal):
    """The infinite simple cubic lattice, with c = 6."""

    c, dimension, _bonds, _cell = 6, 3, np.vstack([np.eye(3), -np.eye(3)]), np.eye(3)


class Triangular(Crystal):
    """The infinite triangular lattice, with c = 6."""

    c, dimension, _bonds, _cell = 6, 2, _star(6), _star(6)[:2]
    _is_bipartite = False


class Honeycomb(Crystal):
    """The infinite honeycomb lattice, with c = 3."""

    c, dimension, _bonds, _cell, _cell_sites = 3, 2, _star(3), _star(3)[0] - _star(3)[1:], 2


def _hopping(lattice: Crystal, k: Any) -> Complex[np.ndarray, "*point"]:
    k = np.asarray(real_array("k", k, ndim=None))
    if k.shape[-1:] != (lattice.dimension,):
        raise ValueError(
            f"k has shape {k.shape}, but a wave vector on {lattice} has {lattice.dimension} "
            "components. Put them on the last axis."
        )
    return np.exp(1j * k @ lattice._bonds.T).sum(axis=-1)


def bands(lattice: Crystal, k: Any) -> tuple[Float[np.ndarray, "*point band"], ...]:
    """The eigenvalues, and the share that each has of a plane wave."""
    total = _hopping(lattice, k)[..., None]
    if lattice._cell_sites == 1:
        return np.real(total), np.ones(total.shape)
    signs = np.array([1, -1])
    return signs * abs(total), (1 + signs * np.cos(np.angle(total))) / 2


@functools.cache
def density_of_states(lattice: Crystal) -> tuple[Float[np.ndarray, " node"], ...]:
    """A quadrature rule. Its nodes crowd towards k = 0, where propagators are singular."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES[lattice.dimension])
    phases, weights = np.pi * ((1 + nodes) / 2) ** 2, weights * (1 + nodes) / 4
    both = np.append(phases, -phases), np.tile(weights, 2)
    phases, weights = (np.array(list(itertools.product(x, repeat=lattice.dimension))) for x in both)
    values = bands(lattice, phases @ np.linalg.inv(lattice._cell).T)[0]
    weights = np.broadcast_to(weights.prod(axis=1)[:, None] / lattice._cell_sites, values.shape)
    distinct, group = np.unique(values.ravel().round(13), return_inverse=True)
    # Rounding would carry a gapless mode across the nodes nearest to it.
    return distinct.clip(max=lattice.c - 1e-7), np.bincount(group, weights.ravel())

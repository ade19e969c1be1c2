"""Operators on one site, in the occupation basis."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float


def annihilation(n_max: int) -> Float[np.ndarray, "level level"]:
    return np.diag(np.sqrt(np.arange(1.0, n_max + 1)), 1)


def quadrature(n_max: int) -> Float[np.ndarray, "level level"]:
    """a + a†."""
    return annihilation(n_max) + annihilation(n_max).T


def orthonormal(
    matrices: Iterable[Float[np.ndarray, "state state"]],
) -> Float[np.ndarray, "matrix state state"]:
    """By Gram and Schmidt, in the order given. The entries should be of order one."""
    found = []
    for matrix in matrices:
        for other in 2 * found:
            matrix = matrix - np.vdot(other, matrix) * other
        if (size := np.linalg.norm(matrix)) > 1e-11:
            found.append(matrix / size)
    return np.array(found)

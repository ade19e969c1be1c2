"""Operators on one site, in the occupation basis."""

import numpy as np
from jaxtyping import Float


def annihilation(n_max: int) -> Float[np.ndarray, "level level"]:
    return np.diag(np.sqrt(np.arange(1.0, n_max + 1)), 1)


def quadrature(n_max: int) -> Float[np.ndarray, "level level"]:
    """a + a†."""
    return annihilation(n_max) + annihilation(n_max).T

"""Arnoldi's method, for the linear systems and the eigenvalues of a linearised sweep."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " entry"]
Linear = Callable[[Vector], Vector]


def arnoldi(
    sweep: Linear, start: Vector, most: int
) -> Iterator[tuple[Float[np.ndarray, "step entry"], Float[np.ndarray, "next step"]]]:
    """After each step, the basis so far and the sweep's matrix on it, with one more row."""
    basis, matrix = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for step in range(1, most + 1):
        image = sweep(basis[step - 1])
        for _ in range(2):
            shares = basis[:step] @ image
            image = image - shares @ basis[:step]
            matrix[:step, step - 1] += shares
        matrix[step, step - 1] = length = np.linalg.norm(image)
        basis[step] = image / (length + 1e-300)
        yield basis[:step], matrix[: step + 1, :step]
        if not length > 1e-13:
            return


def summed_series(
    sweep: Linear, source: Vector, precision: float, most: int, restarts: int = 1
) -> tuple[Vector, Any]:
    """The x that is `source + sweep(x)`, by GMRES, and its residual as a share of `source`."""
    total, left, size = 0 * source, source, np.linalg.norm(source)
    residual = size
    for count in range(restarts):
        if not residual > precision * size:
            break
        left = source + sweep(total) - total if count else source
        for basis, matrix in arnoldi(sweep, left, most):
            if not np.isfinite(matrix).all():
                return np.nan * source, np.nan
            system, target = np.eye(*matrix.shape) - matrix, np.zeros(len(matrix))
            target[0] = np.linalg.norm(left)
            shares = np.linalg.lstsq(system, target)[0]
            if (residual := np.linalg.norm(system @ shares - target)) <= precision * size:
                break
        total = total + shares @ basis  # pyright: ignore[reportPossiblyUnboundVariable]
    return total, residual / (size + 1e-300)

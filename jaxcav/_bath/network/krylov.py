"""Krylov methods: Arnoldi's for a linearised sweep, and Anderson's for a true one."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " entry"]
Linear = Callable[[Vector], Vector]
_MOST_STEPS = 120
# For each link: the least share of a disturbance in a mode that counts, over their number, and the
# steps after which its growth is read off.
_VISIBLE, _DEPTH = 1e-3, 12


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
    residual, shares, basis = size, np.zeros(1), source[None]
    for count in range(restarts):
        if not residual > precision * size:
            break
        left = source + sweep(total) - total if count else source
        for basis, matrix in arnoldi(sweep, left, most):  # noqa: B007
            if not np.isfinite(matrix).all():
                return np.nan * source, np.nan
            system, target = np.eye(*matrix.shape) - matrix, np.zeros(len(matrix))
            target[0] = np.linalg.norm(left)
            shares = np.linalg.lstsq(system, target)[0]
            if (residual := np.linalg.norm(system @ shares - target)) <= precision * size:
                break
        total = total + shares @ basis
    return total, residual / (size + 1e-300)


def extreme_modes(
    sweep: Linear, start: Vector, links: int, precision: float, leeway: float, needs_both: bool
) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, "2 entry"]]:
    """The factors by which the staggered part of `start` grows and the rest does, and their modes.

    Where a cut falls between two like levels, their exchange is a mode that neither grows nor
    decays. It splits the physical one in two, which a finite depth joins again.
    """
    history = []
    for basis, matrix in arnoldi(sweep, start, _MOST_STEPS):  # noqa: B007
        if not np.isfinite(matrix).all():
            return np.full(2, np.nan), np.array([start, start])
        values, vectors = np.linalg.eig(matrix[:-1])
        shares = abs(vectors[0] * np.linalg.pinv(vectors)[:, 0])
        sides = np.outer([-1, 1], np.real(values) * (shares > _VISIBLE / links)).clip(0)
        weights = shares * (sides / (sides.max(axis=1)[:, None] + 1e-300)) ** (_DEPTH * links)
        history.append(found := np.vecdot(weights, sides) / (weights.sum(axis=1) + 1e-300))
        ends = np.array(history[-3:]) if needs_both else np.max(history[-3:], axis=1)
        if len(ends) == 3 and np.ptp(ends, axis=0).max() < precision + leeway * abs(
            found.max() - 1
        ):
            break
    return found * np.array([-1, 1]), np.real(vectors.T[weights.argmax(axis=1)]) @ basis  # pyright: ignore[reportPossiblyUnboundVariable]


def mixed(
    sweep: Callable[[Vector], tuple[Vector, Vector]],
    limited: Linear,
    point: Vector,
    memory: int,
    patience: int,
) -> Iterator[tuple[Vector, float]]:
    """Images on their way to a fixed point, with their residuals.

    `sweep` gives the image of a point, and its distance from the point in coordinates whose length
    is the residual. `limited` cuts an extrapolation down to a size that can be trusted. The first
    waits until the residual has fallen so many times in a row as `patience` says.
    """
    history, residuals = collections.deque(maxlen=memory + 1), []
    while True:
        image, mismatch = sweep(point)
        history.append((image, mismatch))
        residuals.append(float(np.linalg.norm(mismatch)))
        yield image, residuals[-1]
        if patience:
            falls = int(np.sum(np.diff(residuals[-patience - 1 :]) < 0))
            point, patience = image, patience * (falls < patience and len(residuals) < 4 * patience)
            continue
        images, mismatches = (np.diff(x, axis=0) for x in zip(*history, strict=True))
        scale = 1 / (np.linalg.norm(mismatches, axis=1) + 1e-150)
        scaled = mismatches * scale[:, None]
        shares = np.linalg.solve(scaled @ scaled.T + 1e-12 * np.eye(len(scale)), scaled @ mismatch)
        point = image - limited((shares * scale) @ images)

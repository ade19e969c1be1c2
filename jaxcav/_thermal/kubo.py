"""Connected correlations in imaginary time, from the spectrum of a Gibbs state."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._model.operators import annihilation
from .gibbs import Spectrum

_OCCUPIED = 1e-15


class Transitions(NamedTuple):
    """Matrix elements from the occupied states to all, with what their kernel needs.

    `shares` is 1/2 for a pair of occupied states, which is listed in both directions.
    """

    elements: Float[np.ndarray, "operator pair"]
    energies: Float[np.ndarray, " pair"]
    source_weights: Float[np.ndarray, " pair"]
    target_weights: Float[np.ndarray, " pair"]
    shares: Float[np.ndarray, " pair"]
    means: Float[np.ndarray, " operator"]


def occupied(spectrum: Spectrum) -> Float[np.ndarray, "state occupied"]:
    return np.asarray(spectrum.vectors[:, spectrum.weights > _OCCUPIED])


def transitions(
    spectrum: Spectrum, applied: Float[np.ndarray, "operator state occupied"]
) -> Transitions:
    """`applied` holds the transposed operators acting on `occupied(spectrum)`."""
    energies, vectors, weights = map(np.asarray, spectrum)
    elements, count = applied.swapaxes(1, 2) @ vectors, applied.shape[-1]
    # Most pairs are forbidden by charge, or have no weight.
    heavier = np.maximum.outer(weights[:count], weights)
    source, target = np.nonzero(np.max(elements**2, axis=0) * heavier > 1e-20)
    return Transitions(
        elements[:, source, target],
        energies[target] - energies[source],
        weights[source],
        weights[target],
        np.where(target < count, 0.5, 1.0),
        np.diagonal(elements, axis1=1, axis2=2) @ weights[:count],
    )


def merged(blocks: list[Transitions]) -> Transitions:
    *by_pair, means = zip(*blocks, strict=True)
    elements, *others = (np.concatenate(x, axis=-1) for x in by_pair)
    return Transitions(elements, *others, np.sum(means, axis=0))  # pyright: ignore[reportCallIssue]


def correlations(
    blocks: list[Transitions],
    transposed: Int[np.ndarray, " operator"],
    omega: float,
    beta: float,
    rows: slice = slice(None),
    columns: slice = slice(None),
) -> Complex[np.ndarray, "operator operator"]:
    """∫ dτ exp(iωτ) ⟨A(τ) B(0)⟩, for A among `rows` and B among `columns`.

    `transposed` gives the place of each operator's transpose, which must be in the same range.
    """
    half: Any = 0j
    for elements, energies, source, target, shares, _ in blocks:
        if omega:
            kernel = (source - target) / (energies - 1j * omega)
        elif np.isinf(beta):
            kernel = np.where(source > target, source, 0) / np.where(source > target, energies, 1)
        else:
            phase = np.maximum(beta * np.abs(energies), 1e-30)
            kernel = -np.maximum(source, target) * beta * np.expm1(-phase) / phase
        half = half + (elements[rows] * (shares * kernel.real)) @ elements[columns].T
        if omega:
            half = half + 1j * ((elements[rows] * (shares * kernel.imag)) @ elements[columns].T)
    down, across = (transposed[x] - transposed[x].min() for x in (rows, columns))
    means = np.sum([block.means for block in blocks], axis=0)
    static = 0 if omega or np.isinf(beta) else beta
    return half[:, across] + half[down].conj() - static * np.outer(means[rows], means[columns])


def nambu_green(
    spectrum: Spectrum, levels: int, omega: Float[np.ndarray, " frequency"], beta: float
) -> tuple[float, Complex[np.ndarray, "frequency 2 2"]]:
    """⟨a⟩ and the connected propagator of (a, a†), for a site that is the slow index."""
    a, states = annihilation(levels - 1), occupied(spectrum)
    applied = [(x @ states.reshape(levels, -1)).reshape(states.shape) for x in (a.T, a)]
    block = transitions(spectrum, np.stack(applied))
    return float(block.means[0]), green(block, 1 - np.eye(2), omega, beta)


def green(
    block: Transitions,
    turn: Float[np.ndarray, "operator operator"],
    omega: Float[np.ndarray, " frequency"],
    beta: float,
) -> Complex[np.ndarray, "frequency operator operator"]:
    """∫ dτ exp(iωτ) ⟨A(τ) B†(0)⟩. `turn` gives the transposes of the operators in terms of them."""
    elements, energies, source, target, shares, means = block
    is_static = omega == 0
    kernel = (source - target) / (energies - 1j * np.where(is_static, 1.0, omega)[:, None])
    if np.isinf(beta):
        kernel[is_static] = (source - target) / np.where(source > target, energies, 1)
    else:
        phase = np.maximum(beta * np.abs(energies), 1e-30)
        kernel[is_static] = -np.maximum(source, target) * beta * np.expm1(-phase) / phase
    rows, columns = np.triu_indices(len(elements))
    sums = np.vstack([kernel.real, kernel.imag]) @ (shares * elements[rows] * elements[columns]).T
    half = np.zeros((len(omega), *turn.shape), complex)
    half[:, rows, columns] = half[:, columns, rows] = sums[: len(omega)] + 1j * sums[len(omega) :]
    static = is_static[:, None, None] * (0.0 if np.isinf(beta) else beta) * np.outer(means, means)
    return half + turn @ half.conj() @ turn.T - static

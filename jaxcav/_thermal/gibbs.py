"""The Gibbs state of a block-diagonal Hamiltonian, with derivatives of any order.

Values come from `eigh`. Its own derivative is NaN where levels cross, so derivatives come from a
matrix exponential at T > 0 and from the reduced resolvent at T = 0.
"""

import functools
from typing import NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.arrays import namespace
from .._support.eigen import eigh
from .couplings import Temperature

Matrix = Float[Array, "state state"]
Blocks = tuple[Matrix, ...]
_TAYLOR_TERMS, _MOST_SQUARINGS = 9, 56


class Spectrum(NamedTuple):
    """A block's energies above the overall ground state, and their weights over all its copies."""

    energies: Float[Array, " state"]
    vectors: Matrix
    weights: Float[Array, " state"]

    def density(self) -> Matrix:
        return (self.vectors * self.weights) @ self.vectors.T


class Gibbs(NamedTuple):
    """The density matrix of each block includes its copies, so their traces add up to one."""

    free_energy: Float[Array, ""]
    entropy: Float[Array, ""]
    densities: Blocks


def diagonalise(
    blocks: Blocks, copies: tuple[int, ...], temperature: Temperature
) -> tuple[list[Spectrum], Float[Array, ""], Float[Array, ""]]:
    """The spectra, the free energy and the entropy. Not to be differentiated."""
    xp, beta, cold = namespace(*blocks), temperature.finite_beta, temperature.cold
    pairs = [eigh(block) for block in blocks]
    ground = xp.stack([energies[0] for energies, _ in pairs]).min()
    gaps = [energies - ground for energies, _ in pairs]
    rounding = 16 * np.finfo(float).eps * (gaps[0][-1] + xp.abs(ground))
    factors = [
        float(count) * xp.where(cold, gap <= rounding, xp.exp(-beta * gap))
        for count, gap in zip(copies, gaps, strict=True)
    ]
    total = sum(factor.sum() for factor in factors)
    spectra = [
        Spectrum(gap, vectors, factor / total)
        for gap, (_, vectors), factor in zip(gaps, pairs, factors, strict=True)
    ]
    heat = xp.where(cold, 0.0, beta * sum(s.weights @ s.energies for s in spectra))
    return spectra, ground - xp.log(total) / temperature.beta, xp.log(total) + heat


def _values(blocks: Blocks, copies: tuple[int, ...], temperature: Temperature) -> Gibbs:
    spectra, free_energy, entropy = diagonalise(blocks, copies, temperature)
    return Gibbs(free_energy, entropy, tuple(spectrum.density() for spectrum in spectra))


_differentiable = jax.custom_jvp(_values, nondiff_argnums=(1,))


def gibbs(blocks: Blocks, copies: tuple[int, ...], temperature: Temperature) -> Gibbs:
    is_plain = namespace(*blocks, temperature.beta) is np
    return (_values if is_plain else _differentiable)(blocks, copies, temperature)


def response_kernel(
    spectrum: Spectrum, occupied: int, temperature: Temperature
) -> Float[Array, "state occupied"]:
    """What weighs the products of matrix elements in a static Kubo sum."""
    xp, (energies, _, weights) = namespace(spectrum.weights), spectrum
    gap, beta = xp.abs(energies[:, None] - energies[:occupied]), temperature.finite_beta
    heavier, safe = xp.maximum(weights[:, None], weights[:occupied]), xp.where(gap > 0, gap, 1.0)
    thermal = xp.where(gap > 0, -xp.expm1(-beta * gap) / safe, beta)
    crossing = xp.minimum(weights[:, None], weights[:occupied]) < heavier
    both_ways = np.where(np.arange(len(energies)) < occupied, 1, 2)[:, None]
    return both_ways * heavier * xp.where(temperature.cold, crossing / safe, thermal)


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Array) -> Array:
    """Under `vmap`, one count for all. A `cond` that differs along a batch cannot be transposed."""
    return count


@_largest_in_batch.def_vmap
def _over_batch(_size: int, _batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _largest_in_batch(jnp.nanmax(counts, axis=0)), False


def _exponential(exponent: Matrix) -> Matrix:
    """Scaling and squaring of exp(x) - 1, which keeps its digits through many squarings."""
    size = jax.lax.stop_gradient(jnp.abs(exponent).sum(axis=1).max())
    squarings = jnp.ceil(jnp.log2(16 * size + 1))
    small, most = exponent * 2.0**-squarings, _largest_in_batch(squarings)

    def horner(series: Matrix, order: Array) -> tuple[Matrix, None]:
        return (small + small @ series) / order, None

    def square(series: Matrix, step: Array) -> tuple[Matrix, None]:
        def squared(y: Matrix) -> Matrix:
            return jnp.where(step < squarings, 2 * y + y @ y, y)

        return jax.lax.cond(step < most, squared, lambda y: y, series), None

    series, _ = jax.lax.scan(horner, jnp.zeros_like(small), jnp.arange(_TAYLOR_TERMS, 0.0, -1))
    series, _ = jax.lax.scan(square, series, jnp.arange(_MOST_SQUARINGS))
    return series + jnp.eye(len(series))


def _thermal_densities(
    blocks: Blocks, beta: Array, copies: tuple[int, ...], shift: Array
) -> Blocks:
    factors = [
        count * _exponential(beta * (shift * jnp.eye(len(block)) - block))
        for count, block in zip(copies, blocks, strict=True)
    ]
    total = sum(jnp.trace(factor) for factor in factors)
    return tuple(factor / total for factor in factors)


def _ground_response(shifted: Matrix, density: Matrix, projector: Matrix, change: Matrix) -> Matrix:
    """First-order perturbation theory. A degenerate ground space is followed as a whole."""
    spread = jax.lax.stop_gradient(jnp.abs(shifted).mean())
    invertible = shifted + jnp.where(spread > 0, spread, 1.0) * projector
    driven = change @ density
    # Batched LU decompositions can hang as batched `eigh` does, so the inverse comes from ours.
    energies, states = eigh(jax.lax.stop_gradient(invertible))
    half = jax.lax.custom_linear_solve(
        lambda x: invertible @ x,
        projector @ driven - driven,
        lambda _, x: (states / energies) @ (states.T @ x),
        symmetric=True,
    )
    return half + half.T


@_differentiable.defjvp
def _gibbs_derivative(
    copies: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Gibbs, Gibbs]:
    (blocks, temperature), (changes, warming) = primals, tangents
    state = gibbs(blocks, copies, temperature)
    cold, beta = temperature.cold, temperature.finite_beta
    beta_change = jnp.where(cold, 0.0, warming.beta)

    def mean(matrices: Blocks, densities: Blocks = state.densities) -> Array:
        return jnp.asarray(sum(jnp.vdot(x, y) for x, y in zip(matrices, densities, strict=True)))

    shifted = tuple(block - state.free_energy * jnp.eye(len(block)) for block in blocks)
    responses = []
    if temperature.is_zero is not False:
        projectors = [
            jnp.where(cold, jnp.exp(state.entropy) / count * density, jnp.eye(len(density)))
            for count, density in zip(copies, state.densities, strict=True)
        ]
        responses.append(
            tuple(map(_ground_response, shifted, state.densities, projectors, changes))
        )
    if temperature.is_zero is not True:
        shift = jax.lax.stop_gradient(state.free_energy)
        thermal = functools.partial(_thermal_densities, copies=copies, shift=shift)
        responses.append(jax.jvp(thermal, (blocks, beta), (changes, beta_change))[1])
    response = jax.tree.map(lambda x, y: jnp.where(cold, x, y), responses[0], responses[-1])
    return state, Gibbs(
        mean(changes) + state.entropy / beta**2 * beta_change,
        jnp.where(cold, 0.0, beta * mean(shifted, response)),
        response,
    )

"""Independent sites in given fields."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._support.eigen import eigh
from .._thermal.cell import Cell, Means

# As in `gibbs`, which must take the same levels for degenerate.
ROUNDING = 16 * np.finfo(float).eps
# An order parameter is the square root of the distance from a continuous transition, so a smaller
# one cannot be told from zero.
RESOLUTION = np.sqrt(ROUNDING)


class Response(NamedTuple):
    """The sites in the fields of some trial means.

    Attributes:
        free_energy: Each site's share in that of the product state, which is an upper bound.
        rounding: Of the site's levels.
        elements: Of each O + O† between the `states`.
    """

    means: Means
    free_energy: Float[Any, "*start site"]
    rounding: Float[Any, "*start site"]
    energies: Float[Any, "*start site state"]
    weights: Float[Any, "*start site state"]
    states: Float[Any, "*start site state state"]
    elements: Float[Any, "*start site operator state state"]


Susceptibility = Float[Any, "*start site operator operator"]


def quadratures(cell: Cell) -> Float[np.ndarray, "operator state state"]:
    """O + O†, to which the fields couple."""
    return cell.space.operators + cell.space.operators.swapaxes(1, 2)


def hamiltonians(cell: Cell, fields: Means) -> Float[Any, "*start site state state"]:
    return cell.hamiltonians - (fields[..., None, None] * quadratures(cell)).sum(axis=-3)


def response(cell: Cell, trial: Means) -> Response:
    """Without derivatives."""
    xp, temperature, fields = cell.xp, cell.temperature, cell.fields(trial)
    energies, states = eigh(hamiltonians(cell, fields))
    ground, gaps = energies[..., 0], energies - energies[..., :1]
    rounding = ROUNDING * (gaps[..., -1] + abs(ground))
    thermal = xp.exp(-temperature.finite_beta * gaps)
    factors = xp.where(temperature.cold, gaps <= rounding[..., None], thermal)
    total = factors.sum(axis=-1)
    weights, basis = factors / total[..., None], states[..., None, :, :]
    elements = basis.swapaxes(-1, -2) @ (quadratures(cell) @ basis)
    means = (elements.diagonal(0, -2, -1) * weights[..., None, :]).sum(axis=-1) / 2
    bonds = (means * (2 * fields - cell.fields(means))).sum(axis=-1)
    free_energy = ground - xp.log(total) / temperature.beta + bonds
    return Response(means, free_energy, rounding, gaps, weights, states, elements)


def product_free_energy(cell: Cell, trial: Means) -> float:
    """Per site, in the fields of these means."""
    return float(response(cell, trial).free_energy.mean() + cell.offset.mean())


def turned(cell: Cell, sites: Response) -> Response:
    """With O - O† in place of O + O†, whose susceptibility is that to imaginary fields."""
    operators, basis = cell.space.operators, sites.states[..., None, :, :]
    elements = basis.swapaxes(-1, -2) @ (operators - operators.swapaxes(1, 2)) @ basis
    return sites._replace(means=0 * sites.means, elements=elements)


def _covariance(sites: Response, kernel: Float[Any, "*start site state state"]) -> Susceptibility:
    connected = sites.elements - 2 * sites.means[..., None, None] * np.eye(kernel.shape[-1])
    rows, weighted = (
        x.reshape(*x.shape[:-2], -1) for x in (connected, connected * kernel[..., None, :, :])
    )
    return weighted @ rows.swapaxes(-1, -2) / 2


def susceptibility(cell: Cell, sites: Response) -> Susceptibility:
    """The slope of each mean in each field, by Kubo's sum, short of any part that `diverges`."""
    xp, temperature, beta = cell.xp, cell.temperature, cell.temperature.finite_beta
    before, after = sites.weights[..., None], sites.weights[..., None, :]
    spacing = abs(sites.energies[..., None] - sites.energies[..., None, :])
    safe = xp.where(spacing > 0, spacing, 1.0)
    if temperature.is_zero:
        return _covariance(sites, abs(before - after) / safe)
    times = xp.where(spacing > 0, -xp.expm1(-beta * spacing) / safe, beta)
    thermal = xp.maximum(before, after) * times
    return _covariance(sites, xp.where(temperature.cold, abs(before - after) / safe, thermal))


def diverges(cell: Cell, sites: Response) -> Bool[Any, "*start site operator"]:
    """Whether the field splits a degenerate ground state at T = 0."""
    within = _covariance(sites, sites.weights[..., None] * sites.weights[..., None, :])
    return cell.temperature.cold & (within.diagonal(0, -2, -1) > ROUNDING)

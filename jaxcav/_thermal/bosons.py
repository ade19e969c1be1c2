"""A model of bosons as a cell, and its observables from the slopes of that cell.

The operators are the a of each species, with g = J, and then n, with g = -V / 2, if there is a V.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from .._model.hamiltonian import Bosons, above_minimum, local_energies
from .._model.lattices import Bethe
from .._model.mixture import BoseMixture
from .._model.operators import annihilation
from .._results.estimate import Estimate
from .._support.arrays import frozen, namespace
from .._support.precision import Scalar
from .cell import Cell, SiteSpace, Slopes
from .couplings import Temperature
from .places import default_sublattices, on_sites, reported, topology_for


def cutoffs(model: Bosons) -> tuple[int, ...]:
    return tuple(np.ravel(model.n_max).tolist())


@functools.cache
def occupations(n_max: tuple[int, ...]) -> Int[np.ndarray, "state species"]:
    return np.indices([x + 1 for x in n_max]).reshape(len(n_max), -1).T


@functools.cache
def _space(n_max: tuple[int, ...], with_density: bool) -> SiteSpace:
    def lowering(species: int) -> np.ndarray:
        factors = (annihilation(x) if s == species else np.eye(x + 1) for s, x in enumerate(n_max))
        return functools.reduce(np.kron, factors)

    each, total = occupations(n_max), occupations(n_max).sum(axis=1)
    operators = [*map(lowering, range(len(n_max)))] + [np.diag(total)] * with_density
    # Order in counterflow breaks the charge of each species, and keeps their total.
    charges = np.column_stack([each, total]) if len(n_max) > 1 else each
    return SiteSpace(np.array(operators), charges, np.zeros(charges.shape[1], int))


def cell_of(
    model: Bosons, beta: Scalar, sublattices: int | None = None, with_density: bool = False
) -> Cell:
    """`sublattices` overrides those of a lattice, and `with_density` lists n even without a V."""
    lattice, n_max = model.lattice, cutoffs(model)
    topology = topology_for(model, sublattices or default_sublattices(model))
    V = 0.0 if model._V is None and with_density else model._V
    xp = namespace(model.J, model.mu, model.U, model.potential, V, beta)
    edges = np.ones((1 if isinstance(lattice, Bethe) else len(lattice.edges), 1))

    hopping = (
        model.J * np.ones(len(n_max)) if isinstance(model, BoseMixture) else model.J[..., None]
    )
    columns = [hopping * edges] + ([] if V is None else [-xp.asarray(V)[..., None] / 2 * edges])
    strengths = xp.concatenate(columns, axis=1)[topology.origins // 2]

    reach = topology.copies @ abs(frozen(strengths)).sum(axis=1) + 1 / beta
    if isinstance(model, BoseMixture):
        n, mu = occupations(n_max), on_sites(topology, model.mu * np.ones(len(n_max)), 1)
        repulsion = (((n @ model.U) * n).sum(axis=1) - n @ xp.diag(model.U)) / 2
        energies, offset = above_minimum([repulsion, -mu @ n.T], reach)
    else:
        energies, offset = local_energies(model, model.mu, reach)
        energies, offset = on_sites(topology, energies, 1), on_sites(topology, offset)
    hamiltonians, couplings = (
        xp.asarray(x)[..., None] * np.eye(x.shape[1]) for x in (energies, strengths)
    )
    space, temperature = _space(n_max, V is not None), Temperature.of(beta, couplings)
    return Cell(hamiltonians, xp.asarray(offset), couplings, temperature, space, topology)


def estimates(
    model: Bosons, cell: Cell, slopes: Slopes, is_ordered: Bool[Any, "site operator"] | bool = True
) -> dict[str, Estimate]:
    """In the shapes of the model's lattice, though `cell` may have more sublattices or fewer.

    The mean of an operator counts as a condensate only where `is_ordered`.
    """
    links, n_max, species = cell.topology, cutoffs(model), len(cutoffs(model))
    xp, weights = namespace(*slopes, cell.hamiltonians), slopes.on_site.diagonal(0, 1, 2)
    means = xp.tensordot(slopes.on_site, cell.space.operators, ((1, 2), (1, 2)))
    order, density = abs(means * is_ordered)[:, :species], weights @ occupations(n_max)
    local = (slopes.on_site * cell.hamiltonians).sum(axis=(1, 2)) + cell.offset
    by_species = {
        "density": density,
        "order_parameter": order,
        "condensate_fraction": order**2 / xp.where(density > 1e-50, density, 1),
    }
    values = {k: x if species > 1 else x[:, 0] for k, x in by_species.items()}
    # The phase of each condensate is such that ⟨a⟩ is positive.
    signs = xp.where(frozen(means)[:, None, :species] < 0, (-1) ** occupations(n_max), 1).prod(2)
    values["site_state"] = signs[:, :, None] * slopes.on_site * signs[:, None]
    values |= {"occupation": weights.reshape(-1, *(x + 1 for x in n_max)), "local_energy": local}
    # Between equal densities, the first species decides.
    ranks = xp.argsort(-frozen(density.sum(axis=1) + 1e-3 * density[:, 0]))
    values = {name: reported(model, links, x, ranks) for name, x in values.items()}

    bonds = (cell.couplings * slopes.bonds).sum(axis=2)
    shares = links.copies @ bonds / (2 * links.n_sites)
    values |= {
        "kinetic_energy": shares[:species].sum(),
        "interaction_energy": shares[species:].sum(),
        "energy": shares.sum() + local.mean(),
        "free_energy": slopes.free_energy / links.n_sites + cell.offset.mean(),
        "entropy": slopes.entropy / links.n_sites,
    }
    if links.is_finite:
        values["edge_kinetic_energy"] = bonds[::2, :species].sum(axis=1)
    return {name: Estimate(value, xp.zeros_like(value)) for name, value in values.items()}

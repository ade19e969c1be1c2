"""A `Model` as a cell, and its observables from the slopes of that cell.

Its operators are those that the bond terms span. Their charges depend on the numbers, which
compiled code does not know, so `Frame` finds them where the search runs.
"""

import copy
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._model.general import Model, Terms, expansion, parities, strengths
from .._model.hamiltonian import above_minimum
from .._model.lattices import Bethe
from .._results.estimate import Estimate
from .._support.arrays import frozen, namespace
from .._support.precision import Scalar, has_tracers
from .cell import Cell, SiteSpace, Slopes
from .couplings import Temperature
from .places import on_sites, reported, topology_for


def without_zeros(model: Model) -> Model:
    """A term that is zero changes nothing, and so must not hide a symmetry."""
    kept = [k for k, (g, *_) in enumerate(model.bonds) if has_tracers(g) or g.any()]
    found = copy.copy(model)  # a difference in one number need not pass the constructor's checks
    object.__setattr__(found, "_g", {str(k): model._g[str(x)] for k, x in enumerate(kept)})
    object.__setattr__(found, "_terms", Terms(model._terms.parts[kept]))
    return found


@functools.lru_cache(maxsize=64)
def _space(terms: Terms) -> tuple[SiteSpace, Float[np.ndarray, "term operator operator"]]:
    """And the couplings of each term's real, Hermitian part, on a link from A to B."""
    basis, products = expansion(terms)
    signs = parities(basis)
    couplings = -(signs[:, None] + signs) / 4 * np.real(products).swapaxes(1, 2)
    return SiteSpace.without_charges(basis, couplings), couplings


def cell_of(model: Model, beta: Scalar) -> Cell:
    """`Bethe(c)` always has two sites, so that an order which alternates cannot go unseen."""
    lattice, (space, each) = model.lattice, _space(model._terms)
    topology = topology_for(model, 2, not np.allclose(each, each.swapaxes(1, 2)))
    xp = namespace(model.site, beta, *model._g.values())
    there = xp.tensordot(strengths(lattice, model._g), each, 1)
    site = on_sites(topology, (model.site + model.site.swapaxes(-1, -2)) / 2, 2)
    if isinstance(lattice, Bethe) and not lattice.bipartite:
        there = (there + there.swapaxes(1, 2)) / 2
    couplings = xp.stack([there, there.swapaxes(1, 2)], axis=1).reshape(-1, *each.shape[1:])
    couplings = couplings[topology.origins]

    unit = np.eye(site.shape[-1])
    reach = topology.copies @ abs(couplings).sum(axis=(1, 2)) + abs(site * (1 - unit)).max()
    energies, offset = above_minimum([site.diagonal(0, 1, 2)], frozen(reach + 1 / beta))
    hamiltonians = xp.asarray(site * (1 - unit) + energies[..., None] * unit)
    temperature = Temperature.of(beta, couplings)
    return Cell(hamiltonians, xp.asarray(offset), couplings, temperature, space, topology)


def estimates(model: Model, cell: Cell, slopes: Slopes, _: Any = None) -> dict[str, Estimate]:
    """In the shapes of the model's lattice, though `cell` may have more sublattices or fewer."""
    links, basis, xp = cell.topology, cell.space.basis, namespace(*slopes, cell.hamiltonians)
    local = (slopes.on_site * cell.hamiltonians).sum(axis=(1, 2)) + cell.offset
    by_site = {"local_energy": local, "site_state": basis @ slopes.on_site @ basis.T}
    ranks = np.arange(links.n_sites)
    by_site = {name: reported(model, links, x, ranks) for name, x in by_site.items()}
    on_bonds = links.copies @ (cell.couplings * slopes.bonds).sum(axis=(1, 2)) / (2 * links.n_sites)
    values = by_site | {
        "interaction_energy": on_bonds,
        "energy": on_bonds + local.mean(),
        "free_energy": slopes.free_energy / links.n_sites + cell.offset.mean(),
        "entropy": slopes.entropy / links.n_sites,
    }
    return {name: Estimate(value, xp.zeros_like(value)) for name, value in values.items()}


def signature(cell: Cell, slopes: Slopes, is_ordered: Any) -> dict[str, Any]:
    """What stands for the density and the condensate when solutions are compared.

    The first is the spectrum of a site's state and its energy, which no symmetry changes.
    """
    states, width = np.nan_to_num(slopes.on_site), cell.energy_unit() + cell.band().max()
    local = (states * cell.hamiltonians).sum(axis=(1, 2)) / width
    means = np.tensordot(states, cell.space.operators, ((1, 2), (1, 2))) * is_ordered
    places = np.s_[:] if cell.topology.is_finite else np.argsort(local)[[0, -1]]
    return {
        "density": np.column_stack([np.linalg.eigvalsh(states), local])[places],
        "order_parameter": np.linalg.norm(means, axis=1)[places],
    }

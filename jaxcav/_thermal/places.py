"""Between the sites and edges of a model, and those that its solution tells apart."""

from typing import Any

import numpy as np

from .._model.crystals import Named, UnitCell
from .._model.hamiltonian import (
    AnyModel,
    given_by_place,
    has_site_axis,
    has_sublattices,
    is_extended,
)
from .._model.lattices import Graph
from .._model.topology import Topology, covering, topology_of
from .._support.arrays import namespace


def topology_for(model: AnyModel, sublattices: int, is_directed: bool = False) -> Topology:
    """A real lattice has two `sublattices` wherever it can, if its model may need them."""
    lattice = model.lattice
    if not isinstance(lattice, UnitCell):
        return topology_of(lattice if isinstance(lattice, Graph) else (lattice.c, sublattices))
    (by_site, by_bond), has_sides = given_by_place(model), sublattices > 1
    is_alike = isinstance(lattice, Named) and not (by_site or by_bond or is_directed)
    return covering(lattice, is_alike and not has_sides, has_sides, by_bond, is_directed)


def default_sublattices(model: AnyModel) -> int:
    return 1 + (
        is_extended(model) if isinstance(model.lattice, UnitCell) else has_sublattices(model)
    )


def on_sites(links: Topology, values: Any, own: int = 0) -> Any:
    """`values` for each site of `links`. They have `own` axes, and may have one of sites first."""
    if np.ndim(values) > own:
        return values[np.arange(links.n_sites) % len(values)]
    return values * np.ones((links.n_sites, *[1] * own))


def reported(model: AnyModel, links: Topology, values: Any, ranks: Any) -> Any:
    """`values` of the sites of `links`, as the model's results have them.

    Of two like sublattices, the first of `ranks` comes first. Where the results have no axis for
    them, they give the mean.
    """
    values = namespace(values, ranks).asarray(values)
    if links.tiling and has_site_axis(model):
        halves = values[links.tiling.sites.reshape(-1, model.lattice.n_sites)]
        return halves.reshape(-1, *values.shape[1:]) if has_sublattices(model) else halves.mean(0)
    if links.is_finite:
        return values
    return values[ranks[np.array([0, -1])]] if has_sublattices(model) else values.mean(axis=0)

"""Mean field from `Couplings`, for the methods that start from it."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._method import Symmetric
from .._model.operators import annihilation
from .._model.topology import topology_of
from .._results.estimate import exact
from .._support.arrays import frozen
from .._thermal.cell import Cell, SiteSpace
from .._thermal.couplings import Couplings
from .minima import condensate_growth, minima
from .sites import response


@functools.cache
def _space(n_max: int) -> SiteSpace:
    return SiteSpace(annihilation(n_max)[None], np.arange(n_max + 1)[:, None], np.zeros(1, int))


def _cell(couplings: Couplings) -> Cell:
    hamiltonian = couplings.heights * np.eye(couplings.n_max + 1)
    numbers = hamiltonian[None], couplings.floor[None], couplings.J[None, None, None]
    layout = _space(couplings.n_max), topology_of((couplings.c, 1))
    return Cell(*numbers, couplings.temperature, *layout)


def best_order(couplings: Couplings) -> Float[Any, ""]:
    """⟨a⟩ at the global minimum, without its derivative."""
    return abs(minima(_cell(frozen(couplings))).means[0, 0, 0])


def bare_symmetric(couplings: Couplings) -> Symmetric:
    """Isolated sites, whose stability is cJ times their static susceptibility."""
    cell = _cell(couplings)
    sites = response(cell, np.zeros((1, 1)))
    occupation = sites.states[0] ** 2 @ sites.weights[0]
    density = occupation @ np.arange(len(occupation))
    return Symmetric(exact(condensate_growth(cell, sites)), exact(density), occupation[-1], [])

"""Several species of bosons on one lattice."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from .._support.checks import (
    real_array,
    replaceable,
    require_plain,
    suggests_keywords,
    whole_number,
)
from .._support.precision import known
from .crystals import UnitCell
from .cutoff import LARGEST_CUTOFF, attracted, safe_cutoff
from .lattices import Bethe, Graph
from .parameters import brief, require_forward_hopping, require_lattice, with_automatic_cutoff


def _by_species(name: str, value: Any, species: int, places: int | None, place: str) -> Any:
    if places is not None and (hasattr(value, "keys") or hasattr(value, "coords")):
        raise TypeError(
            f"A mixture does not read {name} by label. Pass an array, {place} by {place}."
        )
    array = real_array(name, value, ndim=None)
    if array.shape not in ((), (species,), (places, species)):
        more = "" if places is None else f", or a row of them for each of the {places} {place}s"
        raise ValueError(
            f"{name} has shape {array.shape}, but U is for {species} species. Pass one number for "
            f"all, or one for each{more}."
        )
    return array


class BoseMixture(eqx.Module):
    """Bosons of several species, with `Σ_s U_ss n_s(n_s-1)/2 + Σ_{s<t} U_st n_s n_t` on a site.

    Args:
        lattice: As in `BoseHubbard`.
        J: The hopping amplitude of each species, or one for all. On a `Graph` or a real lattice
            it may have a row for each edge.
        mu: The chemical potential of each species, or one for all. There it may have a row for
            each site.
        U: A symmetric matrix, whose size is the number of species.
        n_max: The largest occupation of each species, or one for all. With `None` they are chosen.
            A site may have up to 128 states with `Bath`, and 400 with `MeanField`.
    """

    lattice: Any
    J: Float[Any, "*edge_and_species"]
    mu: Float[Any, "*site_and_species"]
    U: Float[Any, "species species"]
    _n_max: tuple[int, ...] = eqx.field(static=True)
    _chooses_n_max: bool = eqx.field(static=True)
    potential: ClassVar[None] = None
    _V: ClassVar[None] = None

    @replaceable("_chooses_n_max", with_automatic_cutoff)
    @suggests_keywords
    def __init__(
        self,
        lattice: Bethe | UnitCell | Graph,
        *,
        J: ArrayLike | Sequence,
        mu: ArrayLike | Sequence,
        U: ArrayLike | Sequence,
        n_max: int | Sequence[int] | None = None,
    ) -> None:
        self.lattice, self.U = require_lattice(lattice), real_array("U", U, ndim=None)
        species, values = len(self.U) if self.U.ndim else 0, known(self.U)
        if self.U.shape != (species, species) or species < 2:
            raise ValueError(
                f"U has shape {self.U.shape}. Pass a square matrix for two or more species, such "
                "as [[1, 0.5], [0.5, 1]], or use BoseHubbard for one."
            )
        if values is not None and not np.allclose(values, values.T, rtol=1e-12, atol=0):
            raise ValueError(f"U must be symmetric, but it is {values.tolist()}. Pass U_st = U_ts.")
        edges, sites = (
            (None, None) if isinstance(lattice, Bethe) else (len(lattice.edges), lattice.n_sites)
        )
        self.J = _by_species("J", J, species, edges, "edge")
        self.mu = _by_species("mu", mu, species, sites, "site")
        require_forward_hopping(self.J)
        self._chooses_n_max = n_max is None
        if n_max is None:
            if (values := known((self.J, self.mu, self.U))) is None:
                raise TypeError("n_max cannot be chosen under jit or vmap. Pass n_max.")
            n_max = chosen_cutoffs(lattice, *values, np.inf)
        require_plain("n_max", n_max)
        given: Any = n_max if np.ndim(n_max) else [n_max] * species
        self._n_max = tuple(whole_number("n_max", x, least=1) for x in given)
        if len(self._n_max) != species:
            raise ValueError(f"n_max has {len(self._n_max)} entries. Pass one, or {species}.")
        if (states := math.prod(x + 1 for x in self._n_max)) > LARGEST_CUTOFF:
            raise ValueError(
                f"With n_max={self._n_max} a site has {states} states, and the limit is "
                f"{LARGEST_CUTOFF}. Lower n_max."
            )

    @property
    def n_max(self) -> tuple[int, ...]:
        return self._n_max

    def __repr__(self) -> str:
        shown = (f"{k}={brief(getattr(self, k))}" for k in ("J", "mu", "U", "n_max"))
        return f"BoseMixture({self.lattice}, {', '.join(shown)})"


def chosen_cutoffs(lattice: Any, J: Any, mu: Any, U: Any, beta: Any) -> tuple[int, ...]:
    """For each species as if alone, but for the others' attraction."""
    c = (
        np.bincount(lattice.edges.ravel(), minlength=1).max() or 1
        if isinstance(lattice, Graph)
        else lattice.c
    )
    J, mu = (
        (x * np.ones((1, len(U)))).max(axis=0, initial=low) for x, low in ((J, 0.0), (mu, -np.inf))
    )
    pull = np.maximum(-U, 0) * (1 - np.eye(len(U)))
    mu = attracted(mu, c * J + 1 / beta, np.diag(U), lambda n: pull @ n, "U")
    return tuple(
        safe_cutoff(int(c), *map(float, x), float(beta))
        for x in zip(J, mu, np.diag(U), strict=True)
    )

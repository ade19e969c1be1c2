"""The Bose-Hubbard Hamiltonian."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.arrays import frozen, namespace
from .._support.checks import (
    inverse_temperature,
    optional_whole_number,
    replaceable,
    suggests_keywords,
)
from .._support.eigen import eigh
from .._support.precision import Scalar, has_tracers, known
from .crystals import Kagome, Named, UnitCell, alternation
from .cutoff import (
    CEILING,
    LARGEST_CUTOFF,
    attracted,
    mean_field_site,
    rounding_splits,
    safe_cutoff,
)
from .disorder import Disorder, quantile
from .general import Model
from .lattices import Bethe, Graph, Links
from .mixture import BoseMixture, chosen_cutoffs
from .parameters import (
    brief,
    parameter,
    require_forward_hopping,
    require_lattice,
    with_automatic_cutoff,
)

# The cutoff suits all but this share of a disordered lattice.
_RARE = 1e-4


class BoseHubbard(eqx.Module):
    """`H = Σ_⟨ij⟩ [V n_i n_j - J (a†_i a_j + h.c.)] + Σ_i [U n(n-1)/2 - mu n + potential[n]]`.

    Args:
        lattice: Where the bosons live: `Bethe(c)`, a real lattice such as `Square()`, or a
            `Graph`.
        J: Hopping amplitude, zero or positive.
        mu: Chemical potential.
        U: On-site interaction.
        n_max: Largest occupation; 1 means hard-core bosons. With `None` it follows from the length
            of `potential`, or else is chosen from the parameters, and `solve` raises it as the
            temperature requires.
        potential: Extra energy of each occupation from 0 to `n_max`.
        V: Interaction between neighbours, of either sign.

    On a `Graph` or a real lattice, `J` and `V` may be given for each edge and the others for each
    site. A `Graph` also reads them by label from a dictionary, a pandas Series or a DataArray. On
    `Bethe(c)`, `mu` and `J` may be a `Disorder`. `dataclasses.replace` gives a changed model.
    """

    # Each method takes its own kinds of lattice and parameter, so these are narrowed by dispatch.
    lattice: Any
    J: Float[Any, "*edge"]
    mu: Float[Any, "*site"]
    U: Float[Array, "*site"]
    potential: Float[Array, "*site level"] | None
    # Private, so that `dataclasses.replace` passes `n_max` only if its caller does.
    _n_max: int = eqx.field(static=True)
    _chooses_n_max: bool = eqx.field(static=True)
    # None for a known zero, which then stays known when the model is an argument of `jit`.
    _V: Float[Any, "*edge"] | None = None

    @replaceable("_chooses_n_max", with_automatic_cutoff)
    @suggests_keywords
    def __init__(
        self,
        lattice: Bethe | UnitCell | Graph,
        *,
        J: ArrayLike | Sequence | Mapping | Disorder,
        mu: ArrayLike | Sequence | Mapping | Disorder,
        U: ArrayLike | Sequence | Mapping = 1.0,
        n_max: int | None = None,
        potential: ArrayLike | Sequence | Mapping | None = None,
        V: ArrayLike | Sequence | Mapping = 0.0,
    ) -> None:
        self.lattice = require_lattice(lattice)
        self.J, self.mu = parameter("J", J, lattice), parameter("mu", mu, lattice)
        self.U = parameter("U", U, lattice)
        require_forward_hopping(self.J)
        repulsion = parameter("V", V, lattice)
        self._V = repulsion if has_tracers(repulsion) or np.any(repulsion) else None
        if is_disordered(self) and is_extended(self):
            raise TypeError(
                "A Disorder cannot go with a V or with two sublattices. Draw it on a Graph."
            )
        n_max = optional_whole_number("n_max", n_max, least=1)
        self._chooses_n_max = n_max is None and potential is None
        self.potential = None if potential is None else parameter("potential", potential, lattice)
        if self.potential is not None:
            entries = self.potential.shape[-1]
            if n_max is None and self.potential.shape == (getattr(lattice, "n_sites", None),):
                raise ValueError(
                    "potential has an entry for each site, but it is the energy of each "
                    f"occupation. A trap goes in mu. Or else pass n_max={entries - 1}."
                )
            n_max = max(1, entries - 1) if n_max is None else n_max
            if entries != n_max + 1:
                raise ValueError(
                    f"potential has {entries} entries, but n_max = {n_max} needs "
                    f"{n_max + 1}: one for each occupation from 0 to n_max."
                )
        if n_max is None:
            values = known((self.J, self.mu, self.U, self._V))
            if values is None:
                raise TypeError(
                    "n_max cannot be chosen under jit or vmap, where J, mu and U have no values "
                    "yet. Pass n_max."
                )
            n_max = _chosen_cutoff(lattice, *values, np.inf)
        if n_max > LARGEST_CUTOFF:
            raise ValueError(
                f"n_max must be at most {LARGEST_CUTOFF}, not {n_max}: the work grows as its cube. "
                "Lower n_max, or leave it out to have it chosen."
            )
        self._n_max = n_max

    @property
    def n_max(self) -> int:
        return self._n_max

    @property
    def V(self) -> Float[Any, "*edge"]:
        return np.zeros(()) if self._V is None else self._V

    def __repr__(self) -> str:
        given = {"J": self.J, "mu": self.mu, "U": self.U, "n_max": self.n_max}
        if self.potential is not None:
            given["potential"] = self.potential
        if self._V is not None:
            given["V"] = self._V
        shown = {name: brief(x) for name, x in given.items()}
        return f"BoseHubbard({self.lattice}, {', '.join(f'{k}={v}' for k, v in shown.items())})"


Bosons = BoseHubbard | BoseMixture
AnyModel = Bosons | Model


def _from_neighbours(lattice: Any, strengths: Any, values: Any) -> Any:
    """For each site, the sum over its edges of their strength times the value at the other end."""
    if isinstance(lattice, Bethe):
        return lattice.c * strengths * values
    ends, others = lattice.edges.ravel(), lattice.edges[:, ::-1].ravel()
    return np.bincount(ends, link_hopping(lattice, strengths) * values[others], lattice.n_sites)


def _with_attraction(lattice: Any, J: Any, mu: Any, U: Any, V: Any, beta: Any) -> Any:
    """mu, as it is beside neighbours that are as full as they can be."""
    if V is None or V.min() >= 0:
        return mu
    ones = np.ones(() if isinstance(lattice, Bethe) else lattice.n_sites)
    pull = functools.partial(_from_neighbours, lattice, np.maximum(-V, 0.0))
    return attracted(mu * ones, _from_neighbours(lattice, J, ones) + 1 / beta, U, pull, "V")


def _chosen_cutoff(
    lattice: Bethe | UnitCell | Graph, J: Any, mu: Any, U: Any, V: Any, beta: Any
) -> int:
    mu = _with_attraction(lattice, J, mu, U, V, beta)
    if isinstance(lattice, Bethe):
        J, mu = (float(quantile(x, 1 - _RARE)) for x in (J, mu))
        return safe_cutoff(lattice.c, J, mu, float(U), float(beta))
    links = Links(lattice)
    mu, U, degrees = np.broadcast_arrays(mu, U, np.maximum(links.degrees, 1))
    band = np.bincount(links.target, link_hopping(lattice, J), lattice.n_sites)
    # The sites that are likeliest to hold the most, each as if its neighbours were like it.
    fullness = (mu + band + 1 / beta) / np.maximum(U, 1e-100)
    suspects = {np.argmax(x) for x in (fullness, mu + band, band, -U)}
    return max(
        safe_cutoff(int(degrees[i]), band[i] / degrees[i], float(mu[i]), float(U[i]), float(beta))
        for i in suspects
    )


def link_hopping(graph: Graph | UnitCell, J: Any) -> Float[Any, " link"]:
    """J on each directed edge."""
    return (J * np.ones(len(graph.edges))).repeat(2)


def is_disordered(model: AnyModel) -> bool:
    return isinstance(model, BoseHubbard) and (
        isinstance(model.J, Disorder) or isinstance(model.mu, Disorder)
    )


def has_V(model: AnyModel) -> bool:
    return isinstance(model, BoseHubbard) and model._V is not None


def is_extended(model: AnyModel) -> bool:
    """Whether it is more than one species that only hops, on like sublattices."""
    is_bipartite = isinstance(model.lattice, Bethe) and model.lattice.bipartite
    return has_V(model) or is_bipartite or not isinstance(model, BoseHubbard)


def site_states(model: AnyModel) -> int:
    if isinstance(model, Model):
        return model.site.shape[-1]
    return int(np.prod(np.add(model.n_max, 1)))


def has_sublattices(model: AnyModel) -> bool:
    """Whether its results tell two sublattices apart."""
    if isinstance(model.lattice, UnitCell):
        can_alternate = has_V(model) or isinstance(model, Model)
        return can_alternate and alternation(model.lattice) is not None
    return isinstance(model.lattice, Bethe) and model.lattice.bipartite


def given_by_place(model: Any) -> tuple[bool, bool]:
    """Whether any parameter is given for each site, and any for each edge."""
    if isinstance(model, Model):
        return model.site.ndim > 2, any(map(np.ndim, model._g.values()))
    own = int(isinstance(model, BoseMixture))
    by_site = np.ndim(model.mu) > own or np.ndim(model.U) > 2 * own or np.ndim(model.potential) > 1
    return by_site, np.ndim(model.J) > own or np.ndim(model._V) > 0


def has_site_axis(model: AnyModel) -> bool:
    """Whether its results are given for each site of a graph or cell."""
    lattice = model.lattice
    if not isinstance(lattice, UnitCell) or lattice.n_sites == 1:
        return isinstance(lattice, Graph)
    return isinstance(lattice, Kagome) or not isinstance(lattice, Named) or given_by_place(model)[0]


def has_like_places(model: AnyModel) -> bool:
    """Whether it is given on one site with c like edges."""
    if isinstance(model.lattice, Named):
        return not any(given_by_place(model))
    return isinstance(model.lattice, Bethe)


def can_collapse(model: Bosons) -> Any:
    """Whether an attraction outweighs the repulsion, so that only n_max bounds the density."""
    if isinstance(model, BoseMixture):
        xp, is_soft = namespace(model.U), np.array(model.n_max) > 1
        U = xp.where(np.eye(len(is_soft)) > 0, frozen(model.U), xp.minimum(frozen(model.U), 0.0))
        return eigh(U * np.outer(is_soft, is_soft))[0][0] < 0
    if model.potential is not None or model.n_max == 1:
        return False
    lattice, V = model.lattice, frozen(model.V)
    is_tree = isinstance(lattice, Bethe)
    pull = lattice.c * V if is_tree else link_hopping(lattice, V).sum() / lattice.n_sites
    return (model.U < 0).any() | (model.U.mean() + pull < 0) | (V + model.U.max() < 0).any()


def weight_at_cutoff(model: AnyModel, occupation: Any) -> Any:
    """The largest over the sites, and over the species that are not hard cores."""
    if isinstance(model, Model):  # its states are all there are
        return 0.0
    if isinstance(model, BoseHubbard):
        return occupation[..., -1].max()
    axes, weight = range(-len(model.n_max), 0), 0.0
    for axis in (x for x in axes if model.n_max[x] > 1):
        own = occupation.sum(axis=tuple(x for x in axes if x != axis))
        weight = namespace(own).maximum(weight, own[..., -1].max())
    return weight


def is_uniform(model: AnyModel) -> bool:
    is_plain = not (is_disordered(model) or is_extended(model))
    return is_plain and has_like_places(model) and not has_site_axis(model)


def uniform_problem(
    task: str, model: AnyModel, beta: Scalar, real_lattices: bool = False
) -> tuple[BoseHubbard, Float[Array, ""]]:
    """`checked_problem`, for a task that needs all sites to be alike."""
    model, beta = checked_problem(model, beta)
    is_alike = is_uniform(model)
    if isinstance(model.lattice, UnitCell):  # whose bonds may differ
        is_alike = real_lattices and not (is_extended(model) or given_by_place(model)[0])
    if not is_alike:
        raise TypeError(
            f"{task} needs bosons of one species on Bethe(c), without disorder or V, not "
            f"{model}. Use solve or scan."
        )
    return cast(BoseHubbard, model), beta


def checked_problem(model: AnyModel, beta: Scalar) -> tuple[Any, Float[Array, ""]]:
    """Checks `beta`, and `model` again, since tree operations bypass its constructor.

    A cutoff that the model chose itself is raised to suit the temperature, where values are known.
    """
    if not isinstance(model, AnyModel):
        raise TypeError(f"model must be a BoseHubbard, a BoseMixture or a Model, not {model!r}.")
    beta = inverse_temperature(beta)
    if isinstance(model, Model):
        return varied(model), beta
    if isinstance(model, BoseMixture):
        values = model._chooses_n_max and known((model.J, model.mu, model.U, beta))
        return varied(
            model, n_max=chosen_cutoffs(model.lattice, *values) if values else model.n_max
        ), beta
    rebuild = functools.partial(
        BoseHubbard,
        model.lattice,
        J=model.J,
        mu=model.mu,
        U=model.U,
        potential=model.potential,
        V=model.V,
    )
    rebuilt = rebuild(n_max=model.n_max)
    values = known((rebuilt.J, rebuilt.mu, rebuilt.U, rebuilt._V, beta))
    if model._chooses_n_max and values is not None:
        rebuilt = rebuild(n_max=_chosen_cutoff(model.lattice, *values))
    return rebuilt, beta


def varied(model: AnyModel, **changes: Any) -> Any:
    """`model` with other parameters. A cutoff that it chose itself is chosen again."""
    if model.n_max is None:
        changes.pop("n_max", None)
    return dataclasses.replace(model, **changes)


def on_bethe_lattice(model: AnyModel) -> BoseHubbard:
    """A model on a real lattice, without its loops."""
    return varied(model, lattice=Bethe(model.lattice.c), n_max=model.n_max)


def site_energies(model: BoseHubbard, beta: Scalar) -> tuple[Float[Array, "*site level"], Array]:
    """E(n) above its minimum, and that minimum. Levels out of all reach stop at `CEILING`."""
    if has_like_places(model):
        return local_energies(model, model.mu, model.lattice.c * model.J + 1 / beta)
    mu = model.mu * np.ones(model.lattice.n_sites)
    return local_energies(model, mu, link_hopping(model.lattice, model.J).sum() + 1 / beta)


def local_energies(model: BoseHubbard, mu: Any, reach: Any) -> tuple[Array, Array]:
    """`site_energies` at the given mu. `reach` is the energy that hopping and heat can supply."""
    # Plain numbers stay in NumPy, where a new cutoff compiles nothing.
    xp = namespace(model.U, mu, model.potential, reach)
    n = np.arange(model.n_max + 1.0)
    terms = [xp.asarray(model.U)[..., None] * (n * (n - 1) / 2), -xp.asarray(mu)[..., None] * n]
    if model.potential is not None:
        terms.append(xp.asarray(model.potential))
    return above_minimum(terms, reach)


def above_minimum(terms: list[Any], reach: Any) -> tuple[Array, Array]:
    """The sum of `terms` above its minimum along the last axis, and that minimum."""
    xp = namespace(*terms, reach)
    energies, sizes = (functools.reduce(xp.add, x) for x in (terms, map(xp.abs, terms)))
    # The shift is a constant, so that derivatives stay smooth where two levels cross.
    floor = frozen(energies.min(axis=-1))
    heights = energies - floor[..., None]
    heights = heights - frozen(rounding_splits(heights, sizes))
    scale = reach + xp.sort(heights)[..., 1:2]
    ceiling = frozen(xp.where(scale > 0, CEILING * scale, np.inf))
    return xp.minimum(heights, ceiling), floor


def typical_jumps(model: BoseHubbard, beta: Scalar) -> float | None:
    """A generous mean number of jumps on an edge, or None where the parameters are traced."""
    values = known((model, beta))
    if values is None:
        return None
    model, beta = values
    if isinstance(model.lattice, Graph):
        c = max(1, round(2 * len(model.lattice.edges) / model.lattice.n_sites))
        J, mu = float(np.max(model.J, initial=0.0)), model.mu * np.ones(model.lattice.n_sites)
    else:
        c, J, mu = model.lattice.c, float(quantile(model.J, 0.99)), quantile(model.mu, 0.99)
    heights = np.atleast_2d(local_energies(model, mu, c * J + 1 / beta)[0])
    _, order = mean_field_site(heights[np.argmax(mu)], c, J, float(beta))
    return 2 * float(beta) * J * order**2

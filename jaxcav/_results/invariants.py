"""What holds for every thermal state, and so for every solution, and costs nothing to check."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._model.disorder import Disorder, quantile
from .._model.general import Model
from .._model.hamiltonian import (
    AnyModel,
    BoseHubbard,
    Bosons,
    above_minimum,
    is_disordered,
    local_energies,
    site_states,
)
from .._model.lattices import Bethe
from .._support.arrays import namespace
from .._support.eigen import eigh
from .._support.precision import known
from .remedies import remedy
from .solution import Solution, observables
from .verdicts import Check

# A graph has thousands of noisy numbers, none of which may raise an alarm by chance.
_SIGMAS = 6
# Of a number's natural size: the loosest self-consistency that any method accepts.
_RESOLUTION = 1e-6
_PARTS = ("kinetic_energy", "interaction_energy", "local_energy")
# Total slopes leave a nearly pure state positive only to second order in their correction.
_OVERSHOOT = 1e-2
Numbers = dict[str, Any]


def _over_edges(model: Bosons, strength: Any, ends: Any, values: Float[Any, "place ..."]) -> Any:
    """Per site, the sum over edges of their strength times `ends` of the values at their ends."""
    lattice = model.lattice
    if isinstance(lattice, Bethe):
        return lattice.c / 2 * (strength * ends(values[0], values[-1])).sum()
    # Two sublattices may be two cells, and one site may stand for all.
    first, second = (values[x % len(values)] for x in lattice.edges.T)
    if len(values) > lattice.n_sites:
        first, second = (
            values.reshape(2, lattice.n_sites, *values.shape[1:]).mean(0)[x]
            for x in lattice.edges.T
        )
    return (strength * ends(first, second)).sum() / lattice.n_sites


def _hopping_bound(model: Bosons, numbers: Float[Any, "place species"]) -> Float[Any, ""]:
    """⟨a†b + b†a⟩ is at most ⟨a†a⟩ + ⟨b†b⟩, and likewise with ⟨aa†⟩."""
    J = quantile(model.J, 1.0) if isinstance(model.J, Disorder) else model.J
    return _over_edges(
        model, J[..., None] if isinstance(model, BoseHubbard) else J, operator.add, numbers
    )


def _product_bound(model: Bosons, beta: Any, reach: Any, places: int) -> tuple[Any, Any]:
    """The variational f of sites in their own Gibbs states, and the highest of their levels."""
    if isinstance(model, BoseHubbard):
        heights, floor = local_energies(model, model.mu * np.ones(places), reach)
    else:
        n = np.indices([x + 1 for x in model.n_max]).reshape(len(model.n_max), -1)
        repulsion = ((model.U @ n * n).sum(axis=0) - model.U.diagonal() @ n) / 2
        heights, floor = above_minimum(
            [repulsion, -model.mu * np.ones((places, len(n))) @ n], reach
        )
    xp = namespace(heights, beta)
    weights = xp.exp(-xp.where(heights > 0, beta, 0.0) * heights)
    total = weights.sum(axis=1)
    bound = (floor - xp.log(total) / beta).mean()
    if model._V is not None:
        density = weights @ np.arange(weights.shape[1]) / total
        bound = bound + _over_edges(model, model._V, operator.mul, density)
    return bound, heights.max()


def _violations(
    model: AnyModel, beta: Any, found: dict[str, Any], claims: list[Any], measures_hopping: bool
) -> Iterator[tuple[str, Bool[Any, "..."]]]:
    """An error that is NaN or infinite excuses everything."""
    xp = namespace(*jax.tree.leaves((model, beta, found)))
    value, states = {name: x.value for name, x in found.items()}, site_states(model)
    f, e, S = (value[x] for x in ("free_energy", "energy", "entropy"))
    is_finite = xp.array([xp.isfinite(x).all() for x in value.values()]).all()
    yield "a value is not finite", ~is_finite

    named, highest_f, top = [x for x in _PARTS if x in value], np.inf, 0.0
    if isinstance(model, Model):
        reach, top = (
            1 / beta + sum(abs(g).max(initial=0.0) for g in model._g.values()),
            abs(model.site).max(),
        )
    else:
        n = value["density"].reshape(-1, np.size(model.n_max))
        reach = _hopping_bound(model, np.ones(n.shape)) + 1 / beta
        if not is_disordered(model):
            highest_f, top = _product_bound(
                model, beta, reach, getattr(model.lattice, "n_sites", len(n))
            )
    size = reach + abs(f) + sum(abs(value[x]).mean() for x in named)
    size = size + top * (16 * np.finfo(float).eps / _RESOLUTION)  # an eigensolver's rounding
    sizes = {name: size if "energy" in name else 1.0 for name in found}
    sizes["entropy"] = 1 + size * xp.where(beta < np.inf, beta, 0.0)  # it may be β(e - f)
    noise = {name: _SIGMAS * x.error + _RESOLUTION * sizes[name] for name, x in found.items()}

    # Identities owe nothing to an approximation. Bounds allow for what it says of its own error.
    parts, blur = (sum(x[name].mean() for name in named) for x in (value, noise))
    yield "the energy is not the sum of its parts", abs(e - parts) > noise["energy"] + blur
    blur = noise["free_energy"] + noise["energy"] + noise["entropy"] / beta
    yield "the free energy is not e - TS", abs(f - e + S / beta) > blur

    slack = {
        name: x + sum(y.get(name, 0.0) if isinstance(y, dict) else y * sizes[name] for y in claims)
        for name, x in noise.items()
    }
    is_outside = (-slack["entropy"] > S) | (np.log(states) + slack["entropy"] < S)
    yield "the entropy is negative or too large", is_outside
    yield "the free energy is above that of separate sites", f > highest_f + slack["free_energy"]
    if isinstance(model, Model):
        lowest = eigh(xp.nan_to_num(value["site_state"]))[0][..., 0]
        yield "a probability is negative", lowest < -_OVERSHOOT - slack["site_state"].max()
    else:
        yield from _of_bosons(model, value, noise, slack, measures_hopping)


def _of_bosons(
    model: Bosons, value: Numbers, noise: Numbers, slack: Numbers, measures_hopping: bool
) -> Iterator[tuple[str, Bool[Any, "..."]]]:
    xp, n_max = namespace(*jax.tree.leaves((model, value))), np.ravel(model.n_max)
    n, P, K = value["density"].reshape(-1, len(n_max)), value["occupation"], value["kinetic_energy"]
    total, blur = (x.reshape(len(n), -1).sum(axis=1) for x in (P, noise["occupation"]))
    yield "the probabilities do not add up to 1", abs(total - 1) > blur
    is_outside = (-slack["occupation"] > P) | (1 + slack["occupation"] < P)
    yield "the occupation is negative or too large", is_outside
    blur = slack["density"].reshape(n.shape)
    yield "the density is not between 0 and n_max", (n < -blur) | (n > n_max + blur)
    # ⟨aa†⟩ is 1 - n for hard cores. For the others it is more than n, and bounds nothing new.
    numbers = n + blur, xp.where(n_max == 1, 1 - n, n) + blur
    order = xp.maximum(abs(value["order_parameter"]) - slack["order_parameter"], 0).reshape(n.shape)
    yield "⟨a⟩² is more than the density allows", order**2 > xp.minimum(*numbers)
    yield "the kinetic energy is positive", slack["kinetic_energy"] < K
    if measures_hopping:
        most = xp.minimum(*(_hopping_bound(model, x) for x in numbers)) + slack["kinetic_energy"]
        yield "the kinetic energy is more than the density allows", most < -K


def _violated(*numbers: Any) -> dict[str, Any]:
    return {text: x.any() for text, x in _violations(*numbers)}


# Under `vmap` each small operation would compile on its own.
_compiled = jax.jit(_violated, static_argnums=4)


def invariants(solution: Solution) -> Check:
    record, method = solution.diagnostics, solution.method
    numbers = (
        solution.model,
        solution.beta,
        {
            name: getattr(solution, name)
            for name in (*observables(solution.model), "interaction_energy")
        },
        [record[name] for name in ("truncation", "beyond_loops") if name in record],
    )
    model, beta, found, claims = (plain := known(numbers)) or jax.lax.stop_gradient(numbers)
    with np.errstate(all="ignore"):
        judge = _violated if plain else _compiled
        violated = judge(model, beta, found, claims, method._measures_hopping)

    def complaint() -> str:
        others = tuple(x for x in ("Bath", "Population") if x != type(method).__name__)
        change = method._size_setting and f"change {method._size_setting}"
        return (
            f"No state has these numbers: {', and '.join(x for x in violated if violated[x])}. "
            f"{remedy(model, beta, change, 'move J, mu or beta', methods=others)}"
        )

    return Check(~functools.reduce(operator.or_, violated.values()), complaint)

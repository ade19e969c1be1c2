"""The physical stationary point with a given number of levels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._results.estimate import Estimate
from ..couplings import Couplings
from ..gibbs import gibbs
from ..mean_field import best_order, mean_field_free_energy
from ..stationary import implicit
from . import functional, seeds
from .functional import BathAnsatz, Branch, bare_site, diagonalised, joined, moved
from .search import Point, inverse_hessian, residual_tolerance, search, unvisited

# How a search can end, from worst to best.
NOT_STATIONARY, UNPHYSICAL, FEWER_LEVELS, PHYSICAL = range(4)
_SEED_ORDER = 0.25
# ⟨a⟩ that a converged search can leave behind in the symmetric phase.
_SYMMETRIC = 1e-7


class Seeds(NamedTuple):
    """Baths in the order to try them. `projected` ones are first renormalised at T = 0."""

    baths: Branch
    projected: Bool[Array, " seed"]


class Rung(NamedTuple):
    estimates: dict[str, Estimate]
    ansatz: BathAnsatz
    verdict: Int[Array, ""]
    residual: Float[Array, ""]
    steps: Int[Array, ""]


@functools.partial(jax.jit, static_argnames="levels")
def choose_seeds(couplings: Couplings, levels: int, earlier: BathAnsatz | None) -> Seeds:
    """The likeliest first. `earlier` is a solution nearby, or one with fewer levels."""
    couplings, earlier = jax.lax.stop_gradient((couplings, earlier))
    unit = couplings.energy_unit()
    couplings = couplings.in_units_of(unit)
    mean_field, zero = best_order(couplings), jnp.zeros(())
    order = jnp.maximum(mean_field, _SEED_ORDER)
    cold = jnp.where(couplings.J > 0, couplings.beta * couplings.J, 0.0) > 1
    ordering = (mean_field > 0) & (couplings.c > 2)
    site = functools.partial(seeds.site_in_field, couplings)
    smaller = (levels + 1) // 2

    # Each with its place in the queue.
    options = [
        (seeds.scrambled(couplings, order, levels, 0), True, jnp.where(cold, 1, 5)),
        (site(order, levels), False, jnp.where(ordering, 2, 4)),
        (site(zero, levels), False, 3),
        (seeds.grown(couplings, site(order * ordering, smaller), levels), False, 6),
        (seeds.scrambled(couplings, order, levels, 1), True, 7),
    ]
    if earlier is None:
        options.append((seeds.grown(couplings, site(order * ~ordering, smaller), levels), False, 8))
    else:
        bath = Branch(jnp.diag(earlier.h) / unit, earlier.b)
        if earlier.levels == levels:
            options.append((bath, False, 0))
        else:
            options.append((seeds.grown(couplings, bath, levels), False, 1.5))
    baths, projected, places = jax.tree.map(lambda *x: jnp.array(x), *options)
    queue = jnp.argsort(places)
    return Seeds(jax.tree.map(lambda x: x[queue], baths), projected[queue])


def _hopping_is_negligible(couplings: Couplings) -> Bool[Array, ""]:
    """Whether a bond gains next to nothing, as at J = 0 or in the vacuum."""
    site, temperature = bare_site(couplings), couplings.temperature
    pair = gibbs((joined(site, site, couplings.J),), (1,), temperature).free_energy
    return 2 * gibbs((site.h,), (1,), temperature).free_energy - pair < 1e-7


def _best_point(couplings: Couplings, queue: Seeds, try_all: Array) -> tuple[Point, Array, Array]:
    tolerance = residual_tolerance(couplings)
    ceiling = mean_field_free_energy(couplings, best_order(couplings)) + tolerance / 100
    negligible = _hopping_is_negligible(couplings)

    def attempt(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        best, best_verdict, steps, index = carry
        seed, projected = jax.tree.map(lambda x: x[index], (queue.baths, queue.projected))
        seed = jax.lax.cond(projected, seeds.renormalised, lambda _, x: x, couplings, seed)
        point = search(couplings, seed)
        # The renormalisation drops a level only where the ground state has no use for it.
        complete = point.independent | negligible | (projected & couplings.temperature.cold)
        verdict = jnp.select(
            [
                ~(point.residual <= tolerance),
                ~point.stable | (point.free_energy > ceiling),
                ~complete,
            ],
            [NOT_STATIONARY, UNPHYSICAL, FEWER_LEVELS],
            PHYSICAL,
        ).astype(jnp.int32)
        closer = jnp.where(
            verdict == NOT_STATIONARY,
            point.residual < best.residual,
            point.free_energy < best.free_energy,
        )
        better = (verdict > best_verdict) | ((verdict == best_verdict) & closer)
        kept = jax.tree.map(functools.partial(jnp.where, better), (point, verdict), carry[:2])
        return *kept, steps + point.steps, index + 1

    def unfinished(carry: tuple[Point, Array, Array, Array]) -> Array:
        return ((carry[1] < PHYSICAL) | try_all) & (carry[3] < len(queue.projected))

    first, zero = unvisited(jax.tree.map(lambda x: x[0], queue.baths)), jnp.int32(0)
    return jax.lax.while_loop(unfinished, attempt, (first, zero, zero, zero))[:3]


def _slope(parameters: tuple[Couplings, Branch], step: Array) -> Array:
    couplings, bath = parameters
    return functional.slope(couplings, moved(bath, step))


def _invert(parameters: tuple[Couplings, Branch], _step: Array) -> Callable:
    inverse = inverse_hessian(*parameters)
    return lambda _, change: inverse @ change


def _estimates(couplings: Couplings, bath: Branch) -> dict[str, Estimate]:
    values = functional.thermodynamics(couplings, bath)
    order = jnp.abs(values.order_parameter)  # b → -b is a symmetry
    order = jnp.where(order > _SYMMETRIC, order, 0.0)
    return values._replace(order_parameter=order).estimates(couplings)


@jax.jit
def solve_rung(couplings: Couplings, queue: Seeds, try_all: Bool[Array, ""] | bool) -> Rung:
    """Stops at the first physical point, or with `try_all` takes the one of lowest free energy."""
    frozen = jax.lax.stop_gradient(couplings)
    unit = frozen.energy_unit()
    point, verdict, steps = _best_point(frozen.in_units_of(unit), queue, jnp.asarray(try_all))
    parameters = couplings.in_units_of(unit), point.bath
    no_step = jnp.zeros(len(functional.directions(len(point.bath.h)).h))
    bath = moved(point.bath, implicit(_slope, _invert, parameters, no_step))
    estimates = _estimates(couplings, Branch(bath.h * unit, bath.b))
    ansatz = diagonalised(Branch(point.bath.h * unit, point.bath.b))
    return Rung(estimates, ansatz, verdict, point.residual, steps)


@jax.jit
def solve_dimer(couplings: Couplings) -> Rung:
    """At c = 1 the cavity branch is one bare site, so all its levels make the exact bath."""
    site = bare_site(couplings)
    ansatz = diagonalised(jax.lax.stop_gradient(site))
    verdict = jnp.where(
        jnp.isfinite(couplings.J + couplings.heights.sum()), PHYSICAL, NOT_STATIONARY
    )
    return Rung(_estimates(couplings, site), ansatz, verdict, jnp.zeros(()), jnp.int32(0))


@functools.partial(jax.jit, static_argnames="levels")
def first_seed(couplings: Couplings, levels: int) -> BathAnsatz:
    unit = couplings.energy_unit()
    scaled = jax.lax.stop_gradient(couplings.in_units_of(unit))
    bath = seeds.site_in_field(scaled, jnp.maximum(best_order(scaled), _SEED_ORDER), levels)
    return BathAnsatz(jnp.diag(bath.h) * jax.lax.stop_gradient(unit), bath.b)

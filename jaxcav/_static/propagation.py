"""The static ansatz on a graph: a table for each directed edge, found by belief propagation.

A site's weight is linear in each incoming table, and the free energy is stationary when the table
that the site sends back is proportional to that derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.lattices import Links
from .._results.estimate import Estimate
from .._thermal.sites import Sites
from .convolution import mixed_star_laws
from .functional import StaticAnsatz, log_root_poisson, scaled, totals
from .site_weights import log_site_weights

Tables = Float[Array, "link jumps jumps"]
_SEED_ORDER, _SYMMETRIC = 0.5, 1e-6


class Group(NamedTuple):
    """Sites of similar degree. Their spare places hold a link beyond the last, with no jumps."""

    sites: Int[Array, " site"]
    incoming: Int[Array, "site place"]
    log_weights: Float[Array, "site order"]
    shares: Float[Array, "site order level"]


class Propagated(NamedTuple):
    estimates: dict[str, Estimate]
    ansatz: StaticAnsatz
    changes: Float[np.ndarray, " step"]
    tail: float


def _star(phi: Tables, beta_J: Array, log_weights: Array) -> tuple[Array, tuple[Array, Array]]:
    """ln z_site, the law of the number of arrivals, and ⟨a⟩."""
    size = phi.shape[-1]
    # A tilt that cancels exactly moves the peak of the convolution to the orders that matter.
    typical = jax.lax.stop_gradient(jnp.sum(totals(size) * phi**2) / 2 + 0.1)
    tilt = typical / jnp.maximum(beta_J.sum(), 1e-100)
    factors = jax.vmap(log_root_poisson, (None, 0))(size, tilt * beta_J)
    tables, log_scales = jax.vmap(scaled)(phi, factors)
    norms = jax.lax.stop_gradient(tables.sum(axis=(1, 2)))
    (terms, log_factor), (inserted, log_inserted) = (
        scaled(law + 1e-300, log_weights[q:] - (np.arange(len(law)) + q / 2) * jnp.log(tilt))
        for q, law in enumerate(mixed_star_laws(tables / norms[:, None, None]))
    )
    order = inserted.sum() / terms.sum() * jnp.exp(log_inserted - log_factor)
    log_sum = jnp.log(terms.sum()) + log_factor + jnp.sum(log_scales + jnp.log(norms))
    return log_sum, (terms / terms.sum(), order)


@jax.jit
def _visit(phi: Tables, beta_J: Array, group: Group) -> tuple[Array, Array, Array, Tables]:
    """Each site's ln z, P_n and ⟨a⟩, and the tables that it sends back."""
    still = jnp.zeros_like(phi, shape=(1, *phi.shape[1:])).at[0, 0, 0].set(1.0)
    incoming = (
        jnp.concatenate([phi, still])[group.incoming],
        jnp.append(beta_J, 0.0)[group.incoming],
    )
    weigh = jax.vmap(jax.value_and_grad(_star, has_aux=True))
    (log_sum, (law, order)), slopes = weigh(*incoming, group.log_weights)
    sent = jnp.abs(slopes + slopes.swapaxes(-1, -2))
    sent /= sent.max(axis=(-1, -2), keepdims=True)
    sent /= jnp.linalg.norm(sent, axis=(-1, -2), keepdims=True)
    return log_sum, jnp.einsum("so,sol->sl", law, group.shares), order, sent


def places(links: Links) -> Int[np.ndarray, " site"]:
    """Degrees rounded up to few values, so that little is compiled and a hub stays on its own."""
    return 2 ** np.ceil(np.log2(np.maximum(links.degrees, 2))).astype(int)


_weights = jax.jit(jax.vmap(log_site_weights, (0, None, 0)), static_argnums=1)


def _groups(sites: Sites, links: Links, order: Array, max_jumps: int) -> list[Group]:
    beta, widths, groups = sites.temperature.beta, places(links), []
    noise = jax.ops.segment_sum(sites.hopping**2, sites.target, links.n_sites)
    fields = 1 + beta * jnp.sqrt(sites.fields(order) ** 2 + noise)
    for width in np.unique(widths):
        members = np.flatnonzero(widths == width)
        incoming = np.full((len(members), width), len(links))
        for row, site in zip(incoming, members, strict=True):
            row[: links.degrees[site]] = links.incoming[site]
        weights = _weights(beta * sites.heights[members], int(width * max_jumps), fields[members])
        groups.append(Group(jnp.asarray(members), jnp.asarray(incoming), *weights))
    return groups


def propagate(
    sites: Sites, links: Links, order: Any, max_jumps: int, max_steps: int, tolerance: float
) -> Propagated:
    """From the ⟨a⟩ of mean field."""
    beta, size = sites.temperature.beta, max_jumps + 1
    groups, beta_J = _groups(sites, links, order, max_jumps), beta * sites.hopping
    jumps = beta_J * jnp.maximum(order[sites.source], _SEED_ORDER) ** 2
    phi, changes = np.asarray(jax.vmap(StaticAnsatz.poisson, (None, 0))(size, jumps).phi), []
    while len(changes) < max_steps and not (changes and not changes[-1] > tolerance):
        new = np.zeros((len(links) + 2, size, size))
        for group in groups:
            new[np.asarray(group.incoming) ^ 1] = _visit(phi, beta_J, group)[-1]
        phi, old = new[:-2], phi
        changes.append(np.abs(phi - old).max(initial=0.0))

    unbalanced = np.abs(phi * (1 - np.eye(size))).max(axis=(1, 2), initial=0.0) > _SYMMETRIC
    phi = np.where(unbalanced[:, None, None], phi, phi * np.eye(size))
    back = np.argsort(np.concatenate([group.sites for group in groups]))
    visits = (_visit(phi, beta_J, group)[:3] for group in groups)
    log_sites, occupation, order = (np.concatenate(x)[back] for x in zip(*visits, strict=True))
    order = order * (np.bincount(links.target, unbalanced, links.n_sites) > 0)
    pairs = phi[::2] * phi[1::2]
    overlaps = pairs.sum(axis=(1, 2))
    kinetic = -np.sum(pairs * totals(size), axis=(1, 2)) / overlaps / beta
    reduced = (np.log(overlaps).sum() - log_sites.sum()) / links.n_sites
    energy = (jnp.sum(occupation * sites.heights) + kinetic.sum()) / links.n_sites
    values = map(jnp.asarray, (occupation, order, kinetic, reduced / beta, beta * energy - reduced))
    tail = float(np.max(2 * pairs[:, -1].sum(axis=1) / overlaps, initial=0.0))
    return Propagated(sites.estimates(*values), StaticAnsatz(phi), np.array(changes), tail)  # pyright: ignore

"""The observables of a solution on a graph, and their first derivatives.

The messages follow the parameters so as to stay a fixed point. That is one linear system, solved
with products alone, so its memory grows as the number of edges.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._results.estimate import Estimate
from ..._support.arrays import frozen
from ..._support.linearised import final
from ..._thermal.cell import Cell
from ..._thermal.iteration import linear_solution
from ..message import BROKEN, Matrices
from ..warm.recursion import reconciled
from .engines import expansion
from .layout import SITE, Layout
from .problem import Energies, Messages, Network, Totals
from .warm.remainder import change_of_remainder, remainder

# The largest ⟨a⟩ that a converged search can leave behind in a symmetric component.
_NO_ORDER = 1e-4


def _estimates(
    cell: Cell, network: Network, totals: Totals, missing: Totals | None
) -> dict[str, Estimate]:
    xp, layout, temperature = network.xp, network.layout, cell.temperature
    count, beta = len(cell.heights), temperature.finite_beta
    unit, copies = cell.energy_unit() * frozen(beta) / beta, cell.topology.edge_copies

    def condensate(on_site: Any) -> Any:
        return xp.tensordot(on_site, cell.operators[: cell.species], ((1, 2), (1, 2)))

    order, weights = condensate(totals.on_site), totals.on_site.diagonal(0, 1, 2)
    if missing is not None:
        # The response of a fading condensate diverges, and a rare state's can overshoot.
        most, totals = abs(frozen(order)) / 2, Totals(*map(xp.add, totals, missing))
        order = order + xp.clip(condensate(missing.on_site), -most, most)
        weights = weights + xp.maximum(missing.on_site.diagonal(0, 1, 2), -frozen(weights))
        weights = weights / weights.sum(axis=1, keepdims=True)
    order = abs(order)
    # Elsewhere the phase of a mean that the baths have is arbitrary, and averages out.
    is_ordered = (layout.loops > 1) & (network.periods == BROKEN)
    is_ordered = is_ordered[:, None] & (network.totals(1.0 * (order > _NO_ORDER), SITE) > 0)
    # A free site can have degenerate ground states, of which its star holds only one.
    lowest, is_free = cell.heights == 0, (cell.band() == 0) & bool(temperature.is_zero)
    states = xp.where(is_free, lowest.sum(axis=1), 1)[:, None]
    weights = xp.where(states > 1, lowest / states, weights)

    bonds, free_energy = unit * totals.bonds, unit * totals.free_energy / count
    energy = (copies @ bonds.sum(axis=1) + (weights * cell.heights).sum()) / count
    shift, entropy = reconciled(energy, free_energy, totals.entropy / count, temperature)
    shares = frozen(abs(bonds) / (copies @ abs(bonds).sum(axis=1) + 1e-12 * unit))
    found = cell.estimates(
        weights,
        order * network.spread(is_ordered, SITE),
        bonds + count * shift * shares,
        free_energy,
        entropy + xp.log(1.0 * states).mean(),
    )
    return found | {"energy": found["free_energy"]} if temperature.is_zero else found


def _network(cell: Cell, layout: Layout, periods: Any) -> Network:
    return Network.of(cell, layout)._replace(periods=periods)


def left_out(
    layout: Layout, cell: Cell, messages: Messages, periods: Any, precision: float
) -> tuple[Totals | None, Float[Any, ""]]:
    """What the compression at T > 0 takes from the totals, and a residual if that is no answer."""
    if cell.temperature.is_zero or not messages:
        return None, cell.xp.zeros(())
    return remainder(_network(cell, layout, periods), messages, precision)


compiled_left_out = jax.jit(left_out, static_argnums=(0, 4))


def measured(
    layout: Layout, cell: Cell, messages: Messages, periods: Any, missing: Totals | None
) -> dict[str, Estimate]:
    network = _network(cell, layout, periods)
    return _estimates(
        cell, network, expansion(network, messages).tallied(network, None)[0], missing
    )


def _following(about: Any, energies: Energies) -> Callable[[Energies], list[Matrices]]:
    """The linear map from a change of the energies to that of the messages."""
    if not about.messages:
        return lambda _: []
    origin, network = about.origin(), about.network
    driven = jax.linearize(lambda x: about.mapped(network.with_energies(x), origin), energies)[1]
    linear = jax.linearize(functools.partial(about.mapped, network), origin)[1]
    solvers = linear_solution, linear_solution
    return lambda change: about.changes(
        jax.lax.custom_linear_solve(lambda x: x - linear(x), driven(change), *solvers)
    )


_differentiable = jax.custom_jvp(measured, nondiff_argnums=(0,))


@_differentiable.defjvp
def _derivative(layout: Layout, primals: tuple, tangents: tuple) -> tuple:
    (cell, messages, periods, missing), change = primals, tangents[:1]
    cell = jax.tree.map(
        lambda x: (
            final(x, "On a Graph, with a V or in a mixture") if eqx.is_inexact_array(x) else x
        ),
        cell,
    )
    at = functools.partial(_network, layout=layout, periods=periods)
    energies, push = jax.jvp(lambda x: at(x).energies, (cell,), change)
    about = expansion(at(cell), messages)
    about.prepare(charged=False)
    follow = _following(about, energies)
    changes = follow(push)

    def tallied(energies: Energies, changes: list[Matrices]) -> tuple[Totals, list[Matrices]]:
        return about.tallied(about.network.with_energies(energies), changes)

    none = [jnp.zeros_like(x) for x in changes]
    (totals, _), (rates, slopes) = jax.jvp(tallied, (energies, none), (push, changes))
    more = None if missing is None else change_of_remainder(about.network, slopes, follow)
    return jax.jvp(
        lambda x, *parts: _estimates(x, at(x), *parts),
        (cell, totals, missing),
        (*change, rates, more),
    )


differentiable = jax.jit(_differentiable, static_argnums=0)

"""`Bath.init` and `Bath.free_energy`, which are pure JAX."""

import jax
from jaxtyping import Array, Float

from ..._mean_field.minima import minima
from ..._support.arrays import frozen
from ..._thermal.cell import Cell
from ..state import BathAnsatz
from .branches import from_ansatz
from .star import Star

# The least ⟨a⟩ of a start. A search from a symmetric one could never find a condensate.
_SEED_ORDER = 0.25


def start(cell: Cell, levels: int) -> BathAnsatz:
    cell = frozen(cell)
    xp, unit = cell.xp, cell.energy_unit()
    star = Star.of(scaled := cell.in_units_of(unit))
    star.require_room(levels)
    # At J = 0 every bath is a solution. Derivatives in J need the one that J → 0 picks.
    star = star._replace(J=xp.where(star.J == 0, 1e-5, star.J))
    order = xp.maximum(abs(minima(scaled).means[0, 0, 0]), _SEED_ORDER)
    h, b = star.lowest_levels(order, levels)
    return BathAnsatz(xp.diag(h) * unit, b)


@jax.jit
def _compiled(cell: Cell, ansatz: BathAnsatz) -> Float[Array, ""]:
    return Star.of(cell).free_energy(from_ansatz(ansatz)) + cell.offset[0]


def free_energy(cell: Cell, ansatz: BathAnsatz) -> Float[Array, ""]:
    Star.of(cell).require_room(ansatz.levels)
    return _compiled(cell, ansatz)

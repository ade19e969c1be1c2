"""The numbers that a variational free energy depends on."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.hamiltonian import BoseHubbard, site_energies
from .._support.arrays import namespace
from .._support.precision import Scalar, known


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Temperature:
    """`beta`, and whether it is infinite if that is known before compiling."""

    beta: Float[Array, ""]
    is_zero: bool | None = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(beta: Scalar, *others: Any) -> "Temperature":
        """In JAX if any of `others` is. Under `jit` that conversion hides the value."""
        value, xp = known(beta), namespace(beta, *others)
        return Temperature(xp.asarray(beta), None if value is None else bool(np.isinf(value)))

    @property
    def cold(self) -> Bool[Array, ""]:
        return self.beta == np.inf

    @property
    def finite_beta(self) -> Float[Array, ""]:
        """For formulas whose result is discarded at T = 0, and must not be NaN there."""
        return namespace(self.beta).where(self.cold, 1.0, self.beta)


class Couplings(eqx.Module):
    """A model at a temperature, with E(n) = `heights[n] + floor`."""

    heights: Float[Array, " level"]
    floor: Float[Array, ""]
    J: Float[Array, ""]
    temperature: Temperature
    c: int = eqx.field(static=True)

    @staticmethod
    def of(model: BoseHubbard, beta: Scalar) -> "Couplings":
        """In NumPy, unless any of the numbers is traced."""
        numbers = *site_energies(model, beta), model.J
        heights, floor, J = map(namespace(*numbers, beta).asarray, numbers)
        return Couplings(heights, floor, J, Temperature.of(beta, J), model.lattice.c)

    @property
    def beta(self) -> Float[Array, ""]:
        return self.temperature.beta

    def energy_unit(self) -> Float[Array, ""]:
        """The scale of the problem, from the hopping, the temperature and the lowest gap."""
        xp = namespace(self.heights)
        scale = self.c * self.J + 1 / self.beta + xp.sort(self.heights)[1]
        # An isolated site with two lowest levels at T = 0 has only its higher levels to go by.
        highest = self.heights.max()
        next_gap = xp.where(self.heights > 0, self.heights, highest).min()
        return xp.where(scale > 0, scale, xp.where(highest > 0, next_gap, 1.0))

    def in_units_of(self, unit: Float[Array, ""]) -> "Couplings":
        temperature = Temperature(self.beta * unit, self.temperature.is_zero)
        return Couplings(self.heights / unit, self.floor / unit, self.J / unit, temperature, self.c)

    @property
    def n_max(self) -> int:
        return self.heights.shape[-1] - 1

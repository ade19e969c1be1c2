"""The results of `atoms`. They lie here so that `load` knows them before that is imported."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._results.estimate import Estimate
from .._support.precision import Scalar, known


class Cloud(eqx.Module):
    """The result of `cloud`. Its arrays have the shape of the trap.

    Attributes:
        mu: The chemical potential, from which the trap is taken off.
        beta: The inverse temperature.
        atoms: The sum of the density.
        density: ⟨n⟩.
        parity: The chance of an odd n, which is what a microscope sees.
        variance: ⟨n²⟩ - ⟨n⟩².
        entropy: Of each site, in units of Boltzmann's constant.
        trap: The energy of each site.
        warnings: Why the result cannot be trusted, if it cannot.
    """

    mu: Scalar
    beta: Scalar
    atoms: Scalar
    density: Float[Any, "*site"]
    parity: Float[Any, "*site"]
    variance: Float[Any, "*site"]
    entropy: Float[Any, "*site"]
    trap: Float[Any, "*site"]
    warnings: tuple[str, ...] = eqx.field(static=True)

    @property
    def converged(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        numbers = known(
            (self.atoms, self.mu, self.beta, self.entropy.sum() / (self.atoms + 1e-300))
        )
        if numbers is None or np.ndim(self.mu):
            return f"Cloud of shape {self.trap.shape}"
        line = "{:.6g} atoms at mu={:.6g} and beta={:.6g}, with an entropy of {:.4g} each"
        return "\n".join([line.format(*numbers), *(f"Warning: {x}" for x in self.warnings)])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        beta: The inverse temperature, with its standard error.
        mu: The chemical potential, with its standard error.
        covariance: Of `beta` and `mu`, in that order.
        chi_squared: The sum of the squared residuals over their errors.
        degrees_of_freedom: The number of values, less two.
        cloud: The fitted gas.
        data: The images that were fitted, by name.
        error: Their errors.
        warnings: Why the result cannot be trusted, if it cannot.
    """

    beta: Estimate
    mu: Estimate
    covariance: Float[np.ndarray, "2 2"]
    chi_squared: float
    degrees_of_freedom: int
    cloud: Cloud
    data: dict[str, Float[np.ndarray, "*site"]]
    error: Float[np.ndarray, "*site"]
    warnings: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        line = (
            f"beta={self.beta}, T={1 / self.beta}, mu={self.mu}, "
            f"χ²={self.chi_squared:.1f} for {self.degrees_of_freedom} degrees of freedom"
        )
        return "\n".join([line, *(f"Warning: {x}" for x in self.warnings)])

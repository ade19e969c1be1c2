"""From the observables at a stationary point to a `Solution`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._method import Method, Request
from .._results.estimate import Estimate
from .._results.solution import OBSERVABLES, Solution
from .._support.arrays import namespace
from .couplings import Couplings


class Thermodynamics(NamedTuple):
    """The observables from which the rest follow. The free energy leaves out `Couplings.floor`."""

    occupation: Float[Any, " level"]
    order_parameter: Float[Array, ""]
    kinetic_energy: Float[Array, ""]
    free_energy: Float[Array, ""]
    entropy: Float[Array, ""]

    def estimates(self, couplings: Couplings) -> dict[str, Estimate]:
        xp = namespace(self.occupation)
        density = self.occupation @ np.arange(couplings.n_max + 1.0)
        local_energy = self.occupation @ couplings.heights + couplings.floor
        values = self._asdict() | {
            "density": density,
            "condensate_fraction": self.order_parameter**2 / xp.where(density > 1e-50, density, 1),
            "free_energy": self.free_energy + couplings.floor,
            "local_energy": local_energy,
            "energy": local_energy + self.kinetic_energy,
        }
        return {name: Estimate(value, xp.zeros_like(value)) for name, value in values.items()}


def solution(
    request: Request, method: Method, estimates: dict[str, Any], state: Any, **diagnostics: Any
) -> Solution:
    context = {"model": request.model, "method": method, "beta": request.beta}
    return Solution(
        **dict.fromkeys(OBSERVABLES) | estimates, **context, state=state, diagnostics=diagnostics
    )

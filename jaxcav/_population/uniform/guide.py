"""Steering a cold start to the right size of condensate, which near a transition is slow to find.

The guide acts in the first sweeps alone. A wrong one only makes the warm-up longer.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._bath.solver import rough_order
from ..._mean_field.uniform import bare_symmetric
from ..._model.hamiltonian import BoseHubbard
from ..._results.solution import Solution
from ..._support.precision import Scalar
from ..._thermal.couplings import Couplings
from ..running.history import SweepInfo
from .sweep import PopulationState

STEERED_SWEEPS = 16
Sweep = Callable[[PopulationState, int], tuple[PopulationState, SweepInfo, None]]
# Beyond this stability in mean field, the condensate settles within the sweeps of tuning.
_FAR_FROM_A_TRANSITION = 2.0
# The first sweeps measure only the seeds. A weaker condensate than `_LEAST` could die by chance.
_UNSTEERED, _GAIN, _LEAST = 2, 0.3, 0.05


def expected_order(model: BoseHubbard, beta: Scalar, earlier: Solution | None) -> float:
    """⟨a⟩ of an earlier solution, or else of a small bath. Zero where a guide cannot help."""
    if earlier is not None:
        return float(np.mean(earlier.order_parameter.value))
    couplings = Couplings.of(model, beta)
    is_near = 1 < bare_symmetric(couplings).stability.value < _FAR_FROM_A_TRANSITION
    return rough_order(model, beta, 3) if is_near else 0.0


@jax.jit
def _tilted(state: PopulationState, log_factor: Scalar) -> jax.Array:
    return state.log_weights + log_factor * jnp.abs(state.trajectories.charge)


def steered(sweep: Sweep, order: float) -> Sweep:
    """Favours charged trajectories while ⟨a⟩ is below `order`, and the others while it is above."""

    def guided(state: PopulationState, number: int) -> tuple[PopulationState, SweepInfo, None]:
        state, info, extra = sweep(state, number)
        if _UNSTEERED <= number < STEERED_SWEEPS and info.order_parameter > 0:
            lacking = np.clip(np.log(max(order, _LEAST) / info.order_parameter), -1.0, 1.0)
            state = state._replace(log_weights=_tilted(state, _GAIN * lacking))
        return state, info, extra

    return guided

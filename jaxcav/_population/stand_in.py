"""The coherent field that stands in for missing edges. It sets the noise and never the mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

TUNING_SWEEPS = 24
# Weights have heavy tails when paths are drawn with too few jumps, and only a mild spread with too
# many. So aim above the mean number on a real edge, and keep some even where real ones have none.
_EXCESS, _SPARE_JUMPS = 1.35, 0.3


class StandIn(NamedTuple):
    """The strength of the field, tuned during the warm-up.

    Attributes:
        gauge: The field of one missing edge, in units of J.
        coherent: The part of it that adds up in phase over edges, roughly ⟨a⟩.
        tuning_left: Sweeps until both are frozen.
    """

    gauge: Float[Array, ""]
    coherent: Float[Array, ""]
    tuning_left: Int[Array, ""]

    def field(self, missing: Int[Array, ""] | int) -> Float[Array, ""]:
        coherent = jnp.minimum(self.coherent, self.gauge)
        return jnp.sqrt(missing * (missing - 1) * coherent**2 + missing * self.gauge**2)

    def tuned(
        self, drawn_jumps: Array, real_jumps: Array, order: Array, measured: Bool[Array, ""]
    ) -> "StandIn":
        """Moves towards drawing as many jumps as a real edge has, which best matches the laws."""
        ratio = (_EXCESS * real_jumps + _SPARE_JUMPS) / (drawn_jumps + 1e-3)
        gauge = jnp.clip(self.gauge * jnp.clip(ratio, 0.5, 2.0) ** 0.35, 0.02, 30.0)
        coherent = 0.7 * self.coherent + 0.3 * jnp.minimum(order, gauge)
        active = measured & (self.tuning_left > 0)
        return StandIn(
            jnp.where(active, gauge, self.gauge),
            jnp.where(active, coherent, self.coherent),
            jnp.maximum(self.tuning_left - 1, 0),
        )

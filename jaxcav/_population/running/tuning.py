"""The free settings of a sweep. They decide its noise and never its mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._files.records import stored

TUNING_SWEEPS = 24
# Weights have heavy tails when paths are drawn with too few jumps, and only a mild spread with too
# many. So aim above the mean number on a real edge, and keep some even where real ones have none.
_EXCESS, _SPARE_JUMPS = 0.35, 0.3
_FEWEST_ATTEMPTS, _MOST_ATTEMPTS = 2.0, 24.0


@stored("Tuning")
class Tuning(NamedTuple):
    """The coherent field that stands in for missing edges, and the effort of closing a site.

    Attributes:
        gauge: The field of one missing edge, in units of J.
        coherent: The part of it that adds up in phase over edges, roughly ⟨a⟩.
        attempts: The number of last edges to try on each star, before rounding.
        sweeps_left: Sweeps until all three are frozen.
    """

    gauge: Float[Array, ""]
    coherent: Float[Array, ""]
    attempts: Float[Array, ""]
    sweeps_left: Int[Array, ""]

    @staticmethod
    def first(sweeps: int) -> "Tuning":
        return Tuning._make(map(jnp.asarray, [*np.array([1.0, 0.5, 4.0]), np.int32(sweeps)]))

    def field(self, missing: Int[Array, ""] | int) -> Float[Array, ""]:
        coherent = jnp.minimum(self.coherent, self.gauge)
        return jnp.sqrt(missing * (missing - 1) * coherent**2 + missing * self.gauge**2)

    def improved(
        self,
        drawn_jumps: Array,
        real_jumps: Array,
        order: Array,
        effective_sizes: Array,
        is_uniform: bool = False,
    ) -> "Tuning":
        """Matches the jumps drawn to a real edge's, and the closed site's sample to the others."""
        # Where all edges are alike and nearly coherent, the field is a faithful stand-in.
        doubt = 1 - is_uniform * jnp.minimum(self.coherent / self.gauge, 1.0) ** 2
        ratio = ((1 + _EXCESS * doubt) * real_jumps + _SPARE_JUMPS) / (drawn_jumps + 1e-3)
        gauge = jnp.clip(self.gauge * jnp.clip(ratio, 0.5, 2.0) ** 0.35, 0.02, 30.0)
        coherent = 0.7 * self.coherent + 0.3 * jnp.minimum(order, gauge)
        shortfall = jnp.clip(0.7 * effective_sizes[:-1].min() / effective_sizes[-1], 0.5, 2.0)
        attempts = jnp.clip(self.attempts * shortfall**0.4, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS)
        active = (effective_sizes[-1] > 0) & (self.sweeps_left > 0)
        new = Tuning(gauge, coherent, attempts, self.sweeps_left)
        kept = jax.tree.map(lambda x, old: jnp.where(active, x, old), new, self)
        return kept._replace(sweeps_left=jnp.maximum(self.sweeps_left - 1, 0))

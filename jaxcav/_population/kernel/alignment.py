"""Turning a trajectory so that it suits the star that it joins.

Nearly all the spread of a joined star's weight comes from where the new jumps fall among the old
ones. A harmonic site predicts that as a sum over pairs of jumps, which is cheap for a whole grid of
turns. One turn is drawn by the prediction and its chance is divided out, so a poor prediction costs
only noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support.precision import Scalar, known
from ..._thermal.couplings import Temperature
from ..._thermal.gibbs import Spectrum, response_kernel
from .site import DrivenSite
from .trajectories import Trajectory

# The log of the weight that two jumps gain: by the sign of the new one, by that of the old one, and
# by the steps of the grid by which the new one is later.
Affinity = Float[Array, "2 2 shift"]
# The share of turns that are drawn blindly, which bounds the weights.
_BLIND = 0.05
# A site is harmonic only while its phase is sharp. The variance of the phase saturates here.
_WIDEST_PHASE = 3.0
# The share of a site's free jumps that fits the weights best, and some for a site that has none.
_EFFECTIVE, _FEWEST_JUMPS = 0.7, 0.3
# A decay that is too slow to tell from none.
_FROZEN_RATE = 0.1
SHIFTS, _SHIFTS_PER_HOP = (32, 64, 128), 8


class Harmonic(NamedTuple):
    """A site near its mean state.

    Attributes:
        repulsion: One over its compressibility.
        enhancement: The change of ln⟨a⟩ with its density.
    """

    repulsion: Float[Array, ""]
    enhancement: Float[Array, ""]

    @staticmethod
    def of(site: DrivenSite) -> "Harmonic":
        weights = jax.nn.softmax(-site.energies)
        spectrum = Spectrum(site.energies, site.modes, weights)
        kernel = response_kernel(spectrum, len(weights), Temperature(jnp.ones(()), False))
        number = site.annihilation.T @ site.annihilation
        number -= weights @ number.diagonal() * np.eye(len(weights))
        compressibility = jnp.sum(kernel * number**2) + 1e-6
        order = weights @ site.annihilation.diagonal() + 1e-6
        slope = jnp.sum(kernel * number * site.annihilation) / compressibility
        return Harmonic(1 / compressibility, slope / order)

    def _mode(self, jumps: Float[Array, ""], shifts: int) -> tuple[Affinity, Float[Array, ""]]:
        """Where `jumps` free ones even out the density. Also the variance of the phase."""
        rate = jnp.sqrt(self.repulsion * jumps)
        phase, step = rate / (2 * jumps), rate / shifts
        # An exponential on the circle, averaged over the two cells of the grid.
        decay = jnp.exp(-step * ((np.arange(shifts) - 1) % shifts)) * jnp.expm1(-step) ** 2
        own_cell = (step + jnp.expm1(-step)) * (np.arange(shifts) == 0)
        decay = (own_cell - decay / jnp.expm1(-rate)) / step**2
        even = jnp.clip(self.enhancement / (2 * phase), -1.0, 1.0)
        later, earlier = even + np.array([1.0, -1.0]), even + np.array([-1.0, 1.0])
        ordered = phase * later[:, None, None] * earlier[:, None] * decay
        return ordered + jnp.roll(ordered.swapaxes(0, 1)[..., ::-1], 1, axis=-1), phase

    def affinities(
        self, free: Float[Array, " stage"], across: Float[Array, ""], shifts: int
    ) -> tuple[Float[Array, "stage 2 2 shift"], Affinity]:
        """On sites with so many `free` jumps to a field, and between two with so many `across`.

        The jumps between two sites even out their difference, and nothing evens out their sum.
        """
        jumps = _EFFECTIVE * jnp.append(free, 2 * across) + _FEWEST_JUMPS
        jumps = jnp.append(jumps, _FROZEN_RATE**2 / self.repulsion)
        modes, phases = jax.vmap(lambda x: self._mode(x, shifts))(jumps)
        softening = 1 + phases[:-1, None, None, None] / _WIDEST_PHASE
        bond = (modes[-1] - modes[-2]) / (2 * softening[-1])
        return modes[:-2] / softening[:-1], bond - bond.mean(axis=-1, keepdims=True)


def shifts_for(J: Scalar, beta: Scalar) -> int:
    """The size of the grid in time. It is the smallest where the parameters are traced."""
    J, beta = known((J, beta)) or (0.0, 0.0)
    needed = _SHIFTS_PER_HOP * J * beta
    return next((x for x in SHIFTS if x >= needed - 1e-6), SHIFTS[-1])


def aligned(
    affinity: Affinity,
    star: Trajectory,
    edge: Trajectory,
    directions: Bool[Array, "2"],
    offset: Float[Array, ""],
    choice: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A turn of `edge`, and the log of the factor that makes up for its chance.

    `directions` allows it to run forwards, and backwards. `offset` and `choice` are uniform.
    """
    shifts = affinity.shape[-1]

    def spectrum(jumps: Trajectory, offset: Array | float) -> Array:
        cells = (jumps.times * shifts + offset).astype(jnp.int32) % shifts
        counts = (
            jnp.zeros((2, shifts)).at[1 * (jumps.signs > 0), cells].add(1.0 * (jumps.signs != 0))
        )
        return jnp.fft.rfft(counts)

    felt, new = (jnp.fft.rfft(affinity) * spectrum(star, 0.0)).sum(axis=1), spectrum(edge, offset)
    forwards, backwards = jnp.fft.irfft(
        jnp.stack([felt * new.conj(), felt * new[::-1]]).sum(axis=1), shifts
    )
    scores = jnp.stack([forwards, backwards[::-1]])
    count = shifts * directions.sum()
    likely = jax.nn.softmax(jnp.where(directions[:, None], scores, -jnp.inf), axis=None)
    chances = ((1 - _BLIND) * likely + _BLIND / count * directions[:, None]).ravel()
    drawn = jnp.sum(jnp.cumsum(chances)[:-1] < choice, dtype=jnp.int32)
    drawn = jnp.minimum(drawn, shifts * (1 + directions[1]) - 1)
    return (drawn + offset) / shifts, -jnp.log(chances[drawn] * count)

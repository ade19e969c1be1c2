"""The bare site once all its edges are known. Each function handles one pair of trajectories.

The jumps then fix the occupation path up to a constant, which is summed over exactly.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..pace import count_up
from ..trajectories import Trajectory, merge_step


def occupation_weights(
    potential: Float[Array, " level"],
    star: Trajectory,
    edge: Trajectory,
    log_scale: Float[Array, ""],
    bound: Int[Array, ""] | int,
    block: int = 1,
) -> Float[Array, " level"]:
    """The weight of jumps of zero net charge, over `exp(log_scale)`, shared out by occupation."""
    levels = len(potential)
    n = np.arange(levels, dtype=np.int32)

    # A path that fits spans at most `levels` heights, so heights can be tallied modulo that.
    def tally(slot: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        taken, last, height, low, high, dwell, crossings = carry
        time, sign, taken = merge_step(star, edge, jnp.asarray(slot, jnp.int32), taken)
        time, after = jnp.minimum(time, 1.0), height + sign
        dwell += jnp.where(n == height % levels, time - last, 0.0)
        crossings += jnp.where((sign != 0) & (n == jnp.maximum(height, after) % levels), 1.0, 0.0)
        return (
            taken,
            time,
            after,
            jnp.minimum(low, after),
            jnp.maximum(high, after),
            dwell,
            crossings,
        )

    zero = jnp.int32(0)
    start = (zero, jnp.zeros(()), zero, zero, zero, jnp.zeros(levels), jnp.zeros(levels))
    *_, low, high, dwell, crossings = count_up(bound + 1, tally, start, block)

    level = (n[:, None] + n) % levels  # by initial occupation and height
    log_weight = np.log(np.maximum(level, 1)) / 2 @ crossings - potential[level] @ dwell
    weight = jnp.where((n + low >= 0) & (n + high < levels), jnp.exp(log_weight - log_scale), 0.0)
    return dwell[(n[:, None] - n) % levels] @ weight


def annihilation_weight(
    potential: Float[Array, " level"],
    star: Trajectory,
    edge: Trajectory,
    log_scale: Float[Array, ""],
    bound: Int[Array, ""] | int,
    block: int = 1,
) -> Float[Array, ""]:
    """The weight of jumps of net charge +1 and one operator a, averaged over the time of a."""
    root = np.sqrt(np.arange(len(potential), dtype=float))
    gap = jnp.abs(jnp.diff(potential))

    def raised(x: Array) -> Array:
        return jnp.pad(x[:, :-1], ((0, 0), (1, 0))) * root

    def lowered(x: Array) -> Array:
        return jnp.pad((x * root)[:, 1:], ((0, 0), (0, 1)))

    # The two rows hold the paths before and after a has acted, by their present occupation.
    def advance(slot: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        taken, last, paths, log_size = carry
        time, sign, taken = merge_step(star, edge, jnp.asarray(slot, jnp.int32), taken)
        time = jnp.minimum(time, 1.0)
        size = jnp.maximum(paths.max(), jnp.finfo(paths.dtype).tiny)
        decay = jnp.exp((last - time) * potential) / size
        exponent = jnp.maximum(gap * (time - last), 1e-30)
        window = (last - time) * jnp.expm1(-exponent) / exponent
        acted = (paths[0] * root)[1:] * jnp.maximum(decay[1:], decay[:-1]) * window
        paths = paths * decay + jnp.pad(acted[None], ((1, 0), (0, 1)))
        paths = jnp.where(sign > 0, raised(paths), jnp.where(sign < 0, lowered(paths), paths))
        return taken, time, paths, log_size + jnp.log(size)

    paths = jnp.zeros((2, len(potential))).at[0].set(1.0)
    start = (jnp.int32(0), jnp.zeros(()), paths, jnp.zeros(()))
    _, _, paths, log_size = count_up(bound + 1, advance, start, block)
    return jnp.exp(jnp.log(paths[1].sum()) + log_size - log_scale)

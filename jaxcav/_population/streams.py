"""Random numbers inside the kernels' loops.

Each trajectory gets a 64-bit seed from the sweep's key and reads the SplitMix64 sequence of that
seed (Steele, Lea and Flood, 2014) by position. A draw is a few integer operations, does not depend
on the capacity or the order of the lanes, and is the same in the C++ kernel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt64

Seed = UInt64[Array, ""]


def seeds(key: PRNGKeyArray, count: int) -> UInt64[Array, " count"]:
    return jax.random.bits(key, (count,), jnp.uint64)


def uniform(seed: Seed, position: Int[Array, ""] | int) -> Float[Array, ""]:
    """A number strictly between 0 and 1."""
    bits = seed + jnp.asarray(position + 1, jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> 31)
    return ((bits >> 12).astype(jnp.int64).astype(jnp.float64) + 0.5) * 2.0**-52

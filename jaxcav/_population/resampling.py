"""Systematic resampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray


class Resampled(NamedTuple):
    """Rows drawn in proportion to their weights, the log of the mean weight, and its evenness."""

    rows: Int[Array, " size"]
    log_mean: Float[Array, ""]
    effective_size: Float[Array, ""]


def effective_size(weights: Float[Array, " size"]) -> Float[Array, ""]:
    weights = weights / jnp.maximum(weights.max(), jnp.finfo(weights.dtype).tiny)
    return weights.sum() ** 2 / jnp.maximum(jnp.sum(weights**2), 1.0)


def resample(key: PRNGKeyArray, log_weights: Float[Array, " size"]) -> Resampled:
    size, peak = len(log_weights), log_weights.max()
    weights = jnp.exp(log_weights - peak)
    running = jnp.cumsum(weights)
    # Row i fills the places up to ends[i]; counting the ends passed avoids a search.
    ends = jnp.floor(running * (size / running[-1]) + jax.random.uniform(key)).astype(jnp.int32)
    passed = jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop")
    rows = jnp.minimum(jnp.cumsum(passed, dtype=jnp.int32), size - 1)
    return Resampled(rows, peak + jnp.log(running[-1] / size), effective_size(weights))

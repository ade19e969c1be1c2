"""Code that runs at once on NumPy arrays, and as a JAX program on JAX's."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, and else `numpy`."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def loop(
    xp: Any, unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def take(tree: State, places: Any) -> State:
    """Rows of every array in `tree`."""
    return jax.tree.map(lambda x: x[places], tree)


def segment_sum(values: Any, segments: Any, count: int) -> Any:
    if namespace(values, segments) is jnp:
        return jax.ops.segment_sum(values, segments, count)
    total = np.zeros((count, *values.shape[1:]))
    np.add.at(total, segments, values)
    return total


def frozen(tree: State) -> State:
    """`tree` without derivatives."""
    return jax.lax.stop_gradient(tree) if namespace(*jax.tree.leaves(tree)) is jnp else tree

"""One definition of an algorithm for plain numbers and for tracers.

Small dense problems whose shapes change as they go would spend their time compiling. Code written
with these helpers runs at once in NumPy when it is given NumPy arrays, and becomes one JAX program
when it is given JAX arrays, as under `jit` and `vmap`.
"""

import functools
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


def repeat(
    xp: Any, first: int, stop: int, step: Callable[[Any, State], State], state: State
) -> State:
    if xp is jnp and stop > first:
        return jax.lax.fori_loop(first, stop, step, state)
    for count in range(first, stop):
        state = step(count, state)
    return state


def branch(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if namespace(condition) is jnp:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def choose(condition: Any, if_true: State, if_false: State) -> State:
    """`branch` between two trees that are already computed."""
    if namespace(condition) is jnp:
        return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
    return if_true if condition else if_false


def take(tree: State, places: Any) -> State:
    """Rows of every array in `tree`."""
    xp = namespace(places)
    return jax.tree.map(lambda x: (x if xp is np else jnp.asarray(x))[places], tree)


def put(tree: State, places: Any, rows: State) -> State:
    """`tree` with these rows. NumPy arrays are changed in place."""

    def one(array: Any, values: Any) -> Any:
        if namespace(array, values, places) is jnp:
            return jnp.asarray(array).at[places].set(values)
        array[places] = values
        return array

    return jax.tree.map(one, tree, rows)


def added(array: Any, places: Any, rows: Any) -> Any:
    """`put` that adds, also where `places` repeat."""
    if namespace(array, places, rows) is jnp:
        return jnp.asarray(array).at[places].add(rows)
    np.add.at(array, places, rows)
    return array


def each(function: Callable[..., Any], *batches: Any) -> Any:
    """`jax.vmap`, or a loop that stacks its results."""
    leaves, structure = jax.tree.flatten(batches)
    if namespace(*leaves) is jnp:
        return jax.vmap(function)(*batches)
    rows = [function(*structure.unflatten(row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


def segment_sum(values: Any, segments: Any, count: int) -> Any:
    if namespace(values, segments) is jnp:
        return jax.ops.segment_sum(values, segments, count)
    total = np.zeros((count, *values.shape[1:]))
    np.add.at(total, segments, values)
    return total


def frozen(tree: State) -> State:
    """`tree` without derivatives."""
    return jax.lax.stop_gradient(tree) if namespace(*jax.tree.leaves(tree)) is jnp else tree

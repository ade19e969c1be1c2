"""Double precision whatever the caller's setting, and telling tracers from numbers."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

Tree = TypeVar("Tree")
Scalar = Float[Array, ""] | Float[np.ndarray, ""] | float


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on plain numbers."""
    # Naming a value runs nothing. Any real operation would make the default GPU reserve its memory.
    return isinstance(checkpoint_name(False, "is_staging"), jax.core.Tracer)


def known(tree: Tree) -> Tree | None:
    """`tree` as NumPy arrays: known eagerly and under `grad`, None under `jit` and `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def to_numpy(tree: Tree) -> Tree:
    """Moves results to NumPy, where arithmetic keeps them float64. Tracers stay as they are."""

    def convert(leaf: Any) -> Any:
        is_result = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf)[()] if is_result else leaf

    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def float64(*inputs: Any) -> Iterator[None]:
    """Scopes x64 around an entry point. A trace begun in float32 cannot be repaired from inside."""
    if not jax.enable_x64.value and (has_tracers(inputs) or is_staging()):
        raise RuntimeError(
            "jaxcav computes in float64, but it was called under jit, vmap or grad with x64 off. "
            'Put jax.config.update("jax_enable_x64", True) at the start of the program, or call '
            "the transformed function inside `with jax.enable_x64():`."
        )
    with jax.enable_x64(True):
        yield

"""`eigh` for batches, which on a CPU go to LAPACK a few matrices at a time.

jaxlib spreads a large batch over XLA's threads, and waits for them from one of those threads. When
as many such calls run at once as there are threads, all wait for ever. Beyond 64 cores one call has
also been seen to corrupt the heap (https://github.com/jax-ml/jax/issues/39292).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .arrays import namespace
from .memory import running_device

# Matrices in one call, and their number times the cube of their size: too little to be spread.
_MOST_AT_ONCE, _MOST_WORK = 64, 4000
Matrices = Float[Array, "*batch state state"]


@custom_vmap
def _in_groups(matrices: Matrices) -> tuple:
    *batch, size, _ = matrices.shape
    flat = matrices.reshape(-1, size, size)
    group = int(np.clip(_MOST_WORK // size**3, 1, _MOST_AT_ONCE))
    if len(flat) <= group:
        return tuple(jnp.linalg.eigh(matrices))
    whole = jnp.pad(flat, ((0, -len(flat) % group), (0, 0), (0, 0)))
    parts = jax.lax.map(jnp.linalg.eigh, whole.reshape(-1, group, size, size))
    flats = (x.reshape(-1, *x.shape[2:])[: len(flat)] for x in parts)
    return tuple(x.reshape(*batch, *x.shape[1:]) for x in flats)


@_in_groups.def_vmap
def _batched(_size: int, _is_batched: Any, matrices: Matrices) -> tuple[tuple, tuple]:
    return _in_groups(matrices), (True, True)


def eigh(matrices: Any) -> Any:
    """In NumPy or in JAX, as `matrices` is. Not to be differentiated."""
    if namespace(matrices) is np:
        return np.linalg.eigh(matrices)
    return (_in_groups if running_device().platform == "cpu" else jnp.linalg.eigh)(matrices)

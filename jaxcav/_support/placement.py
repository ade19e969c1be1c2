"""Where work runs: on the device that the caller names, or else on the kind that suits it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import PRNGKeyArray

from .memory import running_device
from .precision import is_staging

_is_numpy_only = contextvars.ContextVar("numpy_only", default=False)


@jax.tree_util.register_static
class Platform(str):
    """A name such as "cpu". It is no leaf, so a solution that holds it can still enter `jit`."""


def platform_of(result: Any) -> Platform | None:
    """What computed an array, if that is known. NumPy's come from the CPU."""
    if isinstance(result, jax.core.Tracer):
        return None
    devices = result.devices() if isinstance(result, jax.Array) else ()
    return Platform(next((device.platform for device in devices), "cpu"))


def named_device() -> Any:
    """The caller's `jax.default_device`: a device, the name of a platform, or None."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]


def devices_for(is_wide: bool) -> list[Any]:
    """The local devices that may take some work. Only wide work can fill an accelerator."""
    named = named_device()
    if named is not None:
        return jax.local_devices(backend=named) if isinstance(named, str) else [named]
    default = jax.local_devices()  # JAX reports a plugin that fails to start only once, here
    if not is_wide:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.local_devices(backend="cpu")
    return default


@contextlib.contextmanager
def running_on(device: Any, *inputs: Any) -> Iterator[None]:
    """Scopes `device` around an entry point. Under `jit` and `vmap` JAX's own rules decide."""
    tracers = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.core.Tracer))
    with contextlib.ExitStack() as stack:
        if not is_staging() and all(x.to_concrete_value() is not None for x in tracers):
            if not jax.sharding.get_abstract_mesh().empty:
                # The caller's mesh would repeat the work on all its devices, and clash with ours.
                with contextlib.suppress(ValueError):  # under grad it cannot be left
                    stack.enter_context(jax.set_mesh(None))
            if device != running_device():  # naming even the same device would recompile
                stack.enter_context(jax.default_device(device))
        yield


def unattached(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that is committed to a device or a mesh would draw all the work there."""
    if isinstance(key, jax.core.Tracer) or is_staging():
        return key
    data: Any = np.asarray(jax.random.key_data(key))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))


def is_accelerated() -> bool:
    """Whether the caller has named a device other than the CPU."""
    named = None if _is_numpy_only.get() else named_device()
    return named is not None and getattr(named, "platform", named) != "cpu"


@contextlib.contextmanager
def numpy_only() -> Iterator[None]:
    token = _is_numpy_only.set(True)
    try:
        yield
    finally:
        _is_numpy_only.reset(token)


def on_named_device(array: Any) -> Any:
    """A NumPy array, moved to the accelerator that the caller has named, if there is one."""
    return jax.numpy.asarray(array) if is_accelerated() else array

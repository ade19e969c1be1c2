"""The choice between the JAX kernel and its C++ twin."""

import dataclasses
import functools
from typing import Any

import jax

from . import kernel
from .native import build, calls

KERNELS = ("auto", "jax", "cpp")
# Closing a star is cheap and noisy, so each one is tried with several last edges.
CLOSING_ATTEMPTS = 4


@dataclasses.dataclass(frozen=True)
class Backend:
    """The operations of `kernel.py`. With `native`, code lowered for a CPU calls C++ instead."""

    native: bool

    def _run(self, operation: str, *arrays: Any, **settings: int) -> Any:
        definition = functools.partial(getattr(kernel, operation), **settings)
        if not self.native:
            return definition(*arrays)
        twin = functools.partial(getattr(calls, operation), **settings)
        return jax.lax.platform_dependent(*arrays, cpu=twin, default=definition)

    def join(self, *arrays: Any) -> Any:
        return self._run("join", *arrays)

    def emit(self, *arrays: Any, capacity: int) -> Any:
        return self._run("emit", *arrays, capacity=capacity)

    def close(self, *arrays: Any) -> Any:
        return self._run("close", *arrays, attempts=CLOSING_ATTEMPTS)

    @property
    def name(self) -> str:
        return "cpp" if self.native else "jax"


def choose_backend(wish: str, n_max: int) -> Backend:
    if wish == "jax":
        return Backend(native=False)
    on_cpu = jax.default_backend() == "cpu"
    obstacle = build.register(n_max + 1) if on_cpu else "the default device is not a CPU"
    if obstacle and wish == "cpp":
        raise RuntimeError(f'kernel="cpp" is not available: {obstacle}. Or use kernel="auto".')
    return Backend(native=obstacle is None)

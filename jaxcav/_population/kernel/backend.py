"""The choice between the JAX kernel and its C++ twin."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from ..._support.memory import running_device
from . import operations
from .alignment import SHIFTS
from .native import build, calls
from .pace import Pace, pace_on
from .sharding import Shards
from .streams import seeds

KERNELS = ("auto", "jax", "cpp")
_reported: list[str] = []
# Places among the arguments of the operations: those with an entry for each row of the result, and
# the `shared_seed` of `close`.
_BY_ROW, _SHARED_SEED = {"join": (2, 4, 5), "emit": (2, 3), "close": (2, 4)}, 5


@dataclasses.dataclass(frozen=True)
class Backend:
    """The functions of `operations.py`. With `native`, code lowered for a CPU calls C++ instead.

    Only `portable` code may then be lowered for anything else, which takes seconds more to trace.
    `shifts` is the grid on which edges are aligned.
    """

    native: bool
    shards: Shards = Shards()
    pace: Pace = Pace()
    portable: bool = False
    shifts: int = SHIFTS[0]

    def _run(self, operation: str, *arrays: Any, **settings: int) -> Any:
        definition = functools.partial(getattr(operations, operation), pace=self.pace, **settings)
        if not self.native:
            return definition(*arrays)
        twin = functools.partial(getattr(calls, operation), **settings)
        if not self.portable:
            return twin(*arrays)
        return jax.lax.platform_dependent(*arrays, cpu=twin, default=definition)

    def align(self, *arrays: Any, levels: int) -> Any:
        return self._run("align", *arrays, levels=levels)

    def join(self, *arrays: Any) -> Any:
        return self._run("join", *arrays)

    def emit(self, *arrays: Any, capacity: int) -> Any:
        return self._run("emit", *arrays, capacity=capacity)

    def close(self, *arrays: Any) -> Any:
        return self._run("close", *arrays)

    def pair(self, *arrays: Any) -> Any:
        return self._run("pair", *arrays)

    @property
    def name(self) -> str:
        return "cpp" if self.native else "jax"


class SplitBackend(Backend):
    """For code that holds whole populations on every device of the mesh.

    Each device takes a share of the rows of an operation, and all of them gather the results.
    """

    def _run(self, operation: str, *arrays: Any, **settings: int) -> Any:
        shards, run = self.shards, functools.partial(super()._run, operation, **settings)
        by_row = _BY_ROW[operation]
        if shards.mesh is None or len(arrays[by_row[0]]) % shards.count:
            return run(*arrays)

        def share(*arrays: Any) -> Any:
            own = [shards.own_rows(x) if i in by_row else x for i, x in enumerate(arrays)]
            if operation == "close":  # with one shared seed, all devices would try the same edges
                key = jax.random.key(own[_SHARED_SEED].astype(jnp.int64))
                own[_SHARED_SEED] = seeds(shards.own_key(key), 1)[0]
            return run(*own)

        return shards.gathered(share, *arrays)


def _warn_once(obstacle: str) -> None:
    """Once for all `n_max`, and whatever the caller's filters."""
    if not _reported:
        _reported.append(obstacle)
        warnings.warn(
            f"Population runs up to ten times slower without its C++ kernel: {obstacle}. Name a "
            'working compiler in CXX, or pass kernel="jax" to go without.',
            RuntimeWarning,
            stacklevel=3,
        )


def choose_backend(wish: str, n_max: int, mesh: Mesh | None = None) -> Backend:
    """For the devices of `mesh`, or else for the running one."""
    shards = Shards.over(mesh)
    device = shards.own_device or running_device()
    if wish == "jax":
        return Backend(False, shards, pace_on(mesh))
    is_cpu = device.platform == "cpu"
    obstacle = build.register(n_max + 1) if is_cpu else f"it runs on a CPU, and not on {device}"
    if obstacle and wish == "cpp":
        raise RuntimeError(f'kernel="cpp" is not available: {obstacle}. Or use kernel="auto".')
    if obstacle and is_cpu and obstacle != build.NO_COMPILER:  # having none is no fault
        _warn_once(obstacle)
    return Backend(obstacle is None, shards, pace_on(mesh))

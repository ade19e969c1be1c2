"""`save` and `load`."""

import os
from typing import Any

from .._files.atomic import checked_path
from .._files.clouds import Cloud, Fit
from .._files.solutions import read_solution, write_solution
from .._results.solution import Solution
from .._support.checks import suggests_keywords
from .._support.precision import has_tracers


@suggests_keywords
def save(path: str | os.PathLike, solution: Solution | Cloud | Fit) -> None:
    """Writes one HDF5 file with the model, the settings, the results and the restart state.

    It also takes a `Cloud` or a `Fit` from `atoms`.

    A file already at `path` is replaced, and only once the new one is whole. It keeps its
    permissions. Under `jax.distributed`, any or all of the processes may call this, and each
    returns once the file is whole.
    """
    if not isinstance(solution, Solution | Cloud | Fit):
        raise TypeError(
            f"solution must be a Solution, a Cloud or a Fit, not a {type(solution).__name__}. "
            "The order is save(path, solution), and a scan has its own to_netcdf."
        )
    if has_tracers(solution):
        raise TypeError("solution is being traced. Call save outside jit, vmap and grad.")
    write_solution(checked_path("path", path), solution)


@suggests_keywords
def load(path: str | os.PathLike) -> Any:
    """What `save` wrote to a file, or the solution in the checkpoint of a finished run.

    A method's `optimizer` and `mesh` are not stored, and come back as `None`.
    """
    return read_solution(path)

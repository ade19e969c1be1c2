"""Writing and reading the file of a finished solution, or of another result."""

import collections
import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

import jax

from . import hdf5
from .atomic import checked_path
from .ranks import first_answer

_writes: collections.Counter[Path] = collections.Counter()


def write_solution(path: Path, solution: Any, call: str = "") -> None:
    """Every process that asks writes, so none needs to know what the others do, or to wait."""
    hdf5.write(path, solution, call)
    if jax.process_count() > 1:
        _writes[path] += 1
        summary = hashlib.sha256(repr(solution).encode()).hexdigest()
        if first_answer(f"write {_writes[path]} of {path}", summary) != summary:
            warnings.warn(
                f"Process {jax.process_index()} and another wrote different solutions to {path}. "
                "If they share that folder, only the last is kept. Put jax.process_index() in the "
                "path.",
                RuntimeWarning,
                stacklevel=4,
            )


def read_solution(path: str | os.PathLike) -> Any:
    content, _ = hdf5.read("path", checked_path("path", path))
    if isinstance(content, dict):
        raise ValueError(
            f"path={path} is the checkpoint of an unfinished run. Repeat the call of solve that "
            "wrote it, which goes on from there."
        )
    return content

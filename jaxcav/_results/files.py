"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def checked_path(name: str, path: Any) -> Path:
    """Fails now, and not after the work whose result was to be written."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, not {path!r}.")
    file = Path(os.path.realpath(Path(path).expanduser()))
    if file.is_dir():
        raise IsADirectoryError(f"{name}={path} is a folder. Name a file in it.")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder of {name}={path} does not exist. Create it first.")
    return file


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a file to write, which then takes the place of `path` in one step."""
    draft = path.with_name(f".{path.name}.draft")  # one name, so kills leave one file at most
    try:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

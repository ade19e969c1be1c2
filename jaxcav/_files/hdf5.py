"""The HDF5 files of `save` and of checkpoints.

A record's dictionaries are groups, its arrays datasets, and its other entries attributes.
"""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from .atomic import replacing
from .records import KIND, UnknownKind, decode, encode

FORMAT, FORMAT_VERSION = "jaxcav", 2
_HEADER = ("format", "format_version", "jaxcav_version", "call")
_WORTH_CHUNKS = 512  # bytes


def _put(group: Any, record: dict[str, Any], compress: bool) -> None:
    for name, value in record.items():
        if isinstance(value, dict):
            _put(group.create_group(name, track_order=True), value, compress)
        elif not isinstance(value, np.ndarray):
            group.attrs[name] = value
        elif value.nbytes < _WORTH_CHUNKS:
            group[name] = value
        else:
            packing = {"compression": "gzip", "shuffle": True} if compress else {}
            group.create_dataset(name, data=value, fletcher32=True, **packing)


def _get(group: Any) -> dict[str, Any]:
    record = {k: x.item() if isinstance(x, np.generic) else x for k, x in group.attrs.items()}
    return record | {k: _get(x) if hasattr(x, "keys") else x[...] for k, x in group.items()}


class _Overtaken(Exception):
    """Another process has finished the same call."""


def _holds_solution(path: Path, call: str) -> bool:
    import h5py

    with contextlib.suppress(OSError), open(path, "rb") as raw, h5py.File(raw, "r") as file:
        return file.attrs.get("call") == call and file.attrs.get(KIND) == "Solution"
    return False


def write(path: Path, content: Any, call: str = "", finished: bool = True) -> None:
    """`call` describes the call that a checkpoint belongs to.

    Unfinished content is not compressed, and never takes the place of that call's solution.
    """
    import h5py

    header = dict(zip(_HEADER, (FORMAT, FORMAT_VERSION, __version__, call), strict=True))
    with contextlib.suppress(_Overtaken), replacing(path) as draft:
        # From this version on, HDF5 keeps checksums of its own tables. No one shares the draft.
        with h5py.File(draft, "w", libver=("v108", "v108"), locking=False) as file:
            _put(file, encode(content) | header, finished)
        if not finished and _holds_solution(path, call):
            raise _Overtaken


def read(name: str, path: Path) -> tuple[Any, str]:
    """The content and the call. `name` is that of the argument that gave the path."""
    import h5py

    with open(path, "rb") as raw:  # a missing or forbidden file gets the system's own words
        is_hdf5 = raw.read(8) == b"\x89HDF\r\n\x1a\n"
    foreign = ValueError(f"{name}={path} was not written by jaxcav's save or checkpoint. Check it.")
    if not is_hdf5:
        raise foreign
    try:
        # Given an open file, HDF5 takes no lock. None is needed, as files are replaced whole.
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise foreign
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:  # pyright: ignore
                raise ValueError(
                    f"{name}={path} has format {version}, from jaxcav "
                    f"{file.attrs['jaxcav_version']}. This is {__version__}, which reads up to "
                    f"format {FORMAT_VERSION}. Upgrade jaxcav."
                )
            record = _get(file)
        return decode({k: x for k, x in record.items() if k not in _HEADER}), record["call"]
    except UnknownKind as error:
        raise ValueError(
            f"{name}={path} holds a {error}, which jaxcav {__version__} does not know. Upgrade "
            "jaxcav."
        ) from error
    except (OSError, KeyError, RuntimeError, TypeError, SyntaxError, OverflowError) as error:
        raise ValueError(
            f"{name}={path} is truncated or damaged ({error}). Unless another program is still "
            "writing it, restore it from a copy, or solve again."
        ) from error

"""Objects as nested dictionaries of arrays and text, which is what files hold of them.

A file names each class by its name in `_CLASSES`, and its parts by their field names without
leading underscores. Both belong to the file format: after a change to either, `decode` must still
accept the old ones.
"""

import ast
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._model.crystals import Cubic, Honeycomb, Kagome, Named, Square, Triangular, UnitCell
from .._model.disorder import Disorder
from .._model.general import Model, Terms
from .._model.hamiltonian import BoseHubbard
from .._model.lattices import Bethe, Graph
from .._model.mixture import BoseMixture
from .._results.estimate import Estimate, exact
from .._results.solution import Distribution, Solution
from .._support.placement import Platform
from .clouds import Cloud, Fit

Class = TypeVar("Class", bound=type)
KIND = "kind"
# These lie below this module. The classes above it enter themselves with `stored`.
_CLASSES: dict[str, type] = {
    "Bethe": Bethe,
    "Graph": Graph,
    "Square": Square,
    "Cubic": Cubic,
    "Triangular": Triangular,
    "Honeycomb": Honeycomb,
    "Kagome": Kagome,
    "UnitCell": UnitCell,
    "Disorder": Disorder,
    "BoseHubbard": BoseHubbard,
    "BoseMixture": BoseMixture,
    "Model": Model,
    "Terms": Terms,
    "Estimate": Estimate,
    "Distribution": Distribution,
    "Solution": Solution,
    "Cloud": Cloud,
    "Fit": Fit,
}
_ADDED_LATER = {
    ("Bath", "sites"),
    ("Bethe", "bipartite"),
    ("BoseHubbard", "V"),
    ("Solution", "site_state"),
}
_NAMES: dict[type, str] = {cls: name for name, cls in _CLASSES.items()}


def stored(name: str) -> Callable[[Class], Class]:
    def register(cls: Class) -> Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


class UnknownKind(Exception):
    """A later release may add kinds to a format."""


def _field_names(cls: Any) -> tuple[str, ...]:
    if issubclass(cls, Named):  # its name says all
        return ()
    return getattr(cls, "_fields", None) or tuple(x.name for x in dataclasses.fields(cls))


def _literal(x: Any) -> Any:
    """`x` as something that `ast.literal_eval` reads back. Other objects become their text."""
    if isinstance(x, tuple):
        return tuple(map(_literal, x))
    x = x.item() if isinstance(x, np.generic) else x
    is_plain = type(x) in (type(None), bool, int, str, bytes) or (
        type(x) is float and np.isfinite(x)
    )
    return x if is_plain else str(x)


def _is_table(x: tuple) -> bool:
    """Whether `x` is small integers or equal rows of them, such as the edges of a graph."""
    rows = [row if type(row) is tuple else (row,) for row in x]
    is_even = len({(type(row), len(entries)) for row, entries in zip(x, rows, strict=True)}) == 1
    return is_even and all(type(i) is int and abs(i) < 2**63 for row in rows for i in row)


def encode(x: Any) -> Any:
    if type(x) in _NAMES:
        return {KIND: _NAMES[type(x)]} | {
            k.lstrip("_"): encode(getattr(x, k)) for k in _field_names(type(x))
        }
    if isinstance(x, dict):
        return {KIND: "dict"} | {name: encode(value) for name, value in x.items()}
    if isinstance(x, np.ndarray | np.generic | jax.Array):
        return np.asarray(x)
    if isinstance(x, Platform):
        return str(x)
    if isinstance(x, bool | int | float | str):
        return x
    if type(x) is tuple:
        if _is_table(x):
            return {KIND: "tuple", "values": np.array(x)}
        return {KIND: "tuple", "text": repr(_literal(x))}
    # An optimiser is code and a mesh is hardware. Neither bears on the results.
    return {KIND: "none"} if x is None else {KIND: "none", "was": type(x).__name__}


def decode(record: Any) -> Any:
    if not isinstance(record, dict):
        return record[()] if isinstance(record, np.ndarray) else record
    kind = record[KIND]
    if kind == "none":
        return None
    if kind == "tuple":
        if "text" in record:
            return ast.literal_eval(record["text"])
        return tuple(tuple(x) if isinstance(x, list) else x for x in record["values"].tolist())
    parts = {name: decode(value) for name, value in record.items() if name != KIND}
    if kind == "dict":
        return parts
    if kind not in _CLASSES:
        raise UnknownKind(kind)
    cls = _CLASSES[kind]
    if cls is Solution and "device" in parts["diagnostics"]:
        parts["diagnostics"]["device"] = Platform(parts["diagnostics"]["device"])
    if cls is Solution:
        parts.setdefault("interaction_energy", exact(0.0 * parts["energy"].value))
    if issubclass(cls, tuple | Named):
        return cls(**parts)
    instance = object.__new__(cls)  # constructors choose and convert, and that has been done
    for field in dataclasses.fields(cls):
        # A field that an earlier release lacked has a default, which means what that release did.
        name = field.name.lstrip("_")
        is_later = name not in parts and (kind, name) in _ADDED_LATER
        object.__setattr__(instance, field.name, field.default if is_later else parts[name])
    return instance


def described(x: Any) -> dict[str, Any]:
    """`x` as a flat dictionary of JSON values, by which to tell whether two calls are the same."""

    def flatten(name: str, record: Any) -> dict[str, Any]:
        if not isinstance(record, dict):
            return {name: np.asarray(record).tolist()}
        parts = (flatten(f"{name}.{k}" if k != KIND else name, v) for k, v in record.items())
        return {k: v for part in parts for k, v in part.items()}

    return {name[1:]: value for name, value in flatten("", encode(x)).items() if name}


def first_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """Settings that only `new` has were added by a later release, and count as unchanged.

    A V and sublattices do not, since they are part of the model.
    """
    for name in new.keys() - old.keys():
        if name.rpartition(".")[2] in ("V", "bipartite") and new[name] not in ("none", False):
            return f"{name} is absent there and {str(new[name])[:60]} here"
    for name, value in old.items():
        if repr(new.get(name)) != repr(value):
            return f"{name} is {str(value)[:60]} there and {str(new.get(name))[:60]} here"
    return None

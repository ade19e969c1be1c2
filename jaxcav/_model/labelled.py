"""Putting values that carry labels in order: dictionaries, and those of pandas and xarray."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._support.checks import is_a, require_plain


def axis_labels(value: Any) -> list[list[Hashable] | None]:
    """The labels along each axis of a table, None where it has none. Empty for other values."""
    if is_a(value, "pandas", "Series") or is_a(value, "pandas", "DataFrame"):
        return [axis.tolist() for axis in value.axes]
    if is_a(value, "xarray", "DataArray"):
        return [value[dim].values.tolist() if dim in value.coords else None for dim in value.dims]
    return []


def _by_occupation(name: str, value: Any) -> Any:
    """The entries of a table, with its last axis in the order of the occupations that label it."""
    labels, entries = axis_labels(value)[-1], np.asarray(value)
    if labels is None or (entries.ndim > 1 and all(isinstance(x, str) for x in labels)):
        return entries
    if set(labels) != set(range(len(labels))):
        raise ValueError(
            f"{name} is labelled {labels!r:.60}, and not by the occupations from 0 to n_max. Label "
            f"it so, or pass {name}.to_numpy() to read it by position. A trap goes in mu."
        )
    return entries[..., [labels.index(n) for n in range(len(labels))]]


def unpacked(name: str, value: Any, *, by_place: bool) -> Any:
    """A table as a dictionary by site or edge if it has their labels, and otherwise as an array."""
    require_plain(name, value)
    if "site" in getattr(value, "dims", ()):
        value = value.transpose("site", ...)
    if not (axes := axis_labels(value)):
        return value
    entries, labels = np.asarray(value), axes[0]
    if name == "potential" and not (entries.dtype == object and entries.ndim == 1):
        entries = _by_occupation(name, value)
        by_place = by_place and entries.ndim > 1
    # Edges have no labels but their ends, so a column of a table of edges is in their order.
    if not by_place or labels is None or (name == "J" and labels == list(range(len(labels)))):
        return entries
    found: dict[Hashable, Any] = {}
    for label, entry in zip(labels, entries, strict=True):
        if label in found:
            raise ValueError(f"{name} has two entries for {label!r}. Give one for each.")
        found[label] = entry
    return found


def in_order(name: str, values: Mapping, labels: Sequence[Hashable]) -> list[Any]:
    """The entries for exactly these labels."""
    otherwise = "or pass a plain array to go by position"
    for label in labels:
        if label not in values:
            raise ValueError(f"{name} has no entry for {label!r}. Give one for each, {otherwise}.")
    for label in values.keys() - set(labels):
        raise ValueError(f"{name} has an entry for {label!r}, which is extra. Remove it.")
    return [values[label] for label in labels]

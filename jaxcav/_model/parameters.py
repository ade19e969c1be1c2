"""Checking parameters that may differ from site to site, or from edge to edge."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._support.checks import real_array
from .._support.precision import known
from .crystals import UnitCell
from .disorder import Disorder, lowest
from .labelled import in_order, unpacked
from .lattices import Bethe, Graph

_PER_EDGE = "J", "V"


def require_lattice(lattice: Any) -> Any:
    if not isinstance(lattice, Bethe | UnitCell | Graph):
        raise TypeError(
            f"lattice must be a lattice such as Bethe(4), Square() or a Graph, not {lattice!r}."
        )
    return lattice


def with_automatic_cutoff(_n_max: Any, _chooses_n_max: bool, **parameters: Any) -> dict[str, Any]:
    """A model's arguments from its fields, for `dataclasses.replace`."""
    if (V := parameters.pop("_V", None)) is not None:
        parameters.setdefault("V", V)
    return {"n_max": None if _chooses_n_max else _n_max} | parameters


def brief(x: Any) -> Any:
    if not isinstance(x, np.ndarray):
        return x
    return x.tolist() if x.size <= 12 else f"[{x.min():g} to {x.max():g}]"


def _in_order(name: str, values: Mapping, graph: Any, title: str) -> list[Any]:
    """A dictionary by label, or by pair of labels for J and V, as a list."""
    if name not in _PER_EDGE:
        rows = in_order(name, values, graph.labels)
        return [unpacked(name, row, by_place=False) for row in rows]
    pairs = [(graph.labels[i], graph.labels[j]) for i, j in graph.edges]
    return in_order(
        title, values, [x[::-1] if x not in values and x[::-1] in values else x for x in pairs]
    )


def parameter(name: str, value: Any, lattice: Bethe | UnitCell | Graph, title: str = "") -> Any:
    """J, V, mu, U or the potential as an array, or as the `Disorder` that it is.

    With a `title`, it is another parameter that has the shape of the one named.
    """
    own, title = int(name == "potential"), title or name
    if isinstance(value, Disorder):
        if title not in ("J", "mu"):
            raise TypeError(f"Only mu and J can be a Disorder. Put a random {title} on a Graph.")
        if isinstance(lattice, Graph):
            raise TypeError(
                f"On a Graph, {name} cannot be a Disorder. Draw an array and pass that."
            )
        if isinstance(lattice, UnitCell):
            raise TypeError(f"On {lattice}, {name} cannot be a Disorder. Use Bethe({lattice.c}).")
        return value
    value = unpacked(name, value, by_place=isinstance(lattice, Graph))
    if hasattr(value, "rvs") or callable(value):
        raise TypeError(f"{title} must be numbers. For a distribution, pass a Disorder.")
    if isinstance(lattice, Bethe):
        return real_array(title, value, ndim=own)
    by_label = isinstance(value, Mapping) and isinstance(lattice, Graph)
    array = real_array(
        title, _in_order(name, value, lattice, title) if by_label else value, ndim=None
    )
    if by_label and array.ndim < own + 1:
        raise ValueError("potential needs a row of energies for each site. A trap goes in mu.")
    whole, edge = ("the graph", "edge") if isinstance(lattice, Graph) else (lattice, "bond")
    count, place = (len(lattice.edges), edge) if name in _PER_EDGE else (lattice.n_sites, "site")
    if array.ndim != own and (array.ndim != own + 1 or len(array) != count):
        matrix = (
            " For a matrix use Graph.weighted."
            if (name, array.ndim, edge) == ("J", 2, "edge")
            else ""
        )
        one = "one row of energies" if own else "one number"
        raise ValueError(
            f"{title} has shape {array.shape}, but {whole} has {count} {place}s. Pass {one}, or "
            f"one for each {place}.{matrix}"
        )
    return array


def require_forward_hopping(J: Float[Array, "..."] | Disorder) -> None:
    values = known(J)
    values = lowest(values) if isinstance(values, Disorder) else values
    if values is None or np.all(values >= 0):
        return
    if isinstance(J, Disorder) and J.law == "normal":
        raise ValueError(
            f"J must not be negative, but {J} has too much weight below zero. Keep the mean 4.8 "
            "std above it, or pass Disorder(values) with a sample of positive values."
        )
    entry = f"J[{np.argmin(values)}] is" if np.ndim(values) else "it is"
    raise ValueError(
        f"J must not be negative, but {'it reaches' if isinstance(J, Disorder) else entry} "
        f"{np.min(values)}: every jump carries a factor J, so trajectories would have negative "
        "weights. On a tree, a → -a on some of the sites flips the sign of J and leaves the "
        "thermodynamics alone, so pass abs(J)."
    )

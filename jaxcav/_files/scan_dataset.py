"""The layout of a scan's dataset, and how points are entered in it."""

import hashlib
import json
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Shaped

from .._method import Method
from .._model.crystals import alternation
from .._model.general import Model
from .._model.hamiltonian import BoseHubbard, has_site_axis, has_sublattices, has_V, site_states
from .._model.lattices import Graph
from .._results.solution import ONE_SITE, observables
from .._version import __version__
from .records import described

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
PARAMETERS = ("J", "mu", "U", "beta")
Axes = dict[str, Float[np.ndarray, "*value"]]
Row = dict[str, Any]
# Where `density` is an axis, the observable of that name needs another.
REACHED = "reached_density"
_BY_OCCUPATION = ("occupation", "occupation_error")


def _site_coordinate(labels: tuple[Hashable, ...]) -> tuple[Any, ...]:
    """As xarray takes it: dimension, values, attributes and encoding."""

    def plain(x: Any) -> Any:
        if isinstance(x, tuple):
            return tuple(map(plain, x))
        return x.item() if isinstance(x, np.number | np.str_) else x

    labels = plain(labels)
    if {type(x) for x in labels} in ({int}, {float}, {str}):
        values = np.array(labels)
        if values.dtype != object and tuple(values.tolist()) == labels:
            return "site", values
    # netCDF has no tuples and no mixed types. With this encoding `to_netcdf` writes their text.
    return "site", np.fromiter(labels, object), {}, {"dtype": np.dtypes.StringDType()}


def as_written(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """With the labels that netCDF cannot hold as text, which keeps apart even 1 and "1"."""
    if "site" not in dataset.coords or "dtype" not in dataset["site"].encoding:
        return dataset
    labels: Shaped[np.ndarray, " site"] = dataset["site"].values
    text = str if len(set(map(str, labels))) == len(labels) else repr
    return dataset.assign_coords(site=[text(x) for x in labels])


def _site_axis(model: Any) -> dict[str, int]:
    if not has_site_axis(model):
        return {"sublattice": 2} if has_sublattices(model) else {}
    odd = alternation(model.lattice) if has_sublattices(model) else None
    return {"site": model.lattice.n_sites * (1 + bool(odd is not None and odd.any()))}


def shape_of(model: Any) -> tuple:
    """What the points of one dataset must share."""
    sites = model.lattice.labels if isinstance(model.lattice, Graph) else str(_site_axis(model))
    return type(model), sites, model._chooses_n_max or (model.n_max, site_states(model))


def _identity(model: Any, axes: Axes, members: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters that are fixed, and all else by which a file knows its model."""
    if members or isinstance(model, Model):
        digest = hashlib.sha256()
        for x in members or [model]:
            digest.update(json.dumps(described({"model": x})).encode())
        return {}, {"model": digest.hexdigest()}
    fixed = {name: getattr(model, name) for name in PARAMETERS if name not in axes}
    if model._V is not None and "V" not in axes:
        fixed["V"] = model._V
    shape = {"lattice": model.lattice, "n_max": model.n_max, "potential": model.potential}
    if "density" in axes:
        mu = fixed.pop("mu")
        shape["mu_profile"] = mu - np.max(mu)
        if model._chooses_n_max:
            shape["n_max"] = None
    return fixed, shape


def blank(model: Any, method: Method, axes: Axes, key: Any, members: list[Any]) -> "xarray.Dataset":
    """`members` are the models of the points, if a function made them."""
    import xarray

    sizes = {name: len(values) for name, values in axes.items() if values.ndim}
    (fixed, shape), is_tuned = _identity(model, axes, members), "density" in axes
    # A cutoff that follows mu is not known yet, so `enter` widens n as the points come.
    n_max = 1 if is_tuned and model._chooses_n_max else model.n_max
    is_mixture, sites = (
        isinstance(n_max, tuple),
        _site_axis(model),
    )
    if isinstance(model, Model):
        levels = dict.fromkeys(("row", "column"), site_states(model))
    else:
        levels = {f"n_{s}" if is_mixture else "n": x + 1 for s, x in enumerate(np.ravel(n_max))}
    species = {"species": len(levels)} if is_mixture else {}
    inner: Any = {name: np.arange(x) for name, x in (levels | species | sites).items()}
    if isinstance(model.lattice, Graph):
        inner["site"] = _site_coordinate(model.lattice.labels)

    def filled(value: Any, dtype: type, **more: int) -> tuple[list[str], np.ndarray]:
        return [*sizes, *more], np.full([*sizes.values(), *more.values()], value, dtype)

    variables = {}
    if is_tuned and isinstance(model, BoseHubbard):
        variables["mu"] = filled(np.nan, float, **sites if model.mu.ndim else {})
    has_bonds = "V" in axes or any(map(has_V, [model, *members]))
    for name in (*observables(model), *["interaction_energy"] * has_bonds):
        own = {"occupation": levels, "site_state": levels, "local_energy": {}}.get(name, species)
        more = sites | own if name in (*ONE_SITE, "site_state") else {}
        title = REACHED if is_tuned and name == "density" else name
        variables |= {title + part: filled(np.nan, float, **more) for part in ("", "_error")}
    variables |= {name: filled(False, bool) for name in ("converged", "done")}
    variables["message"] = filled("", object)
    for name in axes.keys() & {*variables, *inner}:
        raise ValueError(f"The dataset has its own {name!r}. Give that axis another name.")
    seed = None if key is None else jax.random.key_data(key)
    call = shape | fixed | axes | {"axes": tuple(sizes), "key": seed} | method._identity()
    attrs = {
        "jaxcav_version": __version__,
        "jaxcav_scan_format": FORMAT_VERSION,
        "lattice": repr(model.lattice),
        "method": repr(method),
        **({} if n_max is None else {"n_max": np.array(n_max) if is_mixture else n_max}),
        "parameters": json.dumps(described(call)),
    }
    coords = {name: x for name, x in fixed.items() if getattr(x, "shape", None) == ()}
    return xarray.Dataset(variables, coords | axes | inner, attrs)


def _padded(weights: Any, n_max: int) -> Float[np.ndarray, "*point level"]:
    """Zero beyond a point's own cutoff. A point without numbers stays NaN throughout."""
    weights = np.asarray(weights)
    beyond = np.repeat(0 * weights[..., -1:], n_max + 1 - weights.shape[-1], axis=-1)
    return np.concatenate([weights, beyond], axis=-1)


def widen(dataset: "xarray.Dataset", n_max: int) -> None:
    """Extends the axis n, in place, if it ends before `n_max`."""
    if n_max > dataset.attrs["n_max"]:
        wider = {k: (dataset[k].dims, _padded(dataset[k].values, n_max)) for k in _BY_OCCUPATION}
        for name in (*wider, "n"):
            del dataset[name]
        dataset.update(wider | {"n": np.arange(n_max + 1)})
        dataset.attrs["n_max"] = n_max


def enter(dataset: "xarray.Dataset", index: tuple[int, ...], row: Row) -> None:
    for name, value in row.items():
        if name.startswith("interaction_energy") and name not in dataset.variables:
            continue
        if name in _BY_OCCUPATION and "n" in dataset.dims:
            widen(dataset, np.shape(value)[-1] - 1)
            value = _padded(value, dataset.attrs["n_max"])
        dataset.variables[name].values[index] = value

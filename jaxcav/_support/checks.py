"""Argument checks. Every message names the argument and a remedy."""

import difflib
import functools
import inspect
import numbers
import operator
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray
from scipy import sparse

from .precision import float64, has_tracers, known

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def caller_level() -> int:
    """The `stacklevel` at which a warning points at the first caller outside this package."""
    package, frames = str(Path(__file__).parents[1]) + os.sep, inspect.stack(context=0)[1:]
    for level, frame in enumerate(frames, start=1):
        # Constructors are called through equinox.
        is_wrapper = frame.frame.f_globals.get("__name__", "").startswith("equinox.")
        if not frame.filename.startswith(package) and not is_wrapper:
            return level
    return len(frames)


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answers a misspelt keyword with the nearest right one."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    by_lower_case = {name.lower(): name for name in names}
    title = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for keyword in kwargs:
            if keyword not in names:
                near = difflib.get_close_matches(keyword.lower(), by_lower_case, n=1)
                hint = f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""
                raise TypeError(
                    f"{title} has no argument {keyword!r}.{hint} "
                    f"It takes: {', '.join(names) or 'no arguments'}."
                )
        return function(*args, **kwargs)

    return checked


def replaceable(
    marker: str, arguments: Callable[..., dict[str, Any]]
) -> Callable[[Callable[Arguments, None]], Callable[Arguments, None]]:
    """Lets `dataclasses.replace` call a constructor whose arguments are not the class's fields.

    Such a call is told by the field `marker`. `arguments` turns its keywords into the
    constructor's, and into "fields" to set afterwards.
    """

    def decorate(init: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(init)
        def construct(self: Any, *args: Any, **kwargs: Any) -> None:
            if marker not in kwargs:
                return init(self, *args, **kwargs)
            kwargs = arguments(**kwargs)
            fields = kwargs.pop("fields", {})
            init(self, *args, **kwargs)
            for name, value in fields.items():
                setattr(self, name, value)

        return construct

    return decorate


def is_a(value: Any, package: str, kind: str) -> bool:
    """Without importing the package: a caller who holds such a value has done so."""
    return isinstance(value, getattr(sys.modules.get(package), kind, ()))


def _unit(value: Any) -> str:
    """That of a quantity of astropy, pint, unyt and their like. Empty for a pure number."""
    if is_a(value, "xarray", "DataArray"):  # whose own attributes are its coordinates and notes
        return _unit(value.data)
    if is_a(value, "pandas", "Series") or is_a(value, "pandas", "DataFrame"):
        return next(filter(None, map(_unit, np.ravel(value.dtypes))), "")
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype) and dtype.kind == "m":
        return str(dtype)
    units = (getattr(value, name, None) for name in ("unit", "units"))
    return next((str(x) for x in units if x is not None), "").removeprefix("dimensionless")


def require_plain(name: str, value: Any) -> None:
    """Converting to an array would drop a mask or a unit, and use the bare values."""
    if isinstance(value, list | tuple):
        for entry in value:
            if type(entry) not in (int, float):
                require_plain(name, entry)
    elif unit := _unit(value):
        raise TypeError(
            f"{name} has the unit {unit}, and jaxcav takes plain numbers. Convert all energies to "
            "one unit and beta to its inverse, and pass their values, as with .to_value(unit) in "
            "astropy or .m_as(unit) in pint."
        )
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has a masked entry. Give it a value, as with numpy.ma.filled.")


def whole_number(name: str, value: Any, *, least: int) -> int:
    require_plain(name, value)
    remedy = f"{name} must be a whole number of at least {least}, not {value!r}."
    if has_tracers(value):
        raise TypeError(f"{name} fixes array shapes and cannot be traced. Pass a Python int.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(remedy)
    if not float(number).is_integer() or float(number) < least:
        raise ValueError(remedy)
    return int(float(number))


def optional_whole_number(name: str, value: Any, *, least: int) -> int | None:
    return None if value is None else whole_number(name, value, least=least)


def real_array(
    name: str, value: Any, *, ndim: int | None = 0, finite: bool = True
) -> Float[Array, "..."]:
    """`value` in float64: a NumPy array, which no JAX setting can round, unless it is traced."""
    wanted = {0: "a real number", None: "real numbers"}.get(ndim, "a sequence of real numbers")
    require_plain(name, value)
    array: Any
    if has_tracers(value):
        with float64(value):
            array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise TypeError(f"{name} must be {wanted}, not {value!r}.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        if ndim or type(value) is not int:  # a Python int beyond 64 bits is still a number
            raise TypeError(f"{name} must be {wanted}, not {value!r}.")
        array = np.asarray(float(value))
    if ndim is not None and array.ndim != ndim:
        hint = " For several values, loop or use jax.vmap." if ndim == 0 else ""
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}.{hint}")
    array = array.astype(np.float64)
    values = known(array)
    if values is not None and np.any(bad := ~np.isfinite(values) if finite else np.isnan(values)):
        if values.size > 8:
            name, values = f"{name}{np.argwhere(bad)[0].tolist()}", values[bad][0]
        raise ValueError(f"{name} is {values}. Pass {wanted}{', all finite' if finite else ''}.")
    return array


def matrices(name: str, value: Any) -> Inexact[Any, "*matrix state state"]:
    """Square ones, real or complex, from lists or from dense or sparse arrays."""

    def dense(x: Any) -> Any:
        if isinstance(x, list | tuple):
            return list(map(dense, x))
        return x.toarray() if sparse.issparse(x) else x

    require_plain(name, value)
    value = dense(value)
    if any(map(np.iscomplexobj, jax.tree.leaves(value))):
        parts = (jax.tree.map(operator.attrgetter(x), value) for x in ("real", "imag"))
        real, imaginary = (real_array(name, x, ndim=None) for x in parts)
        array = real + 1j * imaginary
    else:
        array = real_array(name, value, ndim=None)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} has shape {array.shape}. Pass a square matrix.")
    return array


def positive_number(name: str, value: Any) -> float:
    number = float(real_array(name, value))
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number}.")
    return number


def inverse_temperature(beta: Any) -> Float[Array, ""]:
    beta = real_array("beta", beta, finite=False)
    value = known(beta)
    if value is not None and value <= 0:
        raise ValueError(f"beta must be positive, not {value}. Pass 1/T, in the units of 1/U.")
    return beta


def _numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    array = np.asarray(real_array(name, values, ndim=None))
    if array.size == 0:
        raise ValueError(f"{name} is empty. Pass at least one value.")
    return array


def whole_numbers(name: str, values: Any) -> Int[np.ndarray, "..."]:
    array = _numbers(name, values)
    if np.any(array != array.round()):
        raise ValueError(f"{name} must be whole numbers, not {array[array != array.round()][0]}.")
    return array.astype(int)


def imaginary_times(tau: Any, beta: Any) -> Float[np.ndarray, "..."]:
    times = _numbers("tau", tau)
    if np.abs(times).max() > beta * (1 + 2e-7):  # the end of a grid may be rounded, even to float32
        raise ValueError(
            f"tau must lie between -beta and beta = {beta:g}, but it holds "
            f"{times.flat[np.abs(times).argmax()]:g}. G has period beta, so shift it by that."
        )
    return np.asarray(np.clip(times, -beta, beta))


def distances_on(c: int, distances: Any) -> Int[np.ndarray, "..."]:
    steps = whole_numbers("distances", distances)
    if steps.min() < 0 or (c == 1 and steps.max() > 1):
        raise ValueError(
            f"distances must not be negative, nor above 1 on the dimer, but they run from "
            f"{steps.min()} to {steps.max()}."
        )
    return steps


def require_finite(beta: Any, method: str) -> None:
    if known(beta) == np.inf:
        raise ValueError(
            f"{method} needs a finite beta, since the number of jumps grows in proportion to it. "
            "For beta=inf use Bath(), or without a Disorder MeanField()."
        )


def random_key(key: Any) -> PRNGKeyArray:
    """A typed key, from a typed or a raw one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"key must be a single key, but it has shape {shape}. Pass key[i].")
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if key is None:
        raise TypeError("This method is stochastic and needs a key. Pass key=jax.random.key(0).")
    seed = key if isinstance(key, numbers.Integral) else "seed"
    raise TypeError(f"key must be a JAX random key, not {key!r}. Pass key=jax.random.key({seed}).")

"""Guards for results that are right only to first order, which refuse a second derivative."""

import functools
from typing import Any

import jax


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def final(value: Any, where: str) -> Any:
    """`value`, for use in a derivative that must not be differentiated again."""
    return value


@final.defjvp
def _refuse(where: str, _primals: tuple, _tangents: tuple) -> tuple:
    raise TypeError(
        f"{where}, there are first derivatives only. For the second one of the free energy in mu, "
        "differentiate the density, or else take finite differences of the gradient."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order(value: Any, where: str) -> Any:
    """`value`, for a function that is right only to first order in it."""
    return value


@first_order.defjvp
def _only_once(where: str, primals: tuple, tangents: tuple) -> tuple:
    return final(primals[0], where), tangents[0]

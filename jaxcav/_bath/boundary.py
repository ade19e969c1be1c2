"""The one boundary between JAX and the search, which is ordinary Python on the host.

Every observable is a slope of the free energy. So the gradient of that is free, and any other
derivative is a product with its Hessian or a higher derivative. Those are symmetric, so one routine
serves forward and reverse mode, however many parameters there are.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from .._support.arrays import namespace
from .._support.lines import by_bisection
from .._support.placement import numpy_only
from .._support.precision import Tree, has_tracers
from .._support.threads import one_thread

Vector = Float[Any, "*batch entry"]


def compiled_if_traced(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Under `grad` each small operation would compile on its own. Plain numbers stay in NumPy."""
    compiled = jax.jit(function)
    return functools.wraps(function)(lambda *x: (compiled if has_tracers(x) else function)(*x))


@compiled_if_traced
def packed(tree: Any) -> Vector:
    leaves = jax.tree.leaves(tree)
    xp = namespace(*leaves)
    return xp.concatenate([xp.asarray(x, float).ravel() for x in leaves])


def unpacked(vector: Vector, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    found, end = [], 0
    for leaf in leaves:
        part, end = vector[end : end + np.size(leaf)].reshape(np.shape(leaf)), end + np.size(leaf)
        kind = np.dtype(getattr(leaf, "dtype", type(leaf)))
        if kind.kind != "f":  # NaN marks a point that could not be solved
            part = namespace(part).nan_to_num(part).astype(kind)
        found.append(part[()])
    return structure.unflatten(found)


def _run(
    *vectors: Vector, function: Callable[..., Vector], size: int, is_line: bool = False
) -> Vector:
    """`function` on each row. It is never given a number that is not finite."""
    batch = np.shape(vectors[0])[:-1]
    rows = list(zip(*(np.asarray(x).reshape(math.prod(batch), -1) for x in vectors), strict=True))
    found = np.empty((len(rows), size))
    with one_thread():
        for place, row in by_bisection(
            lambda x: function(*x) if np.isfinite(x).all() else np.nan, rows, is_line
        ):
            found[place] = row
    return found.reshape(*batch, size)


def _called_back(*vectors: Vector, size: int, **options: Any) -> Vector:
    """The numbers cross as pairs of integers, since the host's thread may not have x64."""

    def call(*bits: Any) -> Any:
        with numpy_only():  # JAX within a callback can deadlock
            numbers = (np.array(x, order="C").view(np.float64)[..., 0] for x in bits)
            return _run(*numbers, size=size, **options)[..., None].view(np.uint32)

    like = jax.ShapeDtypeStruct((*vectors[0].shape[:-1], size, 2), np.uint32)
    bits = (jax.lax.bitcast_convert_type(x, np.uint32) for x in vectors)
    return jax.lax.bitcast_convert_type(jax.pure_callback(call, like, *bits), np.float64)


def _batched(vectors: list[Vector], axes: list[int | None], **options: Any) -> tuple[Vector, int]:
    count = next(x.shape[axis] for x, axis in zip(vectors, axes, strict=True) if axis is not None)
    rows = (
        jnp.broadcast_to(x, (count, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(vectors, axes, strict=True)
    )
    return _host.bind(*rows, **options), 0


def _pushed_forward(primals: tuple, tangents: tuple, **options: Any) -> tuple[Vector, Vector]:
    """The first vector is the point, and the result is linear in each of the others."""
    (point, *directions), found = primals, _host.bind(*primals, **options)
    size = point.shape[-1]
    derivative = functools.partial(_host.bind, point, function=options["function"], size=size)
    terms = [
        derivative(*(x for place, x in enumerate(directions, 1) if place != k), tangent)
        for k, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    ]
    if directions:
        return found, functools.reduce(jnp.add, terms)
    rise = (found[..., 1 : size + 1] * tangents[0]).sum(axis=-1, keepdims=True)
    return found, jnp.concatenate([rise, *terms, jnp.zeros_like(found[..., size + 1 :])], axis=-1)


def _pulled_back(cotangent: Any, *vectors: Any, **options: Any) -> list[Any]:
    given = [x for x in vectors if not ad.is_undefined_primal(x)]
    found = None if isinstance(cotangent, ad.Zero) else _host.bind(*given, cotangent, **options)
    return [found if ad.is_undefined_primal(x) else None for x in vectors]


# A rule of `custom_jvp` could not be transposed and then differentiated again.
_host = Primitive("jaxcav_host")
_host.def_impl(lambda *vectors, **options: jnp.asarray(_run(*vectors, **options)))
_host.def_abstract_eval(
    lambda x, *_, size, **__: x.update(shape=(*x.shape[:-1], size), weak_type=False)
)
mlir.register_lowering(_host, mlir.lower_fun(_called_back, multiple_results=False), cacheable=False)
batching.primitive_batchers[_host] = _batched
ad.primitive_jvps[_host], ad.primitive_transposes[_host] = _pushed_forward, _pulled_back


def potential(function: Callable[..., Vector], point: Vector, size: int) -> Vector:
    """`function(point)`, for any transform. It holds a number, its gradient, and constants.

    `function(point, *directions)` is the derivative of that gradient along the directions.
    """
    return _host.bind(point, function=function, size=size, is_line=True)


def by_parameter(
    function: Callable[[Any, tuple[int, ...]], Any],
    parameters: Any,
    like: Tree,
    path: tuple[int, ...] = (),
) -> Tree:
    """`function(parameters, ())`, for any transform, where the parameters are few.

    `function(parameters, path)` is its derivative in those entries of the packed parameters. Its
    result is shaped as `like` is. Parameters must be finite.
    """
    if not has_tracers(parameters):
        return function(parameters, path)
    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), parameters)

    def column(path: tuple[int, ...]) -> Callable[..., Vector]:
        def on_host(vector: Vector) -> Vector:
            return packed(function(unpacked(vector, blank), path))

        @jax.custom_jvp
        def call(*leaves: Any) -> Vector:
            return _host.bind(packed(leaves), function=on_host, size=packed(like).size)

        def rule(leaves: tuple, tangents: tuple) -> tuple[Vector, Vector]:
            found, firsts = call(*leaves), np.cumsum([0, *map(np.size, leaves)])
            terms = (
                column((*path, int(first) + k))(*leaves) * tangent.ravel()[k]
                for first, tangent in zip(firsts, tangents, strict=False)
                if not isinstance(tangent, SymbolicZero)
                for k in range(tangent.size)
            )
            return found, functools.reduce(jnp.add, terms)

        call.defjvp(rule, symbolic_zeros=True)
        return call

    return unpacked(column(path)(*jax.tree.leaves(parameters)), like)


def differenced(
    function: Callable[[Any], Any], parameters: Any, path: tuple[int, ...], steps: Any
) -> Any:
    """A derivative for `by_parameter`, by central differences with a step for each parameter."""
    point, steps = packed(parameters), packed(steps)
    like = function(parameters) if not path else None
    total: Any = 0.0
    for signs in np.ndindex(*[2] * len(path)) if path else ():
        moved, weight = point.copy(), 1.0
        for entry, sign in zip(path, 1 - 2 * np.array(signs), strict=True):
            moved[entry] += sign * steps[entry]
            weight *= sign / (2 * steps[entry]) if steps[entry] else 0.0
        like = function(unpacked(moved, parameters))
        total = total + weight * packed(like)
    return unpacked(total, jax.tree.map(np.float64, like)) if path else like

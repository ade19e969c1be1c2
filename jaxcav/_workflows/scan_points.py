"""The work on the points of a scan, which may happen in another process."""

import functools
from typing import Any

import jax
import numpy as np

from .._model.hamiltonian import BoseHubbard, is_uniform, varied
from .._model.precision import float64
from .._results.method import Method
from .._results.solution import OBSERVABLES, Solution
from .solve import solved

Point = dict[str, float]
Row = dict[str, Any]


def _solution(model: BoseHubbard, method: Method, point: dict[str, Any], key: Any) -> Solution:
    changes = {name: value for name, value in point.items() if name != "beta"}
    return solved(varied(model, **changes), method, point["beta"], key, progress=False)


def _numbers(solution: Solution) -> Row:
    row = {"converged": solution.converged}
    for name in OBSERVABLES:
        estimate = getattr(solution, name)
        row |= {name: estimate.value, f"{name}_error": estimate.error}
    return row


def _alone(model: BoseHubbard, method: Method, point: Point, key: Any) -> Row:
    try:
        solution = _solution(model, method, point, key)
    except (ValueError, ArithmeticError) as error:
        return {"done": True, "message": f"{type(error).__name__}: {error}"}
    except (MemoryError, jax.errors.JaxRuntimeError) as error:  # another machine may do better
        return {"done": False, "message": f"{type(error).__name__}: {error}"}
    return _numbers(solution) | {
        "done": True,
        "message": " ".join(solution.diagnostics["warnings"]),
    }


@functools.partial(jax.jit, static_argnames="method")
def _together(model: BoseHubbard, method: Method, points: dict[str, Any]) -> Row:
    return jax.vmap(lambda point: _numbers(_solution(model, method, point, None)))(points)


def batch_size(model: BoseHubbard, method: Method, points: int) -> int:
    """Few points do not repay the compilation of a batch."""
    return method._batch if is_uniform(model) and points >= 4 * method._batch else 1


def solve_points(
    model: BoseHubbard, method: Method, points: list[Point], keys: list[Any], batch: int
) -> list[Row]:
    if batch == 1:
        return [_alone(model, method, *pair) for pair in zip(points, keys, strict=True)]
    columns = {name: np.resize([point[name] for point in points], batch) for name in points[0]}
    with float64():
        table = jax.device_get(_together(model, method, columns))
    return [
        {name: column[i] for name, column in table.items()} | {"done": True}
        if table["converged"][i]
        else _alone(model, method, point, None)  # compiled code cannot say what went wrong
        for i, point in enumerate(points)
    ]

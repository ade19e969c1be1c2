"""Solving the points of a scan, here or in an executor's workers."""

import dataclasses
import functools
import pickle
from collections.abc import Generator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from .._files.scan_dataset import REACHED, Row
from .._method import Method
from .._model.disorder import quantile
from .._model.hamiltonian import BoseHubbard, is_uniform, link_hopping, varied
from .._model.lattices import Graph
from .._results.solution import Solution, observables
from .._support.checks import inverse_temperature
from .._support.lines import by_bisection
from .._support.placement import devices_for, running_on
from .._support.precision import float64
from .filling import solved_at_density
from .solve import solved

Point = dict[str, float]


def _before_tuning(model: BoseHubbard, changes: dict[str, Any], beta: float) -> BoseHubbard:
    """Keeps only the profile of the model's mu, whose level may not suit this point at all."""
    mu, lattice, J = model.mu - np.max(model.mu), model.lattice, changes.get("J", model.J)
    if model._chooses_n_max:  # below the band there is a cutoff, even for free bosons
        if isinstance(lattice, Graph):
            band = np.bincount(lattice.edges.ravel(), link_hopping(lattice, J), 1).max()
        else:
            band = lattice.c * quantile(J, 0.999)
        mu = mu - 2 * band - 1 / inverse_temperature(beta)
    return varied(model, mu=mu, **changes)


def _solution(model: BoseHubbard, method: Method, point: dict[str, Any], key: Any) -> Solution:
    changes, beta = {k: x for k, x in point.items() if k not in ("beta", "density")}, point["beta"]
    if "density" in point:
        model = _before_tuning(model, changes, beta)
        return solved_at_density(model, method, point["density"], beta, key, progress=False)
    return solved(varied(model, **changes), method, beta, key, progress=False)


def _numbers(solution: Solution) -> Row:
    row = {"converged": solution.converged}
    for name in (*observables(solution.model), "interaction_energy"):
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
    row = _numbers(solution)
    if "density" in point:
        row |= {REACHED + part: row.pop("density" + part) for part in ("", "_error")}
        row["mu"] = solution.model.mu
    return row | {"done": True, "message": " ".join(solution.diagnostics["warnings"])}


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
    with float64(), running_on(devices_for(is_wide=True)[0]):
        table = jax.device_get(_together(model, method, columns))
    return [
        {name: column[i] for name, column in table.items()} | {"done": True}
        if table["converged"][i]
        else _alone(model, method, point, None)  # compiled code cannot say what went wrong
        for i, point in enumerate(points)
    ]


def is_wide(model: BoseHubbard, method: Method, batch: int) -> bool:
    return batch > 1 or method._is_wide(model)


def scan_devices(model: BoseHubbard, method: Method, batch: int) -> list[Any]:
    """Those that share the points of a scan which has no executor."""
    # Under jax.distributed, the processes of a sampler must take its points in step.
    return [] if method._is_stochastic else devices_for(is_wide(model, method, batch))


def check_executor(executor: Any, model: BoseHubbard, method: Method) -> None:
    """Fails now, where a pool would hang or fail on every point."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. For Dask, pass "
            "client.get_executor()."
        )
    if not isinstance(executor, ProcessPoolExecutor):
        return
    context = getattr(executor, "_mp_context", None)  # there is no public way to ask
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its workers, which then hang, because JAX's threads do not survive a "
            'fork. Pass ProcessPoolExecutor(n, mp_context=multiprocessing.get_context("spawn")).'
        )
    require_pickling(model, method)


def require_pickling(model: BoseHubbard, method: Method) -> None:
    settings = {
        f"The {field.name} of {type(method).__name__}": getattr(method, field.name)
        for field in dataclasses.fields(method)
    }
    for name, part in (settings | {"The method": method, "The model": model}).items():
        try:
            pickle.dumps(part)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"{name} cannot be pickled, so it cannot be sent to other processes ({error}). Do "
                "without it or without workers, or pass as executor a ThreadPoolExecutor or Dask's "
                "client.get_executor()."
            ) from error


def finished(
    tasks: dict[Any, tuple], executor: Executor | None
) -> Generator[tuple[Any, list[Row]]]:
    if executor is None:
        labels, work = list(tasks), list(tasks.values())
        # A search for a density needs the same number whenever it comes back to a mu.
        is_line = not any("density" in points[0] for _, _, points, *_ in work)
        for place, rows in by_bisection(lambda task: solve_points(*task), work, is_line):
            yield labels[place], rows
        return
    futures = {executor.submit(solve_points, *task): label for label, task in tasks.items()}
    trouble = None
    try:
        for future in as_completed(futures):
            if future.exception() is None:
                yield futures[future], future.result()
            else:  # a lost worker, say. The other points still count, and a new call retries these
                trouble = trouble or future.exception()
    finally:
        for future in futures:
            future.cancel()
    if trouble:
        raise trouble

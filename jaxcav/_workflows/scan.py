"""`scan`: a grid of points as one dataset."""

import contextlib
import itertools
import os
from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._files.atomic import checked_path
from .._files.scan_dataset import PARAMETERS, Axes, blank, enter, shape_of
from .._files.scan_file import ScanFile
from .._method import Method
from .._model.crystals import UnitCell
from .._model.disorder import Disorder
from .._model.general import Model
from .._model.hamiltonian import BoseHubbard, checked_problem, varied
from .._support.checks import random_key, real_array, whole_number
from .._support.placement import devices_for, running_on, unattached
from .._support.progress import progress_bar
from .._support.workers import device_threads, process_pool
from .families import is_family, member, require_parameters
from .scan_points import (
    Point,
    batch_size,
    check_executor,
    finished,
    is_wide,
    require_pickling,
    scan_devices,
)
from .solve import checked_method, require_numbers, warn

if TYPE_CHECKING:
    import xarray

_AXES = (*PARAMETERS, "V", "density")
# The axes that a function is not given.
_OUTER = ("beta", "density")


def _checked_axes(model: Any, axes: dict[str, Any]) -> Axes:
    own = [name for name in axes if name not in _OUTER]
    if is_family(model):
        require_parameters(model, own, "Pass each of its arguments as an axis or a number.")
    elif unknown := [name for name in own if name not in _AXES or isinstance(model, Model)]:
        named = ("beta",) if isinstance(model, Model) else _AXES
        raise TypeError(
            f"scan has no argument {unknown[0]!r}. Its axes are {named}. For any other, pass a "
            "function of it in place of the model."
        )
    if "beta" not in axes:
        raise TypeError("scan needs beta. Pass a number, or an array to scan over.")
    if "density" in axes and "mu" in axes:
        raise TypeError("scan tunes mu to reach density, so it cannot take both. Drop one of them.")
    checked = {
        k: np.asarray(real_array(k, x, ndim=None, finite=k != "beta")) for k, x in axes.items()
    }
    for name, values in checked.items():
        if values.ndim > 1 or values.size == 0:
            raise ValueError(
                f"{name} must be a number or a flat array with values in it, but it has shape "
                f"{values.shape}. scan forms the grid itself."
            )
    return checked


def _require_suits(model: Any, changed: Collection[str]) -> None:
    """`changed` are the parameters that the scan sets on the model."""
    if isinstance(model, Model) and "density" in changed:
        raise TypeError("density needs bosons, since a Model names no mu. Drop density.")
    if not isinstance(model, BoseHubbard) and {"density", "V"} & set(changed):
        raise TypeError("A mixture has neither a V nor a single density. Scan J, mu or beta.")
    if "V" in changed and isinstance(model.lattice, UnitCell):
        raise TypeError(
            f"On {model.lattice} only V = 0 has no sublattices, so V cannot be an axis. Use "
            f"Bethe({model.lattice.c}, bipartite=True)."
        )
    if "density" in changed and isinstance(getattr(model, "mu", None), Disorder):
        raise TypeError(
            "scan cannot tune a mu that is a Disorder to a density. Drop density, or put the "
            "disorder on a random Graph."
        )
    for name in (x for x in changed if x not in _OUTER):
        if getattr(getattr(model, name, None), "shape", None) != ():
            raise ValueError(
                f"The model's {name} is not one number for all places and species, and scanning "
                f"{name} would make it uniform. Scan another parameter, or pass a function of "
                "it in place of the model."
            )


def _members(family: Any, points: list[Point]) -> tuple[dict[int, Any], dict[int, str]]:
    """By their numbers: the model of each point, with one cutoff, or why it has none.

    They are all built here, since a function may not reach other processes.
    """
    models, refusals, cutoffs = {}, {}, []
    for number, point in enumerate(points):
        try:
            model = member(family, **{k: x for k, x in point.items() if k not in _OUTER})
            cutoffs.append(checked_problem(model, point["beta"])[0].n_max)
            models[number] = model
        except ValueError as error:
            refusals[number] = f"ValueError: {error}"
    if not models:
        raise ValueError(f"model returned nothing that can be solved. {refusals[0]}")
    if all(x._chooses_n_max for x in models.values()) and "density" not in points[0]:
        n_max = np.max(cutoffs, axis=0).tolist()
        models = {number: varied(x, n_max=n_max) for number, x in models.items()}
    if len({shape_of(x) for x in models.values()}) > 1:
        raise ValueError(
            "model returns models that differ in their kind, sites or states, and a dataset has "
            "one shape. Keep those fixed, or call solve in a loop."
        )
    return models, refusals


def _with_shared_cutoff(model: BoseHubbard, axes: Axes) -> tuple[BoseHubbard, dict[int, str]]:
    """One n_max for all points, so that they share their compiled code and their axis of n.

    Also returns, by their numbers, why no cutoff is safe for some of them.
    """

    def cutoffs(choices: list[Any]) -> Iterator[int | str]:
        for values in itertools.product(*choices):
            point = dict(zip(axes, values, strict=True))
            try:
                beta = point.pop("beta")
                yield checked_problem(varied(model, **point), beta)[0].n_max
            except ValueError as error:
                yield f"ValueError: {error}"

    if not model._chooses_n_max or "density" in axes:  # the cutoff follows mu, still unknown
        return model, {}
    needed = list(cutoffs([{x.min(), x.max()} for x in axes.values()]))
    if any(isinstance(x, str) for x in needed):
        needed = list(cutoffs([x.ravel() for x in axes.values()]))
    n_max = np.max([x for x in needed if not isinstance(x, str)] or [model.n_max], axis=0).tolist()
    return varied(model, n_max=n_max), {i: x for i, x in enumerate(needed) if isinstance(x, str)}


def scan(
    model: Any,
    method: Method,
    *,
    key: PRNGKeyArray | None = None,
    executor: Executor | None = None,
    workers: int = 1,
    path: str | os.PathLike | None = None,
    progress: bool | None = None,
    **axes: Any,
) -> "xarray.Dataset":
    """Solves `model` on a grid of parameters.

    Every point has a key of its own and chooses its own phase. So its numbers depend neither on
    the order of the points nor on where they ran, beyond the tolerance of the search.

    Args:
        model: A model, with the parameters that are not scanned. Or a function that returns one,
            and takes every axis but `beta` and `density` by name.
        method: How to solve each point.
        key: For `Population`, or a `Disorder`.
        executor: Any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`.
        workers: Without an `executor`, the number of processes. Where the work suits a GPU, each
            gets one or a share of one. With 1, a deterministic method spreads its points over the
            local devices.
        path: A netCDF file to write as points finish. The same call again resumes from it.
        progress: As in `solve`.
        **axes: `beta`, and any of `J`, `mu`, `U` and `V`, or the arguments of that function.
            Each array becomes a dimension. With `density` in place of `mu`, each point is tuned as
            by `at_density`.

    Returns:
        A dataset with every observable and its `_error`, and with `converged`, `done` and
        `message`. A point that could not be solved holds NaN, and its `message` says why.
        Where `density` is given, `mu` is a variable and the observable is `reached_density`. On a
        `Graph` the coordinate `site` holds the labels. A `Model` has `site_state`, over `row` and
        `column`, in place of the observables of bosons.
    """
    method = checked_method(method)
    if not is_family(model):
        checked_problem(model, np.inf)
    require_numbers("scan", model, key, axes)
    axes, members, refusals = _checked_axes(model, axes), {}, {}
    grid = itertools.product(*(map(float, x.ravel()) for x in axes.values()))
    points = [dict(zip(axes, values, strict=True)) for values in grid]
    if is_family(model):
        members, refusals = _members(model, points)
        model = next(iter(members.values()))
        points = [{k: x for k, x in point.items() if k in _OUTER} for point in points]
    _require_suits(model, points[0])
    check_executor(executor, model, method)
    if (workers := whole_number("workers", workers, least=1)) > 1 and executor is not None:
        raise ValueError("workers starts processes, and executor has its own. Pass only one.")
    if workers > 1:
        require_pickling(model, method)
    key = random_key(key) if any(map(method._needs_key, [model, *members.values()])) else None
    if not members:
        model, refusals = _with_shared_cutoff(model, axes)
    dataset, file = blank(model, method, axes, key, list(members.values())), None
    for number, message in refusals.items():
        index = np.unravel_index(number, dataset["done"].shape)
        enter(dataset, tuple(map(int, index)), {"done": True, "message": message})
    if path is not None:
        if jax.process_count() > 1:
            raise ValueError("path cannot be shared by jax.distributed processes. Use an executor.")
        file = ScanFile(checked_path("path", path), dataset)

    done = dataset["done"].values
    left = [(x, points[k], k) for k, x in enumerate(np.ndindex(done.shape)) if not done[x]]
    is_single = members or axes.keys() & {"density", "V"}
    batch, tasks = 1 if is_single else batch_size(model, method, done.size), {}
    for first in range(0, len(left), batch):
        indices, some, numbers = zip(*left[first : first + batch], strict=True)
        with running_on(devices_for(is_wide=False)[0]):
            keys = [
                None if key is None else jax.random.fold_in(unattached(key), n) for n in numbers
            ]
        tasks[indices] = members.get(numbers[0], model), method, list(some), keys, batch

    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(progress_bar(progress, "Scan", "point", len(left)))
        if file:
            stack.callback(file.write)
        if workers > 1:
            executor = stack.enter_context(process_pool(workers, is_wide(model, method, batch)))
        elif executor is None and len(devices := scan_devices(model, method, batch)) > 1:
            executor = stack.enter_context(device_threads(devices))
        for indices, rows in stack.enter_context(contextlib.closing(finished(tasks, executor))):
            for index, row in zip(indices, rows, strict=True):
                enter(dataset, index, row)
                if file:
                    file.add(index, row)
            bar.update(len(rows))
    if (failed := ~dataset["converged"].values).any():
        warn(
            f"{failed.sum()} of {failed.size} points have not converged; `message` says why. The "
            f"first: {dataset['message'].values[failed][0]}"
        )
    return dataset

"""`solve`, and the checks that hold for every method."""

import dataclasses
import functools
import operator
import os
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._files.checkpoints import CheckpointFile
from .._method import Method, Request
from .._model.general import Model, faults
from .._model.hamiltonian import (
    AnyModel,
    can_collapse,
    checked_problem,
    is_disordered,
    weight_at_cutoff,
)
from .._results.estimate import exact
from .._results.invariants import invariants
from .._results.solution import Solution
from .._results.verdicts import Check, ConvergenceWarning
from .._support.checks import caller_level, random_key, suggests_keywords
from .._support.placement import platform_of
from .._support.precision import Scalar, float64, has_tracers, is_staging, known, to_numpy

SATURATED_WEIGHT = 1e-3


def checked_method(method: Method) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method such as Population(), not {method!r}.")
    return method


def cutoff_checks(model: AnyModel, weight: Scalar) -> list[Check]:
    if isinstance(model, Model) or np.max(model.n_max) == 1:  # the cutoff is the model
        return []
    return [
        Check(
            (weight <= SATURATED_WEIGHT) | (weight != weight),  # NaN is the method's to report
            lambda: (
                f"The occupation n_max={model.n_max} has weight {float(known(weight) or 0):.2g}, "
                f"above {SATURATED_WEIGHT:g}, so the cutoff shapes the result. Raise n_max, unless "
                "the truncated model is the one you mean."
            ),
        ),
        Check(
            can_collapse(model) == np.False_,
            lambda: (
                "With U < 0, or an attraction that outweighs it, only n_max keeps the bosons from "
                "piling up without bound, and the solution found may be metastable. Use U >= 0 "
                "and a weaker attraction"
                + (", or add a potential that confines n." if np.ndim(model.n_max) == 0 else ".")
            ),
        ),
    ]


def warn(complaint: str) -> None:
    """Warns once for all processes, and points at the first caller outside this package."""
    if jax.process_index() == 0:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=caller_level())


def report(checks: list[Check]) -> None:
    """For results that have no `converged` of their own."""
    for complaint in dict.fromkeys(check.complaint() for check in checks if not check.passed):
        warn(complaint)


def require_numbers(task: str, *inputs: Any) -> None:
    if has_tracers(inputs) or is_staging():
        raise TypeError(
            f"{task} needs plain numbers, so it cannot be under jit, vmap or grad. Call it "
            "outside, and take finite differences for a derivative."
        )


def _is_allowed(model: AnyModel) -> Any:
    if not isinstance(model, Model):
        return is_disordered(model) or (model.J >= 0).all()
    found = faults(model.lattice, model._terms, model.site, model._g)
    return ~functools.reduce(operator.or_, (x for x, _ in found))


def judged(solution: Solution, checks: list[Check]) -> Solution:
    """Sets `converged`, and says what failed wherever the numbers are known."""
    if solution.interaction_energy is None:
        solution = dataclasses.replace(solution, interaction_energy=exact(0.0))
    judging = solution.model, solution.beta, solution.occupation
    model, beta, occupation = known(judging) or jax.lax.stop_gradient(judging)
    weight = weight_at_cutoff(model, None if occupation is None else occupation.value)
    allowed = Check(  # known values were refused already; traced ones could not be
        _is_allowed(model) & (beta > 0),
        lambda: "J must not be negative, and beta must be positive.",
    )
    checks = [*checks, allowed, *cutoff_checks(model, weight)]
    verdicts = known([check.passed for check in checks])
    if verdicts is None or np.all(verdicts):  # or else the cause is named already
        checks.append(invariants(solution))
    diagnostics = solution.diagnostics | ({} if occupation is None else {"weight_at_n_max": weight})
    if platform := platform_of(jax.tree.leaves((solution.occupation, solution.site_state))[0]):
        diagnostics.setdefault("device", platform)
    verdicts = known([check.passed for check in checks])
    if verdicts is None:
        converged = functools.reduce(operator.and_, (check.passed for check in checks))
    else:
        converged = bool(np.all(verdicts))
        diagnostics["warnings"] = tuple(
            check.complaint() for check, passed in zip(checks, verdicts, strict=True) if not passed
        )
    return dataclasses.replace(solution, converged=converged, diagnostics=diagnostics)


def solved(model: AnyModel, method: Method, beta: Scalar, key: Any, **options: Any) -> Solution:
    """`solve` without its warnings."""
    with float64(model, beta):
        request = Request(*checked_problem(model, beta), key, **options)
        method._require_model(request.model, request.beta)
        with method._placed(request.model, request.beta):
            return to_numpy(judged(*method._solve(request)))


@suggests_keywords
def solve(
    model: AnyModel,
    method: Method,
    *,
    beta: Scalar,
    key: PRNGKeyArray | None = None,
    init: Solution | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Solution:
    """The thermodynamics of `model` at inverse temperature `beta`.

    Args:
        model: A `BoseHubbard`, a `BoseMixture` or a `Model`.
        method: How to solve it, such as `Population()`.
        beta: The inverse temperature.
        key: A `jax.random.key`, for `Population` or a `Disorder`. It fixes the result.
        init: An earlier solution to start from, at any parameters and in either phase.
        progress: Whether to show a bar. With `None`, on long runs in a terminal or a notebook.
        checkpoint: A file in which the run keeps its progress. The same call again goes on from
            there and ends on the same numbers. At the end the file holds the solution, for `load`.

    Returns:
        A `Solution`. If it cannot be trusted, `converged` is false and a `ConvergenceWarning` names
        the setting to change.
    """
    method = checked_method(method)
    if init is not None and not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution from solve, not a {type(init).__name__}.")
    run = functools.partial(solved, model, method, beta, key, init=init, progress=progress)
    if checkpoint is None:
        solution = run()
    else:
        require_numbers("solve with a checkpoint", model, beta, key)
        checked, beta = checked_problem(model, beta)
        seed = jax.random.key_data(random_key(key)) if method._needs_key(checked) else None
        file = CheckpointFile(
            checkpoint, init, model=checked, beta=beta, key=seed, **method._identity()
        )
        solution = file.solution or file.finish(run(checkpoint=file))
    for complaint in solution.diagnostics.get("warnings", ()):
        warn(complaint)
    return solution

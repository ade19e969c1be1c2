"""The mean of an operator on one site."""

from typing import Any

import numpy as np

from .._model.hamiltonian import BoseHubbard, site_states
from .._model.operators import annihilation
from .._support.arrays import namespace
from .._support.checks import matrices
from .._support.precision import known
from .estimate import Estimate
from .remedies import remedy


def _from_observables(solution: Any, A: Any) -> Estimate:
    """Where only the P_n and ⟨a⟩ were measured. Their errors may be correlated, so they add up."""
    model, diagonal, P = solution.model, np.diag(A), solution.occupation
    rest, ladder = A - np.diag(diagonal), annihilation(len(A) - 1)
    is_one = isinstance(model, BoseHubbard)
    up, down = (rest[1, 0], rest[0, 1]) if is_one else (0, 0)
    if abs(rest - down * ladder - up * ladder.T).max() > 1e-12 * abs(A).max():
        raise TypeError(
            f"This solution has only the occupations and ⟨a⟩, so A must be a diagonal matrix plus "
            f"multiples of a and a†. {remedy(model, solution.beta, methods=('MeanField',))} Bath "
            "has the whole state too, except with a Disorder."
        )
    shape = *np.shape(P.value)[: -np.size(model.n_max)], -1
    value = P.value.reshape(shape) @ diagonal
    error = P.error.reshape(shape) @ abs(diagonal - np.median(diagonal))
    if is_one:
        if not np.diff(diagonal, 2).any():
            error = abs(diagonal[1] - diagonal[0]) * solution.density.error
        order = solution.order_parameter
        value, error = value + (up + down) * order.value, error + abs(up + down) * order.error
    return Estimate(value, error)


def expectation(solution: Any, operator: Any) -> Estimate:
    A, model, states = matrices("A", operator), solution.model, site_states(solution.model)
    if A.shape != (states, states):
        cutoff = f", with n_max={model.n_max}" * (model.n_max is not None)
        raise ValueError(
            f"A has shape {A.shape}, but a site of this solution has {states} states{cutoff}. "
            "Pass a matrix of that size."
        )
    if (plain := known(A)) is not None and not (plain + plain.T).imag.any():
        A = A.real  # the state is real and symmetric
    if solution.site_state is None:
        return _from_observables(solution, A)
    value = (solution.site_state.value * A).sum(axis=(-2, -1))
    return Estimate(value, namespace(value).zeros_like(value)[()])

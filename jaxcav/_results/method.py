"""What the workflows ask of a method, and how a method reports trouble."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool

from .._model.hamiltonian import BoseHubbard
from .._model.precision import Scalar

if TYPE_CHECKING:
    from .solution import Solution


class ConvergenceWarning(RuntimeWarning):
    """A result cannot be trusted as it stands. The message names the setting to change."""


class Check(NamedTuple):
    """A condition that a trustworthy result meets. `complaint` is only called on plain numbers."""

    passed: Bool[Array, ""] | Any
    complaint: Callable[[], str]


class Request(NamedTuple):
    """The checked arguments of `solve`."""

    model: BoseHubbard
    beta: Scalar
    key: Any = None
    init: "Solution | None" = None
    progress: bool | None = None


class Method(eqx.Module):
    """A way to solve a model. The workflows use nothing but this interface."""

    @abc.abstractmethod
    def _solve(self, request: Request) -> tuple["Solution", list[Check]]:
        """The solution, and the checks from which `solve` sets `converged`."""

    def __repr__(self) -> str:
        settings = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        shown = (
            f"{name}={value!r}" if isinstance(value, int | float | str) else f"{name}=..."
            for name, value in settings
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

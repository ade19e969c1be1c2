"""What the workflows ask of a method."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax

from ._model.crystals import Crystal
from ._model.hamiltonian import BoseHubbard, Model, varied
from ._model.lattices import Bethe, Graph
from ._results.bands import Bands
from ._results.estimate import Estimate, exact
from ._results.propagators import Gaps, Propagator
from ._results.remedies import able_methods, remedy
from ._results.solution import Solution
from ._results.verdicts import Check
from ._support.placement import devices_for, running_on
from ._support.precision import Scalar

_GENERAL = ("Bath", "MeanField")


class Checkpoint(Protocol):
    """The progress of each stage of a run, by name."""

    def restore(self, stage: str) -> Any:
        """None if the stage has not begun."""

    def keep(self, stage: str, progress: Any) -> None: ...


class Request(NamedTuple):
    """The checked arguments of `solve`."""

    model: Any  # a `BoseHubbard`, or for `_solve_extended` and `_stability` any `Model`
    beta: Scalar
    key: Any = None
    init: Solution | None = None
    progress: bool | None = None
    checkpoint: Checkpoint | None = None


class Symmetric(NamedTuple):
    """The solution with ⟨a⟩ = 0, which goes on into the superfluid as an unstable one.

    Attributes:
        stability: (c - 1) λ, the factor by which a small condensate grows in one step.
        weight_at_n_max: P at the cutoff.
        drift: How far the stability may still move with the size of a disordered sample.
        advantage: Where solutions with and without the order compete, by how much the first lies
            lower, in the problem's own unit of energy.
    """

    stability: Estimate
    density: Estimate
    weight_at_n_max: Scalar
    checks: list[Check]
    drift: float = 0.0
    advantage: float = -math.inf


class Method(eqx.Module):
    """A way to solve a model. The workflows use nothing but this interface."""

    _is_stochastic: ClassVar[bool] = False
    # How many points a scan should solve side by side under `vmap`.
    _batch: ClassVar[int] = 1
    # The work grows as the cube of the cutoff, and beyond this an answer would seem never to come.
    _largest_n_max: ClassVar[int] = 128
    # A graph with fewer edges stays on the CPU. An estimate: no accelerator has been timed.
    _wide_graph: ClassVar[int] = 4096
    _takes_real_lattices: ClassVar[bool] = False
    # False where the kinetic energy is what f leaves over, which no density bounds.
    _measures_hopping: ClassVar[bool] = True

    @abc.abstractmethod
    def _solve(self, request: Request) -> tuple[Solution, list[Check]]:
        """The solution, and the checks from which `solve` sets `converged`."""

    def _identity(self) -> dict[str, Any]:
        """What must agree for a file's results to be this method's."""
        return {"method": self}

    @property
    def _size_setting(self) -> str:
        """The setting that refines the result, which comes first. Empty if there is none."""
        return next((field.name for field in dataclasses.fields(self)), "")

    def _needs_key(self, model: Model) -> bool:
        return self._is_stochastic

    def _pilot(self) -> "Method | None":
        """A much cheaper and noisier variant, with which to find where the real runs belong."""
        return None

    def _is_wide(self, model: Model) -> bool:
        """Whether enough of the work runs side by side to repay an accelerator."""
        return isinstance(model.lattice, Graph) and len(model.lattice.edges) >= self._wide_graph

    def _device(self, model: Model) -> Any:
        return devices_for(self._is_wide(model))[0]

    def _placed(self, model: Model, *inputs: Any) -> AbstractContextManager[None]:
        """The scope in which the workflows call the hooks."""
        return running_on(self._device(model), model, *inputs)

    def _require_model(self, model: Model, beta: Scalar | None = None) -> None:
        name, advice = type(self).__name__, functools.partial(remedy, model, beta)
        if isinstance(model.lattice, Crystal) and not self._takes_real_lattices:
            tree = varied(model, lattice=Bethe(model.lattice.c), n_max=model.n_max)
            others = advice(methods=_GENERAL)
            if name in able_methods(tree, beta):
                others += f" Or solve on {tree.lattice}."
            raise TypeError(f"{name} cannot give a solution on {model.lattice}. {others}")
        if not isinstance(model, BoseHubbard):
            if (states := math.prod(x + 1 for x in model.n_max)) > self._largest_n_max:
                raise ValueError(
                    f"{name} takes up to {self._largest_n_max} states on a site, and "
                    f"n_max={model.n_max} makes {states}. {advice('Lower n_max', methods=_GENERAL)}"
                )
        elif model.n_max > self._largest_n_max:
            raise ValueError(
                f"{name} takes n_max up to {self._largest_n_max}, not {model.n_max}. "
                + advice("Lower n_max", "leave it out to have it chosen", methods=_GENERAL)
            )

    def _cannot(self, task: str, others: str) -> TypeError:
        return TypeError(f"{type(self).__name__} cannot give {task}. Use {others}.")

    def _leaves(self, task: str, problem: Request | Solution, *others: str) -> TypeError:
        """Refers to those of the `others` that take the problem."""
        advice = remedy(problem.model, problem.beta, methods=others)
        return TypeError(f"{type(self).__name__} cannot give {task}. {advice}")

    def _solve_graph(self, request: Request) -> tuple[Solution, list[Check]]:
        others = "Bath", "Population", "Static", "MeanField"
        raise self._leaves("a solution on a Graph", request, *others)

    def _solve_extended(self, request: Request) -> tuple[Solution, list[Check]]:
        raise self._leaves("a solution with a V, two sublattices or a mixture", request, *_GENERAL)

    def _solve_disordered(self, request: Request) -> tuple[Solution, list[Check]]:
        raise self._leaves("an average over a Disorder", request, "Bath", "Population")

    @abc.abstractmethod
    def _symmetric(self, request: Request) -> Symmetric:
        """On `Bethe(c)` with c > 1, from plain numbers."""

    def _stability(self, request: Request, order: str) -> Symmetric:
        """For all but the condensate of a uniform model, which `_symmetric` has."""
        raise self._leaves(f"the {order} stability of {request.model}", request, "Bath")

    def _beyond_symmetric(self, request: Request) -> Symmetric:
        """Where no symmetric solution was found. That is to be expected deep in a superfluid."""
        solution, checks = self._solve(request)
        is_ordered = all(check.passed for check in checks) and solution.order_parameter.value > 0
        change = f"Change {self._size_setting}"
        check = Check(
            is_ordered,
            lambda: (
                f"{self} found no symmetric solution for {request.model} at beta={request.beta}. "
                + remedy(request.model, request.beta, change, methods=("Population",))
            ),
        )
        weight, value = solution.occupation.value[-1], exact(math.inf if is_ordered else math.nan)
        return Symmetric(value, jax.device_get(solution.density), weight, [check])

    def _propagator(self, solution: Solution, key: Any) -> Propagator:
        raise self._leaves("Green functions", solution, "Bath", "Population")

    def _gaps(self, solution: Solution, key: Any) -> tuple[Gaps, list[Check]]:
        uniform: Any = self._propagator(solution, key)
        return uniform.gaps()

    def _bands(self, solution: Solution) -> tuple[Bands, list[Check]]:
        """Those of the ground state of the solution's model."""
        raise self._leaves("a dispersion", solution, *_GENERAL)

    def _momentum(self, solution: Solution) -> Callable[[Any, bool], Any]:
        """The bosons in the modes of given eigenvalues, with or without the static fluctuations."""
        raise self._leaves("a momentum distribution", solution, "Bath")

    def _density_matrix(
        self, solution: Solution, farthest: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        """⟨a†_0 a_d⟩ for d from 1 to `farthest`."""
        raise self._leaves("the density matrix", solution, "Bath", "Population")

    def _density_matrix_from(
        self, solution: Solution, origin: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        """⟨a†_origin a_j⟩ for all sites of a graph."""
        raise self._leaves("the density matrix", solution, "Bath", "Population", "MeanField")

    def _decay(self, solution: Solution, key: Any) -> tuple[Estimate, list[Check]]:
        """λ in ρ_d - ⟨a⟩² ~ λ^d."""
        branches = solution.model.lattice.c - 1
        if solution.order_parameter.value > 0:  # the Goldstone mode
            return exact(1 / branches), []
        found = self._symmetric(Request(solution.model, solution.beta, key))
        value, error = found.stability.value, found.stability.error
        return Estimate(value / branches, error / branches), found.checks

    def __repr__(self) -> str:
        settings = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        shown = (
            f"{name}={value!r}" if isinstance(value, int | float | str) else f"{name}=..."
            for name, value in settings
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

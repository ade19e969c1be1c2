"""What the workflows ask of a method."""

import abc
import dataclasses
import functools
import math
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from scipy.optimize import minimize_scalar

from ._model.crystals import UnitCell
from ._model.general import Model
from ._model.hamiltonian import (
    AnyModel,
    BoseHubbard,
    is_disordered,
    is_extended,
    is_uniform,
    on_bethe_lattice,
    site_energies,
    site_states,
    varied,
)
from ._model.lattices import Graph
from ._results.bands import Bands
from ._results.estimate import Estimate, exact
from ._results.propagators import Gaps, Poles, Propagator
from ._results.remedies import able_methods, remedy
from ._results.solution import Solution
from ._results.verdicts import Check
from ._support.placement import devices_for, running_on
from ._support.precision import Scalar

_GENERAL = ("Bath", "MeanField")
# How far a few levels or orbitals may leave the density of an insulator from its filling.
_INTEGER = 1e-2


class Checkpoint(Protocol):
    """The progress of each stage of a run, by name."""

    def restore(self, stage: str) -> Any:
        """None if the stage has not begun."""

    def keep(self, stage: str, progress: Any) -> None: ...


class Request(NamedTuple):
    """The checked arguments of `solve`."""

    model: Any  # any that the method takes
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
    # Beyond one species on `Bethe(c)`. An extended model has a V, two sublattices or a mixture.
    _takes_real_lattices: ClassVar[bool] = False
    _takes_graphs: ClassVar[bool] = False
    _takes_extended: ClassVar[bool] = False
    _takes_disorder: ClassVar[bool] = False
    # Whether `_stability` too takes a graph and a disorder.
    _takes_inhomogeneous_stability: ClassVar[bool] = False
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

    def _needs_key(self, model: AnyModel) -> bool:
        return self._is_stochastic

    def _pilot(self) -> "Method | None":
        """A much cheaper and noisier variant, with which to find where the real runs belong."""
        return None

    def _is_wide(self, model: AnyModel) -> bool:
        """Whether enough of the work runs side by side to repay an accelerator."""
        return isinstance(model.lattice, Graph) and len(model.lattice.edges) >= self._wide_graph

    def _device(self, model: AnyModel) -> Any:
        return devices_for(self._is_wide(model))[0]

    def _placed(self, model: AnyModel, *inputs: Any) -> AbstractContextManager[None]:
        """The scope in which the workflows call the hooks."""
        return running_on(self._device(model), model, *inputs)

    def _require_model(
        self, model: AnyModel, beta: Scalar | None = None, order: str | None = None
    ) -> None:
        """Refuses what `_solve` cannot take, or with an `order`, what `_stability` cannot."""
        name, advice = type(self).__name__, functools.partial(remedy, model, beta)
        if isinstance(model.lattice, UnitCell) and not self._takes_real_lattices:
            others = advice(methods=_GENERAL)
            if is_uniform(model) and name in able_methods(tree := on_bethe_lattice(model), beta):
                others += f" Or solve on {tree.lattice}."
            raise TypeError(f"{name} cannot give a solution on {model.lattice}. {others}")
        if isinstance(model, Model) and not self._takes_extended:
            raise TypeError(f"{name} needs bosons, and not a Model. {advice(methods=_GENERAL)}")
        if not isinstance(model, BoseHubbard):
            if (states := site_states(model)) > self._largest_n_max:
                cause, change = f"n_max={model.n_max} makes", "Lower n_max"
                if isinstance(model, Model):
                    cause, change = "site has", "Drop its highest states"
                raise ValueError(
                    f"{name} takes up to {self._largest_n_max} states on a site, and "
                    f"{cause} {states}. {advice(change, methods=_GENERAL)}"
                )
        elif model.n_max > self._largest_n_max:
            raise ValueError(
                f"{name} takes n_max up to {self._largest_n_max}, not {model.n_max}. "
                + advice("Lower n_max", "leave it out to have it chosen", methods=_GENERAL)
            )
        problem = Request(model, math.nan if beta is None else beta)
        if order and not self._has_stability(model, order):
            raise self._leaves(f"the {order} stability of {model}", problem, "Bath")
        if is_extended(model) and not self._takes_extended:
            task = "a solution with a V, two sublattices or a mixture"
            raise self._leaves(task, problem, *_GENERAL)
        if isinstance(model.lattice, Graph) and not self._takes_graphs:
            others = "Bath", "Population", "Static", "MeanField"
            raise self._leaves("a solution on a Graph", problem, *others)
        if is_disordered(model) and not self._takes_disorder:
            raise self._leaves("an average over a Disorder", problem, "Bath", "Population")

    def _has_stability(self, model: AnyModel, order: str) -> bool:
        if isinstance(model.lattice, Graph) or is_disordered(model):
            return self._takes_inhomogeneous_stability
        return self._takes_extended or (is_uniform(model) and order == "superfluid")

    def _leaves(self, task: str, problem: Request | Solution, *others: str) -> TypeError:
        """Refers to those of the `others` that take the problem."""
        advice = remedy(problem.model, problem.beta, methods=others)
        return TypeError(f"{type(self).__name__} cannot give {task}. {advice}")

    @abc.abstractmethod
    def _stability(self, request: Request, order: str) -> Symmetric:
        """Of the solution without this order, from plain numbers. Never on the dimer."""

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
        if isinstance(uniform, Poles) and uniform.has_zero() and not solution.order_parameter.value:
            return Gaps(exact(0.0), exact(0.0)), []  # two fillings have the same energy
        return uniform.gaps()

    def _bands(self, solution: Solution) -> tuple[Bands, list[Check]]:
        """Those of the ground state of the solution's model."""
        raise self._leaves("a dispersion", solution, *_GENERAL)

    def _momentum(self, solution: Solution, k: Any) -> tuple[Any, float]:
        """n(k) for rows of wave vectors, and its mean over the zone."""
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
        density = float(solution.density.value)
        if np.isfinite(solution.beta) or abs(density - round(density)) > _INTEGER:
            found = self._stability(Request(solution.model, solution.beta, key), "superfluid")
        elif 0 < round(density) < solution.model.n_max and solution.model.J > 0:
            found = self._most_stable(solution.model, round(density), key)
        else:  # a product of number states
            return exact(0.0), []
        value, error = found.stability.value, found.stability.error
        return Estimate(value / branches, error / branches), found.checks

    def _most_stable(self, model: BoseHubbard, filling: int, key: Any) -> Symmetric:
        """At T = 0, among the mu of the lobe in which `model` lies.

        ρ_d is an integral over frequencies of λ(ω)^d, and ω enters only as mu + iω. Its saddle
        point, which sets the decay, is therefore the least static λ across the lobe.
        """
        below, own, above = site_energies(model, np.inf)[0][filling - 1 : filling + 2]
        width, tried = above + below - 2 * own, {}

        def loss(place: float) -> float:
            """Nearly a parabola within the lobe, which is less than 1 wide and holds `place=1`."""
            shift = (place - 1) * width
            if place != 1 and not own - below < shift < above - own:
                return abs(place - 1)
            moved = varied(model, mu=model.mu + shift, n_max=model.n_max)
            found = tried[place] = self._stability(Request(moved, np.inf, key), "superfluid")
            is_inside = abs(found.density.value - filling) < 0.5 and found.stability.value > 0
            return -1 / float(found.stability.value) if is_inside else abs(place - 1)

        best: Any = minimize_scalar(loss, (1, 1.02), options={"xtol": 1e-3})
        return tried[best.x]

    def __repr__(self) -> str:
        settings = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        shown = (
            f"{name}={value!r}" if isinstance(value, int | float | str) else f"{name}=..."
            for name, value in settings
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

"""`Bath`: its settings, its pure layer, and the `Solution` it builds."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._files.records import stored
from .._mean_field.method import MeanField
from .._method import Method, Request, Symmetric
from .._model.crystals import UnitCell
from .._model.hamiltonian import (
    AnyModel,
    BoseHubbard,
    is_disordered,
    is_uniform,
    on_bethe_lattice,
    uniform_problem,
)
from .._model.lattices import Graph
from .._results.bands import Bands, sharpness
from .._results.estimate import Estimate, exact
from .._results.propagators import Gaps, Propagator
from .._results.solution import Solution
from .._results.verdicts import Check
from .._support.arrays import frozen, namespace
from .._support.checks import (
    optional_whole_number,
    positive_number,
    suggests_keywords,
    whole_number,
)
from .._support.precision import Scalar, float64, to_numpy
from .._support.progress import progress_bar
from .._support.threads import one_thread
from .._thermal.cell import Cell
from .._thermal.sites import site_means
from .._thermal.thermodynamics import solution
from . import disorder, stability
from .boundary import compiled_if_traced
from .correlations import excitations, graphs
from .correlations.lone_boson import LoneBoson
from .correlations.uniform import Uniform
from .loops import crystal
from .loops.momenta import momenta
from .network.message import BROKEN
from .search.cost import MOST_STATES
from .search.ladder import Settings
from .solver import Solver, cell_for, observed, unless_frozen
from .state import BathAnsatz, GraphBaths
from .verdicts import long_correlations
from .warm.sweep import SEED_LEVELS
from .whole_star import pure
from .whole_star.star import Star

_site_means = compiled_if_traced(site_means)


@stored("Bath")
class Bath(Method):
    """The bath ansatz: deterministic, differentiable and close to exact, down to `beta=inf`.

    Args:
        levels: The number of levels χ that stand for a cavity branch; 1 is mean field. With `None`,
            levels are added from three on until the results settle, and `diagnostics` estimates
            the truncation.
        tolerance: Where levels are added, the truncation to reach in the free energy, the energy
            and the density, however long that takes. With `None` the aim is 1e-4 U within seconds,
            and only above 1e-2 is it a failure.
        max_states: Where levels are added, the size of the largest matrix to diagonalise
            at T > 0.
        sites: With a `Disorder`, the size of each of the eight random graphs that sample it. By
            default 128 at T = 0, and 32 above.
    """

    levels: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    max_states: int = eqx.field(static=True)
    sites: int | None = eqx.field(static=True, default=None)
    _takes_real_lattices: ClassVar[bool] = True
    _takes_graphs: ClassVar[bool] = True
    _takes_extended: ClassVar[bool] = True
    _takes_disorder: ClassVar[bool] = True
    _takes_inhomogeneous_stability: ClassVar[bool] = True

    @suggests_keywords
    def __init__(
        self,
        levels: int | None = None,
        *,
        tolerance: float | None = None,
        max_states: int = 1700,
        sites: int | None = None,
    ) -> None:
        self.levels = optional_whole_number("levels", levels, least=1)
        self.tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        self.max_states = whole_number("max_states", max_states, least=2)
        self.sites = optional_whole_number("sites", sites, least=4)
        if levels is not None and tolerance is not None:
            raise ValueError(
                "tolerance decides how many levels to add. Pass it or levels, not both."
            )
        if self.max_states > MOST_STATES:
            raise ValueError(f"max_states must be at most {MOST_STATES}, not {max_states}.")

    def init(self, model: BoseHubbard, beta: Scalar) -> BathAnsatz:
        """A start for `free_energy`: the lowest levels (by default 3) of a site in a mean field."""
        with float64(model, beta):
            cell = cell_for(*uniform_problem("The pure layer", model, beta))
            return to_numpy(pure.start(cell, self.levels or SEED_LEVELS))

    def free_energy(self, model: BoseHubbard, beta: Scalar, ansatz: BathAnsatz) -> Float[Array, ""]:
        """The Bethe free energy per site. The solution is a saddle: solve for zero gradient."""
        if not isinstance(ansatz, BathAnsatz):
            raise TypeError(
                "ansatz must come from Bath.init or be the state of a Bath solution, not a "
                f"{type(ansatz).__name__}."
            )
        with float64(model, beta, ansatz):
            cell = cell_for(*uniform_problem("The pure layer", model, beta))
            return to_numpy(pure.free_energy(cell, ansatz))

    @property
    def _settings(self) -> Settings:
        return Settings(self.levels, self.tolerance, self.max_states)

    def _needs_key(self, model: AnyModel) -> bool:
        return is_disordered(model)

    def _is_wide(self, model: AnyModel) -> bool:
        return False  # a GPU would take its many small decompositions one at a time

    @one_thread()
    def _solve(self, request: Request) -> tuple[Solution, list[Check]]:
        model = request.model
        if is_disordered(model):
            return disorder.solved(self, request)
        if self.levels == 1:
            found, checks = MeanField()._solve(request)
            state = (
                None if found.density is None else _one_level(found, cell_for(model, request.beta))
            )
            diagnostics = found.diagnostics | {"levels": 1, "steps": 0, "stationary": np.True_}
            return dataclasses.replace(
                found, method=self, state=state, diagnostics=diagnostics
            ), checks
        with progress_bar(request.progress, "Bath", "sweep") as bar:
            cell = cell_for(model, request.beta)
            kind = crystal.CrystalSolver if cell.topology.tiling else Solver
            solver = kind(request, cell, self._settings, bar.update)
            slopes, report, checks, more = solver.solved(cell)
            diagnostics = report | more
            found = cell, slopes, diagnostics.pop("is_ordered")
            if isinstance(solver, crystal.CrystalSolver):
                estimates, more, own = crystal.corrected(solver, model, request.beta, *found)
                diagnostics, checks = diagnostics | more, checks + own
            else:
                estimates = observed(model, *found)
        del diagnostics["converged"]
        diagnostics |= _site_means(estimates) if isinstance(model.lattice, Graph) else {}
        return solution(request, self, estimates, **diagnostics), checks

    @one_thread()
    def _stability(self, request: Request, order: str) -> Symmetric:
        model, beta = request.model, request.beta
        if is_disordered(model):
            return disorder.symmetric_of(self, request)
        if self.levels == 1:
            return MeanField()._stability(request, order)
        found = is_uniform(model) and order == "superfluid" and _without_search(request)
        found = found or stability.symmetric(model, beta, self._settings, order)
        if isinstance(model.lattice, UnitCell):
            return crystal.softened(found, model, beta, order)
        return found

    @one_thread()
    def _momentum(self, solution: Solution, k: Any) -> tuple[Any, float]:
        if self.levels == 1 or not np.any(solution.model.J):
            return MeanField()._momentum(solution, k)
        choice = crystal.choice_for(solution.model, solution.beta)
        return momenta(choice, k, float(np.mean(solution.density.value)))

    @one_thread()
    def _bands(self, solution: Solution) -> tuple[Bands, list[Check]]:
        model, softening = solution.model, None
        if model.lattice.c == 1:
            raise ValueError("The dimer has no bands. Use spectrum or gaps.")
        if model.J == 0 or self.levels == 1:
            return MeanField()._bands(solution)
        if isinstance(model.lattice, UnitCell):
            model, softening = on_bethe_lattice(model), crystal.softening(model)
        return excitations.bands(model, self.levels, softening, float(solution.density))

    def _gaps(self, solution: Solution, key: Any) -> tuple[Gaps, list[Check]]:
        if self.levels == 1 or solution.model.lattice.c == 1:
            return super()._gaps(solution, key)
        bands, checks = self._bands(solution)
        edges, check = bands.edges(solution.model.lattice)
        return edges, [*checks, check, sharpness(solution)]

    def _uniform(self, solution: Solution) -> Uniform:
        if isinstance(lattice := solution.model.lattice, UnitCell) and self.levels != 1:
            raise TypeError(
                f"On {lattice}, Bath has no correlations in time or by distance. Use "
                f"momentum_distribution or dispersion, or solve on Bethe({lattice.c})."
            )
        is_given = self.levels is not None and solution.diagnostics.get("stationary", True)
        return Uniform(solution, MOST_STATES if is_given else self.max_states)

    @one_thread()
    def _propagator(self, solution: Solution, key: Any) -> Propagator:
        if self.levels == 1 and isinstance(solution.model.lattice, UnitCell):
            return MeanField()._propagator(
                dataclasses.replace(solution, state=solution.order_parameter.value), key
            )
        if is_uniform(solution.model) or isinstance(solution.model.lattice, UnitCell):
            return self._uniform(solution).poles()
        return graphs.propagator(solution)

    @one_thread()
    def _density_matrix_from(
        self, solution: Solution, origin: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        return graphs.density_matrix(solution, origin), []

    @one_thread()
    def _density_matrix(
        self, solution: Solution, farthest: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        uniform = self._uniform(solution)
        rho, tail = uniform.density_matrix(farthest), uniform.condensate()
        is_false = solution.order_parameter.value == 0 < tail and rho[-1] < 1.1 * tail
        return exact(rho), [
            long_correlations(not is_false or farthest == 1, solution.model, solution.beta)
        ]

    def _decay(self, solution: Solution, key: Any) -> tuple[Estimate, list[Check]]:
        if solution.state.levels == 1:
            return exact(0.0), []
        if self._uniform(solution).condensate() > 0 == solution.order_parameter.value:
            return exact(1.0), [
                long_correlations(np.isinf(solution.beta), solution.model, solution.beta)
            ]
        return super()._decay(solution, key)


def _one_level(found: Solution, cell: Cell) -> BathAnsatz | GraphBaths:
    """Mean field as a bath, whose operators are the means."""
    order, density = frozen((found.order_parameter.value, found.density.value))
    xp, links, space = namespace(order), cell.topology, cell.space
    if is_uniform(found.model):
        return BathAnsatz(xp.zeros(1), xp.reshape(order, (1, 1)))
    order, density = (xp.reshape(x, (-1, np.size(found.model.n_max))) for x in (order, density))
    means = xp.hstack([order, density.sum(axis=1, keepdims=True)])[:, : len(space.operators)]
    edges = {
        "h": np.zeros((len(links), 1, 1)),
        "operators": means[links.source % len(means), :, None, None],
        "charges": np.zeros((len(links), 1, len(space.moduli)), int),
    }
    moduli = np.full((links.n_sites, len(space.moduli)), BROKEN)
    is_one_site = links.n_sites == 1 and not links.is_finite
    return GraphBaths(1, {"edges": edges} if len(links) else {}, moduli, is_one_site)


def _without_search(request: Request) -> Symmetric | None:
    """The symmetric solution of one species on `Bethe(c)`, where it needs no bath."""
    star = Star.of(unless_frozen(cell_for(request.model, request.beta)))
    if star.J == 0:
        value = 0.0
    elif lone := LoneBoson.alone(star):
        value = (star.c - 1) * lone.decay()
    elif LoneBoson.of(star) and star.temperature.is_zero:
        value = np.inf  # its band reaches below zero, and would fill
    else:
        return None
    return MeanField()._stability(request, "superfluid")._replace(stability=exact(value))

"""`Bath`: its settings, its pure layer, and the `Solution` it builds."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._files.records import stored
from .._mean_field.method import MeanField
from .._mean_field.uniform import bare_symmetric, lowest_minimum
from .._method import Method, Request, Symmetric
from .._model.crystals import Crystal
from .._model.hamiltonian import (
    BoseHubbard,
    Model,
    is_disordered,
    is_uniform,
    on_bethe_lattice,
    uniform_problem,
)
from .._model.lattices import Bethe
from .._results.bands import Bands, sharpness
from .._results.estimate import Estimate, exact
from .._results.propagators import Gaps, Propagator
from .._results.solution import Solution
from .._results.verdicts import Check
from .._support.arrays import namespace
from .._support.checks import (
    optional_whole_number,
    positive_number,
    suggests_keywords,
    whole_number,
)
from .._support.precision import Scalar, float64, has_tracers, known, to_numpy
from .._support.progress import progress_bar
from .._support.threads import one_thread
from .._thermal.couplings import Couplings
from .._thermal.thermodynamics import solution
from . import ladder, stability
from .ansatz import BathAnsatz, as_ansatz, as_message
from .correlations import excitations
from .correlations.linear import Linear
from .cost import require_room, require_whole_star
from .graphs import solutions as graphs
from .graphs import stability as graph_stability
from .loops import crystal
from .problem import Problem
from .rung import (
    Rung,
    for_searching,
    rung_of,
    solve_dimer,
    solve_rung,
    unless_frozen,
)
from .seeds import SEED_LEVELS, SEED_ORDER, is_filling_clear
from .stationary import star
from .stationary.newton import MOST_STATES


def _free_energy(couplings: Couplings, ansatz: BathAnsatz) -> Float[Array, ""]:
    return star.free_energy(Problem.of(couplings), as_message(ansatz)) + couplings.floor


_compiled_free_energy = jax.jit(_free_energy)


@stored("Bath")
class Bath(Method):
    """The bath ansatz: deterministic, differentiable and close to exact, down to `beta=inf`.

    Args:
        levels: The number of levels χ that stand for a cavity branch; 1 is mean field. With `None`,
            levels are added from three on until the results settle, and `diagnostics` estimates
            the truncation. Under `jit` or `vmap`, pass it.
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
            couplings = Couplings.of(*uniform_problem("The pure layer", model, beta))
            scaled, unit = for_searching(couplings)
            problem, levels = Problem.of(scaled), self.levels or SEED_LEVELS
            require_whole_star(problem, levels)
            order = namespace(unit).maximum(lowest_minimum(scaled), SEED_ORDER)
            message = problem.lowest_levels(order.reshape(1), levels)
            return to_numpy(as_ansatz(message, problem.symmetry, unit))

    def free_energy(self, model: BoseHubbard, beta: Scalar, ansatz: BathAnsatz) -> Float[Array, ""]:
        """The Bethe free energy per site. The solution is a saddle: solve for zero gradient."""
        if not isinstance(ansatz, BathAnsatz):
            raise TypeError(
                "ansatz must come from Bath.init or be the state of a Bath solution, not a "
                f"{type(ansatz).__name__}."
            )
        with float64(model, beta, ansatz):
            couplings = Couplings.of(*uniform_problem("The pure layer", model, beta))
            require_whole_star(Problem.of(couplings), ansatz.levels)
            return to_numpy(_compiled_free_energy(couplings, ansatz))

    @one_thread()
    def _solve(self, request: Request) -> tuple[Solution, list[Check]]:
        if isinstance(request.model.lattice, Crystal):
            crystal.require_known(request.model, request.beta)
            bethe, checks = self._solve(request._replace(model=on_bethe_lattice(request.model)))
            growth = self._bethe_stability(request.model, request.beta)
            found, more = crystal.corrected(bethe, request.model, self.levels, growth)
            return found, checks + more
        model, couplings = request.model, unless_frozen(Couplings.of(request.model, request.beta))
        earlier = request.init and request.init.state
        earlier = earlier if isinstance(earlier, BathAnsatz) else None
        checks: list[Check] = []
        diagnostics: dict[str, Any] = {}
        if couplings.c == 1 and (self.levels is None or self.levels > model.n_max):
            rung = solve_dimer(couplings)
            if self.levels is None:
                diagnostics = {"truncation": {k: x.error for k, x in rung.estimates.items()}}
        elif self.levels is None:
            rung, checks, diagnostics = self._add_levels(request, couplings, earlier)
        else:
            require_room(Problem.of(couplings), self.levels)
            rung = solve_rung(couplings, self.levels, earlier, model.potential is not None)
        levels = rung.ansatz.levels
        diagnostics |= rung.diagnostics()
        settled = Check(
            rung.converged,
            lambda: (
                f"With levels={levels}, the recursion did not settle. Change levels, use Bath(), "
                "which skips such sizes, or use Population."
            ),
        )
        if model.potential is not None and couplings.c > 1 and self.levels != 1:
            checks.append(_filling_check(couplings, rung))
        return solution(request, self, rung.estimates, rung.ansatz, **diagnostics), [
            settled,
            *checks,
        ]

    def _add_levels(
        self, request: Request, couplings: Couplings, earlier: BathAnsatz | None
    ) -> tuple[Rung, list[Check], dict[str, Any]]:
        plain = ladder.plain((couplings, earlier))
        settings = request.model.potential is not None, self.tolerance, self.max_states
        with progress_bar(request.progress, "Bath", "rung") as bar:
            found, fits = ladder.climb(*plain, *settings, request.checkpoint, bar.update)
        rung, checks, diagnostics = found.outcome(self, couplings.temperature.is_zero)
        if has_tracers(couplings):
            rung = rung_of(couplings, fits[rung.ansatz.levels], for_searching(plain[0])[1])
        return rung, checks, diagnostics

    @one_thread()
    def _solve_graph(self, request: Request) -> tuple[Solution, list[Check]]:
        return graphs.solved(self, request)

    @one_thread()
    def _solve_disordered(self, request: Request) -> tuple[Solution, list[Check]]:
        return graphs.with_disorder(self, request)

    @one_thread()
    def _solve_extended(self, request: Request) -> tuple[Solution, list[Check]]:
        return graphs.solved(self, _without_loops(request))

    @one_thread()
    def _stability(self, request: Request, order: str) -> Symmetric:
        return graph_stability.symmetric(self, _without_loops(request), order)

    def _is_wide(self, model: Model) -> bool:
        return False  # a GPU would take its many small decompositions one at a time

    def _needs_key(self, model: Model) -> bool:
        return is_disordered(model)

    @one_thread()
    def _density_matrix_from(
        self, solution: Solution, origin: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        return graphs.density_matrix(solution, origin), []

    def _bethe_stability(self, model: BoseHubbard, beta: Any) -> Callable[[], float]:
        plain: Any = known((on_bethe_lattice(model), beta))
        return lambda: float(self._symmetric(Request(*plain)).stability.value)

    @one_thread()
    def _bands(self, solution: Solution) -> tuple[Bands, list[Check]]:
        model, softening, checks = solution.model, None, []
        if model.lattice.c == 1:
            raise ValueError("The dimer has no bands. Use spectrum or gaps.")
        if model.J == 0:
            return MeanField()._bands(solution)
        if isinstance(model.lattice, Crystal):
            growth = self._bethe_stability(model, np.inf)()
            softening, check = crystal.Point(model, np.inf, self.levels).insulator(growth)
            checks.append(check)
        bands, own = excitations.bands(model, self.levels, softening, float(solution.density))
        return bands, checks + own

    def _gaps(self, solution: Solution, key: Any) -> tuple[Gaps, list[Check]]:
        if self.levels == 1 or solution.model.lattice.c == 1:
            return super()._gaps(solution, key)
        bands, checks = self._bands(solution)
        edges, check = bands.edges(solution.model.lattice)
        return edges, [*checks, check, sharpness(solution)]

    @one_thread()
    def _momentum(self, solution: Solution) -> Callable[[Any, bool], Any]:
        point = crystal.Point(solution.model, solution.beta, self.levels)
        return point.momentum(solution, self._bethe_stability(solution.model, solution.beta))

    def _linear(self, solution: Solution) -> Linear:
        if isinstance(lattice := solution.model.lattice, Crystal) and self.levels != 1:
            raise TypeError(
                f"On {lattice}, Bath has no correlations in time or by distance. Use "
                f"momentum_distribution or dispersion, or solve on Bethe({lattice.c})."
            )
        is_given = self.levels is not None and solution.diagnostics.get("stationary", True)
        return Linear(solution, MOST_STATES if is_given else self.max_states)

    @one_thread()
    def _propagator(self, solution: Solution, key: Any) -> Propagator:
        if not is_uniform(solution.model):
            return graphs.propagator(solution)
        return self._linear(solution).poles()

    def _density_matrix(
        self, solution: Solution, farthest: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        linear = self._linear(solution)
        rho, tail = linear.density_matrix(farthest), linear.condensate()
        is_false = solution.order_parameter.value == 0 < tail and rho[-1] < 1.1 * tail
        return exact(rho), [_resolved(not is_false or farthest == 1)]

    def _decay(self, solution: Solution, key: Any) -> tuple[Estimate, list[Check]]:
        if solution.state.levels == 1:
            return exact(0.0), []
        linear = self._linear(solution)
        if solution.order_parameter.value > 0:
            return super()._decay(solution, key)
        if linear.condensate() > 0:
            return exact(1.0), [_resolved(np.isinf(solution.beta))]
        return exact(linear.decay()), []

    @one_thread()
    def _symmetric(self, request: Request) -> Symmetric:
        if isinstance(request.model.lattice, Crystal):
            found = self._symmetric(request._replace(model=on_bethe_lattice(request.model)))
            return crystal.Point(request.model, request.beta, self.levels).symmetric(found)
        couplings = unless_frozen(Couplings.of(request.model, request.beta))
        if self.levels == 1:
            return bare_symmetric(couplings)
        if known_at_once := stability.without_search(couplings):
            return known_at_once
        problem = Problem.of(couplings)
        if self.levels is not None:
            require_room(problem, self.levels)
            return stability.symmetric(couplings, self.levels, None, False)[
                0
            ] or self._beyond_symmetric(request)
        best, below, values = None, None, []

        def is_wanted(levels: int) -> bool:
            misses = float(ladder.truncation(np.array(values))) / (
                self.tolerance or ladder.STABILITY_AIM
            )
            is_cheap = ladder.is_affordable(problem, levels, False, misses)
            return misses > 1 and (self.tolerance is not None or is_cheap)

        for levels in ladder.uniform_sizes(problem, self.max_states, is_wanted):
            found, below = stability.symmetric(couplings, levels, below, True)
            if found is None:
                break
            best = found
            values.append(float(found.stability.value))
        if best is None or below is None:
            return self._beyond_symmetric(request)
        unchecked = np.inf if self.tolerance else 0.0  # one size alone
        rough = float(ladder.truncation(np.array(values))) if len(values) > 1 else unchecked
        what, is_cold = " of the stability", couplings.temperature.is_zero
        return best._replace(
            checks=[ladder.truncation_check(self, what, below.levels, rough, is_cold)]
        )


def _without_loops(request: Request) -> Request:
    if isinstance(lattice := request.model.lattice, Crystal):
        tree = Bethe(lattice.c, bipartite=lattice._is_bipartite)
        raise TypeError(
            f"Bath sums only the loops of one species' hopping, so on {lattice} it cannot treat a "
            f"V, a mixture or an order of the density. Use {tree}, or MeanField."
        )
    return request


def _filling_check(couplings: Couplings, rung: Rung) -> Check:
    is_clear = is_filling_clear(Problem.of(for_searching(couplings)[0]))
    return Check(
        is_clear | (rung.estimates["order_parameter"].value > 0),
        lambda: (
            "The potential gives two fillings nearly the same free energy, and this one may be "
            "metastable. Solve at mu to either side of it, and compare their free energies."
        ),
    )


def _resolved(passed: Any) -> Check:
    return Check(
        passed,
        lambda: (
            "These levels cannot follow the chain's correlations this far, and hold them constant. "
            "Raise levels, or use Population."
        ),
    )

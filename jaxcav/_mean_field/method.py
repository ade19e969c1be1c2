"""`MeanField`, and the `Solution` it builds."""

from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array

from .._files.records import stored
from .._method import Method, Request, Symmetric
from .._model.crystals import alternation
from .._model.cutoff import LARGEST_CUTOFF
from .._model.general import Model
from .._model.hamiltonian import (
    AnyModel,
    has_site_axis,
    is_extended,
    is_uniform,
    weight_at_cutoff,
)
from .._model.mixture import BoseMixture
from .._results.bands import FREQUENCIES, Bands
from .._results.estimate import Estimate, exact
from .._results.propagators import BySite, Poles, Propagator
from .._results.solution import Solution
from .._results.verdicts import Check
from .._support.arrays import frozen
from .._support.checks import suggests_keywords
from .._support.memory import running_device
from .._support.precision import has_tracers, known, to_numpy
from .._thermal import bosons, general, kubo
from .._thermal.cell import Cell, Means
from .._thermal.couplings import Couplings, Temperature
from .._thermal.gibbs import diagonalise
from .._thermal.rivals import (
    Estimates,
    advantage,
    can_be_glassy,
    evenness,
    glass_check,
    has_order,
    may_alternate,
    reality,
    separation,
)
from .._thermal.sites import site_means
from .._thermal.thermodynamics import solution
from .descent import descended
from .minima import (
    Minima,
    condensate_growth,
    density_growth,
    following,
    growth,
    is_real,
    minima,
    most_symmetric,
    slopes,
)
from .sites import RESOLUTION, hamiltonians, product_free_energy, response
from .uniform import bare_symmetric

# The least difference in a mean that makes another minimum.
_OTHER = 1e-2


def _cell(request: Request, **options: Any) -> Cell:
    model = request.model
    if isinstance(model, Model):
        return general.cell_of(general.without_zeros(model), request.beta)
    return bosons.cell_of(model, request.beta, **options)


def _estimates(model: AnyModel, cell: Cell, means: Means) -> Estimates:
    kind: Any = general if isinstance(model, Model) else bosons
    return kind.estimates(model, cell, slopes(cell, means), means != 0)


def _lowest(model: AnyModel, cell: Cell, found: Minima | None) -> tuple[Estimates, dict[str, Any]]:
    """The observables and diagnostics of the best minimum, which is sought if not `found`."""
    found = found or minima(frozen(cell))
    estimates = _estimates(model, cell, following(cell, found.means[0]))
    diagnostics = {"residual": found.residuals[0]}
    if can_be_glassy(model):
        rate = density_growth(frozen(cell), found.means[0])
        diagnostics["glass_stability"] = rate**2 / model.lattice.c
    if cell.topology.tiling and is_extended(model) and alternation(model.lattice) is None:
        diagnostics["staggered"] = density_growth(frozen(cell), found.means[0])
    if isinstance(model, Model):
        diagnostics["is_real"] = is_real(frozen(cell), found.means[0])
        diagnostics["states"] = slopes(frozen(cell), found.means[0]).on_site[:2]
    return estimates, diagnostics | (site_means(estimates) if cell.topology.is_finite else {})


@jax.jit
def solve_mean_field(
    model: AnyModel, cell: Cell, found: Minima | None
) -> tuple[Estimates, dict[str, Any]]:
    return _lowest(model, cell, found)


def _general_stability(cell: Cell, found: Minima) -> Symmetric:
    means = most_symmetric(cell)
    own = product_free_energy(cell, means)
    others = found.free_energies[abs(found.means - means).max(axis=(1, 2)) > _OTHER]
    lead = (own - others.min(initial=np.inf)) / cell.energy_unit()
    return Symmetric(exact(growth(cell, means)), exact(np.nan), 0.0, [], advantage=float(lead))


@stored("MeanField")
class MeanField(Method):
    """Gutzwiller mean field at its global minimum, at any temperature down to `beta=inf`."""

    _batch: ClassVar[int] = 128
    _largest_n_max: ClassVar[int] = LARGEST_CUTOFF
    _takes_real_lattices: ClassVar[bool] = True
    _takes_graphs: ClassVar[bool] = True
    _takes_extended: ClassVar[bool] = True

    @suggests_keywords
    def __init__(self) -> None:
        pass

    def _solve(self, request: Request) -> tuple[Solution, list[Check]]:
        model, cell = request.model, _cell(request)
        # Compiling repays for a lone site, whose work is less than NumPy's overhead, and off a CPU.
        is_mixture = isinstance(model, BoseMixture)
        is_compiled = is_uniform(model) or (running_device().platform != "cpu" and not is_mixture)
        plain = None if is_compiled else known(cell)
        found = plain and minima(plain)
        if plain and not has_tracers(cell):
            estimates, diagnostics = _lowest(model, plain, found)
        else:
            estimates, diagnostics = solve_mean_field(model, cell, found)
        if running_device().platform == "cpu":  # the checks are quicker in NumPy
            estimates, diagnostics = to_numpy((estimates, diagnostics))
        checks = [
            Check(
                diagnostics["residual"] < 1e-7,
                lambda: "The mean field is not self-consistent to 1e-7. Lower n_max or its energy.",
            )
        ]
        if plain and found and is_mixture:
            rivals = [_estimates(model, plain, found.means[k]) for k in found.distinct()]
            unit = float(plain.energy_unit())
            diagnostics["separates"], check = separation(rivals, len(model.n_max), unit)
            checks.append(check)
        if "staggered" in diagnostics:
            complaint = "Odd loops frustrate an order here. Pass a larger UnitCell, or lower beta."
            checks.append(Check(diagnostics.pop("staggered") < 1 + _OTHER, lambda: complaint))
        if can_be_glassy(model):
            checks.append(glass_check(diagnostics["glass_stability"], model.lattice.c))
        if isinstance(model, Model):
            states = diagnostics.pop("states")
            checks.append(reality(diagnostics.pop("is_real")))
            checks += [evenness(model, states)] if may_alternate(model) else []
        state = estimates.get("order_parameter", estimates["site_state"]).value
        return solution(request, self, estimates, state, **diagnostics), checks

    def _stability(self, request: Request, order: str) -> Symmetric:
        model, is_density = request.model, order != "superfluid"
        if is_uniform(model) and not is_density:
            return bare_symmetric(Couplings.of(model, request.beta))
        cell = _cell(request, with_density=is_density)
        found = minima(cell)
        if isinstance(model, Model):
            return _general_stability(cell, found)
        means = found.means[found.distinct()]
        rivals = [_estimates(model, cell, x) for x in means]
        if is_density:
            uniform = _cell(request, sublattices=1, with_density=True)
            (solved, *_), (free_energy, *_), _ = minima(uniform)
            best = _estimates(model, uniform, solved)
            value = density_growth(uniform, solved) if np.isfinite(free_energy) else np.inf
            value = value**2 / model.lattice.c if order == "glass" else value
        else:
            place = next((k for k, x in enumerate(rivals) if not has_order(x, order)), 0)
            solved = descended(cell, means[[place]] * cell.space.is_neutral, RESOLUTION).means[0]
            best = _estimates(model, cell, solved)
            value = condensate_growth(cell, response(cell, solved))
        weight = weight_at_cutoff(model, best["occupation"].value)
        lead = advantage(model, rivals, order, float(cell.energy_unit()))
        density = exact(best["density"].value.mean())
        return Symmetric(exact(value), density, weight, [], advantage=lead)

    def _propagator(self, solution: Solution, key: Any) -> Propagator:
        model, beta = solution.model, solution.beta
        if is_extended(model):
            raise self._leaves("Green functions with a V or two sublattices", solution, "Bath")

        def poles(block: Array) -> Poles:
            spectra = jax.device_get(diagonalise((block,), (1,), Temperature.of(beta))[0])
            return Poles.of(spectra, len(block), float(beta))

        cell = bosons.cell_of(model, beta)
        links = cell.topology
        blocks = hamiltonians(cell, cell.fields(np.resize(solution.state, (links.n_sites, 1))))
        each = [poles(x) for x in blocks[links.tiling.sites if links.tiling else np.s_[:]]]
        return BySite(each) if has_site_axis(model) else each[0]

    def _bands(self, solution: Solution) -> tuple[Bands, list[Check]]:
        cell = bosons.cell_of(solution.model, np.inf)
        unit = float(cell.energy_unit())
        cell = cell.in_units_of(unit)
        means, J, energies = minima(cell).means[0], cell.couplings.item(), cell.energies[0]
        blocks = tuple(hamiltonians(cell, cell.fields(means)))
        (spectrum,), *_ = diagonalise(blocks, (1,), cell.temperature)
        local = kubo.nambu_green(spectrum, len(energies), FREQUENCIES, np.inf)[1]
        return Bands.of_sites(local, J, bool(means.any()), unit, energies), []

    def _momentum(self, solution: Solution, k: Any) -> tuple[Any, float]:
        rest = float(np.mean(solution.density.value - solution.order_parameter.value**2))
        return np.full(len(k), rest), rest

    def _density_matrix_from(
        self, solution: Solution, origin: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        row = np.array(solution.state * solution.state[origin])
        row[origin] = solution.density.value[origin]
        return exact(row), []

    def _density_matrix(
        self, solution: Solution, farthest: int, key: Any
    ) -> tuple[Estimate, list[Check]]:
        return exact(np.full(farthest, solution.order_parameter.value**2)), []

    def _decay(self, solution: Solution, key: Any) -> tuple[Estimate, list[Check]]:
        return exact(0.0), []

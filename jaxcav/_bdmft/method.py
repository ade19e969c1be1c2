"""`BDMFT`: its settings, and the `Solution` it builds."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._files.records import stored
from .._mean_field.uniform import bare_symmetric, best_order
from .._method import Method, Request, Symmetric
from .._model.hamiltonian import BoseHubbard
from .._results.bands import FREQUENCIES, Bands, sharpness
from .._results.estimate import Estimate, exact
from .._results.propagators import Gaps, Poles
from .._results.solution import Solution
from .._results.verdicts import Check
from .._support.checks import suggests_keywords, whole_number
from .._support.precision import Scalar, has_tracers, is_staging
from .._thermal.couplings import Couplings
from .._thermal.thermodynamics import solution
from .impurity import Basis, Impurity
from .loop import TOLERANCE, Settled, settle
from .orbitals import Orbitals, nambu

_MOST_ORBITALS, _MOST_STATES = 10, 6000
_LARGEST_TRUNCATION, _LARGEST_MISFIT = 2e-3, 0.1


@stored("Hybridisation")
class Hybridisation(NamedTuple):
    """The orbitals, and the occupations of them that were kept."""

    orbitals: Orbitals
    states: Basis


def _scaled(model: BoseHubbard, beta: Scalar) -> tuple[Couplings, float]:
    if has_tracers((model, beta)) or is_staging():
        raise TypeError("BDMFT cannot be under jit, vmap or grad. Use Bath(levels=3), which can.")
    couplings = Couplings.of(model, beta)
    unit = couplings.energy_unit()
    return jax.device_get(couplings.in_units_of(unit)), float(unit)


@stored("BDMFT")
class BDMFT(Method):
    """Bosonic dynamical mean-field theory: the first correction in 1/c, down to `beta=inf`.

    Args:
        orbitals: The number of bosonic orbitals fitted to the hybridisation. 0 is mean field.
        max_states: The size of the largest matrix to diagonalise. The orbitals get more quanta
            until the results settle or this is reached.
        max_steps: Bound on the iterations at each number of quanta.
    """

    orbitals: int = eqx.field(static=True)
    max_states: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _measures_hopping: ClassVar[bool] = False

    @suggests_keywords
    def __init__(self, orbitals: int = 4, *, max_states: int = 2000, max_steps: int = 40) -> None:
        self.orbitals = whole_number("orbitals", orbitals, least=0)
        self.max_states = whole_number("max_states", max_states, least=2)
        self.max_steps = whole_number("max_steps", max_steps, least=1)
        for name, most in ("orbitals", _MOST_ORBITALS), ("max_states", _MOST_STATES):
            if getattr(self, name) > most:
                raise ValueError(f"{name} must be at most {most}, not {getattr(self, name)}.")

    def _settle(self, couplings: Couplings, order: float) -> Settled:
        count = self.orbitals if couplings.J > 0 else 0
        return settle(couplings, count, order, self.max_states, self.max_steps)

    def _checks(self, found: Settled) -> list[Check]:
        is_settled = found.residual <= TOLERANCE and np.isfinite(found.numbers()).all()
        return [
            Check(
                is_settled,
                lambda: (
                    f"The B-DMFT iteration stopped {found.residual:.1g} from self-consistency. "
                    "Raise max_steps, change orbitals, or use Bath."
                ),
            ),
            Check(
                not is_settled or found.truncation <= _LARGEST_TRUNCATION,
                lambda: (
                    f"The orbitals need more quanta: the results are uncertain by "
                    f"{found.truncation:.1g}. Raise max_states, or lower orbitals."
                ),
            ),
            Check(
                not is_settled or found.misfit <= _LARGEST_MISFIT,
                lambda: (
                    f"The orbitals miss the hybridisation by {found.misfit:.0%}. Raise orbitals."
                ),
            ),
        ]

    def _solve(self, request: Request) -> tuple[Solution, list[Check]]:
        couplings, unit = _scaled(request.model, request.beta)
        order = float(best_order(couplings))
        # Fluctuations only lower the order, and by a limited factor.
        may_be_symmetric = self.orbitals and bare_symmetric(couplings).stability.value < 2.5
        found = self._settle(couplings, 0.0) if may_be_symmetric or not order else None
        if found is None or not (found.residual <= TOLERANCE and found.stability <= 1):
            if found and found.residual <= TOLERANCE:
                order = min(order or np.inf, np.sqrt(2 * (found.stability - 1)))
            found = self._settle(couplings, order) if order or found is None else found
        elif order and request.model.potential is not None:  # the transition may be first order
            ordered = self._settle(couplings, order)
            is_rival = ordered.residual <= TOLERANCE and ordered.numbers()[0] < found.numbers()[0]
            found = ordered if is_rival else found
        values, impurity = found.impurity.thermodynamics(), found.impurity
        values = values._replace(
            free_energy=unit * values.free_energy, kinetic_energy=unit * values.kinetic_energy
        )
        orbitals = impurity.orbitals._replace(energies=unit * impurity.orbitals.energies)
        result = solution(
            request,
            self,
            values.estimates(Couplings.of(request.model, request.beta)),
            Hybridisation(orbitals, impurity.states),
            **{
                name: getattr(found, name) for name in ("residual", "misfit", "steps", "truncation")
            },
            states=len(impurity.spectrum.energies),
        )
        return result, self._checks(found)

    def _stability(self, request: Request, order: str) -> Symmetric:
        couplings = _scaled(request.model, request.beta)[0]
        if not self.orbitals or couplings.J == 0:
            return bare_symmetric(couplings)
        found = self._settle(couplings, 0.0)
        if not found.residual <= TOLERANCE:
            return self._beyond_symmetric(request)
        occupation = found.impurity.thermodynamics().occupation
        density = exact(occupation @ np.arange(len(occupation)))
        return Symmetric(exact(found.stability), density, occupation[-1], self._checks(found))

    def _decay(self, solution: Solution, key: Any) -> tuple[Estimate, list[Check]]:
        return super()._decay(solution, key) if self.orbitals else (exact(0.0), [])

    def _gaps(self, solution: Solution, key: Any) -> tuple[Gaps, list[Check]]:
        if not self.orbitals or solution.model.J == 0:
            return super()._gaps(solution, key)
        ground, checks = solution, []
        if np.isfinite(solution.beta):
            ground, checks = self._solve(Request(solution.model, np.inf))
        impurity, unit = self._impurity(ground)
        c, J = impurity.couplings.c, float(impurity.couplings.J)
        local, cavity = impurity.response(FREQUENCIES)[1], impurity.orbitals.propagator(FREQUENCIES)
        alone = np.linalg.solve(np.eye(2) + c * J**2 * nambu(local) @ nambu(cavity), nambu(local))
        edges, check = Bands.of_sites(
            alone, J, bool(impurity.order), unit, impurity.couplings.heights
        ).edges(ground.model.lattice)
        return edges, [*checks, check, sharpness(solution)]

    def _impurity(self, solution: Solution) -> tuple[Impurity, float]:
        couplings, unit = _scaled(solution.model, solution.beta)
        orbitals, states = solution.state
        orbitals = orbitals._replace(energies=orbitals.energies / unit)
        return Impurity.of(couplings, orbitals, states, float(solution.order_parameter)), unit

    def _propagator(self, solution: Solution, key: Any) -> Poles:
        impurity, unit = self._impurity(solution)
        spectrum = impurity.spectrum._replace(energies=unit * impurity.spectrum.energies)
        return Poles.of([spectrum], solution.model.n_max + 1, float(solution.beta))  # pyright: ignore

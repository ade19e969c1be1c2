"""The loops at one point, in plain numbers and without any call to JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._method import Symmetric
from ..._model.crystals import Crystal
from ..._model.hamiltonian import BoseHubbard
from ..._results.estimate import exact
from ..._results.solution import Solution
from ..._results.verdicts import Check
from ..correlations.baths import FixedPoint
from ..solver import cell_for, unless_frozen
from ..whole_star.star import Star
from . import feedback, reference
from .dilute import IdealGas
from .free_energy import Loops, frequencies, spread_of
from .sums import reach

# A stability below this needs no bound on the stiffness to be clearly stable.
_NEAR = 0.8
# Beyond this βJ, the heat in the loops is less than the noise of their differences.
_FROZEN = 300.0


def summed(passed: Any) -> Check:
    return Check(
        passed,
        lambda: (
            "No small bath is stationary here, so the loops could not be summed, and this is the "
            "Bethe lattice's answer. Move the point a little, or use Bethe(c)."
        ),
    )


@dataclasses.dataclass(frozen=True)
class Point:
    """`model` is on the Bethe lattice that has the c of `lattice`.

    Attributes:
        levels: Those of the method.
        on_tree: The method's symmetric solution, for such a model and a beta.
    """

    lattice: Crystal
    model: BoseHubbard
    beta: Any
    levels: int | None
    on_tree: Callable[[BoseHubbard, Any], Symmetric]

    @functools.cached_property
    def _unit(self) -> float:
        return float(unless_frozen(cell_for(self.model, self.beta)).energy_unit())

    @functools.cached_property
    def _star(self) -> Star:
        return Star.of(cell_for(self.model, self.beta))

    @functools.cached_property
    def _tree(self) -> Symmetric:
        return self.on_tree(self.model, self.beta)

    @property
    def _has_loops(self) -> bool:
        return bool(self.model.J > 0) and self.levels != 1

    @property
    def gas(self) -> IdealGas | None:
        return IdealGas.of(self._star)

    def _reference(self, is_ordered: bool) -> reference.Reference | None:
        return reference.stationary(self.model, self.beta, is_ordered, self.levels)

    def corrections(self, is_ordered: bool) -> tuple[Float[np.ndarray, " entry"], float]:
        """Those of ⟨a⟩², the kinetic energy, f, S and each P_n, and their `Loops.curvature`.

        They are NaN if no bath is stationary.
        """
        if not self._has_loops:
            return np.zeros(self.model.n_max + 5), 0.0
        if gas := self.gas:
            found, unit, curvature = gas.corrections(self.lattice), 1.0, 0.0
        elif bath := self._reference(is_ordered):
            unit, is_warm = self._unit, self.beta * self.model.J < _FROZEN
            loops = Loops(self.lattice, bath, float(self.beta * unit) if is_warm else np.inf)
            found, curvature = loops.corrections(), loops.curvature
        else:
            return np.full(self.model.n_max + 5, np.nan), 0.0
        return np.append(np.multiply(found[1:], [1, unit, unit, 1]), found.occupation), curvature

    def _softening(self) -> feedback.Softening | None:
        """None where the loops cannot matter to the phase, and NaN where they cannot be summed."""
        stability = float(self._tree.stability.value)
        if not (self._has_loops and feedback.is_within_reach(stability, self.lattice.c)):
            return None
        if feedback.is_dilute(self._star):
            return None
        if not (bath := self._reference(False)):
            return feedback.Softening(np.nan, np.nan)
        rule = frequencies(bath.star, self.beta * self._unit)
        return feedback.softening(self.lattice, bath, stability, rule)

    def _rough_values(self) -> dict[str, Any]:
        return FixedPoint.of(self.model, self.beta, min(self.levels or 3, 3)).rung.values

    def stiffness(self) -> float:
        """In two dimensions: a bound on the stiffness, over the least that vortices allow.

        The kinetic energy bounds the stiffness, and Nelson and Kosterlitz's least is 2T / π.
        """
        if self.lattice.dimension > 2 or np.isinf(self.beta) or self.levels == 1:
            return np.inf
        area = abs(np.linalg.det(self.lattice._cell)) / self.lattice._cell_sites
        return float(-self._rough_values()["kinetic_energy"] / (2 * area) * np.pi * self.beta / 2)

    def insulator(self) -> tuple[feedback.Softening | None, Check]:
        """Its softening, if the loops leave it stable, and whether they could be summed."""
        may_be_metastable = self.model.potential is not None and self._tree.stability.value < 1
        if may_be_metastable and self._rough_values()["order_parameter"] > 0:
            return None, summed(True)
        soft = self._softening()
        is_stable = soft and soft.dressed >= self.lattice.c
        return soft if is_stable else None, summed(not soft or np.isfinite(soft.dressed))

    def symmetric(self) -> Symmetric:
        """At T > 0 its density is not known."""
        value, checks = float(self._tree.stability.value), self._tree.checks
        if soft := self._softening():
            checks = [*checks, summed(np.isfinite(soft.dressed))]
            value = soft.stability(self.lattice.c) if checks[-1].passed else value
        if value > _NEAR and not self.gas:
            value = max(min(value, self.stiffness()), _NEAR)
        density = self._tree.density if np.isinf(self.beta) or self.levels == 1 else exact(np.nan)
        return self._tree._replace(stability=exact(value), density=density, checks=checks)

    def momentum(self, found: Solution) -> Callable[[Any, bool], Any]:
        """The bosons in the mode with a given eigenvalue, with or without the static term."""
        if gas := self.gas:
            return lambda band, _static: gas.bosons(self.lattice, band)
        c, loops, order = self.lattice.c, found.diagnostics["loops"], found.order_parameter.value
        on_tree = order and order - loops["order_parameter"]
        local = found.density.value - loops["density"] - on_tree**2
        if not self._has_loops:
            return lambda band, _static: local + 0 * band
        if not (bath := self._reference(bool(order))):
            raise ValueError(summed(False).complaint())
        omega, weights = frequencies(bath.star, self.beta * self._unit, nodes=32)
        (first, onward), mass = spread_of(bath, omega)
        if not order and (soft := self._softening()) and np.isfinite(soft.dressed):
            own = 1 / reach(onward[0, 0, 0].real, c)
            mass = soft.dressed - own
            if np.isfinite(self.beta) and own + soft.dressed - soft.bare > c:
                # A warm stationary bath has another λ than the sweep, and that is no self-energy.
                mass = soft.dressed - soft.bare
        factors, vectors = np.linalg.eig(onward)
        strengths = (first @ vectors)[:, 0] * np.linalg.inv(vectors)[..., 0]

        def bosons(band: Any, static: bool) -> Any:
            used = (weights > 0) & ((omega > 0) | static)
            step, shifted = factors[used], band[..., None, None] - mass
            with np.errstate(divide="ignore", invalid="ignore"):
                terms = (shifted - c * step) / (1 + (c - 1) * step**2 - shifted * step)
                total = local + (strengths[used] * terms).sum(axis=-1).real @ weights[used]
            return np.where((band > c - 1e-12) & bool(order), np.inf, total)

        return bosons

"""The loops' share of the free energy, and from its slopes their share of all else."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import brentq

from ..._model.crystals import Crystal
from ..._thermal.thermodynamics import Thermodynamics
from ..whole_star.branches import branch
from ..whole_star.star import Star
from .feedback import is_dilute, repulsion
from .reference import Reference, Steps
from .sums import Frequencies, heavier, reach, returns, walks

# In the unit of energy: the step of the differences, and the field that tilts a condensate.
_STEP, _FIELD = 2e-5, 1e-6
# Loops change no occupation that is rarer than this by anything that matters.
_RARE = 1e-7
_NO_REPULSION = 1e-6


class Spread(NamedTuple):
    """`mass` makes the softest mode gapless, if it must be."""

    steps: Steps
    mass: float

    def reaches(self, c: int) -> Complex[np.ndarray, "frequency 2"]:
        return heavier(self.steps.reaches(c), self.mass)


def spread_of(reference: Reference, omega: Float[np.ndarray, " frequency"]) -> Spread:
    response, c = reference.response(), reference.star.c
    found = Steps.of(response, omega)
    if not reference.is_ordered:
        # More levels may be stable where these are not quite.
        static = reach(found.onward[0, 0, 0].real, c)
        return Spread(found, c - 1 / static if c * static > 1 else 0.0)
    phase = reach((found.onward[0, 0, 0] - found.onward[0, 0, 1]).real, c)
    softest = reach(response.phase_decay(), c) if reference.field else 1 / c
    return Spread(found, 1 / softest - 1 / phase)


def frequencies(star: Star, beta: float, nodes: int = 12) -> Frequencies:
    gaps, band = np.sort(star.energies)[1:3], star.c * star.J
    return Frequencies.of(beta, float(band + gaps.min() / 2 + min(gaps.max() / 4, 5 * band)), nodes)


class Loops:
    """About one bath. The rules of its sums stay as they are while the parameters move.

    A warm symmetric bath has Hartree's mass fed back into its loops. What that would do at T = 0 is
    taken off again, since it would make a Mott insulator compressible.

    Attributes:
        curvature: J times the largest second derivative of the sum that `corrections` has met. By
            so much a shift of a site's level by J would change the correction to its probability.
            A normal gas changes on the scale of T, so there the shift is at most T / 2.
    """

    def __init__(self, lattice: Crystal, reference: Reference, beta: float) -> None:
        self.lattice, self.reference, self.beta = lattice, reference, beta
        self.omega, self.weights = frequencies(reference.star, beta)
        self.probe, self.masses, self.curvature = None, [], 0.0
        if not reference.is_ordered and np.isfinite(beta) and not is_dilute(reference.star):
            cold = frequencies(reference.star, np.inf)
            self.omega, self.probe = np.append(self.omega, cold.omega[1:]), reference.probed()
            self.cold = np.append(0 * self.weights, cold.weights[1:])
            self.weights = np.append(self.weights, 0 * cold.weights[1:])
        self.spread = spread_of(reference, self.omega)
        if self.probe and (strength := self._repulsion(self.spread, self.probe)) > _NO_REPULSION:
            self.masses = [self._hartree_mass(strength, x) for x in (self.weights, self.cold)]

    def _repulsion(self, spread: Spread, probe: Reference) -> float:
        return float(repulsion(spread.steps, probe, np.zeros(1))[0].real)

    def _hartree_mass(self, strength: float, weights: Float[np.ndarray, " frequency"]) -> float:
        reaches = heavier(
            reach(self.spread.steps.onward[:, 0, 0], self.lattice.c), self.spread.mass
        )

        def excess(mass: float) -> float:
            return (
                strength * float(weights @ np.real(returns(self.lattice, heavier(reaches, mass))))
                - mass
            )

        most = 2 * excess(0.0)
        return float(brentq(excess, 0.0, most)) if most > 0 > excess(most) else 0.0  # pyright: ignore

    def _summed(
        self, spread: Spread, weights: Float[np.ndarray, " frequency"], mass: float = 0.0
    ) -> float:
        used = weights != 0
        return float(
            weights[used]
            @ walks(self.lattice, heavier(spread.reaches(self.lattice.c)[used], mass)).mean(axis=1)
        )

    def _free_energy(self, spread: Spread, probe: Reference | None) -> float:
        if not (probe and self.masses):
            return self._summed(spread, self.weights)
        # This is stationary in the masses, which therefore need not move.
        (warm, cold), strength = self.masses, self._repulsion(spread, probe)
        total = self._summed(spread, self.weights, warm) - (warm**2 - cold**2) / (2 * strength)
        return total + self._summed(spread, self.cold) - self._summed(spread, self.cold, cold)

    def _slope(self, energies: Float[np.ndarray, " level"], J: float) -> float:
        values, star = [], self.reference.star
        for step in _STEP, -_STEP:
            site = branch(star.site[0] + step * np.diag(energies), star.site[1])
            moved = star._replace(site=site, J=star.J + step * J)
            probe = self.probe.moved(moved) if self.probe and self.masses else None
            spread = spread_of(self.reference.moved(moved), self.omega)
            values.append(self._free_energy(spread, probe))
        second = (sum(values) - 2 * self._free_energy(self.spread, self.probe)) / _STEP**2
        is_thermal = np.isfinite(self.beta) and not self.reference.is_ordered
        shift = min(star.J, 0.5 / self.beta) if is_thermal else star.J
        self.curvature = max(self.curvature, float(shift * abs(second)))
        return (values[0] - values[1]) / (2 * _STEP)

    def _squared_order(self, order: float) -> float:
        """In two dimensions the static loops would remove any condensate, and are left out."""
        weights = self.weights * ((self.omega > 0) | (self.lattice.dimension > 2))
        star, tilted = self.reference.star, self.reference._replace(field=_FIELD * np.sign(order))
        tilted = spread_of(tilted.moved(star).moved(star), self.omega)
        return (
            -abs(order)
            * (self._summed(tilted, weights) - self._summed(self.spread, weights))
            / _FIELD
        )

    def corrections(self) -> Thermodynamics:
        """What the loops add. For ⟨a⟩ stands its square, which is smooth at a transition."""
        star, bare = self.reference.star, self.reference.on_site().diagonal()
        energies, commonest, occupation = star.energies, np.argmax(bare), np.zeros(len(bare))
        for n in np.flatnonzero(bare > _RARE):
            if n != commonest:
                occupation[n] = self._slope(np.arange(len(energies)) == n, 0.0)
        if np.isinf(self.beta) and not self.reference.is_ordered and commonest + 1 < len(energies):
            occupation[commonest + 1] -= occupation @ (np.arange(len(energies)) - commonest)
        occupation[commonest] = -occupation.sum()
        free_energy, local = self._free_energy(self.spread, self.probe), occupation @ energies
        kinetic, entropy = free_energy - local, 0.0
        if np.isfinite(self.beta):
            kinetic = self._slope(0 * energies, star.J)
            entropy = self.beta * (kinetic + local - free_energy)
        squared = self._squared_order(self.reference.order()) if self.reference.is_ordered else 0.0
        return Thermodynamics(occupation, *np.array([squared, kinetic, free_energy, entropy]))

"""The self-consistency of B-DMFT. Energies are in `Couplings.energy_unit`."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._thermal.couplings import Couplings
from .impurity import Basis, Impurity, basis
from .orbitals import Orbitals, fitted, frequencies, nambu, parts_of

TOLERANCE = 1e-6
_MEMORY, _PLAIN_STEPS = 5, 3
# Quanta are added until the results move by less than this, or the matrix gets too large.
_ENOUGH_QUANTA = 3e-5
_LARGEST_SYMMETRIC, _LEAST_ORDER = 1.6, 1e-5


class Settled(NamedTuple):
    """Where the iteration ended.

    Attributes:
        misfit: The largest distance of the orbitals from the cavity propagator, relative to it.
        truncation: How much the last increase in quanta changed f, n, ⟨a⟩² or the stability.
    """

    impurity: Impurity
    stability: float
    residual: float
    misfit: float
    steps: int
    truncation: float = np.inf

    def numbers(self) -> Float[np.ndarray, " 3"]:
        values = self.impurity.thermodynamics()
        density = values.occupation @ np.arange(len(values.occupation))
        phase = self.impurity.order**2 if self.impurity.order else self.stability
        return np.array([values.free_energy, density, phase])


def _first_orbitals(couplings: Couplings, count: int, order: float) -> Orbitals:
    """Particles and holes in turn, spread about the gaps of an isolated site.

    The fit has local minima, so a full site starts from the mirror image of an empty one's. Where
    either has its whole band on one side of zero, orbitals of the other kind would mend the fit
    with pairs that do not exist, and put bosons into the vacuum.
    """
    heights, hopping = np.append(couplings.heights, np.inf), couplings.c * float(couplings.J)
    n, half_band = int(np.argmin(heights)), 2 * np.sqrt(couplings.c - 1) * float(couplings.J)
    is_one_sided = n in (0, couplings.n_max) and min(heights[n + 1], heights[n - 1]) > half_band
    kinds, is_full = 1 if is_one_sided and not order else 2, n == couplings.n_max
    leads, strengths = np.arange(count) % kinds == 0, (n, 0.1) if is_full else (n + 1, n + 0.1)
    is_particle = leads != is_full
    gaps = np.minimum(np.where(is_particle, heights[n + 1], heights[n - 1]), 3.0)
    spread = 1.8 ** (np.arange(count) // kinds - (count / kinds - 1) / 2)
    energies = np.hypot(gaps, hopping + 1 / float(couplings.beta)) * spread
    weights = np.sqrt(np.where(leads, *strengths) * kinds / max(count, kinds))
    mixing = -0.2 * (order > 0)
    return Orbitals(
        energies, *(weights * np.where(x, 1, mixing) for x in (is_particle, ~is_particle))
    )


def _extrapolated(points: list[np.ndarray], moves: list[np.ndarray]) -> np.ndarray:
    """Anderson's mixing of the last few steps."""
    spans, turns = np.diff(points, axis=0), np.diff(moves, axis=0)
    shares = np.linalg.lstsq(turns.T, moves[-1], rcond=1e-8)[0]
    return points[-1] + moves[-1] - shares @ (spans + turns)


def _iterate(
    couplings: Couplings, orbitals: Orbitals, states: Basis, order: float, most_steps: int
) -> Settled:
    """The unknowns are ψ², whose equation has no root at zero, and the cavity propagator g."""
    c, J, beta = couplings.c, float(couplings.J), float(couplings.beta)
    omega, least = frequencies(beta, max(J, 1e-3) / 2), max(J / 10, 1 / beta, 1e-6)
    is_particle = abs(orbitals.u) >= abs(orbitals.v)
    free = np.array([is_particle | True, is_particle, ~is_particle]) | (order > 0)
    target, points, moves = orbitals.propagator(omega), [], []
    unit = np.abs(target).max() * 5 or 1.0
    for steps in itertools.count(1):
        impurity, g = Impurity.of(couplings, orbitals, states, order), orbitals.propagator(omega)
        mean, local = impurity.response(omega)
        # g⁻¹ = G⁻¹ + J² g takes one neighbour off the site.
        wanted = parts_of(np.linalg.solve(np.eye(2) + J**2 * nambu(local) @ nambu(g), nambu(local)))
        stability = c * J * local[0, 0] * (1 - (J * g[0, 0]) ** 2) - J * g[0, 0]
        growth = (mean / order - 1) * (2 * order**2 + 0.1) if order else 0.0
        points.append(np.append(order**2, target / unit))
        moves.append(np.append(growth, (wanted - target) / unit * free.any()))
        residual = float(np.abs(moves[-1]).max())
        hopeless = (
            stability > _LARGEST_SYMMETRIC and steps > 2 if not order else order < _LEAST_ORDER
        )
        if not residual > TOLERANCE / 10 or steps >= most_steps or hopeless:
            misfit = float(np.abs(g - wanted).max() / np.abs(wanted).max()) * free.any()
            return Settled(impurity, stability, residual, misfit, steps)
        point = points[-1] + moves[-1] * (0.6 if steps <= _PLAIN_STEPS else 1.0)
        if steps > _PLAIN_STEPS or residual < 1e-2 and steps > 1:
            if residual > 2 * np.abs(moves[-2]).max():  # the extrapolation went wrong
                points, moves, point = points[-1:], moves[-1:], points[-1] + moves[-1] / 2
            else:
                point = _extrapolated(points[-_MEMORY:], moves[-_MEMORY:])
        order = np.sqrt(np.clip(point[0], order**2 / 9, 4 * order**2))
        target = unit * point[1:].reshape(target.shape)
        orbitals = fitted(target, omega, orbitals, free, least)
    raise AssertionError


def settle(
    couplings: Couplings, count: int, order: float, most_states: int, most_steps: int
) -> Settled:
    """From ⟨a⟩ = `order`, with ever more quanta in the orbitals. From zero it stays symmetric."""
    beta, found = float(couplings.beta), None
    orbitals = _first_orbitals(couplings, count, order)
    room = most_states // (couplings.n_max + 1)

    def smallest(orbitals: Orbitals) -> Basis:
        bases = (basis(orbitals, beta, quanta) for quanta in (2, 1))
        return next((x for x in bases if len(x) <= room), basis(orbitals, np.inf, 1))

    # A few steps show which orbitals lie low, and so need the most room.
    start = _iterate(couplings, orbitals, smallest(orbitals), order, min(most_steps, 4))
    for quanta in itertools.count(2):
        orbitals, order = (found or start).impurity.orbitals, (found or start).impurity.order
        states = basis(orbitals, beta, quanta) if found else smallest(orbitals)
        if found and len(states) > room:
            break
        earlier, found = found, _iterate(couplings, orbitals, states, order, most_steps)
        if earlier:
            change = float(np.abs(found.numbers() - earlier.numbers()).max())
            found = found._replace(truncation=change, steps=found.steps + earlier.steps)
        is_lost = not found.residual < (TOLERANCE if earlier else 1e-2)
        if is_lost or found.truncation < _ENOUGH_QUANTA:
            break
    assert found is not None
    return found

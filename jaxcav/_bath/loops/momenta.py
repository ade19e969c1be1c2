"""The distribution of momenta of one species, from the walks of a real lattice."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._model.topology import Phases
from .choice import Choice
from .phase import Phase

Matrices = Float[np.ndarray, "point site site"]
_AT_ONCE = 1024


def _in_gas(gas: Any, phases: Phases) -> Matrices:
    """Holes make a peak too, since bosons commute."""
    sites, (energies, states) = gas.tiling.sites, np.linalg.eigh(gas.matrix(phases))
    states = states.reshape(len(phases), len(sites), -1, states.shape[-1])
    ends = gas.elements[sites, :2, 0, 1:]
    amplitudes = np.einsum("sma,psab->pmsb", ends, states)
    weighed = amplitudes * gas.filling(energies)[:, None, None]
    return (weighed @ amplitudes.conj().swapaxes(2, 3)).sum(axis=1).real


def _beyond_site(phase: Phase, phases: Phases, has_static: bool) -> Matrices:
    """⟨a† a⟩ over all walks that leave their first site."""
    if phase.gas:
        return _in_gas(phase.gas, phases)
    found, size = phase.fluctuations, phase.fluctuations.bare.own.shape[-1]
    weights = found.rule.weights * ((found.rule.omega > 0) | has_static)
    green = np.linalg.solve(*found.walks.parts(found.steps, phases))
    green = green - found.walks.local(found.bare)
    return np.tensordot(green[..., ::size, ::size].real, weights, (1, 0))


def momenta(
    choice: Choice, k: Float[np.ndarray, "point dimension"], density: float
) -> tuple[Float[np.ndarray, " point"], float]:
    """n(k) without the condensate, and its mean over the zone."""
    phase = choice.own if choice.is_ordered or not choice.symmetric else choice.symmetric
    if np.isfinite(choice.beta):  # a single mode feels the truncation more than their sum does
        phase = dataclasses.replace(phase, levels=5)
    tiling: Any = choice.cell.topology.tiling
    a, states, count = choice.cell.space.operators[0], phase.tree.on_site, len(tiling.sites)
    is_condensed = choice.is_ordered and bool(phase.is_ordered.any())

    def summed(phases: Phases, form: Any, has_static: bool = True) -> Any:
        parts = np.array_split(phases, 1 + len(phases) // _AT_ONCE)
        return np.concatenate(
            [np.tensordot(_beyond_site(phase, x, has_static), form) for x in parts]
        )

    # In two dimensions the static fluctuations of the phase are part of what ⟨a⟩ stands for.
    has_static = tiling.lattice.dimension > 2 or not is_condensed
    mean = tiling.zone[1] @ summed(tiling.zone[0], np.eye(count) / count, has_static)
    local = np.mean(np.tensordot(states, a.T @ a) - np.tensordot(states, a) ** 2)
    local = density - mean if phase.gas else local
    values = local + summed(tiling.phases(k), np.ones((count, count)) / count)
    is_centre = np.isclose(np.exp(1j * k @ tiling.lattice.vectors.T), 1, 0, 1e-9).all(axis=1)
    return np.where(is_centre & is_condensed, np.inf, values), local + mean

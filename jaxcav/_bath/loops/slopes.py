"""What the loops add to the slopes of the free energy, and so to every observable."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._thermal.cell import Cell, Slopes
from ..network.network import Push
from .fluctuations import Fluctuations
from .gas import Gas

States = Float[np.ndarray, "site state state"]
# Loops change no entry of a site's state that is rarer than this by anything that matters.
_RARE = 1e-6


class Broken(NamedTuple):
    """The continuous symmetries that a solution breaks.

    Attributes:
        states: Of its sites.
        has_static: Whether the static fluctuations count against its order.
    """

    generators: Float[np.ndarray, "generator state state"]
    states: States
    has_static: bool


def on_bonds(cell: Cell, energies: Float[Any, " 2"]) -> Float[Any, "link operator operator"]:
    """Slopes that give the charged and the neutral operators these `energies`."""
    total = 0.0
    for energy, is_neutral in zip(energies, (False, True), strict=True):
        own = cell.couplings * (cell.space.is_neutral == is_neutral) / cell.energy_unit()
        square = cell.topology.copies @ (own**2).sum(axis=(1, 2)) / 2
        total = total + energy / cell.energy_unit() * own / (square + 1e-100)
    return total


def bond_energies(cell: Cell, bonds: Float[np.ndarray, "link operator operator"]) -> Any:
    """The inverse of `on_bonds`."""
    rows = cell.topology.copies @ (cell.couplings * bonds).sum(axis=2) / 2
    return np.array([rows[~cell.space.is_neutral].sum(), rows[cell.space.is_neutral].sum()])


def pinned(change: States, charges: Any) -> States:
    """Without what it adds to these charges, which the feedback conserves only roughly."""
    shares = abs(change.diagonal(0, 1, 2))
    centred = charges - (shares @ charges)[:, None] / (shares.sum(axis=1)[:, None, None] + 1e-300)
    spread = np.einsum("sa,saq,sar->qr", shares, centred, centred)
    excess = np.linalg.lstsq(spread, change.diagonal(0, 1, 2).sum(axis=0) @ charges)[0]
    return change - (shares * (centred @ excess))[..., None] * np.eye(len(charges))


def on_sites(
    loops: Fluctuations | Gas, cell: Cell, symmetry: Broken, wanted: States, is_folded: bool
) -> States:
    """For the entries of the states that are `wanted` enough. If `is_folded` all are alike."""
    found, turns = 0 * wanted, symmetry.generators
    for site in range(1 if is_folded else len(wanted)):
        sites, commonest = np.s_[:] if is_folded else [site], wanted[site].diagonal().argmax()
        # A field across an order would only turn it.
        orbit = turns @ symmetry.states[site] - symmetry.states[site] @ turns
        orbit = (orbit + orbit.swapaxes(1, 2)).reshape(len(turns), wanted[site].size)
        along_orbit = (
            np.linalg.pinv(orbit * (abs(orbit).max(initial=0.0) > _RARE), rcond=1e-6) @ orbit
        )
        for a, b in np.argwhere(np.triu(wanted[site] > _RARE)):
            if not a == b == commonest:
                entry, field = 0 * wanted, 0 * wanted
                entry[sites, a, b] = entry[sites, b, a] = 1.0
                field[sites] = own = entry[site] - (along_orbit @ entry[site].ravel()).reshape(
                    wanted[site].shape
                )
                if np.ptp(np.linalg.eigvalsh(own)) > _RARE:
                    opens_gap = bool(abs(turns @ own - own @ turns).max(initial=0.0) > 1e-9)
                    push = Push(field, 0 * cell.couplings)
                    slope = loops.along(push, opens_gap, symmetry.has_static or not opens_gap)
                    found += slope * entry / entry.sum()
        found[sites, commonest, commonest] = -found[site].trace()
    return found


def completed(loops: Fluctuations | Gas, cell: Cell, on_site: States) -> Slopes:
    """In the unit of `cell`."""
    none, beta = Push(0 * cell.hamiltonians, 0 * cell.couplings), loops.beta
    entropy = -loops.along(none._replace(temperature=1.0)) if beta < np.inf else 0.0
    # F is homogeneous in all energies together, which leaves the last slope to Euler's theorem.
    left = loops.free_energy + entropy / beta - np.vdot(on_site, cell.hamiltonians)
    neutral = cell.couplings * cell.space.is_neutral
    is_mixed = neutral.any() and (cell.couplings != neutral).any() and not cell.space.is_general
    own = (
        loops.along(none._replace(couplings=neutral))
        if is_mixed
        else left * np.array_equal(cell.couplings, neutral)
    )
    return Slopes(loops.free_energy, on_site, on_bonds(cell, np.array([left - own, own])), entropy)

"""What rival solutions of one model say of its phase, whichever method found them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.hamiltonian import Model, has_sublattices
from .._model.lattices import Bethe
from .._results.estimate import Estimate
from .._results.verdicts import Check

Estimates = dict[str, Estimate]
# The least difference in a density that tells two sublattices apart, and as a share of the total,
# two phases of a mixture.
_STAGGERED, _IMBALANCED = 1e-3, 0.1


def has_order(found: Estimates, order: str) -> bool:
    if order == "superfluid":
        return bool(found["order_parameter"].value.any())
    return order == "staggered" and bool(np.ptp(found["density"].value, axis=0).max() > _STAGGERED)


def advantage(model: Model, rivals: Sequence[Estimates], order: str, unit: float) -> float:
    """How far the best solution with this order lies below the best without, if both exist."""
    if order == "staggered" and not has_sublattices(model):
        return -np.inf
    ordered, plain = (
        [float(x["free_energy"]) for x in rivals if has_order(x, order) == wanted]
        for wanted in (True, False)
    )
    return (min(plain) - min(ordered)) / unit if ordered and plain else -np.inf


def separation(rivals: Sequence[Estimates], species: int, unit: float) -> tuple[bool, Check]:
    """Whether a mixture's lowest solution and a rival are rich in different species."""
    ranked = sorted(rivals, key=lambda x: float(x["free_energy"]))
    densities = [np.reshape(x["density"].value, (-1, species)).mean(axis=0) for x in ranked]
    least = _IMBALANCED * min(densities[0].sum() + _STAGGERED, 1.0)
    changes = (x - densities[0] for x in densities)
    trades = (k for k, x in enumerate(changes) if x.min() < -least and x.max() > least)
    second = next((k for k in trades if np.ptp(densities[k]) > least), 0)
    separates = bool(second and np.ptp(densities[0]) > least)
    gap = float(ranked[second]["free_energy"]) - float(ranked[0]["free_energy"])
    return separates, Check(
        not separates or gap > 1e-6 * unit,
        lambda: (
            f"The species separate: a phase with the densities {densities[second].round(3)} has "
            "the same free energy as this one. Make their mu differ to choose one, or lower the "
            "repulsion between them."
        ),
    )


def can_be_glassy(model: Model) -> bool:
    lattice = model.lattice
    return (
        isinstance(lattice, Bethe)
        and lattice.c > 1
        and not lattice.bipartite
        and model._V is not None
    )


def glass_check(stability: Any, c: int) -> Check:
    why = "the chain has a checkerboard" if c == 2 else "a random graph is a glass"
    return Check(
        stability <= 1,
        lambda: (
            f"The glassy stability is {float(stability):.3g}, above 1: {why} here, and this "
            f"uniform solution is wrong. Lower V or beta, or use Bethe({c}, bipartite=True)."
        ),
    )

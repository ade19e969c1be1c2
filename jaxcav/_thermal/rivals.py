"""What rival solutions of one model say of its phase, whichever method found them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._model.general import Model
from .._model.hamiltonian import AnyModel, has_sublattices, has_V
from .._model.lattices import Bethe
from .._model.mixture import BoseMixture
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


def advantage(model: AnyModel, rivals: Sequence[Estimates], order: str, unit: float) -> float:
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


def can_be_glassy(model: AnyModel) -> bool:
    lattice = model.lattice
    return isinstance(lattice, Bethe) and lattice.c > 1 and not lattice.bipartite and has_V(model)


def glass_check(stability: Any, c: int) -> Check:
    why = "the chain has a checkerboard" if c == 2 else "a random graph is a glass"
    return Check(
        stability <= 1,
        lambda: (
            f"The glassy stability is {float(stability):.3g}, above 1: {why} here, and this "
            f"uniform solution is wrong. Lower V or beta, or use Bethe({c}, bipartite=True)."
        ),
    )


def may_alternate(model: AnyModel) -> bool:
    """Whether it is solved on two sublattices, though its lattice stands for a random graph."""
    lattice = model.lattice
    if not isinstance(lattice, Bethe) or lattice.bipartite:
        return False
    return isinstance(model, Model) or (isinstance(model, BoseMixture) and lattice.c > 1)


def evenness(model: AnyModel, states: Float[Any, "2 state state"]) -> Check:
    """For a model that `may_alternate`. Of bosons only the occupations count."""
    what = "states alternate" if isinstance(model, Model) else "species alternate"
    states = states if isinstance(model, Model) else states.diagonal(0, 1, 2)
    return Check(
        abs(states[0] - states[-1]).max() < _STAGGERED,
        lambda: (
            f"The {what} from site to site. A random graph frustrates that, and may be a glass. "
            f"Use Bethe({model.lattice.c}, bipartite=True), or lower beta."
        ),
    )


def reality(passed: Any) -> Check:
    return Check(
        passed,
        lambda: (
            "An order with complex amplitudes, such as spins along y or at 120°, lies below this "
            "real solution. Choose a basis in which that order is real, or lower beta."
        ),
    )

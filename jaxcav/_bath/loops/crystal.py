"""A solution on a real lattice from that on the Bethe lattice, under any of JAX's transforms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._mean_field.uniform import bare_symmetric
from ..._model.hamiltonian import BoseHubbard
from ..._results.estimate import Estimate
from ..._results.solution import OBSERVABLES, Solution
from ..._results.verdicts import Check
from ..._support.arrays import frozen, namespace
from ..._thermal.couplings import Couplings
from ..._thermal.thermodynamics import Thermodynamics
from .. import boundary
from .point import Point, summed

# Of the band cJ, or of the temperature: the step of the differences that give derivatives.
_STEP = 2e-3
# What further orders add, as a share of the correction. Between the transitions it is twice that.
_LEFT = 0.25
# The most by which an occupation or the entropy may come out negative.
_SLACK = 1e-4
# Mean field's stability at the transition of any of these lattices is below this.
_DEEP = 3.0
# The `Loops.curvature` of a sound sum is below half of this, and beside a pole far above it.
_CURVED = 0.08


class _Sum(NamedTuple):
    """What the host finds. `added` are the `Point.corrections`, or zero if they are not summed."""

    added: Float[Any, " entry"]
    is_summed: Bool[Any, ""] = np.False_
    is_smooth: Bool[Any, ""] = np.False_
    is_between: Bool[Any, ""] = np.False_


def _judged(point: Point, order: float) -> _Sum:
    """`order` is ⟨a⟩ on the Bethe lattice."""
    added, curvature = point.corrections(order > 0)
    is_summed = np.isfinite(added).all()
    added, is_between = np.where(is_summed, added, 0.0), False
    if order > 0:
        is_between = order**2 + added[0] <= 0 or point.stiffness() < 1
        bare = bare_symmetric(Couplings.of(point.model, point.beta)).stability.value
        if not is_between and bare < _DEEP and point.levels != 1:
            soft, check = point.insulator()
            is_between, is_summed = soft is not None, is_summed and check.passed
    return _Sum(added, *map(np.bool_, (is_summed, curvature < _CURVED, is_between)))


def _sum(tree: Solution, point_at: Callable[[BoseHubbard, Any], Point]) -> _Sum:
    like = _Sum(np.zeros(tree.model.n_max + 5))
    parameters = tree.model, 1 / tree.beta, frozen(tree.order_parameter.value)
    blank = jax.tree.map(lambda x: np.zeros(np.shape(x)), parameters)

    def point(model: BoseHubbard, heat: Any) -> Point:
        return point_at(model, np.float64(1 / heat if heat else np.inf))

    @functools.lru_cache(maxsize=4096)  # nested transforms ask for the same numbers again
    def on_host(key: bytes, path: tuple[int, ...]) -> _Sum:
        model, heat, order = given = boundary.unpacked(np.frombuffer(key), blank)
        if heat < 0 or model.J < 0:
            return like
        if not path:
            return _judged(point(model, heat), order)
        if not on_host(key, ()).added.any():
            return like
        # A dilute gas changes on the scale of the temperature.
        c = model.lattice.c
        scale = min(c * model.J, 5 * heat) if point(model, heat).gas else c * model.J
        steps = jax.tree.map(lambda x: np.full(np.shape(x), _STEP * scale), model)
        steps = eqx.tree_at(lambda x: x.J, steps, steps.J / c), _STEP * heat, 0.0
        return _Sum(
            boundary.differenced(
                lambda x: point(*x[:2]).corrections(order > 0)[0], given, path, steps
            )
        )

    return boundary.by_parameter(
        lambda x, path: on_host(boundary.packed(x).tobytes(), path), parameters, like
    )


def _checks(model: BoseHubbard, found: _Sum, estimates: dict[str, Estimate]) -> list[Check]:
    occupation, entropy = frozen((estimates["occupation"].value, estimates["entropy"].value))
    return [
        summed(found.is_summed),
        Check(
            ~found.is_between,
            lambda: (
                f"This point lies between the transitions of Bethe({model.lattice.c}) and of "
                f"{model.lattice}. It has no condensate, but its other numbers come from a "
                "solution that has one, and are rougher than elsewhere. Move J, mu or beta."
            ),
        ),
        Check(
            found.is_smooth | found.is_between,
            lambda: (
                "The loops change too fast with mu or J to be a small correction here, as beside "
                "a pole of their sum or in a very dilute superfluid. Move J, mu or beta."
            ),
        ),
        Check(
            (occupation.min() > -_SLACK) & (entropy > -_SLACK),
            lambda: (
                "The loops make a probability or the entropy negative, so their first order fails "
                "here. Move away from the transition."
            ),
        ),
    ]


def corrected(
    tree: Solution, model: BoseHubbard, point_at: Callable[[BoseHubbard, Any], Point]
) -> tuple[Solution, list[Check]]:
    """`point_at` takes a model on the Bethe lattice and a beta."""
    found, couplings, order = (
        _sum(tree, point_at),
        Couplings.of(model, tree.beta),
        tree.order_parameter.value,
    )
    added, xp = found.added, namespace(found.added, order)
    is_ordered = (order > 0) & ~found.is_between
    estimates = Thermodynamics(
        tree.occupation.value + added[4:],
        is_ordered * xp.sqrt(xp.where(is_ordered, order**2 + added[0], 1.0)),
        tree.kinetic_energy.value + added[1],
        tree.free_energy.value - couplings.floor + added[2],
        tree.entropy.value + added[3],
    ).estimates(couplings)

    loops = {
        name: frozen(estimates[name].value - getattr(tree, name).value) for name in OBSERVABLES
    }
    left = {name: _LEFT * (1 + found.is_between) * abs(x) for name, x in loops.items()}
    diagnostics = tree.diagnostics | {"loops": loops, "beyond_loops": left}
    changes = {"model": model, "diagnostics": diagnostics, "site_state": None}
    solution = dataclasses.replace(tree, **estimates, **changes)
    return solution, _checks(model, found, estimates)

"""A solution on a real lattice: that on its tree plus the loops, under any of JAX's transforms."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..._method import Symmetric
from ..._model.hamiltonian import AnyModel
from ..._results.estimate import Estimate, exact
from ..._results.solution import observables
from ..._results.verdicts import Check
from ..._support.arrays import frozen, namespace
from ..._thermal.cell import Cell, Slopes
from ..._thermal.frame import Frame
from .. import boundary
from ..search.competition import Ladder, climbed, ladders
from ..search.ladder import Settings
from ..solver import Solver, cell_for, observed, task_for, unless_frozen
from .choice import Added, Choice, without_condensate
from .phase import fewest_levels
from .slopes import on_bonds

# Of the strength of a site's bonds, or of the temperature: the step of the differences.
_STEP = 2e-3
# What further orders add, as a share of an observable's correction.
_LEFT = 0.25
# Of the sums and their slopes.
_NOISE = 1e-5


def has_loops(cell: Cell) -> bool:
    return bool(cell.topology.clusters(cell.couplings.any(axis=(1, 2)))[1].max() > 1)


def choice_for(model: AnyModel, beta: Any, like: Any = None) -> Choice:
    """From plain numbers and few levels. Of competing phases it takes the density most `like`."""
    cell = unless_frozen(Frame.of(cell_for(model, beta)).cell)
    settings = Settings(fewest_levels(cell), None, 0)
    found = climbed(ladders(cell, task_for(model, settings)))
    if like is not None and found[0].reached:
        distances = [
            abs(x.rung.values["density"] - like).max() if x.reached else np.inf for x in found
        ]
        found = [found[int(np.argmin(np.round(distances, 2)))]]
    return Choice(found[0], cell, float(beta))


def _added(given: Cell, choice: Choice, is_own: bool) -> Added:
    nothing = Added(0.0, np.zeros(given.hamiltonians.shape), np.zeros(2), 0.0, np.False_)
    try:
        found = choice.added(choice.own if is_own else choice.symmetric or choice.own)
    except np.linalg.LinAlgError:  # a bath that is no solution has no response
        return nothing
    basis = choice.cell.space.basis
    found = found._replace(on_site=basis @ found.on_site @ basis.T)
    if given.space.is_general:
        found = found._replace(bonds=np.array([0.0, found.bonds.sum()]))
    return found if found.is_summed else nothing


class CrystalSolver(Solver):
    """Its tree is in the phase that the real lattice is nearest to."""

    @functools.cached_property
    def _choices(self) -> dict[bytes, Choice | None]:
        return {}

    @staticmethod
    def _key(cell: Cell) -> bytes:
        """Compiled code may round the same cell differently."""
        numbers = cell.hamiltonians, cell.couplings, 1 / cell.temperature.beta
        mantissas, exponents = np.frexp(boundary.packed(numbers))
        return np.ldexp(mantissas.round(12), exponents).tobytes()

    def competed(self, given: Cell, cell: Cell) -> list[Ladder]:
        found = super().competed(given, cell)
        is_possible = has_loops(cell) and np.isfinite(found[0].rung.residual)
        choice = Choice(found[0], cell, float(given.temperature.beta)) if is_possible else None
        self._choices[self._key(given)] = choice
        while len(self._choices) > 64:
            del self._choices[next(iter(self._choices))]
        if not choice or choice.is_ordered:
            return found
        if choice.leading is not choice.own or not found[0].reached:
            found = climbed([without_condensate(choice.leading.ladder)])
        if not choice.hides_order:
            return found

        def melted(rung: Any) -> Any:
            phases = rung.phases._replace(is_ordered=0 * rung.phases.is_ordered > 0)
            slopes = rung.slopes._replace(on_site=choice.twirl(rung.slopes.on_site))
            return rung._replace(phases=phases, slopes=slopes, twirl=choice.twirl)

        return [
            dataclasses.replace(found[0], reached=list(map(melted, found[0].reached))),
            *found[1:],
        ]

    def added(self, model: AnyModel, beta: Any, cell: Cell) -> Added:
        like = Added(0.0, np.zeros(np.shape(cell.hamiltonians)), np.zeros(2), 0.0)
        blank = jax.tree.map(lambda x: np.zeros(np.shape(x)), (model, beta))

        @functools.lru_cache(maxsize=4096)  # nested transforms ask for the same numbers again
        def on_host(key: bytes, path: tuple[int, ...]) -> Added:
            model, heat = parameters = boundary.unpacked(np.frombuffer(key), blank)
            if heat < 0:
                return like
            given = cell_for(model, np.float64(1 / heat if heat else np.inf))
            if self._key(given) not in self._choices:
                self.competed(given, unless_frozen(Frame.of(given).cell))
            if not (choice := self._choices[self._key(given)]):
                return like
            is_own = choice.leading is choice.own
            if not path:
                return _added(given, choice, is_own)

            def moved(parameters: Any) -> Any:
                beta = np.float64(1 / parameters[1] if parameters[1] else np.inf)
                other = choice_for(parameters[0], beta, choice.best.rung.values["density"])
                other.follow(choice)
                return _added(given, other, is_own)[:4]

            # A dilute gas changes on the scale of the temperature.
            band = float(given.band().max())
            step = _STEP * (min(band, 5 * heat) if choice.own.gas else band)

            def step_of(path: tuple, x: Any) -> Any:
                is_bond = path[0].name in ("J", "_V", "_g")
                return np.full(np.shape(x), step / model.lattice.c if is_bond else step)

            steps = jax.tree_util.tree_map_with_path(step_of, model), _STEP * heat
            if choice.own.gas and not heat:
                return like
            return Added._make(
                [*boundary.differenced(moved, parameters, path, steps), False, False]
            )

        def function(parameters: Any, path: tuple[int, ...]) -> Added:
            return on_host(boundary.packed(parameters).tobytes(), path)

        return boundary.by_parameter(function, (model, 1 / beta), like)


@boundary.compiled_if_traced
def _with_loops(cell: Cell, tree: Slopes, added: Added) -> Slopes:
    parts = *added[:2], on_bonds(cell, added.bonds), added.entropy
    total = Slopes(*(x + y for x, y in zip(tree, parts, strict=True)))
    xp, unit = namespace(*total), np.eye(total.on_site.shape[-1])
    # The noise of a slope must not leave a rare state or the entropy below zero.
    states = xp.where((unit * total.on_site < 0) & (total.on_site > -_NOISE), 0.0, total.on_site)
    entropy = xp.where((total.entropy < 0) & (total.entropy > -100 * _NOISE), 0.0, total.entropy)
    return total._replace(
        on_site=states / states.trace(axis1=1, axis2=2)[:, None, None], entropy=entropy
    )


def corrected(
    solver: CrystalSolver, model: AnyModel, beta: Any, cell: Cell, tree: Slopes, is_ordered: Any
) -> tuple[dict[str, Estimate], dict[str, Any], list[Check]]:
    """The observables, the diagnostics of the loops, and their checks."""
    added = solver.added(model, beta, cell)
    bare, found = (
        observed(model, cell, x, is_ordered) for x in (tree, _with_loops(cell, tree, added))
    )
    loops = {name: frozen(found[name].value - bare[name].value) for name in observables(model)}
    band, least = frozen((cell.band().max(), abs(added.free_energy) / cell.topology.n_sites))

    def left(name: str) -> Any:
        """The correction to a slope can vanish by chance, and that to f never does."""
        is_slope = name != "free_energy" and (name != "energy" or frozen(beta) < np.inf)
        floor = is_slope * least + _NOISE * band
        return _LEFT * abs(loops[name]) + floor / (1.0 if "energy" in name else band + 1e-300)

    checks = [
        Check(
            added.is_summed,
            lambda: (
                "The small bath about which the loops are summed did not settle, so this is the "
                "answer without loops. Move the point a little."
            ),
        ),
        Check(
            added.is_small,
            lambda: (
                f"The loops of {model.lattice} are no small correction here: a mode is unstable, "
                "or soft in much of the zone, as with frustration or a flat band. Lower beta, or "
                "pass a larger UnitCell that can hold the order."
            ),
        ),
    ]
    return found, {"loops": loops, "beyond_loops": {x: left(x) for x in loops}}, checks


def softened(tree: Symmetric, model: AnyModel, beta: Any, order: str) -> Symmetric:
    """The symmetric solution of a real lattice from that of its tree, without its warm density."""
    density = tree.density if np.isinf(beta) else exact(np.nan)
    if order != "superfluid" and len(cell_for(model, beta).topology) > 2:
        raise TypeError(
            f"order={order!r} needs sites and bonds that are all alike. Use solve, and "
            "compare the densities."
        )
    if order == "glass" or not (tree.stability.value < np.inf and has_loops(cell_for(model, beta))):
        return tree._replace(density=density)
    choice = choice_for(model, beta)
    found = choice.stability_to(
        None if choice.cell.space.is_general else order, float(tree.stability.value)
    )
    is_continuous = tree.stability.value >= 1
    return tree._replace(
        stability=exact(np.float64(found)),
        density=density,
        advantage=-np.inf if is_continuous else tree.advantage,
    )


def softening(model: AnyModel) -> tuple[float, float] | None:
    """The ε at which a cold insulator's static response diverges, without loops and with."""
    choice = choice_for(model, np.inf)
    if (
        choice.is_ordered
        or not (found := choice.symmetric)
        or found.gas
        or not found.fluctuations.vertex
    ):
        return None
    branches = model.lattice.c - 1
    return (
        branches / found.tree_stability + found.tree_stability,
        branches / found.stability + found.stability,
    )

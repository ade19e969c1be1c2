"""A model's cell, solved: on the host, and from there under any of JAX's transforms."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._method import Request
from .._model.general import Model
from .._model.hamiltonian import AnyModel, BoseHubbard, Bosons, is_uniform
from .._model.operators import annihilation
from .._results.estimate import Estimate
from .._results.solution import observables
from .._results.verdicts import Check
from .._support.arrays import frozen, namespace
from .._support.lines import current_line
from .._support.precision import has_tracers, known
from .._support.threads import one_thread
from .._thermal import bosons, general
from .._thermal.cell import Cell, Slopes
from .._thermal.couplings import Temperature
from .._thermal.frame import Frame
from .._thermal.rivals import may_alternate
from . import boundary, verdicts
from .network.message import Message
from .network.network import Messages, Network, Push
from .response import Point
from .search.competition import Ladder, Task, climbed, ladders
from .search.ladder import Settings, Values
from .search.neighbours import Neighbours
from .search.twirl import Twirl
from .state import GraphBaths, blank_messages, edges_of, state_of

# An excitation this far above the temperature has a weight of 2e-9. On a real lattice the second
# will do, whose weight is below the noise of the loops.
_FROZEN = 20.0, 11.5
# Of the largest: a difference between two numbers of a cell that cannot close a gap.
_ALIKE = 1e-9
# The βJ below which the compression no longer matters.
_HOT = 0.05
# The parameters of all the solutions that are kept for their derivatives.
_REMEMBERED = 2**20


@boundary.compiled_if_traced
def _cell_of(model: AnyModel, beta: Any) -> Cell:
    """One site cannot hold species that alternate, and gives a false energy where they want to."""
    if isinstance(model, Model):
        return general.cell_of(model, beta)
    return bosons.cell_of(model, beta, 2 if may_alternate(model) else None)


def cell_for(model: AnyModel, beta: Any) -> Cell:
    return _cell_of(general.without_zeros(model) if isinstance(model, Model) else model, beta)


def unless_frozen(cell: Cell) -> Cell:
    """At T = 0 if heat can excite nothing, since that search is the faster and the more exact.

    On a regular lattice the band of one species ends at 2√(c - 1) J and a condensate lies at cJ, so
    every phase has that much of a gap. Only bound pairs, which need an attraction, can have less.
    """
    links, energies, beta = cell.topology, cell.energies, cell.temperature.beta
    hops = cell.space.operators[~cell.space.is_neutral]
    is_boson = len(hops) == 1 and np.allclose(abs(hops[0]), annihilation(len(hops[0]) - 1))
    if cell.temperature.is_zero or not is_boson or not len(links):
        return cell
    degrees, J = np.bincount(links.target, links.copies, links.n_sites), cell.couplings[0].max()
    hopping = J * np.diag(~cell.space.is_neutral)
    differences = (
        cell.couplings - hopping,
        cell.hamiltonians - np.diag(cell.hamiltonians[0].diagonal()),
    )
    is_regular = not np.ptp(degrees) and all(abs(x).max() <= _ALIKE * J for x in differences)
    is_repulsive = np.all((np.diff(energies[0], 2) >= 0) | (energies[0, 2:] == energies.max()))
    if (
        not (is_regular and is_repulsive and degrees[0] > 2)
        or beta * J * (degrees[0] - 2 * np.sqrt(degrees[0] - 1)) < _FROZEN[bool(links.tiling)]
    ):
        return cell
    return dataclasses.replace(cell, temperature=Temperature.of(np.inf))


def reconciled(cell: Cell, slopes: Slopes) -> Slopes:
    """With what the compression leaves of E - TS - F taken off the bonds, which are least exact."""
    shares = namespace(*slopes).sign(frozen(cell.couplings)) * abs(frozen(slopes.bonds))
    total = cell.topology.copies @ (cell.couplings * shares).sum(axis=(1, 2)) / 2
    scale = abs(frozen(cell.couplings)).max(initial=0.0) + 1 / frozen(cell.temperature.beta)
    shares = shares / (total + 1e-12 * scale + 1e-60)
    return slopes._replace(bonds=slopes.bonds - shares * cell.excess(slopes))


@boundary.compiled_if_traced
def observed(model: AnyModel, cell: Cell, slopes: Slopes, is_ordered: Any) -> dict[str, Estimate]:
    kind: Any = general if isinstance(model, Model) else bosons
    return kind.estimates(model, cell, reconciled(cell, slopes), is_ordered)


def task_for(model: AnyModel, settings: Settings, **options: Any) -> Task:
    """It reads only the shapes of `model`."""
    shapes = jax.tree.map(lambda x: np.zeros(np.shape(x)), model)

    def observe(*found: Any) -> Values:
        values = {name: x.value for name, x in observed(shapes, *found).items()}
        return values | (general.signature(*found) if isinstance(model, Model) else {})

    has_potential = isinstance(model, BoseHubbard) and model.potential is not None
    return Task(settings, observe, has_potential, **options)


def unfolded(best: Ladder, cell: Cell) -> tuple[Point, Slopes, Any]:
    """Its last rung on all the sites of `cell`, of which it may have only one."""
    rung, count = best.rung, cell.topology.n_sites // best.cell.topology.n_sites
    if count == 1:
        return rung.point, rung.slopes, rung.phases.is_ordered

    def twice(x: Any) -> Any:
        return np.concatenate([x, x]) if np.ndim(x) else 2 * x

    network = Network.of(cell.in_units_of(best.unit), rung.levels, twice(rung.point.network.moduli))
    messages = tuple(Message(*map(twice, x)) for x in rung.point.messages)
    return Point(network, messages), Slopes(*map(twice, rung.slopes)), twice(rung.phases.is_ordered)


def _edges_alone(state: Any) -> Any:
    """The number of blocks depends on the temperature, which compiled code may not know."""
    if isinstance(state, GraphBaths):
        return dataclasses.replace(
            state, pools={k: x for k, x in state.pools.items() if k == "edges"}
        )
    return state


class Outcome(NamedTuple):
    """`report` has what compiled code can hold too, in shapes that are known before the search."""

    slopes: Slopes
    report: dict[str, Any]
    checks: list[Check]
    diagnostics: dict[str, Any]


class _Found(NamedTuple):
    """What the derivatives need. The fixed point is in `unit`."""

    network: Network
    messages: Messages
    unit: float
    frame: Frame
    twirl: Twirl | None

    def derivative(self, point: Point, changes: list[tuple]) -> tuple:
        def kept(states: Any) -> Any:
            return self.twirl(states) if self.twirl else states

        pushes = ((*self.frame.into(*x[:2]), x[2]) for x in changes)
        on_site, bonds, in_heat = point.derivative([Push(kept(x[0]), *x[1:]) for x in pushes])
        return *self.frame.back(kept(on_site), bonds), in_heat


def _parameters(cell: Cell) -> tuple:
    return cell.hamiltonians, cell.couplings, 1 / cell.temperature.beta, frozen(cell.offset)


def _stretch(cell: Cell) -> Any:
    """One, with the derivatives of the hopping's strength.

    A warm fit's probe grows with the hopping, but is fixed in the linearised sweep. In this unit of
    energy the hopping stays as it is, and all else moves.
    """
    is_hopping = ~cell.space.is_neutral | cell.space.is_general
    hopping, beta = cell.couplings * is_hopping, frozen(cell.temperature.beta)
    squares = ((hopping * cell.xp.where(beta < np.inf, beta, 0.0)) ** 2).sum(axis=(1, 2))
    squared = cell.topology.copies @ squares / cell.topology.n_sites + _HOT**2
    return cell.xp.sqrt(1 + (squared - frozen(squared)) / frozen(squared))


@boundary.compiled_if_traced
def _as_vector(cell: Cell) -> Any:
    return boundary.packed(_parameters(cell)) / _stretch(cell)


@boundary.compiled_if_traced
def _from_vector(found: Any, cell: Cell, report: dict[str, Any]) -> tuple[Slopes, dict[str, Any]]:
    free_energy, (on_site, bonds, in_heat, _), report = boundary.unpacked(
        found, (0.0, _parameters(cell), report)
    )
    bonds = 2 / cell.topology.copies[:, None, None] * bonds
    return Slopes(_stretch(cell) * free_energy, on_site, bonds, -in_heat), frozen(report)


class Solver:
    """For one call of `solve`. It keeps its solutions for the derivatives that follow."""

    def __init__(
        self, request: Request, cell: Cell, settings: Settings, report: Callable[[int], Any]
    ) -> None:
        self.model = jax.tree.map(lambda x: np.zeros(np.shape(x)), request.model)
        self.task = task_for(request.model, settings, report=report, checkpoint=request.checkpoint)
        self.earlier, self.is_plain = request.init and request.init.state, is_uniform(self.model)
        self.earlier = known(self.earlier) if not has_tracers(self.earlier) else None
        self.blank = jax.tree.map(lambda x: np.ones(np.shape(x)), cell)
        # Where beta is not known, the looser limits of T = 0 hold.
        is_cold = known(request.beta) in (np.inf, None)
        self.blank = dataclasses.replace(
            self.blank, temperature=Temperature.of(np.inf if is_cold else 1.0)
        )
        self._solutions: collections.OrderedDict[bytes, tuple] = collections.OrderedDict()
        self._point = functools.lru_cache(maxsize=1)(
            lambda key: Point(*self._solutions[key][1][:2])
        )

    def _cell(self, vector: Any) -> Cell:
        hamiltonians, couplings, heat, offset = boundary.unpacked(vector, _parameters(self.blank))
        temperature = Temperature.of(1 / heat if heat else np.inf)
        return Cell(
            hamiltonians, offset, couplings, temperature, self.blank.space, self.blank.topology
        )

    def competed(self, given: Cell, cell: Cell) -> list[Ladder]:
        """The phases of `cell`, lowest first. It is the `given` one as the search needs it."""
        first, *others = found = ladders(cell, self.task)
        # Neighbours could mislead where a state can jump, as that of a graph or a chain does too.
        may_jump = others or first.search.may_jump or cell.topology.is_finite
        if (line := current_line.get()) and not may_jump and first.search.clusters.loops.max() > 1:
            first.search.neighbours = Neighbours(line, first.unit)
        return climbed(found, edges_of(self.earlier, first.cell, first.unit))

    def searched(self, given: Cell) -> tuple[Outcome, _Found]:
        frame, names = Frame.of(given), observables(self.model)
        found = self.competed(given, cell := unless_frozen(frame.cell))
        best, rung = found[0], found[0].rung
        point, slopes, is_ordered = unfolded(best, cell)
        checks, report = verdicts.on_phases(self.model, given, found)
        report |= rung.diagnostics()
        # The operators of a `Model` are not those of its frame, and its state says it all.
        is_ordered = np.resize(is_ordered, (len(is_ordered), len(given.space.operators)))
        report |= {"is_ordered": is_ordered, "converged": np.bool_(all(x.passed for x in checks))}
        diagnostics: dict[str, Any] = {
            "state": state_of(point.network, point.messages, best.unit, self.is_plain)
        }
        if self.task.settings.levels is None:
            history, truncation = best.history(), best.truncation()
            report["truncation"] = {name: truncation[name] for name in names}
            levels = np.array([1, *(x.levels for x in best.rungs)])
            diagnostics["ladder"] = {"levels": levels} | {name: history[name] for name in names}
            diagnostics["skipped_levels"] = np.array([x.levels for x in best.failed], int)
        found = _Found(point.network, point.messages, best.unit, frame, rung.twirl)
        return Outcome(frame.slopes(given, slopes), report, checks, diagnostics), found

    @functools.cached_property
    def _blank_report(self) -> dict[str, Any]:
        """With the state, if its size is known."""
        cell, settings, no = self.blank, self.task.settings, np.False_
        levels = next(settings.sizes(cell, lambda _: False))  # a callback would garble its refusal
        report: dict[str, Any] = verdicts.blank_report(self.model) | {
            "is_ordered": np.zeros((cell.topology.n_sites, len(cell.space.operators)), bool),
            "converged": no,
            "levels": 0,
            "residual": 0.0,
            "steps": 0,
            "stationary": no,
        }
        if settings.levels is None:
            found = self.task.observe(
                cell, Slopes(1.0, cell.hamiltonians, cell.couplings, 1.0), True
            )
            report["truncation"] = {name: found[name] for name in observables(self.model)}
        elif not cell.space.is_general:  # whose operators depend on the numbers
            network = Network.of(cell, levels)
            state = state_of(network, blank_messages(network), 1.0, self.is_plain)
            report["state"] = _edges_alone(state)
        return report

    def _solution(self, vector: Any) -> tuple:
        if (key := vector.tobytes()) not in self._solutions:
            self._solutions[key] = self.searched(self._cell(vector))
            while len(self._solutions) > 2 + min(_REMEMBERED // len(vector), 4096):
                self._solutions.popitem(last=False)
        return self._solutions[key]

    def _on_host(self, vector: Any, *directions: Any) -> Any:
        like, copies = _parameters(self.blank), self.blank.topology.copies[:, None, None]
        if not all(x.any() for x in directions):
            return 0 * vector
        if self._cell(vector).temperature.beta < 0:
            return np.full(len(vector) if directions else self._size, np.nan)
        (slopes, report, _, diagnostics), found = self._solution(vector)
        if directions:
            changes = [boundary.unpacked(x / found.unit, like) for x in directions]
            point = self._point(vector.tobytes())
            return boundary.packed((*found.derivative(point, changes), 0 * like[3]))
        gradient = slopes.on_site, copies / 2 * slopes.bonds, -slopes.entropy, 0 * like[3]
        if "state" in self._blank_report:
            report = report | {"state": _edges_alone(diagnostics["state"])}
        return boundary.packed((slopes.free_energy, gradient, report))

    @functools.cached_property
    def _size(self) -> int:
        return boundary.packed((0.0, _parameters(self.blank), self._blank_report)).size

    def solved(self, cell: Cell) -> Outcome:
        """Where the numbers are known, as they are under `grad`, the search runs at once."""
        if not has_tracers(cell):
            return self.searched(known(cell) or cell)[0]
        vector = _as_vector(cell)
        outcome = self._solution(plain)[0] if (plain := known(vector)) is not None else None
        found = boundary.potential(self._on_host, vector, self._size)
        slopes, report = _from_vector(found, cell, self._blank_report)
        if outcome:
            return outcome._replace(slopes=slopes)
        return Outcome(
            slopes,
            report,
            [Check(report["converged"], lambda: "")],
            {"state": report.pop("state", None)},
        )


def rough_order(model: Bosons, beta: Any, levels: int) -> float:
    """⟨a⟩ of a small bath, for plain numbers."""
    task = task_for(model, Settings(levels, None, 0))
    with one_thread():
        rung = climbed(ladders(unless_frozen(cell_for(model, beta)), task))[0].rung
    return float(rung.values["order_parameter"]) * rung.converged

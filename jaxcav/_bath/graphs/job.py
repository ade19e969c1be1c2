"""One search as the host runs it, from a model to its observables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._files.records import stored
from ..._mean_field import cell as mean_field
from ..._method import Checkpoint
from ..._model.hamiltonian import Model
from ..._results.verdicts import Check
from ..._support.arrays import frozen, loop
from ..._support.memory import running_device
from ..._support.precision import Scalar, has_tracers, known
from ..._thermal.cell import Cell, Means
from .. import ladder
from ..message import Message
from ..network import cost, observables
from ..network.layout import SITE, Layout, layout_of
from ..network.problem import Messages, Network
from ..network.search import DONE, Goal, Search, advance, begin, begin_tilted, must_order
from ..rung import Rung

# Residuals: of a given size, which may be differentiated, and of a rung of the ladder.
PRECISE, FRUGAL = 1e-7, 1e-6
# Times the residual: the relative precision of the correction for the compression.
_UNANSWERED = 1e4
# Without a tolerance, the operations of a sweep, for each time by which the aim is missed:
# at T = 0, and above it, where a rung takes more sweeps.
_AFFORDABLE = {True: 2e9, False: 1e9}
_MEAN_FIELD_STEPS = 60


@stored("GraphBaths")
class GraphBaths(eqx.Module):
    """The messages of a solution on a graph.

    Attributes:
        pools: `edges` and `joints`, where there are any: their `h`, `operators` and `charges`.
        periods: Of the charge that each component of the graph conserves.
        is_uniform: One site stands for a whole lattice.
    """

    levels: int = eqx.field(static=True)
    pools: dict[str, dict[str, Any]]
    periods: Int[Any, " component"]
    is_uniform: bool = eqx.field(static=True)

    @staticmethod
    def of(layout: Layout, messages: Messages, periods: Any, unit: Any) -> "GraphBaths":
        pools = (
            {"h": x.h * unit, "operators": x.operators, "charges": x.charges} for x in messages
        )
        return GraphBaths(
            layout.levels[0],
            dict(zip(("edges", "joints"), pools, strict=False)),
            periods,
            layout.links.is_uniform,
        )

    def messages(self, unit: Any) -> Messages:
        pools = (self.pools[name] for name in ("edges", "joints") if name in self.pools)
        return tuple(Message(x["h"] / unit, x["operators"], x["charges"]) for x in pools)


def _begun(cell: Cell, start: tuple, layout: Layout, same_point: bool) -> Search:
    """`start` has a job's means and tilt, and any earlier messages."""
    (means, tilt, earlier), network = start, Network.of(cell, layout)
    if means is None:  # on its way down from above, mean field bounds the condensate
        means = abs(mean_field.relaxed(cell, mean_field.from_above(cell), _MEAN_FIELD_STEPS))
    if tilt is None or earlier is not None:
        return begin(network, means, earlier, same_point)
    return begin_tilted(network, means, tilt / cell.energy_unit())


def _advanced(cell: Cell, search: Search, layout: Layout, goal: Goal) -> Search:
    return advance(Network.of(cell, layout), search, goal)


_compiled_begun = jax.jit(_begun, static_argnums=(2, 3))
_compiled_advanced = jax.jit(_advanced, static_argnums=(2, 3))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _whole_search(cell: Cell, start: tuple, layout: Layout, goal: Goal) -> Search:
    first = _begun(cell, start, layout, False)
    step = functools.partial(_advanced, cell, layout=layout, goal=goal)
    return loop(jnp, lambda x: x.phase != DONE, step, first) if layout.seeds else first


def _is_accelerated() -> bool:
    return running_device().platform != "cpu"


@dataclasses.dataclass(frozen=True)
class Job:
    """One search. `report` is told of the sweeps, and `stage` names the checkpoints.

    Attributes:
        means: The minimum of mean field from which it starts, where there may be several.
        tilt: Energies that the sites have only at the start, to favour some states.
    """

    cell: Cell
    goal: Goal
    report: Callable[[int], Any] = lambda _: None
    checkpoint: Checkpoint | None = None
    stage: str = "levels"
    means: Means | None = None
    tilt: Float[np.ndarray, "site state"] | None = None

    @staticmethod
    def of(model: Model, beta: Scalar, goal: Goal, **options: Any) -> "Job":
        return Job(Cell.of(model, beta), goal, **options)

    def plain(self) -> "Job":
        return dataclasses.replace(self, cell=ladder.plain(self.cell))

    def showing_sublattices(self, both: bool) -> "Job":
        return dataclasses.replace(self, cell=dataclasses.replace(self.cell, is_doubled=both))

    def layout(self, levels: int) -> Layout:
        cold = bool(self.cell.temperature.is_zero)
        return layout_of(self.cell.topology, levels, self.cell.heights.shape[1], cold)

    def _start(self, earlier: Any, layout: Layout, unit: Any) -> Any:
        """A solution's state as a start, if it is of a graph like this one."""
        if (
            not isinstance(earlier, GraphBaths)
            or not earlier.pools
            or earlier.is_uniform != layout.links.is_uniform
        ):
            return None
        edges, *_ = messages = frozen(earlier).messages(unit)
        shapes = edges.operators.shape[:-2], earlier.periods.shape
        is_alike = shapes == (self.cell.couplings.shape, (layout.n_components,))
        is_sound = (x := known(edges.h)) is None or np.isfinite(x).all()
        return (messages, earlier.periods) if is_alike and is_sound else None

    def _on_host(self, cell: Cell, start: Any, layout: Layout, same_point: bool) -> Search:
        """Round by round, so that it can be watched, kept and stopped."""
        first, step = (
            (_compiled_begun, _compiled_advanced) if _is_accelerated() else (_begun, _advanced)
        )
        name = f"{self.stage}_{layout.levels[0]}"
        if record := self.checkpoint.restore(name) if self.checkpoint else None:
            search = Search(**record | {"messages": record["messages"].messages(1.0)})
        else:
            search = jax.device_get(first(cell, start, layout, same_point))
        while search.phase != DONE:
            before, search = search.sweeps, jax.device_get(step(cell, search, layout, self.goal))
            self.report(int(search.sweeps - before))
            if self.checkpoint:
                baths = GraphBaths.of(layout, search.messages, search.periods, 1.0)
                self.checkpoint.keep(name, search._asdict() | {"messages": baths})
        return search

    def searched(self, levels: int, earlier: Any, same_point: bool = False) -> Search:
        layout = self.layout(levels)
        cost.require_room(layout, has_tracers(self.cell) or _is_accelerated())
        plain = known((self.cell, earlier))
        cell, earlier = plain or frozen((self.cell, earlier))
        start = self.means, self.tilt, self._start(earlier, layout, cell.energy_unit())
        if plain is None:
            return _whole_search(cell, start, layout, self.goal)
        return self._on_host(cell, start, layout, same_point)

    def rung(self, levels: int, search: Search) -> Rung:
        layout, is_compiled = (
            self.layout(levels),
            has_tracers((self.cell, search)) or _is_accelerated(),
        )
        measure = observables.differentiable if is_compiled else observables.measured
        state = self.cell, search.messages, search.periods
        plain = None if _is_accelerated() else known(state)
        left_out = observables.left_out if plain else observables.compiled_left_out
        missing, doubt = left_out(
            layout, *(plain or frozen(state)), _UNANSWERED * self.goal.tolerance
        )
        found = measure(layout, *state, missing)
        network = Network.of(frozen(self.cell), layout)
        order = frozen(found["order_parameter"].value)
        if layout.links.is_graph:
            order = network.totals(order.reshape(len(order), -1).sum(axis=1), SITE)
        has_order = (order if layout.links.is_graph else order.sum()) > 0
        residual = network.xp.maximum(search.residual, doubt)
        converged = (residual <= self.goal.accepted) & (
            has_order | ~must_order(network, search)
        ).all()
        converged = converged & network.xp.isfinite(frozen(found["free_energy"].value))
        baths = GraphBaths.of(layout, search.messages, search.periods, self.cell.energy_unit())
        stationary = np.asarray(bool(self.cell.temperature.is_zero))
        return Rung(found, baths, stationary, converged, residual, search.sweeps)

    def solved(self, levels: int, earlier: Any = None, same_point: bool = False) -> Rung:
        return self.rung(levels, self.searched(levels, earlier, same_point))

    def interaction(self) -> float:
        """The energy in which the ladder's truncation is judged."""
        J, heights = float(np.max(abs(self.cell.couplings), initial=0.0)), self.cell.heights
        lowest = np.median(heights[:, : min(3, self.cell.n_max[-1] + 1)], axis=0)
        return ladder.interaction(lowest, J, float(self.cell.energy_unit()))

    def sizes(self, most_states: int, is_wanted: Callable[[int], bool]) -> Any:
        def has_room(levels: int) -> bool:
            return cost.has_room(self.layout(levels), most_states)

        cost.require_room(self.layout(2), False)
        return ladder.sizes(bool(self.cell.temperature.is_zero), has_room, is_wanted)

    def is_affordable(self, levels: int, misses: float, copies: int = 1) -> bool:
        """`misses` is the truncation over its aim."""
        layout, misses = self.layout(levels), min(misses, ladder.MOST_MISSES)
        return copies * cost.work(layout) <= _AFFORDABLE[layout.cold] * misses


def settled(rungs: list[Rung]) -> Check:
    return Check(
        rungs[0].converged if len(rungs) == 1 else all(x.converged for x in rungs),
        lambda: (
            f"With levels={rungs[0].ansatz.levels}, the messages did not settle: they are still "
            f"{max(float(x.residual) for x in rungs):.1g} from a consistent state, or have lost "
            "their condensate. Change levels, or move away from the transition."
        ),
    )

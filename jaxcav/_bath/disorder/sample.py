"""The solutions on the graphs of one size, and their averages."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._model.disorder import Disorder, quantile
from ..._model.hamiltonian import BoseHubbard, varied
from ..._results.estimate import Estimate
from ..._results.solution import OBSERVABLES, ONE_SITE, Distribution
from ..._thermal.bosons import cell_of
from ..._thermal.cell import Cell
from ..network.layout import EDGE
from ..network.message import Message
from ..network.network import Push
from ..response import FINE, Point
from ..search import ladder
from ..search.competition import Ladder, Task, ladders
from ..search.ladder import Values
from ..state import state_of
from .graphs import GRAPHS, mean

# Of the spread of mu and the band together: the step with which the compressibility is taken.
_STEP = 0.02


def _means(values: Values) -> Values:
    found = {name: values[name] for name in OBSERVABLES}
    found |= {name: found[name].mean(axis=0) for name in ONE_SITE}
    fraction = found["order_parameter"] ** 2 / max(found["density"], 1e-50)
    return found | {"condensate_fraction": fraction}


def _typical(values: list[np.ndarray]) -> Estimate:
    return mean([np.exp(np.log(x).mean()) if x.min() > 0 else 0.0 for x in values])


def _largest_step(law: Any, floor: float = 0.0) -> float:
    """Between neighbouring values of a discrete law, of which all below `floor` are alike."""
    if not isinstance(law, Disorder) or law.law != "discrete":
        return 0.0
    return float(np.diff(np.sort(law.values[law.weights > 0].clip(floor))).max(initial=0.0))


def spread(law: Any) -> float:
    return float(np.ptp(quantile(law, [0.01, 0.99])))


def step_in_mu(model: BoseHubbard, beta: float, sites: int) -> float:
    """At T = 0 an insulator fills boson by boson, so the step spans a few sites."""
    width = spread(model.mu) * max(1.0, np.isinf(beta) * 2 / (_STEP * sites))
    band, level = model.lattice.c * float(quantile(model.J, 0.5)), float(quantile(model.mu, 0.5))
    return _STEP * (width + band or 1 / beta or abs(level) or 1.0)


def _percolates(model: BoseHubbard) -> bool:
    """If the bonds do not, a cluster with loops is an accident of a small graph."""
    J = model.J
    is_diluted = isinstance(J, Disorder) and J.law == "discrete"
    return not is_diluted or (model.lattice.c - 1) * J.weights[J.values > 0].sum() > J.weights.sum()


def _edges_like(solved: Ladder, phase: Ladder) -> Message | None:
    """A start for `phase`: each link takes the message of the one that is most like it."""
    if not (solved.reached and len(phase.cell.topology)) or phase.cell.temperature.is_zero:
        return None
    old, new = (
        x.unit * np.hstack([x.cell.energies[x.cell.topology.source], x.cell.couplings[:, 0]])
        for x in (solved, phase)
    )
    matrices, charges = solved.rung.point.messages[EDGE].at(KDTree(old).query(new)[1])
    matrices[:, 0] *= solved.unit / phase.unit
    return Message(matrices, 0 * charges)


class Sample(NamedTuple):
    """`models` are the graphs that were drawn from `model`. The `truncation` counts as an error."""

    model: BoseHubbard
    models: list[BoseHubbard]
    ladders: list[Ladder]
    truncation: Values | None = None

    @staticmethod
    def of(model: BoseHubbard, models: list[BoseHubbard], beta: Any, task: Task) -> "Sample":
        """Without any rung yet."""
        if not _percolates(model):
            observe = task.observe
            task = task._replace(observe=lambda cell, slopes, _: observe(cell, slopes, np.False_))
        tasks = (task._replace(name=f"{task.name}_on_graph_{k}") for k in range(GRAPHS))
        return Sample(
            model,
            models,
            [ladders(cell_of(x, beta), y)[0] for x, y in zip(models, tasks, strict=True)],
        )

    @property
    def values(self) -> list[Values]:
        return [x.rung.values for x in self.ladders]

    def followed(self, points: list[Point], cells: list[Cell]) -> list[Point]:
        """To `cells` that are next to their own, with the messages following to first order."""
        found = []
        for point, cell, phase in zip(points, cells, self.ladders, strict=True):
            old, new = point.network.cell, cell.in_units_of(phase.unit)
            warming = 1 / new.temperature.beta - 1 / old.temperature.beta
            push = Push(new.hamiltonians - old.hamiltonians, new.couplings - old.couplings, warming)
            point, changes = point.tangent(push)
            found.append(point.moved(push, changes, 1.0))
        return found

    def values_at(self, points: list[Point], cells: list[Cell]) -> list[Values]:
        found = []
        for point, cell, phase in zip(points, cells, self.ladders, strict=True):
            slopes = point.slopes(FINE)
            slopes = slopes._replace(free_energy=phase.unit * slopes.free_energy)
            found.append(phase.task.observe(cell, slopes, phase.rung.phases.is_ordered))
        return found

    def estimates(self, values: list[Values]) -> dict[str, Any]:
        """Errors include what one site more or less of a kind would change."""
        each, model, (first, *_) = list(map(_means, values)), self.model, self.ladders
        found: dict[str, Any] = {name: mean([x[name] for x in each]) for name in OBSERVABLES}
        blur = first.unit * (first.cell.band().mean() + 1 / first.cell.temperature.beta)
        empty = -3 * blur if blur else -np.inf
        step = _largest_step(model.mu, empty) + model.lattice.c * _largest_step(model.J)
        count = min(step / blur, 1.0) if blur else 1.0 * (step > 0)
        if (
            not found["order_parameter"].value
            and first.cell.temperature.is_zero
            and spread(model.mu)
        ):
            count = 1.0  # each graph holds a whole number of bosons, and all may hold the same
        for name, x in found.items():
            size = (
                step * (1 + found["density"].value)
                if "energy" in name
                else count * (x.value > 1e-9)
            )
            error = np.hypot(x.error, size / (2 * GRAPHS * first.cell.topology.n_sites))
            left = np.nan_to_num(self.truncation[name], posinf=0.0) if self.truncation else 0.0
            found[name] = Estimate(x.value, np.hypot(error, left))

        density, order = ([x[k] for x in values] for k in ("density", "order_parameter"))
        mu = np.concatenate([x.mu for x in self.models])
        sites = (
            mu,
            np.concatenate(density),
            np.concatenate(order),
            _typical(density),
            _typical(order),
        )
        return found | {"distribution": Distribution(*sites)}

    def climb(self) -> tuple[Values, float]:
        """One graph goes a rung ahead. The others follow while that moves it beyond their noise.

        Returns the last of these moves for each observable, and the roughness that they make.
        """
        first, *others = self.ladders
        settings, moves, roughness = first.task.settings, {}, np.inf
        # At T = 0 one boson more or less is a matter of sampling.
        slack = {"density": bool(first.cell.temperature.is_zero) / first.cell.topology.n_sites}
        for levels in settings.sizes(first.cell, lambda _: True):
            if not first.rungs:
                first.add(levels)
                for phase in others:
                    phase.add(levels, _edges_like(first, phase))
                roughness = 0.0 if first.rung.point.network.layout.is_exact else np.inf
                moves = {
                    k: np.full(np.shape(x), roughness)[()]
                    for k, x in _means(first.rung.values).items()
                }
                continue
            old, noise = _means(first.rung.values), self.estimates(self.values)
            if not (ahead := first.next_rung(levels)).converged:
                if settings.pays(first.cell, levels, 1.0, GRAPHS) or settings.tolerance:
                    continue
                break
            moves = {name: abs(x - old[name]) for name, x in _means(ahead.values).items()}
            gaps = {name: max(moves[name] - slack.get(name, 0), 0) for name in first.units}
            roughness = max(gaps[name] / x for name, x in first.units.items())
            aims = {
                k: settings.tolerance or max(ladder.AIM * x, noise[k].error)
                for k, x in first.units.items()
            }
            misses = max(gaps[name] / aim for name, aim in aims.items())
            if misses <= 1 or not settings.pays(first.cell, levels, misses, GRAPHS):
                break
            first.keep(ahead)
            for phase in others:
                phase.add(levels)
        return moves, roughness

    def compressibility(self, step: float, beta: Any) -> tuple[Estimate, "Sample"]:
        """With mu raised on half of the graphs, and lowered on the others."""
        shifts, task = step * (-1) ** np.arange(GRAPHS), self.ladders[0].task._replace(name="moved")
        models = [varied(x, mu=x.mu + y) for x, y in zip(self.models, shifts, strict=True)]
        moved = Sample.of(self.model, models, beta, task)
        for new, old in zip(moved.ladders, self.ladders, strict=True):
            matrices, charges = old.rung.point.messages[EDGE]
            matrices = np.hstack([matrices[:, :1] * old.unit / new.unit, matrices[:, 1:]])
            # At T = 0 a graph would keep its number of bosons, unless it starts with a condensate.
            beside = old.rung if np.isfinite(beta) and old.reached else None
            new.keep(new.next_rung(old.rung.levels, Message(matrices, 0 * charges), beside))
        after, before = (np.array([x["density"].mean() for x in y.values]) for y in (moved, self))
        return mean((after - before) / shifts), moved

    def state(self) -> dict[str, Any]:
        found = {}
        for k, (model, phase) in enumerate(zip(self.models, self.ladders, strict=True)):
            baths = state_of(phase.rung.point.network, phase.rung.point.messages, phase.unit, False)
            found[f"graph_{k}"] = {
                "edges": model.lattice.edges,
                "mu": model.mu,
                "J": model.J,
                "baths": baths,
            }
        return found

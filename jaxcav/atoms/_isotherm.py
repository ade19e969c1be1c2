"""The uniform gas at one temperature, solved on a grid of mu that refines itself."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d
from scipy.special import expit

import jaxcav as jc

from .._support.progress import progress_bar
from ._pieces import Pieces

FIELDS = ("density", "parity", "variance", "entropy")
Levels = Float[np.ndarray, " site"]
Fields = Float[np.ndarray, "site field"]
# Of cJ + T: the narrowest interval, and how much wider beside a solution that has not converged.
_FINEST, _IN_DOUBT = 0.004, 0.1
_FIRST_NODES, _MOST_NODES = 24, 600
_FIRST_SPACING = 1 / 6  # of a lobe
# Of the variance: how much a bath that is not stationary can jump from one mu to the next.
_UNSTEADY = 5e-3
# A cutoff that the model chooses goes no further, with room for the fluctuations.
_MOST_CHOSEN = 32


def neighbour_sum(lattice: Any, strengths: Any) -> float:
    """Over the bonds of a site, on the site where that is largest."""
    if isinstance(lattice, jc.Bethe):
        return float(lattice.c * strengths)
    sums = np.bincount(lattice.edges.ravel(), np.resize(strengths, len(lattice.edges)).repeat(2))
    return float(sums[np.argmax(abs(sums))])


def hopping_band(model: jc.BoseHubbard) -> float:
    return neighbour_sum(model.lattice, model.J)


def largest_filling(model: jc.BoseHubbard) -> int:
    return _MOST_CHOSEN if model._chooses_n_max else model.n_max


def filling_energies(model: jc.BoseHubbard, V: Any) -> Float[np.ndarray, " level"]:
    """Of a site at mu = 0, without hopping, and with neighbours that hold as many as it does."""
    n = np.arange(largest_filling(model) + 1.0)
    energies: Any = model.U * n * (n - 1) / 2 + neighbour_sum(model.lattice, V) * n**2 / 2
    return energies + (0.0 if model.potential is None else model.potential - model.potential[0])


def lobe_width(model: jc.BoseHubbard) -> float:
    """The range of mu over which the density rises by about one, without heat."""
    return float(
        neighbour_sum(model.lattice, model.J + abs(model.V)) + abs(model.U) * (model.n_max > 1)
    )


def fields_of(solution: jc.Solution) -> Float[Any, " field"]:
    """Averaged over sublattices, if there are any."""
    n = np.arange(solution.model.n_max + 1.0)
    laws = solution.occupation.value.reshape(-1, len(n))
    density = laws @ n
    variance = (laws * (n - density[:, None]) ** 2).sum(axis=1)
    found = density.mean(), (laws @ (n % 2)).mean(), variance.mean(), solution.entropy.value
    return sum(x * unit for x, unit in zip(found, np.eye(len(FIELDS)), strict=True))


class Node(NamedTuple):
    """`roughness` is the method's own estimate of its error, which no grid need be finer than."""

    fields: Float[np.ndarray, " field"]
    phase: tuple
    roughness: float
    n_max: int
    complaints: tuple[str, ...]


@dataclasses.dataclass
class Isotherm:
    """It solves what it is asked for, when it is asked. `solved` is told of every solution."""

    model: jc.BoseHubbard
    method: Any
    beta: float
    tolerance: float
    solved: Callable[[], Any]
    nodes: dict[float, Node] = dataclasses.field(default_factory=dict)

    # How many T below the band the nodes go.
    tail = 12.0

    def __post_init__(self) -> None:
        model = self.model
        self.band, self.T = hopping_band(model), 1 / self.beta
        self.width = lobe_width(model) + self.T or 1.0
        self.finest = _FINEST * (self.band + self.T) + 1e-6 * self.width
        # No boson is bound more deeply, even where an attraction fills the lattice all at once.
        energies = filling_energies(model, np.minimum(model.V, 0.0))
        self.bottom = float(np.min(energies[1:] / np.arange(1, len(energies)))) - self.band
        # The lowest mu that `solve` has refused, as it does where an ideal gas has no bound.
        self.ceiling, self.covered = np.inf, (np.inf, -np.inf)

    def _solve(self, beta: Any = None, **changes: Any) -> jc.Solution:
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            model, beta = (
                dataclasses.replace(self.model, **changes),
                self.beta if beta is None else beta,
            )
            solution = jc.solve(model, self.method, beta=beta, progress=False)
        self.solved()
        return solution

    def _tabulated(self, solution: jc.Solution) -> Float[Any, " field"]:
        return fields_of(solution)

    def _add(self, mu: float) -> Node:
        if mu not in self.nodes:
            found = self._solve(mu=mu)
            record, fields = found.diagnostics, fields_of(found)
            if not np.isfinite(fields).all():
                raise ValueError(
                    f"{self.method} found no solution at mu={mu:g} and beta={self.beta:g}. "
                    + " ".join(record["warnings"])
                )
            is_ordered = bool(np.any(found.order_parameter.value > 0))
            is_staggered = bool(np.ptp(found.density.value) > 1e-3)
            plateau = (
                round(2 * fields[0])
                if not (self.T or is_ordered or self.model.lattice.c == 2)
                else 0
            )
            left = (record[x]["occupation"] for x in ("truncation", "beyond_loops") if x in record)
            phase = is_ordered, is_staggered, plateau, bool(found.converged)
            roughness = sum(float(np.max(x)) for x in left)
            roughness += _UNSTEADY * fields[2] * (not record.get("stationary", True))
            self.nodes[mu] = Node(
                self._tabulated(found),
                phase,
                roughness,
                found.model.n_max,
                record["warnings"],
            )
        return self.nodes[mu]

    def _envelope(self, mu: Levels) -> Levels:
        """What the fields are divided by, so that a dilute gas keeps its relative accuracy."""
        return expit(self.beta * (mu - self.bottom)) if self.T else 1.0 * np.isfinite(mu)

    def _scaled(self, x: Levels, table: Any) -> Fields:
        return np.asarray(table) / np.maximum(self._envelope(x), 1e-280)[:, None]

    def _cover(self, low: float, high: float) -> None:
        if self.covered[0] <= low and high <= self.covered[1]:
            return
        low, high = min(low, self.covered[0]), max(high, self.covered[1])
        tail = min(self.bottom, high) - self.tail * self.T - 1e-9 * self.width
        step = self.width * _FIRST_SPACING
        while high - max(low, tail) > _FIRST_NODES * step:
            step *= 2
        # Fixed places serve again when the range grows. Their offset avoids level crossings.
        last = int(np.ceil(high / step - 0.3))
        first = min(int(np.floor(max(low, tail) / step - 0.3)), last - 1)
        places = step * (np.arange(first, last + 1) + 0.3)
        for mu in tail if low < tail > places[0] else places[0], *places[1:]:
            self._try(float(mu))
        while (top := max(self.nodes, default=tail)) < min(high, self.ceiling - self.finest):
            self._try((top + self.ceiling) / 2)
        # Trouble above every site is no reason to doubt them.
        if not self.nodes or (high < top and self.nodes[top].complaints):
            self._add(high)
        self.covered = (
            -np.inf if low < min(self.nodes) else min(self.nodes),
            self.ceiling if top < high else top,
        )
        self._refine()

    def _try(self, mu: float) -> None:
        """A node or a search may go beyond the sites, so a refusal counts only in `complaints`."""
        try:
            if mu < self.ceiling:
                self._add(mu)
        except ValueError:
            if mu < max(self.nodes, default=-np.inf):
                raise
            self.ceiling = mu

    def _slack(self, roughness: Float[np.ndarray, " node"]) -> Float[np.ndarray, " interval"]:
        return maximum_filter1d(roughness, 4)[1:]  # a spline rings beside a rough node

    def _refine(self) -> None:
        while True:
            x = np.array(sorted(self.nodes))
            fields, phases, roughness, _, complaints = zip(
                *(self.nodes[mu] for mu in x), strict=True
            )
            # A spline would ring beside a jump, as where a gas condenses to a liquid.
            rises = np.pad(abs(np.diff(np.array(fields)[:, 0]) / np.diff(x)), 1)
            jumps = (np.diff(x) <= self.finest) & (rises[1:-1] > 2 * (rises[:-2] + rises[2:]))
            phases = list(zip(phases, np.cumsum([0, *jumps]), strict=True))
            self.pieces = Pieces(x, self._scaled(x, fields), phases)
            middles, envelope = (x[1:] + x[:-1]) / 2, self._envelope(x[1:])
            errors = self.pieces.errors * envelope
            allowed = self.tolerance * np.sqrt(envelope * envelope[-1])
            allowed += self._slack(np.array(roughness))
            in_doubt = np.array(
                [bool(a or b) for a, b in zip(complaints[1:], complaints[:-1], strict=True)]
            )
            finest = self.finest + in_doubt * _IN_DOUBT * (self.band + self.T)
            is_wanted = (errors > allowed) & (np.diff(x) > finest)
            self.is_resolved = not is_wanted.any()
            if self.is_resolved or len(x) > _MOST_NODES:
                return
            # The worst intervals first, since they spoil the estimates of their neighbours.
            excess = np.where(is_wanted, errors / np.maximum(allowed, 1e-300), 0.0)
            for mu in middles[excess >= excess.max() / 4]:
                self._add(float(mu))

    def tighten(self, tolerance: float) -> bool:
        """Whether that took further solutions."""
        count, self.tolerance = len(self.nodes), min(tolerance, self.tolerance)
        if count:
            self._refine()
        return len(self.nodes) > count

    @property
    def roughness(self) -> float:
        return float(np.mean([node.roughness for node in self.nodes.values()]))

    def __call__(self, mu: Levels) -> tuple[Fields, Fields]:
        """The fields, and their slopes in mu. In a wall mu is -inf, and they vanish."""
        self._cover(float(mu[mu > -np.inf].min()), min(float(mu.max()), self.ceiling))
        # A search may stray above the ceiling, from where a straight line leads it back.
        mu, beyond = np.minimum(mu, self.ceiling), np.maximum(mu - self.ceiling, 0.0)
        envelope = self._envelope(mu)[:, None]
        fields = self.pieces(mu) * envelope
        growth = self.beta * (1 - envelope) if self.T else 0.0
        slopes = self.pieces(mu, 1) * envelope + growth * fields
        return fields + slopes * beyond[:, None], slopes

    def slopes(
        self, mu: Levels, names: list[str]
    ) -> dict[str, Float[np.ndarray, "site field ..."]]:
        """In beta or in parameters of the model, from the derivatives of `solve` at the nodes."""
        x, n_max = self.pieces.x, max(node.n_max for node in self.nodes.values())
        here = {k: np.float64(self.beta if k == "beta" else getattr(self.model, k)) for k in names}

        def at(changes: dict[str, Any], mu: float) -> Any:  # one cutoff compiles only once
            return self._tabulated(self._solve(**changes, mu=mu, n_max=n_max))

        rows, found = [jax.jacfwd(at)(here, float(node)) for node in x] if names else [], {}
        for name in names:
            table = np.array([row[name] for row in rows])
            splines = self.pieces.through(self._scaled(x, table.reshape(len(x), -1)))
            values = self.pieces(mu, 0, splines) * self._envelope(mu)[:, None]
            found[name] = values.reshape(len(mu), *table.shape[1:])
        return found

    def complaints(self, mu: Levels) -> list[str]:
        x, mu = self.pieces.x, mu[mu > -np.inf]
        if mu.max() > x[-1]:
            self._solve(mu=mu.max())  # which says why it is refused
        texts = [self.nodes[node].complaints for node in x]
        failed, above = np.array([bool(text) for text in texts]), np.searchsorted(x, mu)
        beside = np.clip([above - 1, above], 0, len(x) - 1)
        found = (
            []
            if self.is_resolved
            else [f"{len(x)} values of mu do not resolve the gas. Raise tolerance."]
        )
        if sites := failed[beside].any(axis=0).sum():
            first = beside[failed[beside]][0]
            found.append(
                f"{sites} of {len(mu)} sites rest on solutions that have not converged. At "
                f"mu={x[first]:.4g}: {' '.join(texts[first])}"
            )
        return found


class Loops(Isotherm):
    """What a real lattice adds to the Bethe lattice. It is dear but small, so few nodes do."""

    tail = 4.0

    def _slack(self, roughness: Float[np.ndarray, " node"]) -> Float[np.ndarray, " interval"]:
        """It is a share of the loops, so a node where they peak must not excuse its neighbours."""
        return np.minimum(roughness[1:], roughness[:-1])

    def _tabulated(self, solution: jc.Solution) -> Float[Any, " field"]:
        model = dataclasses.replace(solution.model, lattice=on_tree(self.model).lattice)
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            tree = jc.solve(model, self.method, beta=solution.beta, progress=False)
        return fields_of(solution) - fields_of(tree)


class WithLoops(NamedTuple):
    """The isotherm of a real lattice."""

    tree: Isotherm
    loops: Loops

    def __call__(self, mu: Levels) -> tuple[Fields, Fields]:
        fields, by_mu = np.add(self.tree(mu), self.loops(mu))
        return fields, by_mu

    def slopes(self, mu: Levels, names: list[str]) -> dict[str, np.ndarray]:
        return jax.tree.map(np.add, *(part.slopes(mu, names) for part in self))

    def complaints(self, mu: Levels) -> list[str]:
        return self.loops.complaints(mu) or self.tree.complaints(mu)


def on_tree(model: jc.BoseHubbard) -> jc.BoseHubbard:
    """Without the loops if all sites and bonds are alike, but with the sublattices of a V."""
    if type(model.lattice) in (jc.Bethe, jc.UnitCell) or np.ndim(model.J + model.V):
        return model
    has_odd_loops = isinstance(model.lattice, jc.Triangular | jc.Kagome)
    tree = jc.Bethe(model.lattice.c, bipartite=bool(model.V) and not has_odd_loops)
    return dataclasses.replace(model, lattice=tree)


@contextlib.contextmanager
def isotherms(method: Any, progress: bool | None) -> Iterator[Callable]:
    """Makes them from a model, a beta and a tolerance, under one progress bar."""
    with progress_bar(progress, "Equation of state", "point") as bar:

        def new(model: jc.BoseHubbard, beta: float, tolerance: float) -> Isotherm | WithLoops:
            tree = Isotherm(on_tree(model), method, beta, tolerance, bar.update)
            if tree.model is model:
                return tree
            return WithLoops(tree, Loops(model, method, beta, tolerance, bar.update))

        yield new

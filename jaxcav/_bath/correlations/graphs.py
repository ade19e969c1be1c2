"""Green functions and the density matrix, from the messages of a solution on any cell."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..._model.hamiltonian import BoseHubbard, is_disordered
from ..._model.lattices import Graph
from ..._results.estimate import Estimate, exact
from ..._results.propagators import BySite, Poles, Propagator
from ..._results.solution import Solution
from ..._results.verdicts import Check
from ..._support.precision import known
from ..._thermal.gibbs import Spectrum, diagonalise
from .. import disorder
from ..ground import schmidt, widening
from ..ground.stars import Stars, State
from ..network.layout import EDGE, SITE, Nodes
from ..network.message import Matrices, beside, is_awake, joined, summed, transposed
from ..network.network import Messages, Network
from ..solver import cell_for, unless_frozen
from ..state import restored
from .baths import with_blocks

Square = Float[np.ndarray, "level level"]
ByPole = Float[np.ndarray, "node pole"]
_LANCZOS_STEPS = 80


def _star(network: Network, node: int) -> Nodes:
    return Nodes.single(network.layout.stars[node])


def _on_axis(operator: Square, state: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(operator, state, (1, axis)), 0, axis)


def _krylov_poles(stars: Stars, start: State, energy: Any, state: State) -> tuple[ByPole, ByPole]:
    """The excitation energies of a batch of stars that `start` holds, and its weight on each."""
    count, steps = len(start), min(start[0].size, _LANCZOS_STEPS)
    basis, images = np.zeros((2, count, steps + 1, start[0].size))
    basis[:, 0], vector = state.reshape(count, -1), start.reshape(count, -1)
    for step in range(1, steps + 1):
        for _ in range(2):
            shares = transposed(basis[:, :step] @ vector[..., None])
            vector = vector - (shares @ basis[:, :step])[:, 0]
        norm = np.linalg.norm(vector, axis=1, keepdims=True)
        basis[:, step] = vector * (norm > 1e-9) / (norm + 1e-300)
        image = stars.apply(basis[:, step].reshape(start.shape)).reshape(count, -1)
        images[:, step] = vector = image - energy[:, None] * basis[:, step]
    energies, states = np.linalg.eigh(basis[:, 1:] @ transposed(images[:, 1:]))
    overlaps = start.reshape(count, 1, -1) @ transposed(basis[:, 1:]) @ states
    return abs(energies), overlaps[:, 0] ** 2


class _Ground:
    """An operator passes from star to star on the Schmidt states that make the message."""

    def __init__(self, network: Network, messages: Messages) -> None:
        self.network, self.a, self._states = network, network.cell.space.operators[0], {}
        self.messages = schmidt.in_own_levels(network, messages)
        edges = (
            schmidt.Schmidt.of(network, self.messages, x, schmidt.PRECISE)
            for x in network.layout.pools
        )
        self._turns = [x.turn() for x in edges]

    def _solved(self, messages: Messages, nodes: Nodes) -> tuple[Stars, Any, State]:
        stars = schmidt.stars_of(self.network, messages, nodes)
        return stars, *schmidt.ground_of(self.network, stars, nodes, 1e-2 * schmidt.PRECISE)

    def poles(self, unit: float, beta: float) -> list[Poles]:
        network, messages, found = self.network, self.messages, {}
        if not all(is_awake(x.matrices).all() for x in messages):
            messages = widening.widened(network, messages)  # an added boson may need an idle level
        for kind in (x for x in network.layout.nodes if x.pools[-1] == SITE):
            width = 1 + 2**14 // network.layout.states(kind)
            for nodes in (kind.at(np.s_[x : x + width]) for x in range(0, len(kind.places), width)):
                stars, energy, state = self._solved(messages, nodes)
                starts = state @ self.a, state @ self.a.T
                particles, holes = (_krylov_poles(stars, x, energy, state) for x in starts)
                mean = (state * starts[0]).reshape(len(state), -1).sum(axis=1, keepdims=True)
                energies = unit * np.hstack([particles[0], -holes[0], 0 * mean])
                weights = np.hstack([particles[1], holes[1], mean**2])
                for site, x, y in zip(nodes.places[:, -1], energies, weights, strict=True):
                    found[site] = Poles(x[y > 1e-24], y[y > 1e-24], beta)
        return [found[site] for site in sorted(found)]

    def _state(self, node: int) -> tuple[Stars, State]:
        if node not in self._states:
            self._states[node] = self._solved(self.messages, _star(self.network, node))[::2]
        return self._states[node]

    def measured(self, node: int, axis: int, operator: Square) -> float:
        (state,) = self._state(node)[1]
        return float(np.vdot(state, _on_axis(operator, state @ self.a.T, axis)))

    def passed(self, node: int, axis: int, operator: Square, outlet: int) -> Square:
        nodes, (stars, state) = _star(self.network, node), self._state(node)
        cut, (pool, places) = (
            schmidt.cut_of(self.network, stars, nodes, outlet),
            self.network.sent(nodes, outlet),
        )
        (basis,) = schmidt.polar(cut.matrix(state)) @ self._turns[pool][places]
        image = _on_axis(operator, basis.reshape(*cut.rest.shape, -1), axis)
        return basis.T @ image.reshape(basis.shape)


def _embedded(operator: Square, parts: list[Matrices], axis: int) -> Square:
    sizes = [x.shape[-1] for x in parts]
    return beside(operator[None, None], math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :]))[0, 0]


class _Warm:
    """An operator passes on as the one on the message that its partner cannot tell from it."""

    def __init__(self, network: Network, messages: Messages) -> None:
        self.network, self.messages = network, messages

    def _parts(self, nodes: Nodes) -> list[Matrices]:
        return [x.matrices for x in self.network.gather(self.messages, nodes)]

    def _spectrum(self, first: Matrices, second: Matrices) -> Spectrum:
        return diagonalise(tuple(joined(first, second)), (1,), self.network.cell.temperature)[0][0]

    def _equilibrium(self, parts: list[Matrices]) -> Spectrum:
        """With the centre as the slow index."""
        *legs, centre = parts
        return self._spectrum(centre, summed(legs or [0 * centre[..., :1, :1]]))

    def poles(self, unit: float, beta: float) -> list[Poles]:
        layout, found = self.network.layout, []
        for site in range(layout.links.n_sites):
            star = self._equilibrium(self._parts(_star(self.network, layout.receiver[SITE, site])))
            block: Any = star._replace(energies=unit * star.energies)
            found.append(Poles.of([block], layout.levels[SITE], beta))
        return found

    def measured(self, node: int, axis: int, operator: Square) -> float:
        parts = self._parts(_star(self.network, node))
        both = np.kron(parts[-1][0, 1], _embedded(operator, parts[:-1], axis))
        return float(np.vdot(self._equilibrium(parts).density(), both))

    def passed(self, node: int, axis: int, operator: Square, outlet: int) -> Square:
        nodes = _star(self.network, node)
        rest = self._parts(nodes)
        partner, (*legs, last) = rest.pop(outlet), rest
        if outlet == len(rest):
            whole = summed(rest)
        elif legs:
            whole = beside(last, math.prod(x.shape[-1] for x in legs), 1)
            whole[:, 0] = joined(summed(legs), last)
        else:
            whole = last
        operator, n = _embedded(operator, rest, axis - (axis > outlet)), partner.shape[-1]

        def overlaps(first: Matrices, second: Matrices) -> Any:
            density = self._spectrum(first, second).density()
            return density.reshape(n, second.shape[-1], n, -1).swapaxes(1, 2).reshape(n * n, -1)

        edge = self._parts(self.network.edges(nodes.pools[outlet]).at(nodes.places[:, outlet]))
        wanted = overlaps(partner, whole) @ operator.ravel()
        return np.linalg.lstsq(overlaps(*edge), wanted, rcond=1e-7)[0].reshape(n, n)


class Correlations:
    def __init__(self, model: BoseHubbard, beta: float, state: Any) -> None:
        cell = unless_frozen(cell_for(model, beta))
        self.beta, self.unit = beta, float(cell.energy_unit())
        self.network, messages = restored(known(state), cell.in_units_of(self.unit), self.unit)
        kind = _Ground if self.network.layout.cold else _Warm
        self._stars = kind(self.network, with_blocks(self.network, messages))

    def poles(self) -> list[Poles]:
        """Of each site's star."""
        return self._stars.poles(self.unit, self.beta)

    def _routes(self, first: int) -> tuple[list[int], list[int]]:
        """The nodes that hopping leads to, nearest first, and the one before each."""
        layout, strengths = self.network.layout, abs(self.network.cell.couplings[:, 0, 0])
        strongest, entries = strengths.max(initial=0.0), []
        for node, ports in enumerate(layout.stars):
            for port in ports:
                if port.pool != SITE and (port.pool != EDGE or strengths[port.place] > 0):
                    is_edge = port.pool == EDGE
                    length = 1 + np.log(strongest / strengths[port.place]) if is_edge else 1e-6
                    entries.append((length, layout.across(port), node))
        lengths, *ends = np.reshape(entries, (-1, 3)).T
        matrix = sparse.csr_array((lengths, np.array(ends, np.int32)), (len(layout.stars),) * 2)
        distances, before = dijkstra(matrix, indices=first, return_predecessors=True)
        return np.argsort(distances)[1 : np.isfinite(distances).sum()].tolist(), before.tolist()

    def row(self, origin: int) -> dict[int, float]:
        """⟨a†_origin a_j⟩ for the other sites j of a graph that hopping leads to."""
        layout, found = self.network.layout, {}

        def towards(node: int, other: int) -> int:
            ports = enumerate(layout.stars[node])
            return next(k for k, x in ports if x.pool != SITE and layout.across(x) == other)

        first = layout.receiver[SITE, origin]
        carried = {first: (len(layout.stars[first]) - 1, self.network.cell.space.operators[0].T)}
        nodes, before = self._routes(first)
        for node in nodes:
            sender, centre = before[node], layout.stars[node][-1]
            operator = self._stars.passed(sender, *carried[sender], towards(sender, node))
            carried[node] = towards(node, sender), operator
            if centre.pool == SITE:
                found[centre.place] = self._stars.measured(node, *carried[node])
        return found


class _OverGraphs(NamedTuple):
    graphs: list[BySite]

    def _averaged(self, name: str, points: Any) -> tuple[Estimate, list[Check]]:
        values = np.array([getattr(x, name)(points)[0].value.mean(axis=0) for x in self.graphs])
        real, imaginary = disorder.mean(np.real(values)), disorder.mean(np.imag(values))
        if np.isrealobj(values):
            return real, []
        return Estimate(real.value + 1j * imaginary.value, real.error + 1j * imaginary.error), []

    def at(self, tau: Any) -> tuple[Estimate, list[Check]]:
        return self._averaged("at", tau)

    def matsubara(self, n: Any) -> tuple[Estimate, list[Check]]:
        return self._averaged("matsubara", n)


def propagator(found: Solution) -> Propagator:
    model, beta = found.model, float(found.beta)
    if is_disordered(model):
        graphs = disorder.graphs_of(found)
        return _OverGraphs([BySite(Correlations(x, beta, state).poles()) for x, state in graphs])
    poles = Correlations(model, beta, found.state).poles()
    if isinstance(model.lattice, Graph):
        return BySite(poles)
    # The fuller sublattice comes first, as in the solution.
    poles.sort(key=lambda x: -x.at(np.array([-1e-300]))[0].value[0])
    return BySite(poles) if len(poles) > 1 else poles[0]


def density_matrix(found: Solution, origin: int) -> Estimate:
    order = found.order_parameter.value
    row = order * order[origin]  # sites that no hopping leads to are uncorrelated with the origin
    reached = Correlations(found.model, float(found.beta), found.state).row(origin)
    row[list(reached)], row[origin] = list(reached.values()), found.density.value[origin]
    return exact(row)

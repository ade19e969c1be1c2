"""The ground states of a network's stars and edges, and their Schmidt decompositions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..network.layout import BLOCK, Nodes
from ..network.message import Matrices, Means, Message, diagonalised, transposed
from ..network.network import Messages, Network
from .eigenstates import lowest
from .stars import Basis, Cut, Stars

# A level with a smaller Schmidt value has a weight below rounding, and is left idle.
IDLE = 1e-8
# Residuals: of a state that is only a start, and of the fixed point for each link.
ROUGH, PRECISE = 1e-7, 1e-10


def _width(network: Network, nodes: Nodes) -> Float[np.ndarray, " node"]:
    legs = zip(nodes.pools[:-1], nodes.copies, nodes.places.T, strict=False)
    return sum(
        (k**0.5 * network.strongest[x][y] for x, k, y in legs), np.full(len(nodes.places), 1e-9)
    )


def stars_of(network: Network, messages: Messages, nodes: Nodes) -> Stars:
    return Stars(network.gather(messages, nodes), nodes.copies, _width(network, nodes))


def ground_of(
    network: Network, stars: Stars, nodes: Nodes, tolerance: float, guess: Any = None
) -> tuple:
    symmetry = network.symmetry(nodes.pools[-1], nodes.places[:, -1])
    return lowest(stars, symmetry, tolerance + network.rounding, guess)


def cut_of(network: Network, stars: Stars, nodes: Nodes, axis: int) -> Cut:
    is_centre = axis == len(nodes.pools) - 1
    return Cut(stars, axis, network.strengths(BLOCK)[nodes.places[:, -1]] if is_centre else None)


def equilibrium(
    network: Network, parts: list[Message], nodes: Nodes
) -> tuple[Any, Any, list[Matrices]]:
    """The energy and the entropy of some stars, and the slope of the energy in each branch."""
    stars = Stars(parts, nodes.copies, _width(network, nodes))
    energy, state = ground_of(network, stars, nodes, 1e-2 * PRECISE)
    return energy, 0 * energy, stars.slopes(state)


def polar(matrix: Basis) -> Basis:
    """The nearest orthonormal columns, or zero columns for idle levels."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * (values[:, None] > IDLE) @ right


class Schmidt(NamedTuple):
    """The ground state of the edge of each message, as `partner @ values @ own.T`."""

    partner: Float[np.ndarray, "link level value"]
    values: Float[np.ndarray, "link value"]
    own: Float[np.ndarray, "link level value"]

    @staticmethod
    def of(network: Network, messages: Messages, pool: int, tolerance: float) -> "Schmidt":
        edges = network.edges(pool)
        edges = edges.at(edges.places[:, 0] <= edges.places[:, 1])
        half = ground_of(network, stars_of(network, messages, edges), edges, tolerance)[1]
        states = np.empty((len(messages[pool].matrices), *half.shape[1:]))
        states[edges.places[:, 0]], states[edges.places[:, 1]] = transposed(half), half
        left, values, right = np.linalg.svd(states)
        return Schmidt(left, values, transposed(right))

    def turn(self) -> Float[np.ndarray, "link level level"]:
        """From the partner's levels to the message's own. A fixed point then keeps its basis."""
        return self.partner * (self.values[:, None] > IDLE) @ transposed(self.own)

    def weights(self, function: Callable[[Any], Any]) -> Float[np.ndarray, "link 1 level level"]:
        """A function of the Schmidt values, as a matrix on the message's levels."""
        return (self.own * function(self.values)[:, None] @ transposed(self.own))[:, None]


def edge_means(network: Network, messages: Messages, pool: int) -> Means:
    """⟨O⟩ of each message beside its partner."""
    density = Schmidt.of(network, messages, pool, ROUGH).weights(np.square)
    return (messages[pool].matrices[:, 1:] * density).sum(axis=(2, 3))


def in_own_levels(network: Network, messages: Messages) -> Messages:
    return tuple(diagonalised(x, network.symmetry(pool)) for pool, x in enumerate(messages))

"""A cell on a layout, with the symmetry that a search keeps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._thermal.cell import Cell
from .layout import BLOCK, EDGE, SITE, Layout, Nodes, layout_for
from .message import BROKEN, Matrices, Means, Message, Symmetry, coupled, identity, transposed

# A batch of messages for the edges, and one for the blocks if there are any.
Messages = tuple[Message, ...]
Changes = list[Matrices]
Moduli = Int[np.ndarray, "site charge"]
Couplings = Float[np.ndarray, "link operator operator"]

# In the unit of energy: messages across weaker edges are shaped as if for this coupling.
LEAST_COUPLING = 1e-3


class Push(NamedTuple):
    """A change of a cell's parameters, or a slope in them."""

    hamiltonians: Float[np.ndarray, "site state state"]
    couplings: Couplings
    temperature: Any = 0.0


@dataclasses.dataclass(frozen=True)
class Network:
    """`cell` is in NumPy and in its own unit of energy.

    Attributes:
        moduli: Up to which each site keeps each charge.
        norms: The couplings of the blocks, which only normalise their operators.
    """

    cell: Cell
    layout: Layout
    moduli: Moduli
    norms: Couplings

    @staticmethod
    def of(cell: Cell, levels: int, moduli: Moduli | None = None) -> "Network":
        count, layout = cell.topology.n_sites, layout_for(cell, levels)
        (blocks, links, copies), operators = layout.members, cell.couplings.shape[1]
        squares = np.zeros((len(layout.reverse[BLOCK]) // 2, operators))
        np.add.at(squares, blocks, copies[:, None] * (cell.couplings[links] ** 2).sum(axis=2))
        norms = np.hypot(np.sqrt(squares), LEAST_COUPLING).repeat(2, axis=0)
        if moduli is None:
            moduli = np.full((count, len(cell.space.moduli)), BROKEN)
        return Network(cell, layout, moduli, norms[..., None] * identity(operators))

    def keeping(self, moduli: Moduli) -> "Network":
        return dataclasses.replace(self, moduli=moduli)

    def pushed(self, push: Push) -> "Network":
        cell, temperature = self.cell, self.cell.temperature
        if not temperature.is_zero:
            temperature = dataclasses.replace(temperature, beta=1 / (self.heat + push.temperature))
        numbers = (
            cell.hamiltonians + push.hamiltonians,
            cell.offset,
            cell.couplings + push.couplings,
        )
        return dataclasses.replace(
            self, cell=Cell(*numbers, temperature, cell.space, cell.topology)
        )

    @functools.cached_property
    def heat(self) -> float:
        """The temperature."""
        return float(1 / self.cell.temperature.beta)

    @functools.cached_property
    def rounding(self) -> float:
        """The absolute error of an energy, which high levels of a site raise."""
        return 1e-15 * float(abs(self.cell.hamiltonians).max() + 1)

    @functools.cached_property
    def idle_height(self) -> float:
        """Of a level that takes no part. It escapes the bonds, and must not gain by a repulsion."""
        sizes = np.linalg.norm(self.cell.space.operators, 2, axis=(1, 2))
        bonds = abs(self.cell.couplings) @ sizes @ sizes
        return 1 + 2 * float(bonds.max(initial=0.0))

    @functools.cached_property
    def flipping(self) -> Float[np.ndarray, " operator"]:
        """The energy with which the sites' own Hamiltonians change each operator."""
        h, operators = self.cell.hamiltonians[:, None], self.cell.space.operators
        changes = np.linalg.norm(h @ operators - operators @ h, axis=(2, 3)).mean(axis=0)
        return changes / np.linalg.norm(operators, axis=(1, 2)) * self.cell.space.is_neutral

    @functools.cached_property
    def sites(self) -> Message:
        h, space = self.cell.hamiltonians, self.cell.space
        operators = np.broadcast_to(space.operators, (len(h), *space.operators.shape))
        charges = space.charges * (self.moduli[:, None] != BROKEN)
        return Message(np.concatenate([h[:, None], operators], axis=1), charges)

    @property
    def couplings(self) -> tuple[Couplings, Couplings]:
        """For each pool: from the operators of a message to the fields on its receiver's."""
        return self.cell.couplings, self.norms

    def strengths(self, pool: int) -> Means:
        """With which each operator of a message is felt."""
        return np.sqrt((self.couplings[pool] ** 2).sum(axis=1))

    @functools.cached_property
    def strongest(self) -> list[Float[np.ndarray, " link"]]:
        """Of these, for each pool."""
        return [self.strengths(x).max(axis=1) for x in self.layout.pools]

    def symmetry(self, pool: int, places: Any = np.s_[:]) -> Symmetry:
        owners = self.layout.owners[pool][places]
        return Symmetry(self.cell.space.operator_charges, self.moduli[owners])

    def sent(self, nodes: Nodes, axis: int) -> tuple[int, Int[np.ndarray, " node"]]:
        """The pool and the places of the messages that leave along `axis`."""
        pool = nodes.pools[axis]
        return pool, self.layout.reverse[pool][nodes.places[:, axis]]

    def gather(self, messages: Messages, nodes: Nodes) -> list[Message]:
        """The branches of some stars, with each leg's coupling taken into its operators."""
        pools = (*messages, self.sites)
        parts = [pools[x].at(y) for x, y in zip(nodes.pools, nodes.places.T, strict=True)]
        for axis, (matrices, charges) in enumerate(parts[:-1]):
            coupling = self.couplings[nodes.pools[axis]][nodes.places[:, axis]]
            parts[axis] = Message(coupled(matrices, coupling), charges)
        return parts

    def gather_changes(
        self, messages: Messages, nodes: Nodes, changes: Changes, push: Push | None
    ) -> list[Matrices]:
        """The change of `gather`, to first order."""
        found = []
        for axis, (pool, places) in enumerate(zip(nodes.pools, nodes.places.T, strict=True)):
            if pool == SITE:
                change = np.zeros((len(places), *self.sites.matrices.shape[1:]))
                change[:, 0] = push.hamiltonians[places] if push else 0.0
            elif axis == len(nodes.pools) - 1:
                change = changes[pool][places]
            else:
                change = coupled(changes[pool][places], self.couplings[pool][places])
                if push and pool == EDGE:
                    more = coupled(messages[EDGE].matrices[places], push.couplings[places])
                    change[:, 1:] += more[:, 1:]
            found.append(change)
        return found

    def scatter(
        self,
        messages: Messages,
        nodes: Nodes,
        slopes: dict[int, Matrices],
        into: tuple[Changes, Push],
    ) -> None:
        """The transpose of `gather_changes`, for the slopes on some axes. It adds to `into`."""
        changes, push = into
        for axis, found in slopes.items():
            pool, places = nodes.pools[axis], nodes.places[:, axis]
            if pool == SITE:
                np.add.at(push.hamiltonians, places, found[:, 0])
                continue
            if axis < len(nodes.pools) - 1:
                if pool == EDGE:
                    operators = messages[EDGE].matrices[places, 1:]
                    in_coupling = np.einsum("bmij,bnij->bmn", found[:, 1:], operators)
                    np.add.at(push.couplings, places, in_coupling)
                found = coupled(found, transposed(self.couplings[pool][places]))
            np.add.at(changes[pool], places, found)

    def edges(self, pool: int) -> Nodes:
        """Each message as the one leg of its partner."""
        places = np.arange(len(self.layout.reverse[pool]))
        both = np.column_stack([places, self.layout.reverse[pool]])
        return Nodes((pool, pool), (1, 1), (), 1, both)

    def carried(self, means: Float[np.ndarray, "site operator"]) -> list[Means]:
        """The mean that each message has, where the sites have these."""
        layout, on_edges = self.layout, means[self.layout.links.source]
        blocks, links, copies = layout.members
        fields = np.zeros((len(self.norms) // 2, means.shape[1]))
        sent = (self.cell.couplings[links] @ on_edges[links, :, None])[..., 0]
        np.add.at(fields, blocks, copies[:, None] * sent)
        on_blocks = means[layout.owners[BLOCK]]
        on_blocks[::2] = fields / self.norms[::2].diagonal(0, 1, 2)
        return [on_edges, on_blocks][: len(layout.pools)]

    def fields(self, pool: int, means: Means) -> Means:
        """On each message of a pool, from the mean of its partner."""
        reverse = self.layout.reverse[pool]
        return (self.couplings[pool][reverse] @ means[reverse, :, None])[..., 0]

    def is_ordered(self) -> Bool[np.ndarray, "site operator"]:
        """Whether each charged operator may have a mean."""
        return self.symmetry(SITE).has_mean() & ~self.cell.space.is_neutral


class Progress(NamedTuple):
    """Where some sweeps have led. `means` are those of the operators behind each link."""

    network: Network
    messages: Messages
    means: Means
    residual: float
    steps: int
    converged: bool


def flattened(parts: Any) -> Float[np.ndarray, " entry"]:
    return np.concatenate([x.ravel() for x in parts])


def shaped_like(vector: Float[np.ndarray, " entry"], parts: list[Any]) -> list[Any]:
    ends = np.cumsum([x.size for x in parts])
    return [vector[end - x.size : end].reshape(x.shape) for end, x in zip(ends, parts, strict=True)]


def moved(messages: Messages, changes: Changes, share: Any = 1.0) -> Messages:
    pairs = zip(messages, changes, strict=True)
    return tuple(Message(x.matrices + share * y, x.charges) for x, y in pairs)


def unchanged(messages: Messages) -> Changes:
    return [np.zeros(x.matrices.shape) for x in messages]

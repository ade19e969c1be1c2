"""A model on a layout, and its messages in their pools."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._support.arrays import frozen, namespace, put, segment_sum, take
from ..._thermal.cell import Cell, occupations
from ..._thermal.couplings import Temperature
from ..message import BROKEN, Message, Symmetry, centred
from ..problem import Ensemble
from .layout import EDGE, SITE, Layout, Nodes
from .schedule import Rows

# A batch of messages for the edges, and one for the joints if there are any.
Messages = tuple[Message, ...]
PerComponent = Float[Any, " component"]
Means = Float[Any, "link operator"]
# All that the parameters of a model change: the sites' h, the edges' couplings and the stretch.
Energies = tuple[Float[Any, "site level level"], Means, Float[Any, ""]]
# In the unit of energy: messages across weaker edges are shaped as if for this coupling.
LEAST_COUPLING = 1e-2


class Network(NamedTuple):
    """The numbers that a search needs.

    Attributes:
        couplings: For each pool, of each message to its partner.
        periods: Of the charge that each component conserves.
        stretch: The factor by which a change of β has scaled all energies. Its value is 1.
    """

    layout: Layout
    sites: Message
    couplings: tuple[Means, ...]
    ensemble: Ensemble
    periods: Int[Any, " component"]
    stretch: Float[Any, ""]

    @staticmethod
    def of(cell: Cell, layout: Layout) -> "Network":
        """In its own unit of energy. A change of β is taken for one of all the energies."""
        xp, temperature, unit, (count, d) = (
            cell.xp,
            cell.temperature,
            cell.energy_unit(),
            cell.heights.shape,
        )
        stretch = temperature.finite_beta / frozen(temperature.finite_beta)
        heights, coupling = cell.heights * (stretch / unit), cell.couplings * (stretch / unit)
        operators = xp.broadcast_to(cell.operators, (count, len(cell.steps), d, d))
        charges = xp.broadcast_to(occupations(cell.n_max).sum(axis=1), (count, d))
        couplings = [coupling]
        if len(layout.seeds) > 1:
            joints, links = layout.members
            squares = segment_sum(frozen(coupling)[links] ** 2, joints, len(layout.seeds[1]) // 2)
            couplings.append(xp.maximum(xp.sqrt(squares), LEAST_COUPLING).repeat(2, axis=0))
        ensemble = Ensemble(
            Temperature(frozen(temperature.beta) * unit, temperature.is_zero),
            Symmetry(cell.steps, BROKEN),
            1e-15 * (frozen(heights).max() + 1),
        )
        return Network(
            layout,
            Message(heights[..., None] * np.eye(d), operators, charges),
            tuple(couplings[: len(layout.seeds)]),
            ensemble,
            xp.full(layout.n_components, BROKEN),
            stretch,
        )

    @property
    def xp(self) -> Any:
        return namespace(self.sites.h, self.periods)

    @property
    def pools(self) -> range:
        return range(len(self.couplings))

    @property
    def energies(self) -> Energies:
        return self.sites.h, self.couplings[EDGE], self.stretch

    def with_energies(self, energies: Energies) -> "Network":
        h, on_edges, stretch = energies
        couplings = on_edges, *(stretch * x for x in self.couplings[1:])
        return self._replace(sites=self.sites._replace(h=h), couplings=couplings, stretch=stretch)

    def spread(self, values: Any, pool: int) -> Any:
        """From the components to the branches of a pool."""
        return values[self.layout.component if pool == SITE else self.layout.components[pool]]

    def totals(self, values: Any, pool: int = EDGE) -> PerComponent:
        places = self.layout.component if pool == SITE else self.layout.components[pool]
        return segment_sum(values, places, self.layout.n_components)

    def symmetry(self, pool: int, places: Any = np.s_[:]) -> Symmetry:
        return self.ensemble.symmetry._replace(period=self.spread(self.periods, pool)[places])

    def gather(
        self, messages: Messages, nodes: Nodes, rows: Rows | None = None
    ) -> tuple[list[Message], list[Means], Any]:
        """The branches of some stars, the coupling of each that is a message, and their places."""
        places = nodes.places if rows is None else take(nodes.places, rows)
        branches = *messages, self.sites
        parts = [take(branches[pool], places[:, axis]) for axis, pool in enumerate(nodes.pools)]
        couplings = [
            self.couplings[x][places[:, axis]] for axis, x in enumerate(nodes.pools) if x != SITE
        ]
        return parts, couplings, places

    def sent(self, values: Any, pool: int, places: Any, new: Any) -> Any:
        """`put`, for the messages of a pool. A uniform lattice receives just what it sends."""
        values = put(values, places, new)
        return (
            put(values, places ^ 1, new)
            if pool == EDGE and self.layout.links.is_uniform
            else values
        )

    def condensate(self, means: Any) -> Any:
        """The size of ⟨a⟩, summed over the species."""
        return abs(means) @ self.ensemble.symmetry.steps

    @property
    def can_oscillate(self) -> bool:
        """On one site, a density that repels itself overshoots at every step of plain iteration."""
        return self.layout.links.is_uniform and not self.ensemble.symmetry.steps.all()

    def holding(self, messages: Messages, lacking: Means) -> Messages:
        """With the densities moved by `lacking`, if the edges carry one."""
        shift = lacking * (1 - self.ensemble.symmetry.steps)
        return centred(messages[EDGE], -shift, 0 * shift), *messages[1:]

    def carried(self, means: Means) -> list[Means]:
        """The mean that each message carries, from those on the edges."""
        found = [means]
        if len(self.couplings) > 1:
            (joints, links), coupling = self.layout.members, self.couplings[1]
            fields = segment_sum((self.couplings[0] * means)[links], joints, len(coupling) // 2)
            both = fields / coupling[::2], means[self.layout.seeds[1][1::2]]
            found.append(self.xp.stack(both, axis=1).reshape(coupling.shape))
        return found

    def repulsion(self, order: Any, at_start: Any, must_order: Bool[Any, " component"]) -> Any:
        """As `Problem.repulsion`, from the size of the condensate on each edge."""
        now, first = self.totals(order), self.totals(at_start)
        return self.xp.where(must_order, first / (now + 1e-6 * first + 1e-300), 1.0)


class Round(NamedTuple):
    """Where some sweeps have led. `order` is the size of ⟨a⟩ behind each directed edge."""

    messages: Messages
    order: Float[Any, " link"]
    residual: Float[Any, ""]
    sweeps: Int[Any, ""]
    is_settled: Bool[Any, ""]


class Totals(NamedTuple):
    """What the stars and edges add up to. The last two are for the whole graph."""

    on_site: Float[Any, "site level level"]
    bonds: Float[Any, "edge operator"]
    free_energy: Float[Any, ""]
    entropy: Float[Any, ""]


def flattened(parts: Any) -> Float[Any, " entry"]:
    parts = list(parts)
    return namespace(*parts).concatenate([x.ravel() for x in parts])


def shaped_like(vector: Float[Any, " entry"], parts: Any) -> list[Any]:
    parts = list(parts)
    pieces = namespace(vector).split(vector, np.cumsum([x.size for x in parts])[:-1])
    return [piece.reshape(x.shape) for piece, x in zip(pieces, parts, strict=True)]


def reverse(values: Any) -> Any:
    """What the partner of each message has."""
    return take(values, np.arange(len(values)) ^ 1)


def per_link(values: Any) -> Any:
    """Ready to multiply a batch of `Matrices`."""
    return values[:, None, None, None]

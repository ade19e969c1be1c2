"""The messages about which a response is taken: those of a solution, or others that it needs."""

from typing import Any, NamedTuple

import numpy as np

from ..._model.hamiltonian import BoseHubbard
from ..ground import sweep as ground
from ..network import seeds
from ..network.layout import EDGE
from ..network.message import diagonalised
from ..network.network import Messages, Network
from ..response import engine
from ..search.competition import Rung, climbed, ladders
from ..search.ladder import Settings
from ..solver import cell_for, task_for, unless_frozen
from ..stability import lowest_symmetric
from ..warm import sweep as warm
from ..whole_star.branches import Branch
from ..whole_star.star import Star

# The mean that a converged search can leave behind in the symmetric phase.
NO_ORDER = 1e-6
# Of the successive fits of blocks to edges that hold still.
_DAMPINGS = np.geomspace(1e-4, 1e-6, 8)


def with_blocks(network: Network, messages: Messages) -> Messages:
    """A state may hold only the edges' messages, from which those within the sites follow."""
    if len(messages) == len(network.layout.pools):
        return messages
    means = np.zeros((network.layout.links.n_sites, len(network.cell.space.operators)))
    means[network.layout.links.source] = engine(network).edge_means(network, messages, EDGE)
    messages = seeds.with_blocks(network, messages[EDGE], means)
    if network.layout.cold:
        *_, last = ground.rounds(network, messages)
        return last.messages
    while any(x.levels < n for x, n in zip(messages, network.layout.levels, strict=False)):
        messages = warm.stepped(network, messages, _DAMPINGS[0], 0.0, holds_edges=True)[0]
        messages = warm.widened(network, messages)
    for damping in _DAMPINGS:
        messages = warm.stepped(network, messages, damping, 0.0, holds_edges=True)[0]
    return messages


class FixedPoint(NamedTuple):
    """On `Bethe(c)`, in `unit`."""

    star: Star
    bath: Branch
    unit: float
    rung: Rung

    @staticmethod
    def of(model: BoseHubbard, beta: Any, levels: int, is_symmetric: bool = False) -> "FixedPoint":
        """In the stable phase, or else without a condensate."""
        cell = unless_frozen(cell_for(model, beta))
        found = ladders(cell, task_for(model, Settings(levels, None, 0)))
        rung = lowest_symmetric(found, levels)[1] if is_symmetric else climbed(found)[0].rung
        network, edges = rung.point.network, rung.point.messages[EDGE]
        symmetry, edges = network.symmetry(EDGE), edges._replace(matrices=np.nan_to_num(edges[0]))
        (bath,) = diagonalised(edges, symmetry).matrices
        return FixedPoint(Star.of(network.cell), bath, found[0].unit, rung)

    @property
    def has_mean(self) -> bool:
        """A chain's bath can have one too, though that is no condensate."""
        return bool(abs(self.rung.phases.best.means).max() > NO_ORDER)

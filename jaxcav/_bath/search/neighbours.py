"""A start for a search, from where the same one ended on either side along a line of points.

Nothing is extrapolated, and the phase is still judged at each point. So no solution is carried
beyond where a search from scratch finds it.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._support.lines import Line
from ..network.layout import EDGE
from ..network.message import Message, diagonalised, identity, natural_sizes, projected, transposed
from ..network.network import Network, Progress, flattened

# The most points on each side, and the most places between the nearest two.
_REACH, _GAP = 4, 32
# In natural sizes: how far apart two messages of one solution may lie. And the share of the
# distance between two cells by which a third may miss the curve through them.
_ALIKE, _ON_LINE = 0.3, 0.05


def _aligned(matrices: Any, other: Any) -> Any:
    """With the sign of each level chosen to agree with `other`."""
    agreement = (matrices * other)[..., 1:, :, :].sum(axis=-3, keepdims=True)
    joins = np.cbrt(agreement + transposed(agreement))  # weak levels need their signs too
    signs = np.copysign(1.0, np.linalg.eigh(joins)[1][..., -1:])
    return signs * matrices * transposed(signs)


@dataclasses.dataclass
class Neighbours:
    """Of a cell that is in `unit`. A `label` tells the searches of one point apart."""

    line: Line
    unit: float
    guesses: int = 0

    def _ends(self, label: Any, network: Network) -> dict[int, tuple]:
        kind = label, network.layout, network.cell.couplings.shape, network.moduli.tobytes()
        return self.line.memory.setdefault(kind, {})

    def _numbers(self, network: Network) -> Any:
        cell, unit = network.cell, np.eye(network.layout.levels[-1])
        whole = cell.hamiltonians + cell.offset[:, None, None] * unit
        return self.unit * flattened([whole, cell.couplings, np.array(network.heat)])

    def keep(self, label: Any, found: Progress) -> None:
        if np.isfinite(found.residual):
            network = found.network
            edges = diagonalised(found.messages[EDGE], network.symmetry(EDGE))
            # Particles and holes pass each other in energy. The lowest level stays the first.
            order = np.argsort(edges.charges[:, 1:].sum(axis=2), axis=1, kind="stable") + 1
            turn = identity(edges.levels)[np.pad(order, ((0, 0), (1, 0)))]
            end = (
                *projected(edges, transposed(turn)),
                self._numbers(network),
                self.unit,
                found.converged,
                found,
            )
            self._ends(label, network)[self.line.place] = end

    def guess(self, label: Any, network: Network) -> Progress | None:
        """It has `converged` if they have. Only the edges are interpolated: blocks follow them."""
        ends, place = self._ends(label, network), self.line.place
        before = sorted(x for x in ends if x < place)[-_REACH:]
        after = sorted(x for x in ends if x > place)[:_REACH]
        if not (before and after) or after[0] - before[-1] > _GAP:
            return None
        places, left = np.array(before + after) - place, len(before) - 1
        *parts, found = zip(*(ends[x] for x in before + after), strict=True)
        matrices, charges, numbers, units, converged = map(np.array, parts)
        matrices[:, :, 0] *= units[:, None, None, None] / self.unit
        matrices = _aligned(matrices, matrices[left])
        sizes = natural_sizes(matrices[left], network.heat + network.strongest[EDGE] + 1e-9)
        is_break = np.diff(converged) | np.diff(charges, axis=0).any(axis=(1, 2, 3))
        steps = abs(np.diff(matrices, axis=0) / sizes).max(axis=(1, 2, 3, 4))
        parts = np.append(0, np.cumsum(is_break | (converged[1:] & (steps > _ALIKE))))
        if parts[left] != parts[left + 1]:
            return None

        # The places need not be those of a smooth curve, as where a grid begins a new row.
        own, span = self._numbers(network), abs(numbers[left] - numbers[left + 1]).max()
        for rows in parts == parts[left], np.s_[left : left + 2]:
            x = places[rows]
            weights = np.prod(x / (x - x[:, None] + np.diag(x)), axis=1)  # Lagrange's
            if abs(weights @ numbers[rows] - own).max() <= _ON_LINE * span:
                edges = (
                    np.tensordot(weights, matrices[rows], 1) if converged[left] else matrices[left]
                )
                messages = Message(edges, charges[left]), *found[left].messages[1:]
                self.guesses += 1
                return found[left]._replace(network=network, messages=messages)
        return None

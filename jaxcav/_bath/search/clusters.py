"""Where each order can spread, and so which charges a search keeps on each site."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.topology import Topology
from ..._thermal.cell import Cell
from ..network.message import BROKEN, NUMBER, PARITY, Means
from ..network.network import Moduli

BySite = Float[np.ndarray, "site operator"]
Chosen = Bool[np.ndarray, "site operator"]

# Times the strength of its edges: the least energy of any change on a site that is a wall.
_WALL = 100.0


def _past_walls(cell: Cell) -> Bool[np.ndarray, " link"]:
    """The links that can carry an order, where the sites of a graph differ widely.

    A wall still lets bosons tunnel, which counts only beside a site that has next to no gap.
    """
    links, band, T = cell.topology, cell.band(), 1 / cell.temperature.beta
    gaps = np.diff(np.linalg.eigvalsh(cell.hamiltonians)[:, :2])[:, 0]
    is_wall = gaps > _WALL * (band + T)
    tunnelling = (band[is_wall] ** 2 / gaps[is_wall]).max(initial=0.0)
    is_sealed = (gaps < band + T).any() and gaps.min() + T > tunnelling
    return ~(is_sealed & (is_wall[links.source] | is_wall[links.target]))


@functools.lru_cache(maxsize=64)
def _joined(links: Topology, is_present: bytes) -> Any:
    return links.clusters(np.frombuffer(is_present, bool))


class Clusters:
    """For each charged operator, the sites that its bonds join. A bond that is zero joins none.

    Attributes:
        loops: Of the cluster of each site: 0 on a tree, 1 on a chain, and 2 where it can order.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell, charges = cell, cell.space.operator_charges
        self._is_coupled = cell.couplings.any(axis=1)
        is_alike = (abs(charges[:, None]) == abs(charges)).all(axis=2)
        labels, loops = zip(*map(self._joined_by, is_alike), strict=True)
        self.labels: Int[np.ndarray, "site operator"] = np.column_stack(labels)
        self.loops = np.column_stack([y[x] for x, y in zip(labels, loops, strict=True)])
        if cell.topology.is_finite and not (is_open := _past_walls(cell)).all():
            parts, loops = cell.topology.clusters(is_open & self._is_coupled.any(axis=1))
            most, places = np.zeros_like(self.loops), (self.labels, np.arange(len(labels)))
            np.maximum.at(most, places, loops[parts, None])
            self.loops = np.minimum(self.loops, most[places])

    def _joined_by(self, operators: Bool[np.ndarray, " operator"]) -> Any:
        return _joined(self.cell.topology, self._is_coupled[:, operators].any(axis=1).tobytes())

    def mean(self, values: Means) -> BySite:
        """Over the links that leave the sites of each cluster."""
        on_links, count = self.labels[self.cell.topology.source].T, len(self.labels)
        totals = (
            np.bincount(x, y, count) / np.bincount(x, minlength=count).clip(1)
            for x, y in zip(on_links, values.T, strict=True)
        )
        return np.column_stack([x[y] for x, y in zip(totals, self.labels.T, strict=True)])

    def each(self, chosen: Chosen) -> list[Chosen]:
        """The chosen clusters, one by one."""
        found = []
        for operator, labels in enumerate(self.labels.T):
            for label in np.unique(labels[chosen[:, operator]]):
                found.append(np.outer(labels == label, np.arange(chosen.shape[1]) == operator))
        return found

    def moduli(self, is_broken: Chosen, most: Any, is_short: Any) -> Moduli:
        """Up to `most`. If the levels are short, one may have to serve as particle and as hole."""
        space = self.cell.space
        short = PARITY * np.resize(is_short, (len(is_broken), 1)) * (space.moduli == 0)
        kept = np.gcd(np.gcd(space.moduli, most), short)
        moduli = np.where(kept, kept, NUMBER)
        for charge, carriers in enumerate(space.operator_charges.T != 0):
            labels = self._joined_by(carriers)[0]
            moduli[np.isin(labels, labels[is_broken[:, carriers].any(axis=1)]), charge] = BROKEN
        return moduli

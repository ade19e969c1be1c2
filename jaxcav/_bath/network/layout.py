"""A cell as stars of bounded size, and the order in which to visit them.

The star of a site has χ^k states for k neighbours. Where that is too many, two of its legs go to a
junction, which sums them into a block and sends that inwards. The junction is a star too, around
the message that comes back out. So a site costs as much as it has edges. Like legs share their
junctions at T > 0, and at T = 0 need none, since the ground state is symmetric in them.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ..._model.topology import Topology
from ..._support.placement import is_accelerated
from ..._support.threads import Result, in_threads
from ..._thermal.cell import Cell

# The pools of branches. Even blocks go inwards, and `place ^ 1` is their way back.
EDGE, BLOCK, SITE = 0, 1, -1
# At T = 0 and above it: the states beyond which a star sheds legs, and the legs that it keeps.
_LIMITS = {True: (20_000, 3), False: (200, 2)}
_MOST_LEGS = 8
# The numbers in a batch, on an accelerator and on a CPU.
_BATCH = {True: 2**24, False: 2**17}
# The levels that a block has beyond those of an edge, which cost little at T = 0. A warm mixture
# has another. And its fewest, which hold a particle and a hole from each of two legs.
_MORE_LEVELS, _LEAST_BLOCK = {True: 3, False: 1}, 5


class Port(NamedTuple):
    pool: int
    place: int
    copies: int = 1


class Nodes(NamedTuple):
    """Stars of one kind. Each axis is a branch, of which the last is the centre.

    Attributes:
        copies: Of the branch on each axis.
        outlets: The axes along which they send. Of several like legs, one does.
        weight: How many stars each stands for.
    """

    pools: tuple[int, ...]
    copies: tuple[int, ...]
    outlets: tuple[int, ...]
    weight: int
    places: Int[np.ndarray, "node axis"]

    @staticmethod
    def single(ports: Iterable[Port]) -> "Nodes":
        """One star, which sends nothing."""
        pools, places, copies = zip(*ports, strict=True)
        return Nodes(pools, copies, (), 1, np.array([places]))

    def at(self, rows: Any) -> "Nodes":
        return self._replace(places=self.places[rows])


def _by_kind(stars: Iterable[tuple[Any, list[Port], tuple[int, ...], int]]) -> dict[tuple, list]:
    """From a label, the ports, the outlets and the weight of each star."""
    kinds = collections.defaultdict(list)
    for label, ports, outlets, weight in stars:
        pools, places, copies = zip(*ports, strict=True)
        kinds[label, pools, copies, outlets, weight].append(places)
    return kinds


def _turns(neighbours: list[list[int]]) -> tuple[list[int], list[bool]]:
    """When each node is visited, and whether it hangs on a tree.

    Trees go first, from their leaves inwards. The rest is coloured, so that neighbours never meet.
    """
    left, turns = [len(x) for x in neighbours], [-1] * len(neighbours)
    leaves = collections.deque(node for node, count in enumerate(left) if count < 2)
    while leaves:
        node = leaves.popleft()
        turns[node] = 1 + max((turns[other] for other in neighbours[node]), default=-1)
        for other in neighbours[node]:
            left[other] -= 1
            if left[other] == 1:
                leaves.append(other)

    hangs, first = [turn >= 0 for turn in turns], max(turns) + 1
    for root in range(len(turns)):
        waiting = collections.deque([root])
        while waiting:
            if turns[node := waiting.popleft()] < 0:
                taken = {turns[other] for other in neighbours[node]}
                turns[node] = next(x for x in itertools.count(first) if x not in taken)
                waiting.extend(neighbours[node])
    return turns, hangs


class Layout:
    """For one number of levels, at T = 0 or above it.

    Attributes:
        levels: Of the branches in each pool.
        stars: Their ports, node by node.
        members: The block, the link and the copies of each message that a block holds.
        reverse, owners, copies: For each pool of messages: the partner of each, the site that it
            comes from, and how many of it arrive.
    """

    def __init__(
        self, links: Topology, levels: int, site_levels: int, cold: bool, is_mixture: bool
    ) -> None:
        self.links, self.cold = links, cold
        block = max(levels + _MORE_LEVELS[cold] + (is_mixture and not cold), _LEAST_BLOCK)
        self.levels = levels, min(block, levels**2), site_levels
        self.stars: list[list[Port]] = []
        self._weights: list[int] = []
        self._blocks: list[tuple[int, int, list[Port]]] = []
        for site, incoming in enumerate(links.incoming):
            self._add_site(site, incoming.tolist())

        held = [(k, x.place, x.copies) for k, (*_, legs) in enumerate(self._blocks) for x in legs]
        self.members = np.array(held, int).reshape(-1, 3).T
        blocks = np.array([(x, self._weights[y]) for x, y, _ in self._blocks], int).reshape(-1, 2)
        self.pools = range(bool(len(links)) + bool(self._blocks))
        self.reverse = links.reverse, np.arange(2 * len(blocks)) ^ 1
        self.owners = links.source, blocks[:, 0].repeat(2), np.arange(links.n_sites)
        self.copies = links.copies, blocks[:, 1].repeat(2)

        # Where no site has a second neighbour, each message can be a whole site.
        self.is_exact = levels >= site_levels and all(
            sum(x.copies for x in y) <= 2 for y in self.stars
        )

        self.receiver = {x[:2]: node for node, ports in enumerate(self.stars) for x in ports}
        self._outlets = [
            tuple(
                ports.index(x)
                for x in dict.fromkeys(ports)
                if x.pool != SITE and self.receiver[x[:2]] == node
            )
            for node, ports in enumerate(self.stars)
        ]
        self.nodes = [x for _, x in self._grouped([(0, node) for node in range(len(self.stars))])]
        self._is_wide = any(len(self.batches(x)) > 1 for x in self.nodes)

    def _add_site(self, site: int, incoming: list[int]) -> None:
        copies, (most_states, fewest) = self.links.copies.tolist(), _LIMITS[self.cold]
        ports = [Port(EDGE, x, copies[x]) for x in incoming]
        if not self.cold:
            ports = [Port(EDGE, x) for x in incoming for _ in range(copies[x])]
        legs, junctions = collections.deque((x, [x]) for x in ports), {}
        centre = Port(SITE, site)
        while len(legs) > _MOST_LEGS or (
            len(legs) > fewest and self.size([centre, *(x for x, _ in legs)]) > most_states
        ):
            (first, these), (second, those) = legs.popleft(), legs.popleft()
            if (first, second) not in junctions:
                junctions[first, second] = len(self.stars), 2 * len(self._blocks)
                self._blocks.append((site, len(self.stars), these + those))
                self.stars.append([first, second, Port(BLOCK, 2 * len(self._blocks) - 1)])
                self._weights.append(0)
            node, inwards = junctions[first, second]
            self._weights[node] += 1
            legs.append((Port(BLOCK, inwards), these + those))
        self.stars.append([*(port for port, _ in legs), centre])
        self._weights.append(1)

    def size(self, ports: Iterable[Port]) -> int:
        return math.prod(math.comb(self.levels[x.pool] + x.copies - 1, x.copies) for x in ports)

    def states(self, nodes: Nodes) -> int:
        return self.size(map(Port, nodes.pools, nodes.pools, nodes.copies))

    def batches(self, nodes: Nodes) -> list[Nodes]:
        """NumPy is fastest within the processor's cache, and a GPU wants all it can get."""
        width = 1 + _BATCH[is_accelerated()] // self.states(nodes) ** (1 if self.cold else 2)
        return [nodes.at(np.s_[x : x + width]) for x in range(0, len(nodes.places), width)]

    def across(self, port: Port) -> int:
        """The node that sends what arrives at `port`."""
        return self.receiver[port.pool, self.reverse[port.pool][port.place]]

    def _grouped(self, visits: list[tuple[Any, int]]) -> list[tuple[Any, Nodes]]:
        stars = ((t, self.stars[x], self._outlets[x], self._weights[x]) for t, x in visits)
        return [
            (x[0], Nodes._make([*x[1:], np.array(y)])) for x, y in sorted(_by_kind(stars).items())
        ]

    @functools.cached_property
    def _depths(self) -> list[int]:
        """For each block, the most blocks in a row that lead to it."""

        @functools.cache
        def depth(place: int) -> int:
            ports = list(self.stars[self.across(Port(BLOCK, place))])
            ports.remove(Port(BLOCK, place ^ 1))
            return 1 + max((depth(x.place) for x in ports if x.pool == BLOCK), default=0)

        return list(map(depth, range(len(self.reverse[BLOCK]))))

    def _stage(self, node: int, axis: int) -> float:
        """Blocks come after what they are made of, and the edges last."""
        port = self.stars[node][axis]
        return math.inf if port.pool == EDGE else self._depths[port.place ^ 1]

    def _staged(self, stars: list[tuple]) -> list[list[Nodes]]:
        stages = collections.defaultdict(list)
        for kind, places in sorted(_by_kind(stars).items()):
            stages[kind[0]] += self.batches(Nodes._make([*kind[1:], np.array(places)]))
        return list(stages.values())

    @functools.cached_property
    def by_stage(self) -> list[list[Nodes]]:
        """For each stage the stars that send in it, with those outlets alone."""
        return self._staged(
            [
                (stage, ports, tuple(x for x in outlets if self._stage(node, x) == stage), 1)
                for node, (ports, outlets) in enumerate(zip(self.stars, self._outlets, strict=True))
                for stage in {self._stage(node, x) for x in outlets}
            ]
        )

    @functools.cached_property
    def by_node(self) -> list[Nodes]:
        """A sweep in which each star sends all its messages at once."""
        if not self.links.is_finite and self.links.n_sites <= 2:
            return self.nodes
        neighbours = [[self.across(x) for x in ports if x.pool != SITE] for ports in self.stars]
        turns, hangs = _turns(neighbours)
        back = [(2 * max(turns) + 1 - x, node) for node, x in enumerate(turns) if hangs[node]]
        visits = self._grouped([*zip(turns, itertools.count()), *back])
        return [x for _, nodes in visits for x in self.batches(nodes)]

    @functools.cached_property
    def by_message(self) -> list[list[Nodes]]:
        """Likewise with a star for each message, whose outlet is the first leg or the centre."""
        stars = []
        for node, ports in enumerate(self.stars):
            for axis in self._outlets[node]:
                is_centre = axis == len(ports) - 1
                turned = ports if is_centre else [ports[axis], *ports[:axis], *ports[axis + 1 :]]
                stars.append((self._stage(node, axis), turned, (axis * is_centre,), 1))
        return self._staged(stars)

    def each(self, function: Callable[[Any], Result], batches: Sequence[Any]) -> list[Result]:
        """On all cores, if the batches are large enough to keep them out of Python."""
        return in_threads(function, batches) if self._is_wide else [*map(function, batches)]


_layout = functools.lru_cache(maxsize=16)(Layout)


def layout_for(cell: Cell, levels: int) -> Layout:
    is_cold, is_mixture = bool(cell.temperature.is_zero), bool(sum(~cell.space.is_neutral) > 1)
    return _layout(cell.topology, levels, cell.hamiltonians.shape[1], is_cold, is_mixture)

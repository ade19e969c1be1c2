"""The size of the work for a number of levels, known before any message is built."""

import numpy as np

from ..._support.memory import require_memory, usable_memory
from ..._thermal.cell import Cell
from ..network.layout import EDGE, Layout, Nodes, Port, layout_for

MOST_STATES, _MOST_AMPLITUDES = 6000, 3_000_000
# At T = 0 and above it: the most levels, and what the small steps around one batch or one fit cost
# in operations.
_MOST_LEVELS, _OVERHEAD = {True: 24, False: 12}, {True: 2e7, False: 5e6}


def _amplitudes(layout: Layout, nodes: Nodes) -> float:
    """Of a star with one of each kind of leg set apart."""
    legs = [
        Port(x, 0, k)
        for x, copies in zip(nodes.pools, nodes.copies, strict=True)
        for k in (1, copies - 1)
    ]
    return float(layout.size(legs))


def _pools(layout: Layout) -> list[tuple[int, float]]:
    return [(len(layout.reverse[x]), float(layout.levels[x])) for x in layout.pools]


def memory(layout: Layout) -> float:
    """Bytes, with the states or the eigenvectors that the linearised sweep keeps."""
    numbers = sum(count * (80 * n**2 + 8 * n**4) for count, n in _pools(layout))
    if layout.cold:
        stars = (
            len(x.places)
            * (24 + 8 * len(x.outlets) + 4 * layout.levels[EDGE])
            * _amplitudes(layout, x)
            for x in layout.nodes
        )
        return 8.0 * (numbers + sum(stars))
    kept = [(len(x.places), _amplitudes(layout, x) ** 2) for y in layout.by_message for x in y]
    passing = max(
        [8 * size for _, size in kept]
        + [12 * n**6 for _, n in _pools(layout) if not layout.is_exact],
        default=0,
    )
    return 8.0 * (numbers + 3 * sum(count * size for count, size in kept) + passing)


def work(layout: Layout) -> float:
    """Roughly the floating-point operations of one sweep."""
    overhead = _OVERHEAD[layout.cold]
    if not layout.cold:
        stars = (x for stage in layout.by_message for x in stage)
        matrices = sum(10 * len(x.places) * _amplitudes(layout, x) ** 3 for x in stars)
        return matrices + sum(count * (n**8 + overhead) for count, n in _pools(layout))
    total = overhead * len(layout.by_node)
    for nodes in layout.nodes:
        bonds = sum(
            layout.levels[x] * layout.levels[nodes.pools[-1]] + 20 for x in nodes.pools[:-1]
        )
        gathering = 10 if max(nodes.copies) > 1 else 1  # like legs are split and merged by index
        total += 40 * gathering * len(nodes.places) * _amplitudes(layout, nodes) * bonds
    return total


def _within_limits(layout: Layout, most_states: int) -> bool:
    largest = max(_amplitudes(layout, x) for x in layout.nodes)
    is_few = layout.levels[EDGE] <= _MOST_LEVELS[layout.cold] or layout.is_exact
    return is_few and largest <= (_MOST_AMPLITUDES if layout.cold else most_states)


def has_room(cell: Cell, levels: int, most_states: int) -> bool:
    layout = layout_for(cell, levels)
    return _within_limits(layout, most_states) and memory(layout) <= usable_memory()


def require_room(cell: Cell, levels: int) -> None:
    layout, links = layout_for(cell, levels), cell.topology
    where = (
        f"on {links.n_sites} sites"
        if links.is_finite
        else f"at c={np.sum(links.copies) // links.n_sites}"
    )
    what = f"Bath(levels={levels}) {where}, with {layout.levels[-1]} states on a site,"
    if not _within_limits(layout, MOST_STATES):
        size = (
            f"{_MOST_AMPLITUDES} amplitudes in a star"
            if layout.cold
            else f"{MOST_STATES} states in a matrix"
        )
        raise ValueError(
            f"{what} is beyond the limit of {_MOST_LEVELS[layout.cold]} levels and of {size}. "
            "Lower levels or n_max."
        )
    fewer = ", or use fewer sites" * links.is_finite
    require_memory(memory(layout), what, f"Lower levels or n_max{fewer}.")

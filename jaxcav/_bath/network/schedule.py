"""The order of a sweep: batches of like work, one after another."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._support.arrays import namespace

State = TypeVar("State")
Rows = Int[Any, " row"]
# Numbers in a batch. NumPy is fastest within the processor's cache, and a GPU wants all it can get.
_PLAIN_BATCH, _COMPILED_BATCH = 2**17, 2**24


class Schedule:
    """From tasks `(turn, kind, row)`. Those of one turn do not wait for each other.

    `sizes` has the numbers that one task of each kind holds.
    """

    def __init__(self, tasks: Iterable[tuple[int, int, int]], sizes: Sequence[int]) -> None:
        groups = collections.defaultdict(list)
        for turn, kind, row in tasks:
            groups[turn, kind].append(row)
        self._groups = [(kind, np.array(rows)) for (_, kind), rows in sorted(groups.items())]
        self._sizes = sizes

    def __len__(self) -> int:
        return len(self._groups)

    def _batches(self, widths: Sequence[int]) -> list[tuple[int, Rows]]:
        return [
            (kind, rows[first : first + widths[kind]])
            for kind, rows in self._groups
            for first in range(0, len(rows), widths[kind])
        ]

    def run(
        self, visit: Callable[[int, Rows, State], State], state: State, backwards: bool = False
    ) -> State:
        """`visit(kind, rows, state)` for each batch. It may change NumPy arrays in place."""
        if namespace(*jax.tree.leaves(state)) is jnp:
            return self._scan(visit, state, backwards)
        state = jax.tree.map(np.array, state)
        batches = self._batches([1 + _PLAIN_BATCH // size for size in self._sizes])
        for kind, rows in reversed(batches) if backwards else batches:
            state = visit(kind, rows, state)
        return state

    def _scan(
        self, visit: Callable[[int, Rows, State], State], state: State, backwards: bool
    ) -> State:
        """Each kind is compiled once, at its mean width. Short batches repeat their rows."""
        kinds = range(len(self._sizes))
        lengths = [[len(rows) for x, rows in self._groups if x == kind] for kind in kinds]
        widths = [
            min(-(-sum(x) // len(x)), 1 + _COMPILED_BATCH // size)
            for x, size in zip(lengths, self._sizes, strict=True)
        ]
        tables, steps = [[] for _ in kinds], []
        for kind, rows in self._batches(widths):
            steps.append((kind, len(tables[kind])))
            tables[kind].append(np.resize(rows, widths[kind]))

        def step(state: State, where: Any) -> tuple[State, None]:
            visits = [
                lambda x, kind=kind: visit(kind, jnp.asarray(np.array(tables[kind]))[where[1]], x)
                for kind in kinds
            ]
            return jax.lax.switch(where[0], visits, state), None

        return jax.lax.scan(step, state, np.array(steps), reverse=backwards)[0]

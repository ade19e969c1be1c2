"""The space of c identical baths, split into irreducible representations of U(χ).

The baths enter the star only through sums Σ_j |a⟩⟨b|_j, which generate U(χ). By Schur-Weyl duality
each Young diagram of c boxes gives one block, repeated once for each standard tableau. Matrix
elements are those of the Gelfand-Tsetlin basis.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

Diagram = tuple[int, ...]
Pattern = tuple[Diagram, ...]


class Irrep(NamedTuple):
    """Generator `a * χ + b` has `values` at `(rows, columns)` wherever `generators` names it."""

    dimension: int
    generators: Int[np.ndarray, " entry"]
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    values: Float[np.ndarray, " entry"]


def diagrams(boxes: int, rows: int, widest: int | None = None) -> Iterator[Diagram]:
    """Young diagrams as row lengths padded with zeros, the fully symmetric one first."""
    if rows == 0:
        yield from [()] if boxes == 0 else []
        return
    for first in range(boxes if widest is None else min(boxes, widest), -1, -1):
        if first * rows >= boxes:
            yield from ((first, *rest) for rest in diagrams(boxes - first, rows - 1, first))


def _vandermonde(diagram: Diagram) -> int:
    shifted = [length - i for i, length in enumerate(diagram)]
    return math.prod(x - y for x, y in itertools.combinations(shifted, 2))


def dimension(diagram: Diagram) -> int:
    """Weyl's formula."""
    return _vandermonde(diagram) // _vandermonde((0,) * len(diagram))


def copies(diagram: Diagram) -> int:
    """The number of standard tableaux, by Frobenius' formula."""
    hooks = math.prod(math.factorial(x + i) for i, x in enumerate(reversed(diagram)))
    return math.factorial(sum(diagram)) * _vandermonde(diagram) // hooks


def _patterns(top: Diagram) -> Iterator[Pattern]:
    """Triangles of interlacing rows under `top`, shortest row first."""
    if len(top) == 1:
        yield (top,)
        return
    for row in itertools.product(*(range(x, y - 1, -1) for x, y in itertools.pairwise(top))):
        yield from ((*lower, top) for lower in _patterns(row))


def _raising(patterns: list[Pattern], k: int) -> sparse.csr_array:
    """The generator |k⟩⟨k + 1|, which adds one to an entry of row k."""
    place = {pattern: i for i, pattern in enumerate(patterns)}
    matrix = sparse.lil_array((len(patterns), len(patterns)))
    for source, pattern in enumerate(patterns):
        below, row, above = (
            [x - i for i, x in enumerate(pattern[j])] if j >= 0 else [] for j in (k - 1, k, k + 1)
        )
        for i, x in enumerate(row):
            raised = tuple(length + (j == i) for j, length in enumerate(pattern[k]))
            target = place.get((*pattern[:k], raised, *pattern[k + 1 :]))
            if target is not None:
                top = -math.prod(y - x for y in above) * math.prod(y - x - 1 for y in below)
                bottom = math.prod((y - x) * (y - x - 1) for j, y in enumerate(row) if j != i)
                matrix[target, source] = math.sqrt(top / bottom)
    return sparse.csr_array(matrix)


@functools.cache
def irrep(diagram: Diagram) -> Irrep:
    patterns, levels = list(_patterns(diagram)), len(diagram)
    counts = np.diff([[0, *map(sum, pattern)] for pattern in patterns], axis=1).astype(float)
    generators = {(k, k): sparse.diags_array(counts[:, k]) for k in range(levels)}
    for b in range(1, levels):
        step = generators[b - 1, b] = _raising(patterns, b - 1)
        for a in range(b - 1):
            generators[a, b] = generators[a, b - 1] @ step - step @ generators[a, b - 1]
        generators |= {(b, a): generators[a, b].T for a in range(b)}
    entries = []
    for (a, b), generator in generators.items():
        rows, columns, values = sparse.find(generator)
        entries.append((np.full(len(rows), a * levels + b), rows, columns, values))
    return Irrep(len(patterns), *map(np.concatenate, zip(*entries, strict=True)))

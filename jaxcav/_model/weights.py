"""Reading edges and their weights from triples or from an adjacency matrix."""

import numbers
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._support.checks import real_array, require_plain
from .labelled import axis_labels, in_order

_WANTED = "edges must be triples (i, j, J), a networkx graph or a square adjacency matrix"


class Weighted(NamedTuple):
    """`pairs` are places in `labels`, or site numbers where there are no labels."""

    pairs: Any
    weights: Any
    labels: tuple[Hashable, ...] | None


def _from_matrix(matrix: Any, labels: tuple[Hashable, ...]) -> Weighted:
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    real_array("edges", matrix.data, ndim=1)
    for i in np.flatnonzero(matrix.diagonal()):
        raise ValueError(
            f"edges[{i}, {i}] is not zero, and an adjacency matrix has no diagonal. Clear it, and "
            "put the energies of the sites in mu."
        )
    uneven = sparse.coo_array(abs(matrix - matrix.T) > 1e-12 * abs(matrix))
    for i, j in zip(uneven.row, uneven.col, strict=True):
        raise ValueError(
            f"edges[{i}, {j}] differs from edges[{j}, {i}], and hopping goes both ways. Pass a "
            "symmetric matrix."
        )
    rows, columns, weights = sparse.find(sparse.triu(matrix))
    order = np.lexsort((columns, rows))
    return Weighted(np.stack([rows, columns], axis=1)[order], weights[order], labels)


def _from_table(table: Any) -> Weighted:
    """A square array, whose axes may have labels."""
    rows, columns = axis_labels(table) or (None, None)
    matrix = np.asarray(table)
    matrix = np.asarray(real_array("edges", matrix * 1 if matrix.dtype == bool else table, ndim=2))
    if rows and columns:
        matrix = matrix[:, in_order("edges", {x: i for i, x in enumerate(columns)}, rows)]
    return _from_matrix(matrix, tuple(rows or columns or range(len(matrix))))


def _from_triples(rows: list[tuple]) -> Weighted:
    ends, weights = [row[:2] for row in rows], [row[2] for row in rows]
    labels = tuple(dict.fromkeys(end for pair in ends for end in pair))
    if all(isinstance(label, numbers.Real) for label in labels):
        return Weighted(ends, weights, None)
    places = {label: place for place, label in enumerate(labels)}
    return Weighted([(places[u], places[v]) for u, v in ends], weights, labels)


def _looks_like_matrix(rows: list[tuple]) -> bool:
    """Three triples are square too, but none that are valid have both marks of a matrix.

    What has only one mark is then refused as a matrix, rather than guessed at.
    """
    return all(rows[i][i] == 0 for i in range(3)) or rows == list(zip(*rows, strict=True))


def read_weighted(edges: Any) -> Weighted:
    edges = list(edges) if isinstance(edges, Iterator) else edges
    require_plain("edges", edges)
    if sparse.issparse(edges):
        if edges.shape != (edges.shape[0],) * 2 or edges.dtype.kind == "c":
            raise ValueError(f"{_WANTED} of real numbers, not {edges!r}.")
        return _from_matrix(edges, tuple(range(edges.shape[0])))
    try:
        edges = edges if hasattr(edges, "shape") else [tuple(row) for row in edges]
        rows = edges if isinstance(edges, list) else list(map(tuple, np.asarray(edges).tolist()))
    except TypeError as error:
        raise TypeError(f"{_WANTED}, not {edges!r:.80}.") from error
    widths = {len(row) for row in rows}
    if widths == {len(rows)} and (len(rows) != 3 or _looks_like_matrix(rows)):
        return _from_table(edges)
    if widths - {3}:
        raise ValueError(f"{_WANTED}, but its {len(rows)} rows have {sorted(widths)} entries.")
    return _from_triples(rows)

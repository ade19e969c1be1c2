"""The lattices on which a model can live."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support.checks import (
    caller_level,
    optional_whole_number,
    real_array,
    replaceable,
    require_plain,
    suggests_keywords,
    whole_number,
)
from .weights import read_weighted


class Bethe(eqx.Module):
    """The infinite Bethe lattice on which every site has `c` neighbours.

    `c = 1` is a dimer and `c = 2` the infinite chain.

    Args:
        c: The connectivity.
        bipartite: Whether two sublattices may differ, as in a checkerboard. One-site results then
            have a leading axis of two, the denser first. Otherwise it stands for a random regular
            graph, whose odd loops rule that out.
    """

    c: int = eqx.field(static=True)
    bipartite: bool = eqx.field(static=True, default=False)

    @suggests_keywords
    def __init__(self, c: int, *, bipartite: bool = False) -> None:
        self.c = whole_number("c", c, least=1)
        if not isinstance(bipartite, bool | np.bool_):
            raise TypeError(f"bipartite must be True or False, not {bipartite!r}.")
        self.bipartite = bool(bipartite)

    def __repr__(self) -> str:
        return f"Bethe({self.c}{', bipartite=True' * self.bipartite})"


def connectivity(lattice: Any) -> int:
    if not isinstance(lattice, Bethe):
        raise TypeError(f"lattice must be a Bethe lattice such as Bethe(4), not {lattice!r}.")
    return lattice.c


def _checked_pairs(edges: Any) -> Int[np.ndarray, "edge 2"]:
    wanted = "edges must be pairs of site numbers, such as [(0, 1), (1, 2)]"
    if hasattr(edges, "is_directed"):
        raise TypeError(f"{wanted}. For a networkx graph use Graph.from_networkx.")
    weighted = "For weights or an adjacency matrix use Graph.weighted."
    if sparse.issparse(edges):
        raise TypeError(f"{wanted}. {weighted}")
    edges = list(edges) if isinstance(edges, Iterator) else edges
    require_plain("edges", edges)
    try:
        pairs = np.asarray(edges if hasattr(edges, "shape") else list(edges))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, not {edges!r:.80}.") from error
    if pairs.size == 0:
        return np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{wanted}, but they have shape {pairs.shape}. {weighted}")
    if pairs.dtype.kind not in "iuf":
        raise TypeError(f"{wanted}. For other labels use Graph.from_networkx.")
    for place in np.flatnonzero(np.any(~np.isfinite(pairs) | (pairs != pairs.round()), axis=1)):
        raise ValueError(f"{wanted}, but edges[{place}] is {pairs[place].tolist()}.")
    return pairs.astype(int)


def _warn_of_unnamed_sites(pairs: Int[np.ndarray, "edge 2"], n_sites: int) -> None:
    if len(unnamed := np.setdiff1d(np.arange(n_sites), pairs)):
        warnings.warn(
            f"Sites are numbered from 0, so this graph has {n_sites}, and site {unnamed[0]} is in "
            f"no edge. Pass n_sites={n_sites} if you mean it to be isolated, or else renumber "
            "the sites or use Graph.from_networkx.",
            stacklevel=caller_level(),
        )


def _replaced(_pairs: Any, labels: Any, **changes: Any) -> dict[str, Any]:
    labels = tuple(labels)
    n_sites = whole_number("n_sites", changes.get("n_sites", len(labels)), least=1)
    if labels == tuple(range(len(labels))):
        labels = tuple(range(n_sites))
    if len(set(labels)) != n_sites or len(labels) != n_sites:
        raise ValueError(f"labels must be {n_sites} different names, one for each site.")
    return {"edges": _pairs, "n_sites": n_sites, "fields": {"labels": labels}} | changes


class Graph(eqx.Module):
    """A given undirected graph. A tree is solved exactly, and loops by the Bethe approximation.

    Args:
        edges: Pairs of site numbers, each edge once. Per-edge arrays follow their order.
        n_sites: The number of sites; by default one more than the largest in `edges`, with a
            warning if that leaves a site without an edge.

    Attributes:
        labels: What the sites are called, in the order of per-site arrays.
    """

    _pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    labels: tuple[Hashable, ...] = eqx.field(static=True)

    @replaceable("_pairs", _replaced)
    @suggests_keywords
    def __init__(self, edges: Any, n_sites: int | None = None) -> None:
        pairs = _checked_pairs(edges)
        n_sites = optional_whole_number("n_sites", n_sites, least=1)
        if n_sites is None and not len(pairs):
            raise ValueError("edges is empty, so the number of sites is unknown. Pass n_sites.")
        is_counted, n_sites = n_sites is None, n_sites or int(pairs.max()) + 1
        self._pairs, self.labels = tuple(map(tuple, pairs.tolist())), tuple(range(n_sites))
        places: dict[frozenset, int] = {}
        for place, pair in enumerate(self._pairs):
            entry = f"edges[{place}] = {pair}"
            if min(pair) < 0 or max(pair) >= n_sites:
                raise ValueError(f"{entry} is outside the sites 0 to {n_sites - 1}. Check n_sites.")
            if pair[0] == pair[1]:
                raise ValueError(f"{entry} is a self-loop. Drop it, and add 2J to that site's mu.")
            if (earlier := places.setdefault(frozenset(pair), place)) != place:
                raise ValueError(f"{entry} repeats edges[{earlier}]. List each edge once.")
        if is_counted:
            _warn_of_unnamed_sites(pairs, n_sites)

    @staticmethod
    def from_networkx(g: Any) -> "Graph":
        """Sites and edges keep the order of `g.nodes` and `g.edges`. `weighted` reads J too."""
        if not all(hasattr(g, name) for name in ("is_directed", "nodes", "edges")):
            raise TypeError(
                f"g must be a networkx graph, not a {type(g).__name__}. Or use Graph()."
            )
        if g.is_directed():
            raise ValueError("g is directed, and hopping goes both ways. Pass g.to_undirected().")
        if not len(g):
            raise ValueError("g has no nodes. Pass a graph with at least one.")
        for u, v in g.edges():
            if u == v or g.number_of_edges(u, v) > 1:
                kind = "a self-loop" if u == v else "a repeated edge"
                raise ValueError(f"g has {kind} at ({u!r}, {v!r}). Remove it.")
        places = {label: place for place, label in enumerate(g.nodes)}
        graph = Graph([(places[u], places[v]) for u, v in g.edges()], len(places))
        object.__setattr__(graph, "labels", tuple(places))
        return graph

    @staticmethod
    @suggests_keywords
    def weighted(
        edges: Any, n_sites: int | None = None, *, weight: Hashable = "weight"
    ) -> tuple["Graph", Float[np.ndarray, " edge"]]:
        """A graph and the `J` of each of its edges.

        Args:
            edges: Triples `(i, j, J)` with site numbers or other labels, a networkx graph, or a
                symmetric adjacency matrix, dense or sparse, whose nonzero entries are the edges.
            n_sites: As in `Graph`, for triples with site numbers.
            weight: The attribute that holds J in a networkx graph.
        """
        n_sites = optional_whole_number("n_sites", n_sites, least=1)
        if hasattr(edges, "is_directed"):
            graph, triples = Graph.from_networkx(edges), list(edges.edges(data=weight))
            for u, v, _ in (triple for triple in triples if triple[2] is None):
                raise ValueError(
                    f"The edge ({u!r}, {v!r}) has no attribute {weight!r}. Set it, or name "
                    "another with weight=."
                )
            weights = [triple[2] for triple in triples]
        else:
            pairs, weights, labels = read_weighted(edges)
            graph = Graph(pairs, n_sites if labels is None else len(labels))
            object.__setattr__(graph, "labels", labels or graph.labels)
        if n_sites not in (None, graph.n_sites):
            raise ValueError(f"n_sites is {n_sites}, but edges names {graph.n_sites}. Drop it.")
        return graph, np.asarray(real_array("The weight of each edge", weights, ndim=1))

    @property
    def edges(self) -> Int[np.ndarray, "edge 2"]:
        """As pairs of places in `labels`."""
        return np.array(self._pairs, int).reshape(-1, 2)

    @property
    def n_sites(self) -> int:
        return len(self.labels)

    def index(self, label: Hashable) -> int:
        """The place of a site in per-site arrays."""
        if label not in self.labels:
            raise ValueError(f"{label!r} is not a site. Their labels begin {self.labels[:5]}.")
        return self.labels.index(label)

    def __repr__(self) -> str:
        return f"Graph({self.n_sites} sites, {len(self._pairs)} edges)"


class Links:
    """A graph's directed edges. Links 2e and 2e + 1 are edge e, so `link ^ 1` is the way back."""

    def __init__(self, graph: Any) -> None:
        edges, self.n_sites = graph.edges, graph.n_sites
        self.source, self.target = edges.ravel(), edges[:, ::-1].ravel()
        self.degrees = np.bincount(self.target, minlength=self.n_sites)
        self.incoming = np.split(np.argsort(self.target, kind="stable"), self.degrees.cumsum()[:-1])

    def __len__(self) -> int:
        return len(self.source)

    def components(self) -> Int[np.ndarray, " site"]:
        entries = np.ones(len(self)), (self.source, self.target)
        return connected_components(sparse.csr_array(entries, (self.n_sites,) * 2))[1]

    def loops(self) -> Int[np.ndarray, " site"]:
        """The number of independent loops in each site's component."""
        component = self.components()
        return (np.bincount(component, self.degrees / 2 - 1) + 1).round().astype(int)[component]

    def can_order(self) -> Bool[np.ndarray, " link"]:
        """Trees keep their symmetry, and a single loop is an endless chain, which does too."""
        return self.loops()[self.source] > 1

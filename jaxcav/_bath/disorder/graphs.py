"""Independent random regular graphs that sample a `Disorder`.

Each graph has one mu from every equal share of the law, and likewise one J, in random order. That
removes most of the noise of sampling, and the scatter between graphs measures the rest.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._model.disorder import quantile
from ..._model.hamiltonian import BoseHubbard, varied
from ..._model.lattices import Graph
from ..._results.estimate import Estimate

GRAPHS = 8
# At T = 0 and above it.
_SITES = {True: 128, False: 32}


def regular_edges(c: int, sites: int, rng: np.random.Generator) -> Int[np.ndarray, "edge 2"]:
    """A random bipartite graph, by swapping the ends of edges. At c = 2 it stays one ring."""
    half = sites // 2
    edges = [(i, half + (i + k) % half) for i in range(half) for k in range(c)]
    present = set(edges)
    for first, second in rng.integers(len(edges), size=(10 * len(edges) * (c > 2), 2)).tolist():
        (i, j), (k, m) = edges[first], edges[second]
        if not present & {(i, m), (k, j)}:
            present ^= {(i, j), (k, m), (i, m), (k, j)}
            edges[first], edges[second] = (i, m), (k, j)
    return np.array(edges)


def on_graph(model: BoseHubbard, edges: Any, mu: Any, J: Any) -> BoseHubbard:
    return varied(model, lattice=Graph(edges, len(mu)), mu=mu, J=J, n_max=model.n_max)


def drawn(model: BoseHubbard, sites: int, seed: Int[np.ndarray, " word"]) -> list[BoseHubbard]:
    rng = np.random.default_rng([*seed.tolist(), sites])

    def sample(law: Any, count: int, sides: int) -> Float[np.ndarray, "graph draw"]:
        """Each share is cut again, and its parts are dealt out to the graphs.

        A draw that is high in its share has a low one beside it, and another in the opposite tail.
        Otherwise the scatter between the graphs would overstate the error tenfold.
        """
        parts = rng.permuted(np.tile(np.arange(GRAPHS), (count, 1)), axis=1).T
        places, half = (parts + rng.random((GRAPHS, count))) / GRAPHS, count // 2
        places[:, 1::2] = 1 - places[:, :-1:2]
        places[:, ::-1][:, :half] = 1 - places[:, :half]
        # Both sublattices get the whole law, or a high site would have low neighbours too often.
        order = np.argsort((np.arange(count) + 1) // 2 % sides + rng.random((GRAPHS, count)))
        return quantile(law, (order + np.take_along_axis(places, order, 1)) / count)

    graphs = [regular_edges(model.lattice.c, sites, rng) for _ in range(GRAPHS)]
    draws = zip(
        graphs, sample(model.mu, sites, 2), sample(model.J, len(graphs[0]), 1).clip(0), strict=True
    )
    return [on_graph(model, *x) for x in draws]


def size_of(c: int, is_cold: bool, sites: int | None) -> int:
    if sites is not None and (sites < 4 * c or sites % 2):
        raise ValueError(f"sites must be even and at least {4 * c} at c={c}, not {sites}.")
    return sites or max(_SITES[is_cold], 4 * c)


def mean(values: Any) -> Estimate:
    """Over the graphs. So few leave the scatter uncertain, which the error makes up for."""
    values = np.asarray(values, float)
    error = values.std(axis=0, ddof=1) * np.sqrt((GRAPHS - 1) / (GRAPHS - 3) / GRAPHS)
    return Estimate(values.mean(axis=0), error)

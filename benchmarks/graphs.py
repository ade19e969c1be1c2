"""`Population` on graphs and with disorder.

`scaling`: time and memory against the number of edges, and the cost of a hub.
`traps`: two chains of 100 sites. `disorder`: the ensemble beside a random graph, and its bias.
"""

import argparse
import warnings

import jax
import networkx as nx
import numpy as np
from common import in_fresh_process, peak_gigabytes, point, table_head, table_row, timed

import jaxcav as jc

KEY = jax.random.key(0)
COMPARED = ("free_energy", "energy", "density", "order_parameter")


def sweep_cost(sites: int, hub: int) -> tuple[int, float, float]:
    """The difference between two runs leaves out compilation."""
    g = nx.random_regular_graph(3, sites, seed=0)
    g.add_edges_from(("hub", site) for site in range(hub))
    model = jc.BoseHubbard(jc.Graph.from_networkx(g), J=0.02, mu=0.4, n_max=3)
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    methods = (jc.Population(size=512, warmup=0, sweeps=sweeps) for sweeps in (2, 2, 5))
    _, short, long = (timed(jc.solve, model, x, beta=20.0, key=KEY)[1] for x in methods)
    return g.number_of_edges(), (long - short) / 3, peak_gigabytes()


def scaling() -> None:
    table_head("sites", "degree of the hub", "edges", "s a sweep", "ms an edge", "peak (GB)")
    for sites, hub in (100, 0), (300, 0), (1000, 0), (1000, 30):
        edges, seconds, peak = in_fresh_process(sweep_cost, sites, hub)
        table_row(sites, hub or "", edges, seconds, 1000 * seconds / edges, peak)


def traps() -> None:
    """Times include compilation."""
    chain, x = jc.Graph.from_networkx(nx.path_graph(100)), np.linspace(-1, 1, 100)
    table_head("chain", "seconds", "converged", "largest error of n", "result")
    mu = 2.8 - 7 * x**2
    model = jc.BoseHubbard(chain, J=1.0, mu=mu, n_max=1)
    found, seconds = timed(jc.solve, model, jc.Population(), beta=2.0, key=KEY)
    energies, states = np.linalg.eigh(-np.diag(mu) - np.eye(100, k=1) - np.eye(100, k=-1))
    pulls = (
        found.density.value - states**2 @ (1 / (1 + np.exp(2 * energies)))
    ) / found.density.error
    summary = f"rms pull {np.sqrt(np.mean(pulls**2)):.2f}, largest {np.abs(pulls).max():.1f}"
    table_row("hard-core", seconds, found.converged, found.density.error.max(), summary)
    model = jc.BoseHubbard(chain, J=0.05, mu=1.6 - 2 * x**2, n_max=4)
    found, seconds = timed(jc.solve, model, jc.Population(), beta=40.0, key=KEY)
    plateaus = [int(np.sum(np.abs(found.density.value - n) < 0.01)) for n in (1, 2)]
    summary = f"{plateaus} sites within 0.01 of n = 1 and 2"
    table_row("soft-core", seconds, found.converged, found.density.error.max(), summary)


def averages(solution: jc.Solution) -> list[jc.Estimate]:
    return [solution.diagnostics.get(f"mean_{x}", getattr(solution, x)) for x in COMPARED]


def disorder() -> None:
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    table_head("mu from 0.2 to 1, c = 3, J = 0.15, βJ = 1", *COMPARED, "converged", "seconds")
    g = jc.Graph.from_networkx(nx.random_regular_graph(3, 300, seed=0))
    mu = 0.2 + 0.8 * (np.random.default_rng(0).permutation(300) + 0.5) / 300
    for name, lattice, law, method in [
        ("ensemble", jc.Bethe(3), jc.Disorder.uniform(0.2, 1.0), jc.Population()),
        ("300 sites", g, mu, jc.Population(size=256)),
    ]:
        model = jc.BoseHubbard(lattice, J=0.15, mu=law, n_max=5)
        found, seconds = timed(jc.solve, model, method, beta=1 / 0.15, key=KEY)
        table_row(name, *averages(found), found.converged, seconds)

    model, beta = point("C")
    exact = averages(jc.solve(model, jc.Bath(3), beta=beta))
    model = jc.BoseHubbard(model.lattice, J=model.J, mu=jc.Disorder([0.5]), n_max=5)
    table_head(
        "zero width at C: size", *(f"{x}: correction, gap left" for x in COMPARED), "converged"
    )
    for size in 128, 256, 512:
        found = jc.solve(model, jc.Population(size=size, messages=128), beta=beta, key=KEY)
        corrections = found.diagnostics["bias_correction"]
        cells = (
            f"{corrections[name]:.1e}, {jc.Estimate(x.value - y.value, x.error)}"
            for name, x, y in zip(COMPARED, averages(found), exact, strict=True)
        )
        table_row(size, *cells, found.converged)


if __name__ == "__main__":
    parts = {"scaling": scaling, "traps": traps, "disorder": disorder}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()

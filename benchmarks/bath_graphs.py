"""`Bath` on graphs and with disorder: accuracy, time and memory.

`trees`: random trees against diagonalisation. `traps`: hard cores against free fermions.
`dmrg`: a trapped chain beside TeNPy, which `pip install physics-tenpy` provides.
`scaling`: time and memory against the number of sites. `disorder`: beside `Population`.
"""

import argparse
import itertools
import json
import logging
import time
import warnings
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from common import in_fresh_process, peak_gigabytes, table_head, table_row, timed
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

import jaxcav as jc

TRAP = json.loads((Path(__file__).parents[1] / "reference" / "lattices.json").read_text())["chain"][
    "trap"
]
COMPARED = ("free_energy", "energy", "density", "order_parameter")


def spectrum(model: jc.BoseHubbard) -> np.ndarray:
    """By diagonalisation, for each number of bosons."""
    states = np.array(list(itertools.product(range(model.n_max + 1), repeat=len(model.mu))))
    place, energies = (model.n_max + 1) ** np.arange(len(model.mu))[::-1], []
    for total in range(states.sum(axis=1).max() + 1):
        n = states[states.sum(axis=1) == total]
        H = np.diag((model.U * n * (n - 1) / 2 - model.mu * n).sum(axis=1))
        for (i, j), J in zip(model.lattice.edges, model.J, strict=True):
            (rows,) = np.nonzero((n[:, i] > 0) & (n[:, j] < model.n_max))
            columns = np.searchsorted(n @ place, n[rows] @ place - place[i] + place[j])
            H[rows, columns] = H[columns, rows] = -J * np.sqrt(n[rows, i] * (n[rows, j] + 1))
        energies.append(np.linalg.eigvalsh(H))
    return np.concatenate(energies)


def trees(count: int = 12) -> None:
    """Of 4 to 7 sites with n_max = 2, J up to 0.3, and βJ from 0.3 to 10 on the strongest edge."""
    rng, rows = np.random.default_rng(17), {"T = 0": [], "T > 0": []}
    warnings.filterwarnings("ignore", "The occupation n_max")
    for sites in np.resize([7, 6, 7, 5, 7, 4], count):
        graph = jc.Graph([(rng.integers(i), i) for i in range(1, sites)])
        J, mu, U = (
            rng.uniform(0.02, 0.3, sites - 1),
            *rng.uniform((-0.2, 0.5), (1.2, 1.5), (sites, 2)).T,
        )
        model = jc.BoseHubbard(graph, J=J, mu=mu, U=U, n_max=2)
        energies, beta = spectrum(model), 0.3 * 33 ** rng.random() / J.max()
        exact = energies.min(), softmax(-beta * energies) @ energies
        for found, x, energy in zip(rows.values(), (np.inf, beta), exact, strict=True):
            bath, seconds = timed(jc.solve, model, jc.Bath(), beta=x)
            found.append((abs(bath.energy.value - energy / sites), seconds))
    table_head(
        f"{count} trees", "error of the energy: median", "largest", "seconds: median", "longest"
    )
    for name, found in rows.items():
        table_row(name, *(f(x) for x in np.transpose(found) for f in (np.median, np.max)))


def chain(sites: int) -> tuple[jc.Graph, np.ndarray]:
    return jc.Graph.from_networkx(nx.path_graph(sites)), np.linspace(-1, 1, sites)


def traps() -> None:
    graph, x = chain(100)
    mu = 2.8 - 7 * x**2
    energies, states = np.linalg.eigh(-np.diag(mu) - np.eye(100, k=1) - np.eye(100, k=-1))
    table_head(
        "βJ",
        "levels",
        "energy: error, estimate",
        "n: largest error, estimate",
        "converged",
        "seconds",
    )
    for beta in 2.0, 20.0:
        found, seconds = timed(
            jc.solve, jc.BoseHubbard(graph, J=1.0, mu=mu, n_max=1), jc.Bath(), beta=beta
        )
        filling, left = expit(-beta * energies), found.diagnostics["truncation"]
        errors = (
            found.energy.value - filling @ energies / 100,
            found.density.value - states**2 @ filling,
        )
        cells = (
            f"{np.abs(x).max():.1e}, {left[k].max():.1e}"
            for k, x in zip(("energy", "density"), errors, strict=True)
        )
        table_row(beta, found.diagnostics["levels"], *cells, found.converged, seconds)


def tenpy_energy(mu: np.ndarray, states: int, sweeps: int) -> float:
    """It is told the number of bosons, and starts from the atomic limit with that many."""
    from tenpy.algorithms import dmrg
    from tenpy.models.hubbard import BoseHubbardChain
    from tenpy.networks.mps import MPS

    model = BoseHubbardChain(
        {"L": len(mu), "t": TRAP["J"], "U": 1.0, "mu": mu, "n_max": 4, "conserve": "N"}
    )
    costs = (np.arange(4) - mu[:, None]).ravel()
    filling = np.bincount(np.argsort(costs)[: TRAP["bosons"]] // 4, minlength=len(mu))
    psi = MPS.from_product_state(model.lat.mps_sites(), filling.tolist(), unit_cell_width=len(mu))
    options = {
        "trunc_params": {"chi_max": states},
        "max_sweeps": sweeps,
        "min_sweeps": sweeps,
        "max_trunc_err": None,
    }
    return dmrg.run(psi, model, options)["E"] / len(mu)


def dmrg() -> None:
    graph, x = chain(TRAP["sites"])
    model = jc.BoseHubbard(graph, J=TRAP["J"], mu=1.3 - 1.7 * x**2, n_max=4)
    table_head("", "states", "above the reference", "bosons", "seconds")
    for method in jc.Bath(12), jc.Bath(20), jc.Bath():
        found, seconds = timed(jc.solve, model, method, beta=np.inf)
        excess, bosons = found.energy.value - TRAP["energy"], found.density.value.sum()
        table_row(method, found.diagnostics["levels"], excess, f"{bosons:.5f}", seconds)
    logging.disable(logging.WARNING)
    for states, sweeps in (12, 4), (20, 6):
        with threadpool_limits(1):
            energy, seconds = timed(tenpy_energy, model.mu, states, sweeps)
        table_row(
            f"TeNPy, {sweeps} sweeps", states, energy - TRAP["energy"], TRAP["bosons"], seconds
        )


def cost(sites: int, J: float, hub: int) -> tuple:
    g = nx.random_regular_graph(3, sites, seed=0)
    g.add_edges_from(("hub", site) for site in range(hub))
    mu, before = np.random.default_rng(0).random(len(g)), peak_gigabytes()
    model = jc.BoseHubbard(jc.Graph.from_networkx(g), J=J, mu=mu, n_max=4)
    warnings.filterwarnings("ignore", "The occupation n_max")  # the hub fills up
    found, seconds = timed(jc.solve, model, jc.Bath(3), beta=np.inf)
    sweeps, order = (
        int(found.diagnostics["steps"]),
        float(found.diagnostics["mean_order_parameter"]),
    )
    return (
        order,
        found.diagnostics["residual"] < 1e-5,
        sweeps,
        seconds,
        1e3 * seconds / sites,
        peak_gigabytes() - before,
    )


def scaling() -> None:
    table_head(
        "sites", "J", "hub", "mean ⟨a⟩", "settled", "sweeps", "seconds", "ms a site", "GB added"
    )
    for case in (
        (1000, 0.01, 0),
        (1000, 0.035, 0),
        (1000, 0.06, 0),
        (1000, 0.06, 30),
        (3000, 0.06, 0),
        (10000, 0.06, 0),
    ):
        table_row(*case, *in_fresh_process(cost, *case))


def disorder() -> None:
    """With mu uniform in a box. The cost is the error² of each, times the processor time."""
    table_head("c", "J", "β", "method", *COMPARED, "converged", "processor seconds")
    for c, J, beta, box, n_max in (
        (4, 0.08, 20.0, (0.2, 0.8), 4),
        (3, 0.15, 1 / 0.15, (0.2, 1.0), 5),
        (3, 0.02, 15.0, (0.2, 1.0), 3),
    ):
        model, costs = (
            jc.BoseHubbard(jc.Bethe(c), J=J, mu=jc.Disorder.uniform(*box), n_max=n_max),
            [],
        )
        for method in jc.Bath(), jc.Population():
            start = time.process_time()
            found = jc.solve(model, method, beta=beta, key=jax.random.key(0))
            seconds, cells = time.process_time() - start, [getattr(found, x) for x in COMPARED]
            table_row(c, J, beta, type(method).__name__, *cells, found.converged, seconds)
            costs.append(seconds * np.array([x.error for x in cells]) ** 2)
        ratios = (y / x if x else "" for x, y in zip(*costs, strict=True))
        table_row("", "", "", "cost of Population over Bath's", *ratios, "", "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (trees, traps, dmrg, scaling, disorder)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for name in parser.parse_args().parts:
        parts[name]()

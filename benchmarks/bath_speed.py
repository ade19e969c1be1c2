"""The time of `Bath`: at seeded points of each kind, and under JAX's transforms.

`points` gives the median and the longest time of each kind. With `--commit` it runs that commit
too, which needs a git clone, and compares times and numbers. `transforms` times the value, the
first `grad` and the first `jit`, each in a fresh process with no compilation cache. `graphs` times
warm random graphs, beside that commit up to 48 sites. `batches` times a scan and a `vmap` beside
single calls.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import networkx as nx
import numpy as np
from common import ROOT, checked_out, peak_gigabytes, table_head, table_row, timed

import jaxcav as jc

FIELDS = ("free_energy", "energy", "density", "order_parameter")
PARTS = ("points", "transforms", "graphs", "batches")
MODELS = ("Bethe", "V", "mixture", "graph")
# The model, the levels, whether T = 0, and the number of points.
KINDS = [
    *(("Bethe", x, cold, 40 if cold else 20) for cold in (True, False) for x in (3, None)),
    *((name, 3, cold, 10 if cold else 4) for name in MODELS[1:] for cold in (True, False)),
]


def regular(c: int, sites: int) -> jc.Graph:
    return jc.Graph.from_networkx(nx.random_regular_graph(c, sites, seed=0))


def drawn(name: str, rng: np.random.Generator) -> Any:
    c = int(rng.integers(2, 13) if name == "Bethe" else rng.integers(3, 5))
    J, mu = rng.uniform(0.02, 0.45) / c, rng.uniform(-0.2, 2.0 if name == "Bethe" else 0.9)
    if name == "V":
        lattice = jc.Bethe(c, bipartite=True)
        return jc.BoseHubbard(lattice, J=J, mu=mu, V=rng.uniform(0, 0.9) / c, n_max=4)
    if name == "mixture":
        U = np.where(np.eye(2), 1, rng.uniform(0, 0.8))
        return jc.BoseMixture(jc.Bethe(c), J=[J, J / 2], mu=[mu / 2, mu / 3], U=U, n_max=2)
    if name == "graph":
        return jc.BoseHubbard(regular(c, 16), J=J, mu=mu + rng.uniform(-0.1, 0.1, 16), n_max=4)
    return jc.BoseHubbard(jc.Bethe(c), J=J, mu=mu, n_max=6)


def solved(name: str, levels: int | None, cold: bool, count: int) -> list[list[float]]:
    """For each point its time, whether it settled, and the mean of each field."""
    rng, rows = np.random.default_rng([zlib.crc32(name.encode()), cold]), []
    for model, beta in [(drawn(name, rng), 2 * 20 ** rng.random()) for _ in range(count)]:
        if not rows:
            jc.solve(model, jc.Bath(2), beta=np.inf)  # for what is done only once
        start = time.perf_counter()
        found = jc.solve(model, jc.Bath(levels), beta=np.inf if cold else beta)
        is_settled = all("n_max" in x for x in found.diagnostics["warnings"])
        means = (float(np.mean(getattr(found, x).value)) for x in FIELDS)
        rows.append([time.perf_counter() - start, is_settled, *means])
    return rows


def _density(lattice: Any, method: jc.Bath, beta: float) -> Callable[[Any], Any]:
    def function(mu: Any) -> Any:
        model = jc.BoseHubbard(lattice, J=0.1, mu=mu, n_max=5)
        return (jc.solve(model, method, beta=beta).density.value ** 2).sum()

    return function


def _atoms(mu: Any) -> Any:
    model, x = jc.BoseHubbard(jc.Bethe(4), J=0.03, mu=mu, n_max=4), np.linspace(-1, 1, 21)
    trap = 0.7 * (x**2 + x[:, None] ** 2)
    return jc.atoms.cloud(model, jc.Bath(3), trap, beta=10.0).density.sum()


TRANSFORMED = {
    "`Bath(3)` at C": lambda: (_density(jc.Bethe(4), jc.Bath(3), 20.0), 0.5),
    "`Bath()` at C": lambda: (_density(jc.Bethe(4), jc.Bath(), 20.0), 0.5),
    "`Bath()` at C, T = 0": lambda: (_density(jc.Bethe(4), jc.Bath(), np.inf), 0.5),
    "100 sites, T = 0": lambda: (
        _density(regular(3, 100), jc.Bath(3), np.inf),
        np.linspace(0.3, 0.7, 100),
    ),
    "16 sites, β = 20": lambda: (
        _density(regular(4, 16), jc.Bath(3), 20.0),
        np.linspace(0.3, 0.7, 16),
    ),
    "A cloud": lambda: (_atoms, 0.6),
}


def first_call(name: str, transform: str) -> float:
    jax.config.update("jax_enable_x64", True)
    (function, mu), start = TRANSFORMED[name](), time.perf_counter()
    jax.block_until_ready((getattr(jax, transform)(function) if transform else function)(mu))
    return time.perf_counter() - start


def warm_graph(sites: int, J: float) -> list[float]:
    """The time, the memory that it adds, the energy and the mean ⟨a⟩."""
    mu = np.random.default_rng(0).uniform(0.3, 0.5, sites)
    model, before = jc.BoseHubbard(regular(4, sites), J=J, mu=mu, n_max=4), peak_gigabytes()
    found, seconds = timed(jc.solve, model, jc.Bath(3), beta=20.0)
    order = found.order_parameter.value.mean()
    return [seconds, peak_gigabytes() - before, float(found.energy), order]


def measured(source: Path, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """In a fresh process, with the package in `source`."""
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--case", json.dumps([function.__name__, *arguments])]
    output = subprocess.check_output(command, env=environment | {"PYTHONPATH": str(source)})
    return np.array(json.loads(output))


def points(commit: str | None) -> None:
    compared = "median ratio", "largest ratio", "1.5 times slower", "largest gap"
    table_head("", "points", "settled", "median (s)", "longest (s)", *compared * bool(commit))
    with checked_out(commit) if commit else contextlib.nullcontext() as earlier:
        for kind in KINDS:
            name, levels, cold, count = kind
            now, cells = measured(ROOT, solved, *kind), []
            if earlier:
                old = measured(earlier, solved, *kind)
                ratios, gaps = now[:, 0] / old[:, 0], abs(now - old)[now[:, 1] * old[:, 1] > 0, 2:]
                cells = np.median(ratios), ratios.max(), np.sum(ratios > 1.5), gaps.max(initial=0)
            title = f"{name}, `Bath({levels or ''})`, T {'=' if cold else '>'} 0"
            times = np.median(now[:, 0]), now[:, 0].max()
            table_row(title, count, int(now[:, 1].sum()), *times, *cells)


def transforms() -> None:
    table_head("the gradient is in every mu", "value (s)", "first `grad` (s)", "first `jit` (s)")
    for name in TRANSFORMED:
        wanted = ("", "grad", "jit")[: 2 if "cloud" in name else 3]
        table_row(name, *(float(measured(ROOT, first_call, name, x)) for x in wanted))


def graphs(commit: str | None) -> None:
    compared = "times faster", "gap in the energy"
    table_head("sites", "J", "seconds", "GB added", "mean ⟨a⟩", *compared * bool(commit))
    with checked_out(commit) if commit else contextlib.nullcontext() as earlier:
        for case in (
            (16, 0.03),
            (16, 0.1),
            (48, 0.03),
            (48, 0.1),
            (200, 0.03),
            (200, 0.1),
            (1000, 0.1),
        ):
            seconds, memory, energy, order = measured(ROOT, warm_graph, *case)
            cells = ["", ""] * bool(commit)
            if earlier and case[0] <= 48:
                old = measured(earlier, warm_graph, *case)
                cells = old[0] / seconds, old[2] - energy
            table_row(*case, seconds, memory, order, *cells)


def processor_time(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    start = time.process_time()
    jax.block_until_ready(function(*args, **kwargs))
    return time.process_time() - start


def batch(levels: int | None, beta: float, repeats: int) -> np.ndarray:
    """For each repeat: single calls, a scan and a `vmap`. The first has imports and compilation."""
    model, mu = jc.BoseHubbard(jc.Bethe(4), J=0.04, mu=0.0, n_max=4), np.linspace(0, 1, 200)
    method = jc.Bath(levels)

    def density(mu: Any) -> Any:
        return jc.solve(dataclasses.replace(model, mu=mu), method, beta=beta).density.value

    ways = (
        lambda: list(map(density, mu)),
        lambda: jc.scan(model, method, mu=mu, beta=beta),
        lambda: jax.vmap(density)(mu),
    )
    return np.array([list(map(processor_time, ways)) for _ in range(repeats)])


def batches() -> None:
    jax.config.update("jax_enable_x64", True)
    table_head("200 points", "single calls (s)", "a scan over that", "a `vmap` over that")
    cold = batch(3, np.inf, 6)
    for name, times in {
        "`Bath(3)`, T = 0, the first time": cold[:1],
        "`Bath(3)`, T = 0": cold[1:],
        "`Bath(3)`, β = 20": batch(3, 20.0, 1),
        "`Bath()`, T = 0": batch(None, np.inf, 1),
    }.items():
        table_row(name, np.median(times[:, 0]), *np.median(times[:, 1:] / times[:, :1], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS)
    parser.add_argument("--commit")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    if options.case:
        name, *arguments = options.case
        cases = {x.__name__: x for x in (solved, first_call, warm_graph)}
        return print(json.dumps(cases[name](*arguments)))
    if "points" in (parts := options.parts or PARTS):
        points(options.commit)
    if "transforms" in parts:
        transforms()
    if "graphs" in parts:
        graphs(options.commit)
    if "batches" in parts:
        batches()


if __name__ == "__main__":
    main()

"""Where `Population` stops being trustworthy or affordable.

`bias`: the distance from `Bath` against size. `cold`: the same against βJ.
`warning`: the pulls of small, cold runs that warn, and of those that do not.
`scaling`: time and memory against size.
"""

import argparse
import warnings

import jax
import numpy as np
from common import in_fresh_process, peak_gigabytes, point, table_head, table_row, timed

import jaxcav as jc

COMPARED = ("free_energy", "energy", "kinetic_energy", "density", "order_parameter")


def distances(runs: list[jc.Solution], exact: jc.Solution) -> list[jc.Estimate]:
    """The mean of value - exact over runs, with the error from their scatter, given several."""
    gaps = np.array(
        [[float(getattr(x, k)) - float(getattr(exact, k)) for k in COMPARED] for x in runs]
    )
    quoted = [getattr(runs[0], k).error for k in COMPARED]
    spread = gaps.std(axis=0, ddof=1) / np.sqrt(len(runs)) if len(runs) > 1 else quoted
    return list(map(jc.Estimate, gaps.mean(axis=0), spread))


def repeated(
    model: jc.BoseHubbard, method: jc.Population, beta: float, seeds: int
) -> list[jc.Solution]:
    return [jc.solve(model, method, beta=beta, key=jax.random.key(seed)) for seed in range(seeds)]


def ground_state(model: jc.BoseHubbard) -> jc.Solution:
    """B, C and G are far colder than their gaps, so T = 0 serves, where more levels are cheap."""
    return jc.solve(model, jc.Bath(levels=7 if model.lattice.c <= 4 else 4), beta=np.inf)


def rms_pull(runs: list[jc.Solution], exact: jc.Solution) -> float:
    pulls = [
        (getattr(x, k).value - getattr(exact, k).value) / getattr(x, k).error
        for x in runs
        for k in COMPARED
    ]
    return float(np.sqrt(np.mean(np.square(pulls)))) if pulls else np.nan


def bias(names: str, seeds: int) -> None:
    table_head("point", "size", *COMPARED, "warned")
    for name in names:
        model, beta = point(name)
        exact = ground_state(model)
        for size in {"B": (1024, 2048, 4096)}.get(name, (128, 256, 512)):
            method = jc.Population(size=size, warmup=100, sweeps=600)
            runs = repeated(model, method, beta, seeds)
            table_row(
                name,
                size,
                *distances(runs, exact),
                f"{np.mean([not x.converged for x in runs]):.0%}",
            )
        (default,) = repeated(model, jc.Population(), beta, 1)
        table_row(name, "default error", *(float(getattr(default, k).error) for k in COMPARED), "")


def cold(names: str, seeds: int, size: int, colds: list[float]) -> None:
    table_head("point", "βJ", "sample", "warned", "rms pull", *COMPARED)
    for name in names:
        model, _ = point(name)
        exact = ground_state(model)
        for beta_J in colds:
            runs = repeated(model, jc.Population(size=size), beta_J / model.J, seeds)
            sample = np.mean([x.diagnostics["effective_sizes"].min() for x in runs])
            warned = sum(not x.converged for x in runs)
            rms = rms_pull(runs, exact)
            table_row(
                name, beta_J, round(sample), f"{warned}/{seeds}", rms, *distances(runs, exact)
            )


def warning(seeds: int) -> None:
    """Each point goes from just inside the limit of a small population to beyond it."""
    cases = {
        "C": (point("C")[0], 512, (4, 6)),
        "hard cores": (jc.BoseHubbard(jc.Bethe(4), J=1.0, mu=0.0, n_max=1), 1024, (5, 8, 12)),
        "dilute": (jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=-0.3, n_max=5), 1024, (5, 8, 12)),
        "weak": (jc.BoseHubbard(jc.Bethe(4), J=0.062, mu=0.39, n_max=5), 1024, (4, 7, 10)),
        "c = 3": (jc.BoseHubbard(jc.Bethe(3), J=0.095, mu=0.36, n_max=5), 2048, (4, 8, 12)),
    }
    table_head("point", "size", "βJ", "sample", "warned", "rms pull: silent", "warned")
    for name, (model, size, colds) in cases.items():
        exact = ground_state(model)
        for beta_J in colds:
            runs = repeated(model, jc.Population(size=size), beta_J / model.J, seeds)
            silent, warned = ([x for x in runs if x.converged == ok] for ok in (True, False))
            sample = round(np.mean([x.diagnostics["effective_sizes"].min() for x in runs]))
            pulls = rms_pull(silent, exact), rms_pull(warned, exact)
            table_row(name, size, beta_J, sample, f"{len(warned)}/{seeds}", *pulls)


def sweep_cost(size: int) -> tuple[float, float]:
    model, beta = point("B")
    method, (start, *keys) = jc.Population(size=size), jax.random.split(jax.random.key(0), 19)
    state, seconds = method.init(model, beta, start), []
    for key in keys:
        (state, _), elapsed = timed(method.step, model, beta, state, key)
        seconds.append(elapsed)
    return 1e6 * float(np.median(seconds[12:])) / size, peak_gigabytes()


def scaling() -> None:
    table_head("size", "µs a trajectory and sweep", "peak (GB)")
    for size in (16384, 163840, 1_000_000):
        table_row(size, *in_fresh_process(sweep_cost, size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["bias", "cold", "warning", "scaling"])
    parser.add_argument("--points", default="BC")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--size", type=int, help="for `cold`")
    parser.add_argument("--beta-J", type=float, nargs="+", default=[4, 8, 12], help="for `cold`")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    if options.part == "scaling":
        scaling()
    elif options.part == "warning":
        warning(options.seeds)
    elif options.part == "bias":
        bias(options.points, options.seeds)
    else:
        cold(options.points, options.seeds, options.size, options.beta_J)


if __name__ == "__main__":
    main()

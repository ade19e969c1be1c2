"""`Population` beside the published algorithm in scalar C++.

population.cpp is the project's yardstick (baseline/population.cpp), copied unchanged. Errors are
the scatter of the energy over seeds. Times include the warm-up and leave out compilation.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from common import POINTS, in_fresh_process, peak_gigabytes, point, table_head, table_row, timed
from population_limits import COMPARED, ground_state

import jaxcav as jc


def baseline(name: str, seeds: int, jobs: int) -> dict[str, float]:
    p = POINTS[name]
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("population.cpp"), Path(folder) / "population"
        build = ["g++", "-O3", "-march=native", f"-DLEVELS={p['n_max'] + 1}", source, "-o", program]
        _, compile_time = timed(subprocess.run, build, check=True)
        # Its own default size and lengths. At A it is told the phase, which spares it the decay.
        settings = [f"{k}={p[k]}" for k in ("c", "J", "mu", "beta_J")] + [f"broken={name != 'A':d}"]
        commands = [[program, *settings, f"seed={seed + 1}"] for seed in range(seeds)]
        outputs = [subprocess.check_output(commands[0])]  # the run that is timed has the machine
        with ThreadPoolExecutor(jobs) as pool:
            outputs += pool.map(subprocess.check_output, commands[1:])
    alone = json.loads(re.sub(rb"-?nan", b"NaN", outputs[0]))
    # Its weights can collapse altogether. Leaving such runs out can only flatter it.
    runs = [json.loads(output) for output in outputs if b"nan" not in output]
    print(f"{name}: {len(runs)} of {seeds} baseline runs gave numbers", file=sys.stderr)
    return {
        "compile": compile_time,
        "energies": [run["energy"][0] for run in runs],
        "errors": [run["energy"][1] for run in runs],
        "seconds": alone["seconds"],
        "updates": alone["updates_per_second"],
        "memory": "",
    }


def updates_per_second(solution: jc.Solution) -> float:
    """Whole updates of all c - 1 edges. As in the baseline's figure, measuring is left out."""
    method, model, beta = solution.method, solution.model, solution.beta

    @jax.jit
    def advance(state: tuple, keys: jax.Array) -> tuple:
        def update(state: tuple, key: jax.Array) -> tuple:
            new, _ = method.step(model, beta, state, key)
            return new._replace(tuning=state.tuning), None

        return jax.lax.scan(update, state, keys)[0]

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 40)
        seconds = np.median([timed(advance, solution.state, keys)[1] for _ in range(4)][1:])
    return len(keys) * solution.diagnostics["size"] / seconds


def bias_over_error(runs: list[jc.Solution]) -> list[str]:
    """The mean and the rms of (value - Bath) / error."""
    exact = ground_state(runs[0].model)
    cells = []
    for name in COMPARED:
        estimates = [getattr(x, name) for x in runs if getattr(x, name).error > 0]
        pulls = np.array([(x.value - float(getattr(exact, name))) / x.error for x in estimates])
        cells.append(f"{pulls.mean():.1f}, {np.sqrt(np.mean(pulls**2)):.1f}" if estimates else "")
    return cells


def ours(name: str, seeds: int, kernel: str) -> dict[str, float]:
    model, beta = point(name)
    method = jc.Population(kernel=kernel)
    brief, key = jc.Population(kernel=kernel, warmup=0, sweeps=2), jax.random.key(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        _, compile_time = timed(jc.solve, model, brief, beta=beta, key=key)
    runs = [timed(jc.solve, model, method, beta=beta, key=jax.random.key(i)) for i in range(seeds)]
    print(f"{name}: {sum(x.converged for x, _ in runs)} of {seeds} runs converged", file=sys.stderr)
    return {
        "compile": compile_time,
        "energies": [float(solution.energy) for solution, _ in runs],
        "errors": [solution.energy.error for solution, _ in runs],
        "seconds": np.mean([seconds for _, seconds in runs]),
        "memory": peak_gigabytes(),
        "updates": updates_per_second(runs[0][0]),
        "bias": bias_over_error([solution for solution, _ in runs]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", default="ABCG")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--kernel", default="auto")
    parser.add_argument("--jobs", type=int, default=1, help="baseline runs at once, a core each")
    options = parser.parse_args()
    table_head(
        *("point", "code", "energy", "run (s)", "compile (s)", "peak (GB)"),
        *("updates/s", "ratio", "error² × time", "gain", "gain from quoted errors"),
    )
    biases = {}
    for name in options.points:
        results = {
            "baseline": baseline(name, options.seeds, options.jobs),
            "jaxcav": in_fresh_process(ours, name, options.seeds, options.kernel),
        }
        biases[name] = results["jaxcav"]["bias"]
        costs = {code: np.var(x["energies"], ddof=1) * x["seconds"] for code, x in results.items()}
        quoted = {
            code: np.mean(np.square(x["errors"])) * x["seconds"] for code, x in results.items()
        }
        for code, x in results.items():
            error = np.std(x["energies"], ddof=1) / np.sqrt(len(x["energies"]))
            table_row(
                *(name, code, jc.Estimate(np.mean(x["energies"]), error)),
                *(x["seconds"], x["compile"], x["memory"]),
                *(x["updates"], x["updates"] / results["baseline"]["updates"]),
                *(costs[code], costs["baseline"] / costs[code], quoted["baseline"] / quoted[code]),
            )
    table_head("mean and rms of (value - Bath) / error", *COMPARED)
    for name, cells in biases.items():
        table_row(name, *cells)


if __name__ == "__main__":
    main()

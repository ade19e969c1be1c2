"""The `jaxcav` command."""

import argparse
import dataclasses
import json
import math
import sys
import warnings
from typing import Any

import jax
import numpy as np

import jaxcav as jc

_METHODS = {
    "population": jc.Population,
    "bath": jc.Bath,
    "static": jc.Static,
    "meanfield": jc.MeanField,
}
_SETTINGS = {
    "size": (int, "population: number of trajectories"),
    "warmup": (int, "population: sweeps to discard (default: until the drift ends)"),
    "sweeps": (int, "population: sweeps to measure (default: 40 autocorrelation times)"),
    "target_error": (float, "population: run until the energy and the density have this error"),
    "max_sweeps": (int, "population: bound on an automatic run"),
    "levels": (int, "bath: number of levels (default: more until they agree)"),
    "max_states": (int, "bath: size of the largest matrix"),
    "tolerance": (float, "bath: truncation to reach; static: gradient norm to reach"),
    "max_steps": (int, "static: bound on the optimiser's steps"),
    "max_jumps": (int, "static: size of the table"),
}
_NOT_CONVERGED = 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcav", description=jc.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcav {jc.__version__}")
    solve = parser.add_subparsers(dest="command", required=True).add_parser(
        "solve",
        help="the thermodynamics at one point",
        epilog=f"Exit status: 0, 2 for bad input, {_NOT_CONVERGED} for an unconverged result.",
        allow_abbrev=False,
    )
    solve.add_argument("--c", type=int, required=True, help="connectivity of the Bethe lattice")
    solve.add_argument("--J", type=float, required=True, help="hopping amplitude")
    solve.add_argument(
        "--mu",
        type=float,
        required=True,
        help="chemical potential (write --mu=-1e-3 for a negative one with an exponent)",
    )
    solve.add_argument("--beta", type=float, required=True, help="inverse temperature")
    solve.add_argument("--U", type=float, default=1.0, help="interaction (default: 1)")
    solve.add_argument("--n-max", type=int, help="largest occupation (default: a safe one)")
    solve.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")
    solve.add_argument(
        "--method",
        type=lambda name: name.lower().replace("-", "").replace("_", ""),
        choices=_METHODS,
        default="population",
        help="(default: population)",
    )
    for name, (kind, text) in _SETTINGS.items():
        solve.add_argument("--" + name.replace("_", "-"), type=kind, help=text)
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _plain(x: Any) -> Any:
    """`x` in strict JSON, which has no NaN or infinity."""
    if isinstance(x, jc.Estimate):
        return {"value": _plain(x.value), "error": _plain(x.error)}
    if isinstance(x, dict):
        return {name: _plain(value) for name, value in x.items()}
    if isinstance(x, np.ndarray | np.generic):
        return _plain(x.tolist())
    if isinstance(x, list | tuple):
        return [_plain(value) for value in x]
    if isinstance(x, float) and not math.isfinite(x):
        return None if math.isnan(x) else str(x)
    return x


def _fields(module: Any) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def _report(solution: jc.Solution, seed: int) -> dict[str, Any]:
    model = solution.model
    return {
        "version": jc.__version__,
        "model": {"c": model.lattice.c} | {k: getattr(model, k) for k in ("J", "mu", "U", "n_max")},
        "beta": solution.beta,
        "seed": seed,
        "method": {"name": type(solution.method).__name__} | _fields(solution.method),
        **{name: x for name, x in _fields(solution).items() if isinstance(x, jc.Estimate)},
        "converged": solution.converged,
        "diagnostics": {
            k: x for k, x in solution.diagnostics.items() if "history" not in k and k != "rho"
        },
    }


def _solve(options: argparse.Namespace) -> jc.Solution:
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"--seed must lie between 0 and {2**32 - 1}, not {options.seed}.")
    lattice = jc.Bethe(options.c)
    model = jc.BoseHubbard(lattice, J=options.J, mu=options.mu, U=options.U, n_max=options.n_max)
    settings = {k: x for k in _SETTINGS if (x := getattr(options, k)) is not None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ConvergenceWarning)  # the output repeats them
        key = jax.random.key(options.seed)
        return jc.solve(model, _METHODS[options.method](**settings), beta=options.beta, key=key)


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        solution = _solve(options)
    except (ValueError, TypeError, MemoryError) as error:
        parser.exit(2, f"jaxcav: error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "jaxcav: interrupted\n")
    if options.json:
        print(json.dumps(_plain(_report(solution, options.seed)), indent=2))
        for complaint in solution.diagnostics["warnings"]:
            print(f"Warning: {complaint}", file=sys.stderr)
    else:
        print(f"jaxcav {jc.__version__}, seed={options.seed}\n{solution}")
    return 0 if solution.converged else _NOT_CONVERGED

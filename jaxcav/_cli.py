"""The `jaxcav` command."""

import argparse
import contextlib
import dataclasses
import json
import math
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxcav as jc

_METHODS = {
    "population": jc.Population,
    "bath": jc.Bath,
    "static": jc.Static,
    "bdmft": jc.BDMFT,
    "meanfield": jc.MeanField,
}
_SETTINGS = {
    "size": (int, "population: number of trajectories"),
    "warmup": (int, "population: sweeps to discard (default: until the drift ends)"),
    "sweeps": (int, "population: sweeps to measure (default: 40 autocorrelation times)"),
    "target_error": (float, "population: run until the energy and the density have this error"),
    "max_sweeps": (int, "population: bound on an automatic run"),
    "levels": (int, "bath: number of levels (default: more until they agree)"),
    "max_states": (int, "bath, bdmft: size of the largest matrix"),
    "orbitals": (int, "bdmft: number of orbitals"),
    "tolerance": (float, "bath: truncation to reach; static: gradient norm to reach"),
    "max_steps": (int, "static, bdmft: bound on the steps"),
    "max_jumps": (int, "static: size of the table"),
}
_NOT_CONVERGED = 3


def _axis(text: str) -> float | np.ndarray:
    try:
        if ":" in text:
            first, last, count = text.split(":")
            return np.linspace(float(first), float(last), int(count))
        return np.array(text.split(","), float) if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, a list such as 0.1,0.2, or first:last:count"
        ) from None


def _add_command(commands: Any, name: str, summary: str, number: Any) -> argparse.ArgumentParser:
    command = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"Exit status: 0, 2 for bad input, {_NOT_CONVERGED} for an unconverged result.",
        allow_abbrev=False,
    )
    add = command.add_argument
    add("--c", type=int, required=True, help="connectivity of the Bethe lattice")
    add("--J", type=number, required=True, help="hopping amplitude")
    add("--mu", type=number, required=True, help="chemical potential (if negative: --mu=-1e-3)")
    add("--beta", type=number, required=True, help="inverse temperature")
    add("--U", type=number, default=1.0, help="interaction (default: 1)")
    add("--n-max", type=int, help="largest occupation (default: a safe one)")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add(
        "--method",
        type=lambda name: name.lower().replace("-", "").replace("_", ""),
        choices=_METHODS,
        default="population",
        help="(default: population)",
    )
    for setting, (kind, text) in _SETTINGS.items():
        add("--" + setting.replace("_", "-"), type=kind, help=text)
    return command


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcav", description=jc.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcav {jc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = _add_command(commands, "solve", "the thermodynamics at one point", float)
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    solve.add_argument(
        "--checkpoint", help="HDF5 file to resume from; it ends up with the solution"
    )
    summary = "a grid of points; J, mu, U and beta take 0.1, or 0.1,0.2, or first:last:count"
    scan = _add_command(commands, "scan", summary, _axis)
    scan.add_argument("--path", required=True, help="netCDF file to write, and to resume from")
    scan.add_argument("--workers", type=int, default=1, help="processes to use (default: 1)")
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


def _method_and_key(options: argparse.Namespace) -> tuple[Any, Any]:
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"--seed must lie between 0 and {2**32 - 1}, not {options.seed}.")
    settings = {k: x for k in _SETTINGS if (x := getattr(options, k)) is not None}
    return _METHODS[options.method](**settings), jax.random.key(options.seed)


def _solve(options: argparse.Namespace) -> bool:
    lattice, (method, key) = jc.Bethe(options.c), _method_and_key(options)
    model = jc.BoseHubbard(lattice, J=options.J, mu=options.mu, U=options.U, n_max=options.n_max)
    solution = jc.solve(model, method, beta=options.beta, key=key, checkpoint=options.checkpoint)
    if options.json:
        print(json.dumps(_plain(_report(solution, options.seed)), indent=2))
        for complaint in solution.diagnostics["warnings"]:
            print(f"Warning: {complaint}", file=sys.stderr)
    else:
        print(f"jaxcav {jc.__version__}, seed={options.seed}\n{solution}")
    return bool(solution.converged)


def _scan(options: argparse.Namespace) -> bool:
    if options.workers < 1:
        raise ValueError(f"--workers must be at least 1, not {options.workers}.")
    method, key = _method_and_key(options)
    model = jc.BoseHubbard(jc.Bethe(options.c), J=0.0, mu=0.0, n_max=options.n_max)
    axes = {name: getattr(options, name) for name in ("J", "mu", "U", "beta")}
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    pool = ProcessPoolExecutor(options.workers, context) if options.workers > 1 else None
    with pool or contextlib.nullcontext():
        grid = jc.scan(model, method, key=key, executor=pool, path=options.path, **axes)
    converged = grid["converged"].values
    print(f"{converged.sum()} of {converged.size} points converged. They are in {options.path}.")
    for message in dict.fromkeys(grid["message"].values[~converged][:5]):
        print(f"Warning: {message}", file=sys.stderr)
    return bool(converged.all())


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.ConvergenceWarning)  # the output repeats them
            converged = {"solve": _solve, "scan": _scan}[options.command](options)
    except (ValueError, TypeError, MemoryError, OSError) as error:
        parser.exit(2, f"jaxcav: error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "jaxcav: interrupted\n")
    return 0 if converged else _NOT_CONVERGED

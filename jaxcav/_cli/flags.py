"""The subcommands and their flags."""

import argparse
from typing import Any

import jaxcav as jc

from .values import axis, real, whole

METHODS = {
    "population": jc.Population,
    "bath": jc.Bath,
    "static": jc.Static,
    "bdmft": jc.BDMFT,
    "meanfield": jc.MeanField,
}
LATTICES = {
    x.__name__.lower(): x for x in (jc.Square, jc.Cubic, jc.Triangular, jc.Honeycomb, jc.Kagome)
}
SETTINGS = {
    "size": (whole, "population: number of trajectories"),
    "warmup": (whole, "population: sweeps to discard (default: until the drift ends)"),
    "sweeps": (whole, "population: sweeps to measure (default: 40 autocorrelation times)"),
    "target_error": (real, "population: run until the energy and the density have this error"),
    "max_sweeps": (whole, "population: bound on an automatic run"),
    "levels": (whole, "bath: number of levels (default: more until they agree)"),
    "max_states": (whole, "bath, bdmft: size of the largest matrix"),
    "orbitals": (whole, "bdmft: number of orbitals"),
    "tolerance": (real, "bath: truncation to reach; static: gradient norm to reach"),
    "max_steps": (whole, "static, bdmft: bound on the steps"),
    "max_jumps": (whole, "static: size of the table"),
}
WRONG_ANSWER, NOT_CONVERGED = 1, 3


def _add_command(commands: Any, name: str, summary: str, number: Any) -> argparse.ArgumentParser:
    command = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"Exit status: 0, 2 for bad input, {NOT_CONVERGED} for an unconverged result.",
        allow_abbrev=False,
    )
    add = command.add_argument
    where = command.add_mutually_exclusive_group(required=True).add_argument
    where("--c", type=whole, help="connectivity of the Bethe lattice")
    where("--lattice", type=str.lower, choices=LATTICES, help="a real lattice, in place of --c")
    add("--J", type=number, required=True, help="hopping amplitude")
    if name == "scan":
        either = command.add_mutually_exclusive_group(required=True).add_argument
        either("--mu", type=number, help="chemical potential")
        either("--density", type=number, help="bosons per site, to which mu is tuned")
    else:
        add("--mu", type=number, required=True, help="chemical potential")
    add("--beta", type=number, required=True, help="inverse temperature")
    add("--U", type=number, default=1.0, help="interaction (default: 1)")
    add("--V", type=number, help="interaction between neighbours (default: 0)")
    add("--bipartite", action="store_true", help="with --c: let two sublattices differ")
    add("--n-max", type=whole, help="largest occupation (default: a safe one)")
    add("--seed", type=whole, default=0, help="random seed (default: 0)")
    add(
        "--method",
        type=lambda name: name.lower().replace("-", "").replace("_", ""),
        choices=METHODS,
        help="(default: population, or bath where that cannot solve the model)",
    )
    for setting, (kind, text) in SETTINGS.items():
        add("--" + setting.replace("_", "-"), type=kind, help=text)
    return command


def command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcav", description=jc.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcav {jc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = _add_command(commands, "solve", "the thermodynamics at one point", real)
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    solve.add_argument(
        "--checkpoint", help="HDF5 file to resume from; it ends up with the solution"
    )
    summary = (
        "a grid of points; J, mu, density, U, V and beta take 0.1, 0.1,0.2 or first:last:count"
    )
    scan = _add_command(commands, "scan", summary, axis)
    scan.add_argument("--path", required=True, help="netCDF file to write, and to resume from")
    scan.add_argument(
        "--workers",
        type=whole,
        default=1,
        help="processes to use, each with its own GPU or a share of one (default: 1)",
    )
    summary = "test and time the installation on the devices that it finds"
    epilog = f"Exit status: 0, or {WRONG_ANSWER} if a test fails. Put the output in a bug report."
    commands.add_parser("check", help=summary, description=summary, epilog=epilog)
    return parser

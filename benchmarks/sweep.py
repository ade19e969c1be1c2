"""Seeded lines in T, mu or J through every kind of model, with the checks that need no reference.

Each failure is printed with a call that repeats it, after `import jax, numpy as np, jaxcav as jc`.
The exit status is 1 if there is any. `_sweep_lines.py` has the kinds, and `_sweep_checks.py` the
checks.
"""

import argparse
import collections
import itertools
import math
import multiprocessing
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

from _sweep_checks import RESPONSES, Failure, Point, explore
from _sweep_lines import KINDS, METHODS, POINTS_A_LINE, Line, drawn
from common import table_head, table_row

Result = tuple[Line, list[Point], list[Failure]]
STATUSES = ("converged", "flagged", "refused", "failed")


def lines(seed: int, points: int, kinds: Sequence[str], methods: Sequence[str]) -> list[Line]:
    """The kinds take turns."""
    kinds = [name for name in kinds if drawn(name, seed, 0, methods)]
    every = (drawn(name, seed, turn, methods) for turn in range(points) for name in kinds)
    return list(itertools.islice(filter(None, every), math.ceil(points / POINTS_A_LINE)))


def results(todo: list[Line], workers: int, patience: float) -> Iterator[Result]:
    if workers == 1:
        yield from ((line, *explore(line, patience)) for line in todo)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        running = {pool.submit(explore, line, patience): line for line in todo}
        yield from ((running[x], *x.result()) for x in as_completed(running))


def title(line: Line) -> str:
    lattice = re.findall(r"jc\.(\w+\([^\[)]*)", line.model[3:])[0].rstrip("(")
    fixed = ", ".join(f"{name}={value:g}" for name, value in line.path.fixed.items())
    lattice += ")" * ("(" in lattice)
    return f"{line.name}: {line.method} on {lattice}, n_max={line.path.n_max}, {fixed}"


def show(line: Line, points: list[Point], failures: list[Failure]) -> None:
    counts = collections.Counter(p.status for p in points)
    tally = ", ".join(f"{counts[x]} {x}" for x in STATUSES if counts[x])
    span = f"{line.path.axis} from {points[0].x:g} to {points[-1].x:g}"
    print(f"{title(line)}, {span}: {tally}, {sum(p.seconds for p in points):.1f} s")
    for point in (p for p in points if p.status == "refused"):
        print(f"  refused: {point.notes[0]}\n    {point.call}")
    for failure in failures:
        print(f"  FAIL {failure.check}: {' '.join(failure.detail.split())}\n    {failure.call}")
    sys.stdout.flush()


def summarise(found: list[Result]) -> None:
    groups = collections.defaultdict(list)
    for result in found:
        groups[result[0].name.split()[0]].append(result)
    table_head("Kind", "Points", "Flagged", "Refused", "Failures", "Slowest solve, s")
    for name, group in (groups | {"all": found}).items():
        points = [p for _, line, _ in group for p in line]
        counts = collections.Counter(p.status for p in points)
        flagged, failures = f"{counts['flagged'] / len(points):.1%}", sum(len(x[2]) for x in group)
        slowest = max(p.seconds for p in points)
        table_row(name, len(points), flagged, counts["refused"], failures, slowest)
    points = [p for _, line, _ in found for p in line]
    reasons = collections.Counter(
        re.sub(r"(?<!\w)-?\d[\d.]*(e[-+]\d+)?", "#", note)[:80]
        for p in points
        if p.status == "flagged"
        for note in p.notes
    )
    if reasons:
        table_head("Flagged points", "Warning")
        for reason, count in reasons.most_common():
            table_row(count, reason)
    slowest = max(points, key=lambda p: p.seconds)
    print(f"\nThe slowest point took {slowest.seconds:.1f} s:\n    {slowest.call}")


def plot(found: list[Result], file: str) -> None:
    """A row for each line. Grey rules mark the flagged points, and red ones the failures."""
    from matplotlib.figure import Figure

    panels = [
        ["free_energy"],
        ["density", "condensate"],
        ["entropy"],
        ["kinetic_energy"],
        RESPONSES,
    ]
    figure = Figure(figsize=(16, 2.2 * len(found)))
    grid = figure.subplots(len(found), len(panels), squeeze=False)
    margin = 0.2 / len(found)
    figure.subplots_adjust(0.04, margin, 0.99, 1 - margin, wspace=0.25, hspace=0.6)
    for row, (line, points, failures) in zip(grid, found, strict=True):
        row[0].set_title(f"{title(line)}, against {line.path.axis}", loc="left", fontsize=10)
        failed = [p for p in points if any(line.arguments(p.x) in x.call for x in failures)]
        for axes, names in zip(row, panels, strict=True):
            for name in names:
                if known := [(p.x, p.curves[name].value) for p in points if name in p.curves]:
                    axes.plot(*zip(*known, strict=True), ".-", label=name)
            if axes.lines:
                axes.legend(fontsize=7)
            for p in (p for p in points if p in failed or not p.curves):
                axes.axvline(p.x, color="red" if p in failed else "0.7", lw=0.8, zorder=0)
            axes.set_xscale("log" if line.path.axis == "T" else "linear")
            axes.minorticks_off()
    figure.savefig(file, dpi=min(80, 25000 // len(found)))  # a bitmap has at most 2¹⁶ rows


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--points", type=int, default=1000, help="drawn; closer looks add about half as many")
    add("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--workers", type=int, default=1)
    add("--patience", type=float, default=300, help="seconds after which a call has failed")
    add("--plot", metavar="FILE", help="draw the lines")
    given = parser.parse_args(arguments)
    todo, found = lines(given.seed, given.points, given.kinds, given.methods), []
    if not todo or given.workers < 1:
        parser.error("that leaves nothing to solve, or no worker to solve it")
    for result in results(todo, given.workers, given.patience):
        show(*result)
        found.append(result)
    found.sort(key=lambda result: todo.index(result[0]))
    summarise(found)
    if given.plot:
        plot(found, given.plot)
    return int(any(failures for *_, failures in found))


if __name__ == "__main__":
    sys.exit(main())

"""The first and second calls of the deterministic methods."""

import re
import sys

import numpy as np
from common import in_fresh_process, peak_gigabytes, point, table_head, table_row, timed

import jaxcav as jc


def measure(model: jc.BoseHubbard, method: object, beta: float) -> tuple:
    runs = [timed(jc.solve, model, method, beta=beta) for _ in range(2)]
    return runs[0][1], runs[1][1], peak_gigabytes(), runs[0][0].converged


def main(only: str = "") -> None:
    """`only` is a regular expression that picks cases by name."""
    model, beta = point("B")
    dense = jc.BoseHubbard(jc.Bethe(8), J=0.1, mu=1.9)
    cubic = jc.BoseHubbard(jc.Bethe(6), J=0.05, mu=0.4, n_max=5)
    cases = [
        ("`MeanField()` at B", model, jc.MeanField(), beta),
        ("`Static()` at B", model, jc.Static(), beta),
        ("`Static()` at c = 8, βJ = 10, density 3", dense, jc.Static(), 100.0),
        ("`Bath(levels=3)` at B, T = 0", model, jc.Bath(levels=3), np.inf),
        ("`Bath(levels=3)` at B", model, jc.Bath(levels=3), beta),
        ("`Bath(levels=3)` at B, βJ = 0.5", model, jc.Bath(levels=3), beta / 8),
        ("`Bath()` at B", model, jc.Bath(), beta),
        ("`Bath(levels=4)` at c = 6, βJ = 1", cubic, jc.Bath(levels=4), 20.0),
        ("`Bath(levels=6)` at c = 6, T = 0", cubic, jc.Bath(levels=6), np.inf),
    ]
    table_head("case", "first call (s)", "second call (s)", "peak (GB)", "converged")
    for name, *case in cases:
        if not re.search(only, name):
            continue
        table_row(name, *in_fresh_process(measure, *case))


if __name__ == "__main__":
    main(*sys.argv[1:])

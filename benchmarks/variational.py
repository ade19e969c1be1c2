"""The first and the later calls of the deterministic methods."""

import numpy as np
from common import in_fresh_process, peak_gigabytes, point, table_head, table_row, timed

import jaxcav as jc


def measure(model: jc.BoseHubbard, method: object, beta: float) -> tuple:
    runs = [timed(jc.solve, model, method, beta=beta) for _ in range(4)]
    later = float(np.median([seconds for _, seconds in runs[1:]]))
    return runs[0][1], later, peak_gigabytes(), runs[0][0].converged


def main() -> None:
    model, beta = point("B")
    dense = jc.BoseHubbard(jc.Bethe(8), J=0.1, mu=1.9)
    cases = [
        ("`MeanField()` at B", model, jc.MeanField(), beta),
        ("`Static()` at B", model, jc.Static(), beta),
        ("`Static()` at c = 8, βJ = 10, density 3", dense, jc.Static(), 100.0),
    ]
    table_head("case", "first call (s)", "later calls (s)", "peak (GB)", "converged")
    for name, *case in cases:
        table_row(name, *in_fresh_process(measure, *case))


if __name__ == "__main__":
    main()

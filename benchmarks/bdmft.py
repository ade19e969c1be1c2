"""B-DMFT against the number of orbitals, against c, and at the tips of the first lobes."""

import numpy as np
from common import point, table_head, table_row, timed

import jaxcav as jc


def main() -> None:
    table_head(
        "orbitals", "f at B", "⟨a⟩ at B", "f at C", "⟨a⟩ at C", "longest time (s)", "converged"
    )
    for orbitals in 0, 2, 3, 4, 6:
        runs = [timed(jc.solve, m, jc.BDMFT(orbitals), beta=beta) for m, beta in map(point, "BC")]
        cells = (f"{x:.6f}" for run, _ in runs for x in (run.free_energy, run.order_parameter))
        table_row(orbitals, *cells, max(x[1] for x in runs), all(x[0].converged for x in runs))

    table_head("c, at cJ = 0.4, mu = 0.5, T = 0", "f - Bath: B-DMFT", "mean field")
    for c in 4, 8, 16:
        model = jc.BoseHubbard(jc.Bethe(c), J=0.4 / c, mu=0.5, n_max=5)
        methods = jc.Bath(3), jc.BDMFT(), jc.MeanField()
        exact, *others = (float(jc.solve(model, x, beta=np.inf).free_energy) for x in methods)
        table_row(c, *(x - exact for x in others))

    table_head("tip at T = 0", "`Bath(3)`", "`BDMFT()`", "`MeanField()`")
    for c in 4, 6:
        model = jc.BoseHubbard(jc.Bethe(c), J=0.0, mu=0.0, n_max=5)
        lobes = (jc.mott_lobe(model, x, beta=np.inf, points=5) for x in methods)
        table_row(f"c = {c}", *(f"{x.tip_J.item():.5f} at {x.tip_mu.item():.3f}" for x in lobes))


if __name__ == "__main__":
    main()

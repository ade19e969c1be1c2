"""`Bath` from a cold start at seeded random points, beside mean field and `Population`.

`cold` solves all 500 points. `exact` compares `Bath()` with `Population` on the first 30 of finite
temperature at which `Population` can be trusted (βJ up to 2).
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from common import table_head, table_row, timed

import jaxcav as jc

COMPARED = ("free_energy", "energy", "density", "order_parameter")


def points() -> Iterator[tuple[jc.BoseHubbard, float]]:
    """A quarter at T = 0, the rest log-uniform in βJ from 0.1 to 30."""
    rng = np.random.default_rng(2009)
    for _ in range(500):
        c = int(rng.choice([3, 4, 6]))
        J, mu = rng.uniform(0.005, 0.5) / c, rng.uniform(-0.2, 3)
        beta = np.inf if rng.random() < 0.25 else 10 ** rng.uniform(-1, 1.5) / J
        safe = jc.solve(jc.BoseHubbard(jc.Bethe(c), J=J, mu=mu), jc.MeanField(), beta=beta)
        # Few cutoffs, so that the survey is not mostly compilation.
        n_max = 5 if safe.occupation.value[5:].sum() < 1e-4 else 8
        yield jc.BoseHubbard(jc.Bethe(c), J=J, mu=mu, n_max=n_max), beta


def where(model: jc.BoseHubbard, beta: float) -> tuple:
    return model.lattice.c, float(model.J), float(model.mu), float(beta * model.J)


def cold(method: jc.Bath, connectivities: list[int]) -> None:
    table_head("c", "J", "mu", "βJ", "trouble")
    rows = []
    for model, beta in points():
        if model.lattice.c not in connectivities:
            continue
        bath, seconds = timed(jc.solve, model, method, beta=beta)
        excess = (
            bath.free_energy.value - jc.solve(model, jc.MeanField(), beta=beta).free_energy.value
        )
        if not bath.converged or excess > 1e-12:
            table_row(*where(model, beta), bath.diagnostics["warnings"] or f"above by {excess}")
        rows.append((bath.converged, excess > 1e-12, bath.diagnostics["levels"], seconds))
        print(len(rows), *where(model, beta), *rows[-1], file=sys.stderr)  # it takes an hour
    converged, above, levels, seconds = np.array(rows).T
    print(
        f"\n{method}: {converged.sum():.0f} of {len(rows)} converged, "
        f"{above.sum():.0f} above mean field"
    )
    print(f"points by levels {np.bincount(levels.astype(int))}, median {np.median(seconds):.2g} s")


def exact(connectivities: list[int]) -> None:
    table_head(
        "c",
        "J",
        "mu",
        "βJ",
        "levels",
        "seconds",
        *(f"{x}: gap, error, truncation" for x in COMPARED),
    )
    chosen = [(model, beta) for model, beta in points() if beta * model.J <= 2][:30]
    rows = []
    for seed, (model, beta) in enumerate(chosen):
        if model.lattice.c not in connectivities:
            continue
        bath, seconds = timed(jc.solve, model, jc.Bath(), beta=beta)
        sampled = jc.solve(model, jc.Population(), beta=beta, key=jax.random.key(seed))
        if abs(bath.energy.value - sampled.energy.value) > 1e-3:  # which may be noise
            key = jax.random.fold_in(jax.random.key(seed), 1)
            sampled = jc.solve(model, jc.Population(target_error=3e-4), beta=beta, key=key)
        rows.append(
            [
                (
                    abs(getattr(bath, name).value - getattr(sampled, name).value),
                    getattr(sampled, name).error,
                    bath.diagnostics["truncation"][name],
                )
                for name in COMPARED
            ]
        )
        cells = (", ".join(f"{x:.1e}" for x in triple) for triple in rows[-1])
        trouble = bath.diagnostics["warnings"] + sampled.diagnostics["warnings"]
        table_row(*where(model, beta), bath.diagnostics["levels"], seconds, *cells, *trouble)
    gap, error, truncation = np.moveaxis(rows, -1, 0)
    table_head(f"of {len(rows)} points", *COMPARED)
    table_row("within 4 errors + truncation", *np.sum(gap <= 4 * error + truncation, axis=0))
    table_row("within 2 errors + truncation", *np.sum(gap <= 2 * error + truncation, axis=0))
    table_row("within 1e-3", *np.sum(gap <= 1e-3, axis=0))
    table_row("within 4 errors + 1e-3", *np.sum(gap <= 4 * error + 1e-3, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cold", "exact"])
    parser.add_argument("--c", type=int, nargs="+", default=[3, 4, 6])
    parser.add_argument("--levels", type=int, help="for `cold`")
    parser.add_argument("--max-states", type=int, default=jc.Bath().max_states, help="for `cold`")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    if options.part == "cold":
        cold(jc.Bath(options.levels, max_states=options.max_states), options.c)
    else:
        exact(options.c)


if __name__ == "__main__":
    main()

"""Phase boundaries and correlations: `speed`, or the `agreement` of `Population` and `Bath`."""

import argparse

import jax
import numpy as np
from common import point, table_head, table_row, timed
from population_limits import ground_state

import jaxcav as jc

KEYS = jax.random.split(jax.random.key(0), 4)


def speed() -> None:
    """Times include compilation."""
    table_head("task", "result", "seconds")
    model, beta = point("B")
    call = {"vary": "J", "bracket": (0.05, 0.06), "beta": beta}
    root, seconds = timed(jc.critical, model, jc.Population(), key=KEYS[0], **call)
    table_row("J_c at the mu and beta of B, `Population()`", root, seconds)
    table_row("the same, `Bath(3)`", *timed(jc.critical, model, jc.Bath(3), **call))


def agreement() -> None:
    columns = (f"{x} levels: largest gap, largest gap / error" for x in (3, 7))
    table_head("point", "quantity", "largest error", *columns)
    for name in "ABC":
        model, beta = point(name)
        sampled = jc.solve(model, jc.Population(), beta=beta, key=KEYS[0])
        baths = jc.solve(model, jc.Bath(3), beta=beta), ground_state(model)
        for measure, where in (
            (jc.green, [0, 1, 3, 8, -8, -3, -1]),
            (jc.density_matrix, range(1, 7)),
        ):
            found = measure(sampled, where, key=KEYS[1])
            gaps = (np.abs(found.value - measure(bath, where).value) for bath in baths)
            cells = (f"{gap.max():.1e}, {max(gap / found.error):.1f}" for gap in gaps)
            table_row(name, measure.__name__, found.error.max(), *cells)
        if name == "A":
            table_row(name, "gaps", jc.gaps(sampled, key=KEYS[2]), *map(jc.gaps, baths))
    model = jc.BoseHubbard(jc.Bethe(4), J=0.02, mu=0.06, n_max=5)
    call = {"vary": "mu", "bracket": (0.055, 0.075), "beta": 50.0, "key": KEYS[3]}
    table_head("method", "mu_c at J = 0.02, βJ = 1")
    for method in jc.Population(), jc.Bath(3):
        table_row(method, jc.critical(model, method, **call))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "agreement"])
    {"speed": speed, "agreement": agreement}[parser.parse_args().part]()

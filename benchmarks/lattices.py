"""`Bath` on real lattices: its accuracy against Monte Carlo, its transitions, and its time.

`points`: kinetic energies and densities.
`ground`: energies at T = 0, and the transitions.
`magnets`: the Heisenberg and Ising models.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from common import table_head, table_row, timed

import jaxcav as jc

FOLDER = Path(__file__).parents[1] / "reference"
GIVEN, OWN, CELLS, HARD_CORES = (
    json.loads((FOLDER / f"{x}.json").read_text())
    for x in ("lattices", "loops", "cells", "hard_cores")
)
CHECKERBOARD = jc.UnitCell(
    [[1, 1], [1, -1]], [[0, 0], [1, 0]], [(0, 1, x) for x in ((0, 0), (-1, 0), (0, -1), (-1, -1))]
)


def _runs() -> list[dict]:
    cores = [x | {"J": 1.0, "n_max": 1, "beta": 1 / x["T"]} for x in HARD_CORES["points"]]
    cold = [x | {"beta": np.inf} for x in CELLS["through_the_tip"]]
    return GIVEN["thermal"]["points"] + OWN["points"] + CELLS["cells"] + cold + cores


def points() -> None:
    errors = "Bethe", "corrected", "estimate", "density", "its estimate"
    table_head("lattice", "J", "mu", "beta", "⟨a⟩", "Monte Carlo", *errors, "seconds")
    for p in _runs():
        lattice = CHECKERBOARD if p["lattice"] == "Checkerboard" else getattr(jc, p["lattice"])()
        model = jc.BoseHubbard(lattice, **{x: p[x] for x in ("J", "mu", "V", "n_max") if x in p})
        found, seconds = timed(jc.solve, model, jc.Bath(), beta=p["beta"])
        loops, left = found.diagnostics["loops"], found.diagnostics["beyond_loops"]
        exact, error = p["kinetic_energy"]
        gap = found.kinetic_energy.value - exact
        table_row(
            *(p[name] for name in ("lattice", "J", "mu")),
            f"{p['beta']:.3g}",
            f"{np.mean(found.order_parameter.value):.2f}" + "?" * (not found.converged),
            jc.Estimate(exact, error),
            *(f"{x / exact:+.2%}" for x in (gap - loops["kinetic_energy"], gap)),
            f"{left['kinetic_energy'] / -exact:.2%}",
            f"{np.mean(found.density.value) - p['density'][0]:+.4f}",
            f"{np.mean(left['density']):.4f}",
            f"{seconds:.2g}",
        )


def magnets() -> None:
    table_head("lattice", "Heisenberg energy", "Ising critical field")
    X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
    for lattice in jc.Square(), jc.Honeycomb(), jc.Triangular():
        found = (
            jc.solve(jc.models.xxz(lattice, J_xy=1, J_z=1), jc.Bath(5), beta=np.inf)
            if lattice.c < 6
            else None
        )
        field = jc.critical(
            lambda h, lattice=lattice: jc.Model(lattice, site=-h * X, bonds=[(-1, Z, Z)]),
            jc.Bath(3),
            vary="h",
            bracket=(lattice.c - 1.45, lattice.c - 0.7),
            beta=np.inf,
        )
        table_row(lattice, f"{found.energy.value:.5f}" if found else "", f"{field.value:.3f}")


def ground() -> None:
    table_head("U / J", "reference", "Bethe", "corrected", "converged")
    for p in GIVEN["square_ground_state"]["points"][:3]:
        parameters = {"J": 1.0, "mu": 0.0, "U": p.get("U", 1.0), "n_max": p.get("n_max", 5)}
        found = [
            jc.at_density(jc.BoseHubbard(x, **parameters), jc.Bath(3), p["density"], beta=np.inf)
            for x in (jc.Bethe(4), jc.Square())
        ]
        energies = (x.energy.value + x.model.mu * x.density.value for x in found)
        shares = (f"{x / p['energy'] - 1:+.2%}" for x in energies)
        table_row(p.get("U", "hard cores"), p["energy"], *shares, found[1].converged)
    table_head(
        "lattice", "the lobe's tip: Bethe, corrected", "hard cores' T_c / J: Bethe, corrected"
    )
    for lattice in jc.Square(), jc.Cubic():
        tips, warm = [], []
        for x in jc.Bethe(lattice.c), lattice:
            lobe = jc.mott_lobe(
                jc.BoseHubbard(x, J=0.01, mu=0.4, n_max=4), jc.Bath(3), beta=np.inf, points=3
            )
            tips.append(f"{float(lobe['tip_J']):.5f}")
            model, bracket = (
                jc.BoseHubbard(x, J=1.0, mu=0.0, n_max=1),
                np.array([1.2, 3.5]) / (x.c - 1.5),
            )
            warm.append(
                f"{1 / jc.critical(model, jc.Bath(3), vary='beta', bracket=bracket).value:.3f}"
            )
        table_row(lattice, ", ".join(tips), ", ".join(warm))


if __name__ == "__main__":
    parts = {"points": points, "ground": ground, "magnets": magnets}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    parts[parser.parse_args().part]()

"""A number with a unit is refused in every argument, since reading it would drop the unit."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcav as jc


class Subclass(np.ndarray):
    """As in astropy and unyt."""

    unit = "kHz"


class Wrapper:
    """As in pint."""

    units = "kilohertz"

    def __init__(self, magnitude):
        self.magnitude = np.asarray(magnitude)
        self.shape, self.ndim, self.dtype = (
            getattr(self.magnitude, x) for x in ("shape", "ndim", "dtype")
        )

    def __array__(self, dtype=None, copy=None):
        return self.magnitude

    __array_ufunc__ = __array_function__ = lambda *_, **__: NotImplemented


HOLDERS = [lambda x: np.asarray(x).view(Subclass), Wrapper]
BETHE, LINE, MF = jc.Bethe(4), jc.Graph([(0, 1), (1, 2)]), jc.MeanField()
HARD = {"J": 0.1, "mu": 0.2, "n_max": 1}
MODEL = jc.BoseHubbard(BETHE, **HARD)
FREE = {"J": 0.1, "mu": -1.0, "beta": 1.0}
TRAP = [[0.0, 0.1], [0.1, 0.2]]
partial = functools.partial


@functools.cache
def solution():
    return jc.solve(dataclasses.replace(MODEL, lattice=jc.Square()), MF, beta=2.0)


def on_solution(function):
    return lambda **arguments: function(solution(), **arguments)


CALLS = [
    (jc.Bethe, {"c": 4}),
    (jc.Graph, {"edges": [[0, 1]], "n_sites": 2}),
    (jc.Graph.weighted, {"edges": [[0, 0.1], [0.1, 0]], "n_sites": 2}),
    (lambda edges: jc.Graph.weighted(iter([(0, 1, edges)])), {"edges": 0.1}),
    (jc.Square().band, {"k": [0.1, 0.2]}),
    (jc.Disorder, {"values": [0.1, 0.2], "weights": [1, 2]}),
    (jc.Disorder.uniform, {"low": 0.1, "high": 0.2}),
    (jc.Disorder.normal, {"mean": 0.1, "std": 0.2}),
    (partial(jc.BoseHubbard, BETHE), HARD | {"U": 1.0, "V": 0.1, "potential": [0, 0.1]}),
    (partial(jc.BoseHubbard, LINE, n_max=1), {"J": [0.1, 0.2], "mu": [0.1, 0.2, 0.3]}),
    (lambda mu: jc.BoseHubbard(LINE, J=1, mu={0: 0, 1: mu, 2: 0}, n_max=1), {"mu": 0.1}),
    (lambda mu: jc.BoseHubbard(LINE, J=1, mu=xr.DataArray(mu), n_max=1), {"mu": [0.1, 0.2, 0.3]}),
    (partial(dataclasses.replace, MODEL), HARD),
    (
        partial(jc.BoseMixture, BETHE),
        {"J": [1, 2], "mu": 0.1, "U": [[1, 0], [0, 1]], "n_max": [1, 1]},
    ),
    (jc.Bath, {"tolerance": 1e-3, "max_states": 100, "sites": 8}),
    (jc.Bath, {"levels": 3}),
    (jc.BDMFT, {"orbitals": 2, "max_states": 100, "max_steps": 8}),
    (jc.Static, {"max_jumps": 8, "max_steps": 8, "tolerance": 1e-3}),
    (jc.Population, {"size": 64, "warmup": 4, "sweeps": 8, "target_error": 0.1, "capacity": 8}),
    (partial(jc.Static().free_energy, MODEL), {"beta": 1.0, "ansatz": [[1, 0], [0, 1]]}),
    (partial(jc.Bath(3).init, MODEL), {"beta": 1.0}),
    (partial(jc.solve, MODEL, MF), {"beta": 2.0}),
    (partial(jc.stability, MODEL, MF), {"beta": 2.0}),
    (partial(jc.scan, MODEL, MF), {"beta": 2.0, "mu": [0.1, 0.2], "J": 0.1, "workers": 1}),
    (partial(jc.at_density, MODEL, MF), {"density": 0.5, "beta": 2.0}),
    (
        partial(jc.critical, MODEL, MF, vary="J"),
        {"bracket": [0.01, 1], "beta": 9.0, "density": 0.4},
    ),
    (
        partial(jc.mott_lobe, jc.BoseHubbard(BETHE, J=0.1, mu=0.5), MF),
        {"beta": np.inf, "filling": 1},
    ),
    (on_solution(jc.green), {"tau": [0.1, 0.2]}),
    (on_solution(jc.matsubara), {"n": [0, 1]}),
    (on_solution(jc.density_matrix), {"distances": [0, 1]}),
    (on_solution(jc.dispersion), {"band": [0, 1]}),
    (on_solution(jc.momentum_distribution), {"k": [0.1, 0.2]}),
    (partial(jc.atoms.cloud, MODEL, MF), {"trap": TRAP, "beta": 2.0, "atoms": 2.0}),
    (partial(jc.atoms.cloud, MODEL, MF, trap=TRAP), {"entropy": 0.5, "tolerance": 1e-3}),
    (partial(jc.atoms.fit, MODEL, MF), {"trap": TRAP, "parity": TRAP, "error": 0.1}),
    (partial(jc.atoms.fit, MODEL, MF, trap=TRAP), {"density": TRAP, "error": [[1, 1], [1, 1]]}),
    (
        jc.atoms.optical_lattice,
        {"depth": [9, 9, 20], "spacing": 5e-7, "mass": 87, "scattering_length": 100},
    ),
    (partial(jc.exact.FreeBosons, BETHE), FREE),
    (jc.exact.FreeBosons(BETHE, **FREE).green, {"tau": [0.1, 0.2]}),
    (partial(jc.exact.Ising, BETHE), {"J": 1.0, "beta": 1.0, "h": 0.1}),
    (partial(jc.exact.belief_propagation, LINE), {"J": [1, 2], "beta": 1.0, "h": 0.1}),
]


@pytest.mark.parametrize("hold", HOLDERS)
@pytest.mark.parametrize("call, arguments", CALLS)
def test_every_argument_refuses_a_unit(call, arguments, hold):
    for name, value in arguments.items():
        forms = [hold(value)]
        if isinstance(value, list) and "<lambda>" not in repr(call):
            forms.append([*value[:-1], hold(value[-1])])
        for form in forms:
            with pytest.raises(TypeError, match=f"{name} has the unit"):
                call(**arguments | {name: form})


def test_a_duration_is_no_number():
    with pytest.raises(TypeError, match="beta has the unit"):
        jc.solve(MODEL, MF, beta=np.timedelta64(3, "ms"))


def test_pure_numbers_and_mere_labels_pass():
    ratio = Wrapper([0.1, 0.2, 0.3])
    ratio.units = "dimensionless"
    noted = xr.DataArray(ratio.magnitude, attrs={"units": "Hz"})
    for mu in ratio, noted, pd.Series(ratio.magnitude):
        assert jc.BoseHubbard(LINE, J=1, mu=mu, n_max=1).mu.tolist() == [0.1, 0.2, 0.3]

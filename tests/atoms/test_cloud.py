"""Trapped clouds, against closed forms and against solving each site."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import entr, expit, softmax, xlogy

import jaxcav as jc

FIELD = jc.MeanField()
X = np.arange(41) - 20.0
TRAP = 0.006 * (X[:, None] ** 2 + X**2)
MODEL = jc.BoseHubbard(jc.Bethe(4), J=0.02, mu=1.3, n_max=5)
NAMES = "density", "parity", "variance", "entropy"


def moments(law, entropy):
    n = np.arange(law.shape[-1])
    return law @ n, law @ (n % 2), law @ n**2 - (law @ n) ** 2, entropy


@pytest.mark.parametrize("beta", [8.0, 60.0, np.inf])
def test_the_atomic_limit(beta):
    found, n = (
        jc.atoms.cloud(dataclasses.replace(MODEL, J=0.0), FIELD, TRAP, beta=beta),
        np.arange(6),
    )
    law = softmax(min(beta, 1e9) * ((1.3 - TRAP)[..., None] * n - n * (n - 1) / 2), axis=-1)
    is_clear = abs((0.3 - TRAP) - np.round(0.3 - TRAP)) > 1e-5
    for name, exact in zip(NAMES, moments(law, -xlogy(law, law).sum(axis=-1)), strict=True):
        np.testing.assert_allclose(getattr(found, name)[is_clear], exact[is_clear], atol=1.5e-4)
    assert found.atoms == pytest.approx(found.density.sum()) and found.converged


@pytest.mark.filterwarnings("ignore:The trap is too steep", "ignore:The array cuts")
@pytest.mark.parametrize(
    ("method", "beta", "sites"),
    [(FIELD, np.inf, 300), (FIELD, 40.0, 300), (jc.Bath(3), np.inf, 20)],
)
def test_against_solving_each_site_across_the_kinks(method, beta, sites):
    model = dataclasses.replace(MODEL, mu=0.4 if sites < 100 else 1.3)
    trap = np.random.default_rng(0).uniform(0, float(model.mu) + 0.15, sites)
    found = jc.atoms.cloud(model, method, trap, beta=beta)
    each = [jc.solve(dataclasses.replace(model, mu=model.mu - x), method, beta=beta) for x in trap]
    assert len({x.order_parameter.value > 0 for x in each}) == 2
    exact = np.transpose([moments(x.occupation.value, x.entropy.value) for x in each])
    np.testing.assert_allclose([getattr(found, name) for name in NAMES], exact, atol=3e-4)


def test_a_dilute_gas_keeps_its_relative_accuracy():
    model = dataclasses.replace(MODEL, J=0.0, mu=-1.5)
    found = jc.atoms.cloud(model, FIELD, TRAP, beta=10.0)
    assert found.atoms == pytest.approx(np.exp(10 * (-1.5 - TRAP)).sum(), rel=1e-4)


@pytest.mark.parametrize("unit", [1.0, 3e-31])
def test_atoms_and_entropy_give_back_mu_and_beta(unit):
    model = jc.BoseHubbard(jc.Square(), J=0.02 * unit, mu=1.3 * unit, U=unit, n_max=5)
    given = jc.atoms.cloud(model, FIELD, TRAP * unit, beta=9.0 / unit)
    totals = {"atoms": given.atoms, "entropy": given.entropy.sum() / given.atoms}
    found = jc.atoms.cloud(dataclasses.replace(model, mu=0.0), FIELD, TRAP * unit, **totals)
    assert (found.mu / unit, found.beta * unit) == pytest.approx((1.3, 9.0), rel=1e-3)
    assert found.atoms == pytest.approx(given.atoms, rel=1e-6)


@pytest.mark.parametrize("totals", [{"entropy": 0.25, "atoms": 700}, {"entropy": 0.5}], ids=str)
def test_an_entropy_leaves_the_edges_of_the_lobes_sharp(totals):
    model = dataclasses.replace(MODEL, J=0.05, mu=0.5)
    found = jc.atoms.cloud(model, FIELD, TRAP, **totals)
    assert found.entropy.sum() / found.atoms == pytest.approx(totals["entropy"], rel=1e-6)
    for x, site in zip(*np.unique(TRAP[:, 10:21], return_index=True), strict=True):
        alone = jc.solve(dataclasses.replace(model, mu=found.mu - x), FIELD, beta=found.beta)
        fields = [getattr(found, name)[:, 10:21].flat[site] for name in NAMES]
        exact = moments(alone.occupation.value, alone.entropy.value)
        np.testing.assert_allclose(fields, exact, atol=1.5e-4)


@pytest.mark.parametrize("entropy", [0.5, pytest.param(1.37, marks=pytest.mark.slow)])
def test_the_entropy_of_a_checkerboard(entropy):
    """It is the Ising magnet m = tanh(βm), which melts at an entropy of 1.386 an atom."""
    model = jc.BoseHubbard(jc.Square(), J=0.1, V=1.0, mu=2.0, n_max=1)
    found = jc.atoms.cloud(model, FIELD, np.zeros((10, 10)), entropy=entropy, atoms=50)
    m = brentq(lambda m: 2 * (entr((1 + m) / 2) + entr((1 - m) / 2)) - entropy, 0, 1)
    assert found.beta == pytest.approx(np.arctanh(m) / m, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The trap is too steep", "ignore:The array cuts")
@pytest.mark.parametrize("beta", [5.0, 500.0, np.inf])
def test_an_attraction_fills_the_lattice_from_below_the_band(beta):
    model = jc.BoseHubbard(jc.Bethe(4), J=0.1, V=-1.0, mu=-1.9, n_max=1)
    trap = np.array([0.0, 0.05, 0.096, 0.104, 0.15, 0.4])
    exact = 1.0 * (trap < 0.1)
    for _ in range(20):
        exact = expit(beta * (-1.9 - trap + 4 * exact))
    for count in 1, len(trap):
        found = jc.atoms.cloud(model, FIELD, trap[:count], beta=beta)
        np.testing.assert_allclose(found.density, exact[:count], atol=1e-4)


def test_an_ideal_gas_just_below_its_band():
    model, trap = jc.BoseHubbard(jc.Bethe(4), J=1.0, U=0.0, mu=-4.3), np.array([0.0, 0.2])
    exact = 1 / np.expm1(4.3 + trap)
    for n_max, atoms in (None, None), (None, exact.sum()), (6, None):
        gas = dataclasses.replace(model, n_max=n_max)
        found = jc.atoms.cloud(gas, FIELD, trap, beta=1.0, atoms=atoms)
        np.testing.assert_allclose(found.density, exact, rtol=1e-3)
    with pytest.raises(ValueError, match="no bound"):
        jc.atoms.cloud(model, FIELD, trap, beta=1.0, atoms=20)


@pytest.mark.parametrize(
    "fixed", [{"beta": np.inf}, {"beta": 9.0}, {"entropy": 0.3, "atoms": 150}], ids=str
)
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_a_wall_is_empty_and_changes_nothing_else(fixed, curvature):
    model, inside = dataclasses.replace(MODEL, mu=0.5), TRAP < 0.3
    found = jc.atoms.cloud(model, FIELD, np.where(inside, curvature * TRAP, np.inf), **fixed)
    with warnings.catch_warnings(action="ignore"):  # a list of sites is no trap in space
        alone = jc.atoms.cloud(model, FIELD, curvature * TRAP[inside], **fixed)
    assert found.converged
    for name in NAMES:
        np.testing.assert_allclose(getattr(found, name)[inside], getattr(alone, name), atol=1e-4)
        assert not getattr(found, name)[~inside].any()


def test_a_wall_has_no_slope(x64):
    def atoms(trap):
        return jc.atoms.cloud(MODEL, FIELD, trap, beta=9.0).atoms

    slopes = jax.grad(atoms)(np.array([0.3, np.inf]))
    np.testing.assert_allclose(slopes, [jax.grad(atoms)(np.array([0.3]))[0], 0.0])


@pytest.mark.parametrize("fixed", [{"beta": 9.0}, {"entropy": 0.4, "atoms": 500.0}], ids=str)
def test_derivatives(fixed, x64):
    def centre(x):
        model = jc.BoseHubbard(jc.Bethe(4), J=x["J"], mu=x["mu"], U=x["U"], n_max=5)
        totals = {name: x[name] for name in fixed}
        found = jc.atoms.cloud(model, FIELD, x["trap"] * TRAP, **totals, tolerance=1e-6)
        return found.parity[20, 10:20].sum() + found.mu + 1 / found.beta

    here = {"J": 0.05, "mu": 1.2, "U": 1.0, "trap": 1.0} | fixed
    slopes, rng = jax.grad(centre)(here), np.random.default_rng(1)
    move = {name: 2e-3 * x * rng.uniform(0.5, 1) for name, x in here.items()}
    ends = [centre({k: x + sign * move[k] for k, x in here.items()}) for sign in (1, -1)]
    terms = np.array([slopes[name] * move[name] for name in here])
    assert terms.sum() == pytest.approx((ends[0] - ends[1]) / 2, abs=5e-3 * abs(terms).max())
    with pytest.raises(TypeError, match="cannot be under jit"):
        jax.jit(centre)(here)


def test_a_second_derivative_is_refused(x64):
    def atoms(mu):
        return jc.atoms.cloud(dataclasses.replace(MODEL, mu=mu), FIELD, TRAP, beta=9.0).atoms

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(atoms))(0.5)


def test_warnings():
    with pytest.warns(jc.ConvergenceWarning, match="cuts off the cloud.*Enlarge trap"):
        assert not jc.atoms.cloud(MODEL, FIELD, TRAP[10:-10], beta=9.0).converged
    with pytest.warns(jc.ConvergenceWarning, match="too steep.*Graph"):
        jc.atoms.cloud(MODEL, FIELD, TRAP[::5, ::5], beta=20.0)
    with pytest.warns(jc.ConvergenceWarning, match=r"\d+ of 1681 sites.*Raise n_max"):
        jc.atoms.cloud(dataclasses.replace(MODEL, n_max=2), FIELD, TRAP, beta=9.0)
    assert jc.atoms.cloud(MODEL, FIELD, np.zeros((5, 5)), beta=9.0).converged


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        ({}, TypeError, "either beta or entropy"),
        ({"beta": 1.0, "entropy": 1.0}, TypeError, "either beta or entropy"),
        ({"beta": 1.0, "atoms": 1e4}, ValueError, "atoms=10000 cannot be reached.*8405"),
        ({"beta": 1.0, "atoms": 0}, ValueError, "atoms=0 cannot be reached"),
        ({"entropy": 3.0, "atoms": 1000}, ValueError, "entropy=3 cannot be reached.*per atom"),
        ({"entropy": -1.0}, ValueError, "entropy=-1 cannot be reached"),
        ({"beta": 1.0, "trap": 0.5}, ValueError, "trap must be an array"),
        ({"beta": 1.0, "trap": [0, np.nan]}, ValueError, "trap is"),
        ({"beta": 1.0, "trap": [0, -np.inf]}, ValueError, "trap is -inf.*only a wall"),
        ({"beta": 1.0, "trap": [np.inf]}, ValueError, "trap is inf.*only a wall"),
        ({"beta": 1.0, "trap": [0, np.inf], "atoms": 6}, ValueError, "atoms=6 cannot be reached"),
        ({"beta": 1.0, "method": jc.Population()}, TypeError, "without noise.*Bath"),
        (
            {"beta": 1.0, "model": dataclasses.replace(MODEL, lattice=jc.Graph([(0, 1)]))},
            TypeError,
            "go in trap",
        ),
    ],
)
def test_bad_input(call, error, text):
    with pytest.raises(error, match=text):
        jc.atoms.cloud(**{"model": MODEL, "method": FIELD, "trap": TRAP} | call)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The array cuts off")
def test_the_loops_are_resolved_beside_their_peak():
    model, trap = jc.BoseHubbard(jc.Square(), J=0.025, mu=0.3), np.array([0.0, 0.06, 0.14, 0.2])
    found = jc.atoms.cloud(model, jc.Bath(3), trap, beta=20.0)
    for parity, x in zip(found.parity, trap, strict=True):
        site = jc.solve(dataclasses.replace(model, mu=0.3 - x), jc.Bath(3), beta=20.0)
        accuracy = 1e-4 + site.diagnostics["beyond_loops"]["occupation"].max()
        assert parity == pytest.approx(site.occupation.value[1::2].sum(), abs=accuracy)

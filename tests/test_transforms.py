"""`jit`, `vmap` and the derivatives compose in any order, for every method and lattice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._thermal.bosons import cell_of
from jaxcav._thermal.couplings import Couplings

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SLOW = pytest.mark.slow
KITE = jc.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 0)], n_sites=5)  # and a site on its own
CASES = {
    "mean field": (jc.MeanField(), jc.Bethe(3)),
    "mean field on a graph": (jc.MeanField(), KITE),
    "static": (jc.Static(max_jumps=12, tolerance=1e-11), jc.Bethe(3)),
    "bath": (jc.Bath(levels=3), jc.Bethe(3)),
    "bath on the dimer": (jc.Bath(levels=5), jc.Bethe(1)),
}
CELLS = [
    (case, cold) for case in CASES for cold in (False, True) if not (cold and case == "static")
]
# J, mu, U and beta, in the superfluid and in the insulator.
BATCH = np.array([[0.12, 0.4, 1.1, 6.0], [0.03, 0.45, 1.0, 9.0]])


def total(f):
    return lambda x: jax.vmap(f)(x).sum()


def stacked(f):
    return lambda x: jnp.stack([f(row) for row in x])


FIRST = {
    "grad(vmap)": lambda f: jax.grad(total(f)),
    "vmap(grad)": lambda f: jax.vmap(jax.grad(f)),
    "jit(grad)": lambda f: stacked(jax.jit(jax.grad(f))),
    "jacfwd(vmap)": lambda f: jax.jacfwd(total(f)),
}


def hessian_of_batch(f):
    return lambda x: jax.hessian(total(f))(x).sum(axis=2)


@functools.cache
def observable(case, cold):
    method, lattice = CASES[case]

    def function(x):
        model = jc.BoseHubbard(lattice, J=x[0], mu=x[1], U=x[2], n_max=4)
        solution = jc.solve(model, method, beta=np.inf if cold else x[3])
        names = "density", "order_parameter", "entropy", "energy"
        return sum(getattr(solution, name).value.sum() for name in names)

    return jax.jit(function)


def differences(function, step=1e-5):
    steps = step * np.eye(4)
    columns = [(function(BATCH + dx) - function(BATCH - dx)) / (2 * step) for dx in steps]
    return np.stack(columns, axis=-1)


def marked(cells, is_quick):
    return [pytest.param(*cell, marks=() if is_quick(*cell) else SLOW) for cell in cells]


@pytest.mark.parametrize(
    ("case", "cold"), marked(CELLS, lambda case, cold: case == "mean field" and cold)
)
def test_every_composition_traces(case, cold):
    function = observable(case, cold)
    for name, transform in FIRST.items():
        assert jax.eval_shape(transform(function), BATCH).shape == (2, 4), name
    assert jax.eval_shape(hessian_of_batch(function), BATCH).shape == (2, 4, 4)


@pytest.mark.parametrize(
    ("case", "cold"),
    marked(
        # tests/bath has the warm bath, and Static takes minutes to compile.
        [cell for cell in CELLS if "mean field" in cell[0] or cell == ("bath", True)],
        lambda case, cold: case == "mean field" and not cold,
    ),
)
def test_the_gradient_of_a_batch_against_differences(case, cold):
    function = observable(case, cold)
    gradient = jax.jit(FIRST["grad(vmap)"](function))(BATCH)
    np.testing.assert_allclose(gradient, differences(stacked(function)), rtol=1e-5, atol=1e-6)


@SLOW
def test_the_hessian_of_a_batch_against_differences():
    function = observable("mean field", False)
    hessian = jax.jit(hessian_of_batch(function))(BATCH)
    expected = differences(jax.jit(FIRST["grad(vmap)"](function)))
    np.testing.assert_allclose(hessian, expected, rtol=1e-5, atol=1e-5)


@SLOW
@pytest.mark.parametrize("varied", ["mu", "beta"])
def test_a_batch_of_one_parameter_and_a_derivative_in_another(varied):
    def density(J, value):
        given = {"mu": 0.4, "beta": 6.0} | {varied: value}
        model = jc.BoseHubbard(jc.Bethe(3), J=J, mu=given["mu"], n_max=4)
        return jc.solve(model, jc.MeanField(), beta=given["beta"]).density.value

    values = np.array([0.4, 0.6]) * (1 if varied == "mu" else 10)
    slope = jax.grad(lambda J: jax.vmap(density, (None, 0))(J, values).sum())(0.12)
    expected = sum(density(0.12 + 1e-6, x) - density(0.12 - 1e-6, x) for x in values) / 2e-6
    assert float(slope) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("lattice", [jc.Bethe(3), KITE], ids=["uniform", "graph"])
def test_a_constant_beta_stays_known_under_jit(lattice):
    def traced(J):
        model = jc.BoseHubbard(lattice, J=J, mu=0.4, n_max=2)
        problem = (cell_of if lattice is KITE else Couplings.of)(model, np.asarray(np.inf))
        assert problem.temperature.is_zero is True
        return problem.temperature.beta

    assert jax.jit(traced)(0.1) == np.inf

"""`jit`, `vmap` and the derivatives of `Bath`, on every kind of model and lattice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import Diagonalised, local_energies

import jaxcav as jc

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:The occupation n_max"),
]
SLOW, THREE, COLD = pytest.mark.slow, jc.Bath(3), np.inf
KITE = jc.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 0), (1, 3)], n_sites=5)  # and a lone site
TREE = [(0, 1), (1, 2), (1, 3)]
UNEVEN = np.array([0.0, 0.1, -0.05, 0.07, 0.2])
MODELS = {
    "Bethe": lambda J, mu: jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, n_max=3),
    "dimer": lambda J, mu: jc.BoseHubbard(jc.Bethe(1), J=5 * J, mu=mu, n_max=2),
    "V": lambda J, mu: jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, V=J / 3, n_max=2),
    "solid": lambda J, mu: jc.BoseHubbard(
        jc.Bethe(3, bipartite=True), J=J, mu=2 * mu, V=0.5, n_max=1
    ),
    "mixture": lambda J, mu: jc.BoseMixture(
        jc.Bethe(3), J=[2 * J, 1.5 * J], mu=[mu - 0.3, mu - 0.35], U=[[1, 0.1], [0.1, 1]], n_max=1
    ),
    "graph": lambda J, mu: jc.BoseHubbard(KITE, J=1.5 * J, mu=mu + UNEVEN, n_max=2),
    "tree": lambda J, mu: jc.BoseHubbard(jc.Graph(TREE), J=J, mu=mu + UNEVEN[:4], V=J, n_max=2),
    "disorder": lambda J, mu: jc.BoseHubbard(
        jc.Bethe(3), J=J + mu / 4, mu=jc.Disorder.uniform(0.0, 0.2), n_max=1
    ),
}
AT, WAY = np.array([0.1, 0.4, 0.125]), np.array([0.1, -0.7, 0.1])  # J, mu and T


def observable(name, method, cold):
    method = jc.Bath(method.levels, sites=12) if name == "disorder" else method

    def function(x):
        beta, key = COLD if cold else 1 / x[2], jax.random.key(0)
        found = jc.solve(MODELS[name](x[0], x[1]), method, beta=beta, key=key)
        names = "density", "order_parameter", "entropy", "energy", "free_energy"
        return sum(getattr(found, name).value.mean() for name in names)

    return function


def table(*slow):
    marks = dict.fromkeys(slow, SLOW) | {("disorder", False): (SLOW, pytest.mark.thorough)}
    return [
        pytest.param(name, cold, marks=marks.get((name, cold), ()))
        for name in MODELS
        for cold in (True, False)
    ]


@pytest.mark.parametrize(
    ("name", "cold"), table(("graph", False), ("mixture", False), ("disorder", True))
)
def test_derivatives_against_differences(name, cold):
    function = observable(name, THREE, cold)
    step = 1e-4 if cold else 2e-3
    below, here, above = (function(AT + k * step * WAY) for k in (-1, 0, 1))
    slope = (above - below) / (2 * step)
    if name == "disorder":  # one of its many searches steps a little within any short span
        step = 2e-3 if cold else 1e-2
        below, above = (function(AT + k * step * WAY) for k in (-1, 1))
    curvature = (above + below - 2 * here) / step**2

    def along(t):
        return function(AT + t * WAY)

    # The five slopes are of order one, and their sum may be far smaller.
    allowed = {"rel": 1e-6, "abs": 1e-7} if cold else {"rel": 1e-3, "abs": 2e-4}
    assert float(jax.grad(along)(0.0)) == pytest.approx(slope, **allowed)
    second = float(jax.hessian(along)(0.0))
    assert second == pytest.approx(curvature, rel=1e-3 if cold else 1e-2, abs=5e-5)


@pytest.mark.parametrize("method", [THREE, jc.Bath()], ids=repr)
@pytest.mark.parametrize("name", [x for x in MODELS if x != "disorder"])
def test_compiled_batches_give_the_plain_numbers(name, method):
    function, batch = observable(name, method, True), np.array([AT, AT + 0.05 * WAY])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(batch)
    assert float(values[1]) == pytest.approx(function(batch[1]), abs=1e-12)
    forward = jax.jvp(function, (batch[1],), (WAY,))[1]
    assert float(slopes[1] @ WAY) == pytest.approx(float(forward), rel=1e-6, abs=1e-8)


@SLOW
def test_a_compiled_average_over_disorder():
    function = observable("disorder", THREE, True)
    assert float(jax.jit(jax.vmap(function))(AT[None])[0]) == pytest.approx(function(AT), abs=1e-12)


def test_a_derivative_in_the_width_of_a_disorder():
    def order(width):
        model = jc.BoseHubbard(jc.Bethe(3), J=1, mu=jc.Disorder.uniform(-width, width), n_max=1)
        found = jc.solve(model, jc.Bath(3, sites=12), beta=COLD, key=jax.random.key(0))
        return found.order_parameter.value

    expected = (order(1 + 1e-4) - order(1 - 1e-4)) / 2e-4
    assert float(jax.grad(order)(1.0)) == pytest.approx(expected, rel=1e-6)


def test_any_order_of_transforms():
    function = observable("Bethe", THREE, True)
    hessian, gradient = jax.hessian(function)(AT), jax.grad(function)(AT)

    def total(batch):
        return jax.vmap(jax.jit(function))(batch).sum()

    def scanned(x):
        return jax.lax.scan(lambda sum_, _: (sum_ + function(x), None), 0.0, length=2)[0] / 2

    for found in (
        jax.grad(total)(AT[None])[0],
        jax.jacfwd(total)(AT[None])[0],
        jax.grad(scanned)(AT),
    ):
        np.testing.assert_allclose(found, gradient, atol=1e-6)
    for outer in jax.jacfwd, jax.jacrev:
        for inner in jax.jacfwd, jax.jacrev:
            np.testing.assert_allclose(jax.jit(outer(inner(function)))(AT), hessian, atol=1e-3)


def test_the_gradient_in_every_site_and_edge():
    def misfit(at):
        found = jc.solve(jc.BoseHubbard(KITE, **at, n_max=2), THREE, beta=COLD)
        return (found.density.value + found.order_parameter.value) @ jnp.cos(jnp.arange(5))

    at = {"J": np.linspace(0.12, 0.17, 6), "mu": 0.4 + UNEVEN, "U": 1 - UNEVEN}
    slopes = jax.grad(misfit)(at)
    for name, value in at.items():
        step = 1e-5 * np.sin(1 + np.arange(len(value)))
        rise = (misfit(at | {name: value + step}) - misfit(at | {name: value - step})) / 2
        assert float(slopes[name] @ step) == pytest.approx(float(rise), rel=1e-6)


@pytest.mark.parametrize("beta", [2.0, pytest.param(9.0, marks=SLOW)])
def test_the_ladder_on_a_warm_tree_against_diagonalisation(beta):
    def numbers(found):
        return jnp.array([found["density"], found["energy"], found["entropy"]])

    def bath(x):
        model = jc.BoseHubbard(jc.Graph(TREE), J=x[0], mu=x[1] + UNEVEN[:4], n_max=2)
        found = jc.solve(model, jc.Bath(), beta=1 / x[2])
        values = {name: getattr(found, name).value for name in ("energy", "entropy")}
        return numbers(values | {"density": found.density.value[0]})

    def exact(x):
        V = [local_energies(mu, 1, 2) for mu in x[1] + UNEVEN[:4]]
        return numbers(Diagonalised(V, [(*edge, x[0]) for edge in TREE], 1 / x[2]).observables())

    at = np.array([0.15, 0.3, 1 / beta])
    expected = np.transpose([(exact(at + x) - exact(at - x)) / 2e-5 for x in 1e-5 * np.eye(3)])
    np.testing.assert_allclose(jax.jacrev(bath)(at), expected, rtol=0.01)


@pytest.mark.parametrize(("J", "beta", "expected"), [(0.1, COLD, 1.01662), (0.02, 4.0, 0.8630)])
def test_a_gradient_in_one_parameter_alone(J, beta, expected):
    def density(mu):
        model = jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, n_max=5)
        return jc.solve(model, jc.Bath(), beta=beta).density.value

    assert float(jax.grad(density)(0.5)) == pytest.approx(expected, abs=1e-4)


def test_a_derivative_in_any_unit():
    def slope(U):
        def energy(mu):
            model = jc.BoseHubbard(jc.Bethe(4), J=0.02 * U, mu=mu, U=U, n_max=5)
            return jc.solve(model, jc.Bath(), beta=4 / U).energy.value

        return float(jax.grad(energy)(0.5 * U))

    assert slope(5e-31) == pytest.approx(slope(1.0), rel=1e-6)


def test_the_search_is_one_step_of_a_compiled_program():
    traced = jax.jit(observable("graph", jc.Bath(), False)).trace(AT)
    assert str(traced.jaxpr).count("jaxcav_host") == 1

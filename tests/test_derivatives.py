"""Derivatives through `solve`, against finite differences and thermodynamic identities."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcav as jc
from jaxcav._results.solution import OBSERVABLES

pytestmark = pytest.mark.usefixtures("x64")
METHODS = {
    "mean field": jc.MeanField(),
    "static": jc.Static(max_jumps=12, tolerance=1e-11),
    "bath": jc.Bath(levels=3),
}
SLOW = pytest.mark.slow
J, MU, U, BETA, BUMP = range(5)
POINTS = {
    "superfluid": [0.12, 0.4, 1.1, 6.0, 0.05],
    "insulator": [0.02, 0.5, 1.0, 6.0, 0.0],  # levels 0 and 2 cross
    "atomic": [0.0, 1.0, 1.0, 6.0, 0.0],  # levels 1 and 2 cross, and so do 0 and 3
}


def solve(method, x, beta=None, **options):
    potential = x[BUMP] * jnp.eye(6)[2]
    model = jc.BoseHubbard(jc.Bethe(3), J=x[J], mu=x[MU], U=x[U], potential=potential)
    return jc.solve(model, method, beta=beta or x[BETA], **options)


@functools.cache
def observables(method, beta=None):
    def function(x):
        solution = solve(METHODS[method], x, beta)
        return {name: getattr(solution, name).value for name in OBSERVABLES}

    return jax.jit(function), jax.jit(jax.jacfwd(function))


def differences(function, x, step=2e-5):
    """One-sided, of second order, since J cannot go below zero."""

    def slope(direction):
        values = [function(x + k * step * direction) for k in range(3)]
        return jax.tree.map(lambda a, b, c: (4 * b - 3 * a - c) / (2 * step), *values)

    return jax.tree.map(lambda *columns: np.stack(columns, -1), *map(slope, np.eye(len(x))))


@pytest.mark.parametrize("place", POINTS)
@pytest.mark.parametrize("method", METHODS)
def test_first_derivatives_and_maxwell_relations(method, place, unoptimised):
    (function, jacobian), x = observables(method), np.array(POINTS[place])
    values, slopes = function(x), jacobian(x)
    assert (values["order_parameter"] > 0.1) == (place == "superfluid")
    # A warm bath is no stationary point, and its derivatives are promised to 1e-3.
    step, rtol, atol = (1e-4, 1e-3, 3e-4) if method == "bath" else (2e-5, 2e-5, 2e-6)
    for name, expected in differences(function, x, step).items():
        np.testing.assert_allclose(slopes[name], expected, rtol=rtol, atol=atol, err_msg=name)

    same = functools.partial(np.testing.assert_allclose, atol=2e-6 if method == "bath" else 1e-8)
    f, n, pairs = slopes["free_energy"], slopes["density"], np.arange(6) * np.arange(-1, 5) / 2
    same(f[MU], -values["density"])
    same(f[J] * x[J], values["kinetic_energy"])
    same(f[U], values["occupation"] @ pairs)
    same(f[BUMP], values["occupation"][2])
    same(f[BETA], values["entropy"] / x[BETA] ** 2)
    same(slopes["kinetic_energy"][MU], -x[J] * n[J])
    same(slopes["entropy"][MU], -(x[BETA] ** 2) * n[BETA])
    same(pairs @ slopes["occupation"][:, MU], -n[U])
    same(slopes["energy"][BETA], slopes["entropy"][BETA] / x[BETA])


@pytest.mark.parametrize("mu, beta", [(0.9, 20.0), (0.9, 6.0), (2.0, 6.0), (1.0, 20.0)])
def test_without_hopping_nothing_is_linear_in_it(mu, beta):
    slopes = observables("bath")[1](np.array([0.0, mu, 1.0, beta, 0.0]))
    for name in "free_energy", "entropy", "density":
        assert abs(slopes[name][J]) < 1e-6


@pytest.mark.parametrize(
    ("method", "beta"),
    [
        ("mean field", None),
        ("mean field", np.inf),
        pytest.param("static", None, marks=SLOW),
        pytest.param("bath", None, marks=SLOW),
        pytest.param("bath", np.inf, marks=SLOW),
    ],
)
def test_reverse_mode_and_hessians(method, beta, unoptimised):
    function, jacobian = observables(method, beta)

    def mixture(values):
        return sum(values[name] for name in ("density", "order_parameter", "entropy", "energy"))

    gradient = jax.grad(lambda x: mixture(function(x)))
    both = jax.jit(jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True))
    for place, x in POINTS.items():
        hessian, slopes = both(x := np.array(x))
        assert np.isfinite(hessian).all()
        is_fitted = method == "bath" and beta is None
        np.testing.assert_allclose(slopes, mixture(jacobian(x)), atol=1e-4 if is_fitted else 1e-8)
        if place == "atomic" and is_fitted:
            close_by = both(x + 1e-4 * np.eye(5)[J])[0]
            assert hessian[J, J] == pytest.approx(float(close_by[J, J]), rel=1e-2)
        elif place != "atomic" or beta is None:  # at T = 0 the density jumps there
            step, allowed = (1e-4, 1e-2) if is_fitted else (2e-5, 1e-4)
            expected = differences(lambda x: mixture(jacobian(x)), x, step)
            np.testing.assert_allclose(hessian, expected, rtol=allowed, atol=allowed)


def test_an_automatic_cutoff_works_under_grad():
    def density(mu):
        model = jc.BoseHubbard(jc.Bethe(4), J=0.5, mu=mu, U=1e17)
        return jc.solve(model, jc.MeanField(), beta=np.inf).density.value

    assert jax.grad(density)(0.3) == pytest.approx(1 / (2 * 4 * 0.5), rel=1e-5)


def test_inverse_problem():
    def measured(x):
        model = jc.BoseHubbard(jc.Bethe(3), J=x[0], mu=x[1], n_max=5)
        solution = jc.solve(model, METHODS["static"], beta=6.0)
        return jnp.array([solution.density.value, solution.kinetic_energy.value])

    truth, x, optimizer = jnp.array([0.14, 0.45]), jnp.array([0.17, 0.3]), optax.sgd(0.03, 0.8)

    @jax.jit
    def step(x, state, target):
        def loss(x):
            values = measured(x)
            return jnp.sum((values - target) ** 2), values

        gradient, values = jax.grad(loss, has_aux=True)(x)
        updates, state = optimizer.update(gradient, state)
        return x + updates, state, values

    state = optimizer.init(x)
    target = step(truth, state, jnp.zeros(2))[2]
    for _ in range(120):
        x, state, _ = step(x, state, target)
    np.testing.assert_allclose(x, truth, atol=1e-5)


def sampled(x):
    return solve(jc.Population(size=2048), x, key=jax.random.key(0))


def test_population_free_energy_has_its_gradient():
    x = np.array([0.2, 0.4, 1.1, 6.0, 0.05])
    solution, gradient = sampled(x), jax.grad(lambda x: sampled(x).free_energy.value)(x)
    P = solution.occupation.value
    exact = [solution.kinetic_energy.value / x[J], -solution.density.value]
    exact += [P @ (np.arange(6) * np.arange(-1, 5) / 2), solution.entropy.value / 36, P[2]]
    np.testing.assert_allclose(gradient, exact, atol=1e-12)

    direction = np.array([0.02, 0.05, -0.05, 0.5, 0.05])
    ends = [sampled(x + sign * direction).free_energy for sign in (1, -1)]
    assert (ends[0].value - ends[1].value) / 2 == pytest.approx(
        float(gradient @ direction), rel=0.02
    )


def test_population_refuses_other_derivatives():
    x = np.array([0.2, 0.4, 1.1, 6.0, 0.05])
    for derivative in (
        jax.grad(lambda x: sampled(x).density.value),
        jax.jacfwd(lambda x: sampled(x).energy.value),
        jax.hessian(lambda x: sampled(x).free_energy.value),
    ):
        with pytest.raises(TypeError, match="Static.*finite differences"):
            derivative(x)
    assert np.isnan(jax.jacfwd(lambda x: sampled(x).density)(x).value).all()

    def with_density(x):
        solution = sampled(x)
        return solution.free_energy.value, jax.lax.stop_gradient(solution.density).value

    gradient, density = jax.grad(with_density, has_aux=True)(x)
    assert gradient[MU] == pytest.approx(-density)

"""Stability, critical points, fixed density and Mott lobes."""

import jax
import numpy as np
import pytest
from oracles import REFERENCE, assert_within_errors

import jaxcav as jc
from jaxcav._workflows.lobes import _NOISY_FITS, _tip
from jaxcav._workflows.roots import Trials

KEY, BATH = jax.random.key(7), jc.Bath(levels=3)


def model(J=0.02, mu=0.39):
    return jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, n_max=5)


@pytest.mark.parametrize("p", REFERENCE["stability"])
def test_the_bath_against_reference_stabilities(p):
    found = jc.stability(model(p["J"], p["mu"]), jc.Bath(5), beta=p["beta_J"] / p["J"])
    assert float(found) == pytest.approx(p["value"][0], abs=0.0035)
    rough = jc.stability(model(p["J"], p["mu"]), BATH, beta=p["beta_J"] / p["J"])
    assert float(rough) == pytest.approx(p["value"][0], abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("p", REFERENCE["stability"][1::2])
def test_the_population_against_reference_stabilities(p):
    method, beta = jc.Population(size=4096), p["beta_J"] / p["J"]
    found = jc.stability(model(p["J"], p["mu"]), method, beta=beta, key=KEY)
    assert_within_errors(found, p["value"][0], exact_error=p["value"][1], largest_error=0.003)


@pytest.mark.slow
def test_the_papers_critical_mu():
    method, bracket = jc.Population(size=4096), (0.055, 0.075)
    mu = jc.critical(model(), method, vary="mu", bracket=bracket, beta=50.0, key=KEY)
    assert_within_errors(mu, 0.06472, exact_error=5e-5, largest_error=2e-4)


def test_the_order_parameter_grows_as_a_square_root():
    mu = float(jc.critical(model(), BATH, vary="mu", bracket=(0.05, 0.2), beta=np.inf))
    outside, near, far = (
        jc.solve(model(mu=mu - x), BATH, beta=np.inf).order_parameter.value
        for x in (-1e-5, 1e-5, 1e-4)
    )
    assert outside == 0
    assert np.log10(far / near) == pytest.approx(0.5, abs=0.005)


def test_the_static_ansatz_orders_where_it_turns_unstable():
    J = float(jc.critical(model(), jc.Static(), vary="J", bracket=(0.03, 0.06), beta=30.0))
    below, above = (jc.solve(model(J * x), jc.Static(), beta=30.0) for x in (0.995, 1.005))
    assert below.order_parameter.value == 0 and 0.01 < above.order_parameter.value < 0.15


def test_boundaries_in_the_ground_state():
    J = jc.critical(model(), BATH, vary="J", bracket=(0.04, 0.07), beta=np.inf)
    assert float(J) == pytest.approx(0.0540, abs=2e-4)
    U = jc.critical(model(float(J)), BATH, vary="U", bracket=(0.9, 1.2), beta=np.inf)
    assert float(U) == pytest.approx(1.0, abs=1e-6)
    for method in (BATH, jc.MeanField()):
        mu = jc.critical(model(0.05), method, vary="mu", bracket=(-0.4, -0.1), beta=np.inf)
        assert float(mu) == pytest.approx(-0.2, abs=1e-8)


@pytest.mark.parametrize("n", [1, 3])
def test_mean_field_lobes_have_their_closed_form(n):
    lobe = jc.mott_lobe(model(), jc.MeanField(), n, beta=np.inf, points=7)
    exact = (n - lobe.mu) * (lobe.mu - n + 1) / (4 * (lobe.mu + 1))
    np.testing.assert_allclose(lobe.J, exact, atol=1e-9)
    assert float(lobe.tip_J) == pytest.approx((np.sqrt(n + 1) - np.sqrt(n)) ** 2 / 4, rel=1e-7)
    assert float(lobe.tip_mu) == pytest.approx(np.sqrt(n * (n + 1)) - 1, abs=1e-5)


@pytest.mark.slow
def test_fixed_filling_leaves_a_lobe_by_its_tip():
    lobe = jc.mott_lobe(model(), BATH, beta=np.inf, points=5)
    J = jc.critical(model(), BATH, vary="J", bracket=(0.04, 0.07), beta=np.inf, density=1)
    assert lobe.converged.all() and float(J) == pytest.approx(float(lobe.tip_J), rel=1e-5)


def test_the_critical_temperature_at_fixed_density():
    """Hard-core bosons at half filling are the XY model, whose mean-field T_c is cJ/2."""
    hard_core = jc.BoseHubbard(jc.Bethe(6), J=0.5, mu=3.0, n_max=1)
    beta = jc.critical(hard_core, jc.MeanField(), vary="beta", bracket=(0.1, 5), density=0.5)
    assert float(beta) == pytest.approx(2 / 3, rel=1e-7)
    beta = float(jc.critical(model(0.1), BATH, vary="beta", bracket=(1, 10), density=1))
    hot, cold = (jc.at_density(model(0.1), BATH, 1, beta=beta * x) for x in (0.99, 1.01))
    assert hot.order_parameter.value == 0 < cold.order_parameter.value


def test_at_density():
    fluid = jc.at_density(model(0.1), BATH, 0.7, beta=np.inf)
    assert fluid.converged and float(fluid.density) == pytest.approx(0.7, abs=1e-8)
    mott = jc.at_density(model(0.02), jc.MeanField(), 1, beta=np.inf)
    assert float(mott.model.mu) == pytest.approx((1 - 4 * 0.02) / 2, abs=1e-4)  # the lobe's middle
    with pytest.warns(jc.ConvergenceWarning, match="jumps across"):
        assert not jc.at_density(model(0.0), jc.MeanField(), 0.3, beta=np.inf).converged


def test_a_jump_is_located_in_any_unit():
    atoms = jc.BoseHubbard(jc.Bethe(4), J=0, mu=0, U=2e-31, n_max=3)
    with pytest.warns(
        jc.ConvergenceWarning, match=r"jumps across 1.3 at mu=(2|1\.9999\d*|2\.0000\d*)e-31"
    ):
        jc.at_density(atoms, jc.MeanField(), 1.3, beta=np.inf)


@pytest.mark.parametrize("bracket", [(-0.3, 0.6), (-0.001, 0.001)])
def test_the_error_of_a_noisy_root_is_honest(bracket):
    rng, pulls = np.random.default_rng(0), []

    def trials():
        return Trials(lambda x: jc.Estimate(x + x**2 + 0.003 * rng.normal(), 0.003), lambda y: y)

    for _ in range(400):
        root = trials().root(*bracket, 1e-9, (-0.3, 0.6))
        pulls.append(root.value / root.error)
    assert abs(np.mean(pulls)) < 0.2 and 0.85 < np.std(pulls) < 1.15
    with pytest.raises(ValueError, match="Widen the bracket"):
        trials().root(-0.001, 0.001, 1e-9, (-0.001, 0.001))


@pytest.mark.parametrize("noise", [2e-6, 4e-5])
def test_the_error_of_a_noisy_tip_is_honest(noise):
    rng, exact = np.random.default_rng(0), [np.sqrt(2) - 1, (np.sqrt(2) - 1) ** 2 / 4]

    def boundary(mu):
        return jc.Estimate(mu * (1 - mu) / (4 + 4 * mu) + noise * rng.normal(), noise)

    tips = [_tip(boundary, 0.44, *_NOISY_FITS[0]) for _ in range(300)]
    pulls = [[(x.value - y) / x.error for x, y in zip(tip, exact, strict=True)] for tip in tips]
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.3
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.15)


def test_a_melted_lobe_has_no_tip():
    with pytest.warns(jc.ConvergenceWarning, match="No tip"):
        lobe = jc.mott_lobe(model(), jc.MeanField(), beta=5.0, points=5)
    assert lobe.converged.all() and not lobe.tip_converged and np.isnan(lobe.tip_J)


@pytest.mark.parametrize(
    "arguments, complaint",
    [
        ({"bracket": (0.01, 0.02)}, r"0\.2\d+ at J=0.01 and 0\.4\d+ at J=0.02"),
        ({"bracket": (0.01,)}, "bracket must be two different values"),
        ({"vary": "T"}, "vary must be one of"),
        ({"vary": "beta"}, "Pass beta, unless"),
        ({"vary": "mu", "density": 1}, "density fixes mu"),
        ({"density": 5}, "below n_max"),
    ],
)
def test_bad_input(arguments, complaint):
    usual = {"vary": "J", "bracket": (0.01, 0.1), "beta": np.inf}
    with pytest.raises((TypeError, ValueError), match=complaint):
        jc.critical(model(), jc.MeanField(), **usual | arguments)

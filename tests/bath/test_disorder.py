"""`Bath` with a `Disorder`."""

import jax
import numpy as np
import pytest
from oracles import assert_within_errors, trapped_fermions
from scipy.special import logsumexp, softmax

import jaxcav as jc
from jaxcav._bath.disorder import graphs, stability
from jaxcav._method import Request, Symmetric
from jaxcav._model.disorder import quantile
from jaxcav._results.estimate import exact
from jaxcav._workflows import transitions

KEY, SMALL = jax.random.key(3), jc.Bath(levels=3, sites=12)
BOX = jc.Disorder.uniform(0.2, 1.2)


@pytest.mark.parametrize(("c", "sites"), [(1, 4), (2, 8), (3, 12), (6, 12), (5, 64)])
def test_the_graphs_are_regular(c, sites):
    edges = graphs.regular_edges(c, sites, np.random.default_rng(0))
    assert np.all(np.bincount(jc.Graph(edges).edges.ravel()) == c)


def test_zero_width_is_the_bethe_lattice():
    def solve(mu):
        return jc.solve(
            jc.BoseHubbard(jc.Bethe(3), J=0.13, mu=mu, n_max=4), SMALL, beta=np.inf, key=KEY
        )

    found, clean = solve(jc.Disorder([0.5])), solve(0.5)
    for name in "energy", "density", "order_parameter", "occupation":
        np.testing.assert_allclose(getattr(found, name), getattr(clean, name), atol=3e-5)
    assert found.distribution.typical_order_parameter.value == pytest.approx(
        clean.order_parameter.value, abs=3e-5
    )
    slope = (solve(0.501).density.value - solve(0.499).density.value) / 0.002
    assert found.diagnostics["compressibility"].value == pytest.approx(slope, rel=2e-3)
    assert jc.green(found, 1.0).value == pytest.approx(jc.green(clean, 1.0).value, abs=1e-4)


def test_the_atomic_glass_is_compressible(tmp_path):
    model = jc.BoseHubbard(jc.Bethe(3), J=1e-4, mu=BOX, n_max=3)
    found = jc.solve(model, jc.Bath(levels=3, sites=32), beta=np.inf, key=KEY)
    assert_within_errors(found.density, 1.2, largest_error=0.01)
    assert_within_errors(found.energy, -0.7 - 0.02, largest_error=2e-3)
    assert_within_errors(found.diagnostics["compressibility"], 1.0, largest_error=0.4)
    assert found.converged and found.order_parameter.value == 0
    jc.save(tmp_path / "glass.h5", found)
    np.testing.assert_array_equal(
        jc.green(jc.load(tmp_path / "glass.h5"), 1.0), jc.green(found, 1.0)
    )


@pytest.mark.slow
def test_a_random_chain_against_free_fermions():
    model = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=jc.Disorder.uniform(-1, 3), n_max=1)
    found = jc.solve(model, jc.Bath(levels=4, sites=16), beta=1.0, key=KEY)
    mu = np.random.default_rng(0).permutation(np.linspace(-1, 3, 1001)[:-1] + 0.002)
    fermions = trapped_fermions(mu, 1.0)
    assert_within_errors(
        found.density, fermions["density"].mean(), exact_error=3e-4, largest_error=3e-3
    )
    assert_within_errors(
        found.free_energy, fermions["free_energy"], exact_error=1e-3, largest_error=0.01
    )


def drifting(model):
    """Grows as J, and by a tenth with each factor of four in the size."""
    value = 20 * model.J.mean() * 1.1 ** (np.log(model.lattice.n_sites / 64) / np.log(4))
    return Symmetric(exact(value * (1 - 1e-3 * model.mu[0])), exact(1.0), 0.0, [])


def test_the_drift_with_size_is_reported_and_is_in_the_error(monkeypatch):
    def symmetric(model, _method, beta, key, _order):
        return stability.symmetric(Request(model, beta, key), 64, drifting)

    monkeypatch.setattr(transitions, "symmetric", symmetric)
    model = jc.BoseHubbard(jc.Bethe(3), J=0.05, mu=BOX, n_max=3)
    with pytest.warns(jc.ConvergenceWarning, match="drifts.*on 16 sites.*on 64"):
        growth = jc.stability(model, SMALL, beta=np.inf, key=KEY)
        root = jc.critical(model, SMALL, vary="J", bracket=(0.03, 0.08), beta=np.inf, key=KEY)
    assert (growth.value, growth.error) == pytest.approx((1.0, 1 - 1 / 1.1), abs=2e-3)
    assert (root.value, root.error) == pytest.approx((0.05, 0.05 * growth.error), rel=0.1)


def test_refusals():
    model = jc.BoseHubbard(jc.Bethe(3), J=0.05, mu=BOX, n_max=3)
    with pytest.raises(TypeError, match="needs a key"):
        jc.solve(model, SMALL, beta=1.0)
    with pytest.raises(ValueError, match="sites must be even and at least 12"):
        jc.solve(model, jc.Bath(sites=13), beta=1.0, key=KEY)
    with pytest.raises(TypeError, match="fixed density"):
        jc.critical(model, SMALL, vary="J", bracket=(0.01, 0.1), beta=1.0, density=1.0, key=KEY)


@pytest.mark.parametrize("share", [0.1, 0.002])
def test_the_error_covers_the_rounding_of_a_discrete_law(share):
    model = jc.BoseHubbard(
        jc.Bethe(1), J=1e-3, mu=jc.Disorder([0.5, 1.5], [1 - share, share]), n_max=3
    )
    for key in jax.random.split(KEY, 3):
        found = jc.solve(model, jc.Bath(levels=2, sites=4), beta=np.inf, key=key)
        assert_within_errors(found.density, 1 + share, largest_error=0.06)
        assert_within_errors(found.energy, -0.5 - 1.5 * share, largest_error=0.1)


def test_the_errors_of_sampling_are_small_and_cover_the_atomic_limit():
    model, beta, n = jc.BoseHubbard(jc.Bethe(1), J=1e-6, mu=BOX, n_max=4), 5.0, np.arange(5)
    mu = quantile(BOX, (np.arange(4000) + 0.5) / 4000)
    energies = n * (n - 1) / 2 - np.outer(mu, n)
    for key in jax.random.split(KEY, 3):
        found = jc.solve(model, jc.Bath(levels=2), beta=beta, key=key)
        free_energy = -logsumexp(-beta * energies, axis=1).mean() / beta
        assert_within_errors(found.free_energy, free_energy, largest_error=1e-4)
        density = np.mean(softmax(-beta * energies, axis=1) @ n)
        assert_within_errors(found.density, density, largest_error=2e-4)


@pytest.mark.slow
def test_the_warm_errors_include_the_truncation():
    """Without any width there is no noise of sampling to hide it."""

    def solve(mu, method):
        model = jc.BoseHubbard(jc.Bethe(3), J=0.13, mu=mu, n_max=4)
        return jc.solve(model, method, beta=12.0, key=KEY)

    found, clean = solve(jc.Disorder([0.5]), jc.Bath(sites=12)), solve(0.5, jc.Bath(7))
    for name in "free_energy", "energy", "density", "order_parameter":
        own = getattr(found, name)
        assert abs(own.value - getattr(clean, name).value) < 2 * own.error < 2e-2

"""Thermometry, on Monte Carlo images and on synthetic ones."""

import dataclasses
import functools
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import jaxcav as jc

IMAGES = json.loads((Path(__file__).parents[2] / "reference" / "images.json").read_text())
X = np.arange(22) - 10.5
TRAP = IMAGES["curvature"] * (X[:, None] ** 2 + X**2)
FIELD, MODEL = jc.MeanField(), jc.BoseHubbard(jc.Bethe(4), J=0.01, mu=0.5, n_max=6)
pytestmark = pytest.mark.filterwarnings("ignore:The array cuts")


@functools.cache
def truth(mu=0.6, beta=10.0):
    return jc.atoms.cloud(dataclasses.replace(MODEL, mu=mu), FIELD, TRAP, beta=beta)


def noisy(image, error, seed=0):
    return image + error * np.random.default_rng(seed).normal(size=image.shape)


@pytest.mark.parametrize("name", ["warm", pytest.param("cold", marks=pytest.mark.slow)])
def test_monte_carlo_images(name):
    image = IMAGES["images"][name]
    parity, error = (np.reshape(image[x], TRAP.shape) for x in ("parity", "error"))
    model = jc.BoseHubbard(jc.Bethe(4), J=image["J"], mu=1.5, n_max=4)
    found = jc.atoms.fit(model, jc.Bath(3), TRAP, parity=parity, error=np.hypot(error, 0.01))
    assert found.beta.value == pytest.approx(image["beta"], rel=0.03)
    assert found.mu.value == pytest.approx(image["mu"], abs=2e-3)


@pytest.mark.parametrize(("mu", "start"), [(0.6, 1.6), (0.6, -0.4), (1.4, 0.4)])
def test_from_a_lobe_away(mu, start):
    model, image = dataclasses.replace(MODEL, mu=start), truth(mu).parity.copy()
    image[:4], image[9, 9] = np.nan, np.nan
    found = jc.atoms.fit(model, FIELD, TRAP, parity=image, error=0.01)
    assert (found.mu.value, found.beta.value) == pytest.approx((mu, 10.0), rel=1e-3)
    np.testing.assert_allclose(found.cloud.density, truth(mu).density, atol=1e-3)
    assert found.converged and found.degrees_of_freedom == 18 * 22 - 3


@pytest.mark.parametrize(("mu", "seed"), [(0.4, 0), (0.4, 1), (0.4, 2), (2.4, 0)])
def test_lobes_that_differ_only_in_the_corners(mu, seed):
    model, x = dataclasses.replace(MODEL, J=0.003, mu=0.4), np.arange(25) - 12
    trap = 0.0045 * (x[:, None] ** 2 + x**2)
    gas = jc.atoms.cloud(dataclasses.replace(model, mu=mu), FIELD, trap, beta=20.0)
    found = jc.atoms.fit(model, FIELD, trap, parity=noisy(gas.parity, 0.03, seed), error=0.03)
    assert abs(found.mu.value - mu) < 3 * found.mu.error < 0.003 and found.converged
    exact = jc.atoms.cloud(
        dataclasses.replace(model, mu=found.mu.value), FIELD, trap, beta=found.beta.value
    )
    np.testing.assert_allclose(found.cloud.entropy, exact.entropy, atol=1e-3)


def test_lobes_that_look_alike():
    model, trap = dataclasses.replace(MODEL, J=0.001, mu=0.4), 0.8 * TRAP / TRAP.max()
    image = noisy(jc.atoms.cloud(model, FIELD, trap, beta=20.0).parity, 0.05)
    with pytest.warns(jc.ConvergenceWarning, match=r"cannot fix the lobe.*mu=0\.[34].*mu=2\.[34]"):
        assert not jc.atoms.fit(model, FIELD, trap, parity=image, error=0.05).converged


def test_labelled_images_are_read_by_name():
    trap = xarray.DataArray(TRAP + 0.01 * X, {"x": X, "y": X / 10})
    parity = trap.copy(data=jc.atoms.cloud(MODEL, FIELD, trap, beta=10.0).parity)
    error = 0.02 + 0.001 * (trap.x - X[0])
    turned = parity.T[::-1].assign_coords(y=np.float32(X[::-1] / 10))
    found = jc.atoms.fit(MODEL, FIELD, trap, parity=turned, error=error)
    assert (found.mu.value, found.beta.value) == pytest.approx((0.5, 10.0), rel=1e-3)
    np.testing.assert_array_equal(found.data["parity"], parity)
    np.testing.assert_array_equal(found.error[:, 3], error)
    with pytest.raises(ValueError, match="parity has the axes.*by position"):
        jc.atoms.fit(MODEL, FIELD, trap, parity=parity.rename(x="z"), error=0.02)
    with pytest.raises(ValueError, match="other coordinates on 'x'"):
        jc.atoms.fit(MODEL, FIELD, trap, parity=parity.assign_coords(x=X + 1), error=0.02)


def test_walls_and_infinite_errors():
    inside, error = (X[:, None] < 4) & (X < 6), np.full(TRAP.shape, 0.01)
    image = truth().parity * inside
    image[9, 9], image[10, 10], error[9, 9], error[10, 10] = np.nan, 7.0, np.inf, np.inf
    found = jc.atoms.fit(MODEL, FIELD, np.where(inside, TRAP, np.inf), parity=image, error=error)
    assert (found.mu.value, found.beta.value) == pytest.approx((0.6, 10.0), rel=1e-3)
    assert found.converged and found.degrees_of_freedom == TRAP.size - 4
    assert not found.cloud.density[~inside].any()


def test_the_covariance_is_that_of_the_exact_slopes():
    found = jc.atoms.fit(MODEL, FIELD, TRAP, density=truth().density, error=0.02)
    by_beta = (truth(beta=10.2).density - truth(beta=9.8).density).ravel() / 0.4
    slopes = np.array([by_beta, (truth(0.61).density - truth(0.59).density).ravel() / 0.02])
    exact = np.linalg.inv(slopes @ slopes.T) * 0.02**2
    sizes = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    np.testing.assert_allclose(found.covariance / sizes, exact / sizes, atol=0.01)


@pytest.mark.slow
def test_errors_are_honest():
    fits = [
        jc.atoms.fit(MODEL, FIELD, TRAP, parity=noisy(truth().parity, 0.04, seed), error=0.04)
        for seed in range(30)
    ]
    for name, exact in ("beta", 10.0), ("mu", 0.6):
        pulls = [(getattr(x, name).value - exact) / getattr(x, name).error for x in fits]
        assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.3


def test_what_the_data_cannot_tell():
    plateau = np.where(TRAP < 0.25, noisy(truth(beta=25.0).parity, 0.02), np.nan)
    with pytest.warns(jc.ConvergenceWarning) as caught:
        assert not jc.atoms.fit(MODEL, FIELD, TRAP, parity=plateau, error=0.02).converged
    assert any("cannot fix the temperature" in str(x.message) for x in caught)
    with pytest.warns(jc.ConvergenceWarning, match="does not fit.*Check J, U, trap"):
        jc.atoms.fit(MODEL, FIELD, TRAP + 0.01 * X, parity=truth().parity, error=0.02)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        ({}, TypeError, "parity or as density"),
        ({"parity": np.zeros((5, 22, 22))}, ValueError, "parity has shape.*average over the shots"),
        ({"parity": TRAP / 3, "error": np.ones(22)}, ValueError, "error has shape"),
        ({"parity": np.round(20 * TRAP), "error": 3.0}, ValueError, "Divide counts"),
        ({"density": np.round(20 * TRAP)}, ValueError, "Divide counts"),
        ({"parity": TRAP / 3, "error": 0.0}, ValueError, "error must be positive"),
        ({"parity": np.where(TRAP > 1, np.inf, 0.5)}, ValueError, "parity must be a mean"),
        ({"parity": np.nan * TRAP}, ValueError, "0 values"),
    ],
)
def test_bad_input(call, error, text):
    with pytest.raises(error, match=text):
        jc.atoms.fit(MODEL, FIELD, TRAP, **{"error": 0.02} | call)


def test_plots():
    plt.switch_backend("agg")
    image = noisy(truth().parity, 0.03)
    found = jc.atoms.fit(MODEL, FIELD, TRAP, parity=image, error=0.03)
    np.testing.assert_array_equal(jc.plot.image(found).images[0].get_array(), image.T)
    pulls = jc.plot.residuals(found).images[0].get_array()
    assert np.sum(pulls**2) == pytest.approx(found.chi_squared, rel=1e-3)
    radii, means = jc.plot.radial_profile(truth(), "density").lines[0].get_data()
    assert (radii[0], means[0]) == pytest.approx((0.5**0.5, truth().density[10, 10]))
    assert len(jc.plot.radial_profile(found).containers) == 1
    with pytest.raises(TypeError, match="no residuals"):
        jc.plot.residuals(truth())
    plt.close("all")

"""Printing and error analysis."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxcav as jc
from jaxcav._results.series import Average, autocorrelation_time, standard_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.25163, 0.00121, "0.2516(12)"),
        (-0.41518, 0.000996, "-0.4152(10)"),
        (12.34, 1.2, "12.3(12)"),
        (1234.0, 250.0, "1.23(25)e+03"),
        (5.7e-7, 1.2e-8, "5.70(12)e-07"),
        (-1e-12, 3e-7, "0.0(30)e-07"),
        (1.5, 0.0, "1.5"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_estimates_print_the_digits_their_error_supports(value, error, text):
    assert str(jc.Estimate(value, error)) == f"{jc.Estimate(value, error)}" == text


def test_estimates_convert():
    estimate = jc.Estimate(np.array([0.5, 0.25]), np.array([0.01, 0.02]))
    assert repr(estimate) == "[0.500(10), 0.250(20)]"
    assert np.asarray(estimate).tolist() == [0.5, 0.25]
    assert float(estimate[1]) == 0.25
    assert f"{estimate[0]:.3f}" == "0.500"


def correlated(rng, memory, shape):
    """Stationary AR(1) series of unit variance."""
    noise = rng.normal(size=(shape[0], shape[1] + 500)) * np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise)[:, 500:]


def test_autocorrelation_time():
    series = correlated(np.random.default_rng(0), 0.9, (1, 200_000))[0]
    assert autocorrelation_time(series) == pytest.approx(9.5, rel=0.06)


@pytest.mark.parametrize(("slow", "white"), [(1.0, 0.0), (0.2, 1.0), (0.0, 1.0)])
def test_errors_cover_slow_modes_even_under_white_noise(slow, white):
    rng = np.random.default_rng(1)
    runs = slow * correlated(rng, 0.95, (400, 800)) + white * rng.normal(size=(400, 800))
    pulls = [run.mean() / standard_error(run, slowest=19.5) for run in runs]
    assert np.std(pulls) == pytest.approx(1.0, abs=0.2)


def test_errors_of_ratios_and_products():
    rng, pulls = np.random.default_rng(2), []
    for _ in range(400):
        weights = rng.exponential(size=1000)
        mean = Average.of(weights, weights)  # ⟨w²⟩ / ⟨w⟩ = 2
        estimate = (mean * mean / Average.of(weights) - mean).estimate()
        pulls.append((estimate.value - 2) / estimate.error)
    assert np.std(pulls) == pytest.approx(1.0, abs=0.15)

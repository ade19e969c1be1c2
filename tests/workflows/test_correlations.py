"""Green functions, the density matrix and the gaps."""

from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import assert_within_errors, dimer, local_energies, point
from scipy.integrate import simpson

import jaxcav as jc
from jaxcav._results.flat_band import Band, flat_band_edge
from jaxcav._results.propagators import Measured, Sampled
from jaxcav._results.series import Average

KEYS = jax.random.split(jax.random.key(6), 4)
DIMER, BETA = jc.BoseHubbard(jc.Bethe(1), J=0.3, mu=0.6, n_max=5), 4.0
EXACT = dimer(0.3, local_energies(0.6, 1, 5), BETA)
TAU = np.array([0.0, 0.5, 2.0, 3.7, -1.0, -3.2, -1e-12])


@pytest.mark.parametrize("method, noise", [(jc.Bath(), 0), (jc.Population(size=2048), 0.01)])
def test_the_dimer_against_diagonalisation(method, noise):
    solution = jc.solve(DIMER, method, beta=BETA, key=KEYS[0])
    green = jc.green(solution, TAU, key=KEYS[1])
    assert_within_errors(green, EXACT.green(0, TAU), largest_error=noise)
    rho = [EXACT.mean(EXACT.a[0].T @ a) for a in EXACT.a]
    found = jc.density_matrix(solution, [0, 1], key=KEYS[2])
    assert_within_errors(found, rho, exact_error=1e-9, largest_error=noise)  # weights end at 1e-10

    n, times = np.array([0, 1, -5]), np.linspace(0, BETA - 1e-13, 8001)
    exact = simpson(np.exp(2j * np.pi * n[:, None] * times / BETA) * EXACT.green(0, times), x=times)
    found = jc.matsubara(solution, n, key=KEYS[3])
    for part in (np.real, np.imag):
        estimate = jax.tree.map(part, found)
        assert_within_errors(estimate, part(exact), exact_error=1e-9, largest_error=noise)


def test_mean_field_has_its_closed_forms():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.02, mu=0.3, n_max=5)
    mott = jc.solve(model, jc.MeanField(), beta=np.inf)
    expected = [2, 2 * np.exp(-0.7 * 1.5), np.exp(-0.3 * 2)]
    np.testing.assert_allclose(jc.green(mott, [0, 1.5, -2]), expected, rtol=1e-12)
    np.testing.assert_allclose(jc.spectrum(mott), [[-0.3, 0.7], [-1, 2]], rtol=1e-9)
    np.testing.assert_allclose([float(gap) for gap in jc.gaps(mott)], [0.7, 0.3], rtol=1e-9)
    np.testing.assert_allclose(jc.density_matrix(mott, range(3)), [1, 0, 0], atol=1e-12)
    fluid = jc.solve(point("C")[0], jc.MeanField(), beta=np.inf)
    assert float(jc.density_matrix(fluid, 7)) == pytest.approx(fluid.order_parameter.value**2)


@pytest.mark.parametrize("name", "ABC")
def test_the_bath_obeys_the_sum_rules(name):
    model, beta, _ = point(name)
    solution = jc.solve(model, jc.Bath(levels=3), beta=beta)
    n, condensate = solution.density.value, solution.order_parameter.value**2
    ends = jc.green(solution, [0, -1e-12, beta / 2]).value
    np.testing.assert_allclose(ends[:2], [1 + n, n], atol=1e-3 if name == "A" else 5e-4)
    assert ends[2] == pytest.approx(condensate, abs=1e-4 if name == "A" else 5e-3)
    assert jc.spectrum(solution).weights.sum() == pytest.approx(1, abs=1e-3)
    rho = jc.density_matrix(solution, [1, 2, 40]).value
    assert rho[0] == pytest.approx(-solution.kinetic_energy.value / (4 * model.J))
    assert rho[0] > rho[1] > rho[2] == pytest.approx(condensate, abs=1e-12)


def test_the_density_matrix_of_the_hard_core_chain():
    """By Jordan and Wigner, ρ_d is a Toeplitz determinant of the fermions' correlations."""
    solution = jc.solve(jc.BoseHubbard(jc.Bethe(2), J=1, mu=0.5, n_max=1), jc.Bath(4), beta=1.0)
    k = 2 * np.pi * np.arange(400) / 400
    signs = np.tanh((2 * np.cos(k) + 0.5) / 2)
    exact = [
        np.linalg.det(
            np.cos((np.arange(d)[:, None] - np.arange(d) + 1)[..., None] * k) @ signs / 400
        )
        / 2
        for d in range(1, 6)
    ]
    np.testing.assert_allclose(jc.density_matrix(solution, range(1, 6)), exact, rtol=2e-3)


def test_the_correlation_length_is_finite_at_the_transition():
    model, beta, _ = point("B")
    J = float(jc.critical(model, jc.Bath(3), vary="J", bracket=(0.04, 0.07), beta=beta))
    near, deep = (
        jc.solve(jc.BoseHubbard(jc.Bethe(4), J=x, mu=0.39, n_max=5), jc.Bath(3), beta=beta)
        for x in (J * (1 - 1e-4), J / 2)
    )
    assert near.order_parameter.value == 0
    assert float(jc.correlation_length(near)) == pytest.approx(1 / np.log(3), rel=3e-4)
    rho = jc.density_matrix(deep, [60, 61]).value
    assert float(jc.correlation_length(deep)) == pytest.approx(
        1 / np.log(rho[0] / rho[1]), rel=0.02
    )


@pytest.mark.parametrize("method", [jc.Bath(3), jc.Bath(), jc.BDMFT(2)], ids=repr)
def test_a_ground_state_has_one_correlation_length_throughout_its_lobe(method):
    models = (jc.BoseHubbard(jc.Bethe(3), J=0.05, mu=x, n_max=4) for x in (0.17, 0.4, 0.65))
    lengths = [float(jc.correlation_length(jc.solve(x, method, beta=np.inf))) for x in models]
    assert lengths == pytest.approx([lengths[1]] * 3, rel=1e-3)
    assert lengths[1] == pytest.approx(0.81, rel=0.03)


def test_that_length_is_the_decay_of_the_density_matrix():
    found = jc.solve(jc.BoseHubbard(jc.Bethe(3), J=0.05, mu=0.17, n_max=4), jc.Bath(3), beta=np.inf)
    rho = jc.density_matrix(found, [20, 21]).value * np.sqrt([20, 21])  # the saddle's prefactor
    assert float(jc.correlation_length(found)) == pytest.approx(
        1 / np.log(rho[0] / rho[1]), rel=0.01
    )


@pytest.mark.parametrize("levels", [1, 3])
def test_each_sublattice_of_a_solid_has_its_own_green_function(levels):
    model = jc.BoseHubbard(jc.Bethe(4, bipartite=True), J=0.05, mu=0.55, V=0.22, n_max=3)
    found = jc.solve(model, jc.Bath(levels), beta=np.inf)
    np.testing.assert_allclose(jc.green(found, -1e-12).value, found.density.value, atol=1e-6)


def test_a_file_without_blocks_has_correlations():
    found = jc.load(Path(__file__).parents[1] / "format_2" / "hub.h5")
    np.testing.assert_allclose(jc.green(found, -1e-12).value, found.density.value, atol=2e-3)
    row = jc.density_matrix(found, origin=0).value[1:]
    np.testing.assert_allclose(-2 * found.model.J * row, found.edge_kinetic_energy.value, rtol=0.02)


@pytest.mark.parametrize("n_max", [1, 5])
def test_both_bands_have_the_moments_of_the_exact_green_function(n_max):
    heights, small = local_energies(0.6, 1, n_max), 1e-6
    model = jc.BoseHubbard(jc.Bethe(1), J=0.3, mu=0.6, n_max=n_max)
    solution = jc.solve(model, jc.Bath(), beta=BETA)
    for sign, band in zip((1, -1), Band.both(solution, np.diff(heights)), strict=True):
        near, far = dimer(0.3, heights, BETA).green(0, sign * np.array([small, 2 * small]))
        np.testing.assert_allclose(band[:2], [near, (near - far) / small], rtol=1e-4)


@pytest.mark.parametrize(
    "mu, beta, trusted", [(0.1, 50, False), (0.3, 20, False), (0.39, 40, True), (0.2, 100, True)]
)
def test_the_other_bands_thermal_image_does_not_pass_for_width(mu, beta, trusted):
    atom = jc.solve(jc.BoseHubbard(jc.Bethe(4), J=0, mu=mu, n_max=5), jc.MeanField(), beta=beta)

    def measure(times):
        values = np.append(jc.green(atom, beta * times).value, 0.0)
        return Measured(Average.of(np.tile(values, (4, 1))), 0.5, 0.0, [])

    gaps, checks = Sampled(measure, atom, local_energies(mu, 1, 5)).gaps()
    assert all(check.passed for check in checks) == trusted
    for gap, check, exact in zip(gaps, checks, (1 - mu, mu), strict=True):
        assert not check.passed or abs(gap.value - exact) < gap.error + 1e-4


def test_gaps_scale_with_the_unit_of_energy():
    model = jc.BoseHubbard(jc.Bethe(4), J=2e-32, mu=3.3e-31, U=1e-30, n_max=5)
    found = jc.gaps(jc.solve(model, jc.MeanField(), beta=np.inf))
    np.testing.assert_allclose([float(gap) for gap in found], [6.7e-31, 3.3e-31], rtol=1e-9)


def test_the_flat_band_fit_finds_the_edge_and_its_error():
    times, rng = np.linspace(1, 10, 12), np.random.default_rng(0)
    band = 2 * np.exp(-np.outer(times, 0.2 + (np.arange(999) + 0.5) / 1665)).mean(axis=1)
    samples = band * (1 + 0.01 * rng.normal(size=(200, 64, 12)))
    edges = [flat_band_edge(times, Average.of(x), Band(2.0, 2 * 0.5), 0.5) for x in samples]
    pulls = [(edge.value - 0.2) / edge.error for edge in edges]
    assert abs(np.mean(pulls)) < 0.3 and 0.8 < np.std(pulls) < 1.25


def test_the_vacuum_has_the_band_of_one_boson():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=-0.6, n_max=5)
    empty = jc.solve(model, jc.Bath(3), beta=np.inf)
    energies, weights = jc.spectrum(empty)
    moments = [weights @ (energies - 0.6) ** k for k in (0, 2, 4)]
    np.testing.assert_allclose(moments, [1, 4 * 0.1**2, 28 * 0.1**4], rtol=1e-9)  # closed walks
    assert jc.gaps(empty).hole.value == np.inf and jc.correlation_length(empty).value == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", "AC")
def test_population_and_bath_agree(name):
    model, beta, _ = point(name)
    model = jc.BoseHubbard(model.lattice, J=model.J, mu=model.mu, n_max=5)
    sampled = jc.solve(model, jc.Population(size=4096), beta=beta, key=KEYS[0])
    bath, tau = jc.solve(model, jc.Bath(3), beta=beta), [0, 1, 3, beta / 2, -1, -3, -1e-12]
    for measure, where in (jc.green, tau), (jc.density_matrix, range(1, 5)):
        found, expected = measure(sampled, where, key=KEYS[1]), measure(bath, where).value
        assert_within_errors(found, expected, exact_error=2e-4, largest_error=0.02)
    if name == "A":
        for fitted, edge in zip(jc.gaps(sampled, key=KEYS[2]), jc.gaps(bath), strict=True):
            assert_within_errors(fitted, edge.value, exact_error=0.003, largest_error=0.01)


@pytest.mark.parametrize(
    "call, complaint",
    [
        (lambda s: jc.green(s, [1.001 * BETA]), "tau must lie between"),
        (lambda s: jc.green(s, []), "tau is empty"),
        (lambda s: jc.green(s.model, [0]), "solution must be a Solution"),
        (lambda s: jc.matsubara(s, [0.5]), "n must be whole numbers"),
        (lambda s: jc.density_matrix(s, [2]), "above 1 on the dimer"),
        (lambda s: jc.density_matrix(s, origin=0), "Pass distances and no origin"),
        (lambda s: jc.correlation_length(s), "no long distances"),
    ],
)
def test_bad_input(call, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        call(jc.solve(DIMER, jc.Bath(), beta=BETA))

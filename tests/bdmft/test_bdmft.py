"""B-DMFT against its limits: mean field, free bosons and large connectivity."""

import numpy as np
import pytest
from oracles import point

import jaxcav as jc

NAMES = ("free_energy", "energy", "kinetic_energy", "density", "order_parameter", "entropy")


def numbers(solution):
    return np.array([float(getattr(solution, name)) for name in NAMES])


@pytest.mark.parametrize("J, beta", [(0.1, 5.0), (0.02, 10.0), (0.05, np.inf)])
def test_no_hybridisation_is_mean_field(J, beta):
    model, methods = (
        jc.BoseHubbard(jc.Bethe(4), J=J, mu=0.4, n_max=5),
        (jc.BDMFT(0), jc.MeanField()),
    )
    solutions = [jc.solve(model, method, beta=beta) for method in methods]
    np.testing.assert_allclose(*map(numbers, solutions), atol=1e-6)
    np.testing.assert_allclose(*(jc.green(x, [0.7, -2]) for x in solutions), atol=1e-6)
    assert [float(jc.correlation_length(x)) for x in solutions] == [0, 0]


def test_it_is_exact_for_free_bosons():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.25, mu=-1.3, U=0, n_max=5)
    solution = jc.solve(model, jc.BDMFT(), beta=3.0)
    bosons = jc.exact.FreeBosons(model.lattice, J=0.25, mu=-1.3, beta=3.0)
    for name in ("free_energy", "energy", "density"):
        assert float(getattr(solution, name)) == pytest.approx(getattr(bosons, name), abs=3e-4)
    np.testing.assert_allclose(jc.green(solution, [1, -1]), bosons.green([1, -1]), atol=1e-3)
    edge = jc.critical(model, jc.BDMFT(), vary="mu", bracket=(-1.3, -0.99), beta=np.inf)
    assert float(edge) == pytest.approx(-1.0, abs=2e-4)


def test_orbitals_converge():
    model, beta, _ = point("C")
    two, three, four = (numbers(jc.solve(model, jc.BDMFT(n), beta=beta)) for n in (2, 3, 4))
    assert np.abs(three - four).max() < np.abs(two - four).max() < 1.5e-3
    above, below = (
        jc.solve(jc.BoseHubbard(model.lattice, J=0.1, mu=0.5 + x, n_max=5), jc.BDMFT(), beta=beta)
        for x in (1e-3, -1e-3)
    )
    assert (below.free_energy.value - above.free_energy.value) / 2e-3 == pytest.approx(
        four[3], abs=1e-4
    )


def test_its_error_falls_with_one_more_power_of_c():
    gaps = []
    for c in (4, 8):
        model = jc.BoseHubbard(jc.Bethe(c), J=0.4 / c, mu=0.5, n_max=5)
        methods = jc.Bath(3), jc.BDMFT(), jc.MeanField()
        exact, *others = (float(jc.solve(model, x, beta=np.inf).free_energy) for x in methods)
        gaps.append(np.abs(np.array(others) - exact))
    second, first = np.log2(gaps[0] / gaps[1])
    assert 1 < first < 1.3 and 2 < second < 2.6  # higher orders still steepen both


def test_order_sets_in_where_the_stability_is_one():
    model = point("B")[0]
    J = float(jc.critical(model, jc.BDMFT(2), vary="J", bracket=(0.04, 0.07), beta=40.0))
    below, above = (
        jc.solve(jc.BoseHubbard(model.lattice, J=J * x, mu=0.39, n_max=5), jc.BDMFT(2), beta=40.0)
        for x in (0.997, 1.003)
    )
    assert below.order_parameter.value == 0 and 0.01 < above.order_parameter.value < 0.15


def test_a_first_order_transition():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.2, mu=0, U=0, potential=[0, 1, 0.2, 30])
    assert jc.stability(model, jc.BDMFT(2), beta=np.inf).value < 1  # the vacuum is metastable
    assert jc.solve(model, jc.BDMFT(2), beta=np.inf).free_energy.value < -0.01


@pytest.mark.parametrize("settings", [{"max_steps": 2}, {"max_states": 50}])
def test_an_unfinished_point_says_so(settings):
    model, beta, _ = point("C")
    with pytest.warns(jc.ConvergenceWarning, match=f"Raise {next(iter(settings))}"):
        assert not jc.solve(model, jc.BDMFT(**settings), beta=beta).converged


@pytest.mark.parametrize(
    "orbitals, c, mu, beta",
    [(2, 4, 3.5, 2.0), (1, 4, 4.5, 2.0), (3, 3, 2.0, np.inf), (2, 4, 2.5, 1.0)],
)
def test_holes_among_hard_cores_are_like_particles(orbitals, c, mu, beta):
    few, many = (
        jc.solve(jc.BoseHubbard(jc.Bethe(c), J=1, mu=x, n_max=1), jc.BDMFT(orbitals), beta=beta)
        for x in (-mu, mu)
    )
    np.testing.assert_allclose(
        numbers(many) + [mu, mu, 0, 0, 0, 0],
        numbers(few) * [1, 1, 1, -1, 1, 1] + [0, 0, 0, 1, 0, 0],
        atol=1e-6,
    )


@pytest.mark.parametrize("orbitals", [2, 4])
@pytest.mark.parametrize("J, mu, n_max", [(1, -4.05, 1), (0.05, -0.21, 3)])
def test_the_vacuum_is_empty(orbitals, J, mu, n_max):
    model = jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, n_max=n_max)
    np.testing.assert_allclose(
        numbers(jc.solve(model, jc.BDMFT(orbitals), beta=np.inf)), 0, atol=1e-12
    )

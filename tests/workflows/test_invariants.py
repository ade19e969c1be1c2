"""The checks that every `solve` makes, on right solutions and on spoilt ones."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._results.invariants import invariants

LINE = jc.Graph([(0, 1), (1, 2)])
U = [[1, 0.4], [0.4, 1]]
MODELS = [
    jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=5),
    jc.BoseHubbard(jc.Bethe(4), J=1e-31, mu=5e-31, U=1e-30, n_max=5),
    jc.BoseHubbard(jc.Square(), J=1, mu=3.9, n_max=1),
    jc.BoseHubbard(jc.Bethe(4, bipartite=True), J=0.2, mu=0.3, V=0.5, n_max=1),
    jc.BoseHubbard(LINE, J=[1, 0.5], mu=[-0.3, 0.1, 0], V=[0.2, -0.1], n_max=1),
    jc.BoseMixture(LINE, J=[0.3, 0.2], mu=[0.2, 0.3], U=U, n_max=1),
]


def spoilt(solution, error=0.0, **changes):
    """`changes` are added to the values."""
    values = {name: getattr(solution, name).value + x for name, x in changes.items()}
    return dataclasses.replace(
        solution, **{name: jc.Estimate(x, 0 * x + error) for name, x in values.items()}
    )


@pytest.mark.parametrize("model", MODELS)
def test_each_impossible_number_is_named(model):
    J = float(np.max(model.J))
    beta, big = 5 / J, 30 * J
    solution = jc.solve(model, jc.MeanField(), beta=beta)
    assert solution.converged
    faults = {
        "not finite": {"order_parameter": np.nan},
        "sum of its parts": {"local_energy": 1e-3 * J},
        "e - TS": {"free_energy": -1e-3 * J},
        "add up to 1": {"occupation": 1e-4},
        "occupation is negative": {"occupation": -1},
        "entropy is negative": {"entropy": -2, "free_energy": 2 / beta},
        "between 0 and n_max": {"density": 5},
        "⟨a⟩² is more": {"order_parameter": 0.4},
        "kinetic energy is positive": {"kinetic_energy": big, "local_energy": -big},
        "kinetic energy is more": {"kinetic_energy": -big, "local_energy": big},
        "separate sites": dict.fromkeys(("free_energy", "energy", "local_energy"), big),
    }
    for text, changes in faults.items():
        check = invariants(spoilt(solution, **changes))
        assert not check.passed and text in check.complaint(), text


def test_errors_and_truncations_excuse_as_much_as_they_claim():
    solution = jc.solve(MODELS[0], jc.MeanField(), beta=np.inf)
    assert invariants(spoilt(solution, 1e-3, entropy=-3e-3)).passed
    assert not invariants(spoilt(solution, 1e-3, entropy=-1e-2)).passed
    for claim, passes in (1e-2, True), (1e-3, False):
        rough = dataclasses.replace(solution, diagnostics={"truncation": {"entropy": claim}})
        assert invariants(spoilt(rough, entropy=-3e-3)).passed == passes


def test_solve_warns_and_the_verdict_can_be_traced(monkeypatch, x64):
    right = jc.MeanField._solve

    def wrong(self, request):
        solution, checks = right(self, request)
        return spoilt(solution, order_parameter=1.0 * (request.beta > 15)), checks

    def converged(beta):
        return jc.solve(MODELS[0], jc.MeanField(), beta=beta).converged

    monkeypatch.setattr(jc.MeanField, "_solve", wrong)
    with pytest.warns(jc.ConvergenceWarning, match=r"⟨a⟩² is more.*, or use Bath\.$"):
        assert not converged(np.inf)
    assert jax.jit(jax.vmap(converged))(np.array([10, 20, np.inf])).tolist() == [True, False, False]


@pytest.mark.parametrize("model", MODELS[3:])
def test_every_kind_of_model_can_be_traced(model, x64):
    solution = jc.solve(model, jc.MeanField(), beta=np.inf)
    solution = dataclasses.replace(solution, diagnostics={})
    passed = jax.jit(lambda x: invariants(x).passed)
    assert passed(solution) and not passed(spoilt(solution, density=2))


@pytest.mark.parametrize(
    "J, mu, U", [(0, 0, 1), (0, 1, 1), (1, -4, 1), (1, -3.999999, 9), (1, 0.3, 1e17), (1, -1e9, 1)]
)
def test_bounds_that_are_reached_raise_no_alarm(J, mu, U):
    model = jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, U=U, n_max=5)
    for beta in 1e3, 1e14, np.inf:
        assert jc.solve(model, jc.MeanField(), beta=beta).converged


@pytest.mark.filterwarnings("ignore::jaxcav.ConvergenceWarning")
@pytest.mark.parametrize(
    "lattice, mu", [(jc.Square(), -3.981), (jc.Triangular(), -5.998), (jc.Square(), -4)]
)
def test_the_dilute_edge_of_a_real_lattice_is_possible_or_flagged(lattice, mu):
    found = jc.solve(jc.BoseHubbard(lattice, J=1, mu=mu, n_max=1), jc.Bath(3), beta=np.inf)
    n, a, K = (float(x) for x in (found.density, found.order_parameter, found.kinetic_energy))
    is_possible = max(a**2, -K / lattice.c) <= n + 1e-5 and found.free_energy <= 1e-5
    assert is_possible or not found.converged

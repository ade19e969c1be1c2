"""`Population` against exact answers and reference values."""

import dataclasses

import jax
import numpy as np
import oracles
import pytest
from oracles import assert_within_errors, point

import jaxcav as jc

QUICK = jc.Population(size=2048)


def solve(c, beta, method=QUICK, seed=0, init=None, **parameters):
    model = jc.BoseHubbard(jc.Bethe(c), **parameters)
    return jc.solve(model, method, beta=beta, key=jax.random.key(seed), init=init)


def assert_matches(solution, exact, largest_error):
    assert solution.converged
    for name, value in exact.items():
        scale = max(1.0, solution.beta) if name == "entropy" else 1.0
        assert_within_errors(getattr(solution, name), value, largest_error=largest_error * scale)


@pytest.mark.parametrize("kernel", ["auto", "jax"])
def test_dimer(kernel):
    potential = [0.0, 0.2, -0.1, 9.0]
    method = jc.Population(size=2048, kernel=kernel)
    solution = solve(1, 4.0, method, J=0.4, mu=0.6, U=1.3, potential=potential)
    exact = oracles.dimer(0.4, oracles.local_energies(0.6, 1.3, 3, potential), 4.0).observables()
    assert_matches(solution, exact | {"order_parameter": 0.0}, 2e-3)


@pytest.mark.parametrize(("mu", "beta"), [(0.5, 2.0), (-1.2, 3.0), (0.3, 0.2)])
def test_hard_core_chain(mu, beta):
    solution = solve(2, beta, J=1, mu=mu, n_max=1)
    assert_matches(solution, oracles.free_fermions(1, mu, beta), 3e-3 / min(beta, 1))


@pytest.mark.parametrize(("mu", "beta"), [(0.3, 5.0), (1.0, 5000.0)])
def test_atomic_limit(mu, beta):
    solution = solve(4, beta, J=0, mu=mu, n_max=3)
    exact = oracles.Diagonalised([oracles.local_energies(mu, 1, 3)], [], beta).observables()
    assert_matches(solution, exact | {"order_parameter": 0.0}, 0.0)


@pytest.mark.parametrize("n_max", [None, 3])
def test_a_huge_interaction_means_hard_cores(n_max):
    solution = solve(2, 2, J=1, mu=0.5, U=1e17, n_max=n_max)
    assert_matches(solution, oracles.free_fermions(1, 0.5, 2), 3e-3)


def test_cold_mott_insulator_follows_perturbation_theory():
    solution = solve(4, 5000, J=0.002, mu=0.4, n_max=3)
    second_order = -2 * 4 * 0.002**2
    exact = {"density": 1, "energy": second_order - 0.4, "kinetic_energy": 2 * second_order}
    assert_matches(solution, exact | {"order_parameter": 0}, 1e-5)
    assert solution.kinetic_energy.error < 0.02 * abs(second_order)


def test_empty_lattice():
    solution = solve(4, 1000, J=0.002, mu=-5, n_max=3)
    names = ("density", "energy", "free_energy", "order_parameter", "condensate_fraction")
    assert_matches(solution, dict.fromkeys(names, 0.0), 1e-5)


@pytest.mark.parametrize("name", [*(pytest.param(p, marks=pytest.mark.slow) for p in "ABG"), "C"])
def test_reference_points_with_default_settings(name):
    model, beta, reference = point(name)
    solution = jc.solve(model, jc.Population(), beta=beta, key=jax.random.key(0))
    assert solution.converged
    assert solution.energy.error < (5e-4 if name in "ABC" else 2e-3)

    # Near the tip the 1000-site graph is off by about as much as the 500-site one is off from it.
    finite_graph = 7e-4 if name in "AB" else 0.0
    measured = {"P0": solution.occupation[0], "P2": solution.occupation[2]}
    for field, (value, error) in reference["qmc"].items():
        estimate = measured[field] if field in measured else getattr(solution, field)
        assert_within_errors(estimate, value, exact_error=np.hypot(error, finite_graph / 3))
    bath = dict(reference.get("bath_3_levels", {}))
    if name == "A":  # three levels are 1e-4 off in the kinetic energy, which is ten errors
        bath["kinetic_energy"] = jc.solve(model, jc.Bath(), beta=np.inf).kinetic_energy.value
    for field, value in bath.items():
        truncation = 2e-3 if field == "order_parameter" and value else 2e-5 if value else 0.0
        assert_within_errors(getattr(solution, field), value, exact_error=truncation)
    if name == "B":
        assert solution.order_parameter.value == pytest.approx(0.25, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dimer", "chain", "superfluid"])
def test_errors_are_honest(case):
    if case == "dimer":
        run = {"c": 1, "beta": 4.0, "J": 0.3, "mu": 0.2, "potential": [0, 0, 0, 2.0]}
        V = oracles.local_energies(0.2, 1, 3, run["potential"])
        exact = oracles.dimer(0.3, V, 4.0).observables()
    elif case == "chain":
        run = {"c": 2, "beta": 2.0, "J": 1.0, "mu": 0.5, "n_max": 1}
        exact = oracles.free_fermions(1, 0.5, 2)
    else:
        run = {"c": 4, "beta": 20.0, "J": 0.1, "mu": 0.5, "n_max": 5}
        exact = point("C")[2]["bath_3_levels"]
    solutions = [solve(**run, seed=seed) for seed in range(48 if case == "superfluid" else 64)]
    for name in exact.keys() - {"occupation", "interaction_energy"}:
        estimates = [getattr(solution, name) for solution in solutions]
        pulls = np.array([(x.value - exact[name]) / x.error for x in estimates])
        assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.4, name


def test_the_seeds_of_a_condensate_survive_for_every_key():
    model, beta, _ = point("C")
    for key in jax.random.split(jax.random.key(0), 60):
        _, info = QUICK.step(model, beta, QUICK.init(model, beta, key), key)
        assert info.charged > 0.2


def test_warm_starts_cross_the_transition_and_change_temperature():
    insulator = solve(4, 50.0, J=0.02, mu=0.5, n_max=3)
    assert insulator.order_parameter.value == 0
    model, beta, reference = point("C")
    superfluid = jc.solve(model, QUICK, beta=beta, key=jax.random.key(1), init=insulator)
    assert_matches(superfluid, reference["bath_3_levels"], 0.01)
    back = solve(4, 50.0, seed=2, init=superfluid, J=0.02, mu=0.5, n_max=3)
    assert back.order_parameter.value == 0
    assert_within_errors(back.energy, insulator.energy.value, exact_error=insulator.energy.error)
    chain = solve(2, 2.0, init=superfluid, J=1, mu=0.5, n_max=1)
    assert_matches(chain, oracles.free_fermions(1, 0.5, 2) | {"order_parameter": 0}, 3e-3)


def test_a_warm_start_needs_no_warmup():
    model, beta, reference = point("C")
    first = jc.solve(model, QUICK, beta=beta, key=jax.random.key(0))
    method = jc.Population(size=2048, warmup=0, sweeps=128)
    second = jc.solve(model, method, beta=beta, key=jax.random.key(1), init=first)
    jumps = second.diagnostics["history"]["edge_jumps"]
    assert jumps[0] == pytest.approx(jumps.mean(), rel=0.1)
    assert_matches(second, reference["bath_3_levels"], 0.01)


def test_a_deliberately_bad_stand_in_changes_only_the_noise():
    model, beta, reference = point("C")
    tuned = jc.solve(model, QUICK, beta=beta, key=jax.random.key(0))
    bad = tuned.state.tuning._replace(gauge=np.float64(2.0), coherent=np.float64(0.0))
    start = dataclasses.replace(tuned, state=tuned.state._replace(tuning=bad))
    frozen = jc.Population(size=8192, warmup=0, sweeps=200)
    solution = jc.solve(model, frozen, beta=beta, key=jax.random.key(1), init=start)
    assert solution.state.tuning.gauge == 2.0
    assert solution.diagnostics["effective_sizes"][0] < 0.3 * 8192
    assert_matches(solution, reference["bath_3_levels"], 0.01)


@pytest.mark.parametrize(("name", "wrong"), [("C", {"J": 0.0555, "mu": 0.39}), ("A", {"J": 0.2})])
def test_a_wrong_guide_changes_only_the_warmup(name, wrong):
    """Too weak a condensate, and one where there is none."""
    model, beta, _ = point(name)
    model = dataclasses.replace(model, J=0.045) if name == "A" else model
    other = jc.solve(dataclasses.replace(model, **wrong, n_max=6), jc.Bath(3), beta=np.inf)
    solution = jc.solve(model, QUICK, beta=beta, key=jax.random.key(0), init=other)
    charged = solution.diagnostics["history"]["charged"]
    exact = jc.solve(model, jc.Bath(5), beta=np.inf)
    assert abs(charged[8:16].mean() - charged[-64:].mean()) > 0.05
    for name in "energy", "density", "order_parameter":
        assert_within_errors(getattr(solution, name), getattr(exact, name).value, exact_error=2e-5)


def test_near_a_transition_the_condensate_starts_at_its_size():
    model, beta, reference = point("B")
    with pytest.warns(jc.ConvergenceWarning):
        method = jc.Population(size=8192, max_sweeps=32)
        solution = jc.solve(model, method, beta=beta, key=jax.random.key(0))
    early = solution.diagnostics["history"]["order_parameter"][8:24].mean()
    assert early == pytest.approx(reference["bath_3_levels"]["order_parameter"], abs=0.04)


def test_no_pairing_ever_wipes_out_the_condensate(x64):
    """Over many more sweeps than trajectories, so that an accident of chance 1 / size shows."""
    model, method = jc.BoseHubbard(jc.Bethe(3), J=0.15, mu=0.4, n_max=5), jc.Population(size=256)
    start, keys = jax.random.key(0), jax.random.split(jax.random.key(1), 3000)
    state = method.init(model, 6.0, start)
    _, info = jax.lax.scan(lambda state, key: method.step(model, 6.0, state, key), state, keys)
    assert info.charged[20:].min() > 0.2

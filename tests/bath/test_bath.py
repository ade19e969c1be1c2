import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import assert_within_errors, point
from scipy.special import logsumexp

import jaxcav as jc
from jaxcav._bath.state import BathAnsatz
from jaxcav._bath.whole_star import irreps
from jaxcav._results.solution import OBSERVABLES

MODEL, BETA, REFERENCE = point("B")
THREE = jc.Bath(levels=3)


def solve(c, beta, method=THREE, **parameters):
    return jc.solve(jc.BoseHubbard(jc.Bethe(c), **parameters), method, beta=beta)


@pytest.mark.parametrize(("c", "levels"), [(1, 3), (2, 8), (3, 3), (4, 4), (6, 3)])
def test_irreps_fill_the_space_and_obey_the_algebra(c, levels):
    diagrams = list(irreps.diagrams(c, levels))
    assert sum(irreps.copies(d) * irreps.dimension(d) for d in diagrams) == levels**c
    x, y = np.random.default_rng(0).normal(size=(2, levels, levels))
    for irrep in map(irreps.irrep, diagrams):

        def summed(matrix, irrep=irrep):
            result = np.zeros((irrep.dimension,) * 2)
            np.add.at(
                result, (irrep.rows, irrep.columns), matrix.ravel()[irrep.generators] * irrep.values
            )
            return result

        commutator = summed(x) @ summed(y) - summed(y) @ summed(x)
        np.testing.assert_allclose(commutator, summed(x @ y - y @ x), atol=1e-11)


def test_free_energy_is_that_of_the_full_star():
    rng, J, beta = np.random.default_rng(1), MODEL.J, 3.0
    h, b, V = rng.random(3), rng.normal(size=(3, 3)), oracles.local_energies(0.39, 1, 5)

    def free_energy(first_h, first_b, count):
        def summed(x):
            places = ([x if i == j else np.eye(3) for i in range(count)] for j in range(count))
            return sum(functools.reduce(np.kron, factors) for factors in places)

        hop = np.kron(first_b.T, summed(b))
        H = np.diag(np.add.outer(first_h, np.diag(summed(np.diag(h)))).ravel()) - J * (hop + hop.T)
        return -logsumexp(-beta * np.linalg.eigvalsh(H)) / beta

    exact = free_energy(V, oracles.lowering(5), 4) - 2 * free_energy(h, b, 1)
    assert THREE.free_energy(MODEL, beta, BathAnsatz(h, b)) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    ("J", "mu", "beta"), [(0.1, 0.5, 3.0), (0.02, 0.5, 30.0), (0.045, 0.4, 80.0)]
)
def test_one_level_is_mean_field(J, mu, beta):
    bath, exact = (solve(4, beta, m, J=J, mu=mu, n_max=5) for m in (jc.Bath(1), jc.MeanField()))
    for name in OBSERVABLES:
        np.testing.assert_allclose(getattr(bath, name).value, getattr(exact, name).value, atol=1e-9)


@pytest.mark.parametrize("name", "ABC")
def test_three_levels_at_the_reference_points(name):
    model, beta, reference = point(name)
    solution = jc.solve(model, THREE, beta=beta)
    assert solution.converged
    # The reference is the stationary point of three levels, which lies within their truncation.
    for field, value in reference["bath_3_levels"].items():
        allowed = {"free_energy": 2e-5, "order_parameter": 5e-4}.get(field, 1e-4)
        assert getattr(solution, field).value == pytest.approx(value, abs=allowed if value else 0)
    paper = reference.get("paper_occupation", [])[:4]
    np.testing.assert_allclose(solution.occupation.value[: len(paper)], paper, rtol=0.03)


def test_the_ground_state_is_stationary_and_the_start_is_not(x64):
    slope = jax.jit(jax.grad(lambda x: THREE.free_energy(MODEL, np.inf, x)))
    solved, start = jc.solve(MODEL, THREE, beta=np.inf).state, THREE.init(MODEL, np.inf)
    assert np.abs(slope(solved).b).max() < 1e-9 < 1e-4 < np.abs(slope(start).b).max()


def test_a_symmetric_start_does_not_stick():
    insulator = solve(4, BETA, J=0.052, mu=0.39, n_max=5)
    assert insulator.order_parameter.value == 0
    solution = jc.solve(MODEL, THREE, beta=BETA, init=insulator)
    afresh = jc.solve(MODEL, THREE, beta=BETA).order_parameter.value
    assert solution.order_parameter.value == pytest.approx(afresh, abs=1e-9) and afresh > 0.25


@pytest.mark.parametrize(("J", "mu", "beta"), [(0, 1.0, 10.0), (0, 0.3, 1e4), (0.05, -1.0, 1e3)])
def test_where_hopping_does_nothing_levels_may_idle(J, mu, beta):
    solution = solve(4, beta, J=J, mu=mu, n_max=5)
    exact = oracles.Diagonalised([oracles.local_energies(mu, 1, 5)], [], beta).observables()
    assert solution.converged
    for name, value in exact.items():
        np.testing.assert_allclose(getattr(solution, name).value, value, atol=1e-9)


def test_hard_core_chain_converges_to_free_fermions():
    exact = oracles.free_fermions(1, 0.5, 2.0)
    solutions = [solve(2, 2.0, jc.Bath(levels), J=1, mu=0.5, n_max=1) for levels in (4, 8)]
    errors = [abs(x.free_energy.value - exact["free_energy"]) for x in solutions]
    assert errors[1] < 1e-8 < errors[0] < 1e-5
    for name, value in exact.items():
        assert getattr(solutions[1], name).value == pytest.approx(value, abs=3e-7)


@pytest.mark.parametrize("method", [jc.Bath(), jc.Bath(levels=6)])
@pytest.mark.parametrize("beta", [3.0, np.inf])
def test_dimer_is_exact(method, beta):
    potential = [0, 0.1, 0, 0, 9.0]
    solution = solve(1, beta, method, J=0.3, mu=0.6, potential=potential)
    exact = oracles.dimer(0.3, oracles.local_energies(0.6, 1, 4, potential), min(beta, 1e3))
    for name, value in exact.observables().items():
        np.testing.assert_allclose(getattr(solution, name).value, value, atol=1e-10)


@pytest.mark.slow
def test_mott_chain_against_a_ring():
    solution = solve(2, np.inf, jc.Bath(levels=8), J=0.1, mu=0.4, n_max=4)
    # Paths that wind round the ring cancel between the two twists.
    rings = [oracles.mott_ring_energy(0.1, 0.4, 4, 10, twist) for twist in (1, -1)]
    assert solution.energy.value == pytest.approx(np.mean(rings), abs=1e-6)


def test_two_more_levels_lower_the_free_energy_at_b():
    five = jc.solve(MODEL, jc.Bath(levels=5), beta=np.inf).free_energy.value
    assert five - REFERENCE["bath_3_levels"]["free_energy"] == pytest.approx(-1e-5, abs=1e-6)


@pytest.mark.slow
def test_the_ladder_agrees_with_population_when_hot(x64):
    def run(mu, method=jc.Bath(max_states=170)):  # noqa: B008
        model = jc.BoseHubbard(jc.Bethe(3), J=0.12, mu=mu, n_max=5)
        return jc.solve(model, method, beta=3.0, key=jax.random.key(0))

    bath, exact = run(0.4), run(0.4, jc.Population(size=32768))
    ladder, truncation = bath.diagnostics["ladder"], bath.diagnostics["truncation"]
    assert ladder["levels"].tolist() == [1, 3, 4]
    for name in ("free_energy", "energy", "density"):
        value = getattr(bath, name).value
        assert ladder[name][-1] == value
        assert truncation[name] < 1e-3
        assert_within_errors(getattr(exact, name), value, exact_error=truncation[name] / 4)
    slope = jax.grad(lambda mu: run(mu).free_energy.value)(0.4)
    assert float(slope) == pytest.approx(-bath.density.value, abs=1e-9)
    with pytest.warns(jc.ConvergenceWarning, match="Raise max_states"):
        assert not run(0.4, jc.Bath(tolerance=1e-9, max_states=170)).converged


def test_jit_and_vmap_with_zero_temperature_and_a_bad_point(x64):
    def outcome(J, mu, beta):
        solution = solve(3, beta, J=J, mu=mu, n_max=1)
        return solution.energy.value, solution.converged

    rows = [[0.2, 0.1, 10], [0.2, 0.1, 1e4], [0.2, 0.1, np.inf], [np.nan, 0, 1], [0.05, -0.2, 10]]
    energies, converged = jax.jit(jax.vmap(outcome))(*jnp.array(rows).T)
    assert converged.tolist() == [True, True, True, False, True]
    for row in 0, 4:
        assert energies[row] == pytest.approx(outcome(*rows[row])[0], abs=1e-8)
    assert energies[2] == pytest.approx(float(energies[1]), abs=1e-9)
    assert energies[2] < energies[0] - 1e-4


def test_refusals():
    with pytest.raises(ValueError, match="levels=13.*6000 states.*Lower levels"):
        solve(6, 1.0, jc.Bath(levels=13), J=0.1, mu=0)
    with pytest.raises(ValueError, match="levels=16.*amplitudes.*Lower levels"):
        solve(12, np.inf, jc.Bath(levels=16), J=0.03, mu=0)
    with pytest.raises(ValueError, match="not both"):
        jc.Bath(levels=3, tolerance=1e-3)
    with pytest.raises(ValueError, match="Raise max_states"):
        solve(6, 1.0, jc.Bath(max_states=5), J=0.1, mu=0)
    with pytest.raises(TypeError, match="ansatz must come from Bath.init"):
        THREE.free_energy(MODEL, BETA, np.eye(3))


def test_a_degenerate_atomic_ground_state_has_its_entropy():
    solution = solve(4, np.inf, J=0, mu=1.0, n_max=5)
    assert solution.converged
    assert solution.entropy.value == pytest.approx(np.log(2))
    assert solution.density.value == pytest.approx(1.5)


def test_the_pure_layer_takes_the_cutoff_that_solve_takes():
    model = jc.BoseHubbard(jc.Bethe(1), J=0.01, mu=0.5)
    solution = jc.solve(model, jc.Bath(), beta=1.0)
    assert solution.model.n_max > model.n_max
    value = jc.Bath().free_energy(model, 1.0, solution.state)
    assert value == pytest.approx(solution.free_energy.value, abs=1e-12)

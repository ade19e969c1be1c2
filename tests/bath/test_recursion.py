"""The compressed recursion: its pieces against whole matrices, and its answers at hard points."""

import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import point
from scipy.special import logsumexp

import jaxcav as jc
from jaxcav._bath.ground.eigenstates import lowest
from jaxcav._bath.ground.stars import Stars
from jaxcav._bath.network.message import BROKEN, Message, Symmetry, summed
from jaxcav._bath.solver import cell_for, unless_frozen
from jaxcav._bath.warm.pair import Pair
from jaxcav._files.checkpoints import CheckpointFile

SLOW = pytest.mark.slow
HARD = json.loads((Path(__file__).parents[2] / "reference" / "hard_points.json").read_text())


def hard_point(name):
    p = HARD["points"][name]
    return jc.BoseHubbard(jc.Bethe(p["c"]), J=p["J"], mu=p["mu"], n_max=p["n_max"]), p["beta"], p


def random_message(rng, levels, strength=1.0):
    """With two operators, as a mixture or an interaction between neighbours has."""
    h, *operators = rng.normal(size=(3, levels, levels))
    matrices = np.array([[h + h.T, *np.multiply(strength, operators)]])
    return Message(matrices, np.zeros((1, levels, 1), int))


def whole_star(site, neighbours):
    branches = [x.matrices[0] for x in (site, *neighbours)]

    def on(place, matrix):
        factors = (matrix if i == place else np.eye(len(x[0])) for i, x in enumerate(branches))
        return functools.reduce(np.kron, factors)

    hops = sum(
        on(0, a.T) @ on(place, b)
        for place, leg in enumerate(branches[1:], start=1)
        for a, b in zip(branches[0][1:], leg[1:], strict=True)
    )
    return sum(on(i, x[0]) for i, x in enumerate(branches)) - hops - hops.T


def test_the_ground_state_of_unlike_neighbours():
    rng = np.random.default_rng(0)
    site, legs = random_message(rng, 3), [random_message(rng, n, 0.2) for n in (4, 3, 3)]
    stars = Stars([*legs, site], (1, 2, 1, 1), np.ones(1))
    assert stars.size == 216  # large enough for the matrix-free solver
    (energy,), _ = lowest(stars, Symmetry(np.ones((2, 1), int), np.full((1, 1), BROKEN)), 1e-10)
    H = whole_star(site, [*legs, legs[1]])
    assert energy == pytest.approx(np.linalg.eigvalsh(H)[0], abs=1e-10)


def test_a_warm_star_and_its_response():
    rng = np.random.default_rng(1)
    site, legs = random_message(rng, 3), [random_message(rng, n, 0.2) for n in (2, 3, 2)]

    def star(centre):
        return Pair(summed([x.matrices for x in legs]), centre, 0.5, np.zeros((1, 36), int))

    exact = -0.5 * logsumexp(-2 * np.linalg.eigvalsh(whole_star(site, legs)))
    assert star(site.matrices).free_energy == pytest.approx([exact], abs=1e-11)
    change = 1e-5 * random_message(rng, 3).matrices
    rise = (star(site.matrices + change).slope() - star(site.matrices - change).slope()) / 2
    np.testing.assert_allclose(star(site.matrices).response(change, True), rise, atol=1e-11)


@pytest.mark.parametrize(
    "name", ["dilute", "rim", *(pytest.param(x, marks=SLOW) for x in ("edge", "hot", "cold"))]
)
def test_the_hard_points(name):
    model, beta, reference = hard_point(name)
    solution = jc.solve(model, jc.Bath(), beta=beta)
    for field, allowed in {"free_energy": 1e-4, "energy": 2e-4, "density": 2e-4}.items():
        value, error = reference[field]
        assert getattr(solution, field).value == pytest.approx(value, abs=allowed + 3 * error)
    assert (solution.order_parameter.value == 0) == (reference["order_parameter"][0] == 0)
    f, energy, entropy = (getattr(solution, x).value for x in ("free_energy", "energy", "entropy"))
    assert f == pytest.approx(energy - entropy / beta, abs=1e-12)


@pytest.mark.parametrize("levels", [2, 3, 4, pytest.param(6, marks=SLOW)])
def test_every_size_has_a_solution_on_the_rim_of_a_cloud(levels):
    model, beta, reference = hard_point("rim")
    solution = jc.solve(model, jc.Bath(levels), beta=beta)
    assert solution.converged and solution.order_parameter.value == 0
    allowed = 1e-3 if levels == 2 else 2e-4
    assert solution.density.value == pytest.approx(reference["density"][0], abs=allowed)


def test_no_false_condensate_in_a_warm_gas_or_on_a_chain():
    for c, J, mu, beta in (6, 0.0567, -0.2576, 8.4), (2, 0.2, 0.3, 8.0), (2, 0.2, 0.0, np.inf):
        solution = jc.solve(jc.BoseHubbard(jc.Bethe(c), J=J, mu=mu), jc.Bath(3), beta=beta)
        assert solution.converged and solution.order_parameter.value == 0


@pytest.mark.parametrize("name", [pytest.param("A", marks=SLOW), "C"])
def test_the_ground_state_to_a_millionth(name):
    model = point(name)[0]
    solution = jc.solve(model, jc.Bath(tolerance=1e-6), beta=np.inf)
    larger = jc.solve(model, jc.Bath(levels=16), beta=np.inf)
    assert solution.converged and larger.converged
    for field in "energy", "density":
        gap = abs(getattr(solution, field).value - getattr(larger, field).value)
        assert gap <= solution.diagnostics["truncation"][field] + 1e-9 <= 1e-6


@SLOW
def test_the_papers_critical_mu():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.02, mu=0.0, n_max=4)
    inside, outside = (
        jc.stability(jc.BoseHubbard(model.lattice, J=0.02, mu=mu, n_max=4), jc.Bath(), beta=50.0)
        for mu in (0.06486 - 1.5e-4, 0.06486 + 1.5e-4)
    )
    assert inside.value > 1 > outside.value


def test_the_compressed_response_on_the_hard_core_chain():
    """By Jordan and Wigner, ρ_2 follows from the fermions' correlations at distances 0 to 2."""
    solution = jc.solve(jc.BoseHubbard(jc.Bethe(2), J=1, mu=0.5, n_max=1), jc.Bath(5), beta=1.0)
    k = 2 * np.pi * np.arange(400) / 400
    signs = np.cos(np.arange(3)[:, None] * k) @ np.tanh((2 * np.cos(k) + 0.5) / 2) / 400
    exact = (signs[1] ** 2 - signs[0] * signs[2]) / 2
    assert jc.density_matrix(solution, 2).value == pytest.approx(exact, rel=1e-3)


@SLOW
def test_correlations_beyond_the_whole_star():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.06, mu=0.1, n_max=3)
    three = jc.solve(model, jc.Bath(3), beta=12.0)
    five = jc.solve(model, jc.Bath(max_states=330), beta=12.0)
    assert five.diagnostics["levels"] == 5
    for measure, where in (jc.green, [0, 2, -2]), (jc.density_matrix, [1, 2, 3, 6]):
        np.testing.assert_allclose(measure(five, where).value, measure(three, where), atol=6e-3)
    assert float(jc.green(five, 0)) == pytest.approx(1 + five.density.value, abs=1e-3)


def test_a_stored_bath_serves_as_a_start():
    stored = jc.load(Path(__file__).parents[1] / "format_1" / "bath.h5")
    for method in jc.Bath(3), jc.Bath(4):
        cold, warm = (
            jc.solve(stored.model, method, beta=stored.beta, init=x) for x in (None, stored)
        )
        assert warm.energy.value == pytest.approx(cold.energy.value, abs=1e-8)
    again = jc.solve(stored.model, stored.method, beta=stored.beta, init=stored)
    assert again.energy.value == pytest.approx(stored.energy.value, abs=1e-4)  # two levels: 1e-3


@pytest.mark.parametrize("beta", [20.0, np.inf])
def test_a_start_from_the_vacuum_does_not_stick(beta):
    def solve(mu, beta, init=None):
        model = jc.BoseHubbard(jc.Bethe(4), J=0.08, mu=mu, n_max=4)
        return jc.solve(model, jc.Bath(3), beta=beta, init=init)

    warm = solve(-0.2, beta, init=solve(-1.5, np.inf))
    assert warm.energy.value == pytest.approx(solve(-0.2, beta).energy.value, abs=1e-9)


@pytest.mark.parametrize("beta", [2000.0, np.inf])
def test_hopping_can_favour_a_filling_that_a_lone_site_does_not(beta):
    def solve(height):
        potential = [0, 0.5, 0.6, height, 0.9, 3]
        model = jc.BoseHubbard(jc.Bethe(4), J=0.03, U=0, mu=0, potential=potential)
        return jc.solve(model, jc.Bath(3), beta=beta)

    second_order = -4 * 0.03**2 * 12 / (0.6 + 0.9 - 2 * 0.01)
    assert solve(0.01).free_energy.value == pytest.approx(0.01 + second_order, abs=1e-3)
    assert solve(0.05).density.value == pytest.approx(0, abs=1e-6)
    if np.isinf(beta):
        assert solve(0.028).density.value == pytest.approx(3, abs=1e-3)  # it gains 0.03
    else:
        with pytest.warns(jc.ConvergenceWarning, match="a phase was missed"):
            solve(0.028)


def test_a_huge_interaction_is_a_hard_core():
    soft, hard = (
        jc.solve(jc.BoseHubbard(jc.Bethe(4), J=1, mu=0, **x), jc.Bath(), beta=np.inf)
        for x in ({"U": 1e8, "n_max": 3}, {"n_max": 1})
    )
    assert soft.energy.value == pytest.approx(hard.energy.value, abs=1e-6)


def test_one_size_cannot_meet_a_tolerance_on_the_stability():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.05, mu=0.39, n_max=4)
    with pytest.warns(jc.ConvergenceWarning, match="stability.*Raise max_states"):
        jc.stability(model, jc.Bath(tolerance=1e-9, max_states=120), beta=10.0)


def test_many_levels_beside_a_transition():
    model = jc.BoseHubbard(jc.Bethe(3), J=0.0342345, mu=0.7879514, n_max=6)
    five, eleven = (jc.solve(model, jc.Bath(x), beta=np.inf).order_parameter for x in (5, 11))
    assert 0.02 < eleven.value < five.value < 0.04


def test_an_interrupted_ladder_ends_on_the_same_numbers(tmp_path, monkeypatch):
    model, path, keep = point("B")[0], tmp_path / "run.h5", CheckpointFile.keep

    def keep_and_stop(file, stage, progress):
        keep(file, stage, progress)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CheckpointFile, "keep", keep_and_stop)
        jc.solve(model, jc.Bath(), beta=np.inf, checkpoint=path)
    resumed = jc.solve(model, jc.Bath(), beta=np.inf, checkpoint=path)
    assert resumed.energy.value == jc.solve(model, jc.Bath(), beta=np.inf).energy.value


def test_a_released_checkpoint_resumes(tmp_path):
    """Commit 86b2adf wrote it, and was stopped after its first rung."""
    path = shutil.copy(Path(__file__).with_name("unfinished_format_1.h5"), tmp_path)
    model, _, reference = point("B")
    energy = jc.solve(model, jc.Bath(), beta=np.inf, checkpoint=path).energy.value
    assert energy == pytest.approx(reference["bath_3_levels"]["free_energy"], abs=3e-5)
    assert jc.load(path).energy.value == energy


def test_bound_pairs_are_not_taken_for_frozen():
    """Their hopping is of second order, so βJ says nothing of their gap."""

    def is_frozen(potential):
        model = jc.BoseHubbard(jc.Bethe(6), J=0.01, mu=0.5, potential=potential)
        return unless_frozen(cell_for(model, np.asarray(2000.0))).temperature.is_zero

    assert is_frozen([0, 0, 0, 0]) and not is_frozen([0, 2, 0, 9])


def test_plain_numbers_compile_nothing():
    compiled = []

    def note(event, _seconds, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jc.solve(jc.BoseHubbard(jc.Bethe(3), J=0.1, mu=0.3, n_max=4), jc.Bath(3), beta=3.0)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        jc.solve(jc.BoseHubbard(jc.Bethe(5), J=0.02, mu=0.3, n_max=11), jc.Bath(), beta=np.inf)
        assert not compiled
        jax.jit(lambda x: 11 * x)(np.ones(11))
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)

"""Several species."""

import numpy as np
import pytest
from oracles import Diagonalised, local_energies

import jaxcav as jc

pytestmark = pytest.mark.filterwarnings("ignore:The occupation n_max")
COLD, FIELD = np.inf, jc.MeanField()


@pytest.mark.parametrize(
    ("beta", "method", "allowed"), [(COLD, jc.Bath(), 1e-6), (3.0, jc.Bath(6), 3e-4)]
)
def test_a_tree_against_diagonalisation(beta, method, allowed):
    """Each site of the mixture is two sites of one species, joined by a V."""
    rng, edges = np.random.default_rng(4), [(0, 1), (1, 2)]
    J, mu = rng.uniform(0.1, 0.3, (2, 2)), rng.uniform(0.0, 0.6, (3, 2))
    bonds = [(2 * i + s, 2 * j + s, J[e, s]) for e, (i, j) in enumerate(edges) for s in (0, 1)]
    bonds += [(2 * i, 2 * i + 1, 0.0) for i in range(3)]
    exact = Diagonalised(
        [local_energies(x, 1, 1) for x in mu.ravel()], bonds, min(beta, 1e6), [0] * 4 + [0.4] * 3
    )
    model = jc.BoseMixture(jc.Graph(edges), J=J, mu=mu, U=[[1, 0.4], [0.4, 1]], n_max=1)
    found = jc.solve(model, method, beta=beta)
    for name in "free_energy", "energy", "kinetic_energy":
        assert getattr(found, name).value == pytest.approx(
            2 * exact.observables()[name], abs=allowed
        )
    np.testing.assert_allclose(
        found.density.value.ravel(), [exact.occupation(x)[1] for x in range(6)], atol=3 * allowed
    )
    assert found.occupation.value.shape == (3, 2, 2) and found.converged


@pytest.mark.parametrize(
    ("method", "alone", "allowed"), [(FIELD, FIELD, 1e-9), (jc.Bath(9), jc.Bath(5), 5e-4)], ids=repr
)
def test_species_that_do_not_interact_are_apart(method, alone, allowed):
    J, mu = [0.04, 0.15], [0.4, 0.6]
    found = jc.solve(
        jc.BoseMixture(jc.Bethe(3), J=J, mu=mu, U=np.eye(2), n_max=(2, 3)), method, beta=COLD
    )
    apart = [
        jc.solve(jc.BoseHubbard(jc.Bethe(3), J=J[s], mu=mu[s], n_max=2 + s), alone, beta=COLD)
        for s in (0, 1)
    ]
    assert found.energy.value == pytest.approx(sum(x.energy.value for x in apart), abs=allowed)
    np.testing.assert_allclose(
        found.occupation, np.outer(*(x.occupation.value for x in apart)), atol=4 * allowed
    )
    assert found.order_parameter.value == pytest.approx(
        [0, apart[1].order_parameter.value], rel=10 * allowed, abs=0
    )


def test_deep_in_the_insulator_it_is_a_spin_model():
    """At second order the species are a spin: hard cores that hop by 2J²/U_12 and have a V."""
    J, between, c = 0.01, 0.6, 3
    hop, alike, unlike = 2 * J**2 / between, -4 * J**2, -2 * J**2 / between
    V = 2 * (alike - unlike)
    spins = jc.BoseHubbard(jc.Bethe(c), J=hop, mu=c * V / 2, V=V, n_max=1)
    expected = jc.solve(spins, jc.Bath(3), beta=COLD).energy.value + c * alike / 2
    model = jc.BoseMixture(jc.Bethe(c), J=J, mu=0.3, U=[[1, between], [between, 1]], n_max=2)
    found = jc.solve(model, jc.Bath(9), beta=COLD)
    assert found.energy.value + 0.3 == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(found.density, 0.5, atol=1e-3)
    assert not found.order_parameter.value.any() and not found.diagnostics["separates"]


@pytest.mark.parametrize("method", [FIELD, jc.Bath(3)], ids=repr)
def test_a_strong_repulsion_separates_them(method):
    def solve(between, mu):
        model = jc.BoseMixture(jc.Bethe(3), J=0.15, mu=mu, U=[[1, between], [between, 1]], n_max=3)
        return jc.solve(model, method, beta=COLD)

    with pytest.warns(jc.ConvergenceWarning, match="species separate"):
        assert not solve(1.5, 0.3).converged
    chosen, mixed = solve(1.5, [0.3, 0.31]), solve(0.5, 0.3)
    assert (
        chosen.diagnostics["separates"] and chosen.density.value[0] < 1e-6 < chosen.density.value[1]
    )
    assert not mixed.diagnostics["separates"] and np.ptp(mixed.density.value) < 1e-2


def test_a_dilute_mixture_separates_too():
    model = jc.BoseMixture(jc.Bethe(3), J=0.15, mu=-0.43, U=[[1, 1.5], [1.5, 1]], n_max=3)
    with pytest.warns(jc.ConvergenceWarning, match="species separate"):
        assert jc.solve(model, FIELD, beta=COLD).density.value.sum() < 0.05


@pytest.mark.parametrize("beta", [COLD, 3000.0])
def test_exchange_separates_the_species_of_an_insulator(beta):
    """Like neighbours gain 4J²/U, and unlike ones at most 4J²/U_12. Each phase is one species."""

    def solve(mu):
        model = jc.BoseMixture(jc.Bethe(3), J=0.03, mu=mu, U=[[1, 1.5], [1.5, 1]], n_max=3)
        return jc.solve(model, jc.Bath(), beta=beta)

    with pytest.warns(jc.ConvergenceWarning, match="species separate"):
        found = solve(0.4)
    alone = jc.solve(jc.BoseHubbard(jc.Bethe(3), J=0.03, mu=0.4, n_max=3), jc.Bath(), beta=COLD)
    assert found.energy.value == pytest.approx(alone.energy.value, abs=2e-6)
    if beta == COLD:
        for more in np.eye(2):
            chosen = solve(0.4 + 1e-4 * more)
            assert chosen.converged and chosen.density.value == pytest.approx(more, abs=1e-6)


def test_exchange_makes_unlike_hard_cores_alternate():
    """Unlike neighbours gain (J_1² + J_2²)/U_12, and swap by 2 J_1 J_2/U_12."""
    J, c, two = np.array([0.02, 0.004]), 4, jc.Bethe(4, bipartite=True)
    V, parameters = 2 * J @ J, {"J": J, "mu": 0.5, "U": np.ones((2, 2)), "n_max": 1}
    spins = jc.BoseHubbard(two, J=2 * J.prod(), mu=c * V / 2, V=V, n_max=1)
    expected = jc.solve(spins, jc.Bath(), beta=COLD)
    found = jc.solve(jc.BoseMixture(two, **parameters), jc.Bath(), beta=COLD)
    assert found.converged and not found.diagnostics["separates"]
    assert found.energy.value + 0.5 == pytest.approx(expected.energy.value, rel=0.01)
    assert np.sort(found.density.value[:, 0]) == pytest.approx(
        np.sort(expected.density.value), abs=3e-3
    )
    with pytest.warns(jc.ConvergenceWarning, match="species alternate.*bipartite=True"):
        assert not jc.solve(
            jc.BoseMixture(jc.Bethe(c), **parameters), jc.Bath(3), beta=COLD
        ).converged


def test_one_site_does_not_pass_off_alternating_species_as_uniform():
    """Three levels have a false fixed point here, 0.02 below the true energy."""
    U = [[1, 1.14], [1.14, 1]]
    model = jc.BoseMixture(jc.Bethe(3), J=[0.1116, 0.0943], mu=[0.7605, 0.761], U=U, n_max=1)
    with pytest.warns(jc.ConvergenceWarning, match="species alternate"):
        rough, fine = (jc.solve(model, jc.Bath(x), beta=COLD).energy.value for x in (3, None))
    classical = -0.76075 - 1.5 * (model.J**2).sum() / 1.14
    assert rough == pytest.approx(classical, abs=1e-3) and fine < rough


def test_a_superfluid_that_drives_out_the_other_species():
    U, cutoff = [[1, 1.05], [1.05, 1]], {"n_max": 1}
    model = jc.BoseMixture(jc.Bethe(3), J=[0.0811, 0.0209], mu=[0.1287, 0.1231], U=U, **cutoff)
    alone = jc.BoseHubbard(jc.Bethe(3), J=0.0811, mu=0.1287, **cutoff)
    found, expected = (jc.solve(x, jc.Bath(), beta=COLD) for x in (model, alone))
    assert found.converged
    assert found.density.value == pytest.approx([expected.density.value, 0], abs=1e-4)


def test_files_scans_and_cutoffs(tmp_path):
    model = jc.BoseMixture(jc.Bethe(4), J=0.02, mu=[0.5, 1.4], U=[[1, -0.2], [-0.2, 1]])
    found = jc.solve(model, FIELD, beta=20.0)
    assert found.converged and found.model.n_max[1] > found.model.n_max[0] >= 3
    jc.save(tmp_path / "two.h5", found)
    assert repr(jc.load(tmp_path / "two.h5")) == repr(found)
    grid = jc.scan(model, FIELD, beta=20.0, J=[0.01, 0.02], path=tmp_path / "two.nc")
    assert grid["occupation"].dims == ("J", "n_0", "n_1")
    np.testing.assert_allclose(grid["density"].values[1], found.density.value)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"U": [[1, 0.1], [0.2, 1]]}, "U must be symmetric"),
        ({"U": [1, 1]}, "Pass a square matrix"),
        ({"J": [0.1, 0.1, 0.1]}, "J has shape .3,., but U is for 2 species"),
        ({"n_max": [2, 2, 2]}, "n_max has 3 entries"),
        ({"n_max": 30}, "961 states"),
        ({"U": [[1, -1.2], [-1.2, 1]]}, "attraction in U.*collapse"),
    ],
)
def test_bad_input(changes, complaint):
    with pytest.raises(ValueError, match=complaint):
        jc.BoseMixture(jc.Bethe(3), **{"J": 0.1, "mu": 0.5, "U": np.eye(2)} | changes)


def test_a_start_without_the_order_of_one_species_still_tries_it():
    U, parameters = [[1, 0.5709], [0.5709, 1]], {"J": [1.0, 0.7738], "mu": [-2.051, -2.148]}
    model = jc.BoseMixture(jc.Bethe(3, bipartite=True), **parameters, U=U, n_max=1)
    assert jc.stability(model, jc.Bath(5), beta=2.03).value > 1
    assert jc.solve(model, jc.Bath(5), beta=2.03).order_parameter.value[0, 0] > 0.05

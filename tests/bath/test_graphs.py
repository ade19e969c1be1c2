"""`Bath` on a given graph."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from oracles import Diagonalised, local_energies, point, trapped_fermions

import jaxcav as jc
from jaxcav._bath.network import layout
from jaxcav._bath.search import phases
from jaxcav._model.topology import topology_of
from jaxcav._support import memory

pytestmark = pytest.mark.filterwarnings("ignore:The occupation n_max", "ignore:.*has not converged")
THREE, COLD = jc.Bath(levels=3), np.inf
LATTICES = json.loads((Path(__file__).parents[2] / "reference" / "lattices.json").read_text())


def graph(g):
    return jc.Graph.from_networkx(g)


K4, K5 = graph(nx.complete_graph(4)), graph(nx.complete_graph(5))


def sound(solution):
    assert all("n_max" in complaint for complaint in solution.diagnostics["warnings"])
    return solution


def forest(edges, sites, seed, beta, n_max=2):
    rng = np.random.default_rng(seed)
    J, mu = rng.uniform(0.05, 0.25, len(edges)), rng.uniform(-0.2, 1.2, sites)
    J[4:], U = 0.0, rng.uniform(0.7, 1.5, sites)
    V = [local_energies(*pair, n_max) for pair in zip(mu, U, strict=True)]
    exact = Diagonalised(V, [(*x, y) for x, y in zip(edges, J, strict=True)], min(beta, 1e6))
    return jc.BoseHubbard(jc.Graph(edges, sites), J=J, mu=mu, U=U, n_max=n_max), exact


@pytest.mark.parametrize(
    ("beta", "method", "allowed"), [(COLD, jc.Bath(), 1e-7), (4.0, jc.Bath(5), 3e-4)]
)
def test_a_tree_against_diagonalisation(beta, method, allowed):
    model, exact = forest([(0, 1), (1, 2), (1, 3), (3, 4)], 5, 3, beta)
    found, tau = sound(jc.solve(model, method, beta=beta)), np.array([0, 1.5, -0.5])
    for name in "free_energy", "energy", "kinetic_energy", "entropy":
        assert getattr(found, name).value == pytest.approx(exact.observables()[name], abs=allowed)
    pairs = [
        (found.occupation, [exact.occupation(site) for site in range(5)]),
        (found.edge_kinetic_energy, list(map(exact.mean, exact.hops))),
        (jc.density_matrix(found, origin=4), [exact.mean(exact.a[4].T @ x) for x in exact.a]),
    ]
    for values, expected in pairs:
        np.testing.assert_allclose(values, expected, atol=10 * allowed)
    green = [exact.green(site, tau) for site in range(5)]
    np.testing.assert_allclose(jc.green(found, tau), green, atol=5e-4)
    assert not found.order_parameter.value.any()


@pytest.mark.parametrize("beta", [COLD, 3.0])
def test_junctions_idle_edges_and_lone_sites(beta, monkeypatch):
    monkeypatch.setattr(layout, "_LIMITS", dict.fromkeys((True, False), (1, 2)))
    monkeypatch.setattr(layout, "_layout", layout.Layout)
    model, exact = forest([(0, 1), (0, 2), (0, 3), (0, 4), (4, 5)], 7, 5, beta, n_max=1)
    found = sound(jc.solve(model, jc.Bath(4), beta=beta))
    assert len(found.state.pools["blocks"]["h"]) == 4
    assert found.energy.value == pytest.approx(exact.observables()["energy"], abs=2e-5)
    row = [exact.mean(exact.a[1].T @ x) for x in exact.a]
    np.testing.assert_allclose(jc.density_matrix(found, origin=1), row, atol=1e-3)


def test_a_hub_costs_as_much_as_its_edges():
    def states(degree):
        found = layout.Layout(topology_of(graph(nx.star_graph(degree))), 3, 5, False, False)
        return list(map(found.size, found.stars))

    assert max(states(200)) == max(states(20)) <= 200
    assert sum(states(200)) < 12 * sum(states(20))


def test_without_edges_degenerate_sites_have_their_entropy():
    found = jc.solve(jc.BoseHubbard(jc.Graph([], 2), J=0.1, mu=[1.0, 0.5]), jc.Bath(), beta=COLD)
    np.testing.assert_allclose(found.density, [1.5, 1.0])
    assert found.entropy.value == pytest.approx(np.log(2) / 2)


@pytest.mark.parametrize("name", "ABC")
def test_a_regular_graph_is_the_bethe_lattice(name):
    uniform = point(name)[0]
    model = jc.BoseHubbard(K5, J=uniform.J, mu=uniform.mu, n_max=uniform.n_max)
    found, exact = (jc.solve(x, THREE, beta=COLD) for x in (model, uniform))
    for field in "energy", "kinetic_energy", "density", "order_parameter":
        np.testing.assert_allclose(getattr(found, field), getattr(exact, field).value, atol=2e-5)
    assert found.converged and found.order_parameter.value.any() == (name != "A")
    np.testing.assert_allclose(
        jc.green(found, [2.0, -2.0])[3], jc.green(exact, [2.0, -2.0]), atol=2e-5
    )


def test_components_have_phases_of_their_own():
    both = graph(nx.disjoint_union(nx.complete_graph(4), nx.complete_graph(4)))
    J, beta = [0.15, 0.06], 10.0
    found = jc.solve(jc.BoseHubbard(both, J=np.repeat(J, 6), mu=0.4, n_max=3), THREE, beta=beta)
    exact = [
        jc.solve(jc.BoseHubbard(jc.Bethe(3), J=x, mu=0.4, n_max=3), THREE, beta=beta) for x in J
    ]
    for name in "density", "order_parameter":
        expected = np.repeat([getattr(x, name).value for x in exact], 4)
        np.testing.assert_allclose(getattr(sound(found), name), expected, rtol=3e-3)
    assert found.free_energy.value == pytest.approx(
        np.mean([x.free_energy.value for x in exact]), abs=5e-5
    )


def test_hard_cores_in_a_trap():
    mu = 1.5 - 4 * np.linspace(-1, 1, 10) ** 2
    model = jc.BoseHubbard(graph(nx.path_graph(10)), J=1.0, mu=mu, n_max=1)
    found = jc.solve(model, jc.Bath(), beta=2.0)
    for name, value in trapped_fermions(mu, 2.0).items():
        np.testing.assert_allclose(getattr(found, name), value, atol=2e-4)
    assert found.converged and found.diagnostics["truncation"]["density"].shape == (10,)


@pytest.mark.slow
def test_the_trapped_chain_against_dmrg():
    trap, x = LATTICES["chain"]["trap"], np.linspace(-1, 1, 40)
    model = jc.BoseHubbard(graph(nx.path_graph(40)), J=trap["J"], mu=1.3 - 1.7 * x**2, n_max=4)
    found = jc.solve(model, jc.Bath(12), beta=COLD)
    assert 0 < found.energy.value - trap["energy"] < 1e-5
    assert found.density.value.sum() == pytest.approx(trap["bosons"], abs=0.01)


def test_stability_and_the_transition():
    def model(lattice, J=0.06):
        return jc.BoseHubbard(lattice, J=J, mu=0.4, n_max=3)

    on_graph, uniform = (jc.stability(model(x), THREE, beta=COLD) for x in (K4, jc.Bethe(3)))
    assert on_graph.value == pytest.approx(uniform.value, abs=1e-4)
    assert jc.stability(model(K4, 0.3), THREE, beta=COLD).value == np.inf
    assert jc.stability(model(graph(nx.path_graph(3))), THREE, beta=COLD).value == 0
    uneven = np.array([0.9, 1.1, 1.0, 1.2, 0.8, 1.0])
    J = jc.critical(model(K4, uneven), THREE, vary="J", bracket=(0.07, 0.09), beta=COLD).value
    orders = [
        jc.solve(model(K4, x * J * uneven), THREE, beta=COLD).order_parameter for x in (0.99, 1.01)
    ]
    assert not orders[0].value.any() and orders[1].value.min() > 0.05


def test_warm_starts_files_and_checkpoints(tmp_path, monkeypatch):
    def solve(J, **options):
        model = jc.BoseHubbard(K4, J=J, mu=[0.3, 0.4, 0.5, 0.45], n_max=3)
        return jc.solve(model, THREE, beta=COLD, **options)

    insulator, ordered = solve(0.05), solve(0.085)
    jc.save(tmp_path / "ordered.h5", ordered)
    loaded = jc.load(tmp_path / "ordered.h5")
    np.testing.assert_array_equal(jc.green(loaded, 1.0), jc.green(ordered, 1.0))
    np.testing.assert_allclose(
        solve(0.085, init=insulator).order_parameter, ordered.order_parameter, atol=1e-5
    )
    assert not solve(0.05, init=loaded).order_parameter.value.any()
    assert solve(0.085, init=loaded).diagnostics["steps"] < ordered.diagnostics["steps"]

    searches, solved = [], phases.Search.solved

    def interrupted(*arguments):
        searches.append(None)
        if len(searches) == 2:
            raise KeyboardInterrupt
        return solved(*arguments)

    whole = jc.solve(ordered.model, jc.Bath(), beta=COLD)
    monkeypatch.setattr(phases.Search, "solved", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jc.solve(ordered.model, jc.Bath(), beta=COLD, checkpoint=tmp_path / "run.h5")
    resumed = jc.solve(ordered.model, jc.Bath(), beta=COLD, checkpoint=tmp_path / "run.h5")
    np.testing.assert_array_equal(resumed.density, whole.density)
    assert len(searches) == len(whole.diagnostics["ladder"]["levels"])


def test_a_search_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr("jaxcav._bath.ground.sweep._MOST_ROUNDS", 1)
    with pytest.warns(jc.ConvergenceWarning, match="did not settle"):
        assert not jc.solve(
            jc.BoseHubbard(K4, J=0.085, mu=0.4, n_max=4), THREE, beta=COLD
        ).converged


def test_refusals(monkeypatch):
    model = jc.BoseHubbard(K5, J=0.1, mu=0.5)
    with pytest.raises(ValueError, match="levels=13.*on 5 sites.*Lower"):
        jc.solve(model, jc.Bath(13), beta=1.0)
    monkeypatch.setattr(memory, "usable_memory", lambda: 1e5)
    with pytest.raises(MemoryError, match="on 5 sites.*fewer sites"):
        jc.solve(model, THREE, beta=COLD)

"""Every way to write one problem gives one answer, also where it lies between the usual points."""

import itertools
import threading

import jax
import numpy as np
import oracles
import pytest

import jaxcav as jc
from jaxcav._bath.network import layout
from jaxcav._bath.warm.pair import Pair
from jaxcav._support import placement, threads

THREE, COLD = jc.Bath(3), np.inf


def complete(sites):
    return jc.Graph(list(itertools.combinations(range(sites), 2)))


@pytest.mark.parametrize(
    ("c", "J", "mu", "beta", "levels"),
    [
        (4, 0.05, 0.2, COLD, 5),
        (4, 0.05, 0.2, 20.0, 3),
        (3, 0.06, 0.45, COLD, 3),
        (3, 0.11, 0.8, 5.0, 3),
        (7, 0.03, 0.7, COLD, 3),
    ],
)
def test_the_bethe_lattice_in_four_ways(c, J, mu, beta, levels):
    def solve(lattice, **more):
        model = jc.BoseHubbard(lattice, J=J, mu=mu, n_max=4, **more)
        return jc.solve(model, jc.Bath(levels), beta=beta)

    plain = solve(jc.Bethe(c))
    others = solve(jc.Bethe(c), V=1e-12), solve(jc.Bethe(c, bipartite=True)), solve(complete(c + 1))
    for other, name in itertools.product(others, ("free_energy", "energy", "density")):
        gap = abs(getattr(other, name).value - getattr(plain, name).value).max()
        assert gap < (1e-6 if beta == COLD else 5e-5), (other.model, name)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [COLD, 4.0])
def test_the_kernels_take_jax_arrays(beta, monkeypatch):
    """As they do on a GPU that the caller has named."""
    model = jc.BoseHubbard(complete(4), J=0.15, mu=[0.1, 0.3, 0.0, 0.2], n_max=1)
    plain, sent = jc.solve(model, THREE, beta=beta), []
    monkeypatch.setattr("jaxcav._bath.ground.eigenstates._DENSE_WORK", 0)
    for module in placement, layout:
        monkeypatch.setattr(module, "is_accelerated", lambda: True)
    put = jax.numpy.asarray
    monkeypatch.setattr(jax.numpy, "asarray", lambda *x, **y: sent.append(None) or put(*x, **y))
    found = jc.solve(model, THREE, beta=beta)
    assert len(sent) > 20
    np.testing.assert_allclose(found.density, plain.density, atol=1e-7)


def test_the_lower_branch_between_two_lobes():
    mu = np.linspace(1.93, 1.97, 9)
    found = [
        jc.solve(jc.BoseHubbard(jc.Bethe(3), J=0.04, mu=x, n_max=6), THREE, beta=COLD) for x in mu
    ]
    f, n, order = (
        np.array([getattr(x, name).value for x in found])
        for name in ("free_energy", "density", "order_parameter")
    )
    np.testing.assert_allclose(np.diff(f) / np.diff(mu), -(n[1:] + n[:-1]) / 2, atol=1e-4)
    assert abs(np.diff(order, 2)).max() < 1e-3


@pytest.mark.parametrize("method", [THREE, jc.Bath()], ids=repr)
@pytest.mark.parametrize("mu", [-3.996, -3.99, -3.98])
def test_a_dilute_superfluid_has_the_density_of_two_bosons_scattering(method, mu):
    """Hard cores have the T-matrix 2 / G, with G the local propagator at the energy -cJ."""
    found = jc.solve(jc.BoseHubbard(jc.Bethe(4), J=1, mu=mu, n_max=1), method, beta=COLD)
    assert found.density.value == pytest.approx((mu + 4) * 3 / 8 / 2, rel=0.02)
    assert found.order_parameter.value**2 == pytest.approx(found.density.value, rel=0.02)


@pytest.mark.parametrize("T", [0.06, 0.102, 0.145, 0.247])
def test_the_cold_chain_of_hard_cores(T):
    model, exact = jc.BoseHubbard(jc.Bethe(2), J=1, mu=-0.5, n_max=1), oracles.free_fermions
    expected, ladder = exact(1, -0.5, 1 / T), jc.solve(model, jc.Bath(), beta=1 / T)
    with pytest.warns(jc.ConvergenceWarning, match="too long for these levels"):
        three = jc.solve(model, THREE, beta=1 / T)
    assert three.free_energy.value == pytest.approx(expected["free_energy"], abs=1e-2)
    assert ladder.density.value == pytest.approx(expected["density"], abs=2e-4)
    for name in "free_energy", "energy", "entropy":
        gap = abs(getattr(ladder, name).value - expected[name])
        assert gap <= ladder.diagnostics["truncation"][name], name
    assert ladder.free_energy.value == pytest.approx(expected["free_energy"], abs=1e-3)


@pytest.mark.parametrize("method", [THREE, jc.Bath()], ids=repr)
def test_sites_that_only_repel_each_other(method):
    model = jc.BoseHubbard(jc.Graph([(0, 1)]), J=0, mu=0.5, V=1, n_max=1)
    found = jc.solve(model, method, beta=COLD)
    assert found.density.value.sum() == pytest.approx(1, abs=1e-9)
    assert found.energy.value == pytest.approx(-0.25, abs=1e-9)


def test_bonds_that_do_not_percolate_carry_no_condensate():
    model = jc.BoseHubbard(jc.Bethe(3), J=jc.Disorder([0, 1], [0.6, 0.4]), mu=0.3, n_max=1)
    found = jc.solve(model, jc.Bath(3, sites=32), beta=COLD, key=jax.random.key(0))
    assert found.order_parameter.value == 0 == found.order_parameter.error


@pytest.mark.parametrize("beta", [COLD, 1.0])
def test_a_bond_that_is_zero_changes_nothing(beta):
    legs = [(i + k, i + k + 1) for k in (0, 8) for i in range(7)]
    rungs = [(i, i + 8) for i in range(8)]
    ladder, chains = (
        jc.solve(jc.BoseHubbard(jc.Graph(edges), J=J, mu=0.3, n_max=1), THREE, beta=beta)
        for edges, J in [(legs + rungs, [1.0] * 14 + [0.0] * 8), (legs, 1.0)]
    )
    assert not ladder.order_parameter.value.any()
    allowed = 1e-6 if beta == COLD else 5e-5
    np.testing.assert_allclose(ladder.density, chains.density, atol=allowed)
    assert ladder.energy.value == pytest.approx(chains.energy.value, abs=allowed)


def test_threads_do_not_change_the_numbers(monkeypatch):
    edges = [(i, (i + k) % 12) for i in range(12) for k in (1, 5)]
    model = jc.BoseHubbard(jc.Graph(edges), J=0.1, mu=np.linspace(0.3, 0.6, 12), n_max=4)
    found, callers, run = [], set(), Pair.__init__
    monkeypatch.setattr(
        Pair, "__init__", lambda *x: callers.add(threading.current_thread().name) or run(*x)
    )
    for count in 1, 3:
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        found.append(jc.solve(model, THREE, beta=20.0).density.value)
        assert (len(callers) > 1) == (count > 1)
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_a_cold_trapped_chain_goes_on_from_a_rung_that_nearly_settled():
    mu, hops = 2.8 - 7 * np.linspace(-1, 1, 100) ** 2, np.eye(100, k=1)
    model = jc.BoseHubbard(jc.Graph(np.argwhere(hops)), J=1, mu=mu, n_max=1)
    found = jc.solve(model, jc.Bath(), beta=20.0)
    energies, states = np.linalg.eigh(-np.diag(mu) - hops - hops.T)
    filling = 1 / (1 + np.exp(20 * energies))
    assert found.energy.value == pytest.approx(filling @ energies / 100, abs=3e-4)
    np.testing.assert_allclose(found.density, states**2 @ filling, atol=4e-3)


@pytest.mark.slow
def test_further_levels_keep_a_cold_graphs_condensate():
    edges = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 3), (1, 4)]
    J, mu = (
        [1.123, 0.6947, 0.6069, 0.8706, 1.028, 0.7769, 1.181],
        [0.31, 0.21, 0.25, 0.37, 0.39, 0.25],
    )
    model = jc.BoseHubbard(jc.Graph(edges), J=J, mu=-np.array(mu), n_max=1)
    warm, cold = (jc.solve(model, jc.Bath(), beta=x) for x in (13.4, COLD))
    assert warm.free_energy.value == pytest.approx(cold.free_energy.value, abs=2e-4)
    np.testing.assert_allclose(warm.order_parameter, cold.order_parameter, atol=0.01)


def test_two_fillings_of_the_same_energy_have_no_gap():
    found = jc.solve(jc.BoseHubbard(jc.Bethe(1), J=1, mu=-1, n_max=1), jc.Bath(), beta=COLD)
    assert [x.value for x in jc.gaps(found)] == [0, 0]


@pytest.mark.parametrize(("method", "J", "n_max"), [(THREE, 1.0, 1), (jc.Bath(), 0.1, 4)])
def test_a_cold_dilute_gas(method, J, n_max):
    """It is nearly ideal, with Kesten and McKay's density of states."""
    x = np.sqrt(8) * np.cos(np.linspace(0, np.pi, 400))
    weights = (8 - x**2) / (9 - x**2)
    ideal = weights @ np.exp(10 * (x - 3.05)) / weights.sum()
    found = jc.solve(
        jc.BoseHubbard(jc.Bethe(3), J=J, mu=-3.05 * J, n_max=n_max), method, beta=10 / J
    )
    assert found.density.value == pytest.approx(ideal, rel=0.1)


@pytest.mark.parametrize(("c", "depth", "beta"), [(3, 3.05, 100), (4, 4.05, 50), (2, 2.2, 80)])
def test_three_levels_hold_a_cold_dilute_gas(c, depth, beta):
    model = jc.BoseHubbard(jc.Bethe(c), J=0.1, mu=-0.1 * depth, n_max=4)
    rough, fine = (jc.solve(model, jc.Bath(x), beta=beta).density.value for x in (3, 5))
    assert rough == pytest.approx(fine, rel=0.06) and fine > 1e-3


def test_walls_cut_a_graph_into_clusters_without_order():
    mu = jc.Disorder([-1e3, 0.3], [0.7, 0.3])
    model = jc.BoseHubbard(jc.Bethe(3), J=1, mu=mu, n_max=1)
    found = jc.solve(model, jc.Bath(3, sites=32), beta=np.inf, key=jax.random.key(0))
    assert found.order_parameter.value == 0 and found.energy.error < 0.05
    assert 0.15 < found.density.value < 0.3

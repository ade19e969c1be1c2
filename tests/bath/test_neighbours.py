"""A V between neighbours: solids, supersolids and glass."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import Diagonalised, local_energies
from scipy.integrate import quad

import jaxcav as jc
from jaxcav._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The occupation n_max", "ignore:.*has not converged")
REFERENCE = Path(__file__).parents[2] / "reference"
THREE, FIELD, COLD = jc.Bath(levels=3), jc.MeanField(), np.inf
TWO = jc.Bethe(4, bipartite=True)


def solve(lattice, beta, method=THREE, **parameters):
    return jc.solve(jc.BoseHubbard(lattice, **parameters), method, beta=beta)


def random_tree(sites, seed):
    return [
        (int(x), k + 1) for k, x in enumerate(np.random.default_rng(seed).integers(range(1, sites)))
    ]


@pytest.mark.parametrize(
    ("beta", "method", "allowed"), [(COLD, jc.Bath(), 1e-6), (4.0, jc.Bath(4), 3e-4)]
)
@pytest.mark.parametrize(
    "edges", [[(0, 1)], [(0, 1), (1, 2), (1, 3)], random_tree(5, 0), random_tree(6, 1)]
)
def test_trees_against_diagonalisation(edges, beta, method, allowed):
    rng, sites = np.random.default_rng(2), len(edges) + 1
    J, V = rng.uniform((0.05, -0.15), (0.2, 0.4), (sites - 1, 2)).T
    mu, bonds = rng.uniform(0.2, 1.2, sites), [(*x, y) for x, y in zip(edges, J, strict=True)]
    exact = Diagonalised([local_energies(x, 1, 2) for x in mu], bonds, min(beta, 1e6), V)
    found = solve(jc.Graph(edges), beta, method, J=J, mu=mu, V=V, n_max=2)
    for name in "free_energy", "energy", "kinetic_energy", "interaction_energy":
        assert getattr(found, name).value == pytest.approx(exact.observables()[name], abs=allowed)
    np.testing.assert_allclose(
        found.occupation, [exact.occupation(x) for x in range(sites)], atol=3 * allowed
    )


def test_the_dimer_as_a_lattice():
    exact = Diagonalised([local_energies(0.7, 1, 2)] * 2, [(0, 1, 0.2)], 3.0, [0.3])
    found = solve(jc.Bethe(1), 3.0, J=0.2, mu=0.7, V=0.3, n_max=2)
    assert found.energy.value == pytest.approx(exact.observables()["energy"], abs=1e-9)
    np.testing.assert_allclose(jc.green(found, [1.0]), exact.green(0, np.array([1.0])), atol=1e-9)


@pytest.mark.parametrize("V", [-1.0, 1.0])
def test_the_xxz_chain(V):
    """Yang and Yang's energy, for the anisotropy V / 2J."""
    angle = np.arccos(V / 2)
    integral = quad(lambda x: 1 / np.cosh(np.pi * x) / (np.cosh(2 * angle * x) - V / 2), 0, 30)[0]
    found = solve(jc.Bethe(2), COLD, jc.Bath(9), J=1.0, mu=V, V=V, n_max=1)
    exact = -2 * np.sin(angle) ** 2 * integral
    assert 0 < found.energy.value - exact < 4e-4


@pytest.mark.parametrize(
    ("lattice", "V", "mu"),
    [(jc.Bethe(3), -0.4, -0.57), (jc.Bethe(3, bipartite=True), 0.4, 0.6)],
    ids=repr,
)
def test_without_hopping_it_is_the_ising_model(lattice, V, mu):
    found, field = solve(lattice, 8.0, J=0.0, mu=mu, V=V, n_max=1), mu / 2 - 3 * V / 4
    ising = jc.exact.Ising(jc.Bethe(3), J=0.1, h=field, beta=8.0)
    spins = abs(ising.magnetisation) * (np.array([1, -1]) if V > 0 else 1)
    np.testing.assert_allclose(found.density, (1 + spins) / 2, atol=1e-6)
    assert found.free_energy.value == pytest.approx(
        ising.free_energy + 3 * V / 8 - mu / 2, abs=1e-8
    )


def test_the_stabilities_of_the_classical_gas_and_the_warning_of_a_glass():
    def model(V):
        return jc.BoseHubbard(jc.Bethe(3), J=0.0, mu=1.5 * V, V=V, n_max=1)

    factor = np.tanh(5.0 * 0.4 / 4)
    found = [
        jc.stability(model(0.4), THREE, beta=5.0, order=x).value for x in ("staggered", "glass")
    ]
    assert found == pytest.approx([2 * factor, 2 * factor**2], rel=1e-4)
    assert jc.solve(model(0.6), THREE, beta=5.0).converged
    with pytest.warns(jc.ConvergenceWarning, match="a random graph is a glass.*bipartite=True"):
        assert not jc.solve(model(0.8), THREE, beta=5.0).converged


@pytest.mark.parametrize("method", [FIELD, THREE], ids=repr)
def test_hard_cores_turn_into_a_checkerboard_at_twice_the_hopping(method):
    fluid, solid = (solve(TWO, COLD, method, J=1.0, mu=2 * V, V=V, n_max=1) for V in (1.98, 2.02))
    assert fluid.order_parameter.value.min() > 0.4 and np.ptp(fluid.density.value) < 1e-6
    assert not solid.order_parameter.value.any() and solid.density.value[0] > 0.9
    assert fluid.converged and solid.converged


def test_critical_finds_a_crossing_of_free_energies():
    """In mean field the checkerboard has f = -mu / 2, and the superfluid a parabola in mu."""
    model, exact = jc.BoseHubbard(TWO, J=1.0, mu=6.0, V=3.0, n_max=1), 6 + np.sqrt(20)
    found = jc.critical(model, FIELD, vary="mu", bracket=(10, 11), beta=COLD)
    assert found.value == pytest.approx(exact, abs=2e-3)
    model = dataclasses.replace(model, mu=exact)
    found = jc.critical(model, FIELD, vary="V", bracket=(2.8, 3.4), beta=COLD, order="staggered")
    assert found.value == pytest.approx(3.0, abs=2e-3)


def test_the_ladder_changes_phase_where_the_free_energies_cross():
    """Fluctuations move the crossing by 0.7 from mean field's. f has a kink there, and no jump."""
    model = jc.BoseHubbard(TWO, J=1.0, mu=6.0, V=3.0, n_max=1)
    mu = jc.critical(model, jc.Bath(), vary="mu", bracket=(8, 11), beta=COLD).value
    solid, fluid = (
        solve(TWO, COLD, jc.Bath(), J=1.0, mu=mu + x, V=3.0, n_max=1) for x in (-0.01, 0.01)
    )
    densities = [x.density.value.mean() for x in (solid, fluid)]
    assert densities[0] == pytest.approx(0.5, abs=1e-6) and densities[1] > 0.6
    fall = solid.free_energy.value - fluid.free_energy.value
    assert fall == pytest.approx(0.01 * sum(densities), abs=7e-4)


def test_phases_that_the_levels_cannot_tell_apart_warn():
    with pytest.warns(jc.ConvergenceWarning, match="Another phase.*too close"):
        assert not solve(
            TWO, 2.0, jc.Bath(max_states=250), J=1.0, mu=9.825, V=3.0, n_max=1
        ).converged


def test_critical_finds_the_glass_of_the_classical_gas():
    model = jc.BoseHubbard(jc.Bethe(3), J=0.0, mu=1.5, V=1.0, n_max=1)
    found = jc.critical(model, THREE, vary="beta", bracket=(3, 4), order="glass")
    assert found.value == pytest.approx(4 * np.arctanh(0.5**0.5), rel=1e-4)


def test_a_stability_that_misses_its_tolerance_warns():
    model = jc.BoseHubbard(jc.Bethe(3), J=0.1, mu=1.5, V=1.0, n_max=1)
    with pytest.warns(jc.ConvergenceWarning, match="truncation of the stability"):
        jc.stability(model, jc.Bath(tolerance=1e-9, max_states=250), beta=2.4, order="staggered")


def test_a_correction_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr("jaxcav._bath.response._RESTARTS", 0)
    with pytest.warns(jc.ConvergenceWarning, match="from a consistent state"):
        assert not solve(jc.Bethe(4), 15.0, J=0.08, mu=0.7, V=0.08, n_max=3).converged


def test_a_solid_and_a_supersolid():
    solid, both = (solve(TWO, COLD, J=0.05, mu=mu, V=0.22, n_max=3) for mu in (0.55, 0.72))
    assert (
        solid.density.value.mean() == pytest.approx(0.5, abs=1e-6)
        and not solid.order_parameter.value.any()
    )
    assert (
        both.density.value[0] - both.density.value[1] > 0.6
        and both.order_parameter.value.min() > 0.2
    )
    parts = (
        both.kinetic_energy.value + both.interaction_energy.value + both.local_energy.value.mean()
    )
    assert parts == pytest.approx(both.energy.value, abs=1e-12) and "interaction_energy" in repr(
        both
    )


def monte_carlo():
    given = json.loads((REFERENCE / "lattices.json").read_text())["neighbour_interaction"]["points"]
    return [*given, json.loads((REFERENCE / "loops.json").read_text())["supersolid"]]


def test_a_thin_gas_of_defects_has_the_density_that_the_free_energy_implies():
    """The sites of three levels show less than a third of it."""
    below, found, above = (
        solve(TWO, 30.0, J=0.05, mu=mu, V=0.22, n_max=3) for mu in (0.548, 0.55, 0.552)
    )
    implied = (below.free_energy.value - above.free_energy.value) / 0.004
    assert found.density.value.mean() - 0.5 == pytest.approx(implied - 0.5, rel=0.05)
    assert found.occupation.value.min() >= 0
    np.testing.assert_allclose(found.occupation.value.sum(axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("point", monte_carlo(), ids=lambda x: str(x["mu"]))
def test_against_monte_carlo(point):
    found = solve(TWO, point["beta"], jc.Bath(), **{k: point[k] for k in ("J", "mu", "V", "n_max")})
    values = {"density": found.density.value.mean(), "kinetic_energy": found.kinetic_energy.value}
    for name, value in (values | {"P1": found.occupation.value[:, 1].mean()}).items():
        assert abs(value - point[name][0]) < point[name][1] + 5e-4, name


@pytest.mark.slow
@pytest.mark.parametrize("method", [FIELD, THREE], ids=repr)
def test_derivatives_in_v(method, x64, unoptimised):
    def outcome(V):
        found = solve(jc.Bethe(3), COLD, method, J=0.15, mu=0.6, V=V, n_max=2)
        return found.density.value, found.free_energy.value, found.interaction_energy.value

    density, free_energy, _ = jax.jacfwd(outcome)(0.1)
    assert float(density) == pytest.approx(
        (outcome(0.101)[0] - outcome(0.099)[0]) / 0.002, rel=1e-3
    )
    assert float(free_energy) == pytest.approx(outcome(0.1)[2] / 0.1, rel=1e-5)
    if method is FIELD:
        np.testing.assert_allclose(jax.jit(outcome)(0.1), outcome(0.1), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "at"),
    [(TWO, [0.05, 0.55, 0.22, 30.0]), (jc.Bethe(3), [0.1, 0.5, 0.1, 8.0])],
    ids=repr,
)
def test_warm_slopes_of_the_density_against_those_of_f(lattice, at, x64, unoptimised):
    """In the solid, the slope in J is a third of this without that of the correction."""

    def solved(p):
        return solve(lattice, p[3], J=p[0], mu=p[1], V=p[2], n_max=3)

    def density(p):
        ends = (solved(p + x * np.eye(4)[1]).free_energy.value for x in (-0.004, 0.004))
        return np.subtract(*ends) / 0.008

    at = np.array(at)
    rises = np.array([density(at + x) - density(at - x) for x in np.diag(0.01 * at)])
    found = jax.grad(lambda p: solved(p).density.value.mean())(at)
    np.testing.assert_allclose(found, rises / (0.02 * at), rtol=0.06)


def test_no_v_is_the_plain_model():
    plain = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=4)
    with_v = dataclasses.replace(plain, V=0.1)
    assert dataclasses.replace(with_v, mu=0.3).V == 0.1 and plain.V == 0
    assert jax.tree.structure(dataclasses.replace(with_v, V=0.0)) == jax.tree.structure(plain)
    old = jc.load(Path(__file__).parents[1] / "format_1" / "bath.h5")
    assert (
        old.model.V == 0 and old.interaction_energy.value == 0 and not old.model.lattice.bipartite
    )


def test_an_attraction_raises_the_cutoff_until_the_lattice_collapses():
    found = solve(jc.Bethe(4), 10.0, FIELD, J=0.05, mu=0.5, V=-0.2)
    assert found.density.value > 4 and found.occupation.value[-1] < 1e-7
    with pytest.raises(ValueError, match="attraction in V.*collapse"):
        jc.BoseHubbard(jc.Bethe(4), J=0.05, mu=-2.0, V=-0.3)
    with pytest.warns(jc.ConvergenceWarning, match="an attraction that outweighs"):
        solve(jc.Bethe(4), 10.0, FIELD, J=0.05, mu=-2.0, V=-0.3, n_max=3)


def test_scans_files_plots_and_the_command_line(tmp_path, capsys):
    model = jc.BoseHubbard(TWO, J=0.05, mu=0.55, n_max=4)
    grid = jc.scan(model, FIELD, beta=COLD, V=[0.0, 0.22], mu=[0.55, 0.72], path=tmp_path / "v.nc")
    assert grid["density"].dims == ("V", "mu", "sublattice") and grid["converged"].all()
    np.testing.assert_allclose(grid["density"].values[1, 0], [1, 0], atol=1e-9)
    assert (
        not grid["interaction_energy"].values[0].any()
        and grid["interaction_energy"].values[1, 1] > 0
    )
    assert jc.plot.phase_diagram(grid).get_xlabel() == "$V$"
    assert len(jc.plot.scan(grid.isel(V=1)).lines) == 2
    flags = "solve --c 4 --bipartite --J 0.05 --mu 0.55 --V 0.22 --beta inf --levels 3 --json"
    assert main([*flags.split(), "--checkpoint", str(tmp_path / "v.h5")]) == 0
    loaded = jc.load(tmp_path / "v.h5")
    assert json.loads(capsys.readouterr().out)["model"]["V"] == loaded.model.V == 0.22
    assert loaded.model.lattice == TWO and jc.green(loaded, -1e-9).value == pytest.approx(
        loaded.density.value, abs=1e-5
    )
    with pytest.raises(ValueError, match="different scan.*V"):
        jc.scan(model, FIELD, beta=COLD, V=[0.0, 0.2], mu=[0.55, 0.72], path=tmp_path / "v.nc")


def test_refusals():
    model = jc.BoseHubbard(jc.Bethe(4), J=0.05, mu=0.5, V=0.1, n_max=2)
    for method in jc.Population(), jc.Static(), jc.BDMFT():
        with pytest.raises(TypeError, match="cannot give a solution with a V.*Use Bath"):
            jc.solve(model, method, beta=1.0, key=jax.random.key(0))
    assert jc.solve(
        dataclasses.replace(model, lattice=jc.Square()), FIELD, beta=1.0
    ).density.value.shape == (2,)
    with pytest.raises(ValueError, match="order must be one of"):
        jc.stability(model, THREE, beta=1.0, order="solid")
    with pytest.raises(TypeError, match="without disorder or V"):
        jc.mott_lobe(model, THREE, beta=1.0)


def test_neither_a_start_nor_the_numbering_of_sites_decides_the_phase():
    vacuum, parameters = (
        solve(jc.Bethe(3), COLD, J=0.01, mu=-0.7, V=-0.4, n_max=1),
        {"V": 1.0, "n_max": 1},
    )
    full = jc.solve(dataclasses.replace(vacuum.model, mu=-0.48), THREE, beta=COLD, init=vacuum)
    assert (vacuum.density.value, full.density.value) == pytest.approx((0, 1), abs=1e-9)
    ring, mu = (
        jc.Graph([(i, (i + 1) % 8) for i in range(8)]),
        0.8 + np.eye(8)[[0, 5]].T @ [0.02, 0.01],
    )
    np.testing.assert_allclose(
        solve(ring, COLD, FIELD, J=0.0, mu=mu, **parameters).density, [1, 0] * 4
    )
    hub = jc.Graph([(0, i) for i in range(1, 11)])
    assert jc.BoseHubbard(hub, J=0.01, mu=0.2, V=-0.15).n_max < 12


def test_a_bath_that_holds_both_sublattices_is_no_uniform_solution():
    parameters = {"J": 0.01, "mu": 0.32, "V": 0.22, "n_max": 3}
    solid = solve(TWO, COLD, **parameters)
    assert solid.converged and solid.energy.value == pytest.approx(-0.1603, abs=1e-4)
    assert solve(TWO, COLD, **parameters | {"J": 0.03, "n_max": 4}).converged
    with pytest.warns(jc.ConvergenceWarning) as caught:
        solve(jc.Bethe(4), COLD, **parameters)
    assert any("did not settle" in str(x.message) for x in caught)


@pytest.mark.parametrize("method", [THREE, jc.Bath()], ids=repr)
@pytest.mark.parametrize("V", [4.0, 5.2, 7.0])
def test_a_deep_checkerboard_has_the_energy_of_second_order(V, method):
    """One site alone has a false fixed point here, in which it is full and its neighbours empty."""
    found = solve(TWO, COLD, method, J=1.0, mu=2 * V, V=V, n_max=1)
    assert found.converged and found.energy.value + V == pytest.approx(-2 / (3 * V), rel=0.03)


@pytest.mark.parametrize(
    ("c", "mu", "V", "beta"), [(4, 6.2, 6.3, 3.9), (6, 22.1, 8.2, 1.4), (6, 34.5, 8.2, 3.3)]
)
def test_a_strong_v_in_the_cold_leaves_the_checkerboard(c, mu, V, beta):
    found = solve(jc.Bethe(c, bipartite=True), beta, jc.Bath(), J=1.0, mu=mu, V=V, n_max=1)
    height = (c - 1) * V
    assert found.converged
    assert found.free_energy.value + mu / 2 == pytest.approx(-c / (2 * height), rel=0.02)
    assert found.density.value[1] == pytest.approx(c / height**2, rel=0.04)


@pytest.mark.parametrize("beta", [COLD, 4.5])
def test_deep_in_the_glass_it_says_so(beta):
    with pytest.warns(jc.ConvergenceWarning) as caught:
        assert not solve(jc.Bethe(3), beta, J=1.0, mu=6.4, V=8.9, n_max=1).converged
    assert any("is a glass" in str(x.message) for x in caught)


@pytest.mark.parametrize("beta", [2.2, 2.4, 2.8])
def test_weak_hopping_hardly_changes_the_staggered_stability(beta):
    model = jc.BoseHubbard(jc.Bethe(3), J=0.1, mu=1.5, V=1.0, n_max=1)
    found = jc.stability(model, THREE, beta=beta, order="staggered").value
    assert found == pytest.approx(2 * np.tanh(beta / 4), rel=0.02)


def test_a_supersolid_that_mean_field_lacks():
    model = jc.BoseHubbard(jc.Bethe(3, bipartite=True), J=0.05763, mu=0.305, n_max=5, V=0.1742)
    assert not jc.solve(model, jc.MeanField(), beta=np.inf).order_parameter.value.any()
    assert jc.stability(model, jc.Bath(5), beta=np.inf).value > 1
    assert jc.solve(model, jc.Bath(5), beta=np.inf).order_parameter.value.min() > 0.1

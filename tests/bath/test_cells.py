"""Any model on any unit cell."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcav as jc

REFERENCE = json.loads((Path(__file__).parents[2] / "reference" / "cells.json").read_text())
THREE, COLD = jc.Bath(levels=3), np.inf
CHECKERBOARD = jc.UnitCell(
    [[1, 1], [1, -1]],
    [[0, 0], [1, 0]],
    [(0, 1, x) for x in ((0, 0), (-1, 0), (0, -1), (-1, -1))],
)
LIEB = jc.UnitCell(
    2 * np.eye(2),
    [[0, 0], [1, 0], [0, 1]],
    [(0, 1, (0, 0)), (0, 2, (0, 0)), (1, 0, (1, 0)), (2, 0, (0, 1))],
)
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def solve(lattice, beta=COLD, method=THREE, **parameters):
    return jc.solve(jc.BoseHubbard(lattice, **parameters), method, beta=beta)


def solved_at(point, beta):
    name = point["lattice"]
    lattice = CHECKERBOARD if name == "Checkerboard" else getattr(jc, name)()
    return solve(lattice, beta, **{x: point[x] for x in ("J", "mu", "V", "n_max") if x in point})


@pytest.mark.slow
@pytest.mark.parametrize("point", REFERENCE["cells"], ids=lambda x: f"{x['lattice']}-{x['J']}")
def test_cells_against_monte_carlo(point):
    found = solved_at(point, point["beta"])
    assert found.kinetic_energy.value == pytest.approx(point["kinetic_energy"][0], rel=0.01)
    assert np.mean(found.density.value) == pytest.approx(point["density"][0], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("point", REFERENCE["through_the_tip"], ids=lambda x: x["J"])
def test_through_the_tip(point):
    found, is_insulator = solved_at(point, COLD), point["J"] < 0.06
    assert (found.order_parameter.value == 0) == is_insulator
    wanted = pytest.approx(point["kinetic_energy"][0], rel=0.01 if is_insulator else 0.02)
    assert found.kinetic_energy.value == wanted
    assert found.density.value == pytest.approx(1, abs=1e-9 if is_insulator else 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "energy"), [(jc.Square(), -0.6694419), (jc.Honeycomb(), -1.5 * 0.36303)], ids=repr
)
def test_the_heisenberg_antiferromagnet(lattice, energy):
    """Sandvik (arXiv:2601.20189), and Löw (Condens. Matter Phys. 12, 497)."""
    found = jc.solve(jc.models.xxz(lattice, J_xy=1, J_z=1), jc.Bath(levels=5), beta=COLD)
    assert found.energy.value == pytest.approx(energy, rel=5e-3)
    moments = np.hypot(found.expect(X).value, found.expect(Z).value) / 2
    assert moments.shape == (2,) and np.all((moments > 0.25) & (moments < 0.35))


@pytest.mark.slow
def test_a_warm_antiferromagnet_in_two_dimensions_has_no_order():
    found = jc.solve(jc.models.xxz(jc.Square(), J_xy=1, J_z=1), THREE, beta=3.0)
    np.testing.assert_allclose(found.site_state.value, [np.eye(2) / 2] * 2, atol=1e-9)


def test_the_classical_ising_model_against_its_series():
    """To the order of its squares, -βf = ln 2 + 2 ln cosh β + tanh⁴ β."""
    model = jc.Model(jc.Square(), site=0 * Z, bonds=[(-1, Z, Z)])
    found, t = jc.solve(model, THREE, beta=0.1), np.tanh(0.1)
    assert found.diagnostics["loops"]["free_energy"] == pytest.approx(-10 * (t**4 + 2 * t**6), 0.02)


@pytest.mark.slow
def test_free_bosons_on_unlike_sites_and_bonds():
    J, mu, beta = np.array([0.1, 0.06, 0.08, 0.12]), np.array([-0.6, -0.45]), 12.0
    found, turns = (
        solve(CHECKERBOARD, beta, J=J, mu=mu, U=0.0, n_max=3),
        np.indices((16, 16)) * np.pi / 8,
    )
    h = np.zeros((16, 16, 2, 2), complex)
    for strength, (i, j, shift) in zip(J, CHECKERBOARD.bonds, strict=True):
        h[..., i, j] -= strength * np.exp(1j * np.tensordot(shift, turns, 1))
    levels, states = np.linalg.eigh(h + h.conj().swapaxes(2, 3) - np.diag(mu))
    n = (abs(states) ** 2 / np.expm1(beta * levels)[..., None, :]).sum(axis=3).mean(axis=(0, 1))
    np.testing.assert_allclose(found.density.value, n, rtol=5e-3)
    assert abs(found.diagnostics["loops"]["density"] / n).max() > 0.01


def test_one_lattice_in_several_cells():
    given = {"mu": -1.0, "n_max": 1}
    plain, *others = (
        solve(lattice, J=J, **given)
        for lattice, J in ((jc.Square(), 1.0), (jc.Square(), [1.0, 1.0]), (CHECKERBOARD, 1.0))
    )
    assert [np.shape(x.density.value) for x in others] == [(), (2,)]
    for found in others:
        assert found.energy.value == pytest.approx(plain.energy.value, abs=2e-5)
        np.testing.assert_allclose(found.density.value, plain.density.value, atol=1e-4)


def test_layers_that_nothing_joins_are_square_lattices():
    layers, square = (
        solve(x, J=J, mu=-1.0, n_max=1) for x, J in ((jc.Cubic(), [1, 1, 0]), (jc.Square(), 1))
    )
    assert layers.energy.value == pytest.approx(square.energy.value, abs=5e-4)


def test_a_bipartite_lattice_finds_its_solid():
    found = solve(jc.Square(), J=1.0, V=3.0, mu=6.0, n_max=1)
    assert found.density.value[0] > 0.9 and found.density.value.sum() == pytest.approx(1)


@pytest.mark.slow
def test_species_that_ignore_each_other():
    U = np.diag([1.0, 1.0])
    both = jc.BoseMixture(jc.Square(), J=[1.0, 0.8], mu=[-1.0, 0.5], U=U, n_max=1)
    found = jc.solve(both, jc.Bath(levels=7), beta=COLD)
    each = [solve(jc.Square(), J=J, mu=mu, n_max=1) for J, mu in ((1.0, -1.0), (0.8, 0.5))]
    np.testing.assert_allclose(found.density.value, [x.density.value for x in each], atol=4e-3)
    assert found.energy.value == pytest.approx(sum(x.energy.value for x in each), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [THREE, jc.MeanField()], ids=repr)
def test_frustration_is_flagged(method):
    model = jc.Model(jc.Triangular(), site=-1.2 * X, bonds=[(1, Z, Z)])
    with pytest.warns(jc.ConvergenceWarning):
        assert not jc.solve(model, method, beta=COLD).converged


@pytest.mark.slow
def test_derivatives_in_each_bond(x64, unoptimised):
    def density(J):
        return solve(jc.Square(), J=J, mu=-1.0, n_max=1).density.value

    J = np.array([1.0, 0.7])
    slopes = [(density(J + x) - density(J - x)) / 0.02 for x in 0.01 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(density))(J), slopes, rtol=1e-3)


@pytest.mark.slow
def test_workflows(tmp_path):
    model = jc.BoseHubbard(LIEB, J=1.0, mu=[-1.0, -0.5, -0.5], n_max=1)
    found = jc.at_density(model, THREE, 0.4, beta=COLD)
    assert found.density.value.mean() == pytest.approx(0.4, abs=1e-4)
    jc.save(tmp_path / "lieb.h5", found)
    loaded = jc.load(tmp_path / "lieb.h5")
    assert loaded.model.lattice == LIEB and loaded.energy.value == found.energy.value
    grid = jc.scan(found.model, THREE, beta=COLD, J=[0.9, 1.0])
    assert grid["density"].dims == ("J", "site")
    np.testing.assert_allclose(grid["density"][1], found.density.value, atol=1e-6)
    assert jc.momentum_distribution(found, [1.0, 0.5]).error < 0.02


@pytest.mark.slow
def test_critical_agrees_with_solve():
    model = jc.BoseHubbard(jc.Kagome(), J=0.05, mu=0.38, n_max=4)
    tip = jc.critical(model, THREE, vary="J", bracket=(0.05, 0.07), beta=COLD).value
    below, above = (
        jc.solve(dataclasses.replace(model, J=x * tip), THREE, beta=COLD) for x in (0.998, 1.002)
    )
    assert below.density.value.shape == (3,)
    assert not below.order_parameter.value.any() and above.order_parameter.value.all()


def test_the_flat_band_of_the_kagome_lattice():
    np.testing.assert_allclose(jc.Kagome().band([[0.3, 0.7], [1.0, -2.0]])[:, 2], -2, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"bonds": [(0, 0, (1, 0)), (0, 0, (-1, 0))]}, r"bonds\[1\] repeats bonds\[0\]"),
        ({"bonds": [(0, 0, (0, 0))]}, "to itself"),
        ({"bonds": [(0, 0, (0.5, 0))]}, "2 integers"),
        ({"bonds": [(0, 1, (1, 0))]}, "sites from 0 to 0"),
        ({"vectors": [[1, 1], [2, 2]]}, "dependent"),
        ({"positions": [0, 0]}, "positions has shape"),
    ],
)
def test_bad_cells(changes, complaint):
    given = {"vectors": np.eye(2), "positions": [[0, 0]], "bonds": [(0, 0, (1, 0))]}
    with pytest.raises(ValueError, match=complaint):
        jc.UnitCell(**given | changes)


def test_a_parameter_for_each_bond_must_fit():
    with pytest.raises(ValueError, match=r"Cubic\(\) has 3 bonds"):
        jc.BoseHubbard(jc.Cubic(), J=[0.1, 0.1], mu=0.0)


@pytest.mark.parametrize("method", [THREE, jc.MeanField()], ids=repr)
def test_a_cell_of_three_sites_holds_the_triangular_solid(method):
    ways = {(0, 1): [(0, 0), (-1, 0), (-1, 1)], (1, 2): [(0, 0), (1, -1), (0, -1)]}
    ways[2, 0] = [(0, 0), (1, 0), (0, 1)]
    vectors, positions = [[1.5, 0.75**0.5], [0, 3**0.5]], [[0, 0], [1, 0], [0.5, 0.75**0.5]]
    cell = jc.UnitCell(vectors, positions, [(*x, y) for x in ways for y in ways[x]])
    found = solve(cell, method=method, J=0.05, V=1.0, mu=1.5, n_max=1)
    # To second order, a boson hops to each of six neighbours, where it meets two others.
    gain = 0.05**2 * 6 / 2 / 3 * (method == THREE)
    assert found.energy.value == pytest.approx(-0.5 - gain, abs=5e-4)
    assert found.density.value.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_gradient_in_the_site_of_a_model(x64, unoptimised):
    def solved(h):
        return jc.solve(jc.models.xxz(jc.Square(), J_xy=-1, J_z=0, h_z=h), THREE, beta=COLD)

    slope = jax.grad(lambda h: solved(h).energy.value)(0.5)
    np.testing.assert_allclose(-solved(0.5).expect(jc.operators.spin(0.5).z).value, slope, 1e-4)


@pytest.mark.parametrize("kind", [jc.Square, jc.Cubic, jc.Triangular, jc.Honeycomb, jc.Kagome])
def test_a_named_lattice_is_its_cell(kind):
    cell = jc.UnitCell(kind().vectors, kind().positions, kind().bonds)
    assert (kind.c, kind.dimension) == (cell.c, cell.dimension)


@pytest.mark.slow
def test_a_flat_band_is_flagged():
    """These spins are hard cores whose lowest band is the flat one."""
    with pytest.warns(jc.ConvergenceWarning):
        found = jc.solve(jc.models.xxz(jc.Kagome(), J_xy=1, J_z=0, h_z=0.9), THREE, beta=COLD)
    assert not found.converged


def test_a_cold_dilute_superfluid_keeps_its_bosons():
    """Their number is about (mu + 6 J) / g, where the T-matrix of hard cores is 7.9 J."""
    found = solve(jc.Cubic(), 10.2, J=1.0, mu=-5.96, n_max=1)
    assert found.density.value == pytest.approx(0.04 / 7.9, rel=0.25)

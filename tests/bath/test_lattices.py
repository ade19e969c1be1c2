"""Real lattices: the loops, and the transitions that they move."""

import functools
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import Diagonalised, local_energies

import jaxcav as jc
from jaxcav._cli import main
from jaxcav._model.topology import covering

REFERENCE = json.loads((Path(__file__).parents[2] / "reference" / "lattices.json").read_text())
HARD_CORES = json.loads((Path(__file__).parents[2] / "reference" / "hard_cores.json").read_text())
THREE, COLD = jc.Bath(levels=3), np.inf
SQUARE, CUBIC, TRIANGULAR, HONEYCOMB = LATTICES = (
    jc.Square(),
    jc.Cubic(),
    jc.Triangular(),
    jc.Honeycomb(),
)
# The vectors of the reciprocal cell, and the closed walks of 2, 3, 4 and 6 steps.
ZONES = {
    SQUARE: (2 * np.pi * np.eye(2), [4, 0, 36, 400]),
    CUBIC: (2 * np.pi * np.eye(3), [6, 0, 90, 1860]),
    TRIANGULAR: (2 * np.pi * np.array([[1, -(3**-0.5)], [0, 2 * 3**-0.5]]), [6, 12, 90, 2040]),
    HONEYCOMB: (2 * np.pi / 3 * np.array([[1, 3**0.5], [1, -(3**0.5)]]), [3, 0, 15, 93]),
}


def solve(lattice, beta, method=THREE, **parameters):
    return jc.solve(jc.BoseHubbard(lattice, **parameters), method, beta=beta)


def zone(lattice, count=24):
    steps = np.meshgrid(*[(np.arange(count) + 0.5) / count] * lattice.dimension)
    return np.stack(steps, axis=-1) @ ZONES[lattice][0]


@pytest.mark.parametrize("lattice", LATTICES, ids=repr)
def test_bands_count_the_closed_walks(lattice):
    powers = np.array([2, 3, 4, 6])[:, None]
    for has_sides in False, True:
        phases, weights = covering(lattice, False, has_sides, False, False).tiling.zone
        walks = (np.linalg.eigvalsh(phases.sum(axis=1)) ** powers[..., None]).mean(axis=2)
        np.testing.assert_allclose(walks @ weights, ZONES[lattice][1], rtol=2e-4, atol=1e-4)
    np.testing.assert_allclose(
        (lattice.band(zone(lattice)).ravel() ** powers).mean(axis=1), ZONES[lattice][1], atol=1e-9
    )
    assert np.max(lattice.band(np.zeros(lattice.dimension))) == pytest.approx(lattice.c)


@pytest.mark.parametrize("lattice", LATTICES, ids=repr)
def test_free_bosons(lattice):
    J, mu, beta, k = 0.4 / lattice.c, -0.5, 12.0, zone(lattice)
    found = solve(lattice, beta, J=J, mu=mu, U=0.0, n_max=3)
    tree = jc.exact.FreeBosons(jc.Bethe(lattice.c), J=J, mu=mu, beta=beta)
    n = 1 / np.expm1(beta * (-J * lattice.band(k) - mu))
    exact = {
        "density": n.mean(),
        "free_energy": -np.log1p(n).mean() / beta,
        "kinetic_energy": -J * (n * lattice.band(k)).mean(),
    }
    for name, value in exact.items():  # three levels miss λ by 1%, and a hexagon has λ⁶
        loops = value - getattr(tree, name)
        assert found.diagnostics["loops"][name] == pytest.approx(
            loops, rel=0.1 if lattice == HONEYCOMB else 0.05
        )
    if lattice != HONEYCOMB:
        np.testing.assert_allclose(jc.momentum_distribution(found, k), n, rtol=0.05, atol=1e-3)
    assert jc.momentum_distribution(found, 0 * k[0, 0]).value == pytest.approx(
        1 / np.expm1(1.2), rel=0.05
    )


def ground_energy(sites, is_ring, J):
    bonds = [(i, (i + 1) % sites, J) for i in range(sites - 1 + is_ring)]
    return Diagonalised([local_energies(0.4, 1, 3)] * sites, bonds, 1e3).E[0]


@pytest.mark.parametrize(
    ("lattice", "length", "per_site"), [(SQUARE, 4, 1), (CUBIC, 4, 3), (TRIANGULAR, 3, 2)], ids=repr
)
def test_the_first_order_of_the_mott_energy_that_has_a_loop(lattice, length, per_site):
    J = 2e-3 if length == 4 else 5e-4
    ring = ground_energy(length, True, J) - length * (
        ground_energy(length, False, J) - ground_energy(length - 1, False, J)
    )
    found = solve(lattice, COLD, J=J, mu=0.4, n_max=3)
    assert found.diagnostics["loops"]["energy"] == pytest.approx(per_site * ring, rel=0.02)
    assert found.density.value == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "point", REFERENCE["thermal"]["points"], ids=lambda x: f"{x['lattice']}-{x['J']}"
)
def test_against_monte_carlo(point):
    lattice = getattr(jc, point["lattice"])()
    found = solve(lattice, point["beta"], **{name: point[name] for name in ("J", "mu", "n_max")})
    allowed = 0.03 if lattice == SQUARE else 0.007
    assert found.kinetic_energy.value == pytest.approx(point["kinetic_energy"][0], rel=allowed)


def test_hard_cores_on_the_square_lattice():
    found = solve(SQUARE, COLD, J=1.0, mu=0.0, n_max=1)
    assert found.energy.value == pytest.approx(-1.097648, rel=5e-4)
    assert abs(found.energy.value + 1.097648) < found.diagnostics["beyond_loops"]["energy"] < 0.005
    n = jc.momentum_distribution(found, zone(SQUARE, 60))
    assert abs(n.value.mean() + found.order_parameter.value**2 - 0.5) == pytest.approx(
        n.error.max(), abs=5e-3
    )
    assert n.error.max() < 0.025 and jc.momentum_distribution(found, [0, 0]).value == np.inf


@pytest.mark.parametrize(
    ("lattice", "mu", "tip", "allowed"),
    [(SQUARE, 0.375, 0.05974, 0.03), (CUBIC, 0.389, 0.03408, 0.005)],
    ids=repr,
)
def test_the_tip_of_the_lobe(lattice, mu, tip, allowed):
    models = (
        jc.BoseHubbard(lattice, J=tip * x, mu=mu, n_max=4) for x in (1 - allowed, 1 + allowed)
    )
    below, above = (jc.stability(x, THREE, beta=COLD).value for x in models)
    assert below < 1 < above


def test_the_insulator_outlives_that_of_the_tree():
    tree, found = (solve(x, COLD, J=0.057, mu=0.375, n_max=4) for x in (jc.Bethe(4), SQUARE))
    assert tree.order_parameter.value > 0.2 and found.order_parameter.value == 0
    assert found.converged and found.density.value == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("J", "beta"), [(0.04, 12.0), (0.09, 40.0)])
def test_all_observables_are_slopes_of_one_free_energy(J, beta):
    at = {"J": J, "mu": 0.4, "beta": beta}

    def slope(name):
        step = 1e-4 * at[name]
        up, down = (solve(SQUARE, n_max=4, **at | {name: at[name] + x}) for x in (step, -step))
        return (up.free_energy.value - down.free_energy.value) / (2 * step)

    found = solve(SQUARE, n_max=4, **at)
    assert (found.order_parameter.value > 0) == (J > 0.05)
    expected = -slope("mu"), J * slope("J"), beta**2 * slope("beta")
    assert [x.value for x in (found.density, found.kinetic_energy, found.entropy)] == pytest.approx(
        expected, abs=2e-4 if J > 0.05 else 1e-5
    )


@pytest.mark.slow
def test_derivatives(x64, unoptimised):
    def density(mu):
        return solve(SQUARE, COLD, J=1.0, mu=mu, n_max=1).density.value

    assert float(jax.grad(density)(0.5)) == pytest.approx(
        (density(0.51) - density(0.49)) / 0.02, rel=1e-4
    )
    second = (density(0.55) + density(0.45) - 2 * density(0.5)) / 0.05**2
    assert float(jax.hessian(density)(0.5)) == pytest.approx(second, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "beta"), [(jc.Bath(), COLD), (THREE, 0.5)], ids=repr)
def test_transforms_compose(x64, unoptimised, method, beta):
    def density(mu):
        return solve(SQUARE, beta, method, J=1.0, mu=mu, n_max=1).density.value

    mu = np.array([0.5, 0.8])
    slopes = [(density(x + 0.01) - density(x - 0.01)) / 0.02 for x in mu]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(density)))(mu), slopes, rtol=1e-3)
    assert float(jax.jacfwd(jax.jit(density))(0.5)) == pytest.approx(slopes[0], rel=1e-3)


def test_compiled_code_keeps_the_flags(x64, unoptimised):
    """Beside its solid, the superfluid has a soft mode that nothing feeds back."""
    found = jax.jit(jax.vmap(lambda mu: solve(SQUARE, COLD, J=1.0, V=3.0, mu=mu, n_max=1)))(
        np.array([2.0, 0.0])
    )
    assert found.converged.tolist() == [False, True]


def test_an_almost_empty_lattice_is_an_ideal_gas():
    for U, mu in (0.0, -0.405), (1.0, -0.42):  # so dilute that they hardly meet
        found = solve(SQUARE, 400.0, J=0.1, mu=mu, U=U, n_max=2)
        n = 1 / np.expm1(400 * (-mu - 0.1 * SQUARE.band(zone(SQUARE, 200))))
        assert found.density.value == pytest.approx(n.mean(), rel=1e-3)
    assert solve(SQUARE, COLD, J=0.1, mu=-0.405, n_max=2).density.value == 0


def test_mean_field_files_and_the_command_line(tmp_path, capsys):
    real, tree = (
        solve(x, 20.0, jc.MeanField(), J=0.1, mu=0.5, n_max=5) for x in (SQUARE, jc.Bethe(4))
    )
    assert real.energy.value == tree.energy.value
    flags = "solve --lattice square --J 0.03 --mu 0.4 --beta inf --levels 3 --json --checkpoint"
    assert main([*flags.split(), str(tmp_path / "point.h5")]) == 0
    loaded = jc.load(tmp_path / "point.h5")
    assert loaded.model.lattice == SQUARE and loaded.diagnostics["loops"]["energy"] < 0
    assert json.loads(capsys.readouterr().out)["energy"]["value"] == loaded.energy.value
    grid = jc.scan(loaded.model, THREE, beta=COLD, J=[0.02, 0.03])
    assert grid["energy"].values[1] == pytest.approx(loaded.energy.value, abs=1e-12)


def test_refusals():
    model = jc.BoseHubbard(CUBIC, J=0.005, mu=0.4, n_max=2)
    for method in jc.Population(), jc.Static(), jc.BDMFT():
        with pytest.raises(TypeError, match=r"on Cubic\(\). Use Bath or MeanField"):
            jc.solve(model, method, beta=1.0, key=jax.random.key(0))
    with pytest.raises(TypeError, match="cannot be a Disorder"):
        jc.BoseHubbard(CUBIC, J=0.1, mu=jc.Disorder.uniform(0, 1))
    found = jc.solve(model, THREE, beta=COLD)
    with pytest.raises(TypeError, match="Use momentum_distribution"):
        jc.density_matrix(found, [1])
    with pytest.raises(ValueError, match="has 3 components"):
        jc.momentum_distribution(found, [0.0, 0.0])


def test_holes_in_a_full_lattice_make_a_peak():
    found, k = solve(SQUARE, 400.0, J=0.1, mu=0.405, n_max=1), zone(SQUARE, 100)
    hopping = -0.1 * SQUARE.band(k) * jc.momentum_distribution(found, k).value
    assert hopping.mean() == pytest.approx(found.kinetic_energy.value, rel=1e-3)


def test_vortices_bound_the_critical_temperature_in_two_dimensions():
    """The Kosterlitz-Thouless temperature of these hard cores is 0.685."""
    model = jc.BoseHubbard(SQUARE, J=1.0, mu=0.0, n_max=1)
    cold, warm = (jc.stability(model, THREE, beta=1 / T).value for T in (0.685, 0.83))
    assert cold > 1 > warm
    with pytest.raises(TypeError, match="density at the transition is not known"):
        jc.critical(model, THREE, vary="beta", bracket=(0.5, 2.0), density=0.4)


@functools.cache
def hard_cores(lattice, mu, T):
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        return solve(lattice, 1 / T if T else COLD, J=1.0, mu=mu, n_max=1)


def is_right(lattice, mu, T):
    """Within 5e-3 of Monte Carlo's density, and 3% of its kinetic energy."""
    found, place = hard_cores(lattice, mu, T), (type(lattice).__name__, mu, T or 0.0625)
    if lattice == TRIANGULAR:  # between its neighbours
        sides = [hard_cores(lattice, mu + x, T).density.value for x in (-0.3, 0.3)]
        return abs(found.density.value - np.mean(sides)) < 5e-3
    (point,) = (x for x in HARD_CORES["points"] if (x["lattice"], x["mu"], x["T"]) == place)
    is_near = found.kinetic_energy.value == pytest.approx(point["kinetic_energy"][0], rel=0.03)
    return is_near and abs(found.density.value - point["density"][0]) < 5e-3


@pytest.mark.parametrize(
    "point",
    [
        (CUBIC, 0, 2.2),
        (CUBIC, 0, 2.6),
        (CUBIC, 0, 2.7),
        (SQUARE, -1.5, 2),
        (SQUARE, -1.5, 1.3),
        (SQUARE, -2.2, 0),
        (SQUARE, -1.61, 0),
        (TRIANGULAR, -1.9, 0),
    ],
    ids=str,
)
def test_hard_cores_against_monte_carlo(point):
    assert is_right(*point) and hard_cores(*point).converged


def is_possible(found):
    return found.order_parameter.value**2 < found.density.value and found.free_energy.value < 0


@pytest.mark.parametrize("point", [(SQUARE, -3.981, 0), (TRIANGULAR, -5.998, 0)], ids=str)
def test_a_dilute_superfluid_converges(point):
    """With its neighbour, since a single point can pass by chance."""
    for mu in point[1], 1e-3 - point[0].c:
        found = hard_cores(point[0], mu, point[2])
        assert is_possible(found) and found.converged


@pytest.mark.parametrize("lattice", LATTICES, ids=repr)
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_band_that_touches_zero_is_still_empty(lattice, sign):
    found = solve(lattice, COLD, J=1.0, mu=sign * lattice.c, n_max=1)
    assert found.density.value == pytest.approx(max(sign, 0), abs=1e-12)
    assert found.kinetic_energy.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("mu", [-7.2, -7.0, -6.5])
def test_a_dilute_gas_has_the_stability_of_one_boson(mu):
    found = jc.stability(jc.BoseHubbard(CUBIC, J=1.0, mu=mu, n_max=1), THREE, beta=5.0)
    assert found.value == pytest.approx(10 / (np.sqrt(mu**2 - 20) - mu), rel=5e-3)


@pytest.mark.slow
def test_the_critical_temperature_of_a_dilute_gas():
    model = jc.BoseHubbard(CUBIC, J=1.0, mu=-4.8, n_max=1)
    found = jc.critical(model, THREE, vary="beta", bracket=(0.3, 8.0))
    assert 1 / found.value == pytest.approx(1.2, rel=0.1)
    colder = [jc.stability(model, THREE, beta=x).value for x in (1.5, 2.0, 2.5, 3.0)]
    lone_boson = 10 / (np.sqrt(4.8**2 - 20) + 4.8)
    assert np.all(np.diff(colder) > 0) and 1 < colder[0] < colder[-1] < lone_boson

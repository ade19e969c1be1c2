"""A `Model` against diagonalisation, free fermions, closed forms and reference values."""

import dataclasses
import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcav as jc

REFERENCE = json.loads((Path(__file__).parents[2] / "reference" / "models.json").read_text())
S = jc.operators.spin(0.5)
X, Y, Z = 2 * S.x, 2 * S.y, 2 * S.z
K = (np.arange(4000) + 0.5) * np.pi / 4000


def ising(lattice, h, g=-1.0):
    return jc.Model(lattice, site=-h * X, bonds=[(g, Z, Z)])


def random_tree(seed):
    """With unlike sites, and bonds that have a direction."""
    rng = np.random.default_rng(seed)
    states = rng.integers(2, 4)
    sites, terms = rng.integers(3, 8 if states == 2 else 7), rng.integers(1, 3)
    edges = [(int(rng.integers(i)), i)[:: rng.choice([1, -1])] for i in range(1, sites)]
    site, bonds = rng.normal(size=(sites, states, states)), []
    for _ in range(terms):
        A, B = rng.normal(size=(2, states, states)) / states**0.5
        g = rng.normal(size=sites - 1) / 2
        bonds += [(g, A, B), (g, A.T, B.T)]
    return jc.Model(jc.Graph(edges), site=(site + site.swapaxes(1, 2)) / 2, bonds=bonds)


def diagonalised(model, beta):
    """f, the energy, and the state of each site."""
    count, states = model.lattice.n_sites, model.site.shape[-1]

    def on(factors):
        return functools.reduce(np.kron, [factors.get(i, np.eye(states)) for i in range(count)])

    H = sum(on({i: x}) for i, x in enumerate(model.site * np.ones((count, 1, 1))))
    for g, A, B in model.bonds:
        for strength, (i, j) in zip(g * np.ones(count - 1), model.lattice.edges, strict=True):
            H = H + strength * on({i: A, j: B})
    levels, vectors = np.linalg.eigh(H.real)
    factors = np.exp(-min(beta, 1e9) * (levels - levels[0]))
    weights = factors / factors.sum()
    state = vectors * weights @ vectors.T
    shapes = ((states**i, states, states ** (count - i - 1)) * 2 for i in range(count))
    sites = np.array([np.einsum("aibajb->ij", state.reshape(x)) for x in shapes])
    return (levels[0] - np.log(factors.sum()) / beta) / count, weights @ levels / count, sites


@pytest.mark.parametrize(
    ("seed", "beta"), [*((x, np.inf) for x in range(8)), *((x, 2.0) for x in (2, 3, 5, 8, 9))]
)
def test_random_hamiltonians_on_trees(seed, beta):
    model, tolerance = random_tree(seed), 1e-6 if np.isinf(beta) else 1e-4
    found = jc.solve(model, jc.Bath(tolerance=1e-6 if np.isinf(beta) else None), beta=beta)
    values = found.free_energy, found.energy, found.site_state
    for value, exact in zip(values, diagonalised(model, beta), strict=True):
        np.testing.assert_allclose(value.value, exact, rtol=0, atol=tolerance)


def test_a_tree_of_spins_has_no_false_order():
    tree = jc.Graph([(i // 2, i + 1) for i in range(4)] + [(2, 5), (5, 6), (6, 7), (3, 8), (4, 9)])
    model = jc.models.xxz(tree, J_xy=1, J_z=1)
    found = jc.solve(model, jc.Bath(5), beta=np.inf)
    assert found.energy.value == pytest.approx(diagonalised(model, np.inf)[1], abs=1e-2)
    assert abs(found.site_state.value - np.eye(2) / 2).max() < 1e-9


def fermions(energies, beta):
    return -energies.mean() / 2 - np.log1p(np.exp(-min(beta, 1e9) * energies)).mean() / beta


@pytest.mark.parametrize("beta", [np.inf, 5.0, 1.0])
@pytest.mark.parametrize("h", [0.5, 0.95, 1.0, 1.05, 1.5])
def test_the_ising_chain(h, beta):
    found = jc.solve(ising(jc.Bethe(2), h), jc.Bath(), beta=beta)
    exact = fermions(2 * np.sqrt(1 + h**2 - 2 * h * np.cos(K)), beta)
    assert found.free_energy.value == pytest.approx(exact, abs=1e-6)
    # Pfeuty's magnetisation, which only the ground state has.
    order = max(1 - h**2, 0) ** 0.125 * np.isinf(beta)
    assert abs(found.expect(Z).value) == pytest.approx(order, abs=1e-4 if order else 1e-12)


@pytest.mark.parametrize("beta", [np.inf, 5.0])
@pytest.mark.parametrize(
    ("bonds", "h", "anisotropy"),
    [
        ([(0.5, S.plus, S.minus), (0.5, S.minus, S.plus)], 0.0, 0.0),
        ([(-1, S.x, S.x), (-1, S.y, S.y)], 0.4, 0.0),
        ([(-1.5, S.x, S.x), (-0.5, S.y, S.y)], 1.2, 0.5),
        ([(1, S.x, S.x), (1, S.z, S.z)], 0.0, 0.0),
    ],
)
def test_the_xy_chain(bonds, h, anisotropy, beta):
    found = jc.solve(jc.Model(jc.Bethe(2), site=-h * S.z, bonds=bonds), jc.Bath(), beta=beta)
    exact = fermions(np.hypot(np.cos(K) - h, anisotropy * np.sin(K)), beta)
    assert found.free_energy.value == pytest.approx(exact, abs=5e-5 if np.isinf(beta) else 2e-6)
    assert abs(found.expect(X).value) < 1e-9 and (h or abs(found.expect(Z).value) < 1e-9)


def test_the_heisenberg_and_potts_chains():
    found = jc.solve(jc.models.xxz(jc.Bethe(2), J_xy=1, J_z=1), jc.Bath(), beta=np.inf)
    assert found.energy.value == pytest.approx(0.25 - np.log(2), abs=1e-4)
    assert abs(found.expect(Z).value) < 1e-9
    turn = np.roll(np.eye(3), 1, axis=0)
    bonds = [(-1, turn, turn.T), (-1, turn.T, turn)]
    potts = jc.Model(jc.Bethe(2), site=np.diag([-2, 1, 1]), bonds=bonds)
    found = jc.solve(potts, jc.Bath(9), beta=np.inf)
    assert found.energy.value == pytest.approx(-4 / 3 - 2 * np.sqrt(3) / np.pi, abs=2e-4)


@pytest.mark.parametrize("row", REFERENCE["ising"])
@pytest.mark.parametrize("g", [-1, 1])
def test_the_ising_model_on_the_bethe_lattice(row, g):
    found = jc.solve(ising(jc.Bethe(3, bipartite=True), row["h"], g), jc.Bath(), beta=np.inf)
    assert found.energy.value == pytest.approx(row["energy"][0], abs=2 * row["energy"][1])
    first, second = found.expect(Z).value
    assert abs(first) == pytest.approx(row["Z"], abs=1e-5) == abs(second)
    assert first * second * g <= 0


def test_the_presets_on_the_bethe_lattice():
    lattice, bath = jc.Bethe(3, bipartite=True), jc.Bath()
    found = jc.solve(jc.models.xxz(lattice, J_xy=1, J_z=1), bath, beta=np.inf)
    value, error = REFERENCE["heisenberg"]["energy"]
    assert found.energy.value == pytest.approx(value, abs=error)

    row = REFERENCE["jaynes_cummings_hubbard"]
    model = jc.models.jaynes_cummings_hubbard(jc.Bethe(4), J=row["J"], mu=row["mu"], n_max=4)
    found = jc.solve(model, bath, beta=np.inf)
    assert found.energy.value == pytest.approx(row["energy"][0], abs=row["energy"][1])
    photons = found.expect(np.kron(jc.operators.boson(4).n, np.eye(2)))
    assert photons.value == pytest.approx(row["photons"], abs=1e-4)

    # The reference is variational too, and has fewer levels in use.
    row = REFERENCE["spinor_bose_hubbard"]
    given = {name: row[name] for name in ("J", "mu", "U_spin", "q", "n_max")}
    found = jc.solve(jc.models.spinor_bose_hubbard(jc.Bethe(3), **given), bath, beta=np.inf)
    assert -3 * row["energy"][1] < found.energy.value - row["energy"][0] < 0
    assert found.expect(jc.operators.spinor(3).n).value == pytest.approx(row["density"], abs=1e-3)


@pytest.mark.parametrize("row", REFERENCE["warm_magnets"]["points"])
def test_a_warm_magnet_against_monte_carlo(row):
    given = {name: row[name] for name in ("J_xy", "J_z", "h_z")}
    model = jc.models.xxz(jc.Bethe(3, bipartite=True), **given)
    found = jc.solve(model, jc.Bath(5), beta=row["beta"])
    for value, name in (found.energy.value, "energy"), (found.expect(S.z).value.mean(), "S_z"):
        # A graph of N sites differs from the tree by about 1 / N.
        assert value == pytest.approx(row[name][0], abs=3 * row[name][1] + 2e-4)


def test_critical_points_of_the_ising_model():
    def family(h):
        return ising(jc.Bethe(3), h)

    arguments = {"vary": "h", "bracket": (1.5, 3.5), "beta": np.inf}
    value, error = REFERENCE["ising_critical_field"]["h"]
    assert jc.critical(family, jc.Bath(), **arguments).value == pytest.approx(
        value, abs=1.5 * error
    )
    assert jc.critical(family, jc.MeanField(), **arguments).value == pytest.approx(3)
    for g in -1, 1:  # without a field, the symmetry is no charge
        model = ising(jc.Bethe(3, bipartite=True), 0, g)
        found = jc.critical(model, jc.Bath(3), vary="beta", bracket=(0.2, 2))
        assert found.value == pytest.approx(np.arctanh(0.5), abs=1e-4)


@pytest.mark.parametrize("method", [jc.Bath(3), jc.MeanField()])
@pytest.mark.parametrize(("J", "V", "beta"), [(0.1, 0, np.inf), (0.03, 0, 10), (0.1, 0.05, np.inf)])
def test_bosons_written_as_a_model(method, J, V, beta):
    (a, n), lattice = jc.operators.boson(5), jc.Bethe(4)
    bonds = [(-J, a.T, a), (-J, a, a.T), (V, n, n)]
    found = jc.solve(
        jc.Model(lattice, site=(n @ n - n) / 2 - 0.4 * n, bonds=bonds), method, beta=beta
    )
    wanted = jc.solve(jc.BoseHubbard(lattice, J=J, mu=0.4, V=V, n_max=5), method, beta=beta)
    for name in "free_energy", "energy", "entropy", "local_energy":
        assert getattr(found, name).value == pytest.approx(getattr(wanted, name).value, abs=1e-7)
    assert found.expect(n).value == pytest.approx(wanted.density.value, abs=1e-7)
    assert abs(found.expect(a).value) == pytest.approx(wanted.order_parameter.value, abs=1e-7)
    assert found.density is found.order_parameter is found.kinetic_energy is None


def even_lobe(J):
    return jc.models.spinor_bose_hubbard(jc.Bethe(3), J=J, mu=1.3, U_spin=0.1, n_max=4)


def test_the_even_lobe_of_spin_one_bosons_ends_at_first_order():
    method, a = jc.MeanField(), jc.operators.spinor(4).a
    J = float(jc.critical(even_lobe, method, vary="J", bracket=(0.07, 0.09), beta=np.inf))
    below, above = (jc.solve(even_lobe(J + x), method, beta=np.inf) for x in (-1e-6, 1e-6))
    assert above.energy.value == pytest.approx(below.energy.value, abs=1e-5)
    orders = [sum(x.expect(y).value ** 2 for y in a) for x in (below, above)]
    assert orders[0] < 1e-12 and orders[1] > 0.3
    assert jc.stability(even_lobe(J), method, beta=np.inf).value < 0.95


@pytest.mark.parametrize("beta", [np.inf, 2.0])
def test_the_gradient_in_every_entry_against_diagonalisation(beta, x64):
    model, rng = random_tree(9), np.random.default_rng(0)
    slopes = jax.grad(lambda x: jc.solve(x, jc.Bath(), beta=beta).expect(X).value[2])(model)
    on_site, on_edges = rng.normal(size=model.site.shape), rng.normal(size=6)
    on_site += on_site.swapaxes(1, 2)

    def exact(step):
        bonds = [(g + step * on_edges, A, B) for g, A, B in model.bonds]
        moved = dataclasses.replace(model, site=model.site + step * on_site, bonds=bonds)
        return np.vdot(diagonalised(moved, beta)[2][2], X)

    found = np.vdot(slopes.site, on_site) + sum(g @ on_edges for g, _, _ in slopes.bonds)
    assert found == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("beta", [np.inf, 3.0])
def test_slopes_in_terms_that_break_a_symmetry(beta, x64):
    def tilted(field):
        model = jc.Model(jc.Bethe(3), site=-3 * X - field * Z, bonds=[(-1, Z, Z)])
        return jc.solve(model, jc.Bath(3), beta=beta).expect(Z).value

    def uneven(g):
        model = jc.Model(jc.Bethe(3), site=-0.3 * Z, bonds=[(g, X, X), (-1, Y, Y)])
        return jc.solve(model, jc.Bath(3), beta=beta).free_energy.value

    tolerance = 1e-5 if np.isinf(beta) else 1e-3
    slope = (tilted(1e-4) - tilted(-1e-4)) / 2e-4
    assert jax.grad(tilted)(0.0) == pytest.approx(slope, rel=tolerance)
    slope = (4 * uneven(-1.0001) - uneven(-1.0002) - 3 * uneven(-1.0)) / -2e-4
    assert jax.grad(uneven)(-1.0) == pytest.approx(slope, rel=tolerance)


@pytest.mark.parametrize("method", [jc.Bath(3), jc.MeanField()])
def test_transforms(method, x64, unoptimised):
    def polarisation(h):
        return jc.solve(ising(jc.Bethe(3), h), method, beta=np.inf).expect(X).value

    fields = np.array([1.5, 3.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(polarisation)))(fields)
    np.testing.assert_allclose(values, list(map(polarisation, fields)), atol=1e-9)
    wanted = [(polarisation(h + 1e-4) - polarisation(h - 1e-4)) / 2e-4 for h in fields]
    np.testing.assert_allclose(slopes, wanted, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1e9])
def test_neither_units_nor_a_term_that_is_zero_change_anything(unit):
    wanted = jc.solve(ising(jc.Bethe(3), 1.5), jc.Bath(3), beta=2.0)
    bonds = [(-unit / 1e6, 1e3 * Z, 1e3 * Z), (0, X, X)]
    model = jc.Model(jc.Bethe(3), site=unit * (7 * np.eye(2) - 1.5 * X), bonds=bonds)
    found = jc.solve(model, jc.Bath(3), beta=2 / unit)
    assert found.energy.value / unit - 7 == pytest.approx(wanted.energy.value, abs=1e-8)


@pytest.mark.parametrize("h", [2.0, 2.07, 2.25])
def test_the_spin_flop_is_that_of_hard_cores(h):
    """Mean field has the canted state unstable here, and yet it wins from h = 2.03 on."""
    lattice = jc.Bethe(3, bipartite=True)
    found = jc.solve(jc.models.xxz(lattice, J_xy=1, J_z=2, h_z=h), jc.Bath(5), beta=np.inf)
    bosons = jc.BoseHubbard(lattice, J=0.5, V=2, mu=h + 3, n_max=1)
    wanted = jc.solve(bosons, jc.Bath(5), beta=np.inf)
    assert found.energy.value == pytest.approx(wanted.energy.value + h / 2 + 0.75, abs=1e-8)
    assert abs(found.expect(S.x).value).max() == pytest.approx(wanted.order_parameter.value.max())

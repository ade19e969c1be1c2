"""A `Model` with the workflows, with bad input, and where it cannot be trusted."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import jaxcav as jc

S, BATH, TREE = jc.operators.spin(0.5), jc.Bath(3), jc.Bethe(3)
X, Y, Z = 2 * S.x, 2 * S.y, 2 * S.z


def ising(h, lattice=TREE, g=-1.0):
    return jc.Model(lattice, site=-h * X, bonds=[(g, Z, Z)])


@pytest.mark.parametrize("size", [0.5, 1, 2.5])
def test_the_algebra_of_spins(size):
    x, y, z, plus, minus = jc.operators.spin(size)
    np.testing.assert_allclose(x @ y - y @ x, 1j * z, atol=1e-14)
    np.testing.assert_allclose(
        x @ x + y @ y + z @ z, size * (size + 1) * np.eye(len(z)), atol=1e-14
    )
    np.testing.assert_allclose([plus, minus], [x + 1j * y, x - 1j * y], atol=1e-14)


def test_the_algebra_of_spin_one_bosons():
    a, n, x, y, z = jc.operators.spinor(3)
    np.testing.assert_allclose(x @ y - y @ x, 1j * z, atol=1e-14)
    np.testing.assert_allclose(sum(b.T @ b for b in a), n, atol=1e-14)
    for m, b in zip((1, 0, -1), a, strict=True):
        np.testing.assert_allclose(b @ z - z @ b, m * b, atol=1e-14)
    pairs = np.ix_(*[np.diag(n) == 2] * 2)
    squares = np.linalg.eigvalsh((x @ x + y @ y + z @ z)[pairs])
    np.testing.assert_allclose(squares, [0, 6, 6, 6, 6, 6], atol=1e-13)


@pytest.mark.parametrize(
    "kind", [np.ndarray.tolist, jnp.asarray, sparse.csr_array, sparse.coo_matrix]
)
def test_any_kind_of_matrix(kind):
    dimer, bonds = jc.Graph([(0, 1)]), [(1, kind(x), kind(x)) for x in (X, Y, Z)]
    model = jc.Model(dimer, site=[kind(-Z), kind(Z)], bonds=bonds)
    found = jc.solve(model, BATH, beta=np.inf)
    assert found.energy.value == pytest.approx(-0.5 - np.sqrt(2))
    np.testing.assert_allclose(found.expect(kind(Z)).value, [0.5**0.5, -(0.5**0.5)])
    assert not found.expect(kind(Y)).value.any() and found.expect(Y).value.dtype == float


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"site": S.plus}, "site is not Hermitian"),
        ({"site": Y}, "site is complex"),
        ({"site": np.nan * X}, "all finite"),
        ({"site": [X, X]}, r"site has shape \(2, 2, 2\)"),
        ({"site": [1, 2]}, "square matrix"),
        ({"site": np.eye(500)}, "500 states"),
        ({"bonds": [(1, Z, Z), (1, S.plus, S.minus)]}, r"conjugate of bonds\[1\] is missing"),
        ({"bonds": [(1, Z, Z), (1, X, Y), (1, Y, X)]}, r"not real, because of bonds\[1\]"),
        ({"bonds": [(1, Z, Z), (1, X, Z)]}, r"not symmetric.*\(g, B, A\) for bonds\[1\]"),
        ({"bonds": [(np.inf, Z, Z)]}, r"g in bonds\[0\] is inf"),
        ({"bonds": [(1j, Z, Z)]}, r"g in bonds\[0\] is complex"),
        ({"bonds": [(1, Z, np.eye(3))]}, r"bonds\[0\] have the shapes"),
        ({"bonds": (1, Z, Z)}, "must be a triple"),
        ({"lattice": jc.Graph([(0, 1)]), "bonds": [([1, 2], Z, Z)]}, "graph has 1 edge"),
        ({"lattice": jc.Square(), "bonds": [([1, 2, 3], Z, Z)]}, r"Square\(\) has 2 bonds"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.Model(**{"lattice": TREE, "site": X, "bonds": [(1, Z, Z)]} | changes)


def test_a_traced_fault_is_flagged(x64):
    def is_converged(g):
        bonds = [(-1.0, S.plus, S.minus), (g, S.minus, S.plus)]
        return jc.solve(jc.Model(TREE, site=Z, bonds=bonds), BATH, beta=np.inf).converged

    assert jax.vmap(is_converged)(np.array([-1.0, -0.5])).tolist() == [True, False]


def test_what_needs_bosons_says_so():
    model, key = ising(1.0), jax.random.key(0)
    found = jc.solve(model, BATH, beta=np.inf)
    for call in (
        lambda: jc.solve(model, jc.Population(), beta=1.0, key=key),
        lambda: jc.solve(model, jc.Static(), beta=1.0),
        lambda: jc.solve(model, jc.BDMFT(), beta=1.0),
        lambda: jc.at_density(model, BATH, 0.5, beta=1.0),
        lambda: jc.mott_lobe(model, BATH, 1, beta=np.inf),
        lambda: jc.scan(model, BATH, beta=1.0, density=[0.5]),
        lambda: jc.green(found, [0.0]),
        lambda: jc.density_matrix(found, [1]),
        lambda: jc.gaps(found),
        lambda: jc.correlation_length(found),
        lambda: jc.momentum_distribution(found, [0, 0]),
        lambda: jc.atoms.cloud(model, BATH, np.zeros(3), beta=1.0),
        lambda: BATH.init(model, 1.0),
    ):
        with pytest.raises(TypeError, match=r"needs bosons|BoseHubbard"):
            call()
    with pytest.raises(ValueError, match="site has 200"):
        jc.solve(jc.Model(TREE, site=np.eye(200), bonds=[]), BATH, beta=1.0)
    with pytest.raises(ValueError, match="has 2 states"):
        found.expect(np.eye(3))


RANDOM = jc.Graph.from_networkx(nx.random_regular_graph(3, 12, seed=1))


@pytest.mark.parametrize(
    ("model", "methods", "message"),
    [
        (ising(1.5, g=1), (BATH, jc.MeanField()), "bipartite=True"),
        (ising(0.5, RANDOM, 1), (BATH,), "frustrated"),
        (jc.models.xxz(RANDOM, J_xy=1, J_z=0), (BATH, jc.MeanField()), "complex|frustrated"),
        (jc.Model(TREE, site=-Z, bonds=[(-1, Y, Y)]), (BATH, jc.MeanField()), "complex"),
    ],
)
def test_an_order_that_is_frustrated_or_complex_is_flagged(model, methods, message):
    for method in methods:
        with pytest.warns(jc.ConvergenceWarning, match=message):
            assert not jc.solve(model, method, beta=np.inf).converged
        assert jc.solve(model, method, beta=0.1).converged


def test_files(tmp_path):
    model = jc.models.xxz(jc.Graph([(0, 1), (1, 2)]), J_xy=[1, 2], J_z=0.5, h_x=[0.1, 0.2, 0.3])
    found = jc.solve(model, jc.Bath(), beta=2.0, checkpoint=tmp_path / "run.h5")
    jc.save(tmp_path / "saved.h5", found)
    for name in "run.h5", "saved.h5":
        loaded = jc.load(tmp_path / name)
        assert loaded.density is None and loaded.expect(X) == found.expect(X)
        again = jc.solve(loaded.model, jc.Bath(), beta=2.0, init=loaded)
        assert again.energy.value == pytest.approx(found.energy.value, abs=1e-7)
    with pytest.raises(ValueError, match="another run"):
        jc.solve(ising(1.0), jc.Bath(), beta=2.0, checkpoint=tmp_path / "run.h5")


def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    from jaxcav._files.checkpoints import CheckpointFile

    keep = CheckpointFile.keep

    def interrupted(self, stage, progress):
        keep(self, stage, progress)
        raise KeyboardInterrupt

    arguments = {"beta": 2.0, "checkpoint": tmp_path / "run.h5"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CheckpointFile, "keep", interrupted)
        jc.solve(ising(1.5), jc.Bath(), **arguments)
    wanted = jc.solve(ising(1.5), jc.Bath(), beta=2.0)
    assert jc.solve(ising(1.5), jc.Bath(), **arguments).energy == wanted.energy


def test_a_scan_of_a_function(tmp_path, monkeypatch):
    axes = {"h": [1.0, 3.0], "g": -1.0, "beta": [2.0, np.inf], "path": tmp_path / "scan.nc"}
    found = jc.scan(ising, BATH, **axes)
    wanted = jc.solve(ising(3.0), BATH, beta=2.0)
    point = found.sel(h=3.0, beta=2.0)
    assert point.energy == wanted.energy.value and found.converged.all()
    assert (point.site_state * X).sum() == wanted.expect(X).value
    with pytest.raises(ValueError, match="different scan"):
        jc.scan(lambda h, g: ising(2 * h, g=g), BATH, **axes)
    monkeypatch.setattr(jc.Bath, "_solve", None)
    assert jc.scan(ising, BATH, **axes).equals(found)


def test_a_function_may_return_bosons():
    def model(depth):
        return jc.BoseHubbard(TREE, J=0.1 / depth, mu=depth - 0.6)

    found = jc.scan(model, jc.MeanField(), depth=[1.0, 3.0], beta=np.inf)
    for depth, value in zip(found.depth.values, found.density.values, strict=True):
        wanted = jc.solve(model(depth), jc.MeanField(), beta=np.inf)
        assert value == pytest.approx(wanted.density.value, abs=1e-6)

    def hopping(t):
        return jc.BoseHubbard(TREE, J=t**2, mu=0.5)

    found = jc.critical(hopping, jc.MeanField(), vary="t", bracket=(0.1, 0.4), beta=np.inf)
    assert found.value**2 == pytest.approx(1 / 18)


@pytest.mark.parametrize(
    ("model", "axes", "message"),
    [
        (ising, {"field": [1]}, "would be given"),
        (ising(1.0), {"h": [1]}, "pass a function"),
        (lambda h: h, {"h": [1]}, "returned 1.0"),
        (lambda energy: ising(energy), {"energy": [1]}, "another name"),
        (lambda S: jc.models.xxz(TREE, J_xy=1, J_z=1, S=S), {"S": [0.5, 1]}, "one shape"),
    ],
)
def test_bad_scans(model, axes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.scan(model, BATH, beta=1.0, **axes)


@pytest.mark.parametrize(
    ("method", "density", "beta", "between"),
    [
        (jc.MeanField(), [0.3, 0.5], np.inf, 0.5),
        (jc.MeanField(), [0.2, 1.1], 5.0, 0.3),
        (jc.MeanField(), [1, 1], np.inf, 0.3),
        (jc.Bath(5), [0.1, 0.2], np.inf, 0.4),
    ],
)
def test_the_density_of_each_species(method, density, beta, between):
    U = [[1, between], [between, 1]]
    model = jc.BoseMixture(
        jc.Bethe(4), J=[0.03, 0.02], mu=0, U=U, n_max=3 if max(density) > 0.4 else 1
    )
    found = jc.at_density(model, method, density, beta=beta)
    again = jc.solve(found.model, method, beta=beta)
    np.testing.assert_allclose(again.density.value, density, atol=1e-8)


def test_species_that_separate_have_no_such_density():
    model = jc.BoseMixture(jc.Bethe(4), J=0.03, mu=0, U=[[1, 1.5], [1.5, 1]], n_max=3)
    with pytest.warns(jc.ConvergenceWarning) as caught:
        assert not jc.at_density(model, jc.MeanField(), [0.4, 0.3], beta=np.inf).converged
    assert any("coexist" in str(x.message) for x in caught)


@pytest.mark.parametrize("lattice", [jc.Bethe(4), jc.Square(), jc.Graph([(0, 1), (1, 2)])])
def test_expect_for_bosons(lattice):
    a, n = jc.operators.boson(4)
    found = jc.solve(jc.BoseHubbard(lattice, J=0.1, mu=0.3, n_max=4), BATH, beta=np.inf)
    np.testing.assert_allclose(found.expect(n).value, found.density.value, atol=1e-12)
    np.testing.assert_allclose(
        found.expect(a + a.T).value, 2 * found.order_parameter.value, atol=1e-12
    )
    local = found.expect((n @ n - n) / 2 - 0.3 * n)
    np.testing.assert_allclose(local.value, found.local_energy.value, atol=1e-12)


def test_expect_keeps_the_errors_of_a_sample():
    model = jc.BoseHubbard(TREE, J=0.1, mu=jc.Disorder.uniform(0.0, 0.4), n_max=4)
    found = jc.solve(model, jc.Bath(2, sites=12), beta=np.inf, key=jax.random.key(0))
    n = jc.operators.boson(4).n
    assert found.expect(2 * n).error == pytest.approx(2 * found.density.error) != 0
    assert found.expect(1.0 * (n == 1)).error == pytest.approx(found.occupation.error[1])
    with pytest.raises(TypeError, match="only the occupations"):
        found.expect(np.eye(5, k=2))

"""The points of a scan or a `vmap` start from their neighbours, and end where single calls do."""

import jax
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._bath.ground import sweep
from jaxcav._support.lines import by_bisection, current_line

FIELDS = ("free_energy", "energy", "density", "order_parameter")
# Out of the superfluid, through a whole lobe, and in again.
MU = np.linspace(0.0, 0.8, 65)


def lobe(mu):
    return jc.BoseHubbard(jc.Bethe(4), J=0.04, mu=mu, n_max=4)


def assert_as_single_calls(grid, singles, atol):
    for name in FIELDS:
        values = [getattr(x, name).value for x in singles]
        np.testing.assert_allclose(grid[name].values.reshape(np.shape(values)), values, atol=atol)
        if name == "order_parameter":
            np.testing.assert_array_equal(grid[name].values.ravel() > 0, np.ravel(values) > 0)


@pytest.mark.parametrize("count", [0, 16, 17, 257, 600])
def test_each_point_is_visited_once(count):
    found = dict(visits := list(by_bisection(lambda x: (x, current_line.get()), range(count))))
    assert sorted(place for place, _ in visits) == list(range(count))
    assert all(
        x == k and (line.place == k if count > 16 else not line) for k, (x, line) in found.items()
    )
    assert current_line.get() is None


def test_a_cold_scan_takes_fewer_sweeps_in_any_order(monkeypatch):
    sweeps, swept = [], sweep._swept
    monkeypatch.setattr(sweep, "_swept", lambda *x: sweeps.append(1) or swept(*x))
    singles = [jc.solve(lobe(x), jc.Bath(3), beta=np.inf) for x in MU]
    alone = len(sweeps)
    assert_as_single_calls(jc.scan(lobe(0.0), jc.Bath(3), mu=MU, beta=np.inf), singles, 1e-8)
    assert len(sweeps) - alone < 0.7 * alone
    for order in np.arange(len(MU))[::-1], np.random.default_rng(0).permutation(len(MU)):
        grid = jc.scan(lobe(0.0), jc.Bath(3), mu=MU[order], beta=np.inf)
        assert_as_single_calls(grid, [singles[k] for k in order], 1e-8)


@pytest.mark.slow
def test_a_warm_scan_has_the_phases_of_single_calls():
    model, beta = jc.BoseHubbard(jc.Bethe(3), J=1.0, mu=0.4, n_max=1), 1 / np.linspace(0.4, 1.2, 81)
    singles = [jc.solve(model, jc.Bath(3), beta=x) for x in beta]
    # Three levels leave 1e-2 in the energy here.
    assert_as_single_calls(jc.scan(model, jc.Bath(3), beta=beta), singles, 3e-3)


@pytest.mark.slow
def test_a_jump_has_no_hysteresis():
    """Attracting hard cores go from empty to full at once."""

    def model(mu):
        return jc.BoseHubbard(jc.Bethe(3), J=0.1, mu=mu, V=-1.0, n_max=1)

    mu = np.linspace(-2.6, -0.5, 40)
    for values in mu, mu[::-1]:
        grid = jc.scan(model(0.0), jc.Bath(3), mu=values, beta=4.0)
        singles = [jc.solve(model(x), jc.Bath(3), beta=4.0) for x in values]
        assert_as_single_calls(grid, singles, 1e-5)
        np.testing.assert_array_equal(grid.density > 0.9, values > -1.5)


@pytest.mark.slow
def test_a_vmap_and_its_derivatives(x64):
    def density(mu):
        return jc.solve(lobe(mu), jc.Bath(3), beta=np.inf).density.value

    mu = np.linspace(0.7, 0.8, 20)
    both = jax.jit(jax.vmap(jax.value_and_grad(density)))
    singles = np.transpose([jax.value_and_grad(density)(x) for x in mu])
    np.testing.assert_allclose(first := both(mu), singles, atol=1e-7)
    np.testing.assert_array_equal(both(mu), first)

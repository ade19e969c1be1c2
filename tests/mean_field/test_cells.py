"""Mean field on cells that are not bosons, and on graphs in several phases at once."""

import jax
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._mean_field.minima import following, minima, slopes
from jaxcav._model.topology import topology_of
from jaxcav._thermal.bosons import cell_of
from jaxcav._thermal.cell import Cell, SiteSpace
from jaxcav._thermal.couplings import Temperature

X, Z, C = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0]), 4


def ising(J, h, sublattices, bias=0.0):
    """-J X X on each edge, and -h Z - bias X on each site, which leaves no parity."""
    charges = np.arange(2)[:, None] * (bias == 0)
    space, ones = SiteSpace(X[None], charges, np.array([2])), np.ones((sublattices, 1, 1))
    numbers = (-h * Z - bias * X) * ones, np.zeros(sublattices), J / 2 * ones
    return Cell(*numbers, Temperature.of(np.float64(np.inf)), space, topology_of((C, sublattices)))


@pytest.mark.parametrize(("J", "signs"), [(1.0, [1]), (1.0, [1, 1]), (-1.0, [1, -1])])
@pytest.mark.parametrize("h", [0.0, 1.0, C - 1e-6, C + 1e-6, 9.0])
def test_the_ising_model_in_a_transverse_field(J, signs, h):
    found, size = minima(ising(J, h, len(signs))), np.sqrt(max(1 - (h / C) ** 2, 0))
    means = found.means[0, :, 0]
    assert means * np.sign(means[0]) == pytest.approx(size * np.array(signs), abs=1e-9)
    assert means.any() == (h < C) and found.distinct() == [0]
    assert found.free_energies[0] == pytest.approx(-h if h > C else -(C + h**2 / C) / 2, abs=1e-12)


@pytest.mark.parametrize("bias", [-0.1, 0.1])
def test_a_bias_chooses_the_sign_and_leaves_a_metastable_minimum(bias):
    found = minima(ising(1.0, 1.0, 1, bias))
    signs = np.sign(found.means[found.distinct(), 0, 0] * bias)
    assert signs.tolist() == [1, -1]


def test_derivatives_in_a_dense_hamiltonian(x64):
    def polarisation(h):
        cell = ising(-1.0, h, 2)
        means = following(cell, minima(jax.lax.stop_gradient(cell)).means[0])
        return (slopes(cell, means).on_site[0] * Z).sum()

    assert jax.jit(jax.value_and_grad(polarisation))(1.0) == pytest.approx((1 / C, 1 / C))


@pytest.mark.parametrize("excess", [-1e-3, -1e-11, 1e-11, 1e-3, 1.0])
@pytest.mark.parametrize("sublattices", [1, 2])
def test_rough_minima_know_their_phase(excess, sublattices):
    model = jc.BoseHubbard(jc.Bethe(C), J=(1 + excess) / (6 * C), mu=0.5, n_max=5)
    cell = cell_of(model, np.float64(np.inf), sublattices)
    rough, precise = (minima(cell, rough=x).means[0] for x in (True, False))
    assert rough.all() == precise.all() == (excess > 0)
    assert rough == pytest.approx(precise, abs=1e-3)


def test_each_component_takes_its_own_side_of_a_first_order_transition():
    """Pairs are bound, so a condensate is metastable on the first dimer and stable on the other."""
    J, given = [0.18, 0.22], {"mu": 0.0, "U": 0.0, "potential": [0.0, 1.0, 0.1, 0.5, 1.0]}
    graph = jc.BoseHubbard(jc.Graph([(0, 1), (2, 3)]), J=J, **given)
    alone = (cell_of(jc.BoseHubbard(jc.Bethe(1), J=x, **given), np.inf) for x in J)
    expected = np.repeat([minima(x).means[0, 0, 0] for x in alone], 2)
    assert expected[0] == 0 < expected[2]
    assert minima(cell_of(graph, np.inf)).means[0, :, 0] == pytest.approx(expected, abs=1e-12)

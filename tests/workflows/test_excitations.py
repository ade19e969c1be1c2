"""Gaps and dispersions."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxcav as jc

CHAIN = json.loads((Path(__file__).parents[2] / "reference" / "lattices.json").read_text())["chain"]
THREE = jc.Bath(levels=3)


def ground(lattice, method=THREE, beta=np.inf, n_max=4, **parameters):
    return jc.solve(jc.BoseHubbard(lattice, n_max=n_max, **parameters), method, beta=beta)


def test_the_gaps_of_the_chain_against_dmrg():
    exact = CHAIN["gaps"]
    found = jc.gaps(ground(jc.Bethe(2), jc.Bath(5), J=exact["J"], mu=exact["mu"]))
    assert [x.value for x in found] == pytest.approx(
        [exact["particle"][0], exact["hole"][0]], rel=3e-3
    )


@pytest.mark.parametrize(("c", "method"), [(2, THREE), (3, THREE), (6, THREE), (4, jc.BDMFT(2))])
def test_the_gaps_to_first_order(c, method):
    J, found = 2e-4, jc.gaps(ground(jc.Bethe(c), method, J=2e-4, mu=1.3))
    shifts = (np.array([0.7, 0.3]) - [x.value for x in found]) / (2 * np.sqrt(c - 1) * J)
    np.testing.assert_allclose(shifts, [3, 2], rtol=5e-3)


def test_the_vacuum_has_the_band_of_one_boson_and_no_hole():
    band = np.array([[4.0, 1.0], [0.0, -4.0]])
    found = jc.dispersion(ground(jc.Square(), J=0.1, mu=-0.5), band)
    np.testing.assert_allclose(found.particle, 0.5 - 0.1 * band, atol=1e-7)
    assert np.all(found.hole.value == np.inf)


@pytest.mark.parametrize("lattice", [jc.Bethe(4), jc.Square()], ids=repr)
def test_the_uniform_mode_closes_at_the_edge_of_the_lobe(lattice):
    model = jc.BoseHubbard(lattice, J=0.04, mu=0.5, n_max=3)
    edge = jc.critical(model, THREE, vary="mu", bracket=(0.5, 0.66), beta=np.inf).value
    near = jc.dispersion(ground(lattice, J=0.04, mu=edge - 1e-4, n_max=3), 4.0)
    assert near.particle.value == pytest.approx(1e-4, abs=3e-5)
    inside = jc.dispersion(ground(lattice, J=0.04, mu=0.4, n_max=3), 4.0)
    assert inside.particle.value == pytest.approx(edge - 0.4, rel=0.03)


def test_sound_is_gapless_and_has_the_speed_of_the_xy_model():
    k = np.array([[0.0, 0.0], [0.05, 0.0]])
    found = ground(jc.Square(), J=1.0, mu=0.0, n_max=1)
    sound = jc.dispersion(found, jc.Square().band(k)).sound.value
    # Twice the 1.1348 of Sandvik and Hamer, whose exchange is 2J.
    assert sound[0] < 1e-4 and sound[1] / 0.05 == pytest.approx(2.27, rel=0.03)
    with pytest.warns(jc.ConvergenceWarning, match="has no gap"):
        assert jc.gaps(found).particle.value == 0


def test_mean_field_has_the_modes_of_closed_form():
    band = np.array([4.0, 2.0, -3.0])
    spin_waves = jc.dispersion(ground(jc.Bethe(4), jc.MeanField(), J=1.0, mu=0.0, n_max=1), band)
    np.testing.assert_allclose(spin_waves.sound, 4 * np.sqrt(1 - band / 4), atol=1e-4)
    mott, hop = (
        jc.dispersion(ground(jc.Bethe(4), jc.MeanField(), J=0.03, mu=0.4), band),
        0.03 * band,
    )
    np.testing.assert_allclose(
        mott.particle.value + mott.hole.value, np.sqrt(1 - 6 * hop + hop**2), atol=1e-6
    )


def test_the_amplitude_mode_is_soft_only_at_the_tip():
    modes = [jc.dispersion(ground(jc.Bethe(4), J=J, mu=0.385), 4.0) for J in (0.0542, 0.07)]
    assert modes[0].amplitude.value < 0.06 and 0.35 < modes[1].amplitude.value < 0.45


def test_heat_and_bad_input_are_reported():
    warm = ground(jc.Bethe(4), beta=6.0, J=0.02, mu=0.4)
    with pytest.warns(jc.ConvergenceWarning, match="heat shifts and blurs"):
        jc.gaps(warm)
    with pytest.raises(ValueError, match="band must lie between -4 and 4"):
        jc.dispersion(warm, [5.0])
    with pytest.raises(TypeError, match="no wave vectors"):
        jc.momentum_distribution(warm, [0.0, 0.0])


@pytest.mark.parametrize("method", [THREE, jc.MeanField()], ids=repr)
def test_sound_is_found_between_two_lobes_and_a_far_pole_too(method):
    assert jc.dispersion(ground(jc.Bethe(4), method, J=0.002, mu=1.0), 4.0).sound.value < 1e-4
    far = jc.dispersion(ground(jc.Bethe(4), method, J=1.0, mu=10.0, U=1e5, n_max=2), 4.0)
    assert [x.value for x in far] == pytest.approx([1e5, 6.0], rel=1e-3)


@pytest.mark.parametrize("mu", [-3.55, -3.475])
def test_a_sound_that_can_jump_to_another_pole_is_flagged(mu):
    found = ground(jc.Square(), J=1.0, mu=mu, n_max=1)
    with pytest.warns(jc.ConvergenceWarning, match="shares its weight"):
        jc.dispersion(found, 0.0)
    assert 0.7 < jc.dispersion(found, 3.5).sound.value < 0.9

"""Turning an edge to suit its star: fair whatever the prediction, and worth its cost."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._population.kernel.backend import choose_backend
from jaxcav._population.kernel.streams import seeds
from jaxcav._population.kernel.trajectories import NEVER, Trajectory

pytestmark = pytest.mark.usefixtures("x64")
STAR, EDGE = [(0.1, 1), (0.35, 1), (0.4, -1), (0.8, 1)], [(0.2, -1), (0.25, 1), (0.99, -1)]
COUNT = 100_000


def table(jumps):
    times, signs = zip(*jumps, (NEVER, 0), strict=True)
    return Trajectory(jnp.array([times]), jnp.array([signs], "int8"))


@pytest.fixture(params=[("jax", 32), ("auto", 32), ("auto", 128)], ids=str)
def drawn(request):
    """A prediction that is pure noise, and the turns and factors that it gives."""
    kernel, shifts = request.param
    affinity, rows = np.random.default_rng(0).normal(0, 0.3, (2, 2, shifts)), np.zeros(COUNT, "i4")
    inputs = affinity, table(STAR), rows, table(EDGE), rows, seeds(jax.random.key(0), COUNT)
    align = jax.jit(lambda *x: choose_backend(kernel, 3).align(*x, levels=4))
    turns, log_factor = jax.device_get(align(*inputs))
    return affinity, turns, np.exp(log_factor)


def test_with_their_factors_all_turns_are_equally_likely(drawn):
    _, turns, factors = drawn
    shares = (np.floor(25 * turns) == np.arange(50)[:, None]) * 50.0
    assert shares.mean(axis=1).std() > 0.15
    pulls = ((shares * factors).mean(axis=1) - 1) / (shares * factors).std(axis=1) * COUNT**0.5
    assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.3


def test_a_turn_is_as_likely_as_its_pairs_of_jumps_predict(drawn):
    affinity, turns, factors = drawn
    shifts = affinity.shape[-1]

    def weight(by):
        moved = [((t + by) % 1, s) for t, s in EDGE]
        moved = [(1 - t, -s) for t, s in moved] if by >= 1 else moved
        pairs = (
            (s > 0, r > 0, int(t * shifts) - int(u * shifts)) for t, s in moved for u, r in STAR
        )
        return np.exp(sum(affinity[int(s), int(r), later] for s, r, later in pairs))

    for by, factor in zip(turns[:5], factors, strict=False):
        mean = np.mean([weight((by + k / shifts) % 2) for k in range(2 * shifts)])
        assert 1 / factor == pytest.approx(0.95 * weight(by) / mean + 0.05)


def test_in_the_superfluid_most_stars_count():
    """Blind turns leave 0.40 of them after the last edge, and as much on the bond."""
    p = json.loads((Path(__file__).parents[3] / "reference" / "points.json").read_text())["points"]
    model = jc.BoseHubbard(jc.Bethe(4), **{k: p["C"][k] for k in ("J", "mu", "n_max")})
    method, beta = jc.Population(size=1000), p["C"]["beta_J"] / p["C"]["J"]
    state, shares = method.init(model, beta, jax.random.key(0)), []
    for key in jax.random.split(jax.random.key(1), 40):
        state, info = method.step(model, beta, state, key)
        shares.append(info.effective_sizes / 1000)
    assert np.all(np.mean(shares[24:], axis=0)[1:] > [0.9, 0.75, 0.5])

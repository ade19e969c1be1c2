"""The site's weights and path law against products of matrix exponentials, in both kernels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import lowering
from scipy.integrate import quad
from scipy.linalg import expm

from jaxcav._population.kernel.backend import choose_backend
from jaxcav._population.kernel.closing import closure
from jaxcav._population.kernel.closing.bond import bond_of, bond_weights
from jaxcav._population.kernel.resampling import permutation, resample
from jaxcav._population.kernel.site import DRAWN, OVERFLOWED, driven_site, weigh
from jaxcav._population.kernel.streams import seeds
from jaxcav._population.kernel.trajectories import NEVER, Trajectory, merge, turn

pytestmark = pytest.mark.usefixtures("x64")
V, FIELD, A = np.array([2.0, 0.0, 1.5, 6.0]), 1.3, lowering(3)
JUMPS = [(0.1, 1), (0.35, 1), (0.4, -1), (0.8, 1)]
jump_lists = st.lists(
    st.tuples(st.floats(0.001, 0.999), st.sampled_from([-1, 1])),
    max_size=8,
    unique_by=lambda jump: round(jump[0], 6),
).map(sorted)


def packed(jumps, capacity=16):
    padded = [*jumps, *[(NEVER, 0)] * (capacity - len(jumps))]
    return Trajectory(jnp.array([t for t, _ in padded]), jnp.array([s for _, s in padded], "int8"))


def unpacked(y):
    return [(t, s) for t, s in zip(y.times.tolist(), y.signs.tolist(), strict=True) if s]


def product(jumps, generator, cuts=(), insert=None):
    """Ordered product with `generator(t)` between jumps. Row and column are earlier and later."""
    events = [(t, A if s > 0 else A.T) for t, s in jumps] + [(t, np.eye(4)) for t in cuts]
    result, last = np.eye(4), 0.0
    for time, operator in sorted([*events, *(insert or []), (1.0, np.eye(4))], key=lambda e: e[0]):
        result = result @ expm((time - last) * generator((time + last) / 2)) @ operator
        last = time
    return result


@given(jump_lists)
def test_weight_is_the_trace(jumps):
    log_trace, law = jax.jit(weigh)(driven_site(jnp.array(V), FIELD), packed(jumps), 16)
    site = driven_site(jnp.array(V), FIELD)
    exact = np.diag(product(jumps, lambda t: FIELD * (A + A.T) - np.diag(V)))
    np.testing.assert_allclose(np.exp(log_trace - site.ground) * law, exact, rtol=1e-9, atol=1e-11)


@given(jump_lists, jump_lists, st.floats(0.0, 0.999), st.booleans())
def test_turning_and_merging(first, second, shift, reverse):
    moved = [((t + shift) % 1, s) for t, s in second]
    moved = [(1 - t, -s) for t, s in moved] if reverse else moved
    got = jax.jit(merge)(packed(first), jax.jit(turn)(packed(second, 8), shift + reverse))
    assert np.all(np.diff(got.times) >= 0)
    np.testing.assert_allclose(sorted(unpacked(got)), sorted(first + moved), atol=1e-12)


def drawn_paths(kernel, jumps, count, capacity):
    backend, site = choose_backend(kernel, 3), driven_site(jnp.array(V), FIELD)
    star, nothing = (jax.tree.map(lambda x: x[None], packed(y)) for y in (jumps, []))

    @jax.jit
    def draw(key):
        rows = jnp.zeros(count, "int32")
        stars, _ = backend.join(site, star, rows[:1], nothing, rows[:1], jnp.zeros(1))
        return backend.emit(site, stars, rows, seeds(key, count), capacity=capacity)

    return jax.device_get(draw(jax.random.key(0)))


@pytest.mark.parametrize("kernel", ["jax", "auto"])
def test_path_law_has_the_right_generating_function(kernel):
    """Giving each direction and third of the time its own factor probes the whole joint law."""
    paths, outcome = drawn_paths(kernel, JUMPS, 60_000, 24)
    assert np.all(outcome == DRAWN)
    assert np.all(paths.signs.sum(axis=1) == 2)
    norm = np.trace(product(JUMPS, lambda t: FIELD * (A + A.T) - np.diag(V)))
    third = np.minimum((3 * paths.times).astype(int), 2)
    for leaving, arriving in np.random.default_rng(0).uniform(0.3, 1.4, (8, 2, 3)):

        def generator(t, leaving=leaving, arriving=arriving):
            i = int(3 * min(t, 0.999))
            return FIELD * (arriving[i] * A + leaving[i] * A.T) - np.diag(V)

        exact = np.trace(product(JUMPS, generator, cuts=(1 / 3, 2 / 3))) / norm
        factors = np.select(
            [paths.signs > 0, paths.signs < 0], [leaving[third], arriving[third]], 1
        )
        samples = factors.prod(axis=1)
        assert abs(samples.mean() - exact) < 4 * samples.std() / np.sqrt(len(samples))


@pytest.mark.parametrize("kernel", ["jax", "auto"])
def test_a_path_that_does_not_fit_is_flagged(kernel):
    roomy, _ = drawn_paths(kernel, JUMPS, 500, 24)
    tight, outcome = drawn_paths(kernel, JUMPS, 500, 4)
    too_long = np.count_nonzero(roomy.signs, axis=1) > 4
    assert 0 < too_long.sum() < 500
    np.testing.assert_array_equal(outcome, np.where(too_long, OVERFLOWED, DRAWN))
    np.testing.assert_allclose(tight.times[~too_long], roomy.times[~too_long, :4], atol=1e-12)


def time_average(jumps, operator, potential):
    def at(t):
        return np.trace(product(jumps, lambda _: -np.diag(potential), insert=[(t, operator)]))

    edges = [0, *(t for t, _ in jumps), 1]
    return sum(quad(at, *ends)[0] for ends in itertools.pairwise(edges))


@pytest.mark.parametrize("potential", [V, np.array([0.0, 0.0, 3.0, 3.0])])
def test_closed_site(potential):
    arguments = jnp.array(potential), packed(JUMPS)
    balancing, unbalancing = [(0.6, -1), (0.9, -1)], [(0.6, -1)]
    weights = closure.occupation_weights(*arguments, packed(balancing), 0.0, 6)
    exact = [time_average(sorted(JUMPS + balancing), np.diag(n), potential) for n in np.eye(4)]
    np.testing.assert_allclose(weights, exact, rtol=1e-9)
    weight = closure.annihilation_weight(*arguments, packed(unbalancing), 0.0, 5)
    exact = time_average(sorted(JUMPS + unbalancing), A.T, potential)
    np.testing.assert_allclose(weight, exact, rtol=1e-9)


@given(st.lists(st.sampled_from([-np.inf, -3.0, -0.4, 0.0, 2.0]), min_size=11, max_size=11))
def test_resampling_gives_each_row_its_share(logs):
    logs = np.array([0.1, *logs])
    drawn = jax.jit(resample)(np.uint64(1), logs + 900)
    share = 12 * np.exp(logs) / np.exp(logs).sum()
    assert np.all(np.abs(np.bincount(drawn.rows, minlength=12) - share) < 1)
    assert drawn.log_mean == pytest.approx(900 + np.log(np.exp(logs).mean()), abs=1e-10)


@pytest.mark.parametrize("size", [2, 101, 96, 1024])
def test_a_shuffle_sends_neighbours_to_unrelated_places(size, x64):
    keys = jax.random.split(jax.random.key(0), 4000)
    shuffles = np.asarray(jax.jit(jax.vmap(lambda key: permutation(key, size)))(keys))
    assert np.all(np.sort(shuffles, axis=1) == np.arange(size))
    lower = shuffles < size // 2
    assert lower[:, 0].mean() == pytest.approx(size // 2 / size, abs=0.03)
    together = (size // 2) * (size // 2 - 1) / size / (size - 1)
    assert np.mean(lower[:, 0] & lower[:, 1]) == pytest.approx(together, abs=0.03)


@pytest.mark.parametrize("charge", [0, 1])
def test_a_bond_against_the_trace_over_both_sites(charge):
    first, second = JUMPS, [(0.2, -1), (0.6, 1), (0.7, -1), (0.9, -1)][: 4 - charge]
    ladders, unit = (np.kron(A, np.eye(4)), np.kron(np.eye(4), A)), np.eye(16)
    hop = FIELD * (ladders[0].T @ ladders[1] + ladders[1].T @ ladders[0])
    generator = hop - np.diag(np.add.outer(V, V).ravel())
    pairs = zip((first, second), ladders, strict=True)
    events = [(t, a if s > 0 else a.T) for jumps, a in pairs for t, s in jumps]

    def averaged(operator):
        """The corner of a block exponential is the integral over the operator's time."""
        block, result, last = np.kron(np.eye(2), generator), np.eye(32), 0.0
        block[:16, 16:] = operator
        for time, jump in [*sorted(events, key=lambda x: x[0]), (1.0, unit)]:
            result, last = result @ expm((time - last) * block) @ np.kron(np.eye(2), jump), time
        return np.trace(result[:16, 16:])

    projectors = [np.diag(np.add.outer(x, x).ravel() / 2) for x in np.eye(4)]
    operators = [(ladders[0] + ladders[1]).T / 2] if charge else [*projectors, hop]
    bond, stars = bond_of(jnp.asarray(V), jnp.asarray(FIELD)), (packed(first), packed(second))
    found = jax.vmap(lambda u: bond_weights(bond, charge, *stars, u, jnp.array(0.7), 8))(
        (np.arange(4000) + 0.5) / 4000
    )
    expected = [averaged(x) * np.exp(-0.7) for x in operators]
    np.testing.assert_allclose(found.mean(axis=0), expected, rtol=5e-3)

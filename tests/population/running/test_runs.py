"""How a run behaves: repeatability, compilation, capacity, stopping and warnings."""

import dataclasses
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, point
from tqdm import tqdm

import jaxcav as jc

MODEL, BETA, REFERENCE = point("C")
QUICK, KEY = jc.Population(size=2048), jax.random.key(0)


def solve(model=MODEL, beta=BETA, key=KEY, progress=None, **settings):
    method = jc.Population(**{"size": 2048} | settings)
    return jc.solve(model, method, beta=beta, key=key, progress=progress)


def test_the_same_key_repeats_exactly_in_either_precision_mode():
    first, other = solve(), solve(key=jax.random.key(1))
    with jax.enable_x64(True):
        again = solve(key=jax.random.PRNGKey(0))
    np.testing.assert_equal(first.diagnostics, again.diagnostics)
    assert first.energy.value != other.energy.value
    assert (first.energy.value + 1).dtype == np.float64
    assert not jax.enable_x64.value


def test_new_parameter_values_do_not_recompile():
    solve()
    compilations = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        solve(jc.BoseHubbard(jc.Bethe(4), J=np.float32(0.09), mu=0, U=1, n_max=5), beta=17)
        assert not compilations
        jax.jit(lambda x: x + 1)(1.0)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_capacity_grows_and_changes_no_result():
    roomy, tight = solve(), solve(capacity=4)
    assert tight.diagnostics["capacity"] > 4
    np.testing.assert_equal(tight.diagnostics["history"], roomy.diagnostics["history"])


def test_target_error_is_reached_or_reported():
    solution = solve(target_error=5e-4)
    assert solution.converged
    assert 2e-4 < max(solution.energy.error, solution.density.error) <= 5e-4
    with pytest.warns(jc.ConvergenceWarning, match="target_error"):
        short = solve(target_error=1e-7, max_sweeps=200)
    assert not short.converged
    assert short.diagnostics["warmup"] + short.diagnostics["sweeps"] == 200


def test_fixed_lengths_are_kept_and_diagnosed():
    solution = solve(warmup=30, sweeps=90)
    diagnostics = solution.diagnostics
    assert (diagnostics["warmup"], diagnostics["sweeps"]) == (30, 90)
    assert diagnostics["history"]["energy"].shape == (120,)
    assert diagnostics["effective_sizes"].shape == (4,)
    assert np.all((diagnostics["effective_sizes"] > 100) & (diagnostics["effective_sizes"] < 2048))
    assert 0.2 < diagnostics["autocorrelation_times"]["order_parameter"] < 5
    assert diagnostics["weight_at_n_max"] == solution.occupation.value[-1]
    assert solve(sweeps=90).diagnostics["sweeps"] == 90


def test_many_fixed_sweeps_leave_the_warmup_alone():
    solution = solve(mott(J=0.05, mu=0.39), beta=76.0, sweeps=200, max_sweeps=200)
    warmup = solution.diagnostics["warmup"]
    assert warmup > 32
    assert not solution.diagnostics["history"]["charged"][warmup:].any()


def mott(**changes):
    return jc.BoseHubbard(jc.Bethe(4), **{"J": 0.02, "mu": 0.5, "n_max": 3} | changes)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ({"model": point("A")[0], "beta": 76.0, "warmup": 0, "sweeps": 200}, "Raise warmup"),
        ({"model": point("B")[0], "beta": 72.0, "warmup": 60, "sweeps": 30}, "Raise sweeps"),
        ({"model": point("B")[0], "beta": 72.0, "max_sweeps": 60}, "Raise max_sweeps"),
        ({"model": point("B")[0], "beta": 144.0, "warmup": 60, "sweeps": 30}, "weak a condensate"),
        ({"model": mott(mu=20)}, "Raise n_max"),
        ({"model": mott(U=0, mu=0.1)}, "Raise n_max"),
        ({"model": mott(U=-1, mu=-3)}, "U < 0"),
        ({"beta": 70.0, "size": 512}, "Raise size"),
    ],
)
def test_an_untrustworthy_run_says_why(run, cause):
    with pytest.warns(jc.ConvergenceWarning) as caught:
        solution = solve(**run)
    assert not solution.converged
    assert any(cause in str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert cause in repr(solution)


def test_collapsed_weights_give_no_numbers():
    with pytest.warns(jc.ConvergenceWarning, match="collapsed"):
        solution = solve(beta=200.0, size=512)
    assert not solution.converged
    assert np.isnan(solution.energy.value)


def test_progress_bar(capsys):
    solve(warmup=30, sweeps=90)
    assert capsys.readouterr().err == ""
    solve(warmup=30, sweeps=90, progress=True)
    assert "120/120" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::jaxcav.ConvergenceWarning")
def test_the_bar_of_a_notebook_follows_an_extended_run(monkeypatch):
    widget, seen = SimpleNamespace(max=None), []

    class Bar(tqdm):
        """Laid out as `tqdm.notebook` is, which needs ipywidgets."""

        container = SimpleNamespace(children=(None, widget, None))

        def update(self, n=1):
            super().update(n)
            widget.max = widget.max or self.total
            seen.append((self.n, self.total, widget.max))

    monkeypatch.setattr("jaxcav._support.progress._tqdm", lambda: Bar)
    record = solve(sweeps=20, progress=True).diagnostics
    assert seen[0][1] < seen[-1][1]
    assert all(done <= total == drawn for done, total, drawn in seen)
    assert widget.max == record["warmup"] + record["sweeps"]


def test_results_read_like_a_table():
    solution = solve()
    for view in (repr(solution), solution._repr_html_()):
        for text in (
            "J=0.1",
            "beta=20.0",
            "size=2048",
            "kinetic_energy",
            str(solution.energy),
            "P_5",
        ):
            assert text in view


def test_pure_layer_under_jit_vmap_and_scan(x64):
    def run(mu, key):
        model = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=mu, n_max=5)
        start, rest = jax.random.split(key)

        def step(state, key):
            return QUICK.step(model, BETA, state, key)

        return jax.lax.scan(step, QUICK.init(model, BETA, start), jax.random.split(rest, 80))[1]

    info = jax.jit(jax.vmap(run))(jnp.array([0.5, jnp.nan]), jax.random.split(KEY))
    densities = np.asarray(info.density[0, 30:])
    estimate = jc.Estimate(densities.mean(), densities.std() / np.sqrt(50))
    assert_within_errors(estimate, REFERENCE["bath_3_levels"]["density"], largest_error=3e-3)
    assert np.isnan(info.energy[1]).all()


def test_an_overflowing_step_grows_eagerly_and_is_flagged_under_jit(x64):
    method = dataclasses.replace(QUICK, capacity=4)
    state = method.init(MODEL, BETA, KEY)
    grown, info = method.step(MODEL, BETA, state, KEY)
    assert not info.overflow
    assert grown.trajectories.length.max() > 4
    same, info = jax.jit(method.step)(MODEL, BETA, state, KEY)
    assert info.overflow
    assert np.isnan(info.energy)
    np.testing.assert_equal(jax.device_get(same), jax.device_get(state))


def test_step_lowers_for_cuda_without_callbacks(x64):
    state = QUICK.init(MODEL, BETA, KEY)

    def step(mu, key):
        model = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=mu, n_max=5)
        return jax.tree.leaves(QUICK.step(model, BETA, state, key))

    module = jax.export.export(jax.jit(step), platforms=["cuda"])(0.5, KEY).mlir_module()
    assert "stablehlo.while" in module
    assert all(name.startswith("cu") for name in re.findall(r"custom_call @(\w+)", module))


def test_step_refuses_a_derivative(x64):
    state = QUICK.init(MODEL, BETA, KEY)
    with pytest.raises(TypeError, match="resampling"):
        jax.grad(lambda beta: QUICK.step(MODEL, beta, state, KEY)[1].energy)(BETA)


@pytest.mark.slow
def test_a_cold_weak_condensate_needs_a_larger_sample():
    """Over seeds, ⟨a⟩ is two errors low here, with a sample that would do at βJ = 4."""
    model, method = jc.BoseHubbard(jc.Bethe(4), J=0.062, mu=0.39, n_max=5), jc.Population(size=1024)
    with pytest.warns(jc.ConvergenceWarning, match="weak a condensate"):
        jc.solve(model, method, beta=7 / 0.062, key=jax.random.key(7))

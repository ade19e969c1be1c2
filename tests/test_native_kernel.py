"""The C++ kernel is the JAX kernel, and nothing depends on having it."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import point

import jaxcav as jc
from jaxcav._population.native import build


@pytest.mark.parametrize(
    ("model", "beta"),
    [(point("C")[0], 50.0), (jc.BoseHubbard(jc.Bethe(3), J=1.0, mu=0.0, n_max=1), 2.0)],
)
def test_both_kernels_draw_the_same_trajectories(model, beta):
    if obstacle := build.register(model.n_max + 1):
        assert not os.environ.get("CI"), obstacle
        pytest.skip(obstacle)
    native, definition = (jc.Population(size=1000, kernel=name) for name in ("cpp", "jax"))
    state = native.init(model, beta, jax.random.key(0))
    for key in jax.random.split(jax.random.key(1), 12):
        expected = jax.device_get(definition.step(model, beta, state, key))
        state, info = native.step(model, beta, state, key)
        got = jax.device_get((state, info))
        for ours, theirs in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


def test_without_a_compiler_the_jax_kernel_runs(tmp_path):
    script = """
import jax, jaxcav as jc
model, key = jc.BoseHubbard(jc.Bethe(1), J=1, mu=0, n_max=1), jax.random.key(0)
print(jc.solve(model, jc.Population(size=256), beta=1, key=key).diagnostics["kernel"])
jc.solve(model, jc.Population(kernel="cpp"), beta=1, key=key)
"""
    bare = os.environ | {"PATH": "", "CXX": "", "XDG_CACHE_HOME": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=bare, capture_output=True, text=True
    )
    assert result.stdout.strip() == "jax"
    assert "no C++ compiler" in result.stderr

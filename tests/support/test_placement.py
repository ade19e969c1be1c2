"""Where work runs. A GPU is only pretended, so these test the choice and not the run."""

import contextlib
import os
import pickle
import subprocess
import sys
from typing import NamedTuple

import jax
import networkx as nx
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._population.kernel import backend
from jaxcav._support import eigen, placement, workers
from jaxcav._support.precision import is_staging
from jaxcav._workflows.scan_points import scan_devices


class Card(NamedTuple):
    id: int
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**34}


CARDS = [Card(0), Card(1)]
BETHE = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=5)
DIRTY = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=jc.Disorder.uniform(0, 1), n_max=5)


def on(graph):
    return jc.BoseHubbard(jc.Graph.from_networkx(graph), J=0.1, mu=0.5, n_max=5)


@pytest.fixture
def cpu(monkeypatch):
    """The CPU of a machine whose default devices are two GPUs."""
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else CARDS
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return cpus[0]


@pytest.mark.parametrize(
    "method, model, platform",
    [
        (jc.MeanField(), BETHE, "cpu"),
        (jc.MeanField(), on(nx.cycle_graph(600)), "cpu"),
        (jc.MeanField(), on(nx.cycle_graph(4096)), "gpu"),
        (jc.Static(), BETHE, "cpu"),
        (jc.Static(), on(nx.cycle_graph(600)), "gpu"),
        (jc.BDMFT(), BETHE, "cpu"),
        (jc.Bath(), on(nx.cycle_graph(4096)), "cpu"),
        (jc.Population(), BETHE, "gpu"),
        (jc.Population(size=4096), BETHE, "cpu"),
        (jc.Population(kernel="cpp"), BETHE, "cpu"),
        (jc.Population(), on(nx.path_graph(127)), "cpu"),
        (jc.Population(), on(nx.cycle_graph(127)), "gpu"),
        (jc.Population(), on(nx.star_graph(127)), "gpu"),
        (jc.Population(size=2**16), on(nx.path_graph(20)), "gpu"),
        (jc.Population(messages=64), DIRTY, "cpu"),
        (jc.Population(), DIRTY, "gpu"),
    ],
)
def test_only_wide_work_leaves_the_cpu_unless_a_device_is_named(method, model, platform, cpu):
    assert method._device(model).platform == platform
    for name in "cpu", "gpu":
        with jax.default_device(name):
            assert method._device(model).platform == name


def test_the_kernel_follows_the_device_that_will_run(cpu, monkeypatch):
    monkeypatch.setattr(backend.build, "register", lambda levels: None)
    assert backend.choose_backend("auto", 5).name == "jax"
    with pytest.raises(RuntimeError, match="runs on a CPU"):
        backend.choose_backend("cpp", 5)
    for scope in jax.default_device(cpu), jc.Population(size=64)._placed(BETHE):
        with scope:
            assert backend.choose_backend("auto", 5).name == "cpp"


def test_a_scan_takes_every_device_of_the_kind_that_suits_it(cpu):
    assert scan_devices(BETHE, jc.MeanField(), batch=128) == CARDS
    assert scan_devices(BETHE, jc.Static(), batch=1) == [cpu]
    with jax.default_device("gpu"):
        assert scan_devices(BETHE, jc.Static(), batch=1) == CARDS
    with jax.default_device(cpu):
        assert scan_devices(BETHE, jc.MeanField(), batch=128) == [cpu]


@pytest.mark.parametrize(
    "method, points, named, on_gpu",
    [
        (jc.Bath(), 600, None, False),
        (jc.MeanField(), 2, None, False),
        (jc.Population(size=64), 2, None, False),
        (jc.MeanField(), 600, None, True),
        (jc.Population(), 2, None, True),
        (jc.Bath(), 2, "gpu", True),
    ],
)
def test_workers_of_narrow_work_see_only_the_cpu(method, points, named, on_gpu, cpu, monkeypatch):
    def stop(environments):
        raise InterruptedError(environments)

    monkeypatch.setattr(workers, "_Context", stop)
    monkeypatch.setattr(workers, "gpu_shares", lambda count, *_: [{"CARD": "0"}] * count)
    monkeypatch.setattr(placement, "named_device", lambda: named)
    key = jax.random.key(0)
    monkeypatch.setattr(jax, "default_device", lambda _: contextlib.nullcontext())
    with pytest.raises(InterruptedError) as stopped:
        jc.scan(BETHE, method, beta=np.linspace(1, 2, points), key=key, workers=3)
    for environment in stopped.value.args[0]:
        assert ("CARD" in environment, environment.get("JAX_PLATFORMS") != "cpu") == (on_gpu,) * 2


def test_a_plugin_that_does_not_start_is_not_hidden(monkeypatch):
    devices, errors = jax.local_devices, [RuntimeError("Unable to initialize backend 'cuda'")]

    def local_devices(**options):
        if errors:
            raise errors.pop()
        return devices(**options)

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with pytest.raises(RuntimeError, match="cuda"):
        jc.solve(BETHE, jc.MeanField(), beta=1.0)


# The first of two CPU devices plays the card, which is JAX's default, and the second the CPU.
UNTOUCHED = """
import jax, numpy as np, jaxcav as jc
from jax._src import compiler
from jax._src.interpreters import pxla

card, cpu = jax.local_devices()
jax.local_devices = lambda backend=None: [cpu if backend == "cpu" else card]

def guard(module, name, place):
    function = getattr(module, name)
    def guarded(*arguments, **options):
        assert card not in np.ravel(arguments[place]), name
        return function(*arguments, **options)
    setattr(module, name, guarded)

guard(compiler, "compile_or_get_cached", 2)
guard(pxla, "batched_device_put", 3)
model = jc.BoseHubbard(jc.Bethe(4), J=0.02, mu=0.5, n_max=3)
for method in jc.Bath(3), jc.MeanField(), jc.BDMFT(2):
    found = jc.solve(model, method, beta=np.inf)
    jc.gaps(found), jc.green(found, 1.0), jc.stability(model, method, beta=np.inf)
    jc.scan(model, method, beta=np.inf, mu=[0.4, 0.5])
jc.critical(model, jc.MeanField(), vary="J", bracket=(0.01, 0.06), beta=np.inf)
jc.at_density(model, jc.MeanField(), 0.5, beta=np.inf)
jc.solve(jc.BoseHubbard(jc.Graph([(0, 1)]), J=1, mu=0, n_max=1), jc.Bath(2), beta=1.0)
try:
    jax.numpy.logical_not(False)
except AssertionError:
    print("untouched")
"""


def test_work_on_the_cpu_never_touches_the_default_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", UNTOUCHED], env=environment, capture_output=True, text=True
    )
    assert "untouched" in run.stdout, run.stderr


def test_staging_is_told_without_running_anything():
    seen = []

    def look(x):
        seen.append(is_staging())
        return x

    for function in look, jax.grad(look), jax.jit(look), jax.jit(jax.grad(look)):
        function(1.0)
    jax.vmap(look)(np.ones(2))
    assert seen == [False, False, True, True, False]


def test_a_solution_names_its_device_and_is_still_a_tree_of_numbers(tmp_path, x64):
    solution = jc.solve(BETHE, jc.MeanField(), beta=20.0)
    jc.save(tmp_path / "point.h5", solution)
    for copy in solution, jc.load(tmp_path / "point.h5"), pickle.loads(pickle.dumps(solution)):
        assert copy.diagnostics["device"] == "cpu"
        assert jax.jit(lambda x: x.energy.value)(copy) == solution.energy.value
    traced = jax.eval_shape(lambda beta: jc.solve(BETHE, jc.MeanField(), beta=beta), 20.0)
    assert "device" not in traced.diagnostics


@pytest.mark.parametrize(("size", "group"), [(3, 64), (20, 1)])
def test_batches_reach_lapack_a_few_matrices_at_a_time(size, group, x64):
    matrices = np.random.default_rng(0).normal(size=(3, 50, size, size))
    matrices += matrices.swapaxes(-1, -2)
    lowered = jax.jit(jax.vmap(eigen.eigh)).lower(matrices)
    (call,) = (line for line in lowered.as_text().splitlines() if "@lapack_" in line)
    assert f"(tensor<{group}x{size}x{size}xf64>)" in call
    for found, expected in zip(lowered.compile()(matrices), np.linalg.eigh(matrices), strict=True):
        np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=1e-9)

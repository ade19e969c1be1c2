"""Sharded runs, each in processes of its own, since the device count is fixed at start-up."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import assert_within_errors, point

import jaxcav as jc

RUN = """
import functools, json, sys
import jax
import jaxcav as jc

if len(sys.argv) > 1:
    from jaxlib import _jax

    # JAX has no setting for this, and would listen on the address of the host's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
mesh = jax.make_mesh((2, jax.device_count() // 2), ("x", "y"))
model, key = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=5), jax.random.key(0)
method = jc.Population(size=4095, mesh=mesh, capacity=8)
solution = jc.solve(model, method, beta=20.0, key=key, progress=True)
jc.solve(model, jc.Population(size=4096, mesh=mesh, sweeps=4), beta=20.0, key=key, init=solution)

with jax.enable_x64():
    method = jc.Population(size=4096, mesh=mesh)
    state, _ = method.step(model, 20.0, method.init(model, 20.0, key), key)
names = ("free_energy", "density", "kinetic_energy", "order_parameter")
report = {name: [getattr(solution, name).value, getattr(solution, name).error] for name in names}
report["rows"] = [len(solution.state.log_weights), len(state.log_weights.addressable_data(0))]
report["sample"] = solution.diagnostics["effective_sizes"].tolist()
print("report", json.dumps(report | {"converged": solution.converged}))
"""


def start(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", RUN, *arguments], env=environment, **pipes)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == 0 for process in processes), outputs
    return [(json.loads(out.split("report ")[-1]), err) for out, err in outputs]


def assert_agrees_with_one_device(report, devices):
    model, beta, reference = point("C")
    single = jc.solve(model, jc.Population(size=4096), beta=beta, key=jax.random.key(1))
    assert report["converged"]
    assert report["rows"] == [4096, 4096 // devices]
    np.testing.assert_allclose(
        report["sample"][:-1], single.diagnostics["effective_sizes"][:-1], rtol=0.3
    )
    for name, exact in reference["bath_3_levels"].items():
        sharded, one = jc.Estimate(*report[name]), getattr(single, name)
        assert_within_errors(sharded, one.value, exact_error=one.error, largest_error=2 * one.error)
        assert_within_errors(sharded, exact)


@pytest.mark.slow
def test_four_virtual_devices():
    ((report, _),) = finish(start(4))
    assert_agrees_with_one_device(report, 4)


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    (report, first), (same, second) = finish(*(start(1, address, str(rank)) for rank in range(2)))
    assert report == same
    assert_agrees_with_one_device(report, 2)
    for output in ("sweep/s", "ConvergenceWarning"):
        assert output in first
        assert output not in second


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(TypeError, match="mesh must be.*jax.make_mesh"):
        jc.Population(mesh=jax.devices())

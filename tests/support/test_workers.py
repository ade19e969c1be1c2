"""What worker processes are given, and the compiled code that is kept between runs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import optax
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxcav as jc
from jaxcav._support import workers
from jaxcav._support.compiled_code import SETTINGS
from jaxcav._support.threads import one_thread

MODEL = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=5)


def card(number, held=0):
    statistics = {"bytes_limit": 100, "pool_bytes": held}
    return SimpleNamespace(
        platform="gpu", local_hardware_id=number, memory_stats=lambda: statistics
    )


@pytest.mark.parametrize(
    "count, gpus, inherited, expected",
    [
        (2, [card(0), card(1)], {}, [("0", "0.800"), ("1", "0.800")]),
        (3, [card(0), card(1)], {}, [("0", "0.400"), ("1", "0.800"), ("0", "0.400")]),
        (2, [card(1)], {"CUDA_VISIBLE_DEVICES": "5, GPU-b"}, [("GPU-b", "0.400")] * 2),
        (2, [card(0, held=100), card(1)], {}, [("0", "0.050"), ("1", "0.800")]),
        (2, [card(0)], {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".3"}, [("0", None)] * 2),
    ],
)
def test_each_worker_gets_a_gpu_or_a_share(count, gpus, inherited, expected):
    shares = workers.gpu_shares(count, gpus, inherited)
    assert [
        (x["CUDA_VISIBLE_DEVICES"], x.get("XLA_CLIENT_MEM_FRACTION")) for x in shares
    ] == expected
    assert all(x["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" for x in shares)


def test_workers_share_the_cores_and_the_compiled_code(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 12)
    for name in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    for environment in workers.environments(4, True):
        assert environment["OPENBLAS_NUM_THREADS"] == "3"
        assert environment["JAX_COMPILATION_CACHE_DIR"] == jax.config.jax_compilation_cache_dir


@pytest.mark.parametrize(
    "method, arguments, complaint",
    [
        (jc.MeanField(), {"workers": 0}, "workers must be"),
        (jc.MeanField(), {"workers": 2, "executor": ThreadPoolExecutor()}, "Pass only one"),
        (jc.Static(optimizer=optax.adam(0.01)), {"workers": 2}, "cannot be pickled"),
    ],
)
def test_bad_input(method, arguments, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jc.scan(MODEL, method, beta=1.0, **arguments)


@pytest.mark.slow
def test_a_worker_is_born_with_its_environment(monkeypatch):
    monkeypatch.setattr(workers, "environments", lambda *_: [{"CUDA_VISIBLE_DEVICES": "7"}])
    before = dict(os.environ)
    with workers.process_pool(1, True) as pool:
        assert pool.submit(os.getenv, "CUDA_VISIBLE_DEVICES").result() == "7"
    assert os.environ == before


@pytest.fixture
def no_cache(monkeypatch, tmp_path):
    before = {name: jax.config.values[name] for name in SETTINGS}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def test_compiled_code_goes_to_the_users_cache_folder(no_cache, tmp_path):
    folder = tmp_path / "jaxcav" / "compiled"
    assert jc.keep_compiled() == jax.config.jax_compilation_cache_dir == str(folder)
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "setting, value, folder",
    [("jax_compilation_cache_dir", "mine", "mine"), ("jax_enable_compilation_cache", False, None)],
)
def test_jaxs_own_setting_wins(setting, value, folder, no_cache, tmp_path):
    jax.config.update(setting, value)
    assert jc.keep_compiled() == jax.config.jax_compilation_cache_dir == folder
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_done_without(no_cache, tmp_path):
    (tmp_path / "jaxcav").write_text("a file stops even root")
    assert jc.keep_compiled() is None and jax.config.jax_compilation_cache_dir is None


@pytest.mark.slow
def test_the_command_reuses_what_its_workers_compiled(tmp_path):
    environment = {k: x for k, x in os.environ.items() if k.lower() not in SETTINGS}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}

    def run(flags):
        point = "--c 4 --J 0.1 --beta 9 --n-max 5 --method meanfield"
        command = [sys.executable, "-m", "jaxcav", *f"{flags} {point}".split()]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    assert "2 of 2" in run(f"scan --mu 0.4,0.5 --workers 2 --path {tmp_path}/scan.nc")
    assert list(tmp_path.glob("jaxcav/compiled/jit_solve_mean_field*"))
    assert "cache hit for 'jit_solve_mean_field'" in run("solve --mu 0.3")


def test_one_thread_gives_the_others_back():
    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        with one_thread():
            with one_thread():
                pass
            assert counts() == {1}
        assert counts() == {2}

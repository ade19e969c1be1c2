"""Saved solutions and checkpoints."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import jax
import networkx as nx
import numpy as np
import pytest
from oracles import free_fermions, point

import jaxcav as jc
from jaxcav._files import atomic, checkpoints, hdf5
from jaxcav._population.running import loop

KEY, FORMAT_1 = jax.random.key(11), Path(__file__).parents[1] / "format_1"
CHAIN, SAMPLER = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=0.5, n_max=1), jc.Population(size=1024)
DIRTY = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=jc.Disorder.uniform(-1, 2), n_max=1)
GRID = jc.BoseHubbard(jc.Graph.from_networkx(nx.grid_2d_graph(2, 2)), J=0.1, mu=0.5, n_max=5)


def assert_same(first, second):
    (these, shape), (those, other_shape) = jax.tree.flatten(first), jax.tree.flatten(second)
    assert shape == other_shape
    for this, that in zip(these, those, strict=True):
        np.testing.assert_array_equal(this, that, strict=True)


@pytest.mark.parametrize(
    "model, method",
    [
        (CHAIN, SAMPLER),
        (GRID, jc.MeanField()),
        *((point("C")[0], x) for x in (jc.Bath(3), jc.Static(), jc.MeanField(), jc.BDMFT(2))),
    ],
)
def test_a_solution_comes_back_whole(model, method, tmp_path):
    beta = 1.0 if model is CHAIN else 20.0
    solution = jc.solve(model, method, beta=beta, key=KEY)
    jc.save(tmp_path / "x.h5", solution)
    loaded = jc.load(tmp_path / "x.h5")
    assert_same(loaded, solution)
    assert repr(loaded) == repr(solution)
    again = (jc.solve(x.model, x.method, beta=x.beta, key=KEY, init=x) for x in (loaded, solution))
    assert_same(*again)
    with h5py.File(tmp_path / "x.h5") as file:
        assert file.attrs["format_version"] == 2 and file.attrs["jaxcav_version"] == jc.__version__
        assert file["method"].attrs["kind"] == type(method).__name__
        assert file["energy/value"][()] == solution.energy.value and file["model/J"][()] == model.J


def test_files_of_the_first_format_open(tmp_path):
    """Each is the hard-core chain at J = 1, mu = 0.5 and beta = 1, or close to it."""
    exact = free_fermions(1.0, 0.5, 1.0)["density"]
    for name in ("population", "bath", "static", "bdmft", "meanfield", "graph", "disorder"):
        solution = jc.load(FORMAT_1 / f"{name}.h5")
        with h5py.File(FORMAT_1 / f"{name}.h5") as file:
            np.testing.assert_array_equal(solution.density.value, file["density/value"][()])
        np.testing.assert_allclose(solution.density.value, exact, atol=0.05)
    resumed = jc.solve(CHAIN, SAMPLER, beta=1.0, key=KEY, init=jc.load(FORMAT_1 / "population.h5"))
    assert abs(resumed.density.value - exact) < 4 * resumed.density.error
    (tmp_path / "scan.nc").write_bytes((FORMAT_1 / "scan.nc").read_bytes())
    assert jc.scan(
        CHAIN, jc.MeanField(), mu=[0, 0.5], beta=1.0, path=tmp_path / "scan.nc"
    ).done.all()


def test_files_of_the_second_format_open():
    for name in ("square", "supersolid", "mixture", "hub", "disorder"):
        solution = jc.load(path := FORMAT_1.with_name("format_2") / f"{name}.h5")
        with h5py.File(path) as file:
            np.testing.assert_array_equal(solution.density.value, file["density/value"][()])
        assert repr(solution.model) in repr(solution)
        if name not in ("square", "mixture"):  # these read the stored baths
            holes = jc.green(solution, -1e-9).value
            np.testing.assert_allclose(holes, solution.density.value, atol=1e-3)


def test_a_cloud_and_a_fit_come_back_whole(tmp_path):
    model, x = jc.BoseHubbard(jc.Bethe(4), J=0.01, mu=0.5, n_max=5), np.arange(-20, 21)
    trap, path = np.where(abs(x) < 20, 0.004 * x**2, np.inf), tmp_path / "x.h5"
    gas = jc.atoms.cloud(model, jc.MeanField(), trap, beta=10.0)
    jc.save(path, gas)
    assert_same(jc.load(path), gas)
    images = {"parity": gas.parity[::-1] * 0.8, "density": np.where(x, gas.density, np.nan)}
    with pytest.warns(jc.ConvergenceWarning, match="does not fit"):
        fit = jc.atoms.fit(model, jc.MeanField(), trap, **images, error=0.02)
    jc.save(path, fit)
    loaded = jc.load(path)
    assert_same(vars(loaded), vars(fit))
    assert isinstance(loaded, jc.atoms.Fit) and list(loaded.data) == list(fit.data)
    script = "import jaxcav, sys; print(jaxcav.load(sys.argv[1]).mu)"  # without jaxcav.atoms
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == f"{fit.mu}\n"


def test_unreadable_files(tmp_path):
    whole, path = (FORMAT_1 / "population.h5").read_bytes(), tmp_path / "x.h5"
    for content, complaint in [
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole[:-3000] + bytes(3000), "truncated or damaged"),
        (b"density,energy\n", "not written by jaxcav"),
        ((FORMAT_1 / "scan.nc").read_bytes(), "not written by jaxcav"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=complaint):
            jc.load(path)
    for name, newer in ("format_version", hdf5.FORMAT_VERSION + 1), ("kind", "Later"):
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            file.attrs[name] = newer
        with pytest.raises(ValueError, match="Upgrade jaxcav"):
            jc.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    solution, path = jc.load(FORMAT_1 / "bath.h5"), tmp_path / "x.h5"
    jc.save(path, solution)
    monkeypatch.setattr(hdf5, "_put", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jc.save(path, solution)
    assert_same(jc.load(path), solution)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "model, method", [(CHAIN, SAMPLER), (DIRTY, jc.Population(size=256, messages=64, sweeps=20))]
)
@pytest.mark.filterwarnings("ignore:.*too few for reliable errors")
def test_interruptions_change_nothing(model, method, tmp_path, monkeypatch):
    call, path, keep = {"beta": 1.0, "key": KEY}, tmp_path / "run.h5", loop.Keeper.keep
    unbroken, chunks = jc.solve(model, method, **call), []

    def interrupted(keeper, progress):
        keep(keeper, progress)
        if (chunk := (keeper.stage, progress.history.sweeps)) not in chunks:
            chunks.append(chunk)
            raise KeyboardInterrupt

    monkeypatch.setattr(loop.Keeper, "keep", interrupted)
    while True:
        try:
            assert_same(jc.solve(model, method, **call, checkpoint=path), unbroken)
            break
        except KeyboardInterrupt:
            with pytest.raises(ValueError, match="unfinished run"):
                jc.load(path)
    assert len(chunks) > 5
    assert_same(jc.load(path), unbroken)
    before = path.read_bytes()
    for change in {"beta": 2.0}, {"key": jax.random.key(0)}, {"init": unbroken}:
        with pytest.raises(ValueError, match=f"another run: {next(iter(change))} is"):
            jc.solve(model, method, **call | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_process_killed_in_mid_write_resumes(tmp_path):
    path = tmp_path / "run.h5"
    flags = "solve --c 2 --J 1 --mu 0.5 --beta 1 --n-max 1 --size 1024 --sweeps 600 --seed 11"
    command = [sys.executable, "-m", "jaxcav", *flags.split(), "--checkpoint", path]
    with subprocess.Popen(command) as process:
        while not (path.exists() and path.stat().st_size > 1e5 and any(tmp_path.glob(".*.draft"))):
            assert process.poll() is None
            time.sleep(0.0005)
        process.kill()
    assert 16 <= hdf5.read("path", path)[0]["lattice"].history.sweeps < 600
    call = {"method": jc.Population(size=1024, sweeps=600), "beta": 1.0, "key": KEY}
    assert_same(jc.solve(CHAIN, **call, checkpoint=path), jc.solve(CHAIN, **call))
    assert list(tmp_path.iterdir()) == [path]


def test_a_locked_file_opens(tmp_path):
    path, call = tmp_path / "run.h5", {"model": CHAIN, "method": jc.MeanField(), "beta": 1.0}
    solution = jc.solve(**call, checkpoint=path)
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(OSError, match="lock"):
            h5py.File(path)
        assert_same(jc.load(path), solution)
        assert_same(jc.solve(**call, checkpoint=path), solution)
        jc.save(path, solution)
        holder.communicate(b"\n")
    with h5py.File(path):  # in this process, too
        assert_same(jc.load(path), solution)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD")
def test_a_file_system_without_locks(tmp_path):
    source = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "no_locks.so"]
    subprocess.run(build, input=source, text=True, check=True)
    script = """
import h5py, jaxcav as jc, pytest
with pytest.raises(OSError, match="lock"):
    h5py.File("other.h5", "w")
model = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=0.0, n_max=1)
for _ in range(2):
    jc.save("x.h5", jc.solve(model, jc.MeanField(), beta=1.0, checkpoint="run.h5"))
print(jc.load("x.h5").density)
"""
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "no_locks.so")}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path)
    assert float(output) == pytest.approx(0.5)


def test_writers_at_once_leave_one_whole_file(tmp_path):
    path, solution = tmp_path / "x.h5", jc.load(FORMAT_1 / "bath.h5")
    with atomic.replacing(path) as draft:
        draft.write_bytes((FORMAT_1 / "static.h5").read_bytes())
        jc.save(path, solution)
        assert_same(jc.load(path), solution)
    assert_same(jc.load(path), jc.load(FORMAT_1 / "static.h5"))
    assert list(tmp_path.iterdir()) == [path]


def test_drafts_of_other_machines_go_once_they_are_old(tmp_path):
    path = tmp_path / "x[1].h5"
    fresh, old = (tmp_path / f".{path.name}.00000000-999999999-0000000{i}.draft" for i in (0, 1))
    for draft in fresh, old, tmp_path / f".{path.name}.draft":
        draft.touch()
    os.utime(old, (time.time() - 4000,) * 2)
    jc.save(path, jc.load(FORMAT_1 / "meanfield.h5"))
    assert set(tmp_path.iterdir()) == {path, fresh}


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode(mode, tmp_path):
    path, plain = tmp_path / ("x" * 245 + ".h5"), tmp_path / "plain"
    solution = jc.load(FORMAT_1 / "meanfield.h5")
    jc.save(path, solution)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    jc.save(path, solution)
    assert path.stat().st_mode & 0o777 == mode
    with atomic.replacing(path) as draft:
        assert draft.stat().st_mode & 0o077 == 0


def test_a_slower_run_of_the_same_call_leaves_the_solution(tmp_path):
    path, solution = tmp_path / "run.h5", jc.load(FORMAT_1 / "meanfield.h5")
    slow, fast = (checkpoints.CheckpointFile(path, None, beta=1.0) for _ in range(2))
    fast.finish(solution)
    slow.keep("stage", np.zeros(3))
    assert_same(jc.load(path), solution)
    assert list(tmp_path.iterdir()) == [path]

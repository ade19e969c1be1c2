"""Grids of points: their numbers, their files, and their executors."""

import subprocess
import sys
import time

import jax
import numpy as np
import optax
import pytest
import xarray

import jaxcav as jc
from jaxcav._cli import main
from jaxcav._workflows import scan_points

MODEL, KEY = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=5), jax.random.key(8)


def at(J, mu, method, beta):
    return jc.solve(jc.BoseHubbard(jc.Bethe(4), J=J, mu=mu, n_max=5), method, beta=beta)


def test_a_scan_out_of_the_insulator_finds_the_superfluid():
    grid = jc.scan(MODEL, jc.Bath(3), J=[0.03, 0.05, 0.07], mu=[0.3, 0.4], beta=np.inf)
    assert grid.density.dims == ("J", "mu") and grid.occupation.dims == ("J", "mu", "n")
    assert grid.converged.all() and grid.U == 1 and grid.beta == np.inf
    np.testing.assert_array_equal(grid.order_parameter.sel(mu=0.4) > 0, [False, False, True])
    assert grid.energy.sel(J=0.07, mu=0.3) == at(0.07, 0.3, jc.Bath(3), np.inf).energy.value


def test_a_failed_point_spares_the_rest_of_its_batch():
    J = np.append(-0.01, np.linspace(0, 0.1, 20))
    with pytest.warns(jc.ConvergenceWarning, match="25 of 525 points"):
        grid = jc.scan(MODEL, jc.MeanField(), J=J, mu=np.linspace(0, 1, 25), beta=9.0)
    assert "J must not be negative" in grid.message.values[0, 0] and grid.density[0].isnull().all()
    assert grid.converged[1:].all()
    assert grid.energy[-1, 12] == pytest.approx(float(at(0.1, 0.5, jc.MeanField(), 9.0).energy))


def test_points_without_a_safe_cutoff_are_marked():
    free = jc.BoseHubbard(jc.Bethe(4), J=0.05, mu=-0.3, U=0)
    with pytest.warns(jc.ConvergenceWarning, match="density has no bound"):
        grid = jc.scan(free, jc.MeanField(), mu=[-0.2, -0.3], beta=20.0)
    np.testing.assert_allclose(grid.density, [np.nan, 1 / np.expm1(6)], rtol=1e-6)


def test_a_scan_does_not_flatten_a_trap():
    trap = jc.BoseHubbard(jc.Graph([(0, 1)]), J=0.1, mu=[0.5, 1.5], n_max=5)
    with pytest.raises(ValueError, match="would make it uniform"):
        jc.scan(trap, jc.MeanField(), mu=[0.1], beta=np.inf)
    grid = jc.scan(trap, jc.MeanField(), J=[0.0, 0.01], beta=np.inf)
    np.testing.assert_allclose(grid.density.transpose("J", "site"), [[1, 2], [1, 2]])


def test_optimisers_are_told_apart():
    optimizers = None, optax.adam(0.01), optax.adam(0.01), optax.adam(0.1)
    marks = [jc.Static(optimizer=x)._identity()["optimizer"] for x in optimizers]
    assert marks[1] == marks[2] and len(set(marks)) == 3


def test_an_interrupted_scan_repeats_no_point(tmp_path, monkeypatch):
    solve, seen = scan_points._alone, []

    def interrupted(*arguments):
        seen.append(arguments[2]["mu"])
        if len(seen) == 4:
            raise KeyboardInterrupt
        return solve(*arguments)

    call = {"mu": np.arange(6) / 8, "beta": 9.0, "path": tmp_path / "scan.nc"}
    monkeypatch.setattr(scan_points, "_alone", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jc.scan(MODEL, jc.MeanField(), **call)
    assert xarray.load_dataset(call["path"]).done.sum() == 3
    resumed = jc.scan(MODEL, jc.MeanField(), **call)
    np.testing.assert_array_equal(np.array(seen) * 8, [0, 1, 2, 3, 3, 4, 5])
    xarray.testing.assert_identical(
        resumed, jc.scan(MODEL, jc.MeanField(), **call | {"path": None})
    )
    xarray.testing.assert_equal(resumed, xarray.load_dataset(call["path"]))


def test_a_file_from_elsewhere_is_left_alone(tmp_path):
    path = tmp_path / "scan.nc"
    jc.scan(MODEL, jc.MeanField(), mu=[0.1, 0.2], beta=9.0, path=path)
    before = path.read_bytes()
    for method, changes in (jc.MeanField(), {"beta": 8.0}), (jc.Static(), {}):
        with pytest.raises(ValueError, match="holds a different scan"):
            jc.scan(MODEL, method, **{"mu": [0.1, 0.2], "beta": 9.0} | changes, path=path)
    assert path.read_bytes() == before
    xarray.load_dataset(path).sortby("mu", ascending=False).to_netcdf(path)
    with pytest.raises(ValueError, match="has been edited"):
        jc.scan(MODEL, jc.MeanField(), mu=[0.1, 0.2], beta=9.0, path=path)
    path.write_text("notes")
    with pytest.raises(ValueError, match="not a scan"):
        jc.scan(MODEL, jc.MeanField(), mu=[0.1, 0.2], beta=9.0, path=path)
    assert path.read_text() == "notes"


def test_the_command_resumes_after_a_kill(tmp_path, monkeypatch):
    path = tmp_path / "scan.nc"
    flags = f"scan --c 4 --J 0.1 --mu 0:1:300 --beta 9 --n-max 5 --method meanfield --path {path}"
    with subprocess.Popen([sys.executable, "-m", "jaxcav", *flags.split()]) as process:
        journal = tmp_path / "scan.nc.journal"
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 9000):
            time.sleep(0.005)
        process.kill()
    finished = xarray.load_dataset(path).done.sum() + journal.read_text().count("\n")
    solve, seen = scan_points._alone, []
    monkeypatch.setattr(scan_points, "_alone", lambda *x: seen.append(x) or solve(*x))
    assert main(flags.split()) == 0
    assert 0 < len(seen) == 300 - finished < 300
    whole = jc.scan(MODEL, jc.MeanField(), mu=np.linspace(0, 1, 300), beta=9.0)
    np.testing.assert_array_equal(xarray.load_dataset(path).energy, whole.energy)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_serial_numbers():
    from distributed import Client, LocalCluster

    chain = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=0.0, n_max=1)
    call = {"mu": [-0.5, 0.0, 0.5, 1.0], "beta": 1.0, "key": KEY}
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        spread = jc.scan(chain, jc.Population(size=1024), executor=client.get_executor(), **call)
    xarray.testing.assert_identical(spread, jc.scan(chain, jc.Population(size=1024), **call))
    assert (spread.density_error > 0).all()


@pytest.mark.parametrize(
    "arguments, complaint",
    [
        ({"T": [1.0]}, "no argument 'T'"),
        ({"mu": [[0.1]]}, "mu must be a number or a flat array"),
        ({"executor": 4}, "executor must be"),
        ({"path": "no/such/folder.nc"}, "does not exist"),
    ],
)
def test_bad_input(arguments, complaint):
    with pytest.raises((TypeError, ValueError, OSError), match=complaint):
        jc.scan(MODEL, jc.MeanField(), beta=1.0, **arguments)

"""Each plot shows the numbers that it was given, on the axes that it was given."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcav as jc

MODEL = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, n_max=5)


def stored(name):
    return jc.load(Path(__file__).parent / "format_1" / f"{name}.h5")


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def test_a_scan_has_error_bars_and_marks_failures(ax):
    grid = jc.scan(MODEL, jc.MeanField(), J=[0.02, 0.1], mu=[0.2, 0.5, 0.8], beta=np.inf)
    grid.density_error[1], grid.converged[0, 2] = 0.25, False
    assert jc.plot.scan(grid, ax=ax) is ax
    line, crosses, points = ax.lines
    np.testing.assert_array_equal([line.get_ydata(), points.get_ydata()], grid.density)
    assert crosses.get_xdata() == [0.8]
    np.testing.assert_allclose(np.diff(ax.collections[0].get_segments(), axis=1)[..., 1], 0.5)
    with pytest.raises(ValueError, match="observable must be one of"):
        jc.plot.scan(grid, "n", ax=ax)


def test_a_phase_diagram(ax):
    lobes = [jc.mott_lobe(MODEL, jc.MeanField(), n, beta=np.inf, points=5) for n in (1, 2)]
    grid = jc.scan(MODEL, jc.MeanField(), J=[0.02, 0.1], mu=[0.2, 0.5, 0.8], beta=np.inf)
    assert jc.plot.phase_diagram(grid, *lobes, ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_array(), grid.order_parameter.T)
    np.testing.assert_array_equal(ax.lines[1].get_data(), [lobes[1].J, lobes[1].mu])
    assert ax.lines[0].get_color() == ax.lines[1].get_color()


@pytest.mark.parametrize("name", ["green", "density_matrix"])
def test_correlations(name, ax):
    values = jc.Estimate(np.array([1.0, 0.1]), np.zeros(2))
    assert getattr(jc.plot, name)([0, 1], values, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0, 1], [1, 0.1]])


def test_runs(ax):
    sampled, static = stored("population"), stored("static")
    jc.plot.history(sampled, "density", ax=ax)
    np.testing.assert_array_equal(
        ax.lines[0].get_ydata(), sampled.diagnostics["history"]["density"]
    )
    assert ax.patches[0].get_width() == sampled.diagnostics["warmup"]
    arrivals, departures = jc.plot.trajectories(sampled, 30, ax=ax).lines[1:]
    assert len(arrivals.get_xdata()) == len(departures.get_xdata()) > 0
    image = jc.plot.static_rho(static, ax=ax).images[0]
    assert image.get_array().sum() == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="keeps no history"):
        jc.plot.history(stored("meanfield"), ax=ax)

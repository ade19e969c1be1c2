"""Each plot shows the numbers that it was given, on the axes that it was given."""

from pathlib import Path

import networkx as nx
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
    assert jc.plot.phase_diagram(lobes[0], grid, lobes[1], ax=ax) is ax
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


def scanned(model=MODEL, **axes):
    return jc.scan(model, jc.MeanField(), **{"beta": np.inf} | axes)


def cells(ax):
    """The edges along x and y, and the values."""
    mesh = ax.collections[-1]
    corners = mesh.get_coordinates()
    return corners[0, :, 0], corners[:, 0, 1], mesh.get_array()


def test_a_map_sorts_its_axes_and_draws_a_repeated_value_once(ax):
    jc.plot.phase_diagram(scanned(mu=[0.8, 0.2, 0.5, 0.2], J=[0.1, 0.02, 0.06], U=[1.0]), ax=ax)
    x, y, values = cells(ax)
    np.testing.assert_allclose([x, y], [[0, 0.04, 0.08, 0.12], [0.05, 0.35, 0.65, 0.95]], atol=1e-9)
    expected = scanned(mu=[0.2, 0.5, 0.8], J=[0.02, 0.06, 0.1]).order_parameter
    np.testing.assert_allclose(values, expected, atol=1e-9)


def test_zero_temperature_is_drawn_on_an_axis_of_T(ax):
    grid = scanned(J=[0.1], beta=[2.0, np.inf, 4.0])
    expected = grid.order_parameter.sel(J=0.1, beta=[np.inf, 4.0, 2.0])
    jc.plot.phase_diagram(grid, ax=ax)
    x, y, values = cells(ax)
    assert y[0] < 0.1 < y[1] and "T" in ax.get_xlabel()
    np.testing.assert_allclose(x, [-0.125, 0.125, 0.375, 0.625])
    np.testing.assert_array_equal(values[0], expected)
    jc.plot.scan(grid.sel(J=0.1), "order_parameter", ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0, 0.25, 0.5], expected])


def test_curves_run_from_left_to_right(ax):
    grid = scanned(mu=[0.8, 0.2, 0.5])
    grid.converged[0] = False
    line, crosses = jc.plot.scan(grid, ax=ax).lines
    np.testing.assert_array_equal(line.get_data(), [[0.2, 0.5, 0.8], grid.density[[1, 2, 0]]])
    assert crosses.get_xdata() == [0.8]
    jc.plot.green([2, 0, 1], jc.Estimate(np.array([0.1, 1, 0.5]), np.zeros(3)), ax=ax)
    np.testing.assert_array_equal(ax.lines[-1].get_data(), [[0, 1, 2], [1, 0.5, 0.1]])


def test_a_scan_at_fixed_density(ax):
    grid = scanned(density=[1.3, 0.7], J=[0.05, 0.1])
    jc.plot.scan(grid.sel(J=0.1), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0.7, 1.3], grid.mu.sel(J=0.1)[::-1]])
    jc.plot.phase_diagram(grid, ax=ax)
    assert ax.get_ylabel() == "density"
    np.testing.assert_array_equal(
        cells(ax)[2], grid.order_parameter.transpose("density", "J")[::-1]
    )


@pytest.mark.parametrize("labels", [["b", "a", "c"], [(1, 0), (0, 0), (0, 1)]])
def test_sites_are_named_by_their_labels(labels, ax):
    chain = jc.BoseHubbard(jc.Graph.from_networkx(nx.path_graph(labels)), J=1.0, mu=0.5, n_max=1)
    grid = scanned(chain, mu=[0.2, 0.5])
    jc.plot.scan(grid, ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), grid.density[1])
    assert [x.get_text() for x in ax.get_xticklabels()] == list(map(str, labels))
    jc.plot.scan(grid.transpose("site", ...), ax=ax)
    assert ax.lines[-1].get_label() == f"site = {labels[-1]}"
    jc.plot.phase_diagram(grid, ax=ax)
    np.testing.assert_array_equal(cells(ax)[2], grid.order_parameter)
    with pytest.raises(ValueError, match="needs two axes.*dataset.sel"):
        jc.plot.phase_diagram(grid.isel(site=0), ax=ax)


def test_dispersions_and_momenta():
    lattice, k = jc.Honeycomb(), np.linspace([0, 0], [1.5, 2], 6)
    found = jc.solve(jc.BoseHubbard(lattice, J=0.04, mu=0.4, n_max=3), jc.Bath(3), beta=np.inf)
    energies = jc.dispersion(found, lattice.band(k))
    lines = jc.plot.dispersion(k, energies).lines
    np.testing.assert_allclose(
        lines[1].get_xydata().T, [np.arange(6) / 2, energies.particle.value[:, 1]]
    )
    n = jc.momentum_distribution(found, np.stack(np.meshgrid(*k.T), axis=-1))
    assert len(lines) == 4 and jc.plot.momentum_distribution(k, n[0]).lines[0].get_ydata()[0] > 1
    mesh = jc.plot.momentum_distribution(np.stack(np.meshgrid(*k.T), axis=-1), n).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), n.value)


def test_a_lattice_shows_each_bond(ax):
    jc.plot.lattice(jc.Kagome(), 2, ax=ax)
    lengths = [np.linalg.norm(np.diff(x.get_xydata(), axis=0)) for x in ax.lines]
    np.testing.assert_allclose(lengths, np.ones(24))

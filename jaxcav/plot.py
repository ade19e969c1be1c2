"""Plots of results. Each draws on `ax`, or on new axes, and returns them.

Further keywords go to matplotlib. It comes with `pip install "jaxcav[plot]"`.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import jaxcav as jc

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
except ImportError as error:
    raise ImportError('jaxcav.plot needs matplotlib. Run pip install "jaxcav[plot]".') from error

__all__ = [
    "density_matrix",
    "dispersion",
    "green",
    "history",
    "image",
    "lattice",
    "momentum_distribution",
    "phase_diagram",
    "radial_profile",
    "residuals",
    "scan",
    "static_rho",
    "trajectories",
]

_LABELS = {
    "J": "$J$",
    "U": "$U$",
    "V": "$V$",
    "mu": r"$\mu$",
    "beta": r"$\beta$",
    "order_parameter": r"$\langle a \rangle$",
}
_MOST_TICKS = 12


def _label(name: Any) -> str:
    return _LABELS.get(name, str(name).replace("_", " "))


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    return ax


def _filled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    return defaults | style


def _curve(ax: Axes, x: Any, y: Any, style: dict[str, Any], **errors: Any) -> None:
    """Points with error bars if there is noise, and a line if there is none."""
    if any(np.any(np.asarray(error) > 0) for error in errors.values()):
        ax.errorbar(x, y, **errors, **_filled(style, fmt="o", markersize=3.5))
    else:
        ax.plot(x, y, **style)


def _mark_failures(ax: Axes, x: Any, y: Any, converged: Any) -> None:
    if not np.all(converged):
        failed = ~np.asarray(converged, bool)
        ax.plot(np.asarray(x)[failed], np.asarray(y)[failed], "rx", label="not converged")


def _variable(dataset: Any, name: str) -> Any:
    variables = [str(x) for x in getattr(dataset, "data_vars", ())]
    names = [x for x in variables if f"{x}_error" in variables]
    if not names:
        raise TypeError(f"dataset must come from scan or mott_lobe, not be a {type(dataset)}.")
    if "mu" in variables and "mu" not in names:  # tuned to a density
        names.append("mu")
    if name not in names:
        raise ValueError(f"observable must be one of {names}, not {name!r}.")
    return dataset[name]


def _is_numeric(x: Any) -> bool:
    return np.asarray(x).dtype.kind in "iuf"


def _in_order(dataset: Any, dim: Any) -> tuple[Any, np.ndarray, str]:
    """`dataset` from left to right along `dim`, the places of its points, and the axis label."""
    x, label = dataset[dim].values, _label(dim)
    if not _is_numeric(x):  # the labels of sites
        return dataset, np.arange(len(x)), label
    if dim == "beta" and np.isinf(x).any():
        x, label = 1 / x, r"$T = 1/\beta$"
    if not np.isfinite(x).all():
        raise ValueError(f"The axis {dim} must be finite, but is {x}. Cut it with dataset.isel.")
    order = np.argsort(x, kind="stable")
    return dataset.isel({dim: order}), x[order], label


def _name_ticks(axis: Any, values: np.ndarray) -> None:
    if not _is_numeric(values):
        places = range(0, len(values), -(-len(values) // _MOST_TICKS))
        axis.set_ticks(places, [str(values[i]) for i in places])


def _with_axes(dataset: Any, name: str, counts: tuple[int, ...], task: str) -> Any:
    """`dataset` without axes of length one, as far as `name` has too many."""
    for dim in _variable(dataset, name).dims:
        if dataset[name].ndim > max(counts) and dataset.sizes[dim] == 1:
            dataset = dataset.isel({dim: 0})
    if dataset[name].ndim not in counts:
        raise ValueError(
            f"{task}, and {name} has {dataset[name].dims}. Select with dataset.sel, or scan more."
        )
    return dataset


def scan(
    dataset: Any, observable: str = "density", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """An observable along the last axis of a scan, with a curve for each value of another axis.

    Points that have not converged are crossed. An axis of beta that holds infinity is drawn as
    T. Where the scan was given the density, `"density"` draws the mu that was found for it.
    """
    if observable == "density" and "density" in getattr(dataset, "coords", ()):
        observable = "mu"
    dataset = _with_axes(dataset, observable, (1, 2), "Curves need one or two axes")
    *outer, inner = sorted(
        dataset[observable].dims, key=lambda x: x not in ("sublattice", "species")
    )
    dataset, x, label = _in_order(dataset, inner)
    ax = _axes(ax, label, _label(observable))
    rows = [({}, dataset)]
    if outer:
        values = dataset[outer[0]].values
        texts = [f"{value:g}" if _is_numeric(values) else str(value) for value in values]
        rows = [
            ({"label": f"{_label(outer[0])} = {text}"}, dataset.isel({outer[0]: i}))
            for i, text in enumerate(texts)
        ]
    for named, row in rows:
        y, error = row[observable], row.get(f"{observable}_error")
        _curve(ax, x, y.values, named | style, yerr=0 if error is None else error.values)
        _mark_failures(ax, x, y, row["converged"].broadcast_like(y))
    _name_ticks(ax.xaxis, dataset[inner].values)
    if outer:
        ax.legend()
    return ax


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) / 10 or 1)
    between = (centres[1:] + centres[:-1]) / 2
    return np.hstack([2 * centres[0] - between[0], between, 2 * centres[-1] - between[-1]])


def _map(ax: Axes, dataset: Any, style: dict[str, Any]) -> None:
    for dim in {"sublattice", "species"} & set(
        _variable(dataset, "order_parameter").dims
    ):  # the larger condensate shows
        dataset = dataset.assign(order_parameter=dataset["order_parameter"].max(dim))
    dataset = _with_axes(dataset, "order_parameter", (2,), "A map needs two axes")
    order = dataset["order_parameter"].where(dataset["converged"])
    x, y = sorted(order.dims, key=lambda name: name in ("mu", "density"))
    edges = []
    for dim, axis in (x, ax.xaxis), (y, ax.yaxis):
        order, centres, label = _in_order(order, dim)
        centres, first = np.unique(centres, return_index=True)  # a repeated value gets one cell
        order = order.isel({dim: first})
        edges.append(_cell_edges(centres))
        axis.set_label_text(label)
        _name_ticks(axis, order[dim].values)
    if style.get("shading") in ("nearest", "gouraud"):  # these take the points themselves
        edges = [_in_order(order, dim)[1] for dim in (x, y)]
    mesh = ax.pcolormesh(*edges, order.transpose(y, x), **_filled(style, cmap="Blues"))
    ax.figure.colorbar(mesh, ax=ax, label=_label("order_parameter"))


def phase_diagram(*datasets: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Lobes from `mott_lobe` as lines of one colour, or ⟨a⟩ of a scan over two axes as a map.

    The axes of a scan may be in any order. One of beta that holds infinity is drawn as T.
    """
    ax, line_style = _axes(ax, _label("J"), _label("mu")), style
    for dataset in datasets:
        if "tip_J" not in getattr(dataset, "data_vars", ()):
            _map(ax, dataset, style)
            continue
        lobe, mu, _ = _in_order(dataset, "mu")
        J, lines = lobe["J"].values, len(ax.lines)
        _curve(ax, J, mu, line_style, xerr=lobe["J_error"].values)
        line_style = style | {"color": ax.lines[lines].get_color(), "label": None}
        _mark_failures(ax, J, mu, lobe["converged"])
    return ax


def _against(x: ArrayLike, values: jc.Estimate, ax: Axes, style: dict[str, Any]) -> Axes:
    if not isinstance(values, jc.Estimate) or np.shape(values.value) != np.shape(x):
        raise ValueError(f"values must be an Estimate of shape {np.shape(x)}, one for each point.")
    x, y = np.asarray(x), np.asarray(values.value)
    error = np.broadcast_to(values.error, y.shape)
    if x.ndim == 1 and _is_numeric(x):
        order = np.argsort(x, kind="stable")
        x, y, error = x[order], y[order], error[order]
    _curve(ax, x, y, style, yerr=error)
    ax.set_yscale("log")
    return ax


def green(tau: ArrayLike, values: jc.Estimate, *, ax: Axes | None = None, **style: Any) -> Axes:
    """`values` is `jaxcav.green` at `tau`."""
    return _against(tau, values, _axes(ax, r"$\tau$", r"$G(\tau)$"), style)


def density_matrix(
    distances: ArrayLike, values: jc.Estimate, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """`values` is `jaxcav.density_matrix` at `distances`."""
    return _against(distances, values, _axes(ax, "distance $d$", r"$\rho_d$"), style)


def _path(ax: Axes | None, x: ArrayLike, shape: tuple[int, ...], label: str) -> tuple[Axes, Any]:
    """Axes and abscissae for eigenvalues, or for a path of wave vectors."""
    x = np.asarray(x, float)
    if x.ndim not in (1, 2) or x.shape[:1] != shape[:1]:
        raise ValueError(f"The values have shape {shape} and their points {x.shape}. Pass a path.")
    if x.ndim == 1:
        return _axes(ax, r"$\varepsilon$", label), x
    lengths = np.linalg.norm(np.diff(x, axis=0), axis=1)
    return _axes(ax, "distance along the path in $k$", label), np.append(0.0, lengths.cumsum())


def dispersion(points: ArrayLike, energies: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """`energies` is `jaxcav.dispersion`, at eigenvalues or along a path of wave vectors."""
    if not hasattr(energies, "_fields"):
        raise TypeError(f"energies must come from dispersion, not be a {type(energies).__name__}.")
    ax, x = _path(ax, points, np.shape(energies[0].value), "energy")
    for name, mode in energies._asdict().items():
        first, *others = np.reshape(mode.value, (len(x), -1)).T
        (line,) = ax.plot(x, first, **_filled(style, label=name))
        for branch in others:
            ax.plot(x, branch, **style | {"color": line.get_color(), "label": None})
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def momentum_distribution(
    k: ArrayLike, values: jc.Estimate, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """`values` is `jaxcav.momentum_distribution`, along a path of `k` or on a grid of them.

    A grid has the shape (rows, columns, dimension), and is drawn over its first two components.
    """
    k, n = np.asarray(k, float), np.ma.masked_invalid(np.asarray(values))
    if n.ndim == 2 and k.shape[:-1] == n.shape:
        ax = _axes(ax, "$k_x$", "$k_y$")
        mesh = ax.pcolormesh(k[..., 0], k[..., 1], n, **_filled(style, shading="nearest"))
        ax.figure.colorbar(mesh, ax=ax, label="$n(k)$")
        ax.set_aspect("equal")
        return ax
    ax, x = _path(ax, k, n.shape, "$n(k)$")
    ax.plot(x, n, **style)
    return ax


def lattice(cell: jc.UnitCell, cells: int = 3, *, ax: Axes | None = None, **style: Any) -> Axes:
    """So many `cells` along each vector, with the sites and bonds of one numbered.

    Three dimensions are seen obliquely. `style` goes to the bonds.
    """
    if not isinstance(cell, jc.UnitCell):
        raise TypeError(f"cell must be a UnitCell or a lattice such as Kagome(), not {cell!r}.")
    if not isinstance(cells, int | np.integer) or cells < 1:
        raise ValueError(f"cells must be a whole number from 1 on, not {cells!r}.")
    view = np.array([[1, 0], [0, 1], [0.4, 0.25]])[: cell.dimension]
    vectors, positions, ax = cell.vectors @ view, cell.positions @ view, _axes(ax, "$x$", "$y$")
    for place in np.ndindex(*[cells] * cell.dimension):
        origin = (np.array(place) - cells // 2) @ vectors
        strength = 0.25 if origin.any() else 1.0
        for number, (i, j, shift) in enumerate(cell.bonds):
            ends = origin + np.array([positions[i], positions[j] + shift @ vectors])
            ax.plot(*ends.T, **_filled(style, color=f"C{number}", alpha=strength))
            if strength == 1:
                ax.annotate(str(number), ends.mean(axis=0), color=f"C{number}", va="bottom")
        ax.scatter(*(origin + positions).T, s=120, color="0.2", alpha=strength, zorder=3)
    for number, position in enumerate(positions):
        ax.annotate(str(number), position, color="white", ha="center", va="center", size=8)
    ax.set_aspect("equal", "datalim")
    return ax


def history(
    solution: jc.Solution, observable: str = "energy", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """How a run converged: by sweep for `Population`, and by level for `Bath()`.

    For `Static` it is the distance of the free energy from its last value, by step.
    """
    record = solution.diagnostics
    if "loss_history" in record:
        ax = _axes(ax, "step", "free energy above its last value")
        ax.semilogy(np.abs(record["loss_history"] - record["loss_history"][-1])[:-1], **style)
        return ax
    series = record.get("history") or record.get("ladder")
    if series is None:
        raise ValueError(f"{solution.method} keeps no history. Use Population, Bath() or Static.")
    if observable not in series:
        raise ValueError(f"observable must be one of {list(series)}, not {observable!r}.")
    if "ladder" in record:
        ax = _axes(ax, "levels", _label(observable))
        ax.plot(series["levels"], series[observable], **_filled(style, marker="o"))
        ax.set_xticks(series["levels"])
        return ax
    ax = _axes(ax, "sweep", _label(observable))
    ax.plot(series[observable], **_filled(style, linewidth=0.8))
    if discarded := len(series[observable]) - record["sweeps"]:
        ax.axvspan(0, discarded, color="0.9", label="warm-up", zorder=0)
    return ax


def static_rho(solution: jc.Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The fitted table ρ(n₊, n₋) of `Static` on `Bethe(c)`."""
    if "rho" not in solution.diagnostics:
        raise ValueError("solution must come from Static on Bethe(c), which fits one table.")
    rho = np.asarray(solution.diagnostics["rho"])
    ax, style = _axes(ax, "$n_+$", "$n_-$"), _filled(style, norm=LogNorm(1e-8, 1), origin="lower")
    ax.figure.colorbar(ax.imshow(np.ma.masked_less(rho.T, 1e-8), **style), ax=ax, label=r"$\rho$")
    return ax


def trajectories(
    solution: jc.Solution, count: int = 12, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Trajectories drawn from the message of `Population` on `Bethe(c)`, one to a row.

    Triangles point up where a boson arrives on the receiving site, and down where one leaves.
    """
    if not hasattr(solution.state, "log_weights"):
        raise ValueError("solution must come from Population on Bethe(c) without disorder.")
    weights = np.cumsum(np.exp(solution.state.log_weights - solution.state.log_weights.max()))
    rows = np.searchsorted(weights, weights[-1] * (np.arange(count) + 0.5) / count)
    times, signs = (x[rows] for x in solution.state.trajectories)
    ax = _axes(ax, r"$\tau$", "trajectory")
    ax.hlines(np.arange(count), 0, solution.beta, color="0.8", linewidth=0.8, zorder=0)
    for sign, marker, label in (1, "^", "arrives"), (-1, "v", "leaves"):
        heights = np.nonzero(signs == sign)[0]
        ax.plot(
            solution.beta * times[signs == sign], heights, marker, **_filled(style, label=label)
        )
    ax.set_yticks([])
    return ax


def _of_cloud(result: Any, observable: str | None) -> tuple[str, np.ndarray, Any]:
    """The name, the model's image, and for a fit its data."""
    data, cloud = getattr(result, "data", None), getattr(result, "cloud", result)
    if not isinstance(cloud, jc.atoms.Cloud):
        raise TypeError(
            f"Pass the result of atoms.cloud or atoms.fit, not a {type(result).__name__}."
        )
    names = list(data or ("parity", "density", "variance", "entropy"))
    if (name := observable or names[0]) not in names:
        raise ValueError(f"observable must be one of {names}, not {observable!r}.")
    return name, np.asarray(getattr(cloud, name)), data and data[name]


def _picture(ax: Axes | None, values: np.ndarray, label: str, style: dict[str, Any]) -> Axes:
    plane = np.atleast_2d(values.squeeze())
    while plane.ndim > 2:
        plane = plane[..., plane.shape[-1] // 2]
    ax = _axes(ax, "site", "site")
    ax.figure.colorbar(ax.imshow(plane.T, **_filled(style, origin="lower")), ax=ax, label=label)
    return ax


def image(
    result: Any, observable: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A map of a cloud, or of the data of a fit: by default the parity. In 3D, the middle plane."""
    name, values, data = _of_cloud(result, observable)
    return _picture(ax, values if data is None else data, name, _filled(style, vmin=0))


def radial_profile(
    result: Any, observable: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Means over rings about the bottom of the trap: of a cloud, or of a fit and its data."""
    name, values, data = _of_cloud(result, observable)
    trap = np.asarray(getattr(result, "cloud", result).trap)
    places = np.indices(trap.shape).reshape(trap.ndim, -1).T
    centre = places[np.isclose(trap.ravel() - trap.min(), 0, atol=1e-9 * np.ptp(trap))].mean(axis=0)
    used = np.ones(trap.size, bool) if data is None else ~np.isnan(data.ravel())
    radii = np.linalg.norm(places - centre, axis=1)[used]
    _, ring, sizes = np.unique(np.round(2 * radii), return_inverse=True, return_counts=True)

    def means(x: np.ndarray) -> np.ndarray:
        return np.bincount(ring, x.ravel()[used]) / sizes

    ax, r = _axes(ax, "radius in sites", name), np.bincount(ring, radii) / sizes
    ax.plot(r, means(values), **(style if data is None else _filled(style, label="fit")))
    if data is not None:
        errors = np.sqrt(means(result.error**2) / sizes)
        ax.errorbar(r, means(data), errors, fmt="ko", markersize=3, label="data")
        ax.legend()
    return ax


def residuals(
    fit: Any, observable: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A map of the data less the fit, over their errors."""
    _, values, data = _of_cloud(fit, observable)
    if data is None:
        raise TypeError("A cloud has no residuals. Pass the result of atoms.fit.")
    pulls = (data - values) / np.where(np.isnan(data), 1.0, fit.error)
    style = _filled(style, cmap="RdBu_r", vmin=-4, vmax=4)
    return _picture(ax, pulls, "residual / error", style)

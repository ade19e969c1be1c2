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
    "green",
    "history",
    "phase_diagram",
    "scan",
    "static_rho",
    "trajectories",
]

_LABELS = {
    "J": "$J$",
    "U": "$U$",
    "mu": r"$\mu$",
    "beta": r"$\beta$",
    "order_parameter": r"$\langle a \rangle$",
}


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
        failed = ~np.asarray(converged)
        ax.plot(np.asarray(x)[failed], np.asarray(y)[failed], "rx", label="not converged")


def _variable(dataset: Any, name: str) -> Any:
    names = [str(x) for x in getattr(dataset, "data_vars", ()) if f"{x}_error" in dataset]
    if not names:
        raise TypeError(f"dataset must come from scan or mott_lobe, not be a {type(dataset)}.")
    if name not in names:
        raise ValueError(f"observable must be one of {names}, not {name!r}.")
    return dataset[name]


def scan(
    dataset: Any, observable: str = "density", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """An observable along the last axis of a scan, with a curve for each value of another axis.

    Points that have not converged are crossed.
    """
    dims = _variable(dataset, observable).dims
    if len(dims) not in (1, 2):
        raise ValueError(f"{observable} has the axes {dims}. Select one or two with dataset.sel.")
    ax = _axes(ax, _label(dims[-1]), _label(observable))
    for row in (
        [dataset]
        if len(dims) == 1
        else (dataset[{dims[0]: i}] for i in range(dataset.sizes[dims[0]]))
    ):
        named = {"label": f"{_label(dims[0])} = {row[dims[0]].item():g}"} if len(dims) == 2 else {}
        x, y = row[dims[-1]].values, row[observable]
        _curve(ax, x, y.values, named | style, yerr=row[f"{observable}_error"].values)
        _mark_failures(ax, x, y, row["converged"].broadcast_like(y))
    if len(dims) == 2:
        ax.legend()
    return ax


def phase_diagram(*datasets: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Lobes from `mott_lobe` as lines of one colour, or ⟨a⟩ of a scan over two axes as a map."""
    ax = _axes(ax, _label("J"), _label("mu"))
    for dataset in datasets:
        if "tip_J" in getattr(dataset, "data_vars", ()):
            J, mu = dataset["J"].values, dataset["mu"].values
            lines = len(ax.lines)
            _curve(ax, J, mu, style, xerr=dataset["J_error"].values)
            style = style | {"color": ax.lines[lines].get_color(), "label": None}
            _mark_failures(ax, J, mu, dataset["converged"])
            continue
        order = _variable(dataset, "order_parameter").where(dataset["converged"])
        if order.ndim != 2:
            raise ValueError(f"A map needs two axes, and this scan has {order.dims}.")
        x, y = sorted(order.dims, key=lambda name: name == "mu")
        mesh = ax.pcolormesh(
            order[x], order[y], order.transpose(y, x), **_filled(style, cmap="Blues")
        )
        ax.figure.colorbar(mesh, ax=ax, label=_label("order_parameter"))
        ax.set(xlabel=_label(x), ylabel=_label(y))
    return ax


def _against(x: ArrayLike, values: jc.Estimate, ax: Axes, style: dict[str, Any]) -> Axes:
    if not isinstance(values, jc.Estimate) or np.shape(values.value) != np.shape(x):
        raise ValueError(f"values must be an Estimate of shape {np.shape(x)}, one for each point.")
    _curve(ax, np.asarray(x), values.value, style, yerr=values.error)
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

"""A short part of `benchmarks/sweep.py`, and faults planted for its checks to catch."""

import dataclasses
import importlib
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcav as jc

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    sweep, lines, checks = map(importlib.import_module, ("sweep", "_sweep_lines", "_sweep_checks"))

# From the first Mott lobe into the superfluid, so there is a true kink to be told from a fault.
LINE = lines.Line(
    "lobe 0",
    "jc.BoseHubbard(jc.Bethe(4), J={J}, mu={mu}, n_max={n_max})",
    "MeanField()",
    lines.Path("mu", [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], {"J": 0.03, "T": 0.0}, 5),
)


@pytest.mark.parametrize(
    "method, kinds",
    [
        ("MeanField()", "soft_cores dilute_edge potential neighbours mixture ring cubic"),
        ("Bath(3)", "tree"),
    ],
)
def test_a_short_sweep(method, kinds, capsys):
    points = str(lines.POINTS_A_LINE * len(kinds.split()))
    status = sweep.main(
        ["--points", points, "--patience", "0", "--methods", method, "--kinds", *kinds.split()]
    )
    report = capsys.readouterr().out
    assert status == 0 and "The slowest point" in report and "refused:" not in report, report


@pytest.mark.parametrize("kind", lines.KINDS)
def test_every_kind_draws_the_same_valid_models_again(kind):
    for turn in range(4):
        line = lines.drawn(kind, 0, turn)
        assert line == lines.drawn(kind, 0, turn) != lines.drawn(kind, 1, turn)
        call = f"(lambda model, *_, **__: model)({line.arguments(line.path.values[0])})"
        assert eval(call, {"jax": jax, "jc": jc, "np": np}).lattice


def changed(name, change):
    def fault(solution):
        value = change(getattr(solution, name).value)
        return dataclasses.replace(solution, **{name: jc.Estimate(value, 0 * value)})

    return fault


def worse_branch(solution):
    for name in "free_energy", "energy", "local_energy":
        solution = changed(name, lambda x: x + 1e-4)(solution)
    return solution


@pytest.mark.parametrize(
    "check, task, window, fault",
    [
        ("finite", "solve", (0.45, 0.55), changed("entropy", lambda x: x * np.nan)),
        ("range", "solve", (0.85, 0.95), changed("order_parameter", lambda x: x + 1)),
        ("sum", "solve", (0.45, 0.55), changed("kinetic_energy", lambda x: x - 1e-5)),
        ("monotony", "solve", (0.45, 0.55), changed("density", lambda x: x + 1e-5)),
        ("slope", "solve", (0.0, 1.0), changed("density", lambda x: x * 1.001)),
        ("slope", "solve", (0.45, 0.55), worse_branch),
        ("jump", "solve", (0.87, 0.95), changed("order_parameter", lambda x: x / 2)),
        ("verdict", "solve", (0.45, 0.55), lambda x: dataclasses.replace(x, converged=False)),
        ("exception", "solve", (0.45, 0.55), lambda x: np.linalg.inv(np.zeros((1, 1)))),
        ("foreign warning", "solve", (0.45, 0.55), lambda x: (np.log(np.zeros(1)), x)[1]),
        ("phase", "stability", (0.45, 0.55), lambda x: x * 1e11),
        ("jump", "stability", (0.45, 0.55), lambda x: x / 100),
        ("lobe", "correlation_length", (0.45, 0.55), lambda x: x + 0.5),
        ("lobe", "gaps", (0.45, 0.55), lambda x: x._replace(hole=x.hole * 1.01)),
        ("range", "gaps", (0.45, 0.55), lambda x: x._replace(hole=-x.hole)),
    ],
)
def test_a_planted_fault_is_caught(check, task, window, fault, monkeypatch):
    right = getattr(jc, task)

    def wrong(first, *others, **options):
        answer = right(first, *others, **options)
        return (
            fault(answer) if window[0] < getattr(first, "model", first).mu < window[1] else answer
        )

    monkeypatch.setattr(jc, task, wrong)
    failures = [x for x in checks.explore(LINE)[1] if x.check == check]
    assert failures
    monkeypatch.undo()
    assert eval(failures[0].call, {"jc": jc, "np": np}) is not None


def test_transitions_flagged_points_and_refusals_are_no_failures(monkeypatch, tmp_path):
    steps = LINE._replace(path=LINE.path._replace(values=[0.8, 0.9, 1.03, 1.1, 1.2]))
    steps = steps._replace(path=steps.path._replace(fixed={"J": 0.0, "T": 0.0}))
    assert not checks.explore(LINE)[1] and not checks.explore(steps)[1]
    right = jc.solve

    def wary(model, method, beta):
        solution = right(model, method, beta=-1.0 if model.mu == 0.3 else beta)
        if model.mu != 0.5:
            return solution
        warnings.warn("Raise levels.", jc.ConvergenceWarning, stacklevel=1)
        return dataclasses.replace(worse_branch(solution), converged=False)

    monkeypatch.setattr(jc, "solve", wary)
    points, failures = checks.explore(LINE)
    assert not failures and {x.status for x in points} == {"converged", "flagged", "refused"}
    sweep.plot([(LINE, points, failures)], str(tmp_path / "lines.png"))
    assert (tmp_path / "lines.png").stat().st_size

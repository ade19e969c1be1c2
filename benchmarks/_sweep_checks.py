"""Solving along a line, and the checks that need no reference.

A number may be off by what its result claims: five standard errors, its `truncation` and
`beyond_loops`, and rounding. Flagged points are left out of every comparison.
"""

import contextlib
import itertools
import signal
import time
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import networkx as nx
import numpy as np
from _sweep_lines import Line

import jaxcav as jc

SIGMAS = 5
# What the manual promises: the weight that a cutoff drops, which is also how well a fixed point is
# met, and the aims of `Bath()`, to which a result without an estimate of its own is held.
ROUNDING, AIM, RESPONSE_AIM = 1e-7, 1e-4, 1e-3
THREE_LEVELS_RESPONSE = 3e-3
# The intervals of a line that get a closer look, and their halvings before a jump is believed.
LOOKS, HALVINGS = 2, 5
# A jump is this much steeper than both its flanks. The onset of a square root reaches 2.4.
STEEPER = 10
# The diagnostics that tell which approximation a point used.
SIZES = ("levels", "stationary", "states", "max_jumps")
RESPONSES = ("stability", "particle", "hole", "decay")


class Number(NamedTuple):
    value: Any
    slack: Any


class Failure(NamedTuple):
    check: str
    detail: str
    call: str


@dataclass(eq=False)
class Point:
    """`curves` is empty unless the solution converged. Its "slope" is what ∂f/∂x should be."""

    x: float
    call: str
    status: str = "failed"
    seconds: float = 0.0
    curves: dict[str, Number] = field(default_factory=dict)
    size: Any = None
    is_noisy: bool = False
    is_ordered: bool = False
    notes: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def fail(self, check: str, detail: str, call: str | None = None) -> None:
        self.failures.append(Failure(check, detail, call or self.call))


@contextlib.contextmanager
def _within(seconds: float) -> Iterator[None]:
    def interrupt(*_: Any) -> None:
        raise TimeoutError(f"no answer in {seconds:g} s")

    if not seconds or not hasattr(signal, "SIGALRM"):
        yield
        return
    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def is_refusal(error: Exception) -> bool:
    """Raised by the package on purpose, rather than by an operation that went wrong in it."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(jc.__file__).parent in Path(last.filename).parents
    return type(error) in (TypeError, ValueError) and is_ours and "raise " in (last.line or "")


def _ask(point: Point, call: str, patience: float, solution: Any = None) -> tuple[Any, list[str]]:
    """The answer or None, and the package's warnings or its refusal."""
    shown, answer, refusal = call.replace("(solution)", f"({point.call})"), None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _within(patience):
                answer = eval(call, {"jax": jax, "jc": jc, "np": np, "solution": solution})
        except Exception as error:
            if is_refusal(error):
                refusal = [str(error)]
            else:
                point.fail("exception", f"{type(error).__name__}: {error!s:.200}", shown)
    ours = [x for x in caught if x.category is jc.ConvergenceWarning]
    for text in {f"{x.category.__name__}: {x.message}" for x in caught if x not in ours}:
        point.fail("foreign warning", text, shown)
    return answer, refusal + [str(x.message) for x in ours]


def _is_variational(solution: jc.Solution) -> bool:
    return isinstance(solution.method, jc.MeanField | jc.Static)


def claimed(solution: jc.Solution, name: str) -> Number:
    estimate, record = getattr(solution, name), solution.diagnostics
    value = np.asarray(estimate.value)
    # The entropy is a difference of energies over T.
    unit = max(1.0, solution.beta) if name == "entropy" and np.isfinite(solution.beta) else 1.0
    truncation = record.get("truncation", 0.0 if _is_variational(solution) else AIM)
    if isinstance(truncation, dict):
        truncation = truncation.get(name, truncation["energy"])
    else:
        truncation = truncation * unit
    if isinstance(solution.method, jc.BDMFT) and "energy" in name:  # it has a unit of its own
        truncation = truncation * max(
            solution.model.lattice.c * solution.model.J + 1 / solution.beta, 1
        )
    slack = SIGMAS * estimate.error + truncation + record.get("beyond_loops", {}).get(name, 0.0)
    return Number(value, slack + ROUNDING * (unit + abs(value)))


def _check_general(solution: jc.Solution) -> Iterator[tuple[str, str]]:
    names = "site_state entropy free_energy energy interaction_energy local_energy"
    state, S, f, e, *parts = numbers = [claimed(solution, name) for name in names.split()]
    if not all(np.isfinite(x.value).all() for x in numbers):
        yield "finite", "a value"
        return
    if not -S.slack <= S.value <= np.log(state.value.shape[-1]) + S.slack:
        yield "range", f"the entropy is {S.value}"
    if (lowest := np.linalg.eigvalsh(state.value).min()) < -state.slack.sum(axis=-1).max():
        yield "range", f"a probability is {lowest}"
    sums = {
        "Tr ρ - 1": state.value.trace(0, -2, -1) - 1,
        "e - its parts": e.value - sum(x.value.mean() for x in parts),
        "f - e + TS": f.value - e.value + S.value / solution.beta,
    }
    for name, rest in sums.items():
        if np.max(abs(rest)) > ROUNDING * (1 + abs(e.value) + abs(f.value)):
            yield "sum", f"{name} is {np.max(abs(rest)):.3g}"


def check_point(solution: jc.Solution) -> Iterator[tuple[str, str]]:
    if isinstance(solution.model, jc.Model):
        yield from _check_general(solution)
        return
    names = "density occupation order_parameter condensate_fraction entropy free_energy energy"
    parts = ["kinetic_energy", "interaction_energy", "local_energy"]
    numbers = {name: claimed(solution, name) for name in names.split() + parts}
    if broken := [name for name, x in numbers.items() if not np.isfinite(x.value).all()]:
        yield "finite", ", ".join(broken)
        return
    n, P, a, _, S, f, e, *_ = numbers.values()
    n_max = np.array(solution.model.n_max)
    ranges = {
        "density": (0, n_max),
        "occupation": (0, 1),
        "order_parameter": (0, np.sqrt(abs(n.value) + n.slack)),
        "entropy": (0, np.log(n_max + 1).sum()),
        "kinetic_energy": (-np.inf, 0),
        "free_energy": (-np.inf, 0),  # that of the vacuum
    }
    for name, (low, high) in ranges.items():
        value, slack = numbers[name]
        if np.any((value < low - slack) | (value > high + slack)):
            yield "range", f"{name} is {np.round(value, 8).tolist()}, at the density {n.value}"
    # Identities owe nothing to the truncation.
    noise = SIGMAS * sum(np.mean(getattr(solution, name).error) for name in parts)
    sums = {
        "ΣP - 1": (P.value.sum(axis=tuple(range(-n_max.size, 0))) - 1, 0.0),
        "e - its parts": (e.value - sum(numbers[name].value.mean() for name in parts), noise),
        "f - e + TS": (f.value - e.value + S.value / solution.beta, noise),
    }
    for name, (rest, allowed) in sums.items():
        if np.max(abs(rest)) > allowed + ROUNDING * (1 + abs(e.value) + abs(f.value)):
            yield "sum", f"{name} is {np.max(abs(rest)):.3g}"


def _like_bosons(line: Line, solution: jc.Solution) -> list[Number]:
    """Of a `Model`: the bond energy, what mu multiplies, and the part of ρ that changes that."""
    sites = [eval(line.source(J=0.0, mu=mu), {"jc": jc}).site for mu in (0.0, 1.0)]
    number, (state, slack) = sites[0] - sites[1], claimed(solution, "site_state")
    density = Number(solution.expect(number).value, (slack * abs(number)).sum(axis=(-2, -1)))
    order = np.linalg.norm(state @ number - number @ state, axis=(-2, -1))
    return [claimed(solution, "interaction_energy"), density, Number(order, slack.sum((-2, -1)))]


def _curves(line: Line, x: float, solution: jc.Solution) -> dict[str, Number]:
    species, names = np.size(solution.model.n_max), ("kinetic_energy", "density", "order_parameter")
    f, S = claimed(solution, "free_energy"), claimed(solution, "entropy")
    if isinstance(solution.model, jc.Model):
        K, n, a = _like_bosons(line, solution)
    else:
        K, n, a = (claimed(solution, name) for name in names)
    # In a total, one species' onset could hide the trend of another.
    first = Number(n.value.ravel()[::species].mean(), np.mean(n.slack))
    n = Number(species * n.value.mean(), species * np.mean(n.slack))
    axis = line.path.axis
    conjugate, factor = (K, 1 / x) if axis == "J" else ({"T": S, "mu": n}[axis], -1)
    return {
        "free_energy": f,
        "slope": Number(factor * conjugate.value, abs(factor) * conjugate.slack),
        "density": first,
        "entropy": S,
        "kinetic_energy": K,
        "condensate": Number(np.mean(a.value**2), np.mean(a.slack * (2 * a.value + a.slack))),
    }


def _is_chain(model: Any) -> bool:
    """With at most one loop of bonds. Its ground state can be critical, but is never ordered."""
    if not isinstance(model.lattice, jc.Graph):
        return model.lattice.c <= 2
    is_bond = np.ones(len(model.lattice.edges), bool) & (
        isinstance(model, jc.BoseMixture) or model.J > 0
    )
    return len(nx.cycle_basis(nx.Graph(model.lattice.edges[is_bond].tolist()))) <= 1


def _add_responses(point: Point, line: Line, solution: jc.Solution, patience: float) -> None:
    """Each is kept in a form that stays bounded and continuous where it diverges."""
    aim = ROUNDING if isinstance(solution.method, jc.MeanField) else RESPONSE_AIM
    aim = THREE_LEVELS_RESPONSE if line.method == "Bath(3)" else aim

    def answer(call: str) -> Any:
        found, complaints = _ask(point, call, patience, solution)
        return None if complaints else found

    def keep(name: str, task: str, found: jc.Estimate, value: float) -> None:
        if not found.value >= 0:
            point.fail("range", f"{name} is {found}", task.replace("(solution)", f"({point.call})"))
        elif np.isfinite(value):
            point.curves[name] = Number(value, SIGMAS * found.error + aim * (1 + value))

    if (s := answer(task := f"jc.stability({line.arguments(point.x)})")) is not None:
        keep("stability", task, s, min(s.value, 1.0))
    if isinstance(solution.model, jc.Model):  # it has no single order, and no correlations yet
        return
    if s is not None:
        # A first-order transition can come before the instability, and a mode need not be a mean.
        model = solution.model
        is_plain = not any(x in line.model for x in ("V=", "potential", "Mixture", "Graph"))
        is_chain = _is_chain(model) and "Bath" in line.method
        slack = SIGMAS * s.error + aim
        is_wrong = s.value < 1 - slack and is_plain if point.is_ordered else s.value > 1 + slack
        order = claimed(solution, "order_parameter")
        is_open = np.max(order.slack) > max(np.max(order.value), RESPONSE_AIM)
        if is_wrong and not (is_chain or is_open):
            point.fail("phase", f"the stability is {s}, and ⟨a⟩ {solution.order_parameter}", task)
    if (length := answer(task := "jc.correlation_length(solution)")) is not None:
        keep("decay", task, length, np.exp(-1 / length.value) if length.value > 0 else 0.0)
    if np.isinf(solution.beta) and (gaps := answer(task := "jc.gaps(solution)")) is not None:
        for name in "particle", "hole":
            keep(name, task, getattr(gaps, name), getattr(gaps, name).value)


def measure(line: Line, x: float, patience: float = 0.0) -> Point:
    point, start = Point(x, f"jc.solve({line.arguments(x)})"), time.perf_counter()
    solution, point.notes = _ask(point, point.call, patience)
    point.seconds = time.perf_counter() - start
    if solution is None:
        point.status = "refused" if point.notes else "failed"
        return point
    point.status = "converged" if solution.converged else "flagged"
    if bool(solution.converged) == bool(point.notes):
        point.fail("verdict", f"converged={solution.converged}, with the warnings {point.notes}")
    if solution.converged:
        for check, detail in check_point(solution):
            point.fail(check, detail)
        point.curves = _curves(line, x, solution)
        point.is_noisy = bool(solution.free_energy.error)
        is_general = solution.order_parameter is None
        order = point.curves["condensate"] if is_general else solution.order_parameter
        point.is_ordered = bool(np.any(order.value > ROUNDING**0.5))
        sizes = (np.asarray(solution.diagnostics.get(name)).tolist() for name in SIZES)
        point.size = (solution.model.n_max, point.is_ordered, *sizes)
        _add_responses(point, line, solution, patience)
    return point


def _both(a: Point, b: Point, detail: str, check: str) -> Failure:
    return Failure(check, detail, f"{a.call}, {b.call}")


def check_pair(line: Line, a: Point, b: Point, is_close: bool) -> Iterator[Failure]:
    """f is concave in T, mu and J, so its chord lies between its slopes at the two ends.

    That holds for any step and across any transition, and close points make it sharp.
    """
    (fa, fb), (sa, sb) = ((a.curves[k], b.curves[k]) for k in ("free_energy", "slope"))
    step, slack, axis = b.x - a.x, sa.slack + sb.slack, line.path.axis
    name = {"T": "the entropy", "mu": "the density", "J": "-kinetic_energy / J"}[axis]
    # Within one approximation, the error of f changes only by that of its slope. A warm bath's fit
    # may step within its truncation, and so may many levels that are nearly idle.
    is_fitted = "Bath" in line.method and (line.parameters(a.x)["T"] > 0 or line.method == "Bath()")
    is_alike = is_close and a.size == b.size and not (a.is_noisy or is_fitted)
    blur = 2 * ROUNDING * (1 + abs(fa.value)) if is_alike else fa.slack + fb.slack
    chord, ends = (fb.value - fa.value) / step, f"{-sa.value:.6g} to {-sb.value:.6g}"
    if sb.value > sa.value + slack:
        yield _both(a, b, f"{name} falls with {axis}, from {ends}", "monotony")
    elif not sb.value - slack - blur / step <= chord <= sa.value + slack + blur / step:
        yield _both(a, b, f"-Δf/Δ{axis} is {-chord:.6g}, but {name} goes from {ends}", "slope")
    # Inside a lobe mu only shifts the energies: the state is the same.
    is_pinned = abs(sa.value - sb.value) < ROUNDING and not (a.is_ordered or b.is_ordered)
    if axis == "mu" and line.path.fixed["T"] == 0 and is_pinned and sa.value:
        for name, shift in ("decay", 0.0), ("particle", -step), ("hole", step):
            if name in a.curves and name in b.curves:
                p, q = a.curves[name], b.curves[name]
                if abs(q.value - p.value - shift) > p.slack + q.slack:
                    yield _both(a, b, f"{name} goes from {p.value:.6g} to {q.value:.6g}", "lobe")


def _excess(points: list[Point], k: int, name: str, steeper: float) -> float:
    """By how much the change from point k to the next is more than its flanks explain."""
    a, b = points[k : k + 2]
    if name not in a.curves or name not in b.curves:
        return 0.0
    if name in RESPONSES and a.is_ordered != b.is_ordered:  # each phase has its own modes
        return 0.0
    gaps = (x.curves[y].value for x in (a, b) for y in ("particle", "hole") if y in x.curves)
    if name in RESPONSES and min(gaps, default=1.0) < ROUNDING:  # and so has each of two states
        return 0.0
    flanks = [
        steeper * (q.curves[name].value - p.curves[name].value) * (b.x - a.x) / (q.x - p.x)
        for p, q in itertools.pairwise(points[max(k - 1, 0) : k + 3])
        if p is not a and name in p.curves and name in q.curves
    ]
    p, q = a.curves[name], b.curves[name]
    change = q.value - p.value
    excess = max(change - max([0, *flanks]), min([0, *flanks]) - change) - p.slack - q.slack
    return excess / (abs(p.value) + abs(q.value)) if flanks and excess > 0 else 0.0


def _jumps(points: list[Point], k: int) -> list[str]:
    """None at a first-order transition, where the slope of f jumps and `check_pair` judges."""
    names = [name for name in points[k].curves if _excess(points, k, name, STEEPER)]
    return [] if "slope" in names else names


def explore(line: Line, patience: float = 0.0) -> tuple[list[Point], list[Failure]]:
    """Solves the line, looks closer where it is roughest, and checks all that it has seen."""
    points = [measure(line, x, patience) for x in line.path.values]
    spacing = dict(zip(line.path.values, np.diff(line.path.values), strict=False))

    def add(x: float) -> Point:
        x = float(f"{x:.12g}")
        if all(p.x != x for p in points):
            points.append(measure(line, x, patience))
            points.sort(key=lambda p: p.x)
        return next(p for p in points if p.x == x)

    def is_close(a: Point, b: Point) -> bool:
        step = spacing[max((x for x in spacing if x <= a.x), default=min(spacing))]
        return b.x - a.x < 1.5 * step / 2**HALVINGS

    def roughness(k: int) -> float:
        """Every curve has a steepest part. Only one that stands out twice over is worth a look."""
        return max((_excess(points, k, name, 2.0) for name in points[k].curves), default=0.0)

    if not any(p.is_noisy for p in points):
        for start in [points[k] for k in sorted(range(len(spacing)), key=roughness)[-LOOKS:]]:
            k = points.index(start)
            while roughness(k) and not is_close(*points[k : k + 2]):
                add((points[k].x + points[k + 1].x) / 2)
                k = max(k, k + 1, key=roughness)
        for x in list(spacing)[1::3]:
            add(x + spacing[x] / 2**HALVINGS)
        pairs = list(enumerate(itertools.pairwise(points)))
        for a, b in [(a, b) for k, (a, b) in pairs if is_close(a, b) and _jumps(points, k)]:
            for x in 2 * a.x - b.x, 2 * b.x - a.x:  # flanks that are as narrow as the jump
                add(x)

    failures = [failure for p in points for failure in p.failures]
    for a, b in itertools.pairwise(p for p in points if p.curves):
        failures += check_pair(line, a, b, is_close(a, b))
    for k, (a, b) in enumerate(itertools.pairwise(points)):
        for name in _jumps(points, k) if is_close(a, b) else ():
            ends = f"{a.curves[name].value:.6g} to {b.curves[name].value:.6g}"
            failures.append(_both(a, b, f"{name} jumps from {ends}, with no kink in f", "jump"))
    return points, failures

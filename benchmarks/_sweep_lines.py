"""The lines of the sweep. A model is kept as source text, so that a failure prints what ran.

To add a kind, write one function under `@kind`. Energies are in units of U, or of J for hard cores.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

POINTS_A_LINE = 7
# How often each is drawn, where it applies.
METHODS = {"Bath()": 5, "Bath(3)": 5, "Bath(5)": 2, "MeanField()": 1, "Static()": 1, "BDMFT()": 1}
BATHS = ("Bath()", "Bath(3)")
GENERAL = (*BATHS, "MeanField()")
UNIFORM = (*GENERAL, "Static()", "BDMFT()")
# With several operators on a bond, three levels have several solutions and hop between them.
EXTENDED = ("Bath()", "Bath(5)", "MeanField()")
MODELS = ("Bath()", "MeanField()")


class Path(NamedTuple):
    """Values of one of T, mu and J, with the other two `fixed`."""

    axis: str
    values: list[float]
    fixed: dict[str, float]
    n_max: int | None


class Line(NamedTuple):
    """In `model`, `{mu}` must shift every chemical potential and `{J}` scale every hopping."""

    name: str
    model: str
    method: str
    path: Path

    def parameters(self, x: float) -> dict[str, float]:
        return self.path.fixed | {self.path.axis: x}

    def source(self, **at: float) -> str:
        return self.model.format(n_max=self.path.n_max, **at)

    def arguments(self, x: float) -> str:
        model = self.source(**(at := self.parameters(x)))
        beta = f"1 / {at['T']}" if at["T"] else "np.inf"
        if "Disorder" not in model:
            return f"{model}, jc.{self.method}, beta={beta}"
        # At the default size a warm line would take a quarter of an hour.
        small = self.method.replace(")", ", sites=16)").replace("(, ", "(")
        return f"{model}, jc.{small}, beta={beta}, key=jax.random.key(0)"


Kind = Callable[[Generator], tuple[str, Path]]
KINDS: dict[str, tuple[Kind, Sequence[str]]] = {}


def kind(*methods: str) -> Callable[[Kind], Kind]:
    def register(function: Kind) -> Kind:
        KINDS[function.__name__] = function, methods
        return function

    return register


def drawn(name: str, seed: int, turn: int, methods: Sequence[str] = tuple(METHODS)) -> Line | None:
    """A kind's lines do not depend on the other kinds. None if none of `methods` takes it."""
    function, able = KINDS[name]
    if not (able := [x for x in able if x in methods]):
        return None
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), turn])
    shares = np.array([METHODS[x] for x in able])
    method = str(rng.choice(able, p=shares / shares.sum()))
    model, path = function(rng)
    while method == "Static()" and path.fixed.get("T") == 0:
        model, path = function(rng)
    return Line(f"{name} {turn}", model, method, path)


def _rounded(values: Any) -> Any:
    return np.vectorize(lambda x: float(f"{x:.4g}"))(values).tolist()


def _between(rng: Generator, low: Any, high: Any, size: Any = None) -> Any:
    return _rounded(rng.uniform(low, high, size))


def _one_of(rng: Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def _path(rng: Generator, n_max: int | None, **given: Any) -> Path:
    """The parameter that is given as a pair is the axis, with a value from each equal part."""
    (axis,) = (name for name, x in given.items() if isinstance(x, tuple))
    low, high = given.pop(axis)
    shares = (np.arange(POINTS_A_LINE) + rng.uniform(0.1, 0.9, POINTS_A_LINE)) / POINTS_A_LINE
    values = low * (high / low) ** shares if axis == "T" else low + (high - low) * shares
    return Path(axis, _rounded(values), {name: _rounded(x) for name, x in given.items()}, n_max)


def _cold(rng: Generator, low: float, high: float) -> float:
    return _one_of(rng, 0.0, low * (high / low) ** rng.random())


def soft(rng: Generator, c: int, fullest: float = 2.2, n_max: int = 6) -> Path:
    """Through the Mott lobes up to mu = `fullest`."""
    tip = 0.17 / max(c - 1, 1)
    at = {
        "J": tip * rng.uniform(0.3, 1.6),
        "mu": rng.uniform(0, fullest),
        "T": _cold(rng, 0.02, 0.25),
    }
    spans = {"J": (0.0, 2 * tip), "mu": (-0.6, fullest), "T": (0.01, 0.4)}
    return _path(rng, n_max, **at | dict([_one_of(rng, *spans.items())]))


def hard(rng: Generator, c: int) -> Path:
    at = {"J": 1.0, "mu": _one_of(rng, 0.0, *rng.uniform(-c, c, 3)), "T": _cold(rng, 0.05, 0.6 * c)}
    spans = {"J": (0.0, 1.5), "mu": (-c - 1.0, c + 1.0), "T": (0.05, 1.0 * c)}
    return _path(rng, 1, **at | dict([_one_of(rng, *spans.items())]))


def dilute(rng: Generator, c: int) -> Path:
    """Across the edge of the vacuum, with a point exactly on it."""
    J, n_max = _one_of(rng, (1.0, 1), (_between(rng, 0.02, 0.15), 4))
    steps = np.array([-0.3, -0.02, 0.0, 0.003, 0.02, 0.1, 0.4]) * _between(rng, 0.5, 2.0)
    values = np.round(J * (steps - c), 10).tolist()
    return Path("mu", values, {"J": J, "T": _rounded(J * _cold(rng, 0.05, 1.0))}, n_max)


def hot(rng: Generator, c: int) -> Path:
    if rng.random() < 0.5:
        return _path(rng, 1, J=1.0, mu=rng.uniform(-2 * c, c), T=(0.5 * c, 50.0 * c))
    return _path(rng, None, J=rng.uniform(0.05, 0.5) / c, mu=rng.uniform(-3, 0.5), T=(0.3, 3.0))


def anywhere(rng: Generator, c: int) -> Path:
    return _one_of(rng, soft, soft, hard, hard, dilute, hot)(rng, c)


def _bosons(lattice: str, J: str = "{J}", mu: str = "{mu}", **more: Any) -> str:
    others = "".join(f", {name}={value}" for name, value in more.items())
    return f"jc.BoseHubbard(jc.{lattice}, J={J}, mu={mu}, n_max={{n_max}}{others})"


def _on_bethe(rng: Generator, path: Callable[[Generator, int], Path]) -> tuple[str, Path]:
    c = int(rng.integers(1, 9))
    return _bosons(f"Bethe({c})"), path(rng, c)


def _on_graph(rng: Generator, edges: Any, c: int) -> tuple[str, Path]:
    """Even, or with a mu for each site and a J for each edge, some of which are zero."""
    pairs = [(int(i), int(j)) for i, j in edges]
    path, lattice = anywhere(rng, c), f"Graph({pairs})"
    if rng.random() < 0.5:
        return _bosons(lattice), path
    J = _between(rng, 0.5, 1.2, len(pairs)) * (rng.random(len(pairs)) > 0.1)
    mu = _between(rng, -0.4, 0.0, np.max(pairs) + 1)
    return _bosons(lattice, f"{{J}} * np.array({J.tolist()})", f"{{mu}} + np.array({mu})"), path


def _tree(rng: Generator) -> list[tuple[int, int]]:
    return [(int(rng.integers(i)), i) for i in range(1, rng.integers(2, 9))]


def _ring(sites: int) -> list[tuple[int, int]]:
    return [(i, (i + 1) % sites) for i in range(sites)]


def _with_V(rng: Generator, lattice: str, c: int) -> tuple[str, Path]:
    if rng.random() < 0.5:
        V = _between(rng, -1.5, 4.0)
        path = hard(rng, c)
        return _bosons(lattice, mu=f"{{mu}} + {_rounded(c * V / 2)}", V=V), path
    return _bosons(lattice, V=_rounded(rng.uniform(-0.15, 0.95) / c)), soft(rng, c, 1.4, 5)


@kind(*UNIFORM)
def soft_cores(rng: Generator) -> tuple[str, Path]:
    return _on_bethe(rng, soft)


@kind(*UNIFORM)
def hard_cores(rng: Generator) -> tuple[str, Path]:
    return _on_bethe(rng, hard)


@kind(*UNIFORM)
def dilute_edge(rng: Generator) -> tuple[str, Path]:
    return _on_bethe(rng, dilute)


@kind(*UNIFORM)
def hot_gas(rng: Generator) -> tuple[str, Path]:
    return _on_bethe(rng, hot)


@kind(*UNIFORM)
def potential(rng: Generator) -> tuple[str, Path]:
    """Pairs that attract and triples that repel, which can make a transition first order."""
    c, n = int(rng.integers(2, 7)), np.arange(6)
    pairs, triples = rng.uniform(-1.6, 0.3), rng.uniform(1.2, 2.5)
    energies = _rounded(n * (n - 1) * (pairs / 2 + triples * (n - 2) / 6) + 0.0)
    return _bosons(f"Bethe({c})", potential=energies), soft(rng, c, 1.2, 5)


@kind(*EXTENDED)
def neighbours(rng: Generator) -> tuple[str, Path]:
    c = int(rng.integers(2, 7))
    return _with_V(rng, f"Bethe({c}, bipartite={rng.random() < 0.75})", c)


@kind(*EXTENDED)
def mixture(rng: Generator) -> tuple[str, Path]:
    c, between = int(rng.integers(2, 5)), _between(rng, -0.2, 0.9)
    path = hard(rng, c) if rng.random() < 0.5 else soft(rng, c + 1, 0.7, 3)
    lattice = _one_of(rng, f"Bethe({c})", f"Bethe({c}, bipartite=True)", f"Graph({_tree(rng)})")
    J, mu = (
        f"[{{J}}, {{J}} * {_between(rng, 0.3, 1.0)}]",
        f"[{{mu}}, {{mu}} - {_between(rng, 0, 0.3)}]",
    )
    U = [[1, between], [between, 1]]
    return f"jc.BoseMixture(jc.{lattice}, J={J}, mu={mu}, U={U}, n_max={{n_max}})", path


@kind(*GENERAL, "Static()")
def tree(rng: Generator) -> tuple[str, Path]:
    return _on_graph(rng, _tree(rng), 2)


@kind(*EXTENDED)
def tree_with_V(rng: Generator) -> tuple[str, Path]:
    return _with_V(rng, f"Graph({_tree(rng)})", 2)


@kind(*GENERAL, "Static()")
def ring(rng: Generator) -> tuple[str, Path]:
    return _on_graph(rng, _ring(int(rng.integers(3, 9))), 2)


@kind(*GENERAL, "Static()")
def loopy(rng: Generator) -> tuple[str, Path]:
    """A ring with some or all of its diameters."""
    half = int(rng.integers(2, 6))
    chords = [(i, i + half) for i in range(rng.integers(2, half + 1))]
    return _on_graph(rng, _ring(2 * half) + chords, 3)


def _any_lattice(rng: Generator, c: int) -> tuple[str, int]:
    trees = f"Graph({_tree(rng)})", 2
    return _one_of(rng, (f"Bethe({c}, bipartite=True)", c), (f"Bethe({c})", c), trees)


@kind(*MODELS)
def magnet(rng: Generator) -> tuple[str, Path]:
    """The field along z stands for mu."""
    lattice, c = _any_lattice(rng, int(rng.integers(2, 5)))
    J_xy, J_z, h_x = _one_of(
        rng,
        (_one_of(rng, -2, 2), _between(rng, -3, 3), 0),
        (0, _one_of(rng, -2, 2), _between(rng, 0.2, 1.2 * c)),
    )
    bonds = f"J_xy={J_xy} * {{J}}, J_z={J_z} * {{J}}"
    return f"jc.models.xxz(jc.{lattice}, {bonds}, h_x={h_x}, h_z={{mu}})", hard(rng, c)


@kind(*MODELS)
def cavities(rng: Generator) -> tuple[str, Path]:
    lattice, c = _any_lattice(rng, int(rng.integers(2, 5)))
    others = f"detuning={_between(rng, -0.2, 0.2)}, n_max={{n_max}}"
    model = f"jaynes_cummings_hubbard(jc.{lattice}, J={{J}}, mu={{mu}} / 2 - 1, {others})"
    return f"jc.models.{model}", soft(rng, c + 1, 1.1, 3)


@kind(*MODELS)
def spinor(rng: Generator) -> tuple[str, Path]:
    """At T = 0. A warm line would take ten minutes."""
    path = soft(rng, c := int(rng.integers(3, 5)), 0.7, 2)
    while path.fixed.get("T") != 0:
        path = soft(rng, c, 0.7, 2)
    spins = f"U_spin={_between(rng, 0.05, 0.3)}, q={_between(rng, 0.1, 0.4)}, n_max={{n_max}}"
    model = f"spinor_bose_hubbard(jc.Bethe({c}), J={{J}}, mu={{mu}}, {spins})"
    return f"jc.models.{model}", path


@kind(*BATHS)
def disorder(rng: Generator) -> tuple[str, Path]:
    c, width = int(rng.integers(2, 5)), _between(rng, 0.05, 0.4)
    path = hard(rng, c) if rng.random() < 0.5 else soft(rng, c, 0.8, 4)
    law = _one_of(
        rng,
        {"mu": f"jc.Disorder.uniform({{mu}} - {width}, {{mu}} + {width})"},
        {"mu": f"jc.Disorder.normal({{mu}}, {width / 2})"},
        {"mu": f"jc.Disorder([{{mu}} - {width}, {{mu}} + {width}])"},
        {"J": "jc.Disorder.uniform({J} / 2, {J})"},
        {"J": f"jc.Disorder([0, {{J}}], [{2 * width}, {_rounded(1 - 2 * width)}])"},
    )
    return _bosons(f"Bethe({c})", **law), path


@kind(*GENERAL)
def square(rng: Generator) -> tuple[str, Path]:
    return _bosons("Square()"), anywhere(rng, 4)


@kind(*GENERAL)
def cubic(rng: Generator) -> tuple[str, Path]:
    return _bosons("Cubic()"), anywhere(rng, 6)


@kind(*GENERAL)
def triangular(rng: Generator) -> tuple[str, Path]:
    return _bosons("Triangular()"), anywhere(rng, 6)


@kind(*GENERAL)
def honeycomb(rng: Generator) -> tuple[str, Path]:
    return _bosons("Honeycomb()"), anywhere(rng, 3)

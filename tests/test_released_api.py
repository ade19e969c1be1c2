"""Programs written against release 0.1.0, and the answers that it gave.

`released_api.json` holds those answers, and is never rewritten to suit a change. A later release
may add names, keys and optional keywords. To record a further program, run this file with the
program's name where `import jaxcav` finds that release.
"""

import contextlib
import inspect
import io
import json
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest
import xarray
from matplotlib.figure import Figure

import jaxcav as jc
from jaxcav._cli import main

RECORD = Path(__file__).with_name("released_api.json")
KEY, INF = jax.random.key(0), float("inf")
FLUID = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5, U=1.0, n_max=5)
MOTT = jc.BoseHubbard(jc.Bethe(4), J=0.03, mu=0.39, n_max=5)
CHAIN = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=0.5, n_max=1)
ENERGIES = "free_energy", "energy", "kinetic_energy", "local_energy"
OBSERVABLES = (
    *ENERGIES,
    "density",
    "order_parameter",
    "condensate_fraction",
    "entropy",
    "occupation",
)
PROGRAMS = {}


def program(tolerance=1e-8, slow=True):
    """`tolerance` is absolute, or relative above 1. Noisy estimates are held to their errors."""

    def register(function):
        PROGRAMS[function.__name__] = function, tolerance, slow
        return function

    return register


def plain(x):
    if isinstance(x, jc.Estimate):
        return {"value": plain(x.value), "error": plain(x.error)}
    if isinstance(x, dict):
        return {str(name): plain(value) for name, value in x.items()}
    if isinstance(x, list | tuple):
        return [plain(value) for value in x]
    if hasattr(x, "__array__"):
        return plain(np.asarray(x).tolist())
    return [x.real, x.imag] if isinstance(x, complex) else x


def assert_kept(now, then, tolerance, place):
    is_estimate = isinstance(then, dict) and set(then) == {"value", "error"}
    if is_estimate and then["error"] is not True and np.any(then["error"]):  # True is from `keys`
        assert np.shape(now["value"]) == np.shape(then["value"]), place
        allowed = 5 * np.hypot(now["error"], then["error"]) + tolerance
        assert np.all(np.abs(np.subtract(now["value"], then["value"])) <= allowed), place
        assert np.max(now["error"]) < 4 * np.max(then["error"]) + tolerance, place
    elif isinstance(then, dict):
        assert set(then) <= set(now), place
        for name in then:
            assert_kept(now[name], then[name], tolerance, f"{place}.{name}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for i, pair in enumerate(zip(now, then, strict=True)):
            assert_kept(*pair, tolerance, f"{place}[{i}]")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance, nan_ok=True), place
    else:
        assert now == then, place


def pick(x, *names):
    return {name: getattr(x, name) for name in names}


def keys(mapping, *names):
    """The names alone, all of them by default, where the values are a method's own affair."""
    return {
        name: keys(mapping[name]) if isinstance(mapping[name], dict) else name in mapping
        for name in names or mapping
    }


def results(solution, *diagnostics):
    found = pick(solution, *OBSERVABLES, "converged", "beta")
    return found | {
        "diagnostics": keys(solution.diagnostics, "warnings", "weight_at_n_max", *diagnostics)
    }


def table(dataset):
    found = {name: {"dims": x.dims, "values": x.values} for name, x in dataset.variables.items()}
    return found | {"attrs": keys(dataset.attrs)}


def command(line):
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
    return status, output.getvalue()


def signatures():
    """For each public callable, the name, the kind and the default of each parameter."""
    found = {}
    for module in jc, jc.exact, jc.plot:
        for name in module.__all__:
            x, title = getattr(module, name), f"{module.__name__}.{name}"
            members = [(f"{title}.{k}", getattr(x, k)) for k in dir(x) if k[0] != "_"]
            found |= {title: x} | dict(members if inspect.isclass(x) else [])

    def text(p):
        return f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"

    return {
        title: [text(p) for p in inspect.signature(x).parameters.values()]
        for title, x in found.items()
        if callable(x) and "ConvergenceWarning" not in title
    }


def test_every_released_call_still_binds():
    now = signatures()
    for name, then in json.loads(RECORD.read_text())["signatures"].items():
        current = {text.split()[0]: (i, *text.split()[1:]) for i, text in enumerate(now[name])}
        for position, (parameter, kind, default) in enumerate(map(str.split, then)):
            assert parameter in current, (name, parameter)
            new_position, new_kind, new_default = current.pop(parameter)
            assert new_kind == kind or (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
            assert new_position == position or "POSITIONAL" not in kind, (name, parameter)
            assert default in (new_default, "required"), (name, parameter)
        for parameter, (_, kind, default) in current.items():
            assert default != "required" or kind.startswith("VAR"), (name, parameter)


@program(slow=False)
def names_and_models():
    graph, law = (
        jc.Graph.from_networkx(nx.Graph([("b", "a"), ("a", "c")])),
        jc.Disorder([0, 1], [1, 3]),
    )
    trap = jc.BoseHubbard(
        graph, J={("a", "b"): 1, ("a", "c"): 2}, mu={"a": 1, "b": 2, "c": 3}, n_max=1
    )
    shaped = jc.BoseHubbard(jc.Bethe(c=3), J=0.1, mu=0.5, potential=[0, 0, 0.5])
    estimate = jc.Estimate(value=np.array([0.25, 4.0]), error=np.array([0.0012, 0.2]))
    return {
        "names": {m.__name__: dict.fromkeys(m.__all__) for m in (jc, jc.exact, jc.plot)},
        "warning": issubclass(jc.ConvergenceWarning, RuntimeWarning),
        "graph": pick(graph, "edges", "labels", "n_sites") | {"index": graph.index("c")},
        "isolated": jc.Graph([(0, 1)], n_sites=3).labels,
        "trap": pick(trap, "J", "mu", "n_max"),
        "shaped": pick(shaped, "J", "mu", "U", "n_max", "potential") | {"c": shaped.lattice.c},
        "disorder": pick(law, "values", "weights"),
        "laws": [repr(jc.Disorder.uniform(-1, 2)), repr(jc.Disorder.normal(mean=0, std=1))],
        "estimate": [repr(estimate), f"{estimate[0]:.2f}", float(estimate[1]), len(estimate)],
        "in numpy": [np.asarray(estimate), np.sqrt(estimate), (np.ones(2) - estimate).max()],
        "as a pytree": jax.tree.leaves(estimate),
    }


@program(slow=False)
def solvable_relatives():
    lattice, chain = jc.Bethe(4), jc.Graph([(0, 1), (1, 2)])
    bosons = jc.exact.FreeBosons(lattice, J=1.0, mu=-4.5, beta=0.7)
    magnet = jc.exact.Ising(lattice, J=1.0, beta=0.4, h=0.1)
    beliefs = jc.exact.belief_propagation(chain, J=1.0, h=[0.5, 0, 0], beta=1.0, max_steps=100)
    return {
        "bosons": pick(bosons, "density", "entropy", *ENERGIES[:3]),
        "correlations": [bosons.green([0.1, -0.1]), bosons.density_matrix(range(3))],
        "magnet": pick(magnet, "cavity_field", "magnetisation", "free_energy", "susceptibility"),
        "spins": [magnet.correlation([0, 2]), magnet.correlation_length],
        "beliefs": [beliefs._asdict(), tuple(beliefs)],
        "condensation": jc.exact.condensation_temperature(lattice, J=1.0, density=1.0),
        "curie": jc.exact.curie_temperature(lattice, J=1.0),
    }


@program(slow=False)
def mean_field():
    method = jc.MeanField()
    fluid = jc.solve(FLUID, method, beta=20.0, key=None, progress=False, checkpoint="run.h5")
    mott = jc.solve(MOTT, method, beta=20.0, init=fluid)
    jc.save("mott.h5", mott)
    with h5py.File("mott.h5") as file:
        stored = [file["density/value"][()], file["model/J"][()], file["model/lattice"].attrs["c"]]
        layout = dict.fromkeys([*file, *file.attrs])
    with pytest.warns(jc.ConvergenceWarning, match="n_max"):
        crowded = jc.solve(jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=4.5, n_max=5), method, beta=20.0)
    return {
        "fluid": results(jc.load("run.h5")) | pick(fluid, "edge_kinetic_energy", "distribution"),
        "mott": results(jc.load("mott.h5")) | {"method": repr(mott.method)},
        "file": [stored, layout],
        "crowded": [crowded.converged, crowded.diagnostics["weight_at_n_max"]],
        "green": jc.green(mott, [-1.0, 0.0, 2.0]),
        "matsubara": jc.matsubara(mott, [0, 3]),
        "gaps": jc.gaps(mott)._asdict(),
        "spectrum": (lambda x: [x.weights.sum(), x.weights @ x.energies])(jc.spectrum(mott)),
        "density_matrix": jc.density_matrix(fluid, range(3)),
        "correlation_length": jc.correlation_length(mott),
    }


@program(slow=False)
def command_line():
    point = "solve --c 4 --J 0.1 --mu=5e-1 --beta 20 --U 1 --n-max 5 --seed 3 --method"
    status, text = command(f"{point} mean-field --json --checkpoint run.h5")
    report, helps = json.loads(text), {x: command(f"{x} --help")[1] for x in ("solve", "scan")}
    return {
        "json": report | {"diagnostics": keys(report["diagnostics"])} | keys(report, "version"),
        "status": [status, command(f"{point} meanfield --mu 4.5")[0], command(f"{point} none")[0]],
        "version": command("--version")[1].split() == ["jaxcav", jc.__version__],
        "flags": {
            name: dict.fromkeys(
                x for x in text.split() if x[:2] == "--" and x[2:].replace("-", "").isalpha()
            )
            for name, text in helps.items()
        },
    }


@program(slow=False)
def plots_of_saved_runs():
    def stored(name):
        return jc.load(Path(__file__).parent / "format_1" / f"{name}.h5")

    def drawn(plot, *arguments, **style):
        ax = plot(*arguments, ax=Figure().subplots(), **style)
        return [ax.get_xlabel(), ax.get_ylabel(), len(ax.lines), len(ax.images)]

    values = jc.Estimate(np.array([1.0, 0.1]), np.zeros(2))
    return [
        drawn(jc.plot.history, stored("population"), observable="density"),
        drawn(jc.plot.trajectories, stored("population"), count=5),
        drawn(jc.plot.static_rho, stored("static")),
        drawn(jc.plot.green, [0, 1], values, color="k"),
        drawn(jc.plot.density_matrix, [0, 1], values),
    ]


@program(1e-6)
def transitions_and_scans():
    method, axes = jc.MeanField(), {"J": [0.02, 0.1], "mu": [0.3, 0.5], "U": 1.0, "beta": 20.0}
    with ThreadPoolExecutor(1) as pool:
        grid = jc.scan(FLUID, method, executor=pool, path="grid.nc", progress=False, **axes)
    flags = "--c 4 --J 0.02:0.1:2 --mu 0.3,0.5 --beta 20 --n-max 5 --method meanfield --workers 1"
    lobe = jc.mott_lobe(MOTT, method, filling=1, beta=INF, points=3, progress=False)
    diagram = jc.plot.phase_diagram(grid, lobe, ax=Figure().subplots())
    return {
        "scan": table(grid),
        "file": xarray.load_dataset("grid.nc").density.values,
        "command": [
            command(f"scan {flags} --path shell.nc")[0],
            xarray.load_dataset("shell.nc").energy,
        ],
        "lobe": table(lobe),
        "plots": [diagram.lines[0].get_data(), diagram.collections[0].get_array()],
        "curve": jc.plot.scan(grid, "energy", ax=Figure().subplots()).lines[1].get_data(),
        "stability": jc.stability(MOTT, method, beta=INF),
        "critical": [
            jc.critical(MOTT, method, vary="J", bracket=(0.02, 0.07), beta=INF),
            jc.critical(MOTT, method, vary="mu", bracket=(0.4, 0.99), beta=INF),
            jc.critical(MOTT, method, vary="U", bracket=(0.6, 1.0), beta=INF),
            jc.critical(FLUID, method, vary="beta", bracket=(0.5, 20.0), density=1.0),
        ],
        "at_density": jc.at_density(FLUID, method, 1.2, beta=20.0).model.mu,
        "cutoff": jc.solve(jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=0.5), method, beta=20.0).energy,
    }


@program(1e-7)
def derivatives():
    def density(mu):
        model = jc.BoseHubbard(jc.Bethe(4), J=0.1, mu=mu, n_max=5)
        return jc.solve(model, jc.MeanField(), beta=5.0).density.value

    with jax.enable_x64(True):
        return [jax.grad(density)(0.5), jax.jit(jax.vmap(density))(jnp.array([0.3, 0.5]))]


@program(1e-6)
def static():
    method = jc.Static(max_jumps=24, max_steps=2000, tolerance=1e-9)
    solution = jc.solve(FLUID, method, beta=20.0)
    own = jc.Static(optimizer=optax.adam(0.01))
    return {
        "solution": results(
            solution, "rho", "loss_history", "steps", "gradient_norm", "max_jumps", "tail"
        ),
        "rho": [solution.diagnostics["rho"][:2, :2], solution.state.rho(2.0)[:2, :2]],
        "free_energy": [method.free_energy(FLUID, 20.0, x) for x in (solution.state, np.eye(4))],
        "init": own.init(FLUID, 20.0).rho(2.0).sum(),
    }


@program(1e-6)
def bath_of_three_levels():
    method = jc.Bath(levels=3)
    fluid, mott = (jc.solve(model, method, beta=INF) for model in (FLUID, MOTT))
    start = method.free_energy(FLUID, INF, method.init(FLUID, INF))
    return {
        "fluid": results(fluid, "levels", "steps", "residual"),
        "free_energy": [method.free_energy(FLUID, INF, fluid.state), np.isfinite(start)],
        "green": jc.green(mott, [-1.0, 0.0, 2.0]),
        "density_matrix": jc.density_matrix(mott, range(3)),
        "correlation_length": jc.correlation_length(mott),
        "stability": jc.stability(MOTT, method, beta=INF),
        "weight": jc.spectrum(mott).weights.sum(),
        "gaps": keys(jc.gaps(mott)._asdict()),  # the release's values lie inside the bands
    }


@program(3e-4)  # a warm bath may move within its truncation
def warm_bath_of_three_levels():
    return results(jc.solve(FLUID, jc.Bath(levels=3), beta=20.0))


@program(2e-4)  # the record and the result may each be off by the tolerance
def bath_ladder():
    solution = jc.solve(FLUID, jc.Bath(tolerance=1e-4, max_states=1700), beta=INF)
    found = pick(solution, "free_energy", "energy", "density", "converged")
    return found | keys(solution.diagnostics, "ladder", "skipped_levels", "truncation", "levels")


@program(3e-5)  # at which it stops adding quanta
def bdmft():
    solution = jc.solve(FLUID, jc.BDMFT(orbitals=2, max_states=2000, max_steps=40), beta=20.0)
    found = results(solution, "residual", "steps", "misfit", "truncation", "states")
    return found | {"green": jc.green(solution, [0.0, 2.0])}


@program()
def population():
    method = jc.Population(
        size=1024, target_error=0.01, max_sweeps=2000, capacity=32, kernel="auto"
    )
    solution = jc.solve(CHAIN, method, beta=1.0, key=KEY)
    names = "warmup", "sweeps", "effective_sizes", "autocorrelation_times", "history"
    with jax.enable_x64(True):
        _, info = method.step(CHAIN, 1.0, method.init(CHAIN, 1.0, KEY), KEY)
    flags = "--c 2 --J 1 --mu 0.5 --beta 1 --n-max 1 --size 1024 --warmup 40 --sweeps 128 --json"
    report = json.loads(command(f"solve {flags}")[1])
    return {
        "solution": results(solution, *names, "size", "capacity", "kernel"),
        "green": jc.green(solution, [0.25, 0.5], key=KEY),
        "step": keys(info._asdict()),
        "command": {"keys": keys(report), "method": report["method"], "energy": report["energy"]},
    }


@program(1e-7)
def graphs_and_disorder():
    graph = jc.Graph.from_networkx(nx.Graph([("b", "a")]))
    model = jc.BoseHubbard(graph, J=[1.0], mu={"a": 0.5, "b": -0.3}, n_max=1)
    sampled = jc.solve(model, jc.Population(size=512), beta=1.5, key=KEY)
    field = jc.solve(model, jc.MeanField(), beta=4.0)
    dirty = jc.BoseHubbard(jc.Bethe(2), J=1.0, mu=jc.Disorder.uniform(-1, 2), n_max=1)
    averaged = jc.solve(dirty, jc.Population(size=256, messages=64), beta=1.0, key=KEY)
    means = "mean_density", "mean_order_parameter"
    return {
        "sampled": results(sampled, "bias_correction", *means)
        | pick(sampled, "edge_kinetic_energy"),
        "field": results(field, *means) | pick(field, "edge_kinetic_energy"),
        "density_matrix": jc.density_matrix(field, origin="a"),
        "disorder": results(averaged, "bias_correction", "history"),
        "distribution": keys(averaged.distribution._asdict())
        | pick(averaged.distribution, "typical_density"),
    }


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * slow) for name, (*_, slow) in PROGRAMS.items()],
)
def test_released_programs_keep_their_answers(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function, tolerance, _ = PROGRAMS[name]
    assert_kept(plain(function()), json.loads(RECORD.read_text())[name], tolerance, name)


if __name__ == "__main__":
    warnings.simplefilter("error", jc.ConvergenceWarning)
    record = json.loads(RECORD.read_text())
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            record[name] = plain(signatures() if name == "signatures" else PROGRAMS[name][0]())
        lines = (f"{json.dumps(k)}: {json.dumps(x)}" for k, x in record.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")

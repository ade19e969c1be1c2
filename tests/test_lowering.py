"""The compiled code of MeanField and Static lowers for CUDA. Nothing here runs on a GPU."""

import ast
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcav as jc
from jaxcav._model.lattices import Links
from jaxcav._static import fit, propagation
from jaxcav._thermal.couplings import Couplings
from jaxcav._thermal.sites import Sites
from jaxcav._workflows.scan_points import _together

PACKAGE = Path(jc.__file__).parent
STAR, STATIC = jc.Graph([(0, 1), (0, 2), (0, 3)]), jc.Static(max_jumps=4)


def model(J, lattice=None, V=0.0):
    return jc.BoseHubbard(lattice or jc.Bethe(4), J=J, mu=0.5, V=V, n_max=2)


def solving(method, lattice=None, V=0.0):
    """The whole solution and its derivatives, whose rules are code of their own."""

    def results(J):
        solution = jc.solve(model(J, lattice, V), method, beta=2.0)
        return solution.energy.value, jax.tree.leaves(solution)

    return jax.value_and_grad(results, has_aux=True)


def static_pure_layer(J):
    ansatz = STATIC.init(model(J), 2.0)
    slope = jax.grad(STATIC.free_energy, argnums=2)(model(J), 2.0, ansatz)
    return slope, fit.growth(Couplings.of(model(J), 2.0), ansatz)


def static_graph(J):
    sites, links = Sites.of(model(J, STAR), 2.0), Links(STAR)
    groups = propagation._groups(sites, links, J * np.ones(STAR.n_sites), 4)
    return propagation._visit(np.ones((len(links), 5, 5)), sites.hopping, groups[-1])


# With the compiled functions that each one reaches.
PATHS = {
    "MeanField": (solving(jc.MeanField()), {"solve_mean_field"}),
    "MeanField on a graph": (solving(jc.MeanField(), STAR), {"solve_mean_field"}),
    "MeanField with a V": (solving(jc.MeanField(), V=0.1), {"solve_mean_field"}),
    "MeanField in a scan": (
        lambda J: _together(model(0.1), jc.MeanField(), {"J": J * np.ones(2), "beta": np.ones(2)}),
        {"_together"},
    ),
    "Static": (solving(STATIC), {"_start", "fit"}),
    "Static's pure layer": (static_pure_layer, {"_free_energy", "growth"}),
    "Static on a graph": (static_graph, {"_visit", "log_site_weights"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_it_lowers_for_cuda_without_callbacks(path, x64):
    function, reached = PATHS[path]
    traced = jax.jit(function).trace(0.1)
    assert reached <= set(re.findall(r"name=(\w+)", str(traced.jaxpr)))
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert all(name.startswith("cu") for name in re.findall(r"custom_call @(\w+)", module))


def compiled_functions(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                if any("jit" in ast.unparse(x) for x in node.decorator_list):
                    yield node.name
            elif isinstance(node, ast.Assign):
                yield from re.findall(r"jit\((?:jax\.vmap\()?(\w+)", ast.unparse(node))


def test_no_compiled_function_is_left_out():
    """`exact` and `BDMFT` have none."""
    folders = "_mean_field", "_static", "_bdmft", "_workflows", "exact"
    found = {name for folder in folders for name in compiled_functions(folder)}
    assert found == set().union(*(reached for _, reached in PATHS.values()))

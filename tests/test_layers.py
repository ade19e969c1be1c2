"""The folders are layers: imports point down, never go round a circle, and no folder is crowded."""

import ast
import collections
import graphlib
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxcav"
METHODS = ["_mean_field", "_static", "_bath", "_bdmft", "_population"]
# From the bottom up. The folder "" is the package itself, whose `__init__` is the public API.
LAYERS = {
    "": [
        *("_version", "_support", "_model", "_results", "_method", "_files", "_thermal"),
        *METHODS,
        *(
            "_workflows",
            "exact",
            "operators",
            "__init__",
            "models",
            "atoms",
            "plot",
            "_cli",
            "__main__",
        ),
    ],
    "_population": ["__init__", "kernel", "running", "visits", "uniform", "network", "method"],
}
# These may use less than all that lies below them.
ONLY = {
    "_workflows": {"_version", "_support", "_model", "_results", "_method", "_files"},
    "exact": {"_support", "_model"},
    "operators": {"_support", "_model"},
    "models": {"__init__", "operators", "_support"},
    "atoms": {"__init__", "_support", "_files"},
    "plot": {"__init__"},
    "_cli": {"__init__"},
}
MOST_MODULES = 12


def imports(package):
    """What each module imports of the package, wherever the statement stands.

    A module is the parts of its path, such as `("_model", "lattices")`.
    """
    paths = {x.relative_to(package).with_suffix("").parts: x for x in package.rglob("*.py")}
    named = {".".join((package.name, *x)).removesuffix(".__init__"): x for x in paths}

    def targets(module, node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if not isinstance(node, ast.ImportFrom):
            return []
        folder = ".".join((package.name, *module[:-1]))
        source = importlib.util.resolve_name("." * node.level + (node.module or ""), folder)
        return [x if (x := f"{source}.{alias.name}") in named else source for alias in node.names]

    return {
        module: {
            named[name]
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            for name in targets(module, node)
            if name.partition(".")[0] == package.name
        }
        for module, path in paths.items()
    }


def require_no_circle(graph):
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_point_one_way():
    for module, used in imports(PACKAGE).items():
        for folder, order in LAYERS.items():
            prefix = tuple(folder.split("/")) if folder else ()
            depth = len(prefix)
            if module[:depth] != prefix:
                continue
            assert module[depth] in order, f"{module} needs a place in LAYERS"
            allowed = order[: order.index(module[depth]) + 1]
            for other in used:
                assert other[:depth] != prefix or other[depth] in allowed, (module, other)
        if module[0] in ONLY:
            assert {other[0] for other in used} <= ONLY[module[0]] | {module[0]}, module


def test_imports_go_round_no_circle():
    require_no_circle(imports(PACKAGE))


def test_no_folder_holds_more_than_a_dozen_modules():
    counts = collections.Counter(x.parent for x in PACKAGE.rglob("*.py") if x.stem != "__init__")
    assert not {folder: count for folder, count in counts.items() if count > MOST_MODULES}


def test_a_hidden_import_is_seen(tmp_path):
    (package := tmp_path / "pack").mkdir()
    (package / "a.py").write_text("if TYPE_CHECKING:\n    from .b import B")
    (package / "b.py").write_text("def f():\n    from . import c")
    (package / "c.py").write_text("import numpy\nclass C:\n    import pack.a")
    assert imports(package) == {("a",): {("b",)}, ("b",): {("c",)}, ("c",): {("a",)}}
    with pytest.raises(graphlib.CycleError):
        require_no_circle(imports(package))

"""The Bose-Hubbard model on the Bethe lattice, by the quantum cavity method."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import exact, operators
from ._bath.method import Bath
from ._bdmft.method import BDMFT
from ._mean_field.method import MeanField
from ._model.crystals import Cubic, Honeycomb, Kagome, Square, Triangular, UnitCell
from ._model.disorder import Disorder
from ._model.general import Model
from ._model.hamiltonian import BoseHubbard
from ._model.lattices import Bethe, Graph
from ._model.mixture import BoseMixture
from ._population.method import Population
from ._results.estimate import Estimate
from ._results.solution import Solution
from ._results.verdicts import ConvergenceWarning
from ._static.method import Static
from ._support.compiled_code import keep_compiled
from ._version import __version__
from ._workflows.correlations import (
    correlation_length,
    density_matrix,
    green,
    matsubara,
    spectrum,
)
from ._workflows.excitations import dispersion, gaps, momentum_distribution
from ._workflows.filling import at_density
from ._workflows.lobes import mott_lobe
from ._workflows.scan import scan
from ._workflows.solve import solve
from ._workflows.storage import load, save
from ._workflows.transitions import critical, stability

__all__ = [
    "BDMFT",
    "Bath",
    "Bethe",
    "BoseHubbard",
    "BoseMixture",
    "ConvergenceWarning",
    "Cubic",
    "Disorder",
    "Estimate",
    "Graph",
    "Honeycomb",
    "Kagome",
    "MeanField",
    "Model",
    "Population",
    "Solution",
    "Square",
    "Static",
    "Triangular",
    "UnitCell",
    "__version__",
    "at_density",
    "correlation_length",
    "critical",
    "density_matrix",
    "dispersion",
    "exact",
    "gaps",
    "green",
    "keep_compiled",
    "load",
    "matsubara",
    "momentum_distribution",
    "mott_lobe",
    "operators",
    "save",
    "scan",
    "solve",
    "spectrum",
    "stability",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("atoms", "models", "plot"):  # they build on this module, and matplotlib is an extra
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

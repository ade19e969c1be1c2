"""The Bose-Hubbard model on the Bethe lattice, by the quantum cavity method."""

from ._model.hamiltonian import BoseHubbard
from ._model.lattices import Bethe
from ._population.method import Population
from ._results.estimate import Estimate
from ._results.method import ConvergenceWarning
from ._results.solution import Solution
from ._variational.bath.method import Bath
from ._variational.mean_field import MeanField
from ._variational.static.method import Static
from ._version import __version__
from ._workflows.solve import solve

__all__ = [
    "Bath",
    "Bethe",
    "BoseHubbard",
    "ConvergenceWarning",
    "Estimate",
    "MeanField",
    "Population",
    "Solution",
    "Static",
    "__version__",
    "solve",
]

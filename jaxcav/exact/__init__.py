"""Two solvable relatives of the Bose-Hubbard model, in NumPy."""

from ._free_bosons import FreeBosons, condensation_temperature
from ._ising import Ising, belief_propagation, curie_temperature

__all__ = [
    "FreeBosons",
    "Ising",
    "belief_propagation",
    "condensation_temperature",
    "curie_temperature",
]

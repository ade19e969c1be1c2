"""Single branches with one operator, in NumPy or under any of JAX's transforms."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._support.arrays import namespace
from ..._support.eigen import eigh
from ..network import message
from ..state import BathAnsatz

# The Hamiltonian and the operator that stands for a: a branch, a change of it, or a slope in it.
Branch = Float[Any, "2 level level"]
Square = Float[Any, "state state"]


def branch(h: Square, operator: Square) -> Branch:
    return namespace(h, operator).stack([h, operator])


def from_ansatz(ansatz: BathAnsatz, unit: Any = 1.0) -> Branch:
    return branch(namespace(ansatz.h).diag(ansatz.h) / unit, ansatz.b)


def joined(first: Branch, second: Branch, J: Any) -> Square:
    """The Hamiltonian of two branches, with `first` as the slow index."""
    return message.joined(branch(first[0], J * first[1])[None], second[None])[0]


def attached(site: Branch, behind: Branch, J: Any) -> Branch:
    """`site` with a branch behind it, as a further neighbour sees them."""
    return branch(joined(site, behind, J), namespace(site).kron(site[1], np.eye(len(behind[0]))))


def centred(given: Branch, mean: Any, field: Any) -> Branch:
    """With `mean` taken off the operator, and the `field` of its partners put into h."""
    h, operator = given
    return branch(h - field * (operator + operator.T), operator - mean * np.eye(len(h)))


def diagonalised(given: Branch) -> Branch:
    """In the basis of its levels, lowest first, with that one at zero energy."""
    energies, states = eigh(given[0])
    return branch(namespace(given).diag(energies - energies[0]), states.T @ given[1] @ states)

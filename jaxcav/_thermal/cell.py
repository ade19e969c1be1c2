"""Any problem as sites with a dense Hamiltonian, and bonds between their operators.

A link adds `-Σ g[m, n] (O_m† O_n' + h.c.)`, with O on its target and O' on its source. Any real,
Hermitian term on two sites has this form. Nothing that takes a `Cell` knows its model or lattice.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._model.topology import Topology
from .._support.arrays import frozen, namespace, segment_sum
from .couplings import Temperature

Means = Float[Any, "*start site operator"]


class SiteSpace:
    """The operators that the bonds couple, and the charges that the whole Hamiltonian conserves.

    Attributes:
        charges: Of each state. They may depend on each other, as a total does on its parts.
        operator_charges: What each operator removes.
        moduli: Up to which each charge is conserved, or 0 if it is altogether.
        basis: The states in terms of the model's own.
        is_general: It is that of a `Model`, of which nothing is known beforehand.
        terms: While its charges are still to be found, the couplings of each term.
    """

    def __init__(
        self,
        operators: Float[np.ndarray, "operator state state"],
        charges: Int[np.ndarray, "state charge"],
        moduli: Int[np.ndarray, " charge"],
        basis: Float[np.ndarray, "state state"] | None = None,
    ) -> None:
        self.operators, self.charges, self.moduli = operators, charges, moduli
        self.is_general, self.terms = basis is not None, None
        self.basis = np.eye(len(charges)) if basis is None else basis
        largest = abs(operators).reshape(len(operators), -1).argmax(axis=1)
        after, before = np.unravel_index(largest, operators.shape[1:])
        self.operator_charges = charges[before] - charges[after]
        self.is_neutral = np.asarray(~self.operator_charges.any(axis=1))
        self.is_discrete = np.asarray(~(self.operator_charges * (moduli == 0)).any(axis=1))
        # The mean of an antisymmetric operator is zero in any real state.
        self.can_have_mean = abs(operators + operators.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-9

    @staticmethod
    def without_charges(operators: Any, terms: Any) -> "SiteSpace":
        size = operators.shape[-1]
        space = SiteSpace(operators, np.zeros((size, 1), int), np.ones(1, int), np.eye(size))
        space.terms = terms
        return space


class Slopes(NamedTuple):
    """The free energy of a whole cell, without its offsets, and its derivatives.

    Attributes:
        on_site: In the Hamiltonians, which is the density matrix of each site.
        bonds: `-⟨O_m† O_n' + h.c.⟩`. Times the couplings, it is the energy of one edge.
        entropy: Minus the slope in the temperature.
    """

    free_energy: Float[Any, ""]
    on_site: Float[Any, "site state state"]
    bonds: Float[Any, "link operator operator"]
    entropy: Float[Any, ""]


# Equinox would take longer to bind a method than NumPy takes to run it.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """A problem at a temperature. A site's whole Hamiltonian includes its `offset`.

    The couplings of a link are the transpose of those of its reverse.
    """

    hamiltonians: Float[Any, "site state state"]
    offset: Float[Any, " site"]
    couplings: Float[Any, "link operator operator"]
    temperature: Temperature
    space: SiteSpace = dataclasses.field(metadata={"static": True})
    topology: Topology = dataclasses.field(metadata={"static": True})

    @property
    def xp(self) -> Any:
        return namespace(self.hamiltonians, self.couplings, self.temperature.beta)

    @property
    def energies(self) -> Float[Any, "site state"]:
        """The diagonal of each Hamiltonian, above its lowest entry. Without derivatives."""
        diagonal = frozen(self.hamiltonians).diagonal(0, 1, 2)
        return diagonal - diagonal.min(axis=1, keepdims=True)

    def fields(self, means: Means) -> Means:
        """On each site's operators, from the `means` of its neighbours'."""
        links = self.topology
        sent = (self.couplings * means[..., links.source, None, :]).sum(axis=-1)
        sent = (links.copies[:, None] * sent).swapaxes(0, -2)
        return segment_sum(sent, links.target, links.n_sites).swapaxes(0, -2)

    def band(self) -> Float[Any, " site"]:
        """The strength of all of a site's edges together."""
        strengths = self.topology.copies * abs(frozen(self.couplings)).max(axis=(1, 2))
        return segment_sum(strengths, self.topology.target, self.topology.n_sites)

    def energy_unit(self) -> Float[Any, ""]:
        """The scale of the problem, from the couplings, the temperature and the lowest gap."""
        xp, energies = self.xp, self.energies
        scale = self.band().max() + 1 / self.temperature.beta + xp.sort(energies)[:, 1].min()
        next_gap = xp.where(energies > 0, energies, energies.max()).min()
        return frozen(xp.where(scale > 0, scale, xp.where(next_gap > 0, next_gap, 1.0)))

    def excess(self, slopes: Slopes) -> Float[Any, ""]:
        """E - TS - F, which is zero if the slopes are all exact."""
        on_edges = self.topology.copies @ (self.couplings * slopes.bonds).sum(axis=(1, 2)) / 2
        energy = (self.hamiltonians * slopes.on_site).sum() + on_edges
        return energy - slopes.entropy / self.temperature.beta - slopes.free_energy

    def in_units_of(self, unit: Any) -> "Cell":
        temperature = Temperature(self.temperature.beta * unit, self.temperature.is_zero)
        numbers = self.hamiltonians / unit, self.offset / unit, self.couplings / unit
        return Cell(*numbers, temperature, self.space, self.topology)

"""The Bethe free energy of a bath, f = F(H_star) - (c/2) F(H_edge)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._support.arrays import namespace
from ..._support.memory import require_memory
from ..._thermal.cell import Cell
from ..._thermal.couplings import Temperature
from ..._thermal.gibbs import Blocks, Gibbs, Spectrum, diagonalise, gibbs
from ..search.cost import MOST_STATES
from . import irreps
from .branches import Branch, attached, branch, centred, diagonalised, joined


def summed_baths(
    matrices: Float[Any, "matrix level level"], diagram: irreps.Diagram
) -> Float[Any, "matrix state state"]:
    """Σ_j of each matrix over the baths, in one block."""
    irrep, xp = irreps.irrep(diagram), namespace(matrices)
    values = matrices.reshape(len(matrices), -1)[:, irrep.generators] * irrep.values
    total = xp.zeros((len(matrices), irrep.dimension, irrep.dimension))
    if xp is not np:
        return total.at[:, irrep.rows, irrep.columns].add(values)
    np.add.at(total, (np.arange(len(total))[:, None], irrep.rows, irrep.columns), values)
    return total


class Star(NamedTuple):
    """A site with `c` like neighbours, for any bath that stands for them."""

    site: Branch
    J: Float[Any, ""]
    c: int
    temperature: Temperature

    @staticmethod
    def of(cell: Cell) -> "Star":
        """For a cell of one site with one operator."""
        site = branch(cell.hamiltonians[0], cell.space.operators[0])
        return Star(site, cell.couplings[0, 0, 0], int(cell.topology.copies[0]), cell.temperature)

    @property
    def site_levels(self) -> int:
        return self.site.shape[-1]

    @property
    def energies(self) -> Float[Any, " level"]:
        """On-site, above the lowest."""
        return self.site[0].diagonal()

    def diagrams(self, levels: int) -> list[irreps.Diagram]:
        """One for each block. The ground state is symmetric in the baths, so T = 0 needs one."""
        return list(irreps.diagrams(self.c, levels))[: 1 if self.temperature.is_zero else None]

    def block_sizes(self, levels: int) -> list[int]:
        return [self.site_levels * irreps.dimension(x) for x in self.diagrams(levels)]

    def fits(self, levels: int, most_states: int) -> bool:
        """Whether no block is larger. The symmetric one comes first: listing all can be slow."""
        if self.site_levels * irreps.dimension(next(irreps.diagrams(self.c, levels))) > most_states:
            return False
        return max(self.block_sizes(levels)) <= most_states

    def require_room(self, levels: int) -> None:
        where = f"at c={self.c} with n_max={self.site_levels - 1}"
        what, remedy = f"The whole star of Bath(levels={levels}) {where}", "Lower levels or n_max."
        if not self.fits(levels, MOST_STATES):
            raise ValueError(
                f"{what} is beyond the limit of {MOST_STATES} states in a block. {remedy}"
            )
        require_memory(48.0 * sum(n**2 for n in self.block_sizes(levels)), what, remedy)

    def blocks(self, bath: Branch) -> tuple[Blocks, tuple[int, ...]]:
        """Of H_star, with the site as the slow index, and how often each occurs."""
        diagrams = self.diagrams(bath.shape[-1])
        blocks = (joined(self.site, summed_baths(bath, x), self.J) for x in diagrams)
        return tuple(blocks), tuple(map(irreps.copies, diagrams))

    def spectra(self, bath: Branch) -> list[Spectrum]:
        return diagonalise(*self.blocks(bath), self.temperature)[0]

    def pair_spectrum(self, first: Branch, second: Branch) -> Spectrum:
        """Of two branches that an edge joins."""
        return diagonalise((joined(first, second, self.J),), (1,), self.temperature)[0][0]

    def equilibria(self, bath: Branch) -> tuple[Gibbs, Gibbs]:
        """Of the star and of the edge."""
        edge = gibbs((joined(bath, bath, self.J),), (1,), self.temperature)
        return gibbs(*self.blocks(bath), self.temperature), edge

    def free_energy(self, bath: Branch) -> Float[Any, ""]:
        star, edge = self.equilibria(bath)
        return star.free_energy - self.c / 2 * edge.free_energy

    def lowest_levels(self, mean: Any, levels: int) -> Branch:
        """Of a site beside c - 1 condensates, or of a short chain if a site has too few."""
        others = max(self.c - 1, 1)
        first = found = diagonalised(centred(self.site, 0.0, others * self.J * mean))
        while found.shape[-1] < levels:
            found = diagonalised(attached(first, centred(found, mean, 0.0), others**0.5 * self.J))
        return found[:, :levels, :levels]

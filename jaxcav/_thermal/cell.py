"""Any model as sites with a list of operators, which the edges couple in pairs.

An edge adds `-Σ_m g_m (O_m† O_m' + h.c.)`. The operators are the a of each species, with g = J, and
then n, with g = -V / 2, if there is a V.
"""

import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._model.hamiltonian import Model, above_minimum, has_sublattices, local_energies
from .._model.lattices import Graph
from .._model.mixture import BoseMixture
from .._model.operators import annihilation
from .._model.topology import Topology, topology_of
from .._results.estimate import Estimate
from .._support.arrays import frozen, namespace, segment_sum
from .._support.precision import Scalar
from .couplings import Temperature

Means = Float[Any, "*start site operator"]


@functools.cache
def occupations(n_max: tuple[int, ...]) -> Int[np.ndarray, "state species"]:
    return np.indices([x + 1 for x in n_max]).reshape(len(n_max), -1).T


@functools.cache
def _operators(n_max: tuple[int, ...]) -> Float[np.ndarray, "operator state state"]:
    def lowering(species: int) -> np.ndarray:
        factors = (annihilation(x) if s == species else np.eye(x + 1) for s, x in enumerate(n_max))
        return functools.reduce(np.kron, factors)

    return np.array([*map(lowering, range(len(n_max))), np.diag(occupations(n_max).sum(axis=1))])


class Cell(eqx.Module):
    """A model at a temperature. The energy of a site's state is its height plus its `floor`.

    Attributes:
        is_doubled: Results have an axis of two sublattices, even if the topology has one site.
    """

    heights: Float[Any, "site state"]
    floor: Float[Any, " site"]
    couplings: Float[Any, "link operator"]
    temperature: Temperature
    n_max: tuple[int, ...] = eqx.field(static=True)
    topology: Topology = eqx.field(static=True)
    is_doubled: bool = eqx.field(static=True)

    @staticmethod
    def of(model: Model, beta: Scalar, uniform: bool = False, with_density: bool = False) -> "Cell":
        """`uniform` makes two sublattices alike, and `with_density` lists n even without a V."""
        lattice, is_doubled = model.lattice, has_sublattices(model)
        where = (
            lattice if isinstance(lattice, Graph) else (lattice.c, 1 + (is_doubled and not uniform))
        )
        topology, n_max = topology_of(where), tuple(np.ravel(model.n_max).tolist())
        V = 0.0 if model._V is None and with_density else model._V
        xp = namespace(model.J, model.mu, model.U, model.potential, V, beta)
        edges, sites = np.ones((len(topology) // 2, 1)), np.ones(topology.n_sites)
        hopping = (
            model.J * np.ones(len(n_max)) if isinstance(model, BoseMixture) else model.J[..., None]
        )
        columns = [hopping * edges] + ([] if V is None else [-xp.asarray(V)[..., None] / 2 * edges])
        couplings = xp.concatenate(columns, axis=1).repeat(2, axis=0)
        reach = topology.copies @ abs(frozen(couplings)).sum(axis=1) + 1 / beta
        if isinstance(model, BoseMixture):
            n, mu = occupations(n_max), model.mu * np.ones((topology.n_sites, len(n_max)))
            repulsion = (((n @ model.U) * n).sum(axis=1) - n @ xp.diag(model.U)) / 2
            heights, floor = above_minimum([repulsion, -mu @ n.T], reach)
        else:
            heights, floor = local_energies(model, model.mu * sites, reach)
        heights, floor, couplings = map(xp.asarray, (heights, floor, couplings))
        temperature = Temperature.of(beta, couplings)
        return Cell(heights, floor, couplings, temperature, n_max, topology, is_doubled)

    @property
    def xp(self) -> Any:
        return namespace(self.heights, self.couplings, self.temperature.beta)

    @property
    def species(self) -> int:
        return len(self.n_max)

    @property
    def steps(self) -> Int[np.ndarray, " operator"]:
        """The bosons that each operator removes."""
        return 1 * (np.arange(self.couplings.shape[1]) < self.species)

    @property
    def operators(self) -> Float[np.ndarray, "operator state state"]:
        return _operators(self.n_max)[: self.couplings.shape[1]]

    def fields(self, means: Means) -> Means:
        """On each site's operators, from the `means` of its neighbours'."""
        links = self.topology
        sent = (links.copies[:, None] * self.couplings * means[..., links.source, :]).swapaxes(
            0, -2
        )
        return segment_sum(sent, links.target, links.n_sites).swapaxes(0, -2)

    def band(self) -> Float[Any, " site"]:
        """The strength of all of a site's edges together."""
        strengths = self.topology.copies * abs(frozen(self.couplings)).max(axis=1)
        return segment_sum(strengths, self.topology.target, self.topology.n_sites)

    def energy_unit(self) -> Float[Any, ""]:
        """The scale of the problem, from the couplings, the temperature and the lowest gap."""
        xp, heights = self.xp, self.heights
        scale = self.band().max() + 1 / self.temperature.beta + xp.sort(heights)[:, 1].min()
        next_gap = xp.where(heights > 0, heights, heights.max()).min()
        return frozen(xp.where(scale > 0, scale, xp.where(next_gap > 0, next_gap, 1.0)))

    def estimates(
        self,
        weights: Float[Any, "site state"],
        order: Float[Any, "site species"],
        bonds: Float[Any, "edge operator"],
        free_energy: Float[Any, ""],
        entropy: Float[Any, ""],
    ) -> dict[str, Estimate]:
        """From the free energy and the entropy per site, the first without `floor`."""
        xp, links = namespace(weights, order, bonds, self.heights), self.topology
        density, local = (
            weights @ occupations(self.n_max),
            (weights * self.heights).sum(axis=1) + self.floor,
        )
        by_species = {
            "density": density,
            "order_parameter": order,
            "condensate_fraction": order**2 / xp.where(density > 1e-50, density, 1),
        }
        values = {k: x if self.species > 1 else x[:, 0] for k, x in by_species.items()}
        values |= {
            "occupation": weights.reshape(-1, *(x + 1 for x in self.n_max)),
            "local_energy": local,
        }
        if not links.is_graph:
            # Between equal densities, the first species decides.
            fullness = frozen(density.sum(axis=1) + 1e-3 * density[:, 0])
            places = xp.argsort(-fullness)[np.array([0, -1]) if self.is_doubled else 0]
            values = {name: xp.asarray(x)[places] for name, x in values.items()}
        shares = links.edge_copies @ bonds / links.n_sites
        values |= {
            "kinetic_energy": shares[: self.species].sum(),
            "interaction_energy": shares[self.species :].sum(),
            "energy": shares.sum() + local.mean(),
            "free_energy": free_energy + self.floor.mean(),
            "entropy": entropy,
        }
        if links.is_graph:
            values["edge_kinetic_energy"] = bonds[:, : self.species].sum(axis=1)
        return {name: Estimate(value, xp.zeros_like(value)) for name, value in values.items()}

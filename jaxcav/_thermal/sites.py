"""The numbers that a variational free energy depends on, site by site on a graph."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.hamiltonian import BoseHubbard, link_hopping, site_energies
from .._model.lattices import Links
from .._results.estimate import Estimate
from .._support.arrays import namespace
from .._support.precision import Scalar
from .couplings import Temperature


class Sites(eqx.Module):
    """A model on a graph at a temperature. Links 2e and 2e + 1 are the directions of edge e."""

    heights: Float[Array, "site level"]
    floor: Float[Array, " site"]
    hopping: Float[Array, " link"]
    source: Int[Array, " link"]
    target: Int[Array, " link"]
    temperature: Temperature

    @staticmethod
    def of(model: BoseHubbard, beta: Scalar) -> "Sites":
        links = Links(model.lattice)
        hopping = jnp.asarray(link_hopping(model.lattice, model.J))
        layout = jnp.asarray(links.source), jnp.asarray(links.target)
        heights, floor = map(jnp.asarray, site_energies(model, beta))
        return Sites(heights, floor, hopping, *layout, Temperature.of(beta))

    def fields(self, order: Float[Array, " site"]) -> Float[Array, " site"]:
        """Σ_j J_ij order_j."""
        return jax.ops.segment_sum(self.hopping * order[self.source], self.target, len(order))

    def estimates(
        self,
        occupation: Float[Array, "site level"],
        order: Float[Array, " site"],
        edge_kinetic: Float[Array, " edge"],
        free_energy: Float[Array, ""],
        entropy: Float[Array, ""],
    ) -> dict[str, Estimate]:
        """From the free energy and the entropy per site, the first without `floor`."""
        xp = namespace(occupation, order, self.heights)
        density = occupation @ np.arange(occupation.shape[-1] + 0.0)
        local = xp.sum(occupation * self.heights, axis=-1) + self.floor
        kinetic = edge_kinetic.sum() / len(order)
        values = {
            "occupation": occupation,
            "density": density,
            "order_parameter": order,
            "condensate_fraction": order**2 / xp.where(density > 1e-50, density, 1),
            "local_energy": local,
            "edge_kinetic_energy": edge_kinetic,
            "kinetic_energy": kinetic,
            "energy": kinetic + local.mean(),
            "free_energy": free_energy + self.floor.mean(),
            "entropy": entropy,
        }
        return {name: Estimate(value, xp.zeros_like(value)) for name, value in values.items()}


def site_means(estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    """The diagnostics that every solution for bosons on a graph has."""
    names = (x for x in ("density", "order_parameter") if x in estimates)
    return {
        f"mean_{name}": jax.tree.map(lambda x: x.mean(axis=0), estimates[name]) for name in names
    }

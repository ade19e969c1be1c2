"""The result of `solve`."""

import html
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._model.general import Model
from .._model.hamiltonian import BoseHubbard, has_V
from .._support.precision import Scalar, known
from .estimate import Estimate
from .expectation import expectation

OBSERVABLES = (
    "density",
    "order_parameter",
    "condensate_fraction",
    "free_energy",
    "energy",
    "kinetic_energy",
    "local_energy",
    "entropy",
    "occupation",
)
# Those of a `Model`.
GENERAL = ("free_energy", "energy", "interaction_energy", "local_energy", "entropy", "site_state")
# On a graph these have a value for each site.
ONE_SITE = ("density", "order_parameter", "condensate_fraction", "local_energy", "occupation")


def observables(model: Any) -> tuple[str, ...]:
    return GENERAL if isinstance(model, Model) else OBSERVABLES


class Distribution(NamedTuple):
    """Sites drawn from a disordered lattice, and the typical values exp⟨ln x⟩ over them."""

    mu: Float[np.ndarray, " sample"]
    density: Float[np.ndarray, " sample"]
    order_parameter: Float[np.ndarray, " sample"]
    typical_density: Estimate
    typical_order_parameter: Estimate


def _text(estimate: Estimate) -> str:
    values = known(estimate.value)
    if values is None or values.size <= 6:
        return repr(estimate)
    return f"mean {values.mean():.6g}, from {values.min():.4g} to {values.max():.4g}"


class Solution(eqx.Module):
    """Thermodynamics per site. Energies include `-mu n`.

    On a `Graph`, `free_energy`, `energy`, `kinetic_energy` and `entropy` are totals over the number
    of sites, and the other observables have a leading site axis. A `Disorder` is averaged over.
    Two sublattices make a leading axis of two. In a mixture, `density`, `order_parameter` and
    `condensate_fraction` have a last axis of species, and `occupation` has an axis for each.
    For a `Model`, the fields that only bosons have are `None`.

    Attributes:
        density: ⟨n⟩.
        occupation: The probabilities P_n, from 0 to `model.n_max`.
        order_parameter: ⟨a⟩, taken real and positive.
        condensate_fraction: ⟨a⟩² / ⟨n⟩, or zero on an empty lattice.
        free_energy: The grand potential, `energy - entropy / beta`.
        energy: `kinetic_energy + interaction_energy + local_energy`.
        kinetic_energy: The mean hopping term.
        interaction_energy: The mean term in V, or all the bond terms of a `Model`.
        local_energy: The mean of the terms on one site.
        entropy: In units of Boltzmann's constant.
        model: The model, with the `n_max` that was used.
        method: The method and its settings.
        beta: The inverse temperature.
        converged: False if any check failed; `diagnostics["warnings"]` then says which.
        diagnostics: The method's own record of the run.
        state: The method's final message, from which `solve(..., init=solution)` starts.
        edge_kinetic_energy: On a `Graph`, the hopping term of each edge.
        distribution: With a `Disorder`, a sample of sites (`mu`, `density`, `order_parameter`),
            and `typical_density` and `typical_order_parameter`.
        site_state: The density matrix of a site, from `Bath` or `MeanField`. `Bath` has none on a
            real lattice or with a `Disorder`.
    """

    density: Estimate
    occupation: Estimate
    order_parameter: Estimate
    condensate_fraction: Estimate
    free_energy: Estimate
    energy: Estimate
    kinetic_energy: Estimate
    local_energy: Estimate
    entropy: Estimate
    model: Any
    method: Any  # a `Method`, whose interface is built on this class
    beta: Scalar
    diagnostics: dict[str, Any]
    state: Any
    converged: Bool[Array, ""] | bool = True
    edge_kinetic_energy: Estimate | None = None
    distribution: Distribution | None = None
    interaction_energy: Estimate = None  # pyright: ignore[reportAssignmentType]  # set by `solve`
    site_state: Estimate | None = None

    def expect(self, A: ArrayLike | list) -> Estimate:
        """⟨A⟩ on a site, with a leading axis for the sites of a graph or for two sublattices.

        `A` is a matrix on the states of a site, such as one from `operators`. In a mixture the
        first species is the slow index. Where a symmetry is broken, this is the mean in one of the
        ordered states. Without a `site_state`, A must be diagonal but for multiples of a and a†,
        and the error is an upper bound unless A is one of the observables.
        """
        return expectation(self, A)

    def _table(self) -> tuple[list[str], list[tuple[str, str]], list[str]]:
        heading = [f"{self.model} at beta={self.beta}", f"{self.method}"]
        rows = [(name, _text(getattr(self, name))) for name in observables(self.model)]
        levels = range(self.model.n_max + 1) if isinstance(self.model, BoseHubbard) else ()
        rows[-1:] = [(f"P_{n}", _text(self.occupation[..., n])) for n in levels]
        if has_V(self.model):
            rows.insert(
                OBSERVABLES.index("local_energy"),
                ("interaction_energy", _text(self.interaction_energy)),
            )
        rows.append(("converged", str(self.converged)))
        return heading, rows, [f"Warning: {text}" for text in self.diagnostics.get("warnings", ())]

    def __repr__(self) -> str:
        heading, rows, notes = self._table()
        lines = [f"  {name:<20}{text if text[0] == '-' else ' ' + text}" for name, text in rows]
        return "\n".join(heading + lines + notes)

    def _repr_html_(self) -> str:
        heading, rows, notes = self._table()
        cell = '<td style="text-align:left">{}</td>'.format
        body = "".join(f"<tr>{cell(name)}{cell(html.escape(text))}</tr>" for name, text in rows)
        title = "<br>".join(f"<code>{html.escape(line)}</code>" for line in heading)
        footer = "".join(f"<p><b>{html.escape(note)}</b></p>" for note in notes)
        return f"<div><p>{title}</p><table>{body}</table>{footer}</div>"

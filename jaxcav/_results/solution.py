"""The result of `solve`."""

import html
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from .._model.hamiltonian import BoseHubbard
from .._model.precision import Scalar
from .estimate import Estimate
from .method import Method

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


class Solution(eqx.Module):
    """Thermodynamics per site. Energies include `-mu n`.

    Attributes:
        density: ⟨n⟩.
        occupation: The probabilities P_n, from 0 to `model.n_max`.
        order_parameter: ⟨a⟩, taken real and positive.
        condensate_fraction: ⟨a⟩² / ⟨n⟩, or zero on an empty lattice.
        free_energy: The grand potential, `energy - entropy / beta`.
        energy: `kinetic_energy + local_energy`.
        kinetic_energy: The mean hopping term.
        local_energy: ⟨V(n)⟩.
        entropy: In units of Boltzmann's constant.
        model: The model, with the `n_max` that was used.
        method: The method and its settings.
        beta: The inverse temperature.
        converged: False if any check failed; `diagnostics["warnings"]` then says which.
        diagnostics: The method's own record of the run.
        state: The method's final message, from which `solve(..., init=solution)` starts.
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
    model: BoseHubbard
    method: Method
    beta: Scalar
    diagnostics: dict[str, Any]
    state: Any
    converged: Bool[Array, ""] | bool = True

    def _table(self) -> tuple[list[str], list[tuple[str, str]], list[str]]:
        heading = [f"{self.model} at beta={self.beta}", f"{self.method}"]
        rows = [(name, repr(getattr(self, name))) for name in OBSERVABLES]
        if np.ndim(self.occupation.error) == 1:
            rows[-1:] = [(f"P_{n}", repr(self.occupation[n])) for n in range(self.model.n_max + 1)]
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

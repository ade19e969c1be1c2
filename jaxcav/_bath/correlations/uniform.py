"""The poles and the density matrix of one species on `Bethe(c)`, from a solution's bath."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._results.propagators import Poles
from ..._results.solution import Solution
from ..._support.precision import known
from ..network.layout import BLOCK, EDGE
from ..response import engine
from ..solver import cell_for, unless_frozen
from ..state import restored
from ..whole_star.branches import Branch, attached, centred, from_ansatz
from ..whole_star.star import Star
from .baths import NO_ORDER, FixedPoint, with_blocks
from .graphs import Correlations
from .lone_boson import LoneBoson
from .response import CompressedResponse, Response, StationaryResponse


class Uniform:
    """A solution's bath, in the unit of energy of its cell.

    `most_states` bounds the blocks of the whole star. Beyond it, T = 0 falls back on fewer levels,
    and T > 0 compresses the star.
    """

    def __init__(self, solution: Solution, most_states: int) -> None:
        self.solution, self.most_states = solution, most_states
        model, ansatz = solution.model, solution.state
        cell = unless_frozen(given := cell_for(model, solution.beta))
        self.unit = float(cell.energy_unit())
        self.cell = cell.in_units_of(self.unit)
        self.star = star = Star.of(self.cell)
        is_dimer = star.c == 1 and ansatz.levels > model.n_max
        lone = LoneBoson.alone(Star.of(given.in_units_of(self.unit)))
        lone = None if is_dimer or solution.order_parameter.value else lone
        self.is_stationary, levels = bool(star.temperature.is_zero or lone), ansatz.levels
        while self.is_stationary and levels > 3 and not star.fits(levels, most_states):
            levels -= 1
        if lone:
            self.bath = lone.bath(levels)
        elif levels == ansatz.levels:
            self.bath = np.asarray(from_ansatz(ansatz, self.unit))
        elif (smaller := FixedPoint.of(model, solution.beta, levels)).rung.converged:
            self.bath = smaller.bath
        else:
            raise ValueError(
                f"The star of {ansatz.levels} levels is too large for correlations, and "
                f"{levels} levels did not converge. Solve with other levels or max_states."
            )

    def _restored(self) -> Any:
        return restored(known(self.solution.state), self.cell, self.unit)

    def _mean(self) -> float:
        network, messages = self._restored()
        return engine(network).edge_means(network, messages, EDGE).item()

    def condensate(self) -> float:
        """⟨a⟩² as the bath has it. On a chain that is the tail of its correlations."""
        if self.star.c > 2 or self.bath.shape[-1] == 1:
            return float(self.solution.order_parameter.value) ** 2
        return mean**2 if abs(mean := self._mean()) > NO_ORDER else 0.0

    def poles(self) -> Poles:
        found, star, levels = self.solution, self.star, self.bath.shape[-1]
        if not (self.is_stationary or star.fits(levels, self.most_states)):
            return Correlations(found.model, float(found.beta), found.state).poles()[0]
        star.require_room(levels)
        blocks: Any = [x._replace(energies=x.energies * self.unit) for x in star.spectra(self.bath)]
        return Poles.of(blocks, star.site_levels, float(found.beta))

    def _middle(self) -> Branch:
        """The site with all its neighbours but two, which is what their junction receives."""
        (network, messages), middle = self._restored(), self.star.site
        if BLOCK in network.layout.pools:
            return with_blocks(network, messages)[BLOCK].matrices[1]
        for _ in range(self.star.c - 2):
            middle = attached(middle, self.bath, self.star.J)
        return middle

    def _response(self) -> Response:
        star = self.star
        if self.is_stationary:
            star.require_room(self.bath.shape[-1])
            return StationaryResponse(star, self.bath)
        mean = self._mean()
        bath, middle = centred(self.bath, mean, star.J * mean), self._middle()
        return CompressedResponse(star, bath, centred(middle, mean, 2 * star.J * mean))

    def density_matrix(self, farthest: int) -> Float[np.ndarray, " distance"]:
        rho, J = np.full(farthest, self.condensate()), float(self.solution.model.J)
        if J == 0:
            return rho
        if farthest > 1 and self.bath.shape[-1] > 1:
            rho += self._response().connected(farthest)
        # The nearest neighbour is on the edge itself, where the ansatz is at its best.
        rho[0] = -self.solution.kinetic_energy.value / (self.star.c * J)
        return rho

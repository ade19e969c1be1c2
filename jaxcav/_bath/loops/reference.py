"""The stationary bath about which the loops are summed, as it follows its parameters."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from ..._model.hamiltonian import BoseHubbard
from ..correlations.baths import FixedPoint
from ..correlations.response import StationaryResponse
from ..solver import cell_for, unless_frozen
from ..whole_star.branches import Branch, Square, centred
from ..whole_star.star import Star
from .landscape import Landscape, gradient, unit_moves
from .newton import polished
from .sums import reach

# The numbers of levels, and the operations that a Newton step may take with each. More levels
# hardly change the sum. The others serve where three have no stationary point.
_MOST_WORK = {3: 1e11, 4: 1e9, 2: 1e11}
# The size of the condensate that probes a symmetric bath.
_PROBE = 0.02


class Steps(NamedTuple):
    """How a disturbance of (a, a†) travels: to the first neighbour, and from there on."""

    first: Complex[np.ndarray, "frequency 2 2"]
    onward: Complex[np.ndarray, "frequency 2 2"]

    @staticmethod
    def of(response: StationaryResponse, omega: Any) -> "Steps":
        """From the first two neighbours. The transfer matrix itself has modes that mean nothing."""
        first, second = np.swapaxes([response.neighbours(x) for x in omega], 0, 1)
        return Steps(first, np.linalg.pinv(first, rcond=1e-12) @ second)

    def reaches(self, c: int) -> Complex[np.ndarray, "frequency 2"]:
        return reach(np.linalg.eigvals(self.onward), c)


def _in_field(star: Star, field: float) -> Star:
    """With `-field (a + a†)` on every site."""
    return star._replace(site=centred(star.site, 0.0, field))


class Reference(NamedTuple):
    """A bath in a `field` that pushes ⟨a⟩.

    Attributes:
        inverse: Takes the gradient of f to a Newton step in the bath, and last in the field.
        is_ordered: The bath has a condensate of its own.
    """

    star: Star
    bath: Branch
    inverse: Float[np.ndarray, "step move"]
    is_ordered: bool = False
    field: float = 0.0

    def _stepped(self, step: Float[np.ndarray, " step"]) -> "Reference":
        bath = self.bath + np.tensordot(step[:-1], unit_moves(self.bath.shape[-1]), 1)
        return self._replace(bath=bath, field=self.field + step[-1])

    def moved(self, star: Star) -> "Reference":
        """To nearby parameters, by one step."""
        step = -self.inverse @ gradient(_in_field(star, self.field), self.bath)
        return self._stepped(step)._replace(star=star)

    def probed(self) -> "Reference | None":
        """With a small condensate, and the field that holds it. None if it does not stay small."""
        uniform = np.trace(unit_moves(self.bath.shape[-1])[:, 1], axis1=1, axis2=2)
        found = self._replace(field=0.0)
        for lacking in _PROBE, 0.0, 0.0, 0.0:
            pushed = _in_field(self.star, found.field)
            here = Landscape.of(pushed, found.bath, np.ones(self.bath.shape, bool))
            push = (gradient(_in_field(pushed, 1e-6), found.bath) - here.gradient) / 1e-6
            axes, held = here.whitening, here.metric @ uniform
            held, push = held / (held @ uniform) @ axes, push @ axes
            matrix = np.block([[axes.T @ here.hessian @ axes, push[:, None]], [held, 0.0]])
            inverse = np.asarray(linalg.block_diag(axes, 1.0)) @ np.linalg.pinv(matrix, rcond=1e-13)
            step = inverse @ np.append(-here.gradient @ axes, lacking)
            found = found._stepped(step)._replace(inverse=inverse[:, :-1] @ axes.T)
        return found if 0 < found.order() < 5 * _PROBE else None

    def on_site(self) -> Square:
        """The density matrix of a site."""
        spectra, d = _in_field(self.star, self.field).spectra(self.bath), self.star.site_levels
        shaped = (x.density().reshape(d, len(x.weights) // d, d, -1) for x in spectra)
        return sum(np.trace(x, axis1=1, axis2=3) for x in shaped)

    def order(self) -> float:
        return float(np.vdot(self.on_site(), self.star.site[1]))

    def response(self) -> StationaryResponse:
        return StationaryResponse(_in_field(self.star, self.field), self.bath)


def _beside(point: FixedPoint, is_ordered: bool) -> Reference | None:
    """At T = 0 the fixed point is stationary itself."""
    star, bath, allowed = point.star, point.bath, point.allowed
    if not star.temperature.is_zero:
        bath = polished(star, bath, allowed)
    if bath is None or (star.temperature.is_zero and not point.rung.converged):
        return None
    here, count = Landscape.of(star, bath, allowed), len(unit_moves(bath.shape[-1]))
    inverse = np.zeros((count + 1, count))
    inverse[np.ix_(here.places, here.places)] = here.inverse()
    found = Reference(star, bath, inverse, is_ordered).moved(star)
    is_lost = is_ordered and not star.temperature.is_zero and not abs(found.order()) > 1e-4
    return None if is_lost else found


def stationary(
    model: BoseHubbard, beta: Any, is_ordered: bool, most: int | None
) -> Reference | None:
    """In the given phase of a model on `Bethe(c)`, if there is one."""
    star = Star.of(unless_frozen(cell_for(model, beta)))
    # A hard core has one excitation, which two levels follow more steadily than four.
    sizes = (3, 2, 4) if star.site_levels == 2 else (3, 4, 2)
    for levels in [2] if most == 2 else sizes:
        allowed = _MOST_WORK[levels] / len(unit_moves(levels))
        if sum(float(n) ** 3 for n in star.block_sizes(levels)) > allowed:
            continue
        point = FixedPoint.of(model, beta, levels, is_symmetric=not is_ordered)
        with contextlib.suppress(np.linalg.LinAlgError):  # the search left every bound
            if point.rung.phases.is_ordered.any() == is_ordered and (
                found := _beside(point, is_ordered)
            ):
                return found
    return None

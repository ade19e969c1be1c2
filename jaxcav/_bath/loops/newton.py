"""Newton's method for the stationary point of f beside a warm fixed point of the sweep.

The point is a saddle, and need not exist.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool

from ..whole_star.branches import Branch
from ..whole_star.star import Star
from .landscape import SOFT, Landscape, rounding, unit_moves

# The steps after which the recursion is damped, is given up, and the search is.
_STAGES = 6, 20, 36
# In natural sizes: the longest step, and one from which on Newton's method is trusted.
_RADIUS, _NEAR = 0.35, 0.15


def _damped_solution(matrix: Any, target: Any) -> Any:
    """The least-squares solution within `_RADIUS`."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    dampings = np.append(0.0, np.geomspace(1e-5, 1e5, 31))[:, None] * (target @ target)
    damped = values**2 + dampings + (1e-13 * values[0]) ** 2 + 1e-300
    trials = (values * (target @ left) / damped) @ right
    return trials[np.argmax(np.linalg.norm(trials, axis=1) < _RADIUS)]


def polished(star: Star, bath: Branch, allowed: Bool[np.ndarray, "2 level level"]) -> Branch | None:
    """None if there is no stationary point nearby."""
    (halve_after, newton_after, most), first = _STAGES, None
    tolerance = 1e-9 + 100 * rounding(star)
    for step in range(most):
        here = Landscape.of(star, bath, allowed)
        eigenvalues = here.eigenvalues + SOFT * here.eigenvalues[-1] + 10 * rounding(star)
        first = eigenvalues if first is None else first
        # A level that fades or copies another leaves a smaller ansatz, and its stationary point.
        if not np.all(eigenvalues > 1e-3 * first):
            break
        mismatch = here.gradient @ here.whitening
        newton, recursion = (
            _damped_solution(here.whitening.T @ form @ here.axes, -mismatch)
            for form in (here.hessian, here.pairing)
        )
        residual, length = np.linalg.norm(mismatch), np.linalg.norm(newton)
        # From afar Newton's method sends weak levels to infinity, where the gradient vanishes too.
        # The recursion does not, but one that lingers is going round its fixed point.
        is_trusted = length < _NEAR or step > newton_after
        shares = newton if is_trusted else recursion / (1 + (step > halve_after))
        change = np.tensordot(here.axes @ shares, unit_moves(bath.shape[-1])[here.places], 1)
        if residual <= tolerance and abs(change).max() > 1e-4:
            return bath
        bath = bath + change
        # A step this short leaves an error of about its square.
        if residual * (length if length < 1e-5 else 1.0) <= tolerance:
            return bath
    return None

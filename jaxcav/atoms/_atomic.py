"""The atomic limit in closed form, from which the searches start."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import minimum_filter1d
from scipy.optimize import least_squares
from scipy.special import softmax, xlogy

import jaxcav as jc

from ._isotherm import Levels, filling_energies, hopping_band, largest_filling, lobe_width

_GROUPS, _BISECTIONS = 150, 40
# The search for an image's mu goes this many lobes beyond the model's.
LOBES_BEYOND = 3


def _fields(
    model: jc.BoseHubbard, mu: Float[np.ndarray, "..."], T: Float[np.ndarray, "..."], most: int
) -> Float[np.ndarray, "3 ..."]:
    """Density, parity and entropy. The neighbours are taken to hold as many as the site."""
    energies = filling_energies(model, model.V)[: most + 1]
    n = np.arange(len(energies))
    law = softmax((mu[..., None] * n - energies) / T[..., None], axis=-1)
    return np.array([law @ n, law @ (n % 2), -xlogy(law, law).sum(axis=-1)])


def _groups(weights: Levels, trap: Levels, *values: Levels) -> list[Levels]:
    """The weights of groups of like sites, and their means. They are smallest where the gas is."""
    order, starts = np.argsort(trap), np.unique(np.geomspace(1, len(trap), _GROUPS).astype(int)) - 1
    total, *sums = (np.add.reduceat((weights * x)[order], starts) for x in (1.0, trap, *values))
    return [total, *(x / total for x in sums)]


def _scale(model: jc.BoseHubbard, trap: Levels) -> float:
    """Of mu. Without a repulsion only the trap sets one."""
    has_lobes = model.n_max > 1 and model.U > 0
    return lobe_width(model) + (0.0 if has_lobes else float(np.median(trap) - trap.min())) or 1.0


def _filled(
    model: jc.BoseHubbard, trap: Levels, T: Float[np.ndarray, " row"], atoms: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """mu, and the entropy per atom, at each temperature."""
    (sizes, levels), most = _groups(np.ones(len(trap)), trap), largest_filling(model)
    mu = np.full(len(T), float(model.mu))
    if atoms is not None:
        room = 40 * T + most * lobe_width(model) + 1e-9 * _scale(model, trap)
        low, high = trap.min() - room, trap.max() + room
        for _ in range(_BISECTIONS):
            mu = (low + high) / 2
            is_short = _fields(model, mu[:, None] - levels, T[:, None], most)[0] @ sizes < atoms
            low, high = np.where(is_short, mu, low), np.where(is_short, high, mu)
    number, _, entropy = _fields(model, mu[:, None] - levels, T[:, None], most) @ sizes
    return mu, entropy / np.maximum(number, 1e-300)


def mu_for(model: jc.BoseHubbard, trap: Levels, beta: float, atoms: float) -> float:
    """A boson gains up to cJ by hopping."""
    band = hopping_band(model)
    T = np.array([1 / beta + 1e-3 * _scale(model, trap)])
    return float(_filled(model, trap, T, atoms)[0][0]) - band / 2


def temperature_for(
    model: jc.BoseHubbard, trap: Levels, entropy: float, atoms: float | None
) -> float:
    """Hopping spreads the levels, so it takes more heat than this limit does."""
    scale = _scale(model, trap)
    T = np.append(scale * np.geomspace(3e-3, 30, 40), 1e3 * (scale + np.ptp(trap)))
    reached = _filled(model, trap, T, atoms)[1]
    if entropy >= reached.max():
        raise ValueError(
            f"entropy={entropy:g} cannot be reached: even at infinite temperature these sites hold "
            f"only {reached.max():.3g} an atom. It is per atom, in units of Boltzmann's constant. "
            "Lower it, or enlarge trap."
        )
    crossings = np.flatnonzero(np.diff(np.sign(reached - entropy)))
    if not len(crossings):
        return float(np.hypot(T[0], hopping_band(model) / 3))
    k = crossings[0]
    found = T[k] * (T[k + 1] / T[k]) ** ((entropy - reached[k]) / (reached[k + 1] - reached[k]))
    return float(np.hypot(found, hopping_band(model) / 3))


def matches(
    model: jc.BoseHubbard, images: dict[int, tuple[Levels, Levels, Levels]]
) -> list[tuple[float, float, float]]:
    """χ², mu and T of the best match in each lobe, the best first.

    `images` holds the weights, the trap and the data, by their place in `FIELDS`.
    """
    trap = np.concatenate([x for _, x, _ in images.values()])
    scale, bottom = _scale(model, trap), trap.min()
    top = max(float(model.mu), bottom) + LOBES_BEYOND * scale
    most, groups = int((top - bottom) / scale) + 6, {k: _groups(*x) for k, x in images.items()}

    def residuals(place: Any, log_T: Any) -> Float[np.ndarray, "*point group"]:
        mu, T = bottom + scale * np.expand_dims(place, -1), scale * np.exp(log_T)[..., None]
        parts = (
            (_fields(model, mu - levels, T, most)[field] - data) * np.sqrt(weights)
            for field, (weights, levels, data) in groups.items()
        )
        return np.concatenate(list(parts), axis=-1)

    places, log_T = np.linspace(-1, (top - bottom) / scale, 160), np.log(np.geomspace(0.008, 2, 16))
    misfit = (residuals(places[:, None], log_T) ** 2).sum(axis=-1)
    # Where χ² is flat, the model's own mu is taken.
    least = misfit.min(axis=1) + 1e-6 * abs(places - (float(model.mu) - bottom) / scale)
    step, found = places[1] - places[0], []
    for k in np.flatnonzero(least == minimum_filter1d(least, 2 * int(0.5 / step) + 3)):
        # The grid is too coarse to rank lobes that look alike.
        start = np.array([places[k], log_T[np.argmin(misfit[k])]])
        room = np.array([step, log_T[1] - log_T[0]])
        best = least_squares(lambda x: residuals(*x), start, bounds=(start - room, start + room))
        T = scale * np.exp(best.x[1])
        # Hopping blurs the steps as heat does.
        heat = max(T**2 - float(hopping_band(model) / 4) ** 2, T**2 / 3)
        found.append((2 * best.cost, float(bottom + scale * best.x[0]), float(np.sqrt(heat))))
    return sorted(found)

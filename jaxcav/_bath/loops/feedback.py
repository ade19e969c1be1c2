"""What the loops do to a small order: they raise its cost, and so move the transition.

Fluctuations that return along a loop act on a site as an order of random sign would. That is
Hartree's self-energy, and it acts back on those fluctuations. A tree with a small true order shows
its effect at each frequency.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.linalg import expm
from scipy.optimize import brentq

from ..ground import schmidt
from ..ground import sweep as ground
from ..network.layout import EDGE, SITE
from ..network.message import BROKEN, NUMBER
from ..network.network import Messages, Network, Push
from ..response import Point, engine
from ..warm import sweep as warm
from .frequencies import Frequencies
from .propagators import Nambu
from .steps import Steps
from .walks import ByFrequency, Walks

# The size of the probing order, and the sweeps in which the rest of the tree adapts to it.
# A warm fit is damped, since its weak directions would drift by more than the order moves it.
_PROBE, _SWEEPS, _DAMPING = 0.03, 2, 1e-3
# By so much a mode counts for less in the probe, for each unit by which it is stiffer.
_SHARPNESS = 10.0
# In two dimensions Hartree's mass never quite vanishes at T > 0. A classical field has its
# Kosterlitz-Thouless transition where the self-energy falls this much faster than the mass grows.
_VORTEX_SLOPE = 5.1


def root_above(function: Callable[[float], float], low: float) -> float:
    """Of a function that falls through zero above `low`. Else `low`."""
    if not function(low) > 0:
        return low
    high = next((x for x in low + 0.02 * 2.0 ** np.arange(12) if function(x) < 0), None)
    return low if high is None else float(brentq(function, low, high, xtol=1e-12))  # pyright: ignore


def vortex_onset(self_energy: Callable[[float], float], gapless: float) -> float:
    """The mass at which vortices bind, from the static self-energy at each mass."""

    def too_steep(x: float) -> float:
        step = 0.01 * (x - gapless)
        return (self_energy(x) - self_energy(x + step)) / step - _VORTEX_SLOPE

    return root_above(too_steep, gapless + 1e-7)


def _swept(network: Network, messages: Messages) -> Messages:
    """Plainly, since the order must stay as it is, though it may be unstable."""
    layout = network.layout
    for _ in range(_SWEEPS):
        if layout.cold:
            edges = (
                schmidt.Schmidt.of(network, messages, x, schmidt.PRECISE) for x in layout.pools
            )
            states, turns = [None] * len(layout.by_node), [x.turn() for x in edges]
            messages = ground._swept(network, messages, turns, states, 1e-2 * schmidt.PRECISE)[0]
        else:
            messages = warm.stepped(network, messages, _DAMPING, 1e9)[0]
    return messages


def softest_field(
    network: Network, walks: Walks, steps: Steps, chosen: Bool[np.ndarray, " operator"]
) -> Push:
    """On the `chosen` operators. Modes that are about equally soft all take part."""
    space, sites = network.cell.space, walks.tiling.sites
    nambu = Nambu.of(space)
    real = np.kron(np.eye(sites.max() + 1)[sites], np.sign(nambu.own + nambu.back).T[:, chosen])
    matrix = (
        np.linalg.pinv(real) @ walks.matrix(steps.onward[:, :1], walks.uniform)[0, 0].real @ real
    )
    start = np.repeat(network.layout.links.sides == 0, chosen.sum())
    means = (expm(-_SHARPNESS * matrix) @ start).reshape(-1, chosen.sum())
    field = np.tensordot(means / abs(means).max(), space.operators[chosen], 1)
    return Push(-field - field.swapaxes(1, 2), 0 * network.cell.couplings)


def kept_moduli(network: Network) -> Int[np.ndarray, " charge"]:
    """Those of the true state, of which few levels may keep only the parity."""
    moduli = network.cell.space.moduli
    return np.where(network.moduli.min(axis=0) == BROKEN, BROKEN, np.where(moduli, moduli, NUMBER))


def _rates(steps: Steps, change: Steps) -> tuple[ByFrequency, ByFrequency]:
    """The squared size of the steps, and the share by which `change` moves them."""
    squares = (abs(steps.onward) ** 2).sum(axis=(0, 2, 3)) + 1e-300
    return squares, abs(np.real(steps.onward.conj() * change.onward).sum(axis=(0, 2, 3))) / squares


class Vertex(NamedTuple):
    """To first order, x times the probe's fluctuations add `x change` to the steps.

    F loses `cost x²` to the double counting. `change` has been cut down by `trust`. Part of the
    cost is a change in the weight of the mode, which drops out where that is gapless. There x is
    `critical` times as large.
    """

    change: Steps
    cost: float
    trust: float
    critical: float = 1.0

    @staticmethod
    def of(
        point: Point, walks: Walks, field: Push, rule: Frequencies, trust: float = 0.0
    ) -> "Vertex":
        (start, changes), network, links = point.tangent(field), point.network, walks.links
        if not np.isfinite(changes[EDGE]).all():
            raise np.linalg.LinAlgError("The tree does not follow a field.")
        charges = Nambu.of(network.cell.space).charges

        def steps(size: float) -> Steps:
            moved = start.moved(field, changes, size)
            return Steps.of(moved.network, _swept(moved.network, moved.messages), rule.omega)

        small = 1e-2 / (abs(changes[EDGE]).max() + 1e-300)
        ends = (start.moved(field, changes, x) for x in (small, -small))
        means = [engine(network).edge_means(x.network, x.messages, EDGE) for x in ends]
        size, plain = 2 * small * _PROBE / (abs(means[0] - means[1]).max() + 1e-300), steps(0.0)
        # The mean over the order's phase is a mask, if a charge turns it.
        is_kept = ~((charges[:, None] - charges) % kept_moduli(network)).any(axis=2)
        is_neutral = (
            field.hamiltonians * network.symmetry(SITE).allows(network.sites.charges)[:, 0]
        ).any()
        probes = [steps(x * size) for x in (1, -1)[: 1 + is_neutral]]
        *parts, centre = (np.mean(x, axis=0) for x in zip(*probes, strict=True))
        mean = Steps._make([*(x * is_kept for x in parts), centre if is_neutral else plain.means])

        order = np.zeros((links.n_sites, len(charges)))
        order[links.source] = probes[0].means - mean.means
        order = order[walks.tiling.sites].ravel()

        def curvature(matrix: Any, residue: Any) -> float:
            return order @ np.linalg.lstsq(residue, matrix @ order, rcond=1e-9)[0]

        old, new = ([y[0, 0].real for y in walks.parts(x, walks.uniform)] for x in (plain, mean))
        rise, alone = curvature(*new) - curvature(*old), curvature(np.eye(len(order)), old[1])
        # The factor takes the change of the matrix to that of n / ρ + ρ, as in `dressed`.
        n, growth = walks.branches, walks.growth(plain.onward) + 1e-300
        mass = curvature(new[0] - old[0], old[1])
        mass *= (n - growth**2) * (n + growth) / ((n - growth) * (n + 1) * growth)
        change, scale = (
            Steps._make(map(np.subtract, mean, plain)),
            1 / (abs(order).max() ** 2 + 1e-30),
        )
        # The static vertex stands for all the others. Near a first-order transition it vanishes
        # and they do not, so the feedback fades below half their mean.
        squares, rates = _rates(plain, change)
        weights = rule.weights * squares**2
        static = rise / (alone * growth + 1e-300) * (1 + 1 / n)
        excess = max(weights @ rates / (2 * weights.sum() + 1e-300) - static, 0.0)
        trust = trust or static**2 / (static**2 + excess**2 + 1e-300)
        cost = scale**2 * walks.share * rise / 4
        critical = np.clip(rise / (abs(mass) + 1e-300), 0.5, 2.0)
        return Vertex(Steps._make(trust * scale * x for x in change), cost, trust, critical)

    def opposite(self, other: "Vertex") -> "Vertex":
        """As far from this one as `other` is, on the other side."""
        pairs = zip(self.change, other.change, strict=True)
        return Vertex(
            Steps._make(2 * x - y for x, y in pairs), 2 * self.cost - other.cost, self.trust
        )

    def dressed(self, steps: Steps, walks: Walks, x: float) -> Steps:
        """A self-energy is linear in x, and the steps are not.

        With n branches, a step that grows by ρ has the inverse propagator n / ρ + ρ.
        """
        (squares, rates), n = _rates(steps, self.change), walks.branches
        growth = walks.growth(steps.onward) ** 2 * (squares / squares[0]).clip(max=1) / n
        shift = x * rates * (1 - growth)
        root = np.sqrt(np.maximum((1 + growth + shift) ** 2 - 4 * growth, 0.0))
        left = 2 / (1 + growth + shift + root)
        shares = x * (1 - growth) * left / (1 - growth * left)  # (1 - left) / rates
        pairs = zip(steps[:3], self.change, strict=False)
        return Steps._make([*(y + shares[:, None, None] * z for y, z in pairs), steps.means])

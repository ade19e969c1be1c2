"""What follows from a fixed point and its linearised sweep, at any temperature.

That is the slopes of the free energy, their derivatives, and the growth of a small disturbance.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._thermal.cell import Slopes
from .ground import linear as ground_linear
from .ground import sweep as ground
from .network.krylov import extreme_modes, summed_series
from .network.layout import EDGE, SITE, Nodes
from .network.message import BROKEN, Means, identity, is_awake, transposed
from .network.network import Changes, Messages, Moduli, Network, Push, moved, unchanged
from .warm import linear as warm_linear
from .warm import sweep as warm
from .warm.sender import star_of

# Of the linear systems: for values, and for the derivatives that are taken by differences.
_PRECISION, FINE = 1e-4, 1e-9
# The steps of a Krylov space, and how often it is built afresh.
_KRYLOV_STEPS, _RESTARTS = 60, 20
# A correction to a mode's factor is trusted up to this share, and not at all at twice as much.
_NEAR = 0.1


def engine(network: Network) -> ModuleType:
    return ground if network.layout.cold else warm


def linearised(
    network: Network, messages: Messages, moduli: Moduli | None = None, precision: float = FINE
) -> Any:
    """For changes that keep the charges up to `moduli`, by default those of `network`."""
    if network.layout.cold:
        return ground_linear.Linear(network, messages, 0.1 * precision)
    return warm_linear.Linear.about(network, messages, moduli)


def mirror_mean(network: Network, push: Push) -> Push:
    """Its part that keeps the cell Hermitian."""
    couplings = push.couplings + transposed(push.couplings[network.layout.links.reverse])
    return Push((push.hamiltonians + transposed(push.hamiltonians)) / 2, couplings / 2, push[2])


class Point:
    """A fixed point, or messages that are next to one."""

    def __init__(self, network: Network, messages: Messages) -> None:
        self.network, self.messages = network, messages

    @functools.cached_property
    def _tally(self) -> tuple[float, Push, Changes]:
        """F of the stars less the edges, and its slopes in the cell and in the messages."""
        network, layout, totals = self.network, self.network.layout, np.zeros(2)
        push = Push(0 * network.cell.hamiltonians, 0 * network.cell.couplings)
        in_messages = unchanged(self.messages)

        stars = (y for x in layout.nodes for y in layout.batches(x))
        terms = [(x, np.full(len(x.places), x.weight)) for x in stars]
        terms += [(network.edges(pool), -layout.copies[pool] / 2) for pool in layout.pools]

        def solved(term: tuple[Nodes, Any]) -> tuple:
            return engine(network).equilibrium(
                network, network.gather(self.messages, term[0]), term[0]
            )

        for (nodes, weights), (*values, found) in zip(
            terms, layout.each(solved, terms), strict=True
        ):
            totals += np.array(values) @ weights
            weighed = {axis: weights[:, None, None, None] * x for axis, x in enumerate(found)}
            network.scatter(self.messages, nodes, weighed, (in_messages, push))
        return totals[0], mirror_mean(network, push._replace(temperature=-totals[1])), in_messages

    @property
    def free_energy(self) -> float:
        return self._tally[0]

    @functools.cached_property
    def _linear(self) -> Any:
        return linearised(self.network, self.messages)

    def _following(self, precision: float) -> Push:
        """What the slopes gain as the messages follow. NaN if that has no solution.

        F is stationary in the exact messages, so its error is of second order in the compression.
        What a star shows of its site is off at first order, and these total slopes at second. At
        T = 0 F is stationary in the compressed messages too.
        """
        if self.network.layout.cold or not self.messages:
            return Push(*(0 * x for x in self._tally[1]))
        more, left = self._linear.following(self._tally[2], precision, _KRYLOV_STEPS, _RESTARTS)
        more = mirror_mean(self.network, more)
        return more if left <= _PRECISION else Push(*(np.nan * x for x in more))

    def _free_sites(self) -> tuple[Bool[np.ndarray, " site"], Any]:
        """Those without bonds that have several ground states, and the projector on these."""
        cell = self.network.cell
        levels, states = np.linalg.eigh(cell.hamiltonians)
        is_lowest = levels - levels[:, :1] <= self.network.rounding
        is_free = (cell.band() == 0) & self.network.layout.cold & (is_lowest.sum(axis=1) > 1)
        return is_free, (states * is_lowest[:, None] @ transposed(states))[is_free]

    def slopes(self, precision: float = _PRECISION) -> Slopes:
        """Kept within what a state can be. NaN where the messages cannot follow."""
        raw, more, network = self._tally[1], self._following(precision), self.network
        self.__dict__.pop("_linear", None)  # its eigenvectors are large
        # The response of a fading condensate diverges, and a rare state's can overshoot.
        is_diagonal = identity(raw.hamiltonians.shape[-1])
        sizes = (np.linalg.norm(x[0] * (1 - is_diagonal), axis=(1, 2)) for x in (raw, more))
        share = np.minimum(next(sizes) / (2 * next(sizes) + 1e-300), 1.0)[:, None, None]
        on_site = raw.hamiltonians + more.hamiltonians * np.where(is_diagonal, 1.0, share)
        on_site = np.where(is_diagonal, np.maximum(on_site, 0.0), on_site)
        entropy = np.maximum(-raw.temperature - more.temperature, 0.0)

        is_free, projectors = self._free_sites()  # a star holds only one of their states
        on_site[is_free] = projectors
        entropy = entropy + np.log(projectors.trace(0, 1, 2)).sum()
        bonds = 2 * (raw.couplings + more.couplings) / network.layout.links.copies[:, None, None]
        on_site = on_site / on_site.trace(0, 1, 2)[:, None, None]
        return Slopes(self.free_energy, on_site, bonds, entropy)

    def _freed(self, push: Push) -> "Point":
        """Without its charges, if `push` does not conserve them."""
        network, links = self.network, self.network.layout.links
        allowed = network.symmetry(SITE).allows(network.sites.charges)[:, 0]
        is_unlike = (network.moduli[links.source] != network.moduli[links.target]).any(axis=1)
        if push.hamiltonians[~allowed].any() or push.couplings[is_unlike].any():
            return Point(network.keeping(0 * network.moduli + BROKEN), self.messages)
        return self

    def tangent(self, push: Push) -> tuple["Point", Changes]:
        """This point in the basis of the changes with which its messages follow `push`."""
        if not self.messages:
            return self, []
        linear = self._freed(push)._linear
        source = linear.coordinates(linear.step(0 * linear.messages[EDGE].matrices, push)[EDGE])
        total, left = summed_series(
            lambda x: linear.coordinates(linear.step(linear.change(x))[EDGE]),
            source,
            FINE,
            _KRYLOV_STEPS,
            _RESTARTS,
        )
        changes = linear.step(linear.change(total if left <= _PRECISION else np.nan * total), push)
        return Point(linear.network, linear.messages), changes

    def moved(self, push: Push, changes: Changes, step: float) -> "Point":
        network = self.network.pushed(Push(*(step * x for x in push)))
        messages = moved(self.messages, changes, step)
        is_absent = ~self.network.cell.couplings.any(axis=(1, 2))
        if network.layout.cold and push.couplings[is_absent].any():  # its levels are still idle
            *_, last = ground.rounds(network, messages)
            messages = last.messages
        return Point(network, messages)

    def _size(self, push: Push, changes: Changes) -> float:
        """Of a change, as a share of what leaves the point nearly as it is."""
        network, cell = self.network, self.network.cell
        scale = cell.band().max() + network.heat or 1.0
        scale = scale if network.layout.cold else min(scale, 30 * network.heat)
        roots = np.sqrt(cell.energies + scale)
        sizes = [abs(push.hamiltonians / roots[:, None] / roots[..., None]).max()]
        sizes += [abs(push.couplings).max(initial=0.0) / scale]
        sizes += [] if network.layout.cold else [abs(push.temperature) / network.heat]
        return max(sizes + [abs(self._linear.coordinates(x)).max() for x in changes[:1]])

    def derivative(self, pushes: Sequence[Push], order: int | None = None) -> Push:
        """Of the slopes of F along each of `pushes`. It is symmetric in them and in its result.

        The messages follow by the linearised sweep. The slopes are explicit in those, so their
        differences have no noise of convergence.
        """
        if not pushes:
            return Push(*map(np.add, self._tally[1], self._following(FINE)))
        push, order = mirror_mean(self.network, pushes[0]), order or len(pushes)
        if not (length := max(abs(np.asarray(x)).max(initial=0.0) for x in push)):
            return push
        push = Push(*(x / length for x in push))
        start, changes = self.tangent(push)
        if not 0 < (size := self._size(push, changes)) < np.inf:
            return Push(*(size * 0 * x for x in push))
        step = (1e-13 + self.network.rounding) ** (1 / (order + 2)) / size
        ends = (start.moved(push, changes, x).derivative(pushes[1:], order) for x in (step, -step))
        found = Push(*((x - y) * length / (2 * step) for x, y in zip(*ends, strict=True)))
        found.hamiltonians[self._free_sites()[0]] = 0.0  # their jump is left out
        return found

    def modes(
        self, shift: Means, moduli: Moduli, precision: float, leeway: float = 0.0
    ) -> Float[np.ndarray, " 2"]:
        """The extreme factors by which a `shift` of the edges' operators grows from site to site.

        It keeps the charges up to `moduli`. The largest factor is found to `precision`, plus
        `leeway` times its distance from 1.
        """
        linear = linearised(self.network, self.messages, moduli, 1e-2 * precision + 1e-4 * leeway)
        matrices, charges = linear.messages[EDGE]
        kept, allowed = (
            x.symmetry(EDGE).allows(charges) for x in (self.network, self.network.keeping(moduli))
        )
        mask, start = allowed ^ kept if (allowed != kept).any() else kept, np.zeros(matrices.shape)
        awake = is_awake(matrices) if self.network.layout.cold else np.ones(charges.shape[:2])
        start[:, 1:] = shift[..., None, None] * awake[:, None, None] * identity(matrices.shape[-1])

        def sweep(x: Any) -> Any:
            return linear.coordinates(mask * linear.step(linear.change(x))[EDGE])

        # What the shift does to the next site has more of the leading mode than the shift itself.
        if not np.linalg.norm(first := sweep(linear.coordinates(start))) > 0:
            return np.zeros(2)
        factors, vectors = extreme_modes(sweep, first, len(shift), precision, leeway, mask is kept)
        for side in np.flatnonzero(abs(factors) > abs(factors).max() / 2):
            is_decided = leeway and abs(abs(factors[side]) - 1) > 2 * _NEAR
            if not (self.network.layout.cold or is_decided):
                change = linear.change(vectors[side])
                changes = [change, *linear.step(change)[1:]]
                found = Point(self.network.keeping(moduli), self.messages)._quotient(changes)
                share = np.nan_to_num(found / factors[side] - 1)
                factors[side] *= 1 + share * np.clip(2 - abs(share) / _NEAR, 0, 1)
        return factors

    def _quotient(self, changes: Changes) -> float:
        """Rayleigh's, from the curvature of F, which feels the compression at second order."""
        network, step = self.network, 1e-4 / abs(changes[EDGE]).max()
        above, below = (
            Point(network, moved(self.messages, changes, x))._tally[2] for x in (step, -step)
        )
        curvature = sum(map(np.vdot, changes, map(np.subtract, above, below))) / (2 * step)
        edges = network.edges(EDGE)
        own, partner = network.gather_changes(self.messages, edges, changes, None)
        across = star_of(network, network.gather(self.messages, edges), edges).response(
            partner, True
        )
        return 1 + curvature / (
            network.layout.links.copies @ (own * across).sum(axis=(1, 2, 3)) + 1e-300
        )

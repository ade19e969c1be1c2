"""The stars that send a batch of messages, and how those follow a change of their branches."""

import math
from typing import Any

import numpy as np

from ..network.layout import Nodes
from ..network.message import (
    Matrices,
    Means,
    Message,
    beside,
    centred,
    joined,
    padded,
    shared_out,
    slope,
    summed,
    swapped,
    total_charges,
    traced,
)
from ..network.network import LEAST_COUPLING, Changes, Messages, Network, Push
from .fit import Fit, Setting
from .pair import Pair
from .widening import IDLE_HEIGHT

# In units of T: a coupling of neutral operators whose effect heat still smooths.
_SMOOTH = 3.0


def star_of(network: Network, parts: list[Message], nodes: Nodes) -> Pair:
    """The legs, as one branch, beside the centre."""
    *legs, centre = parts
    nothing = np.zeros((*centre.matrices.shape[:2], 1, 1))
    symmetry = network.symmetry(nodes.pools[-1], nodes.places[:, -1])
    sectors = symmetry.sectors(total_charges([x.charges for x in parts]))
    around = summed([x.matrices for x in legs]) if legs else nothing
    return Pair(around, centre.matrices, network.heat, sectors)


def edge_means(network: Network, messages: Messages, pool: int) -> Means:
    """⟨O⟩ of each message beside its partner."""
    has_mean, edges = network.symmetry(pool).has_mean(), network.edges(pool)
    if not has_mean.any():
        return np.zeros(has_mean.shape)
    density = star_of(network, network.gather(messages, edges), edges).slope()[:, :1]
    return has_mean * (density * messages[pool].matrices[:, 1:]).sum(axis=(2, 3))


def settings(network: Network, messages: Messages) -> list[Setting]:
    """For each pool. The probe must attract, whatever the signs of the couplings.

    A V beyond a few T and all that changes the density is cut down, or the pair would jump to a
    density of its own.
    """
    found, is_charged = [], ~network.cell.space.is_neutral
    for pool in network.layout.pools:
        mean, strengths = edge_means(network, messages, pool), network.strengths(pool)
        most = (strengths * is_charged).max(axis=1, keepdims=True) + _SMOOTH * network.heat
        most = most + network.flipping
        probe = np.hypot(np.minimum(strengths, most), LEAST_COUPLING)
        symmetry, field = network.symmetry(pool), network.fields(pool, mean)
        found.append(Setting(mean, field, probe, symmetry, network.heat, network.rounding))
    return found


def _pulled_back(gradient: Matrices, field: Means) -> Matrices:
    """The transpose of centring a change."""
    new = gradient.copy()
    new[:, 1:] -= 2 * field[..., None, None] * gradient[:, :1]
    return new


class Sender:
    """A branch that has no more levels than its message is sent as it is, and needs no `fit`."""

    def __init__(
        self, network: Network, messages: Messages, nodes: Nodes, around: list[Setting]
    ) -> None:
        self.network, self.messages, self.nodes = network, messages, nodes
        (self.cut,) = nodes.outlets
        self.pool, self.places = network.sent(nodes, self.cut)
        self.message, whole = messages[self.pool].at(self.places), around[self.pool]
        symmetry = network.symmetry(self.pool, self.places)
        self.setting = Setting._make([*(x[self.places] for x in whole[:3]), symmetry, *whole[4:]])

        parts = network.gather(messages, nodes)
        self._legs = range(not self.cut, len(parts) - 1)
        self._sizes = [parts[x].levels for x in self._legs]
        self._centre, charges = parts[-1].matrices, [parts[x].charges for x in self._legs]
        self._behind = summed([parts[x].matrices for x in self._legs]) if charges else self._centre
        if self.cut:
            self._norms = np.ones((*self._centre.shape[:2], 1, 1))
            self._norms[:, 1:, 0, 0] = network.norms[self.places].diagonal(0, 1, 2)
            self.target = Message(self._behind / self._norms, total_charges(charges))
        elif charges:
            matrices = beside(self._centre, math.prod(self._sizes), 1)
            matrices[:, 0] = joined(self._behind, self._centre)
            self.target = Message(matrices, total_charges([*charges, parts[-1].charges]))
        else:
            self.target = parts[-1]
        is_exact = self.target.levels <= self.message.levels
        self.fit: Any = None if is_exact else Fit(self.message, self.target, self.setting)
        self.inverse: Any = None

    def copy(self, levels: int) -> Message:
        return padded(
            self.target, levels, IDLE_HEIGHT * self.network.heat + self.network.idle_height
        )

    def uncentred(self, change: Matrices) -> Matrices:
        return centred(change, None, -self.setting.field)

    def forward(self, changes: Changes, push: Push | None) -> Matrices:
        """The change of the messages that are sent. It needs the fit's `inverse` curvature."""
        parts = self.network.gather_changes(self.messages, self.nodes, changes, push)
        change = summed([parts[x] for x in self._legs]) if self._legs else parts[-1]
        if self.cut:
            change = change / self._norms
        elif self._legs:
            h = joined(self._centre, change, True)
            h = swapped(h, self._centre.shape[-1]) + joined(self._behind, parts[-1], True)
            change = beside(parts[-1], math.prod(self._sizes), 1)
            change[:, 0] = h
        if not self.fit:
            more = (0, self.message.levels - self.target.levels)
            return np.pad(change, ((0, 0), (0, 0), more, more))
        change = self.setting.mirrored(centred(change, None, self.setting.field))
        gradient = self.fit.both.response(change, first=True)
        if push and push.temperature:
            gradient = gradient + push.temperature * self.fit.warming
        return self.uncentred(self.inverse(gradient))

    def backward(self, slopes: Changes) -> tuple[dict[int, Matrices], float]:
        """The transpose of `forward`: the slopes in each branch, and in the temperature."""
        gradient, in_heat = slopes[self.pool][self.places], 0.0
        if self.fit:
            step = self.inverse(_pulled_back(gradient, -self.setting.field))
            in_heat = float(np.vdot(step, self.fit.warming))
            gradient = self.setting.mirrored(self.fit.both.response(step, first=False))
            gradient = _pulled_back(gradient, self.setting.field)
        gradient = gradient[..., : self.target.levels, : self.target.levels]
        centre, found = len(self.nodes.pools) - 1, {}
        if self.cut:
            gradient = gradient / self._norms
        elif self._legs:
            found[centre] = slope(gradient[:, 0], self._behind, first=False)
            found[centre][:, 1:] += traced(gradient[:, 1:], math.prod(self._sizes), 1)
            gradient = slope(gradient[:, 0], self._centre)
        else:
            found[centre] = gradient
        return found | dict(
            zip(self._legs, shared_out(gradient, self._sizes), strict=True)
        ), in_heat

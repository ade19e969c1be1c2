"""The bath of a few levels that is nearest to a larger branch.

Beside its mirror image in time a branch has the positive overlap ⟨X|Y⟩ = Tr exp(-βH). So the
nearest X to a target Y is a true minimum, of `F(X|Y) - F(X|X) / 2`. Both are centred: their mean
is taken off, and the mean field of their partner is put in.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..network.message import (
    Matrices,
    Means,
    Message,
    Symmetry,
    centred,
    identity,
    natural_sizes,
    total_charges,
    transposed,
)
from .pair import Pair

Form = Float[np.ndarray, "branch move move"]
# The softest direction of a message that responds, relative to its stiffest. And the least share
# of the metric that is left of a curvature.
_RESPONSIVE, _SOFTEST = 1e-6, 0.6


class Setting(NamedTuple):
    """How a batch of messages is compared with its targets.

    Attributes:
        probe: The coupling to the mirror image.
        rounding: The absolute error of an energy.
    """

    mean: Means
    field: Means
    probe: Means
    symmetry: Symmetry
    heat: float
    rounding: float

    def mirrored(self, matrices: Matrices) -> Matrices:
        """With the probe taken into the operators. This map is its own transpose."""
        image = transposed(matrices).copy()
        image[:, 1:] *= self.probe[..., None, None]
        return image

    def width(self) -> Float[np.ndarray, " branch"]:
        return self.heat + self.probe.max(axis=1)


class Fit:
    """A batch of messages beside their targets. Changes and slopes are of the centred forms."""

    def __init__(self, message: Message, target: Message, setting: Setting) -> None:
        self.setting, self.charges = setting, message.charges
        mean, field, _, symmetry, heat, _ = setting
        self.matrices = centred(message.matrices, mean, field)
        image = setting.mirrored(centred(target.matrices, mean, field))
        sectors = symmetry.sectors(total_charges([message.charges, -target.charges]))
        self.both = Pair(self.matrices, image, heat, sectors)
        self.sizes = natural_sizes(self.matrices, setting.width())

    @functools.cached_property
    def own(self) -> Pair:
        return Pair(self.matrices, self.setting.mirrored(self.matrices), self.setting.heat)

    def gradient(self) -> Matrices:
        return self.both.slope() - self.own.slope()

    @functools.cached_property
    def warming(self) -> Matrices:
        """The change of the gradient with the temperature."""
        return self.both.warming() - self.own.warming()

    def loss(self) -> Float[np.ndarray, " branch"]:
        return self.both.free_energy - self.own.free_energy / 2

    def _metric(self, entries: Int[np.ndarray, " move"]) -> Form:
        """The overlap of two changes to the message."""
        own, (count, _, n, _) = self.own, self.matrices.shape
        matrix, i, j = np.unravel_index(entries, self.matrices.shape[1:])
        density = np.asarray(own.density()).reshape(count, n, n, n, n)
        strength = 2 * self.setting.probe[:, matrix - 1] * (matrix > 0)
        contact = density[:, i[:, None], i, j[:, None], j] * (matrix[:, None] == matrix)
        return own.susceptibility(entries, across=1) + strength[:, None] * contact

    def curvature(self, allowed: Bool[np.ndarray, "..."]) -> "Curvature":
        is_free: Any = allowed.any(axis=0)
        is_free[0] = np.triu(is_free[0])
        entries, probe = np.flatnonzero(is_free), self.setting.probe
        # An operator that is weakly coupled is held no more stiffly than the others.
        scales = self.sizes * allowed
        scales[:, 1:] *= np.sqrt(probe.max(axis=1, keepdims=True) / probe)[..., None, None]
        scales = scales.reshape(len(scales), -1)[:, entries]
        metric = self._metric(entries) * scales[:, None] * scales[..., None]
        top = np.linalg.norm(metric, axis=(1, 2)) + 1e4 * self.setting.rounding
        return Curvature(entries, scales, metric, top)

    def responding(self, allowed: Bool[np.ndarray, "..."]) -> "Inverse":
        """The inverse of the whole curvature, of which the metric is the part at a perfect fit.

        The metric alone is safer for a search, but would misplace a transition by 2%.
        """
        entries, scales, metric, top = self.curvature(allowed)
        values, axes = np.linalg.eigh(metric)
        axes = scales[..., None] * axes / np.sqrt(abs(values) + _RESPONSIVE * top[:, None])[:, None]
        own, both = (x.susceptibility(entries, within=1) for x in (self.own, self.both))
        values, turn = np.linalg.eigh(transposed(axes) @ (own - both) @ axes)
        axes = axes @ turn / np.sqrt(np.maximum(abs(1 + values), _SOFTEST))[:, None]
        return Inverse(entries, axes @ transposed(axes))


class Curvature(NamedTuple):
    """Of a fit, along the allowed entries of its message and in their natural `scales`."""

    entries: Int[np.ndarray, " move"]
    scales: Float[np.ndarray, "branch move"]
    metric: Form
    top: Float[np.ndarray, " branch"]

    def inverse(self, damping: Any) -> "Inverse":
        shift = (damping * self.top)[:, None, None] * identity(len(self.entries))
        inverse = np.linalg.inv(self.metric + shift)
        return Inverse(self.entries, inverse * self.scales[:, None] * self.scales[..., None])

    def distance(self, change: Matrices) -> Float[np.ndarray, " branch"]:
        """How far a change moves each message, as the root of an energy."""
        both_ways = change.copy()
        both_ways[:, 0] *= 2 - identity(change.shape[-1])
        step = both_ways.reshape(len(change), -1)[:, self.entries] / (
            self.scales + (self.scales == 0)
        )
        return np.sqrt(abs(np.vecdot(step, (self.metric @ step[..., None])[..., 0])))


class Inverse(NamedTuple):
    entries: Int[np.ndarray, " move"]
    matrix: Form

    def __call__(self, gradient: Matrices) -> Matrices:
        """The step down `gradient`. This map is symmetric."""
        step = np.zeros((len(gradient), gradient[0].size))
        forces = gradient.reshape(step.shape)[:, self.entries, None]
        step[:, self.entries] = -(self.matrix @ forces)[..., 0]
        step = step.reshape(gradient.shape)
        step[:, 0] = (step[:, 0] + transposed(step[:, 0])) / 2
        return step

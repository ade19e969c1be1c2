"""The first and second derivatives of f in the bath, on the whole star."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._thermal.gibbs import Spectrum, response_kernel
from ..network import message
from ..network.message import natural_sizes, swapped, transposed
from ..whole_star import irreps
from ..whole_star.branches import Branch, Square, branch
from ..whole_star.star import Star, summed_baths

Moves = Float[np.ndarray, "move 2 level level"]
Form = Float[np.ndarray, "move move"]
Elements = Float[np.ndarray, "move state occupied"]
# Relative to the stiffest change of a bath, one that only turns its basis.
SOFT = 1e-10


def rounding(star: Star) -> float:
    """The absolute error of an energy, which high levels of a site raise."""
    return 1e-15 * (star.energies.max() + 1)


@functools.cache
def unit_moves(levels: int) -> Moves:
    """A basis of the changes to a bath: symmetric ones of h, and any of b."""
    moves = np.eye(2 * levels**2).reshape(-1, 2, levels, levels)
    moves[:, 0] = (moves[:, 0] + transposed(moves[:, 0])) / 2
    return moves[np.append(np.tri(levels, dtype=bool).T, np.ones(levels**2, bool))]


@functools.lru_cache(maxsize=32)
def _collective_moves(diagram: irreps.Diagram) -> Moves:
    """`unit_moves`, made on all the baths at once."""
    return np.stack([summed_baths(x, diagram) for x in unit_moves(len(diagram))])


def _slopes(density: Square, moves: Moves, second: Branch, J: float) -> Float[np.ndarray, " move"]:
    """Of the free energy of two branches, along moves of the first."""
    partner = branch(second[0], J * second[1])
    return np.tensordot(moves, message.slope(density[None], partner[None])[0], 3)


def gradient(star: Star, bath: Branch) -> Float[np.ndarray, " move"]:
    """Of f / c along `unit_moves`."""
    (whole, edge), levels = star.equilibria(bath), bath.shape[-1]
    on_star = sum(
        _slopes(swapped(x[None], star.site_levels)[0], _collective_moves(y), star.site, star.J)
        for x, y in zip(whole.densities, star.diagrams(levels), strict=True)
    )
    return on_star / star.c - _slopes(edge.densities[0], unit_moves(levels), bath, star.J)


def _elements(spectrum: Spectrum, vectors: Any, moves: Moves, second: Branch, J: float) -> Elements:
    """Of the change in H that each move makes. `vectors` has the moved branch's axis first."""
    (n, m, _), occupied = vectors.shape, max(1, int(np.sum(spectrum.weights > 1e-16)))
    partners = np.stack([np.eye(m), -J * second[1].T, -J * second[1]])
    changes = np.concatenate([moves, transposed(moves[:, 1:])], axis=1).swapaxes(1, 2)
    states = (partners[:, None] @ vectors[..., :occupied]).reshape(3 * n, -1)
    applied = changes.reshape(len(moves) * n, -1) @ states
    return vectors.reshape(n * m, -1).T @ applied.reshape(len(moves), n * m, occupied)


def _means(found: Elements, spectrum: Spectrum) -> Float[np.ndarray, " move"]:
    return found.diagonal(0, 1, 2) @ spectrum.weights[: found.shape[-1]]


def _kubo_sum(star: Star, spectrum: Spectrum, first: Elements, second: Elements, mean: Any) -> Form:
    """Connected, for two sets of operators that have the same `mean`."""
    shift = mean[:, None, None] * np.eye(*first.shape[1:])
    weighed = (first - shift) * response_kernel(spectrum, first.shape[-1], star.temperature)
    return weighed.reshape(len(first), -1) @ (second - shift).reshape(len(second), -1).T


def _edge(star: Star, bath: Branch, moves: Moves, mirror: bool) -> tuple[Any, Form, Form]:
    """The slopes of F beside the bath's like or its mirror image, and minus its second derivatives.

    Those are first with one derivative in each branch, and then with both in one.
    """
    n, second = bath.shape[-1], transposed(bath) if mirror else bath
    spectrum = star.pair_spectrum(bath, second)
    vectors = spectrum.vectors.reshape(n, n, -1)
    # Exchanging the branches, with their images if mirrored, is a symmetry.
    here, there = (
        _elements(spectrum, x, moves, second, star.J) for x in (vectors, vectors.swapaxes(0, 1))
    )
    mean, changes = _means(here, spectrum), moves[:, 1]
    pairs = spectrum.density().reshape(n, n, n, n).swapaxes(1, 2).reshape(n * n, n * n)
    others = (changes if mirror else transposed(changes)).reshape(-1, n * n) @ pairs.T
    contact = 2 * star.J * changes.reshape(-1, n * n) @ others.T
    mixed = _kubo_sum(star, spectrum, here, there, mean) + contact
    return mean, (mixed + mixed.T) / 2, _kubo_sum(star, spectrum, here, here, mean)


class Landscape(NamedTuple):
    """The derivatives of f / c along those of `unit_moves` that are at `places`.

    Attributes:
        pairing: The edge's form on two changes. The Hessian is `pairing (1 - Λ)`, with Λ the
            linearised recursion.
        metric: The overlap of two changes to the bath, beside its mirror image.
        eigenvalues: Of the metric on changes of natural size, softest first.
        axes: Its eigenvectors, of natural size. Those along which f is flat are zero.
        whitening: The same, of unit length in the metric.
    """

    places: Any
    gradient: Float[np.ndarray, " move"]
    hessian: Form
    pairing: Form
    metric: Form
    eigenvalues: Float[np.ndarray, " direction"]
    axes: Float[np.ndarray, "move direction"]
    whitening: Float[np.ndarray, "move direction"]

    @staticmethod
    def of(star: Star, bath: Branch, allowed: Bool[np.ndarray, "2 level level"]) -> "Landscape":
        levels, width = bath.shape[-1], np.array([1 / star.temperature.beta + star.J])
        entries = unit_moves(levels).reshape(-1, bath.size).argmax(axis=1)
        places = np.flatnonzero(allowed.ravel()[entries])
        moves, sizes = (
            unit_moves(levels)[places],
            natural_sizes(bath[None], width).ravel()[entries[places]],
        )

        spectra, blocks = star.spectra(bath), []
        for diagram, spectrum in zip(star.diagrams(levels), spectra, strict=True):
            vectors = spectrum.vectors.reshape(star.site_levels, -1, len(spectrum.energies))
            together = _collective_moves(diagram)[places]
            blocks.append(_elements(spectrum, vectors.swapaxes(0, 1), together, star.site, star.J))
        mean = sum(map(_means, blocks, spectra))
        on_star = sum(_kubo_sum(star, x, y, y, mean) for x, y in zip(spectra, blocks, strict=True))
        on_edge, pairing, own = _edge(star, bath, moves, mirror=False)

        metric = _edge(star, bath, moves, mirror=True)[1]
        values, axes = np.linalg.eigh(metric * sizes * sizes[:, None])
        is_stiff = values > SOFT * values[-1] + 10 * rounding(star)
        axes = axes * sizes[:, None] * is_stiff
        whitening = axes / np.sqrt(np.where(is_stiff, values, 1.0))
        derivatives = mean / star.c - on_edge, own + pairing - on_star / star.c
        return Landscape(places, *derivatives, pairing, metric, values.clip(0), axes, whitening)

    def inverse(self) -> Form:
        """Of the Hessian, where f is curved."""
        curvatures, axes = np.linalg.eigh(self.whitening.T @ self.hessian @ self.whitening)
        is_curved = abs(curvatures) > 1e-13 * abs(curvatures).max()
        axes = self.whitening @ axes[:, is_curved]
        return axes / curvatures[is_curved] @ axes.T

"""How a disturbance travels from site to site, within the ansatz.

A source on one site changes the bath that it shows to its neighbour, by δh, δb and δb† at the
source's frequency. The edge and the star, expanded to second order in these, give a transfer
matrix, whose powers are the density matrix.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg, sparse

from ..._thermal import kubo
from ..whole_star import irreps
from ..whole_star.branches import Branch, attached, branch
from ..whole_star.star import Star

_EXACT_FREQUENCIES, _TAIL_NODES = 16, 40


def _applied(partner: np.ndarray, J: float, irrep: irreps.Irrep, states: np.ndarray) -> np.ndarray:
    """The transposed operators that δh, δb and δb† multiply, on states of partner and baths."""
    size, count = irrep.dimension, irrep.generators.max() + 1
    entries = irrep.values, (irrep.generators * size + irrep.columns, irrep.rows)
    generators = sparse.csr_array(entries, shape=(count * size, size))
    shaped = states.reshape(len(partner), size, -1)
    moved = np.stack([(generators @ x).reshape(count, size, -1) for x in shaped], axis=1)
    hops = (-J * np.einsum("ij,gjsm->gism", x, moved) for x in (partner, partner.T))
    return np.concatenate([moved, *hops]).reshape(3 * count, *states.shape)


class Modes(NamedTuple):
    """The response at distance d is `amplitudes @ factors ** (d - 1)`."""

    factors: Complex[np.ndarray, " mode"]
    amplitudes: Complex[np.ndarray, " mode"]


def _on_slow_index(matrices: Any, states: np.ndarray) -> np.ndarray:
    return np.stack([(x @ states.reshape(len(x), -1)).reshape(states.shape) for x in matrices])


class Response(abc.ABC):
    """The expansion about one bath, whose changes are told apart by their effect on `probe`."""

    def __init__(self, star: Star, bath: Branch, probe: Branch) -> None:
        self.c, self.J, self.beta = star.c, float(star.J), float(star.temperature.beta)
        self.levels = levels = bath.shape[-1]
        self.energies, edge = np.linalg.eigvalsh(bath[0]), star.pair_spectrum(probe, bath)
        places = np.arange(3 * levels**2).reshape(3, levels, levels)
        self.transposed = places[[0, 2, 1]].swapaxes(1, 2).ravel()
        self.one, states = irreps.irrep((1,) + (0,) * (levels - 1)), kubo.occupied(edge)
        moves = self._on_first(bath, states), self._on_last(probe, states)
        self.edge = [kubo.transitions(edge, np.concatenate(moves))]
        density = edge.density().reshape((levels,) * 4).swapaxes(1, 2)
        hop = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
        self.contact = self.J * np.kron(hop, density.reshape(levels**2, -1))

    def _on_last(self, partner: Branch, states: np.ndarray) -> np.ndarray:
        return _applied(partner[1], self.J, self.one, states)

    def _on_first(self, partner: Branch, states: np.ndarray) -> np.ndarray:
        def swapped(x: np.ndarray, slow: int) -> np.ndarray:
            return x.reshape(*x.shape[:-2], slow, -1, x.shape[-1]).swapaxes(-3, -2).reshape(x.shape)

        return swapped(self._on_last(partner, swapped(states, self.levels)), partner.shape[-1])

    @abc.abstractmethod
    def _through_a_site(self, omega: float, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """The transfer matrix, source and sink. `own` is the edge's response to one bath."""

    def _paired(self, omega: float) -> tuple[np.ndarray, ...]:
        """Two matrices between which the edge's pairing is 1, and its response to one bath."""
        n, transposed = len(self.transposed), self.transposed
        edge = kubo.correlations(self.edge, np.append(transposed, n + transposed), omega, self.beta)
        pairing = edge[:n, n:] + self.contact
        # A change of basis that depends on time alters nothing, and `pairing` is singular along it.
        lengths = np.abs(np.diag(edge[n:, n:][transposed])) + np.abs(self.contact).max(axis=1)
        scale = (lengths + 1e-30) ** -0.5
        # LAPACK's default driver can fail to converge on so many null directions.
        left, values, right = linalg.svd(pairing * scale * scale[:, None], lapack_driver="gesvd")
        kept = values > 1e-9 * values[0]
        left = (left[:, kept].conj() * scale[:, None] / np.sqrt(values[kept])).T
        return left, right[kept].conj().T * scale[:, None] / np.sqrt(values[kept]), edge[n:, n:]

    def modes(self, omega: float) -> Modes:
        left, right, own = self._paired(omega)
        transfer, source, sink = self._through_a_site(omega, own)
        factors, vectors = np.linalg.eig(left @ transfer @ right)
        shares = np.linalg.solve(vectors, left @ source[:, 0])
        return Modes(factors, sink[0] @ right @ vectors * shares)

    def _frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """A rule for T Σ_ω over ω ≥ 0: the first terms as they are, and the rest as an integral."""
        spacing = 2 * np.pi / self.beta
        first = spacing * np.arange(_EXACT_FREQUENCIES if spacing else 0)
        lowest = spacing * (_EXACT_FREQUENCIES - 0.5)
        nodes, weights = np.polynomial.legendre.leggauss(_TAIL_NODES)
        ratio = (1 + nodes) / (1 - nodes)
        scale = lowest + self.J + np.median(self.energies - self.energies[0]) / 2
        tail = scale * weights * 4 * ratio / (1 - nodes) ** 2 / np.pi
        omega = np.append(first, lowest + scale * ratio**2)
        return omega, np.append(np.where(first > 0, 2, 1) / self.beta, tail)

    def connected(self, farthest: int) -> Float[np.ndarray, " distance"]:
        """ρ_d - ⟨a⟩² for d from 1 to `farthest`."""
        steps, total = np.arange(farthest), np.zeros(farthest)
        factors, amplitudes = map(np.abs, self.modes(0.0))
        # Where `pairing` nearly vanishes, modes of next to no weight seem to outlast the real ones.
        slowest = 1.05 * factors[amplitudes > 0.01 * amplitudes.max()].max()
        for omega, weight in zip(*self._frequencies(), strict=True):
            factors, amplitudes = self.modes(omega)
            factors = np.where(np.abs(factors) > slowest, 0.0, factors)
            total += weight * (amplitudes @ factors[:, None] ** steps).real
        return total


class StationaryResponse(Response):
    """From the second derivatives of f on the whole star."""

    def __init__(self, star: Star, bath: Branch) -> None:
        super().__init__(star, bath, probe=bath)
        self.star, a = [], star.site[1]
        for diagram, spectrum in zip(star.diagrams(self.levels), star.spectra(bath), strict=True):
            states = kubo.occupied(spectrum)
            if states.size:
                moves = _applied(a, self.J, irreps.irrep(diagram), states)
                applied = np.concatenate([moves, _on_slow_index((a.T, a), states)])
                self.star.append(kubo.transitions(spectrum, applied))
        self.star = [kubo.merged(self.star)]

    def _whole_star(self, omega: float) -> np.ndarray:
        """Among the changes of all baths at once, followed by a and a†."""
        n = len(self.transposed)
        return kubo.correlations(
            self.star, np.append(self.transposed, [n + 1, n]), omega, self.beta
        )

    def _through_a_site(self, omega: float, own: np.ndarray) -> tuple[np.ndarray, ...]:
        n, c, star = len(self.transposed), self.c, self._whole_star(omega)
        return (star[:n, :n] / c - own) / (c - 1), star[:n, [n + 1, n]] / c, star[n:, :n] / c


class CompressedResponse(Response):
    """From the recursion, whose every step is fitted beside the bath's mirror image.

    `middle` stands for a site with all its neighbours but the two on the path.
    """

    def __init__(self, star: Star, bath: Branch, middle: Branch) -> None:
        image = bath.swapaxes(1, 2)
        super().__init__(star, bath, probe=image)
        behind, unit = attached(middle, bath, star.J), np.eye(self.levels)
        a, before = np.kron(unit, behind[1]), branch(*(np.kron(unit, x) for x in middle))

        def transitions(first: Branch, with_probe: bool) -> list[kubo.Transitions]:
            spectrum = star.pair_spectrum(first, behind)
            states = kubo.occupied(spectrum)
            probed = [self._on_first(behind, states)] if with_probe else []
            moves = [*probed, self._on_last(before, states), _on_slow_index((a.T, a), states)]
            return [kubo.transitions(spectrum, np.concatenate(moves))]

        self.sending, self.receiving = transitions(image, True), transitions(bath, False)

    def _through_a_site(self, omega: float, own: np.ndarray) -> tuple[np.ndarray, ...]:
        n = len(self.transposed)
        first, rest = np.s_[:n], np.s_[n:]
        ends = np.append(self.transposed, [n + 1, n])
        sent = kubo.correlations(
            self.sending, np.append(self.transposed, n + ends), omega, self.beta, first, rest
        )
        received = kubo.correlations(self.receiving, ends, omega, self.beta, rest, first)
        return sent[:, :n], sent[:, [n + 1, n]], received

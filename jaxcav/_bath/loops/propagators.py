"""Connected propagators ⟨A(τ) B†(0)⟩ between the branches of one star, by Kubo's formula."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._model.general import parities
from ..._thermal import kubo
from ..._thermal.cell import SiteSpace
from ..._thermal.gibbs import Spectrum
from ..ground import schmidt
from ..network.layout import Nodes
from ..network.message import transposed
from ..network.network import Messages, Network
from ..warm.sender import star_of

_KRYLOV_DEPTH = 14


class Nambu(NamedTuple):
    """The operators of a site, followed by those of their transposes that are new.

    Attributes:
        own, back: Each operator, and its transpose, in terms of these.
        charges: What each of these removes.
    """

    own: Float[np.ndarray, "operator nambu"]
    back: Float[np.ndarray, "operator nambu"]
    charges: Int[np.ndarray, "nambu charge"]

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def of(space: SiteSpace) -> "Nambu":
        signs, removed = parities(space.operators), space.operator_charges
        units = np.eye(len(signs))
        own, back = (
            np.hstack([x, y[:, signs == 0]])
            for x, y in ((units, 0 * units), (np.diag(signs), units))
        )
        return Nambu(own, back, np.vstack([removed, -removed[signs == 0]]))

    def operators(self, given: Float[np.ndarray, "operator n n"]) -> Float[np.ndarray, "nambu n n"]:
        return np.concatenate([given, transposed(given)[self.back[:, len(given) :].any(axis=1)]])

    def couplings(self, g: Float[np.ndarray, "... operator operator"]) -> Any:
        """Γ in `-A†(source) Γ A(target)`."""
        return self.own.T @ transposed(g) @ self.own + self.back.T @ transposed(g) @ self.back


def _on_axis(matrices: Any, states: Any, axis: int) -> Any:
    """Each of `matrices` on each of `states`, whose first axis counts them."""
    return np.moveaxis(np.tensordot(matrices, states, (2, axis + 1)), 1, axis + 2)


def _cold(network: Network, messages: Messages, nodes: Nodes, operators: list[Any]) -> tuple:
    """The states that the operators excite, from a block Krylov space."""
    stars = schmidt.stars_of(network, messages, nodes)
    (energy,), ground = schmidt.ground_of(network, stars, nodes, 1e-2 * schmidt.PRECISE)

    def summed(matrices: Any, axis: int) -> Any:
        if axis == len(stars.tables):
            return _on_axis(matrices, ground, axis)
        table = stars.tables[axis]
        parts = matrices.reshape(len(matrices), *[1] * (ground.ndim - 1), *matrices.shape[1:])
        return table.merged(parts @ table.split(ground.swapaxes(axis + 1, -2))).swapaxes(
            axis + 2, -2
        )

    applied = np.concatenate([summed(transposed(x), k) for k, x in enumerate(operators)])
    basis, images = ground.reshape(1, -1), [energy * ground.reshape(1, -1)]
    block = applied = applied.reshape(len(applied), -1)
    for _ in range(_KRYLOV_DEPTH):
        for _ in range(2):
            block = block - block @ basis.T @ basis
        _, values, block = np.linalg.svd(block, full_matrices=False)
        if not len(block := block[values > 1e-7]):
            break
        basis = np.vstack([basis, block])
        images.append(
            block := np.reshape(stars.apply(block.reshape(1, -1, *stars.shape)), block.shape)
        )
    levels, vectors = np.linalg.eigh(basis[1:] @ np.vstack(images)[1:].T)
    vectors = np.vstack([basis[:1], vectors.T @ basis[1:]]).T
    levels = np.append(0.0, np.maximum(levels - energy, 1e-12))
    return Spectrum._make([levels, vectors, 1.0 * (levels == 0)]), applied[..., None]


def _warm(network: Network, messages: Messages, nodes: Nodes, operators: list[Any]) -> tuple:
    star = star_of(network, network.gather(messages, nodes), nodes)
    spectrum = Spectrum._make([star.levels[0], np.asarray(star.vectors[0]), star.weights[0]])
    states = kubo.occupied(spectrum).T.reshape(-1, *(x.shape[-1] for x in operators))
    applied = np.concatenate([_on_axis(transposed(x), states, k) for k, x in enumerate(operators)])
    return spectrum, transposed(applied.reshape(len(applied), len(states), -1))


def propagators(
    network: Network, messages: Messages, nodes: Nodes, omega: Float[np.ndarray, " frequency"]
) -> tuple[Complex[np.ndarray, "axis axis frequency nambu nambu"], Float[np.ndarray, "axis nambu"]]:
    """And the means. Like legs on one axis count as the sum of their operators."""
    nambu, pools = Nambu.of(network.cell.space), (*messages, network.sites)
    ends = zip(nodes.pools, nodes.places[0], strict=True)
    operators = [nambu.operators(pools[x].matrices[y, 1:]) for x, y in ends]
    solved = (_cold if network.layout.cold else _warm)(network, messages, nodes, operators)
    # Transposing takes the list of a branch's operators into itself, up to signs.
    turn = np.kron(
        np.eye(len(operators)), np.sign(nambu.own.T @ nambu.back + nambu.back.T @ nambu.own)
    )
    found = kubo.transitions(*solved)
    green = kubo.green(found, turn, omega, float(network.cell.temperature.beta))
    shape = len(operators), len(operators[0])
    return green.reshape(-1, *shape, *shape).transpose(1, 3, 0, 2, 4), found.means.reshape(shape)

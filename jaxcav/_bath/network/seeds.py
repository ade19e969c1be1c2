"""Where a search starts: from the levels of the sites in a mean field, or from earlier edges."""

import numpy as np
from jaxtyping import Float

from .layout import BLOCK, EDGE, SITE
from .message import (
    BROKEN,
    PARITY,
    Means,
    Message,
    centred,
    coupled,
    diagonalised,
    energies,
    identity,
    transposed,
)
from .network import Messages, Network

SiteMeans = Float[np.ndarray, "site operator"]

# In units of T: the height of a level that heat leaves empty.
_EMPTY = 7.0


def from_sites(network: Network, means: SiteMeans, levels: int) -> Message:
    """For each edge, the lowest levels of its site in the field of all neighbours."""
    matrices, charges = network.sites
    sites = Message(centred(matrices, None, network.cell.fields(means)), charges)
    source = network.layout.links.source
    matrices, charges = diagonalised(sites, network.symmetry(SITE)).at(source)
    field = network.fields(EDGE, means[source])
    return Message(centred(matrices[..., :levels, :levels], None, -field), charges[:, :levels])


def in_use(network: Network, edges: Message) -> Message:
    """A third level that no hop reaches from those that heat fills becomes a twin of the second.

    A dilute gas needs two levels for the band of one boson, and no fit can change a charge.
    """
    (matrices, charges), gaps = map(np.copy, edges), energies(edges.matrices)
    operators, is_filled = abs(matrices[:, 1:]), gaps < _EMPTY * network.heat
    is_joined = (operators[..., 2, :] + operators[..., 2]).any(axis=1) | (np.arange(3) == 2)
    rows = ~(is_joined & is_filled).any(axis=1)
    twin = np.array([[1, 0, 0], [0, 1, 0], [0, 0.3, 0]])
    matrices[rows, 1:], charges[rows, 2] = twin @ matrices[rows, 1:] @ twin.T, charges[rows, 1]
    matrices[rows, 0, 2, 2] = matrices[rows, 0, 1, 1] + network.strongest[EDGE][rows]
    return Message(matrices, charges)


def with_blocks(network: Network, edges: Message, means: SiteMeans) -> Messages:
    """A block fluctuates at first as one of its edges does, about the mean of them all."""
    if len(network.layout.pools) < 2:
        return (edges,)
    (blocks, links, _), (on_edges, on_blocks) = network.layout.members, network.carried(means)
    inward = links[np.unique(blocks, return_index=True)[1]]
    places = np.column_stack([inward, network.layout.links.reverse[inward]]).ravel()
    matrices = centred(edges.matrices, on_edges, network.fields(EDGE, on_edges))[places]
    coupling = network.cell.couplings[inward]
    left, _, right = np.linalg.svd(coupling + 1e-12 * identity(coupling.shape[-1]))
    matrices[::2] = coupled(matrices[::2], left @ right)
    matrices = centred(matrices, -on_blocks, -network.fields(BLOCK, on_blocks))
    return edges, network.symmetry(BLOCK).imposed(Message(matrices, edges.charges[places]))


def with_means(network: Network, messages: Messages, means: SiteMeans) -> Messages:
    """With `means` added to the operators."""
    found: list[Means] = network.carried(means)
    return tuple(
        Message(centred(x.matrices, -y, 0 * y), x.charges)
        for x, y in zip(messages, found, strict=True)
    )


def fitted_to(network: Network, messages: Messages, means: SiteMeans) -> Messages:
    """From those of fewer levels. More levels only add junctions, so as many are the same ones."""
    edges, *blocks = messages
    edges = network.symmetry(EDGE).imposed(edges)
    if blocks and len(blocks[0].matrices) == len(network.norms):
        return edges, network.symmetry(BLOCK).imposed(blocks[0])
    return with_blocks(network, edges, means)


def with_parities(network: Network, messages: Messages) -> Messages:
    """With a parity on each level, for the charges that `network` keeps and they do not have.

    An operator joins levels of unlike parity, so the signs of the lowest mode of its squared
    elements sort them.
    """
    found, signs = [], 2 * (network.cell.space.operator_charges % PARITY) - 1
    for pool, message in enumerate(messages):
        symmetry = network.symmetry(pool)
        had = np.where(message.charges.any(axis=1), symmetry.moduli, BROKEN)
        matrices, charges = diagonalised(message, symmetry._replace(moduli=had))
        joins = np.einsum("mk,bmij->bkij", signs, matrices[:, 1:] ** 2)
        joins = (joins + transposed(joins)) * (1 - identity(message.levels))
        parities = transposed(np.linalg.eigh(joins)[1][..., 0] > 0)
        found.append(
            symmetry.imposed(Message(matrices, np.where(had[:, None] == BROKEN, parities, charges)))
        )
    return tuple(found)

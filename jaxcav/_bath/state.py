"""The messages of a solution, as users hold them and as files store them."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._files.records import stored
from .._support.precision import known
from .._thermal.cell import Cell
from .network.layout import EDGE
from .network.message import Message, diagonalised
from .network.network import Messages, Network


@stored("BathAnsatz")
class BathAnsatz(eqx.Module):
    """A cavity branch as a system of a few levels.

    Attributes:
        h: The energies of the levels. A common shift drops out.
        b: The real matrix that takes the place of the operator a.
    """

    h: Float[Array, " level"]
    b: Float[Array, "level level"]

    @property
    def levels(self) -> int:
        return self.h.shape[-1]


@stored("GraphBaths")
class GraphBaths(eqx.Module):
    """The messages of any other cell than one site with one operator.

    Attributes:
        pools: `edges` and `blocks`, where there are any: their `h`, `operators` and `charges`. Of
            a file that has one charge on a level, only the edges' matrices are read.
        periods: Up to which each site conserves each charge.
        is_uniform: One site stands for a whole lattice.
    """

    levels: int = eqx.field(static=True)
    pools: dict[str, dict[str, Any]]
    periods: Int[Any, "site charge"]
    is_uniform: bool = eqx.field(static=True)


@stored("Rung")
class SavedRung(NamedTuple):
    """What unfinished checkpoints of format 1 may hold. Such a run starts its ladder afresh."""

    estimates: Any
    ansatz: BathAnsatz
    verdict: Any
    residual: Any
    steps: Any


_POOLS = "edges", "blocks"


def state_of(
    network: Network, messages: Messages, unit: float, is_plain: bool
) -> BathAnsatz | GraphBaths:
    """A `BathAnsatz` if `is_plain`."""
    if is_plain:
        # Only all the levels of its site give the dimer its excited states too.
        edges = network.sites if network.layout.is_exact else messages[EDGE]
        ((h, b),) = diagonalised(
            edges._replace(matrices=np.nan_to_num(edges.matrices)), network.symmetry(EDGE)
        ).matrices
        return BathAnsatz(np.diag(h) * unit, b)  # pyright: ignore[reportArgumentType]
    pools = ({"h": x[:, 0] * unit, "operators": x[:, 1:], "charges": y} for x, y in messages)
    is_uniform = not network.layout.links.is_finite and len(network.moduli) == 1
    return GraphBaths(
        network.layout.levels[EDGE],
        dict(zip(_POOLS, pools, strict=False)),
        network.moduli,
        is_uniform,
    )


def blank_messages(network: Network) -> Messages:
    (matrices, _), charges, layout = (
        network.sites.matrices.shape[1:3],
        network.moduli.shape[1],
        network.layout,
    )
    shapes = ((len(layout.reverse[x]), layout.levels[x]) for x in layout.pools)
    return tuple(
        Message(np.zeros((k, matrices, n, n)), np.zeros((k, n, charges), int)) for k, n in shapes
    )


def edges_of(state: Any, cell: Cell, unit: float) -> Message | None:
    """Those of a solution's state, without charges, if it is of a cell like this one."""
    if not isinstance(state, BathAnsatz | GraphBaths) or (state := known(state)) is None:
        return None
    if isinstance(state, BathAnsatz):
        if state.h.ndim != 1:
            return None
        h, operators, is_uniform = np.diag(state.h)[None], state.b[None, None], True
    elif edges := state.pools.get("edges"):
        h, operators, is_uniform = edges["h"], edges["operators"], state.is_uniform
    else:
        return None
    places = (
        np.zeros(len(cell.topology), int)
        if is_uniform and not cell.topology.is_finite
        else np.s_[:]
    )
    if h.ndim != 3 or operators[places].shape[:2] != cell.couplings.shape[:2]:
        return None
    matrices = np.concatenate([h[:, None] / unit, operators], axis=1)[places]
    charges = np.zeros((len(matrices), h.shape[-1], len(cell.space.moduli)), int)
    return Message(matrices, charges) if np.isfinite(matrices).all() else None


def restored(state: Any, cell: Cell, unit: float) -> tuple[Network, Messages]:
    """For a `cell` in `unit`. If the state lacks the blocks, its charges are left out too."""
    is_whole = isinstance(state, GraphBaths) and np.ndim(state.periods) == 2
    network = Network.of(cell, state.levels, np.asarray(state.periods) if is_whole else None)
    if not is_whole:
        return network, tuple(filter(None, [edges_of(state, cell, unit)]))
    pools = (state.pools[x] for x in _POOLS if x in state.pools)
    messages = tuple(
        Message(
            np.concatenate([x["h"][:, None] / unit, x["operators"]], axis=1),
            np.asarray(x["charges"]),
        )
        for x in pools
    )
    return network, messages

"""The ground states of a batch of stars, and their change to first order."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._support.arrays import namespace
from ..._support.placement import on_named_device
from ..network.message import Symmetry, identity, is_awake, ranks
from .stars import Stars, State

Numbers = Float[Any, " node"]
_MOST_STEPS = 400
# The operations for a whole batch up to which diagonalising beats iterating.
_DENSE_WORK = 8e5


def _applied(stars: Stars, vectors: Any, rows: Any) -> Any:
    return stars.apply(vectors.reshape(-1, *stars.shape), rows).reshape(vectors.shape)


def _until_done(step: Callable[[tuple, Any], tuple], carry: tuple) -> tuple:
    """Repeats `step(carry, rows)` while the last part of `carry` marks a node as unfinished.

    A few nodes beside a resonance take much longer than the rest, and go on alone.
    """
    whole, rows = None, None
    for _ in range(_MOST_STEPS):
        if not (left := int(carry[-1].sum())):
            break
        if 2 * left < len(carry[0]) and carry[0].size > 4000:
            kept = np.flatnonzero(carry[-1])
            whole = _written(whole, rows, carry)
            carry, rows = tuple(x[kept] for x in carry), kept if rows is None else rows[kept]
        carry = step(carry, rows)
    return _written(whole, rows, carry)


def _written(whole: Any, rows: Any, carry: tuple) -> tuple:
    """The first two parts of `carry`, in their rows of `whole`."""
    if rows is None:
        return tuple(np.array(x) for x in carry[:2])
    for target, part in zip(whole, carry, strict=False):
        target[rows] = part
    return whole


def _is_small(stars: Stars) -> bool:
    return len(stars.parts[0].matrices) * stars.size**3 <= _DENSE_WORK or stars.size <= 16


def _dense(stars: Stars) -> Float[np.ndarray, "node state state"]:
    shape = len(stars.parts[0].matrices), stars.size, stars.size
    units = np.broadcast_to(identity(stars.size), shape).reshape(*shape[:2], *stars.shape)
    return np.array(stars.apply(units)).reshape(shape)


def _sectors(stars: Stars, symmetry: Symmetry) -> Any:
    charges = stars.summed([x.charges for x in stars.parts])
    return ranks(symmetry.sectors(charges.reshape(len(charges), stars.size, -1)))


def _descended(stars: Stars, start: Any, tolerance: float) -> tuple[Numbers, Any]:
    """By conjugate gradients on the sphere."""
    x = on_named_device(start / np.linalg.norm(start, axis=1, keepdims=True))
    xp, weights = namespace(x), on_named_device(stars.preconditioner.reshape(x.shape))
    inner, least = xp.vecdot, tolerance**2

    def descend(carry: tuple, rows: Any) -> tuple:
        x, energy, weights, mismatch, earlier, last, direction, is_open = carry
        descent = weights * mismatch
        length = inner(descent, mismatch)
        direction = (xp.maximum(length - inner(descent, earlier), 0) / last)[:, None] * direction
        direction = direction - descent
        direction = direction - inner(x, direction)[:, None] * x
        unit = ((inner(direction, direction) + 1e-300) ** -0.5)[:, None] * direction
        moved = _applied(stars, unit, rows) - energy[:, None] * unit
        angle = is_open * xp.arctan2(-2 * inner(unit, mismatch), inner(unit, moved)) / 2
        cos, sin = xp.cos(angle)[:, None], xp.sin(angle)[:, None]
        x, new = cos * x + sin * unit, cos * mismatch + sin * moved
        shift = inner(x, new)
        new = new - shift[:, None] * x
        is_open = inner(new, new) > least
        return x, energy + shift, weights, new, mismatch, length + 1e-300, direction, is_open

    image = _applied(stars, x, None)
    energy = inner(x, image)
    mismatch = image - energy[:, None] * x
    is_open = inner(mismatch, mismatch) > least
    x, energy = _until_done(
        descend, (x, energy, weights, mismatch, mismatch, 1 + 0 * energy, 0 * x, is_open)
    )
    return energy, x / np.linalg.norm(x, axis=1, keepdims=True)


def lowest(
    stars: Stars, symmetry: Symmetry, tolerance: float, guess: State | None = None
) -> tuple[Numbers, State]:
    """A descent cannot leave the sector of its `guess`. Without one, each sector is tried."""
    if _is_small(stars):
        H = _dense(stars)
        if (symmetry.moduli != 1).any():  # degenerate states of unlike sectors must not mix
            H += 1e-13 * _sectors(stars, symmetry)[..., None] * identity(stars.size)
        levels, states = np.linalg.eigh(H)
        return levels[:, 0], states[..., 0].reshape(-1, *stars.shape)
    if guess is not None:
        energy, best = _descended(stars, guess.reshape(len(guess), -1), tolerance)
        return energy, best.reshape(guess.shape)

    # Equal weights could be orthogonal to a ground state that is odd in two like levels.
    uneven = 1 + 0.5 * np.sin(np.arange(stars.size) ** 1.5)
    is_idle = stars.summed(
        [1 * ~is_awake(x.matrices) for x in stars.parts[:-1]]
        + [0 * stars.parts[-1].charges[..., 0]]
    )
    left = (stars.preconditioner**2 * (is_idle == 0)).reshape(-1, stars.size) * uneven
    sectors, rows = _sectors(stars, symmetry), np.arange(len(left))
    energy, best = np.full(len(left), np.inf), 0 * left
    while left.any():
        is_tried = sectors == sectors[rows, left.argmax(axis=1)][:, None]
        start, left = left * is_tried, left * ~is_tried
        found, state = _descended(stars, start + best * ~start.any(axis=1)[:, None], tolerance)
        best = np.where((found < energy - 1e-13)[:, None], state, best)
        energy = np.minimum(found, energy)
    return energy, best.reshape(-1, *stars.shape)


def resolvent(
    stars: Stars, energy: Numbers, state: State, precision: float
) -> Callable[[State], State]:
    """Takes the change of H on the ground `state` to the change of that state."""
    ground = state.reshape(len(state), -1)

    def outside(push: State) -> Any:
        flat = np.asarray(push).reshape(ground.shape)
        return np.vecdot(ground, flat)[:, None] * ground - flat

    if _is_small(stars):
        levels, states = np.linalg.eigh(_dense(stars))
        gaps = levels - levels[:, :1]
        inverse = states * (gaps / (gaps**2 + 1e-20))[:, None] @ states.swapaxes(1, 2)
        return lambda push: (inverse @ outside(push)[..., None]).reshape(state.shape)

    def step(carry: tuple, rows: Any) -> tuple:
        x, last, mismatch, direction, weights, energy, ground, least, is_open = carry
        xp, descent = namespace(x), weights * mismatch
        length = xp.vecdot(descent, mismatch)
        direction = descent + (length / last)[:, None] * direction
        image = _applied(stars, direction, rows) - energy[:, None] * direction
        image = image + xp.vecdot(ground, direction)[:, None] * ground
        size = (is_open * length / xp.where(is_open, xp.vecdot(direction, image), 1.0))[:, None]
        x, mismatch = x + size * direction, mismatch - size * image
        is_open = xp.vecdot(mismatch, mismatch) > least
        return x, length + 1e-300, mismatch, direction, weights, energy, ground, least, is_open

    def solve(push: State) -> State:
        target = outside(push)
        norm, weights = np.vecdot(target, target), stars.preconditioner.reshape(target.shape)
        fixed = weights, energy, ground, precision**2 * norm + 1e-250
        first = 0 * target, 1 + 0 * norm, target, 0 * target, *fixed, norm > 1e-250
        return _until_done(step, tuple(map(on_named_device, first)))[0].reshape(state.shape)

    return solve

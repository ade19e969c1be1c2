"""The ground state is symmetric in like legs, so k of them are k bosons on their levels."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._support.arrays import namespace


class LikeLegs(NamedTuple):
    """Their states, and the relation of those to the pairs of a state of one less and a level."""

    occupations: Int[np.ndarray, "state level"]
    raised: Int[np.ndarray, "fewer level"]
    amplitudes: Float[np.ndarray, "fewer level"]
    lowered: Int[np.ndarray, "state slot"]
    lowered_amplitudes: Float[np.ndarray, "state slot"]

    def split(self, state: Float[Any, "... state centre"]) -> Float[Any, "... fewer level centre"]:
        """Takes one leg out. The norm grows by the root of their count."""
        if self.occupations[0].sum() == 1:
            return state[..., None, :, :]
        return namespace(state).take(state, self.raised, axis=-2) * self.amplitudes[..., None]

    def merged(self, state: Float[Any, "... fewer level centre"]) -> Float[Any, "... state centre"]:
        """The transpose of `split`."""
        if self.occupations[0].sum() == 1:
            return state[..., 0, :, :]
        flat = state.reshape(*state.shape[:-3], -1, state.shape[-1])
        taken = namespace(state).take(flat, self.lowered, axis=-2)
        return (self.lowered_amplitudes[:, None] @ taken)[..., 0, :]


@functools.lru_cache(maxsize=64)
def like_legs(levels: int, count: int) -> LikeLegs:
    if count == 0:
        none = np.zeros((0, levels), int)
        return LikeLegs(np.zeros((1, levels), np.int16), none, none, none, none)
    fewer = like_legs(levels, count - 1).occupations
    pairs = (fewer[:, None] + np.eye(levels, dtype=np.int16)).reshape(-1, levels)
    order = np.lexsort(pairs.T)
    is_new = np.append(True, np.diff(pairs[order], axis=0).any(axis=1))
    raised = np.empty(len(pairs), int)
    raised[order] = is_new.cumsum() - 1
    slots = np.arange(len(pairs)) - np.flatnonzero(is_new)[raised[order]]
    amplitudes = np.sqrt(fewer + 1.0)
    lowered, factors = (np.zeros((is_new.sum(), min(levels, count)), x) for x in (int, float))
    lowered[raised[order], slots], factors[raised[order], slots] = order, amplitudes.ravel()[order]
    return LikeLegs(pairs[order][is_new], raised.reshape(-1, levels), amplitudes, lowered, factors)

"""What earlier blocks of half steps add to the two-level scheme's sum over increments.

A history recalls its share of the next block's sums, and then absorbs that block's increments.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import lanes_first, lanes_last, matmul, mix
from .._jax.shapes import AnyArray, ByLane, Float, PyTree
from .exponentials import exponentials
from .kernel import Resolution
from .weights import NODES, RULES, Weights

BLOCK = 8


class ExponentialHistory:
    """O(log nt) numbers a node, updated once a block by matrix products.

    Odd and even half steps pair the increments differently, so each has its own modes: row
    2m + p of the state is mode m, for the half steps at places p, p + 2, … of a block.
    """

    def __init__(
        self, order: ByLane, scale: ByLane, weights: Callable[[int], Weights], blocks: int
    ) -> None:
        farthest = blocks * BLOCK / 2 + 2
        rates, amplitudes = exponentials(order, Resolution(1 / farthest), farthest)
        amplitudes = scale * amplitudes * jnp.exp(-rates[:, None] * (1 - order))
        even, odd, oldest = RULES @ np.exp(-np.outer(NODES, rates))

        def at_lag(lag: int) -> np.ndarray:
            return (odd if lag % 2 else even) * np.exp(-rates * (lag // 2))

        entry = [[at_lag(BLOCK + place - step) for step in range(BLOCK)] for place in (0, 1)]
        self._entry = np.moveaxis(np.array(entry), -1, 0).reshape(-1, BLOCK)
        self._first_entry = self._entry.copy()
        self._first_entry[::2, 0] = oldest * np.exp(-rates * (BLOCK // 2))
        self._amplitudes = jnp.repeat(amplitudes, 2, axis=0)[:, None]
        self._decay = np.exp(-rates * BLOCK / 2).repeat(2)[:, None, None]
        self._fade = np.exp(-np.outer(np.arange(BLOCK // 2), rates))
        # Lag 1 reaches too close to the kernel's singularity for the exponentials.
        defect = weights(BLOCK // 2).lags[1] - matmul(at_lag(1), amplitudes)
        self._lag_one_defect = np.eye(BLOCK)[0, :, None, None] * defect

    def empty(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return jnp.zeros((len(self._entry), *shape)), jnp.zeros(shape)

    def recall(self, state: PyTree, block: Array) -> Float[Array, "half_step node lane"]:
        modes, newest = state
        sums = matmul(self._fade, modes.reshape(len(modes) // 2, -1))
        return sums.reshape(BLOCK, *newest.shape) + self._lag_one_defect * newest

    def absorb(
        self, state: PyTree, block: Array, increments: Float[Array, "half_step node lane"]
    ) -> tuple[Array, Array]:
        entry = jnp.where(block == 0, self._first_entry, self._entry)
        if self._amplitudes.shape[-1] == 1:  # inside the product, their derivative is one too
            entering = mix(entry * self._amplitudes[..., 0], increments)
        else:
            entering = self._amplitudes * mix(entry, increments)
        return self._decay * state[0] + entering, increments[-1]


class ExactHistory:
    """Every increment, summed with the paper's weights: O(nt²) work."""

    def __init__(
        self, order: ByLane, scale: ByLane, weights: Callable[[int], Weights], blocks: int
    ) -> None:
        self._weights = weights(blocks * BLOCK // 2)

    def empty(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros((len(self._weights.lags), *shape))

    def recall(self, state: Array, block: Array) -> Float[Array, "half_step node lane"]:
        weights = sum_weights(self._weights, block * BLOCK + jnp.arange(BLOCK), len(state))
        return lanes_last(matmul(lanes_first(weights), lanes_first(state)))

    def absorb(
        self, state: Array, block: Array, increments: Float[Array, "half_step node lane"]
    ) -> Array:
        return lax.dynamic_update_slice_in_dim(state, increments, block * BLOCK, axis=0)


def sum_weights(
    weights: Weights, steps: AnyArray, increments: int, *, oldest: bool = True
) -> Float[Array, "step increment lane"]:
    """Return the weight of each increment in the sum at each step."""
    lag = steps[:, None] - np.arange(increments)
    table = jnp.where(lag[..., None] >= 0, weights.lags[abs(lag)], 0.0)
    is_oldest = oldest & (np.arange(increments) == 0)
    return jnp.where(is_oldest[:, None], weights.oldest[steps, None], table)


HISTORIES: dict[str, type[ExponentialHistory | ExactHistory]] = {
    "exponential": ExponentialHistory,
    "exact": ExactHistory,
}

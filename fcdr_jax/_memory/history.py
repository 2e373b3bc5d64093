"""What earlier blocks of half steps add to the two-level scheme's sum over increments.

Half step 1 stands alone; block i holds half steps 2 + i·BLOCK … 1 + (i+1)·BLOCK. A history
starts from the first increment, recalls its share of the next block's sums, and absorbs that
block's increments. Arrays are [half step, node, lane].
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.lanes import lanes_first, lanes_last, matmul, mix
from .kernel import exponentials
from .weights import EVEN, ODD, OLDEST, lag_weights, oldest_weights

BLOCK = 8


class ExponentialHistory:
    """O(log nt) numbers a node, updated once a block by matrix products.

    Even and odd half steps pair the increments differently, so each has its own modes.
    """

    def __init__(self, order: Array, scale: Array, lags: Array, blocks: int) -> None:
        rates, weights = exponentials(order, 1.0, blocks * BLOCK / 2 + 2)
        weights = scale * weights * jnp.exp(-rates[:, None] * (1 - order))

        def moment(rule: tuple[np.ndarray, np.ndarray], pairs_back: int) -> np.ndarray:
            return np.exp(-np.outer(rates, pairs_back + rule[0])) @ rule[1]

        def at_lag(lag: int) -> np.ndarray:
            return moment(ODD if lag % 2 else EVEN, lag // 2)

        # Row 2m + p of the state is mode m, for the half steps of parity p.
        entry = [[at_lag(BLOCK + parity - step) for step in range(BLOCK)] for parity in (0, 1)]
        self._entry = np.moveaxis(entry, -1, 0).reshape(-1, BLOCK)
        self._opening = np.stack([at_lag(1), moment(OLDEST, 1)], axis=1).reshape(-1, 1, 1)
        self._weights = jnp.repeat(weights, 2, axis=0)[:, None]
        self._decay = np.exp(-rates * BLOCK / 2).repeat(2)[:, None, None]
        self._fade = np.exp(-np.outer(np.arange(BLOCK // 2), rates))
        # Lag 1 reaches too close to the kernel's singularity for the exponentials.
        defect = lags[1] - (weights * at_lag(1)[:, None]).sum(0)
        self._lag_one_defect = np.eye(BLOCK)[0, :, None, None] * defect

    def start(self, first: Array) -> Any:
        return self._weights * self._opening * first, first

    def recall(self, state: Any, block: Array) -> Array:
        modes, newest = state
        sums = matmul(self._fade, modes.reshape(len(modes) // 2, -1))
        return sums.reshape(BLOCK, *newest.shape) + self._lag_one_defect * newest

    def absorb(self, state: Any, block: Array, increments: Array) -> Any:
        if self._weights.shape[-1] == 1:  # inside the product, their derivative is a product too
            entering = mix(self._entry * self._weights[..., 0], increments)
        else:
            entering = self._weights * mix(self._entry, increments)
        return self._decay * state[0] + entering, increments[-1]


class ExactHistory:
    """Every increment, summed with the paper's weights: O(nt²) work."""

    def __init__(self, order: Array, scale: Array, lags: Array, blocks: int) -> None:
        self._count = 1 + blocks * BLOCK
        self._lags = (scale * lag_weights(order, self._count)).at[1].set(lags[1])
        self._oldest = scale * oldest_weights(order, self._count // 2 + 1)

    def start(self, first: Array) -> Array:
        return jnp.pad(first[None], ((0, self._count - 1), (0, 0), (0, 0)))

    def recall(self, state: Array, block: Array) -> Array:
        step = 2 + block * BLOCK + jnp.arange(BLOCK)
        weights = self._lags[jnp.maximum(step[:, None] - 1 - jnp.arange(self._count), 0)]
        oldest = jnp.where(step[:, None] % 2 == 1, self._oldest[step // 2], weights[:, 0])
        weights = weights.at[:, 0].set(oldest)
        return lanes_last(matmul(lanes_first(weights), lanes_first(state)))

    def absorb(self, state: Array, block: Array, increments: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(state, increments, 1 + block * BLOCK, axis=0)


HISTORIES: dict[str, type[ExponentialHistory | ExactHistory]] = {
    "exponential": ExponentialHistory,
    "exact": ExactHistory,
}

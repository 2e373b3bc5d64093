"""Keep just the steps that the output needs, and interpolate in t."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import combine, over_lanes, take
from .._jax.reductions import largest_of, rank_in
from .._jax.shapes import ByLane, Flags, Times, Vectors
from .._methods.method import Stepper
from .._model.interpolation import lagrange_weights


class EveryLevel:
    """Collects all nt + 1 levels."""

    def __init__(self, stepper: Stepper, blocks: int) -> None:
        self.t = stepper.t
        self._stride = len(stepper.fractions) - 1
        self.shape = (1 + blocks * stepper.steps_per_block,)

    def keep(self, kept: Vectors, block: Array, record: Vectors) -> Vectors:
        levels = record[:: self._stride]
        return lax.dynamic_update_slice_in_dim(kept, levels, block * (len(levels) - 1), axis=0)

    def values(self, kept: Vectors) -> Vectors:
        return kept[: len(self.t)]

    def has_time_within(self, start: ByLane, end: ByLane) -> Flags:
        return jnp.ones(1, bool)


class ChosenTimes:
    """Collects the blocks that hold one of `ts`, and evaluates the scheme's own polynomial."""

    def __init__(self, stepper: Stepper, blocks: int, ts: Times) -> None:
        self.t = ts
        step = jnp.clip(over_lanes(rank_in, stepper.t, ts) - 1, 0, len(stepper.t) - 2)
        before, after = take(stepper.t, step), take(stepper.t, step + 1)
        self._weights = lagrange_weights(stepper.fractions, (ts - before) / (after - before))
        block, place = jnp.divmod(step, stepper.steps_per_block)
        needed = jnp.zeros(blocks, int).at[block].set(1)
        # A block that is not needed lands where the next needed one will overwrite it.
        stride = len(stepper.fractions) - 1
        rows = 1 + stride * stepper.steps_per_block
        self._offsets = (jnp.cumsum(needed) - needed) * rows
        self._first_rows = self._offsets[block] + place * stride
        self.shape = (min(blocks, step.size + 1) * rows,)

    def keep(self, kept: Vectors, block: Array, record: Vectors) -> Vectors:
        return lax.dynamic_update_slice_in_dim(kept, record, self._offsets[block], axis=0)

    def values(self, kept: Vectors) -> Vectors:
        rows = [take(kept, self._first_rows + k) for k in range(len(self._weights))]
        return combine([weight[:, None] for weight in self._weights], rows)

    def has_time_within(self, start: ByLane, end: ByLane) -> Flags:
        return largest_of((start < self.t) & (self.t <= end), 0)

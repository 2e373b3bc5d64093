"""Column operations that clear what the two rows at a wide end have outside the five diagonals.

Subtracting multiples of columns 0 and 1 from columns 3 and 4 clears those entries and fills
nothing. It divides by the first two pivots only, whereas clearing them with later rows would
divide by zero at cell Péclet number 1. So a matrix times C, the operations, has five diagonals.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.hints import one_kernel
from ..._jax.shapes import Inexact
from .blocks import identity, inverse, times

Ratios: TypeAlias = dict[tuple[int, int], Array]
"""The multiple of a source column that is taken from a target column, counted from one end."""

_ROWS = 4  # that the operations change


@one_kernel
def _cleared(corner: Array, wide: Inexact[Array, "time row column lane"]) -> tuple[Array, Ratios]:
    """Take the first rows of the diagonals, and the two wide rows."""
    a, b, f, g = corner[2, :, :, 0], corner[3, :, :, 0], corner[1, :, :, 1], corner[2, :, :, 1]
    d, e, j = (jnp.where(identity(a), wide[:, r, c], 0) for r, c in ((0, 3), (0, 4), (1, 4)))
    scale = inverse(a)
    below = times(f, scale)
    second = times(inverse(g - times(below, b)), j - times(below, e))
    ratios = {(0, 3): times(scale, d), (0, 4): times(scale, e - times(b, second)), (1, 4): second}
    result, places = corner, np.arange(5 * _ROWS).reshape(5, 1, 1, _ROWS, 1)
    for (source, target), ratio in ratios.items():
        for row in range(target - 2, source + 3):
            taken = times(corner[2 + source - row, :, :, row], ratio)[:, :, None]
            result -= jnp.where(places == (2 + target - row) * _ROWS + row, taken, 0)
    return result, ratios


def clear(
    entries: Inexact[Array, "5 block block row lane"],
    wide: Inexact[Array, "time row column lane"],
    *,
    last: bool,
) -> tuple[Array, Ratios]:
    """Apply the operations of one end to the entries of `Bands`, and also return them."""
    mirror = partial(jnp.flip, axis=(0, 3) if last else ())
    start = entries.shape[3] - _ROWS if last else 0
    corner, ratios = _cleared(mirror(entries[:, :, :, start : start + _ROWS]), wide)
    return lax.dynamic_update_slice_in_dim(entries, mirror(corner), start, axis=3), ratios


@partial(jax.jit, static_argnames="transpose")
def apply(
    ends: tuple[Ratios, ...], v: Inexact[Array, "block 1 row lane"], *, transpose: bool
) -> Inexact[Array, "block 1 row lane"]:
    """Multiply a vector by C, or by its transpose."""
    result, rows = v, np.arange(v.shape[2])
    for ratios, order in zip(ends, (rows, rows[::-1]), strict=True):
        for (source, target), ratio in ratios.items():
            read, changed = (source, target) if transpose else (target, source)
            taken = times(ratio.swapaxes(0, 1) if transpose else ratio, v[:, :, order[read]])
            result -= jnp.where(order[:, None] == changed, taken[:, :, None], 0)
    return result

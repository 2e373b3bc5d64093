"""Where the elements of every axis lie, and how they move. Nothing here has a lane axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._features.breaks import Breaks
from .._space.elements.placement import Layout, even_tail, next_layout

_WORTH_MOVING = 30.0  # the largest tail, over what it could be
_NEGLIGIBLE_TAIL = 1e-3


class Placement(NamedTuple):
    """Tails are multiples of the tolerance, for the elements of one axis after another."""

    places: tuple[Breaks, ...]
    layouts: tuple[Layout, ...]

    @property
    def overflowed(self) -> Array:
        """Whether a break has no edge."""
        return sum((breaks.overflowed for breaks in self.places), jnp.zeros((), bool))

    def no_tails(self) -> Array:
        return jnp.zeros(max(sum(self._counts), 1))

    def moved(self, tails: Array, wanted: Array) -> "Placement":
        each = zip(self.layouts, self.places, self._by_axis(tails), strict=True)
        moved = tuple(next_layout(old, breaks, own + _NEGLIGIBLE_TAIL) for old, breaks, own in each)
        layouts = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), moved, self.layouts)
        return self._replace(layouts=layouts)

    def is_uneven(self, tails: Array, least: float) -> Array:
        """Whether moving elements would cut a tail that is above `least` by much."""
        uneven = jnp.zeros((), bool)
        for own in self._by_axis(tails):
            uneven |= own.max() > jnp.maximum(_WORTH_MOVING * even_tail(own), least)
        return uneven

    @property
    def _counts(self) -> list[int]:
        return [len(layout.share) - 1 for layout in self.layouts]

    def _by_axis(self, tails: Array) -> list[Array]:
        stops = np.cumsum(self._counts, dtype=int)
        return [tails[stop - count : stop] for stop, count in zip(stops, self._counts, strict=True)]

"""The outflows that a march must keep account of."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.lanes import spread
from .._jax.shapes import ByLane, Float, PyTree, Times, Vectors
from .._model.observables import Observable
from .._space.space import Space


class Outlets:
    """Quantities that differ only in `integrated` share one outlet of the space.

    Attributes:
        orders: each one's `integrated`, as [outflow, lane].
        integrates: whether any of those may be above 0.
        initial: the quantities at t = 0.
    """

    def __init__(self, space: Space, quantities: Sequence[Observable]) -> None:
        places = [(quantity.part, quantity.axis, quantity.side) for quantity in quantities]
        distinct = dict(zip(places, quantities, strict=True))
        self.each = [space.outlet(quantity) for quantity in distinct.values()]
        self._which, self._lanes = list(map(list(distinct).index, places)), space.initial.shape[-1]
        orders = [jnp.zeros(1) if q.integrated is None else q.integrated for q in quantities]
        self.orders = jnp.stack(jnp.broadcast_arrays(*orders))
        self.integrates = any(quantity.integrated is not None for quantity in quantities)
        flows = self.by_quantity([outlet.initial() for outlet in self.each])
        self.initial = jnp.where(self.orders == 0, jnp.stack(spread(flows, self._lanes)), 0.0)

    def __call__(
        self, t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Float[Array, "time outflow lane"]:
        """Return the fluxes at times at which v and its memory term satisfy the equations."""
        flows = self.by_quantity([outlet(t, data, v, memory) for outlet in self.each])
        return jnp.stack([jnp.broadcast_to(flow, (len(v), self._lanes)) for flow in flows], 1)

    def by_quantity(self, by_outlet: Sequence[Any]) -> list[Any]:
        return [by_outlet[index] for index in self._which]

    def norms(self, t_final: ByLane) -> list[ByLane]:
        norms = self.by_quantity([outlet.norm() for outlet in self.each])
        return [norm * t_final**order for norm, order in zip(norms, self.orders, strict=True)]

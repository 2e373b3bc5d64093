"""Whether a part's memory is valid, without leaving the device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.reductions import largest_of
from .._jax.shapes import Flags
from .._model.equation import Density, Equation, Terms
from .._model.field import Field
from .._model.model import Model
from .._space.array.space import has_singular_mass

_SAMPLES = (257, 257, 33, 17)  # on each axis and in time, by the number of axes
_FEWER_TIMES = 17


def _sampled(part: Equation, field: Field) -> Array:
    def inside(start: Array | float, end: Array, count: int) -> Array:
        return start + (end - start) * (np.arange(count)[:, None] + 0.5) / count

    count = _SAMPLES[len(part.intervals)]
    t = inside(0.0, part.t_final, _FEWER_TIMES if part.intervals else count)
    places = [inside(*interval, count) for interval in part.intervals]
    return field.on_grid(places, t)


def _fails(holds: Array) -> Flags:
    return largest_of(~holds.reshape(-1, holds.shape[-1]), 0) if holds.ndim > 1 else ~holds


def has_bad_order(part: Equation) -> Flags:
    part = lax.stop_gradient(part)
    order = part.order
    if isinstance(order, Density):
        return ~((order.low >= 0) & (order.low < order.high) & (order.high <= part.highest_order))
    orders = order.orders if isinstance(order, Terms) else _sampled(part, order)
    return _fails((orders > 0) & (orders <= part.highest_order))


def has_bad_weights(model: Model, part: Equation, accuracy: Array | float) -> Flags:
    """Whether one is negative, their sum is singular, or a density misses that accuracy."""
    part = lax.stop_gradient(part)
    order = part.order
    storage, capacity = _sampled(part, part.storage), _sampled(part, part.capacity)
    bad = _fails((storage >= 0) & (capacity >= 0) & (part.tempering >= 0))
    if isinstance(order, Terms):
        bad |= _fails(order.weights >= 0)
        capacity *= order.weights.sum(0)
    if isinstance(order, Density):
        bad |= ~(order.error <= accuracy)
        capacity *= order.weights.sum((0, 1))
    if part.exchange is not None:
        rates, capacities = part.exchange
        bad |= _fails(rates >= 0) | _fails(capacities >= 0)
        storage += jax.vmap(jnp.multiply)(rates, capacities).sum(0)
    if model.array is not None and model.array.has_mass:
        return bad | has_singular_mass(model.array, (storage + capacity)[0])
    return bad | _fails(storage + capacity > 0)

"""Integrate the density of a distributed order against the polynomials of `_memory/distributed`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._features.breaks import Switching, find_breaks
from .._features.lines import Line
from .._features.motion import moving_knots
from .._jax.lanes import matmul, over_lanes
from .._jax.tracing import epsilon, with_plain_promotion
from .._memory.distributed import PANELS, SHARES
from .._model.equation import Density, Equation
from .request import Request

_POINTS, _FEWER_POINTS = 16, 12  # in a cell, for the integral and for its check
_EQUAL_CELLS = 192
_TOWARDS_AN_END = 4.0 ** -np.arange(4, 28)  # where a density may be unbounded
_SPARE_BREAKS = 16
_SAME_PLACE = 64  # roundings
# From Legendre polynomials on a panel to the Lagrange polynomials of its orders.
_TO_LAGRANGE = np.linalg.inv(np.polynomial.legendre.legvander(2 * SHARES - 1, len(SHARES) - 1))


def _edges(density: Density, panels: int) -> tuple[Array, Array]:
    """Return those of the cells, and whether a break found no room among them."""
    function, low, high, *_ = density
    line = Line(function, (low,), lax.stop_gradient(((low, high),)), "density", 0)
    switching = Switching([line] if function.reads(0) else [], jnp.zeros(0))
    room = sum(switching.census()) + _SPARE_BREAKS
    breaks = find_breaks(switching, low, high, jnp.ones(()), room)
    knots = moving_knots(breaks, switching, low, high)
    shares = np.r_[_TOWARDS_AN_END, 1 - _TOWARDS_AN_END, np.arange(1, _EQUAL_CELLS) / _EQUAL_CELLS]
    others = jnp.concatenate([low + (high - low) * shares, np.arange(1, panels) / PANELS])
    # An edge that meets a knot must move with it, or the knot's derivative would be shared.
    nearest = knots[abs(others[:, None] - knots).argmin(1)]
    meets = abs(others - nearest) <= _SAME_PLACE * epsilon() * nearest
    others = jnp.where(meets | (others < low) | (others > high), nearest, others)
    return jnp.sort(jnp.concatenate([knots, others])), breaks.overflowed


def _masses(density: Density, edges: Array, points: int) -> tuple[Array, Array]:
    """Return Gauss points and the density's mass at each, as [point, cell]."""
    nodes, weights = (part[:, None] for part in np.polynomial.legendre.leggauss(points))
    widths = jnp.diff(edges)
    # An empty cell may lie where the density is not finite.
    starts = jnp.where(widths > 0, edges[:-1], edges[widths.argmax()] + widths.max() / 2)
    orders = starts + widths * (nodes + 1) / 2
    return orders, jax.vmap(jax.vmap(density.function))(orders) * widths * weights / 2


def integrated(density: Density, panels: int) -> Density:
    """The density has no lanes."""
    edges, overflowed = _edges(density, panels)
    orders, masses = _masses(density, edges, _POINTS)
    panel = jnp.clip(jnp.floor(PANELS * lax.stop_gradient(orders).mean(0)), 0, panels - 1)
    within = 2 * (PANELS * orders - panel) - 1
    legendre = [masses, masses * within]
    for n in range(1, len(SHARES) - 1):
        legendre.append(((2 * n + 1) * within * legendre[n] - n * legendre[n - 1]) / (n + 1))
    is_in = (panel == np.arange(panels)[:, None]).astype(masses.dtype)
    weights = matmul(matmul(is_in, jnp.stack(legendre).sum(1).T), _TO_LAGRANGE)

    missed = abs(masses.sum(0) - _masses(density, edges, _FEWER_POINTS)[1].sum(0)).sum()
    share = missed / jnp.maximum(masses.sum(), jnp.finfo(masses.dtype).tiny)
    error = jnp.where((masses >= 0).all() & ~overflowed, share, jnp.inf)
    return density._replace(weights=weights, error=lax.stop_gradient(error))


@with_plain_promotion
def with_densities_integrated(request: Request) -> Request:
    """The request has lanes."""

    def of_part(part: Equation) -> Equation:
        if not isinstance(part.order, Density):
            return part
        panels = PANELS * part.highest_order
        found = over_lanes(lambda density: integrated(density, panels)[-2:], part.order)
        return part._replace(order=part.order._replace(weights=found[0], error=found[1]))

    parts = request.model.parts  # of which those that are alike share their density
    parts = dataclasses.replace(parts, kinds=tuple(map(of_part, parts.kinds)))
    return dataclasses.replace(request, model=dataclasses.replace(request.model, parts=parts))

"""Integrals, slopes, values and outflows of the differences, all of fourth order."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.shapes import ByLane, Float, PyTree, Times, Vectors
from ..._jax.tracing import as_real
from ..._linalg.banded.matrix import join_rows
from ..._model.equation import Equation
from ..._model.field import Field
from ..._model.observables import Observable
from ..grids import Points
from ..space import first_times, visible_jump
from .stencils import Coefficients
from .walls import QUADRATURE, held_wall_flux

_PIECES, _GAUSS = 32, np.polynomial.legendre.leggauss(3)  # in each cell, since a weight may jump

Interpolate = Callable[[Vectors, Points], Array]


def linear_map(
    quantity: Observable, x: Array, points: Points, at_points: Interpolate
) -> Callable[[Vectors], Array]:
    """Return a quantity as a function of u on all the nodes x."""
    if quantity.kind == "value":
        return lambda u: at_points(u, Points((quantity.place[0][None],)))
    if quantity.weight is None:  # a slope
        xs = x if points.coordinates[0] is None else jnp.asarray(points.coordinates[0])
        ones = jnp.ones_like(xs)
        return lambda u: jax.jvp(lambda xs: at_points(u, Points((xs,))), (xs,), (ones,))[1]
    width, start = x[1] - x[0], jnp.zeros((1, 1))
    if quantity.weight.varies_in_x:
        pieces = _PIECES * (len(x) - 1)
        shares = (np.arange(pieces)[:, None] + (_GAUSS[0] + 1) / 2).reshape(-1, 1) / _PIECES
        places, rule = x[0] + width * as_real(shares), np.tile(_GAUSS[1], pieces) / (2 * _PIECES)
        weights = width * as_real(rule[:, None]) * quantity.weight.sample(places, start)
        like = jnp.zeros((1, len(x), weights.shape[-1]))
        loads = jax.vjp(lambda u: at_points(u, Points((places,))), like)[1](weights)[0][0]
    else:  # the mass that closed walls keep
        rule = np.r_[QUADRATURE, np.ones(len(x) - 2 * len(QUADRATURE)), QUADRATURE[::-1]]
        loads = width * as_real(rule[:, None]) * quantity.weight.sample(x, start)[0]
    if quantity.kind == "mean":
        loads /= loads.sum(0)
    return lambda u: (loads * u).sum(1, keepdims=True)


class DifferenceOutlet:
    """An `Outlet`, given the coefficients at any times and the initial data on the nodes x."""

    def __init__(
        self,
        quantity: Observable,
        equation: Equation,
        x: Array,
        coefficients: Callable[[Times], Coefficients],
        initial: Array,
    ) -> None:
        self._side, self._equation, self._x = quantity.side, equation, x
        self._end, self._coefficients = equation.sides[0][quantity.side], coefficients
        self._inwards = slice(None, None, -1 if quantity.side else 1)
        self._initial = initial[None, self._inwards]

    def __call__(
        self, t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Float[Array, "time lane"]:
        ends = zip(self._equation.sides[0], data, strict=True)
        left, right = (given if end.holds_u else given[:, :0] for end, given in ends)
        u = join_rows(left, v, right[:, ::-1])
        return self._flow(t, data[self._side][:, 0], u[:, self._inwards])

    def initial(self) -> ByLane:
        end, u, times = self._end, self._initial, first_times(self._equation.t_final)
        given, start, is_held = self._at_wall(end.value, times), times[:1], jnp.asarray(end.holds_u)
        finite = self._flow(start, given[:1], u)
        if end.robin:
            a, b = (self._at_wall(field, start) for field in end.robin)
            given, is_held = given / a, b == 0
        jump = jnp.where(is_held, visible_jump(u[:, 0], given, abs(u).max(1)), 0.0)
        return jnp.where(jump == 0, finite, jnp.copysign(jnp.inf, jump))[0]

    def norm(self) -> ByLane:
        return jnp.ones(1)  # only a search for a tolerance asks

    def _at_wall(self, field: Field, t: Times) -> Float[Array, "time lane"]:
        x = self._x if field.on_nodes else self._x[self._inwards][:1]
        return field.sample(x, t)[:, -self._side]

    def _flow(self, t: Times, value: Array, u: Vectors) -> Array:
        """Here u runs from the wall inwards."""
        end, equation, outward = self._end, self._equation, 1 if self._side else -1
        if end.kind == "flux":
            return -value
        coefficients = self._coefficients(t if equation.operator_varies_in_t else jnp.zeros((1, 1)))
        row = held_wall_flux(
            coefficients.mirrored() if self._side else coefficients, not end.holds_u
        )
        conducted = (self._x[1] - self._x[0]) * (row * (u[:, :6] - u[:, :1])).sum(1)
        if end.robin:
            a, b, q = (self._at_wall(f, t) for f in (*end.robin, equation.diffusion(0)))
            slope = (value - a * u[:, 0]) / jnp.where(b == 0, 1.0, b)
            conducted = jnp.where(b == 0, conducted, -outward * q * slope)
        return conducted + outward * self._at_wall(equation.velocities[0], t) * u[:, 0]

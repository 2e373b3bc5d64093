"""The memory term of a given function, at one place and time. `at` is the coordinates, then t."""

import jax
import jax.numpy as jnp
from jax import Array

from .._analytic.caputo import derivative
from .._jax.tracing import as_real
from .._memory.distributed import PANELS, orders_of
from .._model.domain import with_time
from .._model.equation import Density
from .._model.normal_form import several_orders
from .._model.problem import Problem
from .._solve.density import integrated
from .exact import Function
from .separation import caputo_at

_ERROR_IN_A_DENSITY = 1e-6  # relative, past which the term is NaN


def rate_of(exact: Function) -> Function:
    return lambda *at: derivative(lambda t: exact(*at[:-1], t))(at[-1])


def _value(coefficient: object, at: tuple[Array, ...]) -> Array:
    given = with_time(coefficient, len(at) - 1)
    return given(*at) if callable(given) else given


def _terms(problem: Problem, at: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return orders and their weights."""
    several = several_orders(problem.order)
    if several is None:
        return jnp.reshape(as_real(_value(problem.order, at)), 1), jnp.ones(1)
    if not isinstance(several, Density):
        return several
    panels = PANELS if problem.initial_rate is None else 2 * PANELS
    *_, weights, error = integrated(several, panels)
    return orders_of(panels), jnp.where(error < _ERROR_IN_A_DENSITY, weights.ravel(), jnp.nan)


def memory_term(problem: Problem, exact: Function, *at: Array) -> Array:
    place, t, rate, tempering = at[:-1], at[-1], rate_of(exact), as_real(problem.tempering)

    def of_order(order: Array) -> Array:
        if problem.initial_rate is None:
            return caputo_at(exact, place, t, order, tempering)
        # Above 1 it is the derivative of u_t + μ u, of an order that is lower by 1.
        is_high = order > 1
        return caputo_at(
            lambda *at: is_high * rate(*at) + jnp.where(is_high, tempering, 1.0) * exact(*at),
            *(place, t, order - is_high, tempering),
        )

    orders, weights = _terms(problem, at)
    # One order stays concrete, so that its quadrature can take more trouble.
    each = of_order(orders[0]) if len(orders) == 1 else jax.vmap(of_order)(orders)
    total = _value(problem.storage, at) * rate(*at)
    total += _value(problem.capacity, at) * (weights * each).sum()
    if problem.exchange is None:
        return total
    rates, capacities = map(as_real, (problem.exchange.rates, problem.exchange.capacities))
    zones = jax.vmap(lambda rate: caputo_at(exact, place, t, 0.0, rate))(rates)
    return total + (capacities * rates * zones).sum()

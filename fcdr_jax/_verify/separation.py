"""The Caputo derivative of a function of space and time, shared among the points where it can be.

The quadrature takes some 300 values of its function. For Σ a(x) b(t) it needs only those of the
b, which under `vmap` over the points are computed once.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._analysis.forms import factors, form_of
from .._analytic.caputo import convolved
from .._jax.lanes import combine
from .._jax.shapes import UserFunction
from .._jax.staging import stage
from .._jax.tracing import as_real


def caputo_at(
    function: UserFunction,
    place: Sequence[Array],
    t: Array,
    order: ArrayLike,
    tempering: ArrayLike,
) -> Array:
    """Return D^{λ,μ} of function(*place, t) at one point."""
    staged, anywhere = stage(function, *[()] * (len(place) + 1)), jnp.ones(())
    if not form_of(staged).is_separable:
        return convolved(lambda t: function(*place, t), t, order, tempering)

    def histories(t: Array) -> Array:
        return as_real(factors(staged, *[anywhere] * len(place), t).in_t).ravel()

    def of_term(index: Array) -> Array:
        return convolved(lambda t: histories(t)[index], t, order, tempering)

    in_x = factors(staged, *map(jnp.asarray, place), anywhere).in_x.ravel()
    derivatives = jax.vmap(of_term)(jnp.arange(len(in_x)))  # so that it is compiled once
    return combine(in_x, derivatives)

"""Discrete norms of a function on a grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Norms(NamedTuple):
    """Integrals use the trapezoid rule, which is the paper's sum where the ends are zero.

    Attributes:
        l2_l2: the norm in L²(0,T; L²).
        linf_l2: the norm in L∞(0,T; L²).
        final_l2: the L² norm at the last time.
        max_abs: the largest magnitude.
    """

    l2_l2: Array
    linf_l2: Array
    final_l2: Array
    max_abs: Array


@jax.jit
def _norms(u: Array, t: Array, x: Array) -> Norms:
    columns, rows = jnp.argsort(x), jnp.argsort(t)
    squares = jnp.trapezoid(u[:, columns] ** 2, x[None, columns])[rows]
    l2_l2 = jnp.sqrt(jnp.trapezoid(squares, t[rows]))
    return Norms(l2_l2, jnp.sqrt(squares.max()), jnp.sqrt(squares[-1]), abs(u).max())


def norms(u: ArrayLike, t: ArrayLike, x: ArrayLike) -> Norms:
    """Return the norms of u, of shape (len(t), len(x)): a solution, say, or its error."""
    u, t, x = map(jnp.asarray, (u, t, x))
    if u.ndim != 2 or u.shape != (*t.shape, *x.shape):
        raise ValueError(f"u has shape {u.shape}, but t and x have {t.shape} and {x.shape}")
    return _norms(u, t, x)

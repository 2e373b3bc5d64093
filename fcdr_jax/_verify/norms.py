"""Discrete norms of a function on a grid."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Norms(NamedTuple):
    """What `norms` returns: four sizes of a function of space and time, each one number.

    Integrals use the trapezoid rule, which is the paper's sum where the ends are zero.

    Attributes:
        l2_l2: the norm in L²(0,T; L²).
        linf_l2: the norm in L∞(0,T; L²).
        final_l2: the L² norm at the last time.
        max_abs: the largest magnitude.

    Examples:
        >>> t, x = jnp.array([0.0, 4.0]), jnp.array([0.0, 1.0])
        >>> print(*fc.norms(jnp.full((2, 2), 3.0), t, x))
        6.0 3.0 3.0 3.0
    """

    l2_l2: Array
    linf_l2: Array
    final_l2: Array
    max_abs: Array


@jax.jit
def norms_of_parts(u: Array, t: Array, coordinates: list[Array]) -> Norms:
    """Sum |u|² over the first axis of u[part, time, x, y, z]."""
    squares, rows = (abs(u) ** 2).sum(0), jnp.argsort(t)
    for positions in reversed(coordinates):
        order = jnp.argsort(positions)
        along = jnp.expand_dims(positions[order], range(squares.ndim - 1))
        squares = jnp.trapezoid(squares[..., order], along)
    squares = squares[rows]
    l2_l2 = jnp.sqrt(jnp.trapezoid(squares, t[rows]))
    return Norms(l2_l2, jnp.sqrt(squares.max()), jnp.sqrt(squares[-1]), abs(u).max())


def norms(
    u: ArrayLike | Mapping[str, ArrayLike],
    t: ArrayLike,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
) -> Norms:
    """Return the norms of u[time, x, y, z], on the axes it has: a solution, say, or its error.

    For the dict of a system, |u|² is summed over the parts.

    Examples:
        >>> t, x = jnp.linspace(0, 1, 3), jnp.linspace(0, 4, 5)
        >>> print(fc.norms(jnp.ones((3, 5)), t, x).final_l2)  # the root of the length
        2.0
    """
    parts = [jnp.asarray(part) for part in (u.values() if isinstance(u, Mapping) else [u])]
    named = {"t": t, "x": x, "y": y, "z": z}
    axes = {name: jnp.asarray(values) for name, values in named.items() if values is not None}
    for part in parts:
        if [(size,) for size in part.shape] != [values.shape for values in axes.values()]:
            shapes = ", ".join(f"{name} has {values.shape}" for name, values in axes.items())
            raise ValueError(f"u has shape {part.shape}, but {shapes}; it needs an axis for each")
    return norms_of_parts(jnp.stack(parts), axes.pop("t"), list(axes.values()))

"""The two examples of Ngondiep's paper, with their exact solutions."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ._model.boundary import Dirichlet, Prescribed
from ._model.problem import Problem

__all__ = ["paper1", "paper1_exact", "paper2", "paper2_exact"]


def paper1_exact(x: ArrayLike, t: ArrayLike) -> Array:
    """u = t sin x.

    Examples:
        >>> print(f"{fc.examples.paper1_exact(0.5, 1.0):.4f}")
        0.4794
    """
    return jnp.sin(x) * t


def paper2_exact(x: ArrayLike, t: ArrayLike) -> Array:
    """u = t² sin πx.

    Examples:
        >>> print(f"{fc.examples.paper2_exact(0.5, 1.0):.3f}")
        1.000
    """
    return jnp.sin(jnp.pi * x) * t**2


def _caputo_of_power(power: int, order: Array, t: Array) -> Array:
    return t ** (power - order) * jnp.exp(gammaln(power + 1.0) - gammaln(power + 1.0 - order))


def _source1(order: Array, x: Array, t: Array) -> Array:
    return (_caputo_of_power(1, order, t) + t) * jnp.sin(x) + t * jnp.cos(x)


def _right1(t: Array) -> Array:
    return paper1_exact(1.0, t)


def _diffusion2(x: Array, t: Array) -> Array:
    return jnp.exp(t)


def _reaction2(x: Array, t: Array) -> Array:
    return 1 - jnp.sin(2 * t)


def _source2(order: Array, x: Array, t: Array) -> Array:
    loss = jnp.pi**2 * _diffusion2(x, t) + _reaction2(x, t)
    return (loss * t**2 + _caputo_of_power(2, order, t)) * jnp.sin(jnp.pi * x)


def paper1(order: ArrayLike, *, prescribed: bool = False) -> Problem:
    """Example 1: q = p = 1 and g = 0, solved by `paper1_exact`.

    The source is made for this order; after `replace(order=...)` the solution is another one.
    With `prescribed`, the two outermost nodes at each end are exact, as in the paper.

    Examples:
        >>> print(f"{fc.solve(fc.examples.paper1(0.5), nx=16, nt=64).u[-1, 8]:.4f}")
        0.4794
    """
    problem = Problem(
        order=order, velocity=1.0, source=Partial(_source1, order), right=Dirichlet(_right1)
    )
    exact = Prescribed(paper1_exact)
    return problem.replace(left=exact, right=exact) if prescribed else problem


def paper2(order: ArrayLike, *, prescribed: bool = False) -> Problem:
    """Example 2: q = eᵗ, p = 0 and g = 1 − sin 2t, solved by `paper2_exact`. See `paper1`.

    Examples:
        >>> print(f"{fc.solve(fc.examples.paper2(0.5), nx=16, nt=64).u[-1, 8]:.3f}")
        1.000
    """
    problem = Problem(
        order=order, diffusion=_diffusion2, reaction=_reaction2, source=Partial(_source2, order)
    )
    exact = Prescribed(paper2_exact)
    return problem.replace(left=exact, right=exact) if prescribed else problem

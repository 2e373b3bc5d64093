"""Helpers for derivative rules."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .program import trace_tree
from .shapes import PyTree


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """Return the tangents that are not known to be zero, by their place among the leaves."""
    return {
        index: jnp.asarray(tangent)
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
        and getattr(tangent, "dtype", float) != jax.dtypes.float0
    }


def leaves_at(tree: PyTree, places: Iterable[int]) -> dict[int, Array]:
    leaves = jax.tree.leaves(tree)
    return {index: jnp.asarray(leaves[index]) for index in places}


def with_leaves(tree: PyTree, values: dict[int, Array]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


def pruned(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function without the operations that its result does not need.

    JAX differentiates those too, and some have no derivative.
    """
    program, result = trace_tree(function, *arguments)
    return result.unflatten(program.pruned(jax.tree.leaves(arguments)))


def has_forward_mode(function: Callable[[Array], PyTree], at: Array) -> bool:
    """Whether `jax.jvp` can run on it. A callback or a `custom_vjp` stands in the way."""
    try:
        traced = jax.make_jaxpr(lambda at: jax.jvp(function, (at,), (at,)))(at)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return "custom_lin" not in str(traced)

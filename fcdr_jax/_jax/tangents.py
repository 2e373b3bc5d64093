"""Helpers for derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import partial_eval


def moving_leaves(tangents: Any) -> dict[int, Array]:
    """Return the tangents that are not known to be zero, by their place among the leaves."""
    return {
        index: jnp.asarray(tangent)
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
        and getattr(tangent, "dtype", float) != jax.dtypes.float0
    }


def leaves_at(tree: Any, places: Any) -> dict[int, Array]:
    leaves = jax.tree.leaves(tree)
    return {index: jnp.asarray(leaves[index]) for index in places}


def with_leaves(tree: Any, values: dict[int, Array]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


def pruned(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without the operations that its result does not need.

    JAX differentiates those too, and some have no derivative.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    whole = traced.jaxpr.replace(
        constvars=(),
        invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars],
        debug_info=traced.jaxpr.debug_info.with_unknown_names(),
    )
    needed, _ = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)
    flat = core.jaxpr_as_fun(core.ClosedJaxpr(needed, ()))(
        *traced.consts, *jax.tree.leaves(arguments)
    )
    return jax.tree.unflatten(jax.tree.structure(result), flat)


def has_forward_mode(function: Callable[[Array], Any], at: Array) -> bool:
    """Whether `jax.jvp` can run on it. A callback or a `custom_vjp` stands in the way."""
    try:
        traced = jax.make_jaxpr(lambda at: jax.jvp(function, (at,), (at,)))(at)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return "custom_lin" not in str(traced)

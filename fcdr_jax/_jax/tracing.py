"""Whether values are traced, and in what precision they are held."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from .shapes import Numbers

_Function = TypeVar("_Function", bound=Callable[..., object])


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_staging() -> bool:
    """Whether an outer `jit` is recording, which it does even for concrete arguments."""
    return is_traced(jax.device_put(0))


def is_top_level() -> bool:
    """Whether no transformation at all surrounds this call."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


def is_abstract(value: object) -> bool:
    """Whether what is computed from it will be unknown. Under `grad` alone it is known."""
    tracers = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.core.Tracer)]
    return is_staging() or any(tracer.to_concrete_value() is None for tracer in tracers)


def with_plain_promotion(function: _Function) -> _Function:
    """Shield a function from a user's strict settings.

    A derivative's or a batch's rule needs this too, since it runs after its function was traced.
    """
    return jax.numpy_rank_promotion("allow")(jax.numpy_dtype_promotion("standard")(function))


def array_module(values: object) -> ModuleType:
    """Return NumPy unless the values are traced.

    JAX would compile each small operation, and under `jit` it would hide a known value from checks.
    """
    return jnp if is_traced(values) else np


def has_real_type(value: ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def as_real(value: Numbers) -> jax.Array:
    """Cast to the working precision, staying in NumPy where that saves a dispatch."""
    dtype = jnp.result_type(float)
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    return cast(jax.Array, np.asarray(value, dtype))


def epsilon() -> float:
    """Return the rounding unit of the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)

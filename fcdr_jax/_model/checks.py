"""Checks of concrete input. Traced values pass here and are judged in `Solution.status`."""

import difflib
import operator
from collections.abc import Callable, Collection
from typing import SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.tracing import is_traced


def real_array(name: str, value: object, *, or_complex: bool = False) -> Array:
    """Return `value` as finite real numbers, leaving JAX arrays as they are."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} is ragged; give a rectangular array of numbers") from None
    exact = complex if or_complex and jnp.iscomplexobj(value) else float
    kinds = (jnp.inexact if or_complex else jnp.floating, jnp.integer, bool)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in kinds):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype} values like {value}")
    if not is_traced(value) and not np.isfinite(np.asarray(value, exact)).all():
        raise ValueError(f"{name} holds NaN or infinity; give finite values")
    if isinstance(value, jax.Array):
        return value
    return cast(Array, value.astype(exact) if value.ndim else exact(value))


def real_number(name: str, value: object) -> Array:
    if callable(value):
        raise ValueError(f"{name} must be one number, not a function")
    value = real_array(name, value)
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, not an array of shape {np.shape(value)}; "
            "use sweep or jax.vmap to solve for several"
        )
    return value


def real_vector(name: str, value: object) -> Array:
    value = real_array(name, value)
    if np.ndim(value) > 1 or not np.size(value):
        raise ValueError(f"{name} must be a flat, non-empty list, not of shape {np.shape(value)}")
    return value if np.ndim(value) else value * np.ones(1)


def require(holds: Callable[..., ArrayLike], message: str, *values: object) -> None:
    """Raise `message`, formatted with the values, if they are concrete and break the rule."""
    if is_traced(values):
        return
    arrays = [np.asarray(value, float) for value in values]
    if not np.all(holds(*arrays)):
        raise ValueError(message.format(*(np.array2string(a, threshold=6) for a in arrays)))


def require_order(order: ArrayLike, highest: int = 1) -> None:
    message = f"order must lie in (0, {highest}], got {{}}"
    require(lambda a: (a > 0) & (a <= highest), message, order)


def count(name: str, value: SupportsIndex, least: int) -> int:
    if is_traced(value):
        raise ValueError(f"{name} sets array shapes and cannot be traced; mark it as static")
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, got {value!r}") from None
    if isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return number


def suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


def choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; {suggestion(str(value), known)}")

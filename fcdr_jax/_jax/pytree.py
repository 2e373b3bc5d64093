"""Frozen dataclasses as pytrees that may hold plain functions."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from .shapes import PyTree

T = TypeVar("T")

_REGISTERED: set[type] = set()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Opaque:
    """Hides a function from JAX, which accepts only arrays as leaves."""

    function: Callable[..., object]


def static(default: object = dataclasses.MISSING) -> Any:
    """Declare a field that belongs to the structure of the pytree and is never traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def _needs_no_look(node: object) -> bool:
    """These hold no function or hide their own. Walking them at every level would be slow."""
    return node is None or type(node) in _REGISTERED or isinstance(node, np.ndarray | jax.Array)


def _hide(value: PyTree) -> PyTree:
    def hidden(node: object) -> object:
        return _Opaque(node) if callable(node) and not _needs_no_look(node) else node

    return value if _needs_no_look(value) else jax.tree.map(hidden, value, is_leaf=_needs_no_look)


def _reveal(value: PyTree) -> PyTree:
    if _needs_no_look(value):
        return value
    return jax.tree.map(
        lambda node: node.function if isinstance(node, _Opaque) else node,
        value,
        is_leaf=lambda node: isinstance(node, _Opaque) or _needs_no_look(node),
    )


def pytree(cls: type[T]) -> type[T]:
    """Register a frozen dataclass. Unflattening skips its checks: JAX passes placeholders."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(
        node: T,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], tuple[Hashable, ...]]:
        children = [(jax.tree_util.GetAttrKey(n), _hide(getattr(node, n))) for n in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed, structure, strict=True))
        vars(node).update(zip(traced, map(_reveal, children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    _REGISTERED.add(cls)
    return cls

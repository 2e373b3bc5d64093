"""What the arrays of a solution, a sweep and its parameters are called."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from .._jax.members import plain_numbers
from .._jax.shapes import PyTree
from .layout import Layout, array_name

PARAMETER, VALUE = "param", "value"  # what a bare array is called


def named_leaves(tree: PyTree, default: str) -> dict[str, np.ndarray]:
    """Name each leaf by its path. One that would not be a word starts with `default`."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = array_name(jax.tree_util.keystr(path, simple=True, separator="_"))
        name = name if name.isidentifier() else f"{default}_{name}".rstrip("_")
        while name in named:
            name += "_"
        named[name] = leaf
    return named


def named_params(params: PyTree) -> dict[str, np.ndarray]:
    return {name: plain_numbers(leaf) for name, leaf in named_leaves(params, PARAMETER).items()}


def own_name(name: str, taken: Collection[str]) -> str:
    """Programs were free to use a name like `error` before the solver needed it."""
    return f"solver_{name}" if name in taken else name


def own_dims(name: str, count: int) -> tuple[str, ...]:
    """Name the dimensions of an array about which nothing is known."""
    return tuple(f"{name}_{axis}" for axis in range(count))


def values_of(result: Any, layout: Layout | None) -> dict[str, np.ndarray]:
    """Name a solution's arrays, or without a layout what `reduce` kept."""
    if layout is None:
        return named_leaves(result.value, VALUE)
    return layout.coordinates(result) | layout.by_unknown(result.u) | result.observed


def named_arrays(
    result: Any, layout: Layout | None, params: Collection[str], has_methods: bool
) -> dict[str, np.ndarray]:
    """Name those and the solver's verdicts, beside parameters of these names."""
    arrays = values_of(result, layout)
    verdicts = {
        "error": result.error,
        "solved_by": result._method_code if has_methods else None,
        "cell_peclet": result.cell_peclet,
        "status": result.status,
    }
    taken = [*arrays, *params]
    return arrays | {own_name(name, taken): v for name, v in verdicts.items() if v is not None}

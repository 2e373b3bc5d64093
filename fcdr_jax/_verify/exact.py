"""A known solution, in the forms that users give it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.shapes import PyTree
from .._model.domain import COORDINATES, form
from .._model.field import on_grid
from .._model.problem import Problem
from .._model.system import System

Function: TypeAlias = Callable[..., PyTree]
Exact: TypeAlias = Function | Mapping[str, Function]


def _of_part(exact: Function, name: str, *arguments: Array) -> ArrayLike:
    return exact(*arguments)[name]


def _tried(exact: Function, variables: tuple[str, ...]) -> PyTree:
    """Return the shapes of what it gives at one point."""
    try:
        return jax.eval_shape(lambda: exact(*[jnp.ones(())] * len(variables)))
    except TypeError as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"exact cannot be evaluated as {form(*variables)}: {reason}") from error


def exact_like_u(problem: Problem | System, exact: Exact) -> Any:
    """Check it, and return one function for a Problem, or a dict of them for a System."""
    variables = (*COORDINATES[: len(problem._intervals)], "t")
    if isinstance(exact, Mapping):
        given = {name: _tried(function, variables) for name, function in exact.items()}
    else:
        given = _tried(exact, variables)
    if isinstance(problem, Problem):
        if isinstance(given, Mapping):
            raise ValueError(f"only a System has parts; give exact as one {form(*variables)}")
        if problem._has_array_state and np.shape(given) != problem._shape:
            raise ValueError(
                f"exact gives shape {np.shape(given)}, but initial has shape {problem._shape}"
            )
        return exact
    if not isinstance(given, Mapping) or given.keys() != problem.parts.keys():
        raise ValueError(
            f"exact must give the parts {', '.join(problem.parts)} and no others, as a dict of "
            "functions or as one function that returns a dict"
        )
    if isinstance(exact, Mapping):
        return dict(exact)
    return {name: functools.partial(_of_part, exact, name) for name in problem.parts}


def values_on_grid(function: Function, t: Array, *coordinates: Array) -> Array:
    """Evaluate a pointwise function of the coordinates and t as [time, x, y, z]."""
    return on_grid(lambda t, *place: function(*place, t), [t, *coordinates])

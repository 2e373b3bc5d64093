"""Shapes for annotations, in jaxtyping's notation but without its import.

An axis may have length 1 where its values are equal, and a starred name stands for any number of
axes. See `lanes` for the last one. Where a value is known, a NumPy array may stand in for an
`Array`, since JAX takes both and NumPy saves a dispatch.
"""

from collections.abc import Callable, Sequence
from typing import Annotated as Bool
from typing import Annotated as Float
from typing import Annotated as Inexact
from typing import Annotated as Int
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

__all__ = [
    "AnyArray",
    "Bool",
    "ByLane",
    "Flags",
    "Float",
    "Inexact",
    "Int",
    "Interval",
    "Keywords",
    "Map",
    "Numbers",
    "PyTree",
    "Real",
    "SameArray",
    "Shaped",
    "Times",
    "Unchecked",
    "UserFunction",
    "Vector",
    "Vectors",
]

PyTree: TypeAlias = Any  # any nesting of arrays, which no type can express
Unchecked: TypeAlias = Any  # a number, list, array, matrix or function, as a user gave it
Keywords: TypeAlias = dict[str, Any]  # of a call, each with a type of its own
AnyArray: TypeAlias = np.ndarray | Array  # on the host, or on a device or traced
SameArray = TypeVar("SameArray", np.ndarray, Array)  # a result is of the argument's kind
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # as users give them, so also in lists
Real: TypeAlias = float | AnyArray  # once they are checked
Interval: TypeAlias = tuple[Real, Real]
UserFunction: TypeAlias = Callable[..., ArrayLike]  # of coordinates and t, and perhaps of u
ByLane: TypeAlias = Float[Array, " lane"]
Flags: TypeAlias = Bool[Array, " lane"]
Times: TypeAlias = Float[Array, "time lane"]
Vector: TypeAlias = Inexact[Array, "node lane"]
Vectors: TypeAlias = Inexact[Array, "time node lane"]  # within a step, the times are its stages
Map: TypeAlias = Callable[[Array], Array]  # a function of vectors, mostly a linear one


class Shaped(Protocol):
    """An array, or only its shape and type."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

"""Shapes for annotations, in jaxtyping's notation but without its import.

An axis may have length 1 where its values are equal, and a starred name stands for any number of
axes. See `lanes` for the last one.
"""

from collections.abc import Callable, Sequence
from typing import Annotated as Bool
from typing import Annotated as Float
from typing import Annotated as Inexact
from typing import Annotated as Int
from typing import Any, TypeAlias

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
    "Map",
    "Numbers",
    "PyTree",
    "Times",
    "Vector",
    "Vectors",
]

PyTree: TypeAlias = Any  # any nesting of arrays, which no type can express
AnyArray: TypeAlias = np.ndarray | Array  # on the host, or on a device or traced
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # as users give them, so also in lists
ByLane: TypeAlias = Float[Array, " lane"]
Flags: TypeAlias = Bool[Array, " lane"]
Times: TypeAlias = Float[Array, "time lane"]
Vector: TypeAlias = Inexact[Array, "node lane"]
Vectors: TypeAlias = Inexact[Array, "time node lane"]  # within a step, the times are its stages
Map: TypeAlias = Callable[[Array], Array]  # a function of vectors, mostly a linear one

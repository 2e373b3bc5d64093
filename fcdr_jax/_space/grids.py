"""The grids in x that a caller can name."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree, static
from .._jax.tracing import epsilon
from .._model import checks
from .._model.interpolation import with_midpoints

DEFAULT_DEGREE = 12
_DEGREES = range(3, 33)


@pytree
@dataclasses.dataclass(frozen=True)
class Uniform:
    """The paper's differences on `nx` equal intervals."""

    nx: int = static()


@pytree
@dataclasses.dataclass(frozen=True)
class Elements:
    """Conservative elements of a high degree, for `grid=`. Give `count` or `edges`.

    Attributes:
        count: how many there are. The solver places them, with an edge on every jump.
        edges: the edges themselves, from one end of the domain to the other. Put one on each
            jump and each `Point`.
        degree: that of the polynomials, from 3 to 32.
    """

    count: int | None = static(None)
    edges: ArrayLike | None = None
    degree: int = static(DEFAULT_DEGREE)

    def __post_init__(self) -> None:
        fields = vars(self)
        if (self.count is None) == (self.edges is None):
            raise ValueError("give Elements either a count or edges, as in Elements(64)")
        fields["degree"] = checks.count("degree", self.degree, _DEGREES[0])
        if self.degree not in _DEGREES:
            raise ValueError(f"degree must be at most {_DEGREES[-1]}; use more elements instead")
        if self.count is not None:
            if np.ndim(self.count):
                raise ValueError("the count of elements is one number; write Elements(edges=...)")
            fields["count"] = checks.count("the count of elements", self.count, 1)
            return
        fields["edges"] = edges = checks.real_vector("edges", self.edges)
        checks.count("the number of edges", len(edges), 2)
        checks.require(lambda e: np.diff(e) > 0, "edges must increase strictly, got {}", self.edges)

    def _bisected(self) -> "Elements":
        if self.count is not None:
            return dataclasses.replace(self, count=2 * self.count)
        return dataclasses.replace(self, edges=with_midpoints(jnp.asarray(self.edges)))


def edges_fit(edges: Array, start: Array, end: Array) -> Array:
    """Whether edges, along the first axis, increase from one end of the domain to the other."""
    slack = epsilon() ** 0.5 * (end - start)
    reach = (abs(edges[0] - start) <= slack) & (abs(edges[-1] - end) <= slack)
    return reach & (edges[1:] > edges[:-1]).all(0)


def edges_on(edges: Array, start: Array, end: Array) -> Array:
    """Put the outer edges exactly on the ends, so that they move with them."""
    index = np.arange(len(edges)).reshape(-1, *[1] * (edges.ndim - 1))
    return jnp.where(index == 0, start, jnp.where(index == len(edges) - 1, end, edges))

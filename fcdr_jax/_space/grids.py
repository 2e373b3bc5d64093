"""The grids in space that a caller can name, and the points at which u is returned."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.shapes import AnyArray, Numbers, Unchecked
from .._jax.tracing import epsilon
from .._model import checks
from .._model.domain import is_list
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
        count: how many there are along an axis. The solver places them, with an edge on every
            jump. In a box it may be one number for each axis.
        edges: the edges themselves, from one end of the domain to the other. Put one on each
            jump and each `Point`. In a box they may be one list for each axis.
        degree: that of the polynomials, from 3 to 32.

    Examples:
        >>> sine = fc.Problem(order=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> solution = fc.solve(sine, ts=[1.0], xs=[0.5], grid=fc.Elements(2))
        >>> print(solution.u.round(5), solution.stats["elements"])
        [[0.05688]] 2
    """

    count: int | Sequence[int] | None = static(None)
    edges: Sequence[Numbers] | AnyArray | None = None
    degree: int = static(DEFAULT_DEGREE)

    def __post_init__(self) -> None:
        fields = vars(self)
        if (self.count is None) == (self.edges is None):
            raise ValueError("give Elements either a count or edges, as in Elements(64)")
        fields["degree"] = checks.count("degree", self.degree, _DEGREES[0])
        if self.degree not in _DEGREES:
            raise ValueError(f"degree must be at most {_DEGREES[-1]}; use more elements instead")
        if self.count is not None:
            fields["count"] = _checked_count(self.count)
        elif is_list(self.edges) and any(map(is_list, self.edges[:1])):  # type: ignore[index]
            fields["edges"] = tuple(map(_checked_edges, self.edges))  # type: ignore[arg-type]
        else:
            fields["edges"] = _checked_edges(self.edges)

    def _on_axes(self, axes: int) -> "Elements":
        """Return it with a count or edges for each axis."""
        name = "edges" if self.count is None else "count"
        given = getattr(self, name)
        by_axis: Unchecked = given if isinstance(given, tuple) else (given,) * axes
        if len(by_axis) != axes:
            raise ValueError(
                f"Elements has its {name} for {len(by_axis)} axes, and the domain has {axes}; "
                "write Elements(count) or Elements(edges=...)"
            )
        return dataclasses.replace(self, **{name: by_axis})

    def _bisected(self) -> "Elements":
        if self.count is not None:
            return dataclasses.replace(self, count=jax.tree.map(lambda n: 2 * n, self.count))
        return dataclasses.replace(self, edges=jax.tree.map(with_midpoints, self.edges))


def _checked_count(count: Unchecked) -> int | tuple[int, ...]:
    if not is_list(count):
        return checks.count("the count of elements", count, 1)
    if np.ndim(count) > 1 or np.asarray(count).dtype.kind != "i" or 0 in count:
        raise ValueError("the count of elements is one number; write Elements(edges=...)")
    return tuple(checks.count("the count of elements", number, 1) for number in count)


def _checked_edges(given: object) -> AnyArray:
    edges = checks.real_vector("edges", given)
    checks.count("the number of edges", len(edges), 2)
    checks.require(lambda e: np.diff(e) > 0, "edges must increase strictly, got {}", given)
    return edges


@pytree
@dataclasses.dataclass(frozen=True)
class Points:
    """Where u is wanted: on the product of the `coordinates`, or at `scattered` points.

    None stands for every node of that axis.
    """

    coordinates: tuple[Array | None, ...]
    scattered: bool = static(False)

    def shape(self, nodes: Sequence[int]) -> tuple[int, ...]:
        """Return that of u at one time, given the nodes on each axis. There are no lanes here."""
        pairs = zip(self.coordinates, nodes, strict=True)
        sizes = tuple(count if values is None else values.shape[-1] for values, count in pairs)
        return sizes[:1] if self.scattered else sizes


def edges_fit(edges: Array, start: Array, end: Array) -> Array:
    """Whether edges, along the first axis, increase from one end of the domain to the other."""
    slack = epsilon() ** 0.5 * (end - start)
    reach = (abs(edges[0] - start) <= slack) & (abs(edges[-1] - end) <= slack)
    return reach & (edges[1:] > edges[:-1]).all(0)


def edges_on(edges: Array, start: Array, end: Array) -> Array:
    """Put the outer edges exactly on the ends, so that they move with them."""
    index = np.arange(len(edges)).reshape(-1, *[1] * (edges.ndim - 1))
    return jnp.where(index == 0, start, jnp.where(index == len(edges) - 1, end, edges))

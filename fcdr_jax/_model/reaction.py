"""A nonlinear term, such as f(u, x, t), at the points of a grid.

Where u is known to have a floor, only an undershoot takes it lower. There no denominator falls
under half of its value at the floor, which removes a pole like that of u/(K + u), and a flux that
would diffuse uphill, as −u u_x would, diffuses as it does at the floor.
"""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis import poles
from .._jax.lanes import over_lanes
from .._jax.shapes import Float, PyTree
from .._jax.staging import Staged
from .._jax.vectorising import Bundle, vectorised

Floor: TypeAlias = Float[Array, "part lane"]
"""The least value that the true solution can have: 0, or −∞."""


def _raised(u: PyTree, floor: Floor | None) -> list[Array]:
    """The slope that a flux takes comes last, and has no floor."""
    unknowns, floors = jax.tree.leaves(u), () if floor is None else floor
    raised = [
        jnp.where(own < least, least, own) for own, least in zip(unknowns, floors, strict=False)
    ]
    return raised + unknowns[len(raised) :]


_vectorised = jax.jit(vectorised, static_argnums=0)


class Reaction(NamedTuple):
    """f at some points, of which each coordinate is [point, lane].

    Times are [time, lane]. Each u is [time, point, lane], or a list of those if f takes several.
    A flux takes u and its slope. A coupling takes [time, point, part, lane], and has f as a
    `bundle` too.
    """

    f: Staged
    coordinates: tuple[Array, ...]
    is_flux: bool = False
    bundle: Bundle | None = None

    @property
    def has_edge(self) -> bool:
        """Whether f has a root, a power or a logarithm in it."""
        return poles.has_edge(self.f)

    @property
    def has_poles(self) -> bool:
        unknowns = len(self.f.program.reads) - len(self.coordinates) - 1
        return poles.has_poles(self.f, unknowns)

    @property
    def has_floor(self) -> bool:
        return self.has_poles or self._diffuses

    @property
    def _diffuses(self) -> bool:
        return self.is_flux and self.f.reads(0) and self.f.reads(1)

    def values(self, t: Array, u: PyTree, floor: Floor | None = None) -> Array:
        def at(u: PyTree) -> Array:
            if floor is None or not self.has_poles:
                return self._at_points(poles.continued, t, u)
            return self._at_points(poles.without_poles, t, u, _raised(u, floor))

        if floor is None or not self._diffuses:
            return at(u)
        (value, slope), (raised, _), level = u, _raised(u, floor), jnp.zeros_like(u[1])
        whole, carried = at(u), at([value, level])
        is_uphill = (value < floor[0]) & ((whole - carried) * slope > 0)
        return jnp.where(is_uphill, carried + at([raised, slope]) - at([raised, level]), whole)

    def is_undefined(self, t: Array, u: PyTree) -> Array:
        """Return where f, as it was written, is NaN."""
        return jnp.isnan(self._at_points(poles.as_written, t, u))

    def crosses_pole(
        self, t: Array, start: PyTree, end: PyTree, floor: Floor | None = None
    ) -> Array:
        """Return where a pole of f lies between two values of u."""
        return self._at_points(poles.crosses_pole, t, _raised(start, floor), _raised(end, floor))

    def _at_points(self, function: Callable[..., Array], t: Array, *us: PyTree) -> Array:
        def at(t: Array, coordinates: poles.Point, us: tuple[PyTree, ...]) -> Array:
            if self.bundle is None:
                return over_lanes(function, self.f, *map(jax.tree.leaves, us), (*coordinates, t))
            parts = map(Bundle.listing, jax.tree.leaves(us))
            call = functools.partial(_vectorised, inspect.unwrap(function))
            return over_lanes(call, self.bundle, *parts, (*coordinates, t))

        return jax.vmap(jax.vmap(at, (None, 0, 0)), (0, None, 0))(t, self.coordinates, us)

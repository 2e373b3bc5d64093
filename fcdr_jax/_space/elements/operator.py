"""The operator of the elements, kept as its coefficients at the Gauss points of each axis."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._jax.pytree import pytree, static
from ..._jax.shapes import Float, Inexact
from .axis import Numbering


@pytree
@dataclasses.dataclass(frozen=True)
class ElementOperator:
    """A v = row_scale · Σ_axes ∫ (q v′ w′ + p v′ w + c v w′) + row_sum · v + exchange · v.

    There is a row for each node's polynomial w. The first three fields have an entry for each
    axis. It is local along that axis and lumped across it.

    Attributes:
        conductance: q / h times the Gauss weights.
        drift: p times those weights, or None.
        carriage: c times them, or None. It is the slope in u of a flux, negated.
        row_scale: 0 in a row that is given u, and otherwise 1.
        row_sum: the reaction and the conditions on the sides.
        mass: the diagonal of M.
        exchange: what each other part adds, or None.
        basis: the values and the slopes of an element's polynomials at its Gauss points.
        shape: the number of parts, and of nodes on each axis.
    """

    conductance: tuple[Float[Array, "time part *axes lane"], ...]
    drift: tuple[Float[Array, "time part *axes lane"] | None, ...]
    carriage: tuple[Float[Array, "time part *axes lane"] | None, ...]
    row_scale: Inexact[Array, "*time node lane"]
    row_sum: Inexact[Array, "*time node lane"]
    mass: Inexact[Array, "*time node lane"]
    exchange: Float[Array, "time part other_part *axes lane"] | None
    basis: Float[Array, "*time 2 point node 1"]
    shape: tuple[int, ...] = static()
    numberings: tuple[Numbering, ...] = static()

    @property
    def values(self) -> Float[Array, "point node"]:
        return self.basis.reshape(self.basis.shape[-4:-1])[0]

    @property
    def slopes(self) -> Float[Array, "point node"]:
        return self.basis.reshape(self.basis.shape[-4:-1])[1]

    def unflat(self, v: Array) -> Array:
        return v.reshape(*v.shape[:-2], *self.shape, v.shape[-1])

    def flat(self, v: Array) -> Array:
        return v.reshape(*v.shape[: -len(self.shape) - 1], -1, v.shape[-1])

    def add_to(self, b: Array, v: Array) -> Array:
        nodes = self.unflat(v)
        for axis in range(len(self.numberings)):
            b = b + self.row_scale * self.flat(self._transport(axis, nodes))
        if self.exchange is not None:
            b = b + self.flat((self.exchange * nodes[:, None]).sum(2))
        return b + self.row_sum * v

    def weigh(self, v: Array) -> Array:
        return self.mass * v

    def diagonal(self) -> Array:
        return self.row_sum + self.diffusive_diagonal()

    def diffusive_diagonal(self) -> Any:
        squares = self.slopes.T**2
        return sum(
            self.row_scale * self.flat(along.assemble(along.within(squares, conductance)))
            for along, conductance in zip(self.numberings, self.conductance, strict=True)
        )

    def add_diagonal(self, diagonal: Array) -> Self:
        return dataclasses.replace(self, row_sum=self.row_sum + diagonal)

    def _transport(self, axis: int, v: Array) -> Array:
        along, drift, carriage = self.numberings[axis], self.drift[axis], self.carriage[axis]
        slopes = along.within(self.slopes, along.changes(v))
        flux = self.conductance[axis] * slopes
        if carriage is not None:
            flux += carriage * along.within(self.values, along.to_local(v))
        if drift is None:
            return along.assemble(along.within(self.slopes.T, flux))
        terms = jnp.concatenate(jnp.broadcast_arrays(flux, drift * slopes), along.dim)
        return along.assemble(along.within(jnp.hstack([self.slopes.T, self.values.T]), terms))

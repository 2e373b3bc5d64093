"""The operator of the elements, kept as its coefficients at the Gauss points of each axis."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.pytree import pytree, static
from ..._jax.shapes import Float, Inexact
from ..._model.links import Links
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
        exchange: what the other part of each colour adds, or None.
        basis: the values and the slopes of an element's polynomials at its Gauss points.
        shape: the number of parts, and of nodes on each axis.
    """

    conductance: tuple[Float[Array, "time part *axes lane"], ...]
    drift: tuple[Float[Array, "time part *axes lane"] | None, ...]
    carriage: tuple[Float[Array, "time part *axes lane"] | None, ...]
    row_scale: Inexact[Array, "*time node lane"]
    row_sum: Inexact[Array, "*time node lane"]
    mass: Inexact[Array, "*time node lane"]
    exchange: Float[Array, "time part colour *axes lane"] | None
    basis: Float[Array, "*time 2 point node 1"]
    shape: tuple[int, ...] = static()
    numberings: tuple[Numbering, ...] = static()
    links: Links = static()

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
            drivers = nodes[:, None] if self.links.is_full else nodes[:, self.links.columns]
            b = b + self.flat((self.exchange * drivers).sum(2))
        return b + self.row_sum * v

    def weigh(self, v: Array) -> Array:
        return self.mass * v

    def diagonal(self) -> Array:
        return self.row_sum + self.diffusive_diagonal()

    def diffusive_diagonal(self) -> Array | int:
        squares = self.slopes.T**2
        return sum(
            self.row_scale * self.flat(along.assemble(along.within(squares, conductance)))
            for along, conductance in zip(self.numberings, self.conductance, strict=True)
        )

    def add_diagonal(self, diagonal: Array) -> Self:
        return dataclasses.replace(self, row_sum=self.row_sum + diagonal)

    def in_blocks(self) -> "ElementOperator":
        """Return the terms within each block of `links`, with a first axis for the blocks.

        A block is padded with copies of its first part, which have no mass and no exchange.
        """
        links, is_part = self.links, self.links.blocks >= 0
        blocks = np.where(is_part, links.blocks, links.blocks[:, :1])

        def picked(values: Array, *index: np.ndarray, where: np.ndarray | None = None) -> Array:
            found = jnp.moveaxis(values[(slice(None), *index)], 1, 0)
            if where is None:
                return found
            return jnp.where(
                np.expand_dims(where, (1, *range(where.ndim + 1, found.ndim))), found, 0
            )

        def of_nodes(values: Array, where: np.ndarray | None = None) -> Array:
            return self.flat(picked(self.unflat(values), blocks, where=where))

        exchange, rows, columns = None, blocks[:, :, None], blocks[:, None]
        if self.exchange is not None and blocks.shape[1] > 1:
            is_linked = links.pattern[rows, columns] & is_part[:, :, None] & is_part[:, None]
            exchange = picked(self.exchange, rows, links.colours[columns], where=is_linked)
        conductance, drift, carriage = jax.tree.map(
            lambda values: picked(values, blocks), (self.conductance, self.drift, self.carriage)
        )
        return ElementOperator(
            conductance=conductance,
            drift=drift,
            carriage=carriage,
            row_scale=of_nodes(self.row_scale),
            row_sum=of_nodes(self.row_sum),
            mass=of_nodes(self.mass, is_part),
            exchange=exchange,
            basis=jnp.broadcast_to(self.basis, (len(blocks), *self.basis.shape)),
            shape=(blocks.shape[1], *self.shape[1:]),
            numberings=self.numberings,
            links=Links.among_all(blocks.shape[1]),
        )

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

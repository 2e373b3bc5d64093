"""The `Matrix` of the elements, kept as its coefficients at the Gauss points."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..._jax.folds import largest_of
from ..._jax.lanes import mix
from ..._jax.pytree import pytree, static
from ..._linalg import condensed
from .reference import reference, within_elements


@pytree
@dataclasses.dataclass(frozen=True)
class ElementMatrix:
    """A v = row_scale · ∫ (q v′ w′ + p v′ w) + row_sum · v, for each node's polynomial w.

    Attributes:
        conductance: q / h times the Gauss weights, as [time, point, element, lane].
        drift: p times those weights, likewise.
        row_scale: 0 in the row of an end that is given u, and otherwise 1, as [time, node, lane].
        row_sum: the reaction and the conditions at the ends, likewise.
        mass: likewise.
    """

    conductance: Array
    drift: Array
    row_scale: Array
    row_sum: Array
    mass: Array
    degree: int = static()

    def add_to(self, b: Array, v: Array) -> Array:
        tables, local = reference(self.degree), condensed.to_elements(v, self.degree)
        # Without its constant part, a small element's slope keeps its digits.
        slopes = within_elements(tables.slopes, local - local[:, :1])
        terms = jnp.concatenate(
            jnp.broadcast_arrays(self.conductance * slopes, self.drift * slopes), 1
        )
        tested = within_elements(np.hstack([tables.slopes.T, tables.values.T]), terms)
        return b + self.row_scale * condensed.assemble(tested) + self.row_sum * v

    def weigh(self, v: Array) -> Array:
        return self.mass * v

    def diagonal(self) -> Array:
        diffusive = within_elements(reference(self.degree).slopes.T ** 2, self.conductance)
        return self.row_scale * condensed.assemble(diffusive) + self.row_sum

    def add_diagonal(self, diagonal: Array) -> "ElementMatrix":
        return dataclasses.replace(self, row_sum=self.row_sum + diagonal)

    def inverse(
        self, shift: Array, solver: str, *, transpose: bool, reuse: bool
    ) -> Callable[[Array], Array]:
        factors = self._factor(shift)
        return Partial(condensed.substitute, factors.transposed() if transpose else factors)

    def outgrows(self, shift: Array) -> Array:
        """Return whether, at the last time, some mode grows faster than a real shift, as [lane].

        One does exactly when a pivot is negative, and none can without a negative row sum.
        """
        last = jax.tree.map(lambda part: part[-1], self)
        possible = largest_of(shift * last.mass + last.row_sum < 0, 0)

        def has_negative_pivot() -> Array:
            _, inner, outer = last._factor(shift)
            return possible & (largest_of(inner < 0, (0, 1)) | largest_of(outer < 0, 0))

        return lax.cond(possible.any(), has_negative_pivot, lambda: possible)

    def _factor(self, shift: Array) -> condensed.Factors:
        matrix, shift = lax.stop_gradient((self, shift))
        tables, size = reference(self.degree), self.degree + 1
        tests = np.vstack([tables.slopes, tables.values])
        products = np.einsum("pi,pj->ijp", tests, np.vstack([tables.slopes] * 2))
        coefficients = jnp.concatenate(jnp.broadcast_arrays(matrix.conductance, matrix.drift))
        blocks = mix(products.reshape(size**2, -1), coefficients)
        rows = condensed.to_elements(matrix.row_scale, self.degree)[:, None]
        blocks = rows * blocks.reshape(size, size, *blocks.shape[1:])
        return condensed.factor(blocks, shift * matrix.mass + matrix.row_sum)

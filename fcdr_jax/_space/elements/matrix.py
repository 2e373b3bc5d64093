"""The `Matrix` of the elements: their operator, with the way to invert it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ..._jax.lanes import lane_count, modulus, spread
from ..._jax.pytree import pytree
from ..._jax.reductions import largest_of
from ..._jax.shapes import ByLane, Flags, Float, Inexact, Map, Vector
from ..._linalg import iteration
from ..._linalg.idr import Effort
from ..._linalg.matrix import turns_negative
from .direct import condensed_factors, direct_inverse, keeps_row_sums
from .modal import Modes, modal_inverse
from .operator import ElementOperator

EFFORT = Effort(shadows=6, most_iterations=1000)
_MARGIN = 10.0  # that callers leave in a precision
_FAR_BELOW = 0.3  # of the stand-in's diagonal


@pytree
@dataclasses.dataclass(frozen=True)
class ElementMatrix(ElementOperator):
    """`modes` are those of a box. Any but the plainest matrix is inverted by iteration.

    With the modes comes `evenness`, the least q over the largest. Where q has
    inclusions, the modes belong to a `stand_in` for the conductance that has none.
    """

    modes: Modes | None = None
    evenness: Float[Array, "*time lane"] | None = None
    stand_in: tuple[Array, ...] | None = None

    def simplified(self) -> "ElementMatrix":
        return dataclasses.replace(self, conductance=self.stand_in or self.conductance)

    def inverse(
        self,
        shift: Inexact[Array, "*node lane"],
        solver: str,
        *,
        transpose: bool,
        reuse: bool,
        precision: Array | None = None,
    ) -> Map:
        shifted = self._shifted(shift)
        if keeps_row_sums(self):
            return direct_inverse(shifted, transpose)
        if shifted.modes is None or shifted.evenness is None:
            approximate = direct_inverse(shifted, transpose)
        else:
            approximate = modal_inverse(shifted.simplified(), shifted.modes, transpose)
            if shifted.stand_in is not None:
                approximate = Partial(_with_diagonal, approximate, shifted._unseen_diagonal())
            precision = (
                None if precision is None else precision * shifted._trust(shifted.evenness[0])
            )
        return Partial(functools.partial(_iterate, transpose), shifted, approximate, precision)

    def outgrows(self, shift: Inexact[Array, "*node lane"]) -> Flags:
        """Return whether, at the last time, some mode grows faster than a real shift.

        It must have one part. None can grow without a negative row sum. One does exactly when a
        pivot is negative.
        """
        last = jax.tree.map(lambda part: part[-1], self)
        possible = largest_of(shift * last.mass + last.row_sum < 0, 0)

        def has_negative_pivot() -> Array:
            _, inner, outer = condensed_factors(last._shifted(shift))
            return possible & (largest_of(inner < 0, (0, 1)) | largest_of(outer < 0, 0))

        def has_negative_response() -> Array:
            return possible & turns_negative(last, shift, spread(last.mass, len(possible)))

        test = has_negative_pivot if keeps_row_sums(self) else has_negative_response
        return lax.cond(possible.any(), test, lambda: possible)

    def _unseen_diagonal(self) -> Array:
        """Return the inverse of the diagonal where q is far below its stand-in, and otherwise 0."""
        own, seen = self.diagonal()[0], self.simplified().diagonal()[0]
        return jnp.where(modulus(own) < _FAR_BELOW * modulus(seen), 1 / own, 0)

    def _trust(self, evenness: ByLane) -> ByLane:
        """Return the share of an error that the modal inverse is sure to show.

        It takes the mean coefficients, and so shrinks the error wherever they are far smaller.
        """
        mass, size = (
            part.reshape(self.shape[0], -1, part.shape[-1])
            for part in (self.mass, modulus(self.row_sum))
        )
        mean = jnp.where(mass > 0, size, 0.0).sum(1) / mass.sum(1)
        least = jnp.where(mass > 0, size / mass, jnp.inf).min(1)
        return jnp.minimum(_MARGIN * jnp.minimum((least / mean).min(0), evenness), 1.0)

    def _shifted(self, shift: Inexact[Array, "*node lane"]) -> "ElementMatrix":
        """Add the shift to a matrix without a time axis, and give it one."""
        matrix, shift = lax.stop_gradient((self, shift))
        return jax.tree.map(lambda part: part[None], matrix.add_diagonal(shift * matrix.mass))


def _with_diagonal(approximate: Map, inverses: Array, rhs: Vector) -> Array:
    return approximate(rhs) + inverses * rhs


def _iterate(
    transpose: bool,
    matrix: ElementMatrix,
    approximate: Map,
    precision: Array | None,
    rhs: Vector,
) -> Vector:
    """Solve for the nodes that are not held. A held row is 1 on the diagonal and 0 elsewhere."""
    rhs = spread(rhs.astype(jnp.result_type(rhs, matrix.row_sum)), lane_count((matrix, rhs)))
    held, zero = matrix.row_scale[0] == 0, jnp.zeros_like(rhs)

    def product(v: Array) -> Array:
        if not jnp.iscomplexobj(v):
            return matrix.add_to(jnp.zeros(()), v[None])[0]
        # Only the shift is complex, and real products take half the work.
        real = dataclasses.replace(matrix, row_sum=jnp.zeros((1, 1)))
        return (
            lax.complex(*real.add_to(jnp.zeros(()), jnp.stack([v.real, v.imag])))
            + matrix.row_sum[0] * v
        )

    def apply(v: Array) -> Array:
        return jax.linear_transpose(product, v)(v)[0] if transpose else product(v)

    def on_free_nodes(misfit: Array) -> Array:
        return jnp.where(held, 0, approximate(jnp.where(held, 0, misfit)))

    known = zero if transpose else jnp.where(held, rhs, 0)
    is_direct = matrix.modes is None
    v = iteration.solve(
        apply, on_free_nodes, rhs, known, precision, is_nearly_exact=is_direct, effort=EFFORT
    )
    return jnp.where(held, rhs - apply(v), v) if transpose else v

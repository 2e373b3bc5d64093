"""The `Matrix` of an array: the user's matrices, less the Jacobian of the nonlinear term.

It is known by its products. A large one is inverted by iteration, and a small one is formed and
factored. One of middle size is factored only for a step that it is stiff in.

Where two terms of the memory have different matrices, the unknowns come in copies v₀, v₁, …, each
with its own shift and mass. The first rows are then Σ M_c shift_c v_c + A v₀, and the others
v_c − v₀. Solves eliminate those others.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ..._jax.lanes import lane_count, over_lanes, spread
from ..._jax.pytree import pytree, static
from ..._jax.reductions import least_of
from ..._jax.shapes import ByLane, Flags, Float, Inexact, Map, PyTree, Vector, Vectors
from ..._jax.staging import Staged
from ..._linalg import iteration
from ..._linalg.idr import Effort
from ..._linalg.probes import random_vector, spectral_radius
from ..._model.aggregation import CoarseGrid
from ..._model.matrices import MOST_DENSE, Entries
from ..._model.reaction import Reaction
from .multilevel import Multilevel

_ALWAYS_DENSE = 24  # unknowns
_STIFF = 1.5  # the largest rate over the shift, past which an iteration takes many products
_PROBES_OF_ROWS = 8
_MARGIN = 10.0  # that callers leave in a precision
# Without coarse grids, dividing by a diagonal helps little, so there are many iterations.
EFFORT = Effort(shadows=3, most_iterations=20_000)


def times(matrix: Entries | None, v: Vector) -> Vector:
    """Multiply lane by lane. None is the identity."""
    return v if matrix is None else over_lanes(type(matrix).times, matrix, v)


def transposed_times(matrix: Entries | None, v: Vector) -> Vector:
    v = spread(v, lane_count((matrix, v)))
    return jax.linear_transpose(functools.partial(times, matrix), v)(v)[0]


def force(f: Staged, t: ByLane, v: Vector) -> Vector:
    """Return the nonlinear term at one time. The whole state is its one point."""
    return Reaction(f, ()).values(t[None], v[None, None])[0, 0]


class Linearisation(NamedTuple):
    f: Staged
    t: ByLane
    at: Vector

    def times(self, v: Vector) -> Vector:
        """Return ∂f/∂v times v."""
        if jnp.iscomplexobj(v):
            return lax.complex(*jax.vmap(self.times)(jnp.stack([v.real, v.imag])))
        at, v = spread((self.at, v), lane_count((self, v)))
        return jax.jvp(functools.partial(force, self.f, self.t), (at,), (v,))[1]


@pytree
@dataclasses.dataclass(frozen=True)
class ArrayMatrix:
    """A = rates + reaction − ∂f/∂v, on one copy of `size` unknowns.

    The methods of `Matrix` but `inverse` need the time axis, and the others must not have it.
    """

    masses: tuple[Entries | None, ...]
    reaction: Entries | None
    rates: Float[Array, "*time node lane"]
    nonlinear: Linearisation | None
    grids: tuple[CoarseGrid, ...]
    size: int = static()

    @property
    def has_mass(self) -> bool:
        return any(mass is not None for mass in self.masses)

    def at_time(self, index: int) -> Self:
        return jax.tree.map(lambda part: part[index if len(part) > 1 else 0], self)

    def add_to(self, b: Vectors, v: Vectors) -> Vectors:
        def rows(matrix: ArrayMatrix, v: Vector) -> Vector:
            first, *others = jnp.split(v, len(self.masses))
            product = matrix.stiffness(first)
            return jnp.concatenate(spread([product, *(w - first for w in others)], len(product.T)))

        return b + self._at_each_time(rows, v)

    def weigh(self, v: Vectors) -> Vectors:
        return self.padded(self._at_each_time(ArrayMatrix.inertia, v))

    def diagonal(self) -> Vectors:
        return self.padded(self.rates + self.diagonal_of(self.at_time(0).reaction), 1.0)

    def add_diagonal(self, diagonal: Vectors) -> Self:
        return dataclasses.replace(self, rates=self.rates + diagonal[..., : self.size, :])

    def outgrows(self, shift: Array) -> Flags:
        """That cannot be ruled out for one sign of u alone, as it can for a diffusion."""
        return jnp.ones(1, bool)

    def inverse(
        self,
        shift: Inexact[Array, "*node lane"],
        solver: str,
        *,
        transpose: bool,
        reuse: bool,
        precision: Array | None = None,
    ) -> Map:
        shifted = Shifted.of(self, shift)
        solve = shifted.inverse(transpose, precision)
        if len(self.masses) == 1:
            return solve
        return Partial(_on_copies_transposed if transpose else _on_copies, shifted, solve)

    def padded(self, rows: Vectors, value: float = 0.0) -> Vectors:
        """Add the rows of the other copies."""
        rows = jnp.broadcast_to(rows, (len(rows), self.size, rows.shape[-1]))
        more = (len(self.masses) - 1) * self.size
        return jnp.pad(rows, ((0, 0), (0, more), (0, 0)), constant_values=value) if more else rows

    def inertia(self, v: Vector) -> Vector:
        """Return the first rows of M v."""
        first, *others = map(times, self.masses, jnp.split(v, len(self.masses)))
        return sum(others, first)

    def stiffness(self, v: Vector) -> Vector:
        """Return A v for one copy."""
        product = (
            self.rates * v if self.reaction is None else self.rates * v + times(self.reaction, v)
        )
        return product if self.nonlinear is None else product - self.nonlinear.times(v)

    def diagonal_of(self, matrix: Entries | None, otherwise: float = 0.0) -> Vector:
        if matrix is None:
            return jnp.full((1, 1), otherwise)
        return over_lanes(lambda own: own.diagonal(self.size), matrix)

    def _at_each_time(
        self, product: Callable[["ArrayMatrix", Vector], Vector], v: Vectors
    ) -> Vectors:
        count = max(len(v), *map(len, jax.tree.leaves(self)))
        axes = jax.tree.map(lambda part: 0 if len(part) > 1 else None, self)
        matrix = jax.tree.map(lambda part: part if len(part) > 1 else part[0], self)
        return jax.vmap(product, (axes, 0))(matrix, jnp.broadcast_to(v, (count, *v.shape[1:])))


class Shifted(NamedTuple):
    """Σ M_c shift_c + A on one copy, at one time and without derivatives."""

    matrix: ArrayMatrix
    shifts: Inexact[Array, "copy node lane"]

    @classmethod
    def of(cls, matrix: ArrayMatrix, shift: Inexact[Array, "*node lane"]) -> "Shifted":
        copies, lanes = len(matrix.masses), shift.shape[-1]
        if shift.size == lanes:
            shift = jnp.broadcast_to(shift.reshape(lanes), (copies, lanes))
        return lax.stop_gradient(cls(matrix, shift.reshape(copies, -1, lanes)))

    @property
    def like(self) -> Vector:
        return jnp.zeros((self.matrix.size, lane_count(self)))

    def inertia(self, v: Vector) -> Vector:
        return self.matrix.inertia((self.shifts * v).reshape(-1, lane_count((self.shifts, v))))

    def times(self, v: Vector) -> Vector:
        return self.inertia(v) + self.matrix.stiffness(v)

    def diagonal_of_inertia(self) -> Vector:
        """Where a mass has zeros on its diagonal, its largest entry there stands in."""
        each = zip(self.shifts, self.matrix.masses, strict=True)
        terms = [shift * self.matrix.diagonal_of(mass, 1.0) for shift, mass in each]
        diagonal = sum(terms[1:], terms[0])
        if not self.matrix.has_mass:
            return diagonal
        largest = abs(diagonal).max(0)
        return jnp.where(diagonal == 0, jnp.where(largest > 0, largest, 1.0), diagonal)

    def fastest(self) -> ByLane:
        """Estimate the largest rate over the shift. A mass may make it far larger than this."""
        per_inertia = 1 / abs(self.diagonal_of_inertia())
        return spectral_radius(lambda v: per_inertia * self.matrix.stiffness(v), self.like)

    def may_exceed(self, rate: float) -> Flags:
        return jnp.ones(1, bool) if self.matrix.has_mass else ~(self.fastest() < rate)

    def inverse(self, transpose: bool, precision: Array | None) -> Map:
        size, has_mass = self.matrix.size, self.matrix.has_mass
        if size <= _ALWAYS_DENSE or (size <= MOST_DENSE and has_mass):
            return Partial(_substitute, self._factored(transpose))
        is_stiff, diagonal = self.may_exceed(_STIFF), self.diagonal_of_inertia()
        iterate = functools.partial(_iterate, transpose)
        if size > MOST_DENSE:
            whole = diagonal + where_needed(is_stiff, self._diagonal_of_stiffness)
            # The diagonal shrinks a smooth error, which the inertia alone may have to undo.
            trust = jnp.minimum(_MARGIN * least_of(abs(diagonal) / abs(whole), 0), 1.0)
            levels = Multilevel.of(self.matrix.grids, self.matrix.stiffness, diagonal, whole)
            return Partial(iterate, self, levels, None if precision is None else precision * trust)
        iterate = Partial(iterate, self, Multilevel((), (1 / diagonal,)), precision)
        factors = where_needed(is_stiff, lambda: self._factored(transpose))
        return Partial(_either, is_stiff, Partial(_substitute, factors), iterate)

    def _diagonal_of_stiffness(self) -> Vector:
        """Return a positive stand-in. Products show only the sizes of the Jacobian's rows."""
        matrix = self.matrix
        diagonal = abs(matrix.rates + matrix.diagonal_of(matrix.reaction)) + self.like
        if (jacobian := matrix.nonlinear) is None:
            return diagonal

        def add(seed: Array, total: Array) -> Array:
            return total + jacobian.times(jnp.sign(random_vector(matrix.size, seed))) ** 2

        squares = lax.fori_loop(0, _PROBES_OF_ROWS, add, self.like)
        return diagonal + jnp.sqrt(squares / _PROBES_OF_ROWS)

    def _factored(self, transpose: bool) -> tuple[Array, Array]:
        matrix, identity = self.matrix, jnp.eye(self.matrix.size)[..., None]
        columns = jax.vmap(matrix.stiffness)(identity)  # in real numbers, which take half the work
        for mass, shift in zip(matrix.masses, self.shifts, strict=True):
            columns += shift[:, None] * jax.vmap(functools.partial(times, mass))(identity)
        whole = columns if transpose else columns.swapaxes(0, 1)
        factors, _, order = over_lanes(lax.linalg.lu, whole)
        return factors, order


def where_needed(needed: Flags, work: Callable[[], PyTree]) -> PyTree:
    """Return work() in those lanes and zeros in the others. It is skipped if there are none."""

    def masked() -> PyTree:
        return jax.tree.map(lambda part: jnp.where(needed, part, jnp.zeros((), part.dtype)), work())

    blank = jax.eval_shape(masked)
    return lax.cond(needed.any(), masked, lambda: jax.tree.map(jnp.zeros_like, blank))


def _substitute(factored: tuple[Array, Array], rhs: Vector) -> Vector:
    def of_lane(factors: Array, order: Array, rhs: Array) -> Array:
        dtype = jnp.result_type(factors, rhs)
        solve = functools.partial(
            lax.linalg.triangular_solve, factors.astype(dtype), left_side=True
        )
        return solve(solve(rhs[order, None].astype(dtype), lower=True, unit_diagonal=True))[:, 0]

    return over_lanes(of_lane, *factored, rhs)


def _either(is_stiff: Flags, direct: Map, iterate: Map, rhs: Vector) -> Vector:
    iterated = where_needed(~is_stiff, lambda: iterate(jnp.where(is_stiff, 0, rhs)))
    return iterated + where_needed(is_stiff, lambda: direct(rhs))


def _iterate(
    transpose: bool, shifted: Shifted, levels: Multilevel, precision: Array | None, rhs: Vector
) -> Vector:
    rhs = spread(rhs.astype(jnp.result_type(rhs, shifted.shifts)), lane_count((shifted, rhs)))

    def apply(v: Array) -> Array:
        return jax.linear_transpose(shifted.times, v)(v)[0] if transpose else shifted.times(v)

    zero = jnp.zeros_like(rhs)
    return iteration.solve(
        apply, levels.times, rhs, zero, precision, is_nearly_exact=False, effort=EFFORT
    )


def _on_copies(shifted: Shifted, solve: Map, rhs: Vector) -> Vector:
    first, *others = jnp.split(rhs, len(shifted.shifts))
    for mass, shift, gap in zip(shifted.matrix.masses[1:], shifted.shifts[1:], others, strict=True):
        first -= times(mass, shift * gap)
    v = solve(first)
    return jnp.concatenate([v, *(v + gap for gap in others)])


def _on_copies_transposed(shifted: Shifted, solve: Map, rhs: Vector) -> Vector:
    first, *others = jnp.split(rhs, len(shifted.shifts))
    v = solve(sum(others, first))
    each = zip(shifted.matrix.masses[1:], shifted.shifts[1:], others, strict=True)
    return jnp.concatenate([v, *(b - shift * transposed_times(m, v) for m, shift, b in each)])

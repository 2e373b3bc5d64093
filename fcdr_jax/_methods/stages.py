"""The linear part of the coupled stage equations of a Radau step, M Φ Z + A_i Z_i = rhs_i.

Diagonalising Φ solves them outright when the A_i are equal, by one solve for each eigenvalue.
Otherwise a banded matrix solves for all the stages at once. For any other, that first solve,
with the mean of the A_i, drives an iteration; where they differ too much for that, the stages are
solved in turn, each with its own matrix. Derivatives are those of the equations, not of the
iteration.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import combine, lane_count, mix, spread, where_lanes
from .._jax.pytree import pytree, static
from .._jax.reductions import largest_of
from .._jax.shapes import ByLane, Flags, Map, PyTree, Vectors
from .._linalg.matrix import CoupledMatrix, Matrix
from .progress import Progress, largest
from .tableau import Tableau

SWEEP_RATE = 0.65  # the slowest contraction of sweeps, over stages that are stiff or not
_MAX_ITERATIONS = 200
_SLOW_RATE = 0.6  # at which the mean gives way to sweeps
_UNLIKE = 0.5  # the same, for the share by which a stage's diagonal departs from the mean
_ROUGH = 0.05  # the precision of a solve within an iteration

T = TypeVar("T")


def at_stage(values: T, stage: Array) -> T:
    return jax.tree.map(lambda part: part[stage if len(part) > 1 else 0], values)


@pytree
@dataclasses.dataclass(frozen=True)
class Stages:
    """The equations' matrix.

    Attributes:
        shifts: the symbol at the tableau's `points` over the step, as [lane], or as [node, lane]
            where the memory differs among them. If it varies in time they are
            [stage, node, lane], each stage's for its row.
        matrices: M and the A_i.
        tableau: that of the method.
        solver: the name of the linear solver.
        precision: the share of the solution that an iteration may leave as error, if not nearly
            that of rounding.
        may_sweep: whether sweeps take over from an iteration that fails. They take long to compile.
    """

    shifts: tuple[Array, ...]
    matrices: Matrix
    tableau: Tableau = static()
    solver: str = static()
    precision: Array | None = None
    may_sweep: bool = static(True)

    @property
    def _shifts_vary(self) -> bool:
        return self.shifts[0].ndim == 3

    @property
    def last_shift(self) -> Array:
        """The real shift at the end of the step."""
        return self.shifts[0][-1] if self._shifts_vary else self.shifts[0]

    @jax.jit
    def apply(self, z: Vectors) -> Vectors:
        coupling = self.tableau.function_of_inverse(self.shifts)
        return self.matrices.add_to(self.matrices.weigh(mix(coupling, z)), z)

    def solve(self, rhs: Vectors) -> Vectors:
        return lax.custom_linear_solve(self.apply, rhs, self._invert(False), self._invert(True))

    def solve_near(self, guess: Vectors, rhs: Vectors, scale: ByLane) -> Vectors:
        """Solve without derivatives. An iteration's `precision` is a share of scale + |Z|."""
        return self._invert(False, guess, scale)(self.apply, rhs)

    def less_slope(self, slope: Vectors) -> "Stages":
        """Return the equations with slope · Z on their right-hand side."""
        return dataclasses.replace(self, matrices=self.matrices.add_diagonal(-slope))

    def inertia(self, like: Vectors) -> Vectors:
        """Return the real shift times the mass."""
        return self.shifts[0] * self.matrices.weigh(jnp.ones_like(like))

    def stiffness(self, like: Vectors) -> Vectors:
        """Return the force that moves one unknown by 1 while the others are held."""
        return self.inertia(like) + abs(self.matrices.diagonal())

    def rough_inverse(self, *, transpose: bool) -> Map:
        """Return an inverse that is good enough to drive an iteration."""
        return self.mean_inverse(jnp.full((), _ROUGH), transpose=transpose, reuse=True)

    def mean_inverse(self, precision: Array | None, *, transpose: bool, reuse: bool) -> Map:
        """Return the inverse of the equations with the mean of the A_i in place of each."""
        mean = jax.tree.map(lambda a: sum(a) / len(a) if len(a) > 1 else a[0], self.matrices)
        tableau = self.tableau
        real, *pairs = (sum(s) / len(s) if self._shifts_vary else s for s in self.shifts)
        options = {"transpose": transpose, "reuse": reuse}
        solves = []
        if tableau.stages % 2:
            solves.append(mean.inverse(real, self.solver, precision=precision, **options))
        # The complex shifts go side by side in the lanes, so that one solve serves them all.
        lanes = lane_count((mean, real))

        def for_each_pair(part: Array) -> Array:
            return part if part.shape[-1:] in ((), (1,)) else jnp.tile(part, len(pairs))

        mean, precision = jax.tree.map(for_each_pair, (mean, precision))
        shifts = jnp.concatenate(spread(pairs, lanes), -1) if pairs[1:] else pairs[0]
        in_pairs = mean.inverse(shifts, self.solver, precision=precision, **options)
        into, back = (tableau.columns, tableau.rows)[:: 1 if transpose else -1]

        def invert(rhs: Array) -> Array:
            parts = [combine(row, rhs) for row in into]
            solved = [solve(part) for solve, part in zip(solves, parts, strict=False)]
            solved += jnp.split(in_pairs(jnp.concatenate(parts[len(solves) :], -1)), len(pairs), -1)
            return combine([column[:, None, None] for column in back], solved).real

        return invert

    def triangle(self) -> Array:
        """Return L of Φ = L U, where U has a unit diagonal, along two first axes.

        With L in place of Φ the stages can be solved in turn. That is exact for stiff modes,
        and after one sweep a stage for slack ones (van der Houwen and de Swart's splitting).
        """
        rest, columns = self.tableau.function_of_inverse(self.shifts), []
        for k in range(len(rest)):
            columns.append(rest[:, k])
            rest = rest - rest[:, k, None] * (rest[k] / rest[k, k])
        return jnp.stack(columns, axis=1)

    def sweep(
        self,
        misfit: Vectors,
        triangle: Array,
        *,
        transpose: bool = False,
        adjust: Callable[[Array, Array], tuple[Array, PyTree]] = lambda stage, step: (step, None),
    ) -> tuple[Array, PyTree]:
        """Correct the stages in turn, each with its own matrix.

        adjust(stage, correction) gives the correction to make, and anything else to return.
        """
        triangle = triangle.swapaxes(0, 1) if transpose else triangle

        def correct(misfit: Array, stage: Array) -> tuple[Array, tuple[Array, PyTree]]:
            inverse = at_stage(self.matrices, stage).inverse(
                triangle[stage, stage],
                self.solver,
                transpose=transpose,
                reuse=False,
                precision=jnp.full((), _ROUGH),
            )
            step, extra = adjust(stage, inverse(misfit[stage]))
            column = triangle[:, stage].reshape(len(triangle), -1, triangle.shape[-1])
            return misfit - self.matrices.weigh(column * step), (step, extra)

        return lax.scan(correct, misfit, jnp.arange(len(triangle)), reverse=transpose)[1]

    def _invert(
        self, transpose: bool, guess: Vectors | None = None, scale: ByLane | float = 0.0
    ) -> Callable[[Map, Array], Array]:
        def invert(apply: Map, rhs: Array) -> Array:
            is_constant = all(len(part) == 1 for part in jax.tree.leaves(self.matrices))
            if is_constant and not self._shifts_vary:
                return self.mean_inverse(self.precision, transpose=transpose, reuse=False)(rhs)
            if isinstance(self.matrices, CoupledMatrix):
                coupling = self.tableau.function_of_inverse(self.shifts)
                return self.matrices.coupled_inverse(coupling, self.solver, transpose=transpose)(
                    rhs
                )
            start = jnp.zeros_like(rhs) if guess is None else guess
            return self._iterate(apply, rhs, transpose, start, scale)

        return invert

    def _iterate(
        self, apply: Map, rhs: Vectors, transpose: bool, guess: Vectors, beside: ByLane | float
    ) -> Vectors:
        """Add corrections to a guess until they vanish. A lane where they do not is NaN."""
        by_mean = self.rough_inverse(transpose=transpose)

        def is_active(state: tuple[Vectors, Progress, Flags, ByLane]) -> Array:
            _, progress, slow, _ = state
            going = (
                ~progress.settled & (progress.made < _MAX_ITERATIONS) & ~jnp.isnan(progress.size)
            )
            return going if self.may_sweep else going & ~slow

        def improve(
            state: tuple[Vectors, Progress, Flags, ByLane],
        ) -> tuple[Vectors, Progress, Flags, ByLane]:
            z, progress, slow, scale = state
            active, misfit = is_active(state), rhs - apply(z)

            def by_sweep(step: Array) -> Array:
                swept, _ = self.sweep(misfit, self.triangle(), transpose=transpose)
                return jnp.where(slow, swept, step)

            step = by_mean(misfit)
            if self.may_sweep:
                step = lax.cond((slow & active).any(), by_sweep, lambda step: step, step)
            least_rate = jnp.where(slow, SWEEP_RATE, 0.0)
            # The guess and the first correction show the solution's size, which saves measuring.
            size = largest(step)
            scale += jnp.where(progress.made == 0, size, 0.0)
            progress = progress.after(size, scale, self.precision, least_rate)
            return where_lanes(
                active, (z + step, progress, slow | (progress.rate > _SLOW_RATE), scale), state
            )

        # One very stiff stage would make the mean's corrections to the others tiny, as if done.
        stiffness = self.stiffness(rhs)
        unlike = largest(stiffness / (sum(stiffness) / len(stiffness)) - 1) > _UNLIKE
        is_zero = ~largest_of(rhs != 0, (0, 1))
        guess = jnp.where(is_zero, 0.0, guess)
        start = (guess, Progress.start(is_zero), unlike, beside + largest(guess))
        z, progress, *_ = lax.while_loop(lambda state: is_active(state).any(), improve, start)
        return jnp.where(progress.settled, z, jnp.nan)

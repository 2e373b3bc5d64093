"""Problems whose exact solution is chosen in advance.

Every function here takes `at`: the coordinates that the domain has, and then t.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._analytic.caputo import derivative
from .._jax.shapes import Unchecked
from .._jax.tracing import as_real, epsilon
from .._model import checks
from .._model.boundary import (
    Coefficient,
    Condition,
    Dirichlet,
    Neumann,
    Periodic,
    Prescribed,
    Robin,
)
from .._model.domain import COORDINATES, RADIAL_POWERS, SIDES, is_known_to_be
from .._model.problem import Problem
from .._model.system import System
from .exact import Exact, Function, exact_like_u
from .memory_term import memory_term, rate_of

_Stated = TypeVar("_Stated", Problem, System)
_SAMPLE = 0.382  # a share of each interval at which an ordinary function has no symmetry


def _value(coefficient: Coefficient, *at: Array) -> Array:
    return cast(Array, coefficient(*at) if callable(coefficient) else coefficient)


def _component(coefficient: Unchecked, axis: int, *at: Array) -> Array:
    return _value(coefficient[axis] if isinstance(coefficient, tuple) else coefficient, *at)


def _moved(at: tuple[Array, ...], axis: int, position: Array) -> tuple[Array, ...]:
    return (*at[:axis], position, *at[axis + 1 :])


def _along(axis: int, function: Function, *at: Array) -> Array:
    return derivative(lambda position: function(*_moved(at, axis, position)))(at[axis])


def _pointwise(function: Function) -> Function:
    """Let a function that differentiates at one point take arrays and whole numbers."""
    return lambda *at: jnp.vectorize(function)(*map(as_real, at))


@dataclasses.dataclass(frozen=True)
class _Part:
    """One equation with its solution, and what the other parts add to its right-hand side."""

    problem: Problem
    exact: Function
    coupling: Function | float = 0.0

    def slope(self, axis: int, *at: Array) -> Array:
        return _along(axis, self.exact, *at)

    def flux(self, axis: int, *at: Array) -> Array:
        """F − q u_x, whose divergence is in the equation."""
        slope, own = self.slope(axis, *at), self.problem.flux
        diffusive = -_component(self.problem.diffusion, axis, *at) * slope
        return diffusive if own is None else diffusive + own(self.exact(*at), slope, *at)

    def transport(self, axis: int, *at: Array) -> Array:
        divergence = _along(axis, functools.partial(self.flux, axis), *at)
        if axis == 0 and (power := RADIAL_POWERS[self.problem.geometry]):
            # At the centre the flux vanishes, and flux / r tends to its derivative.
            inside = at[0] > 0
            spread = self.flux(0, *at) / jnp.where(inside, at[0], 1.0)
            divergence += power * jnp.where(inside, spread, divergence)
        return divergence + _component(self.problem.velocity, axis, *at) * self.slope(axis, *at)

    def source(self, *at: Array) -> Array:
        problem, u, axes = self.problem, self.exact(*at), len(at) - 1
        return (
            memory_term(problem, self.exact, *at)
            + sum(self.transport(axis, *at) for axis in range(axes))
            + _value(problem.reaction, *at) * u
            - (0.0 if problem.nonlinear is None else problem.nonlinear(u, *at))
            - _value(self.coupling, *at)
        )

    def matching(self, boundary: Condition, axis: int, side: int) -> Condition:
        """Return the same kind of condition, with the value that the solution has there."""
        intervals = self.problem._intervals
        if isinstance(boundary, Periodic):
            self.require_periodic(axis)
            return boundary
        is_inner = axis == side == 0 and self.problem.geometry != "cartesian"
        if is_inner and is_known_to_be(intervals[0][0], 0):
            return boundary  # the centre takes no condition
        if isinstance(boundary, Prescribed):
            return Prescribed(self.exact)

        def value(*given: Array) -> Array:
            # On a line the data of a wall takes t alone.
            at = given if len(intervals) > 1 else (as_real(intervals[0][side]), *given)
            u = self.exact(*at)
            if isinstance(boundary, Dirichlet):
                return u
            if isinstance(boundary, Neumann):
                return self.slope(axis, *at)
            if isinstance(boundary, Robin):
                a, b = _value(boundary.a, *given), _value(boundary.b, *given)
                return a * u + b * self.slope(axis, *at)
            total = _component(self.problem.velocity, axis, *at) * u + self.flux(axis, *at)
            own = 0.0 if boundary.nonlinear is None else boundary.nonlinear(u, *given)
            return (-total if side else total) - own

        return dataclasses.replace(boundary, value=_pointwise(value))

    def require_periodic(self, axis: int) -> None:
        """No source could make up for a seam, so the solver would seem to be at fault."""
        intervals = (*self.problem._intervals, (0.0, self.problem.t_final))
        inside = tuple(as_real(start + _SAMPLE * (end - start)) for start, end in intervals)
        start, end = intervals[axis]

        def jet(position: ArrayLike) -> list[Array]:
            at = _moved(inside, axis, as_real(position))
            return [self.exact(*at), self.slope(axis, *at) * (end - start)]

        checks.require(
            lambda low, high, between: (
                abs(high - low) <= epsilon() ** 0.5 * max(abs(low).max(), abs(between).max())
            ),
            f"the problem is Periodic in {COORDINATES[axis]}, but exact or its slope differs "
            "between the two ends; choose a function with that period",
            *map(jet, (start, end, inside[axis])),
        )

    def made(self) -> Problem:
        problem = self.problem
        problem._refuse_node_values(("diffusion", "velocity", "reaction"), "manufacture a source")
        sides = {
            SIDES[axis][side]: self.matching(boundary, axis, side)
            for axis, pair in enumerate(problem._sides)
            for side, boundary in enumerate(pair)
        }

        def at_start(function: Function) -> Function:
            return lambda *place: function(*place, jnp.zeros(()))

        rate = None if problem.initial_rate is None else at_start(_pointwise(rate_of(self.exact)))
        return problem.replace(
            source=_pointwise(self.source), initial=at_start(self.exact), initial_rate=rate, **sides
        )


def manufacture(problem: _Stated, exact: Exact) -> _Stated:
    """Return the problem with the source, initial and boundary data that `exact` solves.

    `exact` takes the coordinates that the domain has and then t. For a `System` it is a dict of
    such functions by part, or one function that returns a dict. Each side keeps its kind of
    condition, and an `initial_rate` is replaced too. The data is made for the problem's present
    numbers, so change those first.

    Examples:
        >>> problem = fc.manufacture(fc.Problem(order=0.6), lambda x, t: t * jnp.exp(x))
        >>> print(f"{fc.solve(problem, nx=32, nt=8).u[-1, 16]:.4f}")  # exp(1/2)
        1.6487
    """
    if isinstance(problem, Problem) and problem._has_array_state:
        raise ValueError(
            "manufacture does not take a state that is an array; write its source yourself, with "
            "caputo_derivative for the memory term"
        )
    functions = exact_like_u(problem, exact)
    if isinstance(problem, Problem):
        return _Part(problem._with_samples_placed(), functions).made()
    coupling: Callable[..., Mapping[str, ArrayLike]] = problem.coupling or (lambda *_: {})

    def added(name: str, *at: Array) -> ArrayLike:
        u = {part: function(*at) for part, function in functions.items()}
        return coupling(u, *at).get(name, 0.0)

    parts = {
        name: _Part(
            part._with_samples_placed(), functions[name], functools.partial(added, name)
        ).made()
        for name, part in problem.parts.items()
    }
    return problem.replace(parts=parts)

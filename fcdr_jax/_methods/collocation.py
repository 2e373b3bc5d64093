"""One step of Radau IIA: the memory term equals the other terms at the stage times."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import all_finite, largest_of
from .._jax.lanes import where_lanes
from .._jax.shapes import ByLane, Flags, Times, Vector, Vectors
from .._jax.tracing import epsilon
from .._memory.kernel import Resolution
from .._memory.medium import Medium
from .._space.space import Operator, Space, Spectrum
from . import branch
from .convolution import Convolution, Past
from .coupled import solve_coupled
from .method import Outcome
from .newton import slope, solve_nonlinear
from .stages import Stages
from .tableau import Tableau

TIGHTEST_ITERATION = 0.85  # as a power of the rounding unit


class Iteration(NamedTuple):
    """How a step solves its equations.

    Attributes:
        solver: the name of the linear solver.
        precision: the share of u that may be left as error; by default, nearly that of rounding.
        may_sweep: as in `Stages`.
        may_damp: whether steep and saturating pointwise terms get their safeguards.
    """

    solver: str
    precision: Array | None = None
    may_sweep: bool = True
    may_damp: bool = True


class State(NamedTuple):
    u: Vector
    past: Past
    seen: branch.Range


class Step(NamedTuple):
    """A step that has been tried.

    Attributes:
        state: maps the lanes in which it is taken, or None for all, to the next state.
        levels: u at the `levels` of the tableau.
        rise: how far u has moved at the stages, with the digits that u would lose.
        outcome: what it met.
        spectrum: that of its linearised equations. It is worked out only if it is used.
    """

    state: Callable[[Flags | None], State]
    levels: Vectors
    rise: Vectors
    outcome: Outcome
    spectrum: Callable[[], Spectrum]


class Collocation:
    """Steps of any size, up to a time `horizon`."""

    def __init__(
        self,
        tableau: Tableau,
        space: Space,
        medium: Medium,
        horizon: ByLane,
        resolution: Resolution,
        iteration: Iteration,
    ) -> None:
        self._tableau, self._space, self.medium = tableau, space, medium
        self._horizon, self._iteration = horizon, iteration
        self._convolution = Convolution(tableau, medium, space.initial, horizon, resolution)

    def init(self) -> State:
        space = self._space
        return State(space.initial, self._convolution.empty(), branch.initial_range(space))

    def step(self, state: State, t: Times, size: ByLane, guess: Vectors | None = None) -> Step:
        """Try a step of this size, reading the data at the stage times t.

        `guess` is one of how far u will have moved at those times.
        """
        space, (solver, precision, may_sweep, _) = self._space, self._iteration
        if self.medium.may_oscillate:
            state, precision = self._as_a_wave(state, t, size)
        u, past, seen = state
        symbols, recalled, absorb = self._convolution.begin(past, t, size)
        operator, data = space.operator(t), space.boundary_data(t)
        rhs = space.residual(operator, t, data, u[None], recalled)
        shifts = (symbols[0].real, *symbols[1:])
        stages = Stages(shifts, operator.matrix, self._tableau, solver, precision, may_sweep)
        shift = stages.last_shift
        least_shift = shift if shift.ndim == 1 else shift.min(0)
        extremes = operator.extremes
        if space.reaction is None:
            z = stages.solve(rhs)
            v = u + z
        else:
            # A guess could leave the domain of f, which the start does not.
            guess = jnp.zeros_like(rhs) if guess is None or space.reaction.has_edge else guess
            if space.linearised is None:
                found = self._pointwise(stages, operator, t, data, rhs, state, guess)
                z, v, stages, seen, rate = found
                extremes = extremes._replace(growth_rate=extremes.growth_rate + rate)
            else:
                z, stages = self._coupled(stages, operator, t, rhs, u, guess)
                v = u + z
            if space.reaction.has_edge:
                outside, seen = branch.leaves_domain(space, t, u, v, seen)
                z, v = (jnp.where(outside, jnp.nan, part) for part in (z, v))

        def find_spectrum() -> Spectrum:
            assert space.spectrum is not None
            steepness = self.medium.steepness(t) if self.medium.may_oscillate else None
            return space.spectrum(*lax.stop_gradient((stages.matrices, shift, steepness)))

        spectrum = None
        if space.parts > 1 or space.linearised is not None:
            spectrum = find_spectrum()
            extremes = extremes._replace(growth_rate=least_shift * spectrum.growth)
        failed = all_finite(rhs, (0, 1)) & jnp.isnan(z[-1, 0])

        def after(taken: Flags | None) -> State:
            new = (v[-1], seen)
            end, range_ = new if taken is None else where_lanes(taken, new, (u, state.seen))
            return State(end, absorb(z, taken), range_)

        outcome = Outcome(extremes, failed.astype(u.dtype), least_shift)
        levels = jnp.concatenate([u[None], v])
        return Step(after, levels, z, outcome, lambda: spectrum or find_spectrum())

    def _as_a_wave(self, state: State, t: Times, size: ByLane) -> tuple[State, Array | None]:
        """Above order 1, u can swing below zero, and an error in Z lives on as one in u′."""
        excess = jnp.maximum(lax.stop_gradient(self.medium.steepness(t)) - 1, 0.0)
        seen = state.seen._replace(signed=jnp.maximum(state.seen.signed, excess > 0))
        precision = self._iteration.precision
        if precision is not None:
            precision *= lax.stop_gradient(size / self._horizon) ** excess
            precision = jnp.maximum(precision, epsilon() ** TIGHTEST_ITERATION)
        return state._replace(seen=seen), precision

    def _pointwise(
        self,
        stages: Stages,
        operator: Operator,
        t: Times,
        data: Any,
        rhs: Vectors,
        state: State,
        guess: Vectors,
    ) -> tuple[Array, Array, Stages, branch.Range, Array]:
        """Return Z, u + Z, the equations linearised there, the range and F's growth rate."""
        space, (u, _, seen), may_damp = self._space, state, self._iteration.may_damp
        assert space.reaction is not None
        f: Callable[[Array], Array] = partial(space.nonlinear, operator, t)
        if may_damp:
            f, seen = branch.force(space, operator, t, data, seen)
        crosses = partial(space.reaction.crosses_pole, t)
        z, v = solve_nonlinear(stages, rhs, f, u[None], crosses, guess, may_damp)
        slopes, mass = slope(f, v), operator.matrix.weigh(jnp.ones_like(z))
        fastest = slopes
        if may_damp:
            # Growth at the start counts too: a long step can leave it for a well on either side.
            fastest = jnp.maximum(slopes, slope(f, jnp.broadcast_to(u, v.shape)))
        rate = largest_of(fastest / jnp.where(mass == 0, 1.0, mass), (0, 1))
        return z, v, stages.less_slope(slopes), seen, rate

    def _coupled(
        self, stages: Stages, operator: Operator, t: Times, rhs: Vectors, u: Vector, guess: Vectors
    ) -> tuple[Array, Stages]:
        """Return Z, and the equations linearised there."""
        space = self._space
        assert space.reaction is not None
        assert space.linearised is not None
        f = partial(space.nonlinear, operator, t)
        linearised = partial(space.linearised, operator, t)
        crosses = partial(space.reaction.crosses_pole, t)
        z = solve_coupled(stages, rhs, f, linearised, u[None], crosses, space.parts, guess)
        return z, dataclasses.replace(stages, matrices=linearised(u + z))

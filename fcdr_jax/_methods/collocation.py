"""One step of three-stage Radau IIA: the memory term equals the other terms at the stage times."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import all_finite, largest_of
from .._jax.shapes import ByLane, Times, Vector, Vectors
from .._jax.tracing import epsilon
from .._memory.kernel import Resolution
from .._memory.medium import Medium
from .._space.elements.growth import growth_beside
from .._space.elements.operator import ElementOperator
from .._space.space import Operator, Space
from . import branch, tableau
from .convolution import Convolution, Past
from .coupled import solve_coupled
from .method import Outcome
from .newton import slope, solve_nonlinear
from .stages import Stages

FRACTIONS = (0.0, *tableau.FRACTIONS.tolist())
TIGHTEST_ITERATION = 0.85  # as a power of the rounding unit


class State(NamedTuple):
    u: Vector
    past: Past
    seen: branch.Range


class Step(NamedTuple):
    """`levels` is u at the `FRACTIONS` of the step, and `linearised` its equations there."""

    state: State
    levels: Vectors
    outcome: Outcome
    linearised: Stages


class Collocation:
    """Steps of any size, up to a time `horizon`.

    `precision` is the share of u to which an iteration within a step is taken; by default,
    nearly to rounding.
    """

    def __init__(
        self,
        space: Space,
        medium: Medium,
        horizon: ByLane,
        resolution: Resolution,
        solver: str,
        precision: Array | None = None,
    ) -> None:
        self._space, self.medium, self._solver, self._precision = space, medium, solver, precision
        self._horizon = horizon
        self._convolution = Convolution(medium, space.initial, horizon, resolution)

    def init(self) -> State:
        space = self._space
        return State(space.initial, self._convolution.empty(), branch.initial_range(space))

    def step(self, state: State, t: Times, size: ByLane) -> Step:
        """Take a step of this size, reading the data at the stage times t."""
        space, precision = self._space, self._precision
        if self.medium.may_oscillate:
            state, precision = self._as_a_wave(state, t, size)
        u, past, seen = state
        (real, pair), recalled, absorb = self._convolution.begin(past, t, size)
        operator, data = space.operator(t), space.boundary_data(t)
        rhs = space.residual(operator, t, data, u[None], recalled)
        stages = Stages((real.real, pair), operator.matrix, self._solver, precision)
        shift = stages.last_shift
        least_shift = shift if shift.ndim == 1 else shift.min(0)
        extremes = operator.extremes
        if space.reaction is None:
            z = stages.solve(rhs)
            v = u + z
        else:
            if space.linearised is None:
                z, v, stages, seen, rate = self._pointwise(stages, operator, t, data, rhs, state)
                extremes = extremes._replace(growth_rate=extremes.growth_rate + rate)
            else:
                z, stages = self._coupled(stages, operator, t, rhs, u)
                v = u + z
            if space.reaction.has_edge:
                outside, seen = branch.leaves_domain(space, t, u, v, seen)
                z, v = (jnp.where(outside, jnp.nan, part) for part in (z, v))
        if space.parts > 1 or space.linearised is not None:
            assert isinstance(stages.matrices, ElementOperator)
            rate = least_shift * growth_beside(stages.matrices, shift)
            extremes = extremes._replace(growth_rate=rate)
        failed = all_finite(rhs, (0, 1)) & jnp.isnan(z[2, 0])
        levels = jnp.concatenate([u[None], v])
        outcome = Outcome(extremes, failed.astype(u.dtype), least_shift)
        return Step(State(levels[3], absorb(z), seen), levels, outcome, stages)

    def _as_a_wave(self, state: State, t: Times, size: ByLane) -> tuple[State, Array | None]:
        """Above order 1, u can swing below zero, and an error in Z lives on as one in u′."""
        excess = jnp.maximum(lax.stop_gradient(self.medium.steepness(t)) - 1, 0.0)
        seen = state.seen._replace(signed=jnp.maximum(state.seen.signed, excess > 0))
        precision = self._precision
        if precision is not None:
            precision *= lax.stop_gradient(size / self._horizon) ** excess
            precision = jnp.maximum(precision, epsilon() ** TIGHTEST_ITERATION)
        return state._replace(seen=seen), precision

    def _pointwise(
        self, stages: Stages, operator: Operator, t: Times, data: Any, rhs: Vectors, state: State
    ) -> tuple[Array, Array, Stages, branch.Range, Array]:
        """Return Z, u + Z, the equations linearised there, the range and F's growth rate."""
        space, u = self._space, state.u
        assert space.reaction is not None
        f, seen = branch.force(space, operator, t, data, state.seen)
        z, v = solve_nonlinear(stages, rhs, f, u[None], partial(space.reaction.crosses_pole, t))
        slopes, mass = slope(f, v), operator.matrix.weigh(jnp.ones_like(z))
        # Growth at the start counts too: a long step can leave it for a well on either side.
        fastest = jnp.maximum(slopes, slope(f, jnp.broadcast_to(u, v.shape)))
        rate = largest_of(fastest / jnp.where(mass == 0, 1.0, mass), (0, 1))
        return z, v, stages.less_slope(slopes), seen, rate

    def _coupled(
        self, stages: Stages, operator: Operator, t: Times, rhs: Vectors, u: Vector
    ) -> tuple[Array, Stages]:
        """Return Z, and the equations linearised there."""
        space = self._space
        assert space.reaction is not None
        assert space.linearised is not None
        f = partial(space.nonlinear, operator, t)
        linearised = partial(space.linearised, operator, t)
        crosses = partial(space.reaction.crosses_pole, t)
        z = solve_coupled(stages, rhs, f, linearised, u[None], crosses, space.parts)
        return z, dataclasses.replace(stages, matrices=linearised(u + z))

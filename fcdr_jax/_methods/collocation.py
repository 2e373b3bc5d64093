"""One step of three-stage Radau IIA on the exponential modes of the memory kernel.

The memory term is Σ w_i y_i over modes y_i′ = −s_i y_i + u′. Applying Radau IIA (matrix A) to
them and eliminating their stages leaves, for the stage increments Z of a step τ,

    φ((τA)⁻¹) Z + Σ w_i y_i (I + s_i τ A)⁻¹ 1 = the other terms at the stage times
    y_i ← the last row of (I + s_i τ A)⁻¹ (y_i 1 + Z)

where φ is the symbol of the memory.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.folds import all_finite, largest_of
from .._memory.memory import Memory, Resolution
from .._memory.modes import absorb, recall
from .._space.elements.growth import growth_beside
from .._space.elements.operator import ElementOperator
from .._space.space import Operator, Space
from . import branch, tableau
from .coupled import solve_coupled
from .method import Outcome
from .newton import slope, solve_nonlinear
from .stages import Stages

FRACTIONS = (0.0, *tableau.FRACTIONS.tolist())


class State(NamedTuple):
    u: Array  # [node, lane]
    modes: Array  # [part and lane, mode, node]
    seen: branch.Range  # of [lane]


class Step(NamedTuple):
    """`levels` is u at the `FRACTIONS` of the step, and `linearised` its equations there."""

    state: State
    levels: Array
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
        memory: Memory,
        horizon: Array,
        resolution: Resolution,
        solver: str,
        precision: Array | None = None,
    ) -> None:
        self._space, self._memory, self._solver, self._precision = space, memory, solver, precision
        modes = memory.modes(horizon, resolution)
        self._rates, self._weights = (self._by_lane(part).T[..., None] for part in modes)

    def init(self) -> State:
        space = self._space
        nodes, lanes = self._parts_as_lanes(space.initial[None]).shape[1:]
        modes = jnp.zeros((lanes, self._rates.shape[1], nodes))
        return State(space.initial, modes, branch.initial_range(space))

    def step(self, state: State, t: Array, size: Array) -> Step:
        """Take a step of this size, reading the data at the stage times t, as [stage, lane]."""
        space, (u, modes, seen) = self._space, state
        fade, entry = tableau.resolvent(self._rates * self._by_lane(size)[:, None, None])
        operator, data = space.operator(t), space.boundary_data(t)
        recalled = self._parts_as_nodes(recall(self._weights, fade, modes))
        rhs = space.residual(operator, t, data, u[None], recalled)
        symbols = self._memory.symbol(jnp.array(tableau.EIGENVALUES)[:, None] * (1 / size))
        real, pair = symbols if space.parts == 1 else branch.by_node(symbols, len(u))
        stages = Stages((real.real, pair), operator.matrix, self._solver, self._precision)
        least_shift = symbols[0].real.reshape(space.parts, -1).min(0)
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
            rate = least_shift * growth_beside(stages.matrices, real.real)
            extremes = extremes._replace(growth_rate=rate)
        failed = all_finite(rhs, (0, 1)) & jnp.isnan(z[2, 0])
        levels = jnp.concatenate([u[None], v])
        modes = absorb(modes, fade[..., 2:], entry, self._parts_as_lanes(z))
        outcome = Outcome(extremes, failed.astype(u.dtype), least_shift)
        return Step(State(levels[3], modes, seen), levels, outcome, stages)

    def _pointwise(
        self, stages: Stages, operator: Operator, t: Array, data: Any, rhs: Array, state: State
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
        self, stages: Stages, operator: Operator, t: Array, rhs: Array, u: Array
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

    # Each part has its own modes, just as each lane has.

    def _by_lane(self, values: Array) -> Array:
        """Turn [lane], or a system's [mode, part, lane], into a last axis of part and lane."""
        parts, lanes = self._space.parts, self._space.initial.shape[-1]
        if parts == 1:
            return values
        outer = values.shape[:-2]
        return jnp.broadcast_to(values, (*outer, parts, lanes)).reshape(*outer, -1)

    def _parts_as_lanes(self, v: Array) -> Array:
        by_part = v.reshape(len(v), self._space.parts, -1, v.shape[-1]).swapaxes(1, 2)
        return by_part.reshape(*by_part.shape[:2], -1)

    def _parts_as_nodes(self, v: Array) -> Array:
        by_part = v.reshape(*v.shape[:2], self._space.parts, -1).swapaxes(1, 2)
        return by_part.reshape(len(v), -1, by_part.shape[-1])

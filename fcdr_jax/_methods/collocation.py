"""One step of three-stage Radau IIA on the exponential modes of the memory kernel.

The memory term is Σ w_i y_i over modes y_i′ = −s_i y_i + u′. Applying Radau IIA (matrix A) to
them and eliminating their stages leaves, for the stage increments Z of a step τ,

    φ((τA)⁻¹) Z + Σ w_i y_i (I + s_i τ A)⁻¹ 1 = the other terms at the stage times
    y_i ← the last row of (I + s_i τ A)⁻¹ (y_i 1 + Z)

where φ is the symbol of the memory.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.folds import all_finite, largest_of
from .._memory.memory import Memory, Resolution
from .._memory.modes import absorb, recall
from .._space.space import Space
from . import branch, tableau
from .method import Outcome
from .newton import slope, solve_nonlinear
from .stages import Stages

FRACTIONS = (0.0, *tableau.FRACTIONS.tolist())


class State(NamedTuple):
    u: Array  # [node, lane]
    modes: Array  # [lane, mode, node]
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
        self._rates, self._weights = (a.T[..., None] for a in memory.modes(horizon, resolution))

    def init(self) -> State:
        nodes, lanes = self._space.initial.shape
        modes = jnp.zeros((lanes, self._rates.shape[1], nodes))
        return State(self._space.initial, modes, branch.initial_range(self._space))

    def step(self, state: State, t: Array, size: Array) -> Step:
        """Take a step of this size, reading the data at the stage times t, as [stage, lane]."""
        space, (u, modes, seen) = self._space, state
        fade, entry = tableau.resolvent(self._rates * size[:, None, None])
        operator, data = space.operator(t), space.boundary_data(t)
        rhs = space.residual(operator, t, data, u[None], recall(self._weights, fade, modes))
        real, pair = self._memory.symbol(jnp.array(tableau.EIGENVALUES)[:, None] * (1 / size))
        shifts = (real.real, pair)
        stages = Stages(shifts, operator.matrix, self._solver, self._precision)
        extremes = operator.extremes
        if space.reaction is None:
            z = stages.solve(rhs)
            v = u + z
        else:
            f, seen = branch.force(space, operator, t, data, seen)
            z, v = solve_nonlinear(stages, rhs, f, u[None], partial(space.reaction.crosses_pole, t))
            if space.reaction.has_edge:
                outside, seen = branch.leaves_domain(space, t, u, v, seen)
                z, v = (jnp.where(outside, jnp.nan, part) for part in (z, v))
            slopes = slope(f, v)
            stages = stages.less_slope(slopes)
            mass = operator.matrix.weigh(jnp.ones_like(z))
            # Growth at the start counts too: a long step can leave it for a well on either side.
            fastest = jnp.maximum(slopes, slope(f, jnp.broadcast_to(u, v.shape)))
            rate = fastest / jnp.where(mass == 0, 1.0, mass)
            extremes = extremes._replace(
                growth_rate=extremes.growth_rate + largest_of(rate, (0, 1))
            )
        failed = all_finite(rhs, (0, 1)) & jnp.isnan(z[2, 0])
        levels = jnp.concatenate([u[None], v])
        state = State(levels[3], absorb(modes, fade[..., 2:], entry, z), seen)
        return Step(state, levels, Outcome(extremes, failed.astype(u.dtype), shifts[0]), stages)

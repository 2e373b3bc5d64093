"""One step of three-stage Radau IIA on the exponential modes of the memory kernel.

The memory term is Σ w_i y_i over modes y_i′ = −s_i y_i + u′. Applying Radau IIA (matrix A) to
them and eliminating their stages leaves, for the stage increments Z of a step τ,

    φ((τA)⁻¹) Z + Σ w_i y_i (I + s_i τ A)⁻¹ 1 = the other terms at the stage times
    y_i ← the last row of (I + s_i τ A)⁻¹ (y_i 1 + Z)

where φ is the symbol of the memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._memory.memory import Memory, Resolution
from .._memory.modes import absorb, recall
from .._space.space import Space
from . import tableau
from .method import Outcome
from .stages import Stages, slope

FRACTIONS = (0.0, *tableau.FRACTIONS.tolist())


class State(NamedTuple):
    u: Array  # [node, lane]
    modes: Array  # [lane, mode, node]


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
        return State(self._space.initial, jnp.zeros((lanes, self._rates.shape[1], nodes)))

    def step(self, state: State, t: Array, size: Array) -> Step:
        """Take a step of this size, reading the data at the stage times t, as [stage, lane]."""
        space, (u, modes) = self._space, state
        fade, entry = tableau.resolvent(self._rates * size[:, None, None])
        operator = space.operator(t)
        recalled = recall(self._weights, fade, modes)
        rhs = space.residual(operator, t, space.boundary_data(t), u[None], recalled)
        shifts = tuple(self._memory.symbol(value / size) for value in tableau.EIGENVALUES)
        stages = Stages(shifts, operator.matrix, self._solver, self._precision)
        extremes = operator.extremes
        if space.is_linear:
            z = stages.solve(rhs)
        else:

            def reaction(z: Array) -> Array:
                return space.nonlinear(operator, t, u + z)

            z = stages.solve_nonlinear(rhs, reaction, u[None])
            stages = stages.linearised(reaction, z)
            mass = operator.matrix.weigh(jnp.ones_like(z))
            rate = slope(reaction, z) / jnp.where(mass == 0, 1.0, mass)
            extremes = extremes._replace(growth_rate=extremes.growth_rate + rate.max((0, 1)))
        failed = jnp.isfinite(rhs).all((0, 1)) & jnp.isnan(z[2, 0])
        levels = jnp.concatenate([u[None], u + z])
        state = State(levels[3], absorb(modes, fade[..., 2:], entry, z))
        return Step(state, levels, Outcome(extremes, failed.astype(u.dtype), shifts[0]), stages)

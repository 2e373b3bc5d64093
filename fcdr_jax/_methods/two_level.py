"""Ngondiep's two-level scheme.

With α = 1 − λ, k = T/nt and Uⁿ the solution at nk/2, half step n enforces at t = nk/2 + αk

    2 k^(−λ) Σ_j w_j (U^{n−j} − U^{n−j−1}) + A(t) Vⁿ = b(t),    Vⁿ = (1+2α) Uⁿ − 2α U^{n−1}.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._banded.solvers import SOLVERS
from .._banded.triangular import triangular_solver
from .._memory.history import BLOCK, HISTORIES
from .._memory.weights import lag_weights, oldest_weights
from .._model import checks
from .._model.problem import Problem
from .._model.pytree import pytree, static
from .._model.status import Status
from .._space.operator import Operator, Space
from .method import Method, Outcome, Stepper

_PAPER_VALUES = {"storage": 0.0, "capacity": 1.0, "tempering": 0.0}


@pytree
@dataclasses.dataclass(frozen=True)
class TwoLevel(Method):
    """The paper's scheme: order 2 − λ in time for smooth solutions, and 4 in space.

    It samples the coefficients up to (1 − λ) t_final / nt past the final time.

    Attributes:
        overhang: "linear" as published, or "quadratic", which is second order at the same cost.
        history: "exponential", linear in nt, or "exact", the paper's sum, quadratic in nt.
        linear_solver: "auto", "elimination" (auto on a CPU), "reduction" (auto elsewhere) or
            "lu" (dense, pivoted).
    """

    overhang: str = static("linear")
    history: str = static("exponential")
    linear_solver: str = static("auto")

    def __post_init__(self) -> None:
        checks.choice("overhang", self.overhang, ("linear", "quadratic"))
        checks.choice("history", self.history, HISTORIES)
        checks.choice("linear_solver", self.linear_solver, SOLVERS)

    def _check(self, problem: Problem) -> None:
        refusal = "TwoLevel does not support {}; use the Radau method"
        if problem.nonlinear is not None:
            raise ValueError(refusal.format("nonlinear"))
        for name, value in _PAPER_VALUES.items():
            checks.require(np.equal, refusal.format(name), getattr(problem, name), value)

    def _stepper(self, space: Space, nt: int) -> Stepper:
        equation = space.equation
        order, t_final = equation.order, equation.t_final
        alpha, k = 1 - order, t_final / nt
        scale = 2 * k**-order
        lags = scale * lag_weights(order, BLOCK, quadratic=self.overhang == "quadratic")

        def changes(extrapolated: Array) -> Array:
            """Recover each Uⁿ from the Vⁿ of a block, both measured from the block's start."""

            def step(last: Array, value: Array) -> tuple[Array, Array]:
                new = (value + 2 * alpha * last) * (1 / (1 + 2 * alpha))
                return new, new

            return lax.scan(step, jnp.zeros_like(extrapolated[0]), extrapolated)[1]

        def half_steps(weights: Array) -> Any:
            """Return a solver for len(weights) half steps at once, whose unknowns are the Vⁿ."""
            coupling = jnp.diff(changes(weights), axis=0, prepend=0.0)
            constant = space.constant_operator and space.constant_operator.matrix
            solve = triangular_solver(coupling, constant, space.size, self.linear_solver)

            def take(u: Array, done: Any, memory: Any) -> tuple[Array, Operator]:
                # Steps that only fill the last block repeat the last time.
                n = jnp.minimum(done + 1 + jnp.arange(len(weights)), 2 * nt)[:, None]
                t = (n / 2 + alpha) * k
                # A constant zero keeps the infinite slope of data like √t out of derivatives.
                before = jnp.zeros((1, 1)) if len(weights) == 1 else (n - 1) / (2 * nt) * t_final
                data = jax.tree.map(
                    lambda new, old: new + 2 * alpha * (new - old),
                    space.boundary_data(n / (2 * nt) * t_final),
                    space.boundary_data(before),
                )
                operator = space.operator(t)
                residual = space.residual(operator, t, data, u[None], memory)
                return changes(solve(operator.matrix, residual)), operator

            return take

        def start(blocks: int) -> Any:
            history = HISTORIES[self.history](order, scale, lags, blocks)
            take_first = half_steps(scale * oldest_weights(order, 1))
            (first,), opening = take_first(space.initial, 0, jnp.zeros((1, 1, 1)))
            take_block = half_steps(lags)

            def advance(state: Any, block: Array) -> tuple[Any, Array, Outcome]:
                latest, memory = state
                u = latest[1]
                change, operator = take_block(u, 1 + block * BLOCK, history.recall(memory, block))
                memory = history.absorb(memory, block, jnp.diff(change, axis=0, prepend=0.0))
                levels = jnp.concatenate([latest, u + change])
                extremes = jax.tree.map(jnp.maximum, operator.extremes, opening.extremes)
                return (levels[-2:], memory), levels[:-1], Outcome(extremes, jnp.zeros(1))

            latest = jnp.stack([space.initial, space.initial + first])
            return (latest, history.start(first)), advance

        unsupported = sum(getattr(equation, name) != v for name, v in _PAPER_VALUES.items())
        return Stepper(
            t=jnp.linspace(0.0, 1.0, nt + 1)[:, None] * t_final,
            fractions=(0.0, 0.5, 1.0),
            steps_per_block=BLOCK // 2,
            taped=BLOCK + 2 + (2 * nt if self.history == "exact" else 0),
            start=start,
            status=jnp.where(unsupported, Status.NEEDS_RADAU, Status.OK),
            shift=lags[0] / (1 + 2 * alpha),
            horizon=t_final + alpha * k,
        )

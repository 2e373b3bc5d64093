"""Ngondiep's two-level scheme.

With α = 1 − λ, k = T/nt and Uⁿ the solution at nk/2, half step n enforces at t = nk/2 + αk

    2 k^(−λ) Σ_j w_j (U^{n−j} − U^{n−j−1}) + A(t) Vⁿ = b(t),    Vⁿ = (1+2α) Uⁿ − 2α U^{n−1}.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.hints import one_kernel
from .._jax.lanes import mix
from .._jax.pytree import pytree, static
from .._jax.reductions import all_finite
from .._jax.shapes import ByLane, Float, PyTree
from .._linalg.banded.solvers import SOLVERS
from .._linalg.triangular import triangular_solver
from .._memory.history import BLOCK, HISTORIES, ExactHistory, ExponentialHistory, sum_weights
from .._memory.kernel import Resolution
from .._memory.medium import Medium
from .._memory.weights import Weights, scheme_weights
from .._model import checks
from .._model.kernels import Distributed, MultiTerm
from .._model.problem import Problem
from .._model.status import Status
from .._model.system import System
from .._space.space import Space
from .integrator import Integrator, Passed
from .method import Advance, Outcome, Scheme, Stepper
from .outlets import Outlets
from .tableau import radau_iia

_PAPER_VALUES = {"storage": 0.0, "capacity": 1.0, "tempering": 0.0}
_NEAREST_LAG = 1e-4  # of a step, which the modes of an outflow's integral reach
_mix_once = one_kernel(mix)


def _recovery(alpha: ByLane) -> Float[Array, "level half_step lane"]:
    """Return the matrix that gives a block's Uⁿ from its Vⁿ, both measured from its start."""
    lag = (np.arange(BLOCK + 1)[:, None] - np.arange(1, BLOCK + 1))[..., None]
    first = 1 / (1 + 2 * alpha)
    # Products, since the derivatives of a power would not be finite at order 1.
    levels, fading = jnp.where(lag >= 0, first, 0.0), 2 * alpha * first
    for power in range(1, BLOCK):
        levels *= jnp.where(lag >= power, fading, 1.0)
    return levels


class _Account:
    """The outflows of a march, and their integrals.

    The scheme applied to D^λ y = outflow gives the mass y that has left, which balances. The
    integral of order α is then that of order 1 + α − λ of y′, which is constant in a half step.
    """

    def __init__(
        self,
        outlets: Outlets,
        order: ByLane,
        k: ByLane,
        nt: int,
        history: ExponentialHistory | ExactHistory,
        couplings: Array,
        to_levels: Array,
    ) -> None:
        self.outlets, self._history, self._half = outlets, history, k / 2
        self._couplings, self._to_levels = couplings, to_levels
        orders, resolution = 1 + (outlets.orders - order), Resolution(_NEAREST_LAG / nt)
        self._integrator = Integrator(radau_iia(3), orders, k * nt, resolution)

    def start(self) -> tuple[PyTree, Passed]:
        initial = self.outlets.initial
        return self._history.empty(initial.shape), self._integrator.start(initial)

    def advance(
        self, state: tuple[PyTree, Passed], block: Array, flows: Array
    ) -> tuple[Array, tuple[PyTree, Passed]]:
        """Return them at the levels of a block, given the fluxes where its equations hold."""
        (past, passed), coupling = state, self._couplings[jnp.minimum(block, 1)]
        rise: list[Array] = []
        for n, rest in enumerate(flows - self._history.recall(past, block)):
            rise.append((rest - sum(coupling[n, j] * rise[j] for j in range(n))) / coupling[n, n])
        increments = jnp.diff(mix(self._to_levels, jnp.stack(rise)), axis=0)

        def half_step(passed: Passed, increment: Array) -> tuple[Passed, Array]:
            levels, passed = self._integrator.step(passed, self._half, increment[None] / self._half)
            return passed, levels[-1]

        after, levels = lax.scan(half_step, passed, increments)
        past = self._history.absorb(past, block, increments)
        return jnp.concatenate([passed.last[None], levels]), (past, after)


@pytree
@dataclasses.dataclass(frozen=True)
class TwoLevel(Scheme):
    """The paper's scheme: order 2 − λ in time for smooth solutions, and 4 in space.

    It samples the coefficients up to (1 − λ) t_final / nt past the final time.

    Attributes:
        overhang: "linear" as published, or "quadratic", which is second order at the same cost.
        history: "exponential", linear in nt, or "exact", the paper's sum, quadratic in nt.
        linear_solver: "auto", "elimination" (auto on a CPU), "reduction" (auto elsewhere) or
            "lu" (dense, pivoted).

    Examples:
        >>> solution = fc.solve(fc.examples.paper2(0.5), nx=16, nt=64, method=fc.TwoLevel())
        >>> print(solution.u.shape, f"{solution.u[-1, 8]:.3f}")  # t² sin πx is 1 there
        (65, 17) 1.000
    """

    overhang: str = static("linear")
    history: str = static("exponential")
    linear_solver: str = static("auto")

    def __post_init__(self) -> None:
        checks.choice("overhang", self.overhang, ("linear", "quadratic"))
        checks.choice("history", self.history, HISTORIES)
        checks.choice("linear_solver", self.linear_solver, SOLVERS)

    def _check(self, problem: Problem | System) -> None:
        refusal = "TwoLevel does not support {}; use the Radau method"
        if isinstance(problem, System):
            raise ValueError(refusal.format("a System"))
        for name in ("nonlinear", "flux", "exchange"):
            if getattr(problem, name) is not None:
                raise ValueError(refusal.format(name))
        if any(getattr(side, "nonlinear", None) for pair in problem._sides for side in pair):
            raise ValueError(refusal.format("a nonlinear Flux"))
        if isinstance(problem.order, MultiTerm | Distributed):
            raise ValueError(refusal.format(type(problem.order).__name__))
        for name in ("order", *_PAPER_VALUES):
            if callable(getattr(problem, name)):
                raise ValueError(refusal.format(f"a function as {name}"))
            if np.ndim(getattr(problem, name)):
                raise ValueError(refusal.format(f"an array as {name}"))
        if problem._has_array_state and callable(problem.reaction):
            raise ValueError(refusal.format("a function as the reaction of an array"))
        checks.require(lambda order: order <= 1, refusal.format("an order above 1"), problem.order)
        for name, value in _PAPER_VALUES.items():
            checks.require(np.equal, refusal.format(name), getattr(problem, name), value)

    def _check_tolerance(self) -> None:
        raise ValueError(
            "TwoLevel takes equal steps and cannot meet a tolerance; leave out the method, or "
            "give nt in place of rtol and atol"
        )

    def _stepper(
        self, space: Space, medium: Medium, t_final: ByLane, nt: int, outlets: Outlets | None
    ) -> Stepper:
        order = medium.order
        alpha, k = 1 - order, t_final / nt
        scale = 2 * k**-order

        @functools.cache
        def weights(pairs: int) -> Weights:
            unscaled = scheme_weights(order, pairs, quadratic=self.overhang == "quadratic")
            return jax.tree.map(lambda part: scale * part, unscaled)

        def extrapolated_data(n: Array) -> PyTree:
            # A constant zero keeps the infinite slope of data like √t out of derivatives.
            def extrapolate(values: Array, at_zero: Array) -> Array:
                values = jnp.where(n[..., None] == 0, at_zero, values)
                return values[1:] + 2 * alpha * (values[1:] - values[:-1])

            times = (jnp.maximum(n, 1) / (2 * nt) * t_final, jnp.zeros((1, 1)))
            return jax.tree.map(extrapolate, *map(space.boundary_data, times))

        # A block's unknowns are its Vⁿ, so move its weights from the increments on to them.
        steps = np.arange(BLOCK)
        tables = [sum_weights(weights(BLOCK // 2), steps, BLOCK, oldest=o) for o in (True, False)]
        to_levels = _recovery(alpha)
        couplings = (jnp.stack(tables)[:, :, :, None] * jnp.diff(to_levels, axis=0)).sum(2)
        # With lanes the product is written out, and XLA would repeat it for each of its uses.
        recover = mix if len(alpha) == 1 else _mix_once
        constant = space.constant_operator and space.constant_operator.matrix
        solve = triangular_solver(couplings, constant, self.linear_solver)

        def start(blocks: int) -> tuple[PyTree, Advance]:
            history = HISTORIES[self.history](order, scale, weights, blocks)

            account = None
            if outlets is not None:
                account = _Account(outlets, order, k, nt, history, couplings, to_levels)

            def advance(state: PyTree, block: Array) -> tuple[PyTree, Array, Outcome]:
                u, past, balance = state
                # Steps that only fill the last block repeat the last time.
                n = jnp.minimum(block * BLOCK + np.arange(BLOCK + 1), 2 * nt)[:, None]
                t, data = (n[1:] / 2 + alpha) * k, extrapolated_data(n)
                operator, recalled = space.operator(t), history.recall(past, block)
                rhs = space.residual(operator, t, data, u[None], recalled)
                rise = solve(jnp.minimum(block, 1), operator.matrix, rhs)
                change = recover(to_levels, rise)
                past, record = history.absorb(past, block, jnp.diff(change, axis=0)), u + change
                if account is not None:
                    memory = mix(couplings[jnp.minimum(block, 1)], rise) + recalled
                    flows = account.outlets(t, data, u + rise, memory)
                    outflows, balance = account.advance(balance, block, flows)
                    record = jnp.concatenate([record, outflows], 1)
                failed = jnp.zeros(1)
                if space.iterates:
                    failed += all_finite(rhs, (0, 1)) & jnp.isnan(change[-1, -1])
                outcome = Outcome(operator.extremes, failed, shift=couplings[1, 0, 0])
                return (u + change[-1], past, balance), record, outcome

            first = space.initial, history.empty(space.initial.shape), account and account.start()
            return first, advance

        is_supported = medium.is_caputo & (
            True if outlets is None else (outlets.orders <= 1).all(0)
        )
        accuracy = 2 if self.overhang == "quadratic" else 2 - order
        return Stepper(
            t=t_final * np.linspace(0.0, 1.0, nt + 1)[:, None],
            fractions=(0.0, 0.5, 1.0),
            steps_per_block=BLOCK // 2,
            taped=BLOCK + 2 + (2 * nt if self.history == "exact" else 0),
            start=start,
            status=jnp.where(is_supported, Status.OK, Status.NEEDS_RADAU),
            growth_error=lambda folds: folds ** (1 + accuracy) / 4,
            horizon=t_final + alpha * k,
        )

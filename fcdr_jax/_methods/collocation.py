"""One step of Radau IIA: the memory term equals the other terms at the stage times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import mix, where_lanes
from .._jax.reductions import all_finite, largest_of
from .._jax.shapes import ByLane, Flags, Float, Times, Vector, Vectors
from .._jax.tracing import epsilon
from .._memory.kernel import Resolution
from .._memory.medium import Medium
from .._space.space import Space, Spectrum
from . import branch
from .convolution import Convolution, Past
from .damping import safeguarded
from .equations import Equations, Root
from .integrator import Integrator, Passed
from .method import Course, Outcome
from .newton import newton
from .outlets import Outlets
from .progress import largest_by_part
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
        may_shorten: whether a step that fails will be tried again, shorter.
    """

    solver: str
    precision: Array | None = None
    may_sweep: bool = True
    may_damp: bool = True
    may_shorten: Array | bool = False


class State(NamedTuple):
    u: Vector
    past: Past
    seen: branch.Range
    passed: Passed | None = None


class Step(NamedTuple):
    """A step that has been tried.

    Attributes:
        state: maps the lanes in which it is taken, or None for all, to the next state.
        levels: u at the `levels` of the tableau.
        rise: how far u has moved at the stages, with the digits that u would lose.
        outcome: what it met.
        stages: its linearised equations.
        spectrum: theirs, if the step itself needed it.
        course: how it went. That is worked out only if it is used.
        outflows: those at the levels, if any are asked for.
    """

    state: Callable[[Flags | None], State]
    levels: Vectors
    rise: Vectors
    outcome: Outcome
    stages: Stages
    spectrum: Spectrum | None
    course: Callable[[], Course | None]
    outflows: Float[Array, "level outflow lane"] | None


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
        outlets: Outlets | None,
    ) -> None:
        self._tableau, self._space, self.medium = tableau, space, medium
        self._horizon, self._iteration = horizon, iteration
        self.convolution = Convolution(tableau, medium, space.initial, horizon, resolution)
        self._outlets = outlets
        orders = outlets.orders if outlets is not None and outlets.integrates else None
        self._integrator = Integrator(tableau, orders, horizon, resolution)

    def init(self) -> State:
        space, outlets = self._space, self._outlets
        passed = None if outlets is None else self._integrator.start(outlets.initial)
        return State(space.initial, self.convolution.empty(), branch.initial_range(space), passed)

    def step(
        self, state: State, t: Times, size: ByLane, guess: Vectors | Root | None = None
    ) -> Step:
        """Try a step of this size, reading the data at the stage times t.

        `guess` is one of how far u will have moved at those times, or the known `Root`.
        """
        space, (solver, precision, may_sweep, may_damp, _) = self._space, self._iteration
        if self.medium.may_oscillate:
            state, precision = self._as_a_wave(state, t, size)
        u, past, seen, passed = state
        symbols, recalled, absorb = self.convolution.begin(past, t, size)
        operator, data = space.operator(t), space.boundary_data(t)
        rhs = space.residual(operator, t, data, u[None], recalled)
        shifts = (symbols[0].real, *symbols[1:])
        stages = Stages(shifts, operator.matrix, self._tableau, solver, precision, may_sweep)
        shift = stages.last_shift
        least_shift = shift if shift.ndim == 1 else shift.min(0)
        equations, extremes = Equations(stages, rhs, u[None]), operator.extremes
        if space.reaction is None and guess is None:
            z, v = equations.at(stages.solve(rhs))
        else:
            if space.reaction is not None:
                terms, seen = branch.force(
                    space, space.reaction, operator, t, data, u, seen, may_damp
                )
                equations = Equations(stages, rhs, u[None], *terms)
            z, v = equations.with_derivatives(self._root(*lax.stop_gradient((equations, guess))))
            stages = equations.tangent(v)
        if (slopes := equations.slopes(v)) is not None:
            # Growth at the start counts too: a long step can leave it for a well on either side.
            if may_damp and (before := equations.slopes(u + jnp.zeros_like(z))) is not None:
                slopes = jnp.maximum(slopes, before)
            mass = operator.matrix.weigh(jnp.ones_like(z))
            rate = largest_of(slopes / jnp.where(mass == 0, 1.0, mass), (0, 1))
            extremes = extremes._replace(growth_rate=extremes.growth_rate + rate)
        if space.reaction is not None and space.reaction.has_edge:
            outside, seen = branch.leaves_domain(space, space.reaction, t, u, v, seen)
            z, v = (jnp.where(outside, jnp.nan, part) for part in (z, v))

        spectrum = None
        # The slopes above bound the growth of a lone pointwise term, and of nothing else.
        if space.spectrum is not None and (space.parts > 1 or space.linearised is not None):
            steepness = self.medium.steepness(t)
            spectrum = space.spectrum(*lax.stop_gradient((stages.matrices, shift, steepness)))
            extremes = extremes._replace(growth_rate=least_shift * spectrum.growth)
        failed = all_finite(rhs, (0, 1)) & jnp.isnan(z[-1, 0])

        def course() -> Course | None:
            if space.reaction is None or space.parts > 1:
                return None
            fixed, matrices, rise = lax.stop_gradient((equations, stages.matrices, z[-1]))
            force = fixed.misfit(fixed.at(jnp.zeros_like(z)))[-1]
            backward = largest_of(jnp.where(force * rise < 0, abs(rise), 0.0), 0)
            return Course(matrices.outgrows(lax.stop_gradient(shift)), backward)

        outflows = None
        if self._outlets is not None and passed is not None:
            memory = mix(self._tableau.function_of_inverse(shifts), z) + recalled
            outflows, passed = self._integrator.step(
                passed, size, self._outlets(t, data, v, memory)
            )

        def after(taken: Flags | None) -> State:
            new, old = (v[-1], seen, passed), (u, state.seen, state.passed)
            end, range_, account = new if taken is None else where_lanes(taken, new, old)
            return State(end, absorb(z, taken), range_, account)

        outcome = Outcome(extremes, failed.astype(u.dtype), least_shift)
        levels = jnp.concatenate([u[None], v])
        return Step(after, levels, z, outcome, stages, spectrum, course, outflows)

    def _as_a_wave(self, state: State, t: Times, size: ByLane) -> tuple[State, Array | None]:
        """Above order 1, u can swing below zero, and an error in Z lives on as one in u′."""
        excess = jnp.maximum(lax.stop_gradient(self.medium.steepness(t)) - 1, 0.0)
        seen = state.seen._replace(signed=jnp.maximum(state.seen.signed, excess > 0))
        precision = self._iteration.precision
        if precision is not None:
            precision *= lax.stop_gradient(size / self._horizon) ** excess
            precision = jnp.maximum(precision, epsilon() ** TIGHTEST_ITERATION)
        return state._replace(seen=seen), precision

    def _root(self, equations: Equations, guess: Vectors | Root | None) -> Root:
        """Return the root, or NaN in a lane where none is found."""
        space, (stages, rhs, u, f, linearised) = self._space, equations
        if isinstance(guess, Root):
            return guess
        # A guess could leave the domain of f, which the start does not.
        if guess is None or (space.reaction is not None and space.reaction.has_edge):
            guess = jnp.zeros_like(rhs)
        if f is None:
            scale = largest_by_part(u, space.parts).min(0)
            return equations.at(stages.solve_near(guess, rhs, scale))
        root, found = newton(equations, guess, space.parts)
        if space.reaction is not None and space.reaction.has_poles:
            found &= all_finite(f(root.v), (0, 1))  # the last correction may have crossed one
        if self._iteration.may_damp and linearised is None:
            root, found = safeguarded(equations, f, root, found, self._iteration.may_shorten)
        return jax.tree.map(lambda part: jnp.where(found, part, jnp.nan), root)

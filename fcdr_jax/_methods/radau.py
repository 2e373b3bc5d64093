"""Three-stage Radau IIA on the exponential modes of the memory kernel.

The memory term is Σ w_i y_i over modes y_i′ = −s_i y_i + u′. Applying Radau IIA (matrix A) to
them and eliminating their stages leaves, for the stage increments Z of a step τ,

    φ((τA)⁻¹) Z + Σ w_i y_i (I + s_i τ A)⁻¹ 1 = the other terms at the stage times
    y_i ← the last row of (I + s_i τ A)⁻¹ (y_i 1 + Z)

with the symbol φ(z) = storage z + capacity z (z + μ)^(λ−1).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree, static
from .._linalg.banded.solvers import SOLVERS
from .._memory.kernel import exponentials
from .._memory.modes import absorb, recall
from .._model import checks
from .._model.problem import Problem
from .._model.status import Status
from .._space.differences.operator import Space
from . import mesh as meshes
from . import tableau
from .method import Method, Outcome, Stepper
from .stages import Stages, slope


@pytree
@dataclasses.dataclass(frozen=True)
class Radau(Method):
    """Fifth order in time on a graded mesh, for rough starts and every field of `Problem`.

    Attributes:
        grading: r ≥ 1 in the mesh t_final (n/nt)^r. The default suits the order.
        breaks: increasing times at which data or coefficients jump. The mesh has a level at
            each and is graded again after it. The spans share the steps equally.
        mesh: the levels themselves, from 0 to t_final, in place of `grading` and `breaks`.
        linear_solver: as for `TwoLevel`.
    """

    grading: ArrayLike | None = None
    breaks: Sequence[ArrayLike] = ()
    mesh: ArrayLike | None = None
    linear_solver: str = static("auto")

    def __post_init__(self) -> None:
        checks.choice("linear_solver", self.linear_solver, SOLVERS)
        fields = vars(self)
        breaks = checks.real_array("breaks", self.breaks)
        fields["breaks"] = tuple(checks.real_vector("breaks", breaks)) if np.size(breaks) else ()
        if self.grading is not None:
            fields["grading"] = checks.real_number("grading", self.grading)
            checks.require(lambda r: r >= 1, "grading must be at least 1, got {}", self.grading)
        if self.mesh is not None:
            if self.grading is not None or self.breaks:
                raise ValueError("a mesh replaces grading and breaks; give one or the other")
            fields["mesh"] = checks.real_vector("mesh", self.mesh)

    def _check(self, problem: Problem) -> None:
        checks.require(
            lambda breaks, end: np.diff([0, *breaks, end]) > 0,
            "breaks {} must increase strictly between 0 and t_final = {}",
            self.breaks,
            problem.t_final,
        )

    def _steps(self, nt: int | None) -> int:
        if self.mesh is None:
            return checks.count("nt, with these breaks,", super()._steps(nt), len(self.breaks) + 1)
        steps = checks.count("the number of steps in mesh", np.size(self.mesh) - 1, 1)
        if nt not in (None, steps):
            raise ValueError(f"mesh has {steps} steps but nt is {nt}; leave nt out")
        return steps

    def _bisected(self) -> "Radau":
        if self.mesh is None:
            return self
        levels = jnp.asarray(self.mesh)
        pairs = jnp.stack([levels[:-1], (levels[:-1] + levels[1:]) / 2], axis=1)
        return dataclasses.replace(self, mesh=jnp.append(pairs.ravel(), levels[-1]))

    def _mesh(self, order: Array, t_final: Array, nt: int) -> meshes.Mesh:
        if self.mesh is not None:
            return meshes.given_mesh(t_final, jnp.asarray(self.mesh))
        grading = meshes.default_grading(order) if self.grading is None else self.grading
        breaks = tuple(map(jnp.asarray, self.breaks))
        return meshes.graded_mesh(t_final, jnp.asarray(grading), breaks, nt)

    def _stepper(self, space: Space, nt: int) -> Stepper:
        equation = space.equation
        order, t_final = equation.order, equation.t_final
        mesh = self._mesh(order, t_final, nt)
        unit_rates, weights = exponentials(order, meshes.smallest_step(), 1.0, coarsen=True)
        rates = (unit_rates[:, None] / t_final + equation.tempering).T[..., None]
        weights = (weights * equation.capacity * t_final**-order).T[..., None]

        def symbol(z: Array) -> Array:
            memory = jnp.exp((order - 1) * jnp.log(z + equation.tempering))
            return z * (equation.storage + equation.capacity * memory)

        def advance(state: Any, n: Array) -> tuple[Any, Array, Outcome]:
            u, modes = state
            step = mesh.steps[n]
            inner = mesh.t[n] + tableau.FRACTIONS[:2, None] * step
            t = jnp.concatenate([inner, meshes.just_before(mesh.t[n + 1])[None]])
            fade, entry = tableau.resolvent(rates * step[:, None, None])
            memory = recall(weights, fade, modes)
            operator = space.operator(t)
            rhs = space.residual(operator, t, space.boundary_data(t), u[None], memory)
            shifts = tuple(symbol(value / step) for value in tableau.EIGENVALUES)
            stages = Stages(shifts, operator.matrix, space.size, self.linear_solver)
            extremes = operator.extremes
            if equation.nonlinear is None:
                z = stages.solve(rhs)
            else:

                def reaction(z: Array) -> Array:
                    return space.nonlinear(t, u + z)

                z = stages.solve_nonlinear(rhs, reaction, u[None])
                growth = extremes.growth_rate + slope(reaction, z).max((0, 1))
                extremes = extremes._replace(growth_rate=growth)
            failed = jnp.isfinite(rhs).all((0, 1)) & jnp.isnan(z[2, 0])
            modes = absorb(modes, fade[..., 2:], entry, z)
            levels = jnp.concatenate([u[None], u + z])
            return (levels[3], modes), levels, Outcome(extremes, failed.astype(u.dtype))

        state = (space.initial, jnp.zeros((space.initial.shape[1], len(unit_rates), space.size)))
        return Stepper(
            t=mesh.t,
            fractions=(0.0, *tableau.FRACTIONS.tolist()),
            steps_per_block=1,
            taped=len(unit_rates) + 4,
            start=lambda blocks: (state, advance),
            status=jnp.where(mesh.valid, Status.OK, Status.BAD_MESH),
            shift=symbol(tableau.EIGENVALUES[0] / mesh.steps.max(0)),
            horizon=t_final,
            just_before=meshes.just_before,
        )

"""Radau IIA on a mesh that is fixed in advance."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree, static
from .._jax.shapes import ByLane
from .._linalg.banded.solvers import SOLVERS
from .._memory.kernel import Resolution
from .._memory.medium import Medium
from .._model import checks
from .._model.interpolation import with_midpoints
from .._model.problem import Problem
from .._model.status import Status
from .._model.system import System, parts_of
from .._space.space import Space
from . import mesh as meshes
from .collocation import Collocation, Iteration, State
from .method import Outcome, Scheme, Stepper
from .outlets import Outlets
from .tableau import radau_iia

# A graded mesh resolves the shortest lags no better than thinned modes do.
_THINNED_BELOW = 1e-6
_ERROR_CONSTANT = 1 / 7200  # of z⁶, in a step of u′ = z u


@pytree
@dataclasses.dataclass(frozen=True)
class Radau(Scheme):
    """Fifth order in time on a graded mesh, for rough starts and every field of `Problem`.

    Attributes:
        grading: r ≥ 1 in the mesh t_final (n/nt)^r. The default suits the order.
        breaks: increasing times at which data or coefficients jump. The mesh has a level at
            each and is graded again after it. The spans share the steps equally.
        mesh: the levels themselves, from 0 to t_final, in place of `grading` and `breaks`.
        linear_solver: as for `TwoLevel`.

    Examples:
        >>> sine = fc.Problem(order=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> print(fc.solve(sine, nx=64, nt=32, method=fc.Radau(), ts=[1.0], xs=[0.5]).u.round(5))
        [[0.05688]]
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

    def _check(self, problem: Problem | System) -> None:
        checks.require(
            lambda breaks, end: np.diff([0, *breaks, end]) > 0,
            "breaks {} must increase strictly between 0 and t_final = {}",
            self.breaks,
            parts_of(problem)[0].t_final,
        )

    def _check_tolerance(self) -> None:
        if self.grading is not None or self.mesh is not None:
            raise ValueError("with a tolerance Radau chooses its steps; leave out grading and mesh")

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
        return dataclasses.replace(self, mesh=with_midpoints(jnp.asarray(self.mesh)))

    def _mesh(self, order: ByLane, t_final: ByLane, nt: int) -> meshes.TimeMesh:
        if self.mesh is not None:
            return meshes.given_mesh(t_final, jnp.asarray(self.mesh))
        grading = meshes.default_grading(order) if self.grading is None else self.grading
        breaks = tuple(map(jnp.asarray, self.breaks))
        return meshes.graded_mesh(t_final, jnp.asarray(grading), breaks, nt)

    def _stepper(
        self, space: Space, medium: Medium, t_final: ByLane, nt: int, outlets: Outlets | None
    ) -> Stepper:
        mesh = self._mesh(medium.order, t_final, nt)
        resolution = Resolution(meshes.smallest_step(), thinned_below=_THINNED_BELOW)
        tableau = radau_iia(3)
        iteration = Iteration(self.linear_solver)
        scheme = Collocation(tableau, space, medium, t_final, resolution, iteration, outlets)

        inner = mesh.t[:-1, None] + tableau.fractions[:, None] * mesh.steps[:, None]
        is_last = tableau.fractions[:, None] == 1
        stage_times = jnp.where(is_last, meshes.just_before(mesh.t[1:, None]), inner)

        def advance(state: State, n: Array) -> tuple[State, Array, Outcome]:
            step = scheme.step(state, stage_times[n], mesh.steps[n])
            record = step.levels
            if step.outflows is not None:
                record = jnp.concatenate([record, step.outflows], 1)
            return step.state(None), record, step.outcome._replace(course=step.course())

        first = scheme.init()
        return Stepper(
            t=mesh.t,
            fractions=tableau.levels,
            steps_per_block=1,
            taped=first.past.modes.shape[1] + len(tableau.levels),
            start=lambda blocks: (first, advance),
            status=jnp.where(mesh.valid, Status.OK, Status.BAD_MESH),
            growth_error=lambda folds: _ERROR_CONSTANT * folds**6,
            horizon=t_final,
            just_before=meshes.just_before,
        )

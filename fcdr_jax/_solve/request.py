"""One solve, checked and in normal form."""

import dataclasses
import math
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.shapes import Keywords, Real
from .._jax.staging import Staged, labelled
from .._jax.tracing import array_module, as_real
from .._methods.method import DEFAULT_NT, Method, Scheme
from .._methods.radau import Radau
from .._methods.two_level import TwoLevel
from .._model import checks
from .._model.domain import COORDINATES
from .._model.model import Model
from .._model.normal_form import normalise
from .._model.problem import COEFFICIENTS, Problem
from .._model.system import System, map_parts, parts_of
from .._results.layout import Attributes, Layout
from .._results.result import CHOSEN_METHOD, as_attribute
from .._space.differences.space import known_nodes
from .._space.grids import DEFAULT_DEGREE, Elements, Points, Uniform
from .choices import Choices, Tolerance, within
from .state import SavedState, resuming
from .tolerance.ladder import Rung, ladder

DEFAULT_NX, _DEFAULT_NX_IN_3D = 64, 16
DEFAULT_METHOD = TwoLevel()
_LEAST_UNKNOWNS = 5  # the boundary rows of the two ends may share no pivot
_COARSE_DEGREE = 3 / 4
_DEGREE_FOR_NX = 4  # of the elements that stand in for the differences


@pytree
@dataclasses.dataclass(frozen=True)
class Request:
    """Two requests that differ only in their leaves share one compiled march.

    `Elements` here have a count or edges for each axis.
    The march ends early, with no meaning, once the `interrupt` flag is raised.
    """

    model: Model
    method: Method
    ts: Array | None
    points: Points
    grid: Uniform | Elements | None
    tolerance: Tolerance | None = None
    nt: int = static(0)
    rungs: tuple[Rung, ...] = static(())
    keep_state: bool = static(False)
    resume: SavedState | None = None
    wanted: Array | None = None
    interrupt: Array | None = None

    @property
    def rung(self) -> Rung:
        return self.rungs[0]

    @property
    def goes_on(self) -> bool:
        return self.keep_state or self.resume is not None

    @property
    def start(self) -> Array:
        """The time at which it begins."""
        return jnp.zeros_like(self.model.t_final) if self.resume is None else self.resume.t

    @property
    def refinement(self) -> int:
        """The multiple of the usual number of elements that it has without a `grid`."""
        return max(self.rung.refinement, 1) if self.rungs else 1

    def first_lane(self) -> Self:
        """Return one member of a request with lanes. The shapes below are those of a member."""
        return jax.tree.map(lambda leaf: leaf[..., 0], self)

    @property
    def chooses_method(self) -> bool:
        return len({rung.method for rung in self.rungs}) > 1

    @property
    def layout(self) -> Layout:
        axes = COORDINATES[: self.model.dimensions]
        names, rank = self.model.names or (), 0 if axes else len(self.point_shape)
        return Layout(axes, names, self.points.scattered, tuple(sorted(self.model.ranks)), rank)

    def settings(self) -> Attributes:
        """Return them as the attributes of a result. Its tolerance must not be traced."""
        method = CHOSEN_METHOD if self.chooses_method else type(self.method).__name__
        settings: Attributes = {"method": method}
        if isinstance(self.grid, Elements):
            counts = tuple(count // self.degree for count in self.intervals)
            settings |= {"elements": as_attribute(counts), "degree": self.degree}
        elif self.grid is not None:
            settings["nx"] = self.nx
        if self.tolerance is None:
            return settings | {"nt": self.nt}
        # Members may have tolerances of their own, of which the first stands for all.
        return settings | {n: float(np.ravel(v)[0]) for n, v in self.tolerance._asdict().items()}

    @property
    def degree(self) -> int:
        return self.grid.degree if isinstance(self.grid, Elements) else DEFAULT_DEGREE

    @property
    def coarse_degree(self) -> int:
        """That of the solve which the result is checked against."""
        return math.floor(_COARSE_DEGREE * self.degree)

    @property
    def given_edges(self) -> tuple[Array, ...] | None:
        return self.grid.edges if isinstance(self.grid, Elements) else None  # type: ignore[return-value]

    @property
    def intervals(self) -> tuple[int, ...]:
        """Their number between the nodes of each axis of a named grid, and otherwise zeros."""
        if not isinstance(self.grid, Elements):
            return (self.grid.nx if self.grid else 0,) * self.model.dimensions
        counts: Any = self.grid.count or [edges.shape[-1] - 1 for edges in self.given_edges or ()]
        return tuple(count * self.degree for count in counts)

    @property
    def nx(self) -> int:
        return self.intervals[0] if self.intervals else 0

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one part's u at one time."""
        if self.model.array is not None:
            return self.model.array.shape
        return self.points.shape([count + 1 for count in self.intervals])

    @property
    def size_of_u(self) -> int:
        """How many real values all the parts have at one time."""
        return len(self.model.parts) * self.model.components * math.prod(self.point_shape)

    @property
    def quantity_sizes(self) -> list[int]:
        """How many values each of the model's observables has at one time.

        A state that is kept adds the size of each part in it, so that it is checked on that scale.
        """
        points, model = math.prod(self.point_shape), self.model
        sizes = [
            points if quantity.kind == "slope" else model.components
            for quantity in model.observables
        ]
        return sizes + [1] * len(model.parts) * self.keep_state

    @property
    def output_shape(self) -> tuple[int, int]:
        """The times, and the values of all the parts and quantities at each."""
        times = self.nt + 1 if self.ts is None else self.ts.shape[-1]
        return times, self.size_of_u + sum(self.quantity_sizes)


@pytree
@dataclasses.dataclass(frozen=True)
class GridRequest(Request):
    """A scheme takes `nt` steps on the grid that was named."""

    method: Scheme


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class ToleranceRequest(Request):
    """The solver climbs its `rungs`. A member that is not `wanted` is skipped."""

    ts: Array
    tolerance: Tolerance


def _listed_on_nodes(parts: list[Problem]) -> str | None:
    """Name the first thing in a problem that only a uniform grid can take."""
    for name in (*COEFFICIENTS, "initial_rate"):
        if any(part._has_node_values(name) for part in parts):
            return f"{name} is given as node values"
    return None


def _tied_to_nodes(model: Model) -> str | None:
    for name, field in model.fields():
        if field.on_nodes:
            return f"{name} is a function of all the nodes at once"
    for part in model.parts.kinds:
        for side, end in part.ends():
            if end.kind == "prescribed":
                return f"{side} is Prescribed"
    return None


def _has_checks(model: Model) -> bool:
    """Whether a function calls `checkify.check`, which cannot see into the search for a grid."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Staged))
    return any(isinstance(node, Staged) and node.has_checks for node in nodes)


def _checked(problem: object) -> Problem | System:
    """One that came from tree.map has not been checked."""
    if isinstance(problem, System):
        return map_parts(Problem.replace, problem)
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem or a System, not {type(problem).__name__}")
    problem = problem.replace()
    problem._check_alone()
    return problem


def _check_places(model: Model) -> None:
    for quantity in model.observables:
        for x, interval in zip(quantity.place, model.intervals, strict=False):
            name = quantity.name.replace("{", "{{").replace("}", "}}")
            checks.require(
                within, f"the place of {name}, {{}}, must lie in [{{}}, {{}}]", x, *interval
            )


def make_request(problem: Problem | System, choices: Choices) -> Request:
    problem = _checked(problem)
    choices.check()
    parts, intervals = parts_of(problem), problem._intervals
    usual_nx = _DEFAULT_NX_IN_3D if len(intervals) == 3 else DEFAULT_NX
    nx = checks.count("nx", usual_nx if choices.nx is None else choices.nx, _LEAST_UNKNOWNS + 1)
    ts = choices.times(parts[0].t_final)
    needs_elements = choices.names_tolerance or choices.grid is not None

    def normal_form(problem: Problem | System) -> Model:
        model = normalise(
            problem, nx, choices.observe, choices.span(ts, cast(Real, parts[0].t_final))
        )
        return labelled(model if choices.resume is None else resuming(model, choices.resume))

    # A bare array means `Samples`, unless a uniform grid was named or something else needs one.
    if needs_elements or not choices.names_steps_or_nodes:
        model = normal_form(map_parts(Problem._with_arrays_as_samples, problem))
        if (tie := _tied_to_nodes(model)) and _listed_on_nodes(parts) and not needs_elements:
            model = normal_form(problem)  # it takes the default nx
    else:
        model = normal_form(problem)
        tie = _listed_on_nodes(parts) or _tied_to_nodes(model)
    if tie and needs_elements:
        raise ValueError(
            f"{tie}, which needs a uniform grid; give nx in place of a tolerance or elements"
        )
    if tie and not model.is_plain_line:
        raise ValueError(
            f"{tie}, which only a lone Cartesian problem on an interval supports, without flux, "
            "nonlinear walls, Periodic or a memory that varies; give Samples, pointwise functions "
            "and other boundaries"
        )

    to_tolerance = choices.names_tolerance or not (choices.names_steps_or_nodes or tie)
    if to_tolerance and _has_checks(model):
        if not (choices.names_nothing and model.is_plain_line):
            raise ValueError("checkify.check in a function needs a named grid; give nx or nt")
        to_tolerance = False  # as it was released
    method = choices.method or (Radau() if to_tolerance else DEFAULT_METHOD)
    method._check(problem)
    _check_places(model)
    if choices.goes_on:  # a later problem may need the modes
        model = dataclasses.replace(model, is_ordinary=False)
    request = Request(
        model=model,
        method=jax.tree.map(as_real, method),
        ts=ts,
        points=choices.places(intervals),
        grid=choices.elements(intervals),
        keep_state=bool(choices.keep_state),
        resume=choices.resume,
    )
    if to_tolerance:
        return _with_tolerance(_with_equal_points(request, usual_nx), choices)
    request = dataclasses.replace(GridRequest(**vars(request)), nt=method._steps(choices.nt))
    if choices.grid is not None or not intervals:
        return request
    return _on_differences(request, nx) if model.is_plain_line else _on_equal_elements(request, nx)


def _equally_spaced(interval: tuple[Array, Array], count: int) -> Array:
    start, end = (part[None] for part in interval)
    where = array_module(interval).where
    share = as_real(np.linspace(0.0, 1.0, count + 1))
    return where(share == 1, end, start + (end - start) * share)


def _with_equal_points(request: Request, count: int) -> Request:
    pairs = zip(request.points.coordinates, request.model.intervals, strict=True)
    filled = tuple(_equally_spaced(interval, count) if xs is None else xs for xs, interval in pairs)
    return dataclasses.replace(request, points=Points(filled, request.points.scattered))


def _with_tolerance(request: Request, choices: Choices) -> ToleranceRequest:
    """By default, return the times that the default named grid has."""
    model, ts = request.model, request.ts
    if ts is None and request.resume is not None:
        ts = _equally_spaced((request.resume.t, model.t_final), DEFAULT_NT)
    elif ts is None:
        ts = model.t_final[None] * as_real(np.linspace(0.0, 1.0, DEFAULT_NT + 1))
    tolerance = choices.tolerance()
    method = Radau() if request.goes_on else choices.method
    rungs = ladder(model, method, tolerance.rtol, names_grid=request.grid is not None)
    if request.goes_on:  # the rungs of one program must give states of one shape
        rungs = tuple(rung for rung in rungs if not rung.is_small)
    fields: Keywords = {"ts": ts, "tolerance": tolerance, "rungs": rungs}
    return ToleranceRequest(**vars(request) | fields)


def _refuse_spikes(model: Model) -> None:
    if model.spikes:
        raise ValueError(
            "a Point needs elements; name no grid, or give rtol or grid=Elements(count)"
        )


def _on_differences(request: Request, nx: int) -> Request:
    _refuse_spikes(request.model)
    known = sum(map(known_nodes, request.model.parts[0].sides[0]))
    checks.count("nx, with Prescribed ends,", nx, _LEAST_UNKNOWNS + known - 1)
    return dataclasses.replace(request, grid=Uniform(nx))


def _on_equal_elements(request: Request, nx: int) -> Request:
    _refuse_spikes(request.model)
    count = -(-nx // _DEGREE_FOR_NX)
    edges = tuple(_equally_spaced(interval, count) for interval in request.model.intervals)
    grid = Elements(edges=edges, degree=_DEGREE_FOR_NX)
    return dataclasses.replace(_with_equal_points(request, nx), grid=grid)

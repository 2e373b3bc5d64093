"""What a caller named besides the problem, and its checks."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.shapes import AnyArray, Interval, Numbers, PyTree, Real
from .._jax.tracing import array_module, as_real, epsilon
from .._methods.laplace import Laplace
from .._methods.method import Method
from .._methods.radau import Radau
from .._model import checks
from .._model.domain import COORDINATES
from .._model.quantities import Crossing, Quantity
from .._space.grids import Elements, Points, edges_fit
from .state import SavedState

_DEFAULT_RTOL, _DEFAULT_RTOL_IN_FLOAT32 = 1e-6, 1e-4
_ROUNDINGS = 8  # by which an output may lie outside its interval


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array


class Choices(NamedTuple):
    """See `solve`."""

    nx: int | None = None
    nt: int | None = None
    method: Method | None = None
    ts: Numbers | None = None
    xs: Numbers | None = None
    rtol: ArrayLike | None = None
    atol: ArrayLike | None = None
    grid: Elements | None = None
    ys: Numbers | None = None
    zs: Numbers | None = None
    points: Numbers | None = None
    observe: Mapping[str, Quantity] | None = None
    keep_state: bool | None = None
    resume: SavedState | None = None

    @property
    def goes_on(self) -> bool:
        return bool(self.keep_state) or self.resume is not None

    @property
    def names_tolerance(self) -> bool:
        is_given = self.rtol is not None or self.atol is not None
        return is_given or isinstance(self.method, Laplace) or self.goes_on

    @property
    def names_steps_or_nodes(self) -> bool:
        return any(choice is not None for choice in (self.nx, self.nt, self.method))

    @property
    def names_nothing(self) -> bool:
        return not self.names_tolerance and not self.names_steps_or_nodes and self.grid is None

    def check(self) -> None:
        if self.method is not None and not isinstance(self.method, Method):
            raise ValueError(
                f"method must be TwoLevel(), Radau() or Laplace(), got {self.method!r}"
            )
        if self.grid is not None and not isinstance(self.grid, Elements):
            raise ValueError(
                f"grid must be Elements(...), got {self.grid!r}; for differences give nx"
            )
        if self.grid is not None and self.nx is not None:
            raise ValueError("nx and elements each name the grid in x; give one or the other")
        if not isinstance(self.resume, SavedState | None):
            raise ValueError("resume must be the state of a solution; solve with keep_state=True")
        if self.resume is not None and np.ndim(self.resume.t):
            raise ValueError("resume holds the states of a batch; resume each with jax.vmap")
        if not self.names_tolerance:
            return
        if self.goes_on and (self.nx or self.nt or not isinstance(self.method, Radau | None)):
            raise ValueError(
                "keep_state and resume need Radau's own steps; leave out nx, nt and the method, "
                "and give rtol, or grid=Elements(count) for fixed elements"
            )
        if self.nx is not None or self.nt is not None:
            name = "nt" if self.nx is None else "nx"
            if isinstance(self.method, Laplace):
                raise ValueError(
                    f"Laplace always solves to a tolerance; give rtol in place of {name}"
                )
            raise ValueError(
                f"with a tolerance the solver chooses the grid; leave out {name} or rtol and atol"
            )
        if self.method is not None:
            self.method._check_tolerance()

    def tolerance(self) -> Tolerance:
        rtol = checks.real_number("rtol", default_rtol() if self.rtol is None else self.rtol)
        atol = checks.real_number("atol", 0.0 if self.atol is None else self.atol)
        checks.require(
            lambda r: (r >= 0) & (r < 1), "rtol must lie in [0, 1), as 1e-6 does; got {}", rtol
        )
        checks.require(lambda a: a >= 0, "atol must not be negative, got {}", atol)
        checks.require(
            lambda r, a: r + a > 0, "rtol and atol are both zero; make one positive", rtol, atol
        )
        return Tolerance(as_real(rtol), as_real(atol))

    def times(self, t_final: ArrayLike) -> Array | None:
        if self.resume is None:
            return _inside("ts", self.ts, "[0, t_final]", 0.0, t_final)
        return _inside("ts", self.ts, "[the time of resume, t_final]", self.resume.t, t_final)

    def span(self, ts: Array | None, t_final: Real) -> Interval:
        """Return the first and the last time that matter, given the checked `times`."""
        asked = self.observe.values() if isinstance(self.observe, Mapping) else ()
        waits = any(isinstance(one, Crossing) for one in asked) and not self.keep_state
        return (
            0.0 if self.resume is None else self.resume.t,
            t_final if ts is None or waits else ts.max(),
        )

    def places(self, intervals: tuple[Interval, ...]) -> Points:
        by_axis = dict(zip(("xs", "ys", "zs"), (self.xs, self.ys, self.zs), strict=True))
        given = [name for name, values in by_axis.items() if values is not None]
        if beyond := set(given) & set(list(by_axis)[len(intervals) :]):
            name = min(beyond)
            raise ValueError(f"this domain has no {name[0]} axis; leave out {name}")
        if self.points is not None:
            if given:
                raise ValueError(f"points and {given[0]} each say where to return u; give one")
            columns = _columns(self.points, len(intervals))
            by_axis = {f"the {c} of points": v for c, v in zip(COORDINATES, columns, strict=False)}
        pairs = zip(by_axis.items(), intervals, strict=False)
        coordinates = tuple(_inside(*named, "the domain", *interval) for named, interval in pairs)
        return Points(coordinates, scattered=self.points is not None and len(intervals) > 1)

    def elements(self, intervals: tuple[Interval, ...]) -> Elements | None:
        if self.grid is None:
            return None
        if not intervals:
            raise ValueError("domain=() has no space, and so no elements; leave out grid")
        grid = self.grid._on_axes(len(intervals))
        for edges, interval in zip(grid.edges or (), intervals, strict=False):
            message = "edges {} must run from one end of the domain ({}, {}) to the other"
            checks.require(edges_fit, message, edges, *interval)
        return jax.tree.map(as_real, grid)


def default_rtol() -> float:
    return _DEFAULT_RTOL if jnp.result_type(float) == jnp.float64 else _DEFAULT_RTOL_IN_FLOAT32


def within(points: Array, start: Any, end: Any, rounding: float | None = None) -> Array:
    """Whether each point is in [start, end], give or take the rounding of a sum or a range."""
    slack = _ROUNDINGS * (rounding or epsilon())
    return (points >= start - slack * abs(start)) & (points <= end + slack * abs(end))


def _columns(points: Numbers, axes: int) -> list[AnyArray]:
    if not axes:
        raise ValueError("domain=() has no space; leave out points")
    table = checks.real_array("points", points)
    if axes == 1 and np.ndim(table) == 1:
        return [table]
    if np.shape(table)[1:] != (axes,):
        example = f"[({', '.join(COORDINATES[:axes])}), ...]"
        raise ValueError(f"points must be a list like {example}, not of shape {np.shape(table)}")
    return list((points if isinstance(points, np.ndarray) else table).T)


def _rounding(values: PyTree) -> float:
    """Return the rounding unit of the least precise of some numbers, as they were given."""
    types = [getattr(leaf, "dtype", int) for leaf in jax.tree.leaves(values)]
    units = [float(jnp.finfo(kind).eps) for kind in types if jnp.issubdtype(kind, jnp.floating)]
    return max([epsilon(), *units])


def _inside(
    name: str, points: Numbers | None, interval: str, start: ArrayLike, end: ArrayLike
) -> Array | None:
    if points is None:
        return None
    rounding = _rounding((points, start, end))
    points = as_real(checks.real_vector(name, points))
    message = f"{name} = {{}} must lie in {interval} = [{{}}, {{}}]"
    checks.require(functools.partial(within, rounding=rounding), message, points, start, end)
    if rounding == epsilon():
        return points
    # Numbers of a lower precision that round to just outside an end stand for that end.
    where = array_module((points, start, end)).where
    inside = where(points > end, end, where(points < start, start, points))
    return where(within(points, start, end, rounding), inside, points)

"""One quantity of a problem, as an array or a staged function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._analysis.reductions import Reduction, Reductions, reductions, stay_apart
from .._jax.lanes import over_lanes
from .._jax.pytree import pytree, static
from .._jax.shapes import PyTree, UserFunction
from .._jax.staging import Staged, stage
from .._jax.tangents import has_forward_mode
from .._jax.tracing import as_real
from . import checks
from .domain import COORDINATES

_X, _T = 0, 1  # the positions of a field's arguments in one dimension
_PROBE_POINTS = 7
_OPERATIONS = {"or": "any", "and": "all", "rev": "flip", "dot_general": "dot product"}
_PER_POINT = "for a sum over coefficients write jnp.sum(c * {0}[..., None]**k, axis=-1)"


def on_grid(function: Callable[..., Array], axes: Sequence[Array]) -> Array:
    """Evaluate a function of one point on the product of some axes, which become the first."""
    for axis in reversed(range(len(axes))):
        function = jax.vmap(function, tuple(0 if k == axis else None for k in range(len(axes))))
    return function(*axes)


def _slope(
    values: Callable[[Sequence[Array]], Array], places: Sequence[Array], along: int
) -> Array:
    """Differentiate pointwise values. They are NaN if their function has no forward mode."""

    def moved(x: Array) -> Array:
        return values([x if axis == along else own for axis, own in enumerate(places)])

    x = jnp.asarray(places[along])
    if not has_forward_mode(moved, x):
        return jnp.full_like(moved(x), jnp.nan)
    return jax.jvp(moved, (x,), (jnp.ones_like(x),))[1]


@pytree
@dataclasses.dataclass(frozen=True)
class Field:
    """A quantity over space and t. One that is `on_nodes` is known nowhere else.

    Its samples have length 1 on an axis that they do not vary on. Where the state is an array,
    its unknowns take the place of the axes.
    """

    content: Array | Staged
    on_nodes: bool = static(False)

    @property
    def varying_axes(self) -> int:
        reads = self.content.program.reads if isinstance(self.content, Staged) else ()
        return 1 if self.on_nodes else sum(reads[:-1])

    @property
    def varies_in_x(self) -> bool:
        return self.varying_axes > 0

    @property
    def function_of_t(self) -> Staged | None:
        """Its content, if that varies in time."""
        return self.content if isinstance(self.content, Staged) and self.content.reads(-1) else None

    @property
    def varies_in_t(self) -> bool:
        return self.function_of_t is not None

    def sample(self, x: Array, t: Array) -> Array:
        """Return values in one dimension, as [time, point, lane]."""
        if not self.on_nodes:
            return self.on_grid([x], t)
        if not isinstance(self.content, Staged):
            return self.content[None]
        return jax.vmap(self._at, (None, 0))(x, t if self.varies_in_t else jnp.zeros((1, 1)))

    def on_grid(self, axes: Sequence[Array], t: Array) -> Array:
        """Return values on the product of the axes, as [time, x, y, z, lane]."""
        if not isinstance(self.content, Staged):
            return self.content.reshape(*[1] * (1 + len(axes)), *self.content.shape)
        pairs = zip([*axes, t], self.content.program.reads, strict=True)
        *axes, t = (values if is_read else jnp.zeros((1, 1)) for values, is_read in pairs)
        return on_grid(lambda t, *place: self._at(*place, t), [t, *axes])

    def at_points(self, coordinates: Sequence[Array], t: Array) -> Array:
        """Return values at scattered points and one time, as [point, lane]."""
        if not isinstance(self.content, Staged):
            return self.content[None]
        return jax.vmap(lambda *place: self._at(*place, t))(*coordinates)

    def listed(
        self, coordinates: Sequence[Any], *, scattered: bool, along: int | None = None
    ) -> Array:
        """Return values at t = 0, or their slopes `along` an axis, as [point, lane]."""
        start = jnp.zeros((1, 1))

        def values(places: Sequence[Array]) -> Array:
            return self.at_points(places, start[0]) if scattered else self.on_grid(places, start)[0]

        found = values(coordinates) if along is None else _slope(values, coordinates, along)
        shape = tuple(map(len, coordinates[:1] if scattered else coordinates))
        return jnp.broadcast_to(found, (*shape, found.shape[-1])).reshape(-1, found.shape[-1])

    def slope_on_grid(self, axes: Sequence[Array], along: int) -> Array:
        """Return the slope of `on_grid` at t = 0."""
        return _slope(lambda places: self.on_grid(places, jnp.zeros((1, 1))), axes, along)

    def _at(self, *arguments: Array) -> Array:
        return over_lanes(Staged.__call__, self.content, *arguments)


def stage_values(
    name: str,
    form: str,
    function: UserFunction,
    *shapes: tuple[int, ...],
    result: tuple[int, ...] | None = None,
) -> Staged:
    """Stage a function that must return real values, by default shaped like its first argument."""
    shape = shapes[0] if result is None else result

    def checked(*arguments: Array) -> Array:
        value = jnp.asarray(function(*arguments))
        if jnp.iscomplexobj(value):
            raise ValueError("it returned complex numbers")
        if value.size != 1 and value.shape != shape:
            raise ValueError(f"it returned shape {value.shape}, not one value for each point")
        return jnp.broadcast_to(as_real(value.squeeze()), shape)

    return stage_or_explain(name, form, checked, *shapes, takes_parts=bool(result))


def stage_or_explain(
    name: str,
    form: str,
    function: Callable[..., PyTree],
    *shapes: tuple[int, ...],
    takes_parts: bool = False,
) -> Staged:
    """Stage a function that the user gave by this name, or say why that fails."""
    try:
        return stage(function, *shapes)
    except Exception as error:
        remedy = "write it with jax.numpy, and jnp.where in place of if"
        is_no_part = isinstance(error, KeyError) and takes_parts
        cause = f"there is no part {error}" if is_no_part else error
        raise ValueError(
            f"{name} cannot be evaluated as {form}: {str(cause).partition(chr(10))[0]}"
            + (f"; {remedy}" if isinstance(error, jax.errors.JAXTypeError) else "")
        ) from error


def as_field(name: str, value: object, axes: int, form: str, nx: int | None = None) -> Field:
    """Normalise a number, or a function of every coordinate and t that the user wrote as `form`.

    With `nx`, it may be given on the nodes of one axis.
    """
    if callable(value) and axes == 1:
        return _staged_field(name, form, value, nx)
    if callable(value):
        return Field(stage_pointwise(name, form, value, (*COORDINATES[:axes], "t")))
    value = checks.real_array(name, value)
    if np.ndim(value) and (nx is None or np.shape(value) != (nx + 1,)):
        nodes = f"nx + 1 = {nx + 1} node values, " if nx else ""
        raise ValueError(f"{name} has shape {np.shape(value)}; give one number, {nodes}or {form}")
    return Field(as_real(value), on_nodes=bool(np.ndim(value)))


def _staged_field(name: str, form: str, function: UserFunction, nx: int | None) -> Field:
    """Stage f(x, t) on one point, or on all the nodes if it is written for them."""
    try:
        pointwise, keeps_an_axis = _on_one_point(name, form, function, 2)
    except ValueError:
        if nx is None:
            raise
        # A function that cannot take one point may take all the nodes at once.
        whole = _on_many_points(name, form, function, (nx + 1,), ())
        _refuse_reduction_over_t(name, reductions(whole))
        return Field(whole, on_nodes=True)

    found = reductions(pointwise)
    _refuse_reduction_over_t(name, found)
    if keeps_an_axis:
        _refuse_lone_coefficient(name, "x", function, found, (_PROBE_POINTS,), ())
    # With nothing but sums to pass x on, as in exp(−sum((x − a)²)), x is a point's coordinates.
    over_x = [reduction for reduction in found.of_points if _X in reduction.reads]
    if not over_x or (_only_sums(over_x) and _X not in found.direct):
        return Field(pointwise)

    fault = f"{name} takes the {_operation(over_x)} over x"
    if nx is None:
        raise ValueError(f"{fault}, but is called on one point at a time; leave that out")
    try:
        whole = _on_many_points(name, form, function, (nx + 1,), ())
    except ValueError as error:
        raise ValueError(
            f"{fault}, so it is called on all the nodes, and there {error}. Give node values, or "
            f"leave that out if one point is meant; {_PER_POINT.format('x')}"
        ) from error
    if not stay_apart([r for r in found.of_terms if _X in r.reads], whole, nx + 1):
        raise ValueError(
            f"{fault}, so it is called on all the nodes, where its {_operation(found.of_terms)} "
            f"over coefficients would run over x too. Give node values, or {_PER_POINT.format('x')}"
        )
    return Field(whole, on_nodes=True)


def stage_pointwise(
    name: str,
    form: str,
    function: UserFunction,
    variables: Sequence[str],
    result: tuple[int, ...] = (),
) -> Staged:
    """Stage a function of numbers, and refuse one that ties a point to other points or times."""
    many = [() if variable == "t" else (_PROBE_POINTS,) for variable in variables]
    remedy = (
        "but it is called on one point at a time, and terms that couple points or times are not "
        f"supported. Write it with that point's {form[2:-1]} alone, and put what is known "
        "beforehand in source or reaction"
    )
    try:
        pointwise, keeps_an_axis = _on_one_point(name, form, function, len(variables), result)
    except ValueError as error:
        if result or _attempt(function, *many) is None:
            raise
        arrays = " or ".join(variables[:-1])
        raise ValueError(f"{name} needs {arrays} as an array, {remedy} ({error})") from error

    found = reductions(pointwise)
    if keeps_an_axis and not result:
        _refuse_lone_coefficient(name, variables[0], function, found, *many)
    # A network's one output may be summed to make it a number, as in net(u).sum().
    summed = frozenset().union(*(reduction.reads for reduction in found.of_points))
    if summed and not (
        _only_sums(found.of_points) and found.of_terms and not found.direct & summed
    ):
        over = variables[min(summed)]
        raise ValueError(f"{name} takes the {_operation(found.of_points)} over {over}, {remedy}")
    return pointwise


def _on_one_point(
    name: str, form: str, function: UserFunction, arguments: int, result: tuple[int, ...] = ()
) -> tuple[Staged, bool]:
    """Also return whether the result has an axis."""
    ranks = []

    def watched(*point: Array) -> Array:
        value = jnp.asarray(function(*point))
        ranks.append(value.ndim)
        return value

    return stage_values(name, form, watched, *[()] * arguments, result=result), any(ranks)


def _on_many_points(
    name: str, form: str, function: UserFunction, *shapes: tuple[int, ...]
) -> Staged:
    def whole(*arguments: Array) -> ArrayLike:
        values = function(*arguments)
        if jnp.shape(values) != shapes[0]:
            raise ValueError(f"it returned shape {jnp.shape(values)}, not one value for each point")
        return values

    return stage_values(name, form, whole, *shapes)


def _attempt(function: UserFunction, *shapes: tuple[int, ...]) -> Staged | None:
    try:
        return _on_many_points("", "", function, *shapes)
    except ValueError:
        return None


def _only_sums(found: list[Reduction]) -> bool:
    return all(reduction.name == "reduce_sum" for reduction in found)


def _operation(found: list[Reduction]) -> str:
    name = found[0].name.removeprefix("reduce_")
    return "roll" if "roll" in name else _OPERATIONS.get(name, name)


def _refuse_reduction_over_t(name: str, found: Reductions) -> None:
    over_t = [reduction for reduction in found.of_points if reduction.reads == {_T}]
    # A network's one output may be summed to make it a number, as in net(t).sum().
    has_terms = any(_T in reduction.reads for reduction in found.of_terms)
    if over_t and not (_only_sums(over_t) and has_terms and _T not in found.direct):
        raise ValueError(
            f"{name} takes the {_operation(over_t)} over t, but is called with a single time; "
            "write it with that time alone, and work out a mean or an integral over t beforehand"
        )


def _refuse_lone_coefficient(
    name: str,
    variable: str,
    function: UserFunction,
    found: Reductions,
    *shapes: tuple[int, ...],
) -> None:
    """In cumsum(a * x), an `a` of shape (1,) may be a list of one term, or a number for all x."""
    lone = [r for r in found.of_terms if r.length == 1 and 0 in r.reads]
    on_many = _attempt(function, *shapes) if lone else None
    if on_many is not None and not stay_apart(lone, on_many, _PROBE_POINTS):
        raise ValueError(
            f"{name} is ambiguous: its {_operation(lone)} may run over {variable} or over an "
            "array of length 1. Give a single number without an axis, and "
            + _PER_POINT.format(variable)
        )

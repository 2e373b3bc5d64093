"""One quantity of a problem, as an array or a staged function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import over_lanes
from .._jax.pytree import pytree, static
from .._jax.reductions import Reduction, Reductions, reductions, stay_apart
from .._jax.staging import Staged, stage
from .._jax.tracing import as_real
from . import checks

_X, _T = 0, 1  # the positions of a field's arguments
_PROBE_POINTS = 7
_OPERATIONS = {"or": "any", "and": "all", "rev": "flip", "dot_general": "dot product"}
_PER_POINT = "for a sum over coefficients write jnp.sum(c * {0}[..., None]**k, axis=-1)"


@pytree
@dataclasses.dataclass(frozen=True)
class Field:
    """A quantity over x and t. One that is `on_nodes` is known nowhere else."""

    content: Array | Staged
    on_nodes: bool = static(False)

    @property
    def varies_in_x(self) -> bool:
        return self.on_nodes or (isinstance(self.content, Staged) and self.content.reads(_X))

    @property
    def varies_in_t(self) -> bool:
        return isinstance(self.content, Staged) and self.content.reads(_T)

    def sample(self, x: Array, t: Array) -> Array:
        """Return values as [time, point, lane], with length 1 on an axis they do not vary on."""
        if not isinstance(self.content, Staged):
            return self.content.reshape(1, -1, self.content.shape[-1])

        def at(x: Array, t: Array) -> Array:
            return over_lanes(Staged.__call__, self.content, x, t)

        profile = at if self.on_nodes else jax.vmap(at, (0, None))
        x = x if self.varies_in_x else jnp.zeros((1, 1))
        t = t if self.varies_in_t else jnp.zeros((1, 1))
        return jax.vmap(profile, (None, 0))(x, t)


def stage_values(
    name: str, form: str, function: Callable[..., Any], *shapes: tuple[int, ...]
) -> Staged:
    """Stage a function that must return real values shaped like its first argument."""

    def checked(*arguments: Array) -> Array:
        value = jnp.asarray(function(*arguments))
        if jnp.iscomplexobj(value):
            raise ValueError("it returned complex numbers")
        if value.size != 1 and value.shape != shapes[0]:
            raise ValueError(f"it returned shape {value.shape}, not one value for each point")
        return jnp.broadcast_to(as_real(value.squeeze()), shapes[0])

    try:
        return stage(checked, *shapes)
    except Exception as error:
        remedy = "write it with jax.numpy, and jnp.where in place of if"
        raise ValueError(
            f"{name} cannot be evaluated as {form}: {str(error).partition(chr(10))[0]}"
            + (f"; {remedy}" if isinstance(error, jax.errors.JAXTypeError) else "")
        ) from error


def as_field(name: str, value: Any, nx: int | None, variables: str = "x, t") -> Field:
    """Normalise a coefficient. With `nx`, it may be given on the nodes."""
    if not callable(value):
        value = checks.real_array(name, value)
        if np.ndim(value) and (nx is None or np.shape(value) != (nx + 1,)):
            nodes = f"nx + 1 = {nx + 1} node values, " if nx else ""
            raise ValueError(
                f"{name} has shape {np.shape(value)}; give one number, {nodes}or f({variables})"
            )
        return Field(as_real(value), on_nodes=bool(np.ndim(value)))

    def function(x: Array, t: Array) -> Any:
        return value(*{"x": (x,), "t": (t,), "x, t": (x, t)}[variables])

    return _staged_field(name, f"f({variables})", function, nx)


def _staged_field(name: str, form: str, function: Callable[..., Any], nx: int | None) -> Field:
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


def stage_nonlinear(function: Callable[..., Any]) -> Staged:
    """Stage f(u, x, t), and refuse one that would tie a point to other points or times."""
    name, form = "nonlinear", "f(u, x, t)"
    many = (_PROBE_POINTS,), (_PROBE_POINTS,), ()
    remedy = (
        "but it is called on one point at a time, and terms that couple points or times are not "
        "supported. Write it with that point's u, x and t alone, and put what is known beforehand "
        "in source or reaction"
    )
    try:
        pointwise, keeps_an_axis = _on_one_point(name, form, function, 3)
    except ValueError as error:
        if _attempt(function, *many) is None:
            raise
        raise ValueError(f"nonlinear needs u or x as an array, {remedy} ({error})") from error

    found = reductions(pointwise)
    if keeps_an_axis:
        _refuse_lone_coefficient(name, "u", function, found, *many)
    # A network's one output may be summed to make it a number, as in net(u).sum().
    if found.of_points and not (
        _only_sums(found.of_points) and found.of_terms and not found.direct
    ):
        over = "uxt"[min(min(reduction.reads) for reduction in found.of_points)]
        raise ValueError(f"nonlinear takes the {_operation(found.of_points)} over {over}, {remedy}")
    return pointwise


def _on_one_point(
    name: str, form: str, function: Callable[..., Any], arguments: int
) -> tuple[Staged, bool]:
    """Also return whether the result has an axis, which can only be of length 1."""
    ranks = []

    def watched(*point: Array) -> Array:
        value = jnp.asarray(function(*point))
        ranks.append(value.ndim)
        return value

    return stage_values(name, form, watched, *[()] * arguments), any(ranks)


def _on_many_points(
    name: str, form: str, function: Callable[..., Any], *shapes: tuple[int, ...]
) -> Staged:
    def whole(*arguments: Array) -> Any:
        values = function(*arguments)
        if jnp.shape(values) != shapes[0]:
            raise ValueError(f"it returned shape {jnp.shape(values)}, not one value for each point")
        return values

    return stage_values(name, form, whole, *shapes)


def _attempt(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Staged | None:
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
    function: Callable[..., Any],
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

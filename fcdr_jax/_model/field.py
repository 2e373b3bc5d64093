"""One quantity of a problem, as an array or a staged function."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import over_lanes
from .._jax.pytree import pytree, static
from .._jax.staging import Staged, stage
from .._jax.tracing import as_real
from . import checks


@pytree
@dataclasses.dataclass(frozen=True)
class Field:
    """A quantity over x and t. One that is `on_nodes` is known nowhere else."""

    content: Array | Staged
    on_nodes: bool = static(False)

    @property
    def varies_in_x(self) -> bool:
        return self.on_nodes or (isinstance(self.content, Staged) and self.content.reads(0))

    @property
    def varies_in_t(self) -> bool:
        return isinstance(self.content, Staged) and self.content.reads(1)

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

    def whole(x: Array, t: Array) -> Any:
        values = function(x, t)
        if jnp.shape(values) != x.shape:
            raise ValueError(f"it returned shape {jnp.shape(values)}, not one value for each point")
        return values

    def on_nodes() -> Field:
        return Field(stage_values(name, form, whole, ((nx or 0) + 1,), ()), on_nodes=True)

    form = f"f({variables})"
    try:
        pointwise = stage_values(name, form, function, (), ())
    except ValueError:
        if nx is None:
            raise
        return on_nodes()  # a function that cannot take one point may take all the nodes at once
    if nx is not None and any(map(_reduces_one_value, pointwise.steps())):
        with contextlib.suppress(ValueError):  # as in x - x.mean(), which is meant for them all
            return on_nodes()
    return Field(pointwise)


def _reduces_one_value(step: Any) -> bool:
    reduces = step.primitive.name.startswith(("reduce_", "cum", "argm", "sort"))
    return reduces and step.invars[0].aval.size == 1

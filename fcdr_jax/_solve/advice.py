"""Turn the concrete outcome of a march into errors and warnings."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.field import Field
from .._model.problem import COEFFICIENTS
from .._model.status import AccuracyWarning, Status
from .march import Marched
from .request import Request
from .verdict import PECLET_LIMIT, has_values

_FLOAT32_NX, _FLOAT32_NT = 128, 50_000
_GROWTH_LIMIT = 0.5
_FAILURES = (Status.NOT_FINITE, Status.NOT_CONVERGED)


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def warn_about_precision(nx: int, nt: int) -> None:
    if jnp.result_type(float) == jnp.float32 and (nx > _FLOAT32_NX or nt > _FLOAT32_NT):
        _warn(
            f"nx = {nx} and nt = {nt} ask for more than float32 can give: past nx = {_FLOAT32_NX} "
            f"or nt = {_FLOAT32_NT} refining only adds rounding error. Use a coarser grid, or "
            'float64 with jax.config.update("jax_enable_x64", True)'
        )


def warn_about_grid(nx: int, status: Any, peclet: Any, growth: Any) -> None:
    """Warn if any member with values has too coarse a grid in x or in t."""
    solved = has_values(status)
    worst = float(np.max(peclet, where=solved & np.isfinite(peclet), initial=0.0))
    if worst > PECLET_LIMIT * (1 + 1e-6):
        _warn(
            f"convection makes the grid too coarse: the cell Péclet number is {worst:.3g}, above "
            f"{PECLET_LIMIT:g}, so fronts and boundary layers oscillate. "
            f"Use nx = {math.ceil(nx * worst / PECLET_LIMIT * (1 - 1e-7))} or more"
        )
    if np.max(growth, where=solved, initial=0.0) > _GROWTH_LIMIT:
        _warn(
            "the reaction can make the solution grow faster than the largest time step can "
            "follow, and the result may be far off. Raise nt until it stops changing"
        )


def _undefined_field(request: Request, horizon: float) -> str | None:
    """Name an input that is NaN or infinite somewhere on the grid."""
    equation = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], request.equation)
    start, end = map(float, request.equation.domain)
    x = np.linspace(start, end, request.nx + 1)
    t = np.linspace(0, horizon, 129)[1:]
    fields: list[tuple[str, Field | None, np.ndarray]] = [
        (name, field, x if field.on_nodes or name in ("initial", "diffusion") else x[1:-1])
        for name in COEFFICIENTS
        for field in [getattr(equation, name)]
    ]
    fields += [("left", field, x[:2]) for name, field in equation.fields() if name == "left"]
    fields += [("right", field, x[-2:]) for name, field in equation.fields() if name == "right"]
    for name, field, points in fields:
        if field is None:
            continue
        values = field.sample(jnp.asarray(points[:, None]), jnp.asarray(t[:, None]))
        for time, node, _ in np.argwhere(~np.isfinite(values))[:1]:
            places = [f"x = {points[node]:g}"] * field.varies_in_x
            places += [f"t = {t[time]:g}"] * field.varies_in_t
            late = field.varies_in_t and t[time] > request.equation.t_final
            return (
                f"{name} is NaN or infinite at {', '.join(places) or 'every point'}; "
                + ("TwoLevel samples just past t_final, so extend it or use Radau" if late else
                   "make it finite on the whole domain")
            )  # fmt: skip
    return None


def report(request: Request, marched: Marched) -> None:
    """Raise for bad input that only the march could see, and warn about a doubtful result."""
    status = Status(int(marched.solution.status))
    if status in _FAILURES:
        if fault := _undefined_field(request, float(marched.horizon)):
            raise ValueError(fault)
        _warn(status.message)
    elif not has_values(status):
        raise ValueError(status.message)
    peclet, growth = np.asarray(marched.solution.cell_peclet), np.asarray(marched.growth)
    warn_about_grid(request.nx, np.asarray(status), peclet, growth)

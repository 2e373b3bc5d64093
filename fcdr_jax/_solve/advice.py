"""Turn the concrete outcome of a march into errors and warnings."""

import dataclasses
import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._jax.lanes import one_lane
from .._jax.shapes import AnyArray
from .._jax.tracing import is_traced
from .._model.domain import COORDINATES
from .._model.parts import Parts
from .._model.status import AccuracyWarning, Status, has_values
from .._space.grids import Uniform
from .a_priori_mesh import MOST_BREAKS
from .remedy import Remedy
from .request import Request
from .solution import MarchResult
from .tolerance.radau import MOST_STEPS
from .verdict import PECLET_LIMIT

_FLOAT32_NX, _FLOAT32_NT = 128, 50_000
_AT_THE_LIMIT = 1e-6  # so that the advised nx is not itself warned of
_SEARCHED_IN_A_BOX = 16  # intervals on each axis, for an input that is not finite
_SEARCHED = dict.fromkeys(("left", "right", "initial", "diffusion"), slice(None))
_FAILURES = (Status.NOT_FINITE, Status.NOT_CONVERGED)
_DOUBTS = (Status.UNRESOLVED_GROWTH, Status.UNRESOLVED_DATA)
_USE_FLOAT64 = 'float64 with jax.config.update("jax_enable_x64", True)'
_REMEDIES = {
    Remedy.MORE_NODES: (
        "the reaction makes fronts narrower than a cell, and u undershoots there; raise nx, or "
        "give rtol in place of the grid"
    ),
    Remedy.MORE_ELEMENTS: (
        "the elements do not resolve u, or a jump has no edge; give more of them with "
        "grid=Elements(count), or raise rtol"
    ),
    Remedy.MORE_ELEMENTS_AT_A_COST: (
        "the elements do not resolve u; raise rtol, or give more of them with "
        "grid=Elements(count), which will be slow"
    ),
    Remedy.SMOOTHER_DATA: (
        "refining does not settle u, as happens when a jump travels through x or the data is "
        "unbounded; smooth the data, or raise rtol"
    ),
    Remedy.SHORTER_TIME: (
        "refining does not settle u, as happens when an instability or chaos enlarges every error; "
        "shorten the time, or raise rtol"
    ),
    Remedy.FEWER_STEPS: (
        f"it would take too many steps, over {2 * MOST_STEPS:,}; raise rtol, or shorten the time"
    ),
    Remedy.FEWER_BREAKS: (
        f"the data switches more than {MOST_BREAKS:,} times; shorten the time, or give the data "
        "as a Series"
    ),
    Remedy.ABSOLUTE_TOLERANCE: (
        "the values asked for are tiny beside the rest of the solution; give an atol"
    ),
    Remedy.RADAU: (
        "the Laplace method cannot take values so tiny beside the data, so many switches, so "
        "strong a flow or contrast, or an order so near 2; leave out the method"
    ),
    Remedy.STRAIGHT_JUMPS: (
        "a function jumps or bends along a curve, which the elements of a box cannot follow; write "
        "it with comparisons of one coordinate each, smooth it with tanh, or raise rtol"
    ),
    Remedy.EARLIER_SOLVE: "the resumed state is that of a solve which missed it; mend that first",
    Remedy.LOOSER_TOLERANCE: "rounding and the memory's modes allow no less; raise rtol or atol",
}
_REMEDIES[Remedy.FINER_BOX] = _REMEDIES[Remedy.MORE_ELEMENTS]
_REMEDIES[Remedy.FINER_BOX_AT_A_COST] = _REMEDIES[Remedy.MORE_ELEMENTS_AT_A_COST]
_AFTER_A_FAILURE = {
    **{remedy: _REMEDIES[remedy] for remedy in (Remedy.MORE_NODES, Remedy.RADAU)},
    Remedy.EARLIER_END: (
        "no step, however short, passes t = {t:.4g}: u blows up there, or leaves the domain of a "
        "nonlinear term; check the signs of those terms, or end the time before it"
    ),
    Remedy.VISCOSITY: (
        "the flux steepens u into a shock before t = {t:.2g}, and there is no limiter; give it "
        "some diffusion, or end the time before the shock"
    ),
}


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def _in_float32() -> bool:
    return jnp.result_type(float) == jnp.float32


def warn_about_precision(request: Request) -> None:
    nx, nt = request.nx, request.nt
    if (
        _in_float32()
        and isinstance(request.grid, Uniform)
        and (nx > _FLOAT32_NX or nt > _FLOAT32_NT)
    ):
        _warn(
            f"nx = {nx} and nt = {nt} ask for more than float32 can give: past nx = {_FLOAT32_NX} "
            f"or nt = {_FLOAT32_NT} refining only adds rounding error. Use a coarser grid, or "
            + _USE_FLOAT64
        )


def warn_about_results(
    request: Request,
    status: np.ndarray,
    peclet: AnyArray,
    error: Any,
    remedy: ArrayLike,
) -> None:
    """Warn of the doubts about those members that have values."""
    worst = float(np.max(peclet, where=has_values(status) & np.isfinite(peclet), initial=0.0))
    if not isinstance(request.grid, Uniform):
        if np.any(status == Status.OSCILLATING):
            _warn("convection is too strong for these elements, so u oscillates; use more of them")
    elif worst > PECLET_LIMIT * (1 + _AT_THE_LIMIT):
        needed = math.ceil(request.nx * worst / PECLET_LIMIT * (1 - _AT_THE_LIMIT / 10))
        _warn(
            f"convection makes the grid too coarse: the cell Péclet number is {worst:.3g}, above "
            f"{PECLET_LIMIT:g}, so fronts and boundary layers oscillate. "
            f"Use nx = {needed} or more"
        )
    for doubt in _DOUBTS:
        if np.any(status == doubt):
            _warn(doubt.message)
    if np.any(remedy == Remedy.CLEARER_LEVEL):
        _warn(
            "a Crossing is NaN, since it only grazes its level and may or may not reach it; move "
            "the level, or lower rtol"
        )
    missed = np.ravel(status == Status.INACCURATE)
    if missed.any():
        member = np.where(missed, np.ravel(error), -np.inf).argmax()
        advice = _REMEDIES[Remedy(int(np.ravel(remedy)[member]))]
        if _in_float32() and np.isfinite(np.ravel(error)[member]):
            advice = f"float32 seldom gives more than four or five digits; use {_USE_FLOAT64}"
        who = f" by {missed.sum()} of {missed.size} members" if np.ndim(status) else ""
        reached = np.ravel(error)[member]
        figure = f"about {reached:.1e}" if np.isfinite(reached) else "unknown"
        _warn(f"the tolerance was not met{who}, and the error is {figure}: {advice}")


def _undefined_field(request: Request, horizon: float) -> str | None:
    """Name an input that is NaN or infinite somewhere on the grid."""
    model, count = request.model, request.nx or 256
    count = count if model.dimensions == 1 else _SEARCHED_IN_A_BOX
    axes = [np.linspace(float(start), float(end), count + 1) for start, end in model.intervals]
    t = np.linspace(0, horizon, 129)[1:]
    apart = Parts(tuple(model.parts), tuple((k,) for k in range(len(model.parts))))
    for name, field in one_lane(dataclasses.replace(model, parts=apart)).fields():
        places = [x if field.on_nodes else x[_SEARCHED.get(name, slice(1, -1))] for x in axes]
        columns = [x[:, None] for x in (*places, t)]
        values = (
            field.sample(*columns) if field.on_nodes else field.on_grid(columns[:-1], columns[-1])
        )
        faults = np.argwhere(~np.isfinite(values))
        if not len(faults):
            continue
        time, *nodes, _ = faults[0]
        where = [
            f"{letter} = {x[node]:g}"
            for letter, x, node, size in zip(
                COORDINATES, places, nodes, values.shape[1:], strict=False
            )
            if size > 1
        ]
        if field.varies_in_t:
            where.append(f"t = {t[time]:g}")
        remedy = "make it finite on the whole domain"
        if field.varies_in_t and t[time] > model.t_final:
            remedy = "TwoLevel samples just past t_final, so extend it or use Radau"
        return f"{name} is NaN or infinite at {', '.join(where) or 'every point'}; {remedy}"
    return None


def report(request: Request, marched: MarchResult) -> None:
    """Raise for bad input that only the march could see, and warn about a doubtful result."""
    solution, remedy = marched.solution, Remedy(int(marched.remedy))
    status = Status(int(solution.status))
    if status in _FAILURES:
        # Under `grad` the functions hold tracers, and a failure gives NaN and no error.
        if not is_traced(request) and (fault := _undefined_field(request, float(marched.horizon))):
            raise ValueError(fault)
        advice = _AFTER_A_FAILURE.get(remedy, status.message)
        _warn(advice.format(t=float(lax.stop_gradient(marched.reached))))
    elif not has_values(np.asarray(status)):
        raise ValueError(status.message)
    warn_about_results(
        request, np.asarray(status), np.asarray(solution.cell_peclet), solution.error, remedy
    )

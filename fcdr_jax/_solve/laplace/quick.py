"""A first attempt at a fixed cost: a few equal elements and a short contour, without a loop.

It settles the smooth problems, which most sweeps are made of, and leaves the rest to the search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._analytic.inversion import Hyperbola
from ..._features.breaks import Breaks
from ..._jax.lanes import lane_count
from ..._jax.tracing import as_real
from ..._linalg.shifted import Diagonalised, Factored
from ..._model.status import Status
from ..._space.elements.placement import REACHES_IN_ONE
from ..._space.grids import edges_on
from ..plan import QUICK_ELEMENTS, least_rtol, most_layers
from ..remedy import Remedy
from ..request import Request
from ..solution import Found
from ..survey import Survey, horizon_of
from ..verdict import first_fault
from .response import FINER_FOLDS, Response, estimated_error, hyperbolas, most_folds
from .signals import Signals, find_times

_POINTS_FOR_ONE_TIME, _POINTS = (12, 14), (56, 64)  # coarse and fine
MANY_LANES = 8
_SPARE_FOLDS = 2.0  # beside rounding


class Plan(NamedTuple):
    times: Breaks
    contour: Hyperbola


def points(request: Request) -> tuple[int, int]:
    varies = any(field.varies_in_t for _, field in request.model.fields())
    return _POINTS if varies or request.output_shape[0] > 1 else _POINTS_FOR_ONE_TIME


def shares_operator(request: Request) -> bool:
    return lane_count((request.model.parts[0].operator_fields, request.model.intervals)) == 1


def solver_for(request: Request) -> type[Factored | Diagonalised]:
    """Choose for a request with lanes. A GPU finds no eigenvalues without the host."""
    pays = shares_operator(request) and lane_count(request) >= MANY_LANES
    pays &= request.model.periodic == (False,)
    return Diagonalised if pays and jax.default_backend() == "cpu" else Factored


def _edges(request: Request) -> list[Array]:
    shares = as_real(np.linspace(0, 1, QUICK_ELEMENTS + 1))
    return [
        edges_on(start + (end - start) * shares, start, end)
        for start, end in request.model.intervals
    ]


def _layers(response: Response, earliest: Array) -> Array:
    """Return the most thicknesses of a boundary layer that fit in one element."""
    (part,), (axis,), start = response.space.each_part, response.space.mesh.axes, jnp.zeros((1, 1))
    (q, p), g = part.transport(0, start), part.reaction(start)
    by_memory = jnp.sqrt(response.shifts(1 / earliest[None])[0] * (axis.widths**2 / q).max())
    return jnp.maximum(
        by_memory, (axis.widths * jnp.maximum(abs(p) / q, jnp.sqrt(abs(g) / q))).max()
    )


def _sees_everything(survey: Survey, response: Response, earliest: Array, rtol: Array) -> Array:
    """Whether the elements are narrow enough for two sums not to miss something alike."""
    if not survey.axes:
        return jnp.ones((), bool)
    ((start, end),) = survey.request.model.intervals
    places = survey.places(0, room=0)
    reach = survey.roughness_along(0, places, rtol).reach.min()
    is_smooth = ~places.overflowed & (end - start <= QUICK_ELEMENTS * REACHES_IN_ONE * reach)
    return is_smooth & (_layers(response, earliest) <= most_layers(rtol))


def search(request: Request, solver: type[Factored | Diagonalised]) -> Found:
    assert request.tolerance is not None
    assert request.ts is not None
    rtol, atol = request.tolerance
    visible = jnp.maximum(rtol, least_rtol())
    survey = Survey(request, horizon_of(request))
    times = find_times(survey)
    signals = Signals(request.model, times, request.ts)
    rough, sharp = (
        Response(request, signals, _edges(request), fine=fine, solver=solver)
        for fine in (False, True)
    )
    # So a sweep over the memory shares one contour.
    region = rough.region(abscissa=jnp.zeros(()), for_any_memory=True)
    folds = most_folds() - _SPARE_FOLDS
    few, many = points(request)
    short, contour = hyperbolas(region, folds - FINER_FOLDS, few, many)
    coarse, fine = rough.over(short, jnp.arange(few)), sharp.over(contour, jnp.arange(many))

    u, error = sharp.with_start(fine.u), estimated_error(coarse, fine)
    trusted = _sees_everything(survey, rough, signals.earliest, visible)
    trusted &= signals.are_lines & ~times.overflowed & (short.folds > -jnp.log(visible))
    trusted &= (rough.matrix.row_sum >= 0).all() & (sharp.matrix.row_sum >= 0).all()  # no growth
    trusted &= sharp.extremes.minus_diffusion[0] < 0
    met = trusted & jnp.isfinite(u).all() & (error <= atol + rtol * abs(u).max())
    status, remedy = first_fault([(~met, Status.INACCURATE)]), jnp.int32(Remedy.NONE)
    return Found(u, error, status, remedy, sharp.extremes.cell_peclet[0], Plan(times, contour))


def replay(request: Request, plan: Plan, solver: type[Factored | Diagonalised]) -> Array:
    assert request.ts is not None
    times = Survey(request, horizon_of(request)).moving_times(plan.times)
    signals = Signals(request.model, times, request.ts)
    response = Response(request, signals, _edges(request), fine=True, solver=solver)
    return response.with_start(response.over(plan.contour, jnp.arange(points(request)[1])).u)

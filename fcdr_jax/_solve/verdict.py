"""Judge each lane of a march, without leaving the device."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from .._jax.branches import only_if
from .._jax.lanes import over_lanes
from .._jax.reductions import extent, largest_of
from .._jax.shapes import Flags, Vectors
from .._methods.method import Stepper
from .._model.equation import Equation
from .._model.model import Model
from .._model.quantities import MOST_INTEGRATED
from .._model.status import Status
from .._model.system import agree
from .._space.grids import edges_fit
from .._space.space import Space
from .a_priori_mesh import Features
from .choices import default_rtol, within
from .diagnostics import Diagnostics, has_narrow_fronts, is_outgrown
from .memory_faults import has_bad_order, has_bad_weights
from .missed_jumps import misses_a_feature
from .remedy import Remedy
from .request import Request
from .state import state_faults
from .tolerance.ladder import least_rtol

PECLET_LIMIT = 2.0
_VISIBLE_ZIGZAG = 1e-3
_NOISE = 1e3  # roundings of u, under which a zigzag does not count
_ERROR_IN_A_DENSITY = 0.3  # of the tolerance

Fault: TypeAlias = tuple[Array, int | Array]


def _model_faults(model: Model, accuracy: Array | float) -> list[Fault]:
    first, t_final = model.intervals, model.t_final

    def of_part(part: Equation) -> list[Array]:
        has_domain = jnp.ones(1, bool)
        for (start, end), others in zip(part.intervals, first, strict=True):
            has_domain &= (start < end) & jnp.isfinite(end - start)
            has_domain &= agree(others[0], start) & agree(others[1], end)
        has_time = (part.t_final > 0) & jnp.isfinite(part.t_final) & agree(t_final, part.t_final)
        return [has_bad_order(part), ~has_domain, ~has_time, has_bad_weights(model, part, accuracy)]

    codes = Status.BAD_ORDER, Status.BAD_DOMAIN, Status.BAD_T_FINAL, Status.BAD_MEMORY
    each = zip(model.parts.map(of_part), codes, strict=True)
    faults: list[Fault] = [(largest_of(flags, 0), code) for flags, code in each]
    if model.radial_power:
        faults.append((model.intervals[0][0] < 0, Status.BAD_DOMAIN))
    return faults + [(~within(s.x, *model.intervals[0]), Status.BAD_DOMAIN) for s in model.spikes]


def input_faults(request: Request) -> list[Fault]:
    model = request.model
    rtol = default_rtol() if request.tolerance is None else request.tolerance.rtol
    faults = _model_faults(model, _ERROR_IN_A_DENSITY * jnp.maximum(rtol, least_rtol()))
    for edges, interval in zip(request.given_edges or (), model.intervals, strict=False):
        faults.append((~edges_fit(jnp.asarray(edges), *interval), Status.BAD_MESH))
    if request.tolerance is not None:
        rtol, atol = request.tolerance
        faults.append(
            (~((rtol >= 0) & (rtol < 1) & (atol >= 0) & (rtol + atol > 0)), Status.BAD_MESH)
        )
    for quantity in model.observables:
        if quantity.integrated is not None:
            in_range = (quantity.integrated >= 0) & (quantity.integrated <= MOST_INTEGRATED)
            faults.append((~in_range, Status.BAD_ORDER))
        for x, interval in zip(quantity.place, model.intervals, strict=False):
            faults.append((~within(x, *interval), Status.BAD_XS))
        if quantity.level is not None:
            faults.append((~jnp.isfinite(quantity.level), Status.NOT_FINITE))
    if request.ts is not None:
        if request.resume is not None:
            faults += state_faults(request.resume, model, request.ts.max(0))
        is_outside = ~within(request.ts, request.start, model.t_final)
        faults.append((largest_of(is_outside, 0), Status.BAD_TS))
    for xs, interval in zip(request.points.coordinates, model.intervals, strict=True):
        if xs is not None:
            faults.append((largest_of(~within(xs, *interval), 0), Status.BAD_XS))
    return faults


def first_fault(faults: Sequence[Fault]) -> Array:
    """Return the first status that applies. List causes before their effects."""
    status = jnp.zeros((), jnp.int32)
    for applies, code in reversed(faults):
        status = jnp.where(applies, jnp.asarray(code, jnp.int32), status)
    return status


def verdict(
    request: Request,
    space: Space,
    stepper: Stepper,
    diagnostics: Diagnostics,
    u: Vectors,
    finite: Flags,
) -> Array:
    """Judge a march on a named grid, given u on its nodes."""

    def zigzags() -> Array:
        least, most = extent(u, (0, 1))
        noise = _NOISE * jnp.finfo(u.dtype).eps * jnp.maximum(most, -least)
        return space.wiggle(u) > _VISIBLE_ZIGZAG * (most - least) + noise

    extremes = diagnostics.extremes
    coarse = extremes.cell_peclet > PECLET_LIMIT
    narrow = has_narrow_fronts(space, diagnostics)
    missed = over_lanes(misses_a_feature, *lax.stop_gradient((request, space.edges, stepper.t)))
    zigzag = only_if((coarse | narrow).any(), zigzags, jnp.zeros(u.shape[-1], bool))
    return first_fault(
        [
            *input_faults(request),
            (stepper.status != Status.OK.value, stepper.status),
            (extremes.minus_diffusion >= 0, Status.BAD_DIFFUSION),
            (diagnostics.failed > 0, Status.NOT_CONVERGED),
            (~finite, Status.NOT_FINITE),
            (coarse & zigzag, Status.OSCILLATING),
            (is_outgrown(space, diagnostics, u) | (narrow & zigzag), Status.UNRESOLVED_GROWTH),
            (missed | space.unresolved_initial(), Status.UNRESOLVED_DATA),
        ]
    )


def for_the_domain(remedy: Array, features: Features) -> Array:
    """Return what a remedy for the elements comes to in a box."""
    if len(features.axes) < 2:
        return remedy
    more, costly = (
        remedy == Remedy.MORE_ELEMENTS.value,
        remedy == Remedy.MORE_ELEMENTS_AT_A_COST.value,
    )
    blames_space = more | costly | (remedy == Remedy.SMOOTHER_DATA.value)
    causes = [
        (blames_space & features.has_curved_switch, Remedy.STRAIGHT_JUMPS),
        (more, Remedy.FINER_BOX),
        (costly, Remedy.FINER_BOX_AT_A_COST),
    ]
    return first_fault([*causes, (jnp.ones((), bool), remedy)])

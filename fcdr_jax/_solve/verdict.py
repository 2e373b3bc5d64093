"""Judge each lane of a march, without leaving the device."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._methods.method import Outcome, Stepper
from .._model.status import Status
from .request import Request, within

PECLET_LIMIT = 2.0
_VISIBLE_ZIGZAG = 1e-3


def _zigzags(u: Array) -> Array:
    """Whether the curvature of u, as [time, node, lane], flips sign from node to node."""
    bend = jnp.diff(u, 2, axis=1)
    before, here, after = bend[:, :-2], bend[:, 1:-1], bend[:, 2:]
    size = jnp.minimum(abs(here), jnp.minimum(abs(before), abs(after)))
    alternates = ((here > 0) != (before > 0)) & ((here > 0) != (after > 0))
    spread = u.max((0, 1)) - u.min((0, 1))
    noise = 1e3 * jnp.finfo(u.dtype).eps * abs(u).max((0, 1))
    return jnp.where(alternates, size, 0.0).max((0, 1)) > _VISIBLE_ZIGZAG * spread + noise


def verdict(request: Request, stepper: Stepper, outcome: Outcome, u: Array, finite: Array) -> Array:
    """Return the first status that applies, causes before their effects."""
    equation, extremes = request.equation, outcome.extremes
    start, end = equation.domain
    memory = jnp.stack(
        jnp.broadcast_arrays(equation.storage, equation.capacity, equation.tempering)
    )
    coarse = extremes.cell_peclet > PECLET_LIMIT
    zigzag = lax.cond(coarse.any(), _zigzags, lambda u: jnp.zeros(u.shape[-1], bool), u)

    def outside(points: Array | None, low: Array | float, high: Array) -> Array:
        return jnp.zeros(1, bool) if points is None else ~within(points, low, high).all(0)

    faults = [
        (~((equation.order > 0) & (equation.order <= 1)), Status.BAD_ORDER),
        (~((start < end) & jnp.isfinite(end - start)), Status.BAD_DOMAIN),
        (~((equation.t_final > 0) & jnp.isfinite(equation.t_final)), Status.BAD_T_FINAL),
        (~((memory >= 0).all(0) & (memory[0] + memory[1] > 0)), Status.BAD_MEMORY),
        (stepper.status != Status.OK.value, stepper.status),
        (extremes.minus_diffusion >= 0, Status.BAD_DIFFUSION),
        (outside(request.ts, 0.0, equation.t_final), Status.BAD_TS),
        (outside(request.xs, start, end), Status.BAD_XS),
        (outcome.failed > 0, Status.NOT_CONVERGED),
        (~finite, Status.NOT_FINITE),
        (coarse & zigzag, Status.OSCILLATING),
    ]
    status = jnp.zeros(u.shape[-1], jnp.int32)
    for applies, code in reversed(faults):
        status = jnp.where(applies, jnp.asarray(code, jnp.int32), status)
    return status


def has_values(status: Any) -> Any:
    return (status == Status.OK.value) | (status == Status.OSCILLATING.value)

"""Say whether a search met its tolerance, and if not, what would help."""

import jax.numpy as jnp
from jax import Array

from ..._features.breaks import Breaks
from ..._jax.tracing import epsilon
from ..._model.status import Status
from ..remedy import Remedy
from ..request import Request
from ..verdict import first_fault
from .coarse import Coarse

_AT_ROUNDING = 0.6  # an error below this power of the rounding unit, as a share of u
_TINY_RESULT = 1e-3  # of the largest u anywhere
_NEARLY_OUT_OF_STEPS = 1 / 3
_EXPLAINED = 0.01  # the share of the error that the elements' tails must reach to be its cause
_AFFORDABLE_STEPS = 6000  # on the usual number of elements


def judge(
    coarse: Coarse, error: Array, scale: Array, request: Request, times: Breaks, places: Breaks
) -> tuple[Array, Array]:
    """Return a `Status` and a `Remedy`, for a result whose largest |u| is `scale`."""
    assert request.tolerance is not None
    allowed = request.tolerance.atol + request.tolerance.rtol * scale
    missed = (error > allowed) | coarse.hurried | times.overflowed | places.overflowed
    status = first_fault(
        [
            (coarse.status != Status.OK.value, coarse.status),
            (~jnp.isfinite(error), Status.NOT_CONVERGED),
            (missed, Status.INACCURATE),
        ]
    )
    steps, tail = coarse.steps.taken, coarse.tails.max()
    affordable = steps * request.refinement < _AFFORDABLE_STEPS
    explained = tail * allowed >= _EXPLAINED * error
    # The tails hold rounding errors too, which shows once more elements have been tried.
    may_help = explained & (request.refinement == 1) & (allowed > epsilon() ** _AT_ROUNDING * scale)
    at_rounding = (error < epsilon() ** _AT_ROUNDING * coarse.peak) & ~may_help
    # Too wide an element can make a nonlinear problem blow up.
    spurious = (status == Status.NOT_CONVERGED.value) & (tail > 1) & affordable
    causes = [
        (spurious, Remedy.MORE_ELEMENTS),
        (status != Status.INACCURATE.value, Remedy.NONE),
        (times.overflowed, Remedy.FEWER_BREAKS),
        (places.overflowed, Remedy.MORE_ELEMENTS),
        (coarse.hurried, Remedy.FEWER_STEPS),
        (at_rounding & (scale < _TINY_RESULT * coarse.peak), Remedy.ABSOLUTE_TOLERANCE),
        (at_rounding, Remedy.LOOSER_TOLERANCE),
        (steps > _NEARLY_OUT_OF_STEPS * len(coarse.steps.end), Remedy.FEWER_STEPS),
        (~explained, Remedy.SMOOTHER_DATA),
        (affordable, Remedy.MORE_ELEMENTS),
        (jnp.ones((), bool), Remedy.MORE_ELEMENTS_AT_A_COST),
    ]
    return status, first_fault([(holds, remedy.value) for holds, remedy in causes])

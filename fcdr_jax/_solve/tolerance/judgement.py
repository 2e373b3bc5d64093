"""Say whether a search met its tolerance, and if not, what would help."""

import jax.numpy as jnp
from jax import Array

from ..._features.breaks import Breaks
from ..._jax.tracing import epsilon
from ..._model.status import Status
from ..placement import Placement
from ..remedy import Remedy
from ..survey import Survey
from ..verdict import first_fault, for_the_domain
from .allowance import rounding_across_parts
from .coarse import Coarse

_AT_ROUNDING = 0.6  # an error below this power of the rounding unit, as a share of u
_TINY_RESULT = 1e-3  # of the largest u anywhere
_NEARLY_OUT_OF_STEPS = 1 / 3
_EXPLAINED = 0.01  # the share of the error that the elements' tails must reach to be its cause
_AFFORDABLE_STEPS = 6000  # on the usual number of elements


def judge(
    coarse: Coarse, error: Array, scale: Array, survey: Survey, times: Breaks, places: Placement
) -> tuple[Array, Array]:
    """Return a `Status` and a `Remedy`, given the error and the largest |u| of each part."""
    request = survey.request
    assert request.tolerance is not None
    allowed = request.tolerance.atol + request.tolerance.rtol * scale + rounding_across_parts(scale)
    worst = jnp.argmax(jnp.where(error <= allowed, 0.0, error / allowed)) if len(error) > 1 else 0
    error, allowed, scale, peak = (part[worst] for part in (error, allowed, scale, coarse.peak))
    missed = (error > allowed) | coarse.hurried | times.overflowed | places.overflowed
    status = first_fault(
        [
            (coarse.status != Status.OK.value, coarse.status),
            (~jnp.isfinite(error), Status.NOT_CONVERGED),
            (missed, Status.INACCURATE),
        ]
    )
    steps, tail = coarse.steps.taken, coarse.tails.max()
    affordable = steps * survey.relative_size() < _AFFORDABLE_STEPS
    explained = tail * allowed >= _EXPLAINED * error
    # The tails hold rounding errors too, which shows once more elements have been tried.
    may_help = explained & (request.refinement == 1) & (allowed > epsilon() ** _AT_ROUNDING * scale)
    at_rounding = (error < epsilon() ** _AT_ROUNDING * peak) & ~may_help
    # Too wide an element can make a nonlinear problem blow up.
    spurious = (status == Status.NOT_CONVERGED.value) & (tail > 1) & affordable
    causes = [
        (spurious, Remedy.MORE_ELEMENTS),
        (status != Status.INACCURATE.value, Remedy.NONE),
        (times.overflowed, Remedy.FEWER_BREAKS),
        (places.overflowed, Remedy.MORE_ELEMENTS),
        (coarse.hurried, Remedy.FEWER_STEPS),
        (at_rounding & (scale < _TINY_RESULT * peak), Remedy.ABSOLUTE_TOLERANCE),
        (at_rounding, Remedy.LOOSER_TOLERANCE),
        (steps > _NEARLY_OUT_OF_STEPS * len(coarse.steps.end), Remedy.FEWER_STEPS),
        (~explained, Remedy.SMOOTHER_DATA),
        (affordable, Remedy.MORE_ELEMENTS),
        (jnp.ones((), bool), Remedy.MORE_ELEMENTS_AT_A_COST),
    ]
    remedy = first_fault([(holds, remedy.value) for holds, remedy in causes])
    return status, for_the_domain(remedy, survey)

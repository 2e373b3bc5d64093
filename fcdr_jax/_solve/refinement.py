"""Give a solve more elements. That changes shapes, so it can happen only outside `jit`."""

import dataclasses

import numpy as np

from .remedy import Remedy
from .request import Request
from .solution import Marched

_FACTOR, MOST_REFINEMENT = 4, 16
_WORTHWHILE = 2.0  # the factor by which the last refinement must have cut the error


def wants_more_elements(request: Request, marched: Marched, earlier: Marched | None) -> np.ndarray:
    """Return which members to solve again, given their results before the last refinement."""
    allowed = request.tolerance is not None and request.grid is None
    wanted = np.asarray(marched.remedy) == Remedy.MORE_ELEMENTS
    if not allowed or request.refinement >= MOST_REFINEMENT:
        return np.zeros_like(wanted)
    if earlier is None:
        return wanted
    now, before = (np.asarray(m.solution.error) for m in (marched, earlier))
    return wanted & ~np.isnan(now) & ~(now > before / _WORTHWHILE)


def refined(request: Request) -> Request:
    return dataclasses.replace(request, refinement=_FACTOR * request.refinement)

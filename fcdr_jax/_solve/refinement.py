"""Solve again with more elements, or in the next way. Outside `jit` the host decides that.

So only what is needed gets compiled, and shapes are free to change.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .remedy import Remedy
from .request import Request
from .solution import Marched
from .verdict import is_unsettled

_FACTOR, MOST_REFINEMENT = 4, 16
_WORTHWHILE = 2.0  # the factor by which the last refinement must have cut the error


class Retry(NamedTuple):
    """Which members to solve again and how, and the result that this must improve on."""

    members: np.ndarray
    request: Request
    earlier: Marched | None


def first_attempt(request: Request) -> Request:
    return dataclasses.replace(request, attempts=request.attempts[:1])


def _wants_more_elements(request: Request, marched: Marched, earlier: Marched | None) -> np.ndarray:
    wanted = np.isin(marched.remedy, (Remedy.MORE_ELEMENTS, Remedy.FINER_BOX))
    if request.grid is not None or request.refinement >= MOST_REFINEMENT:
        return np.zeros_like(wanted)
    if earlier is None:
        return wanted
    now, before = (np.asarray(m.solution.error) for m in (marched, earlier))
    return wanted & ~np.isnan(now) & ~(now > before / _WORTHWHILE)


def retries(request: Request, marched: Marched, earlier: Marched | None) -> list[Retry]:
    """Return what is left to do after the `first_attempt` at a request."""
    if request.tolerance is None:
        return []
    finer = _wants_more_elements(request, marched, earlier)
    refined = dataclasses.replace(request, refinement=_FACTOR * request.refinement)
    found = [Retry(finer, refined, marched)]
    if later := request.attempts[1:]:
        unsettled = is_unsettled(np.asarray(marched.solution.status), np.asarray(marched.remedy))
        anew = dataclasses.replace(request, attempts=later, refinement=1)
        found.append(Retry(unsettled & ~finer, anew, None))
    return [retry for retry in found if retry.members.any()]

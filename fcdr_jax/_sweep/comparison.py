"""Whether two sweeps are the same, judged by what they compute.

A hash of the traced program cannot decide it. It changes with any rearrangement of this package
or of JAX, and it stays the same when the solver or a callback starts to give other numbers.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from .._jax.tracing import epsilon
from .._model.status import has_values
from .._results.layout import Attributes

PENDING = -1  # the status of a member that is not solved yet
# Other hardware sums in another order, and the solves magnify the difference.
_ROUNDING_64, _ROUNDING_32 = 1e-9, 1e-4
_LAST_DIGITS = 4  # roundings, by which two versions of linspace may differ
_ABOUT_THE_GRID = ("cell_peclet", "error", "solved_by")
_GOLDEN = (5**0.5 - 1) / 2


def same_parameter(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or one.dtype.kind != "f":
        return np.array_equal(one, other)
    rounding = _LAST_DIGITS * np.finfo(one.dtype).eps
    return np.allclose(one, other, rtol=rounding, atol=0, equal_nan=True)


def _extreme_members(status: np.ndarray, params: Mapping[str, np.ndarray]) -> Iterator[int]:
    """A term that vanishes at one end of a parameter's range is largest at the other, and a
    threshold on a parameter parts its extremes. A failed member shows only that it still fails.
    """
    solved = np.flatnonzero(has_values(status))
    if len(solved):
        yield from solved[[-1, 0]]
        for values in params.values():
            sizes = np.nan_to_num(values[solved].reshape(len(solved), -1).sum(1, dtype=float))
            yield from solved[[sizes.argmax(), sizes.argmin()]]
    codes, firsts = np.unique(status, return_index=True)
    yield from firsts[codes != PENDING]


def telling_members(status: np.ndarray, params: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Return so many members that are not pending, in which a change is likeliest to show."""
    known = np.flatnonzero(status != PENDING)
    if len(known) <= count:
        return known
    # Steps of the golden ratio leave no long gap, and fall in with no period of a grid.
    spread = known[(np.arange(1, 4 * count) * _GOLDEN % 1 * len(known)).astype(int)]
    ranked = dict.fromkeys(map(int, [*_extreme_members(status, params), *spread]))
    return np.sort(list(ranked)[:count])


def _agree(known: np.ndarray, found: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    """Compare [member, value] arrays, each member on the scale of its own largest value."""
    if known.dtype.kind not in "fc":
        return (known == found).all(1)
    unit = max(epsilon(), float(np.finfo(known.dtype).eps))
    rounding = _ROUNDING_64 if unit < _ROUNDING_64 else _ROUNDING_32
    scale = np.max(abs(known), 1, where=np.isfinite(known), initial=0, keepdims=True)
    allowed = atol + max(rounding, rtol) * scale
    return np.isclose(known, found, rtol=0, atol=allowed, equal_nan=True).all(1)


def difference_in_values(
    members: np.ndarray,
    known: Mapping[str, np.ndarray],
    found: Mapping[str, np.ndarray],
    settings: Attributes,
) -> str | None:
    """Name one of the members whose `known` arrays are not those that were `found` again."""
    rtol, atol = (settings.get(name, 0.0) for name in ("rtol", "atol"))
    for name in found:
        # To a tolerance, another rounding can lead to another grid, and to other figures about it.
        if "rtol" in settings and name.removeprefix("solver_") in _ABOUT_THE_GRID:
            continue
        pair = [np.asarray(arrays[name]).reshape(len(members), -1) for arrays in (known, found)]
        if name == "status":  # a later version may doubt the same numbers
            pair = list(map(has_values, pair))
        same = _agree(pair[0], pair[1], rtol, atol)
        if not same.all():
            return f"member {members[same.argmin()]} now gives another {name}"
    return None

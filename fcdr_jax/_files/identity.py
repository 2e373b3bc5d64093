"""Whether a store holds the sweep that is asked for, judged by what that sweep computes.

A hash of the traced program cannot decide it. It changes with any rearrangement of this package
or of JAX, and it stays the same when the solver or a callback starts to give other numbers.
"""

import json
import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._jax.tracing import epsilon
from .._solve.verdict import has_values
from .results import provenance

PENDING = -1
DIGEST = "sweep_digest"
# How many chunks are solved again, when the hash is the same and when it is not.
FEWEST_CHUNKS, MOST_CHUNKS = 2, 16
# Other hardware sums in another order, and the solves magnify the difference.
_ROUNDING_64, _ROUNDING_32 = 1e-9, 1e-4
_ABOUT_THE_GRID = ("cell_peclet", "error", "solved_by")
_GOLDEN = (5**0.5 - 1) / 2
_PARSERS: dict[str, Any] = {"problem": tomllib.loads, "set": json.loads}


def _meaning(name: str, attribute: Any) -> Any:
    """Leave out comments, spacing and the order of keys."""
    try:
        return _PARSERS[name](attribute)
    except (KeyError, TypeError, ValueError):
        return json.dumps(attribute)


def _same_parameter(stored: np.ndarray, given: np.ndarray) -> bool:
    if stored.shape != given.shape or stored.dtype.kind != "f":
        return np.array_equal(stored, given)
    last_digits = 4 * np.finfo(stored.dtype).eps  # in which two versions of linspace may differ
    return np.allclose(stored, given, rtol=last_digits, atol=0, equal_nan=True)


def difference_in_description(
    group: Any, attributes: dict[str, Any], params: dict[str, np.ndarray], blanks: dict[str, Any]
) -> str | None:
    """Name what differs among the things that need no solve. `blanks` are one member's arrays."""
    for name in sorted(attributes.keys() - {DIGEST, *provenance({})}):
        if _meaning(name, group.attrs.get(name)) != _meaning(name, attributes[name]):
            return f"the attribute {name} differs"
    if odd := set(group.array_keys()) ^ {*params, *blanks}:
        return f"only one of the two has the array {min(odd)}"
    for name, values in params.items():
        if not _same_parameter(group[name][:], values):
            return f"the values of {name} differ"
    for name, blank in blanks.items():
        shape, dtype = group[name].shape[1:], group[name].dtype
        if (shape, dtype) != (blank.shape, blank.dtype):
            return f"its {name} is {dtype} of shape {shape}, not {blank.dtype} of {blank.shape}"
    return None


def _telling_members(status: np.ndarray, params: dict[str, np.ndarray]) -> Iterator[int]:
    """Yield the stored members in which a change of the problem is likeliest to show.

    A term that vanishes at one end of a parameter's range is largest at the other, and a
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


def chunks_to_compare(
    status: np.ndarray, params: dict[str, np.ndarray], chunk: int, count: int
) -> list[int]:
    """Return the starts of `count` chunks that hold stored members, or of all if they are fewer."""
    starts = np.arange(0, len(status), chunk)
    stored = starts[np.logical_or.reduceat(status != PENDING, starts)]
    telling = [int(member - member % chunk) for member in _telling_members(status, params)]
    # Steps of the golden ratio leave no long gap, and fall in with no period of a grid.
    shares = np.arange(1, 4 * count) * _GOLDEN % 1
    spread = stored[(shares * len(stored)).astype(int)].tolist() if len(stored) else []
    ranked = dict.fromkeys([*telling, *spread, *stored[:count].tolist()])
    return list(ranked)[:count]


def _agree(stored: np.ndarray, found: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    """Compare [member, value] arrays, each member on the scale of its own largest value."""
    if stored.dtype.kind not in "fc":
        return (stored == found).all(1)
    unit = max(epsilon(), float(np.finfo(stored.dtype).eps))
    rounding = _ROUNDING_64 if unit < _ROUNDING_64 else _ROUNDING_32
    scale = np.max(abs(stored), 1, where=np.isfinite(stored), initial=0, keepdims=True)
    return np.isclose(
        stored, found, rtol=0, atol=atol + max(rounding, rtol) * scale, equal_nan=True
    ).all(1)


def difference_in_values(group: Any, arrays: dict[str, Any], members: slice) -> str | None:
    """Name a stored member that `arrays`, the same members solved again, do not repeat."""
    pending = group["status"][members] == PENDING
    # To a tolerance, another rounding can lead to another grid, and to other figures about it.
    rtol, atol = (group.attrs.get(name, 0.0) for name in ("rtol", "atol"))
    for name, found in arrays.items():
        if "rtol" in group.attrs and name.removeprefix("solver_") in _ABOUT_THE_GRID:
            continue
        pair = group[name][members], np.asarray(found)
        if name == "status":  # a later version may doubt the same numbers
            pair = has_values(pair[0]), has_values(pair[1])
        stored, again = (values.reshape(len(pending), -1) for values in pair)
        same = pending | _agree(stored, again, rtol, atol)
        if not same.all():
            return f"member {members.start + same.argmin()} now gives another {name}"
    return None

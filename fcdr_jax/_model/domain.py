"""The shape of a domain, and what a function on it takes."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import cast

import numpy as np

from .._jax.shapes import Interval, Numbers, Unchecked
from .._jax.tracing import is_traced
from . import checks

COORDINATES = ("x", "y", "z")
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
RADIAL_POWERS = {"cartesian": 0, "cylinder": 1, "sphere": 2}


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


Domain = Sequence[Numbers]  # a pair, a pair for each axis, or none


def is_known_to_be(value: Unchecked, number: float) -> bool:
    """Whether a coefficient is concrete, and this number everywhere."""
    is_number = not callable(value) and not dataclasses.is_dataclass(value)
    return is_number and not is_traced(value) and bool(np.all(np.equal(value, number)))


def is_known_not_to_be(value: Unchecked, number: float) -> bool:
    return not is_traced(value) and not is_known_to_be(value, number)


def intervals_of(domain: Domain) -> tuple[Interval, ...]:
    intervals = tuple(domain) if len(domain) == 0 or is_list(domain[0]) else (domain,)
    return cast(tuple[Interval, ...], intervals)


def checked_domain(domain: Domain) -> Domain:
    """Return (), one pair of numbers, or two or three pairs."""
    intervals: Sequence[Unchecked] = intervals_of(domain) if is_list(domain) else (domain,)
    if len(intervals) > len(COORDINATES) or not all(is_list(i) and len(i) == 2 for i in intervals):
        raise ValueError(
            "domain must be a pair (start, end), two or three such pairs for a box, or () for no "
            f"space; got {domain!r}"
        )
    pairs = tuple(tuple(checks.real_number("domain", end) for end in pair) for pair in intervals)
    for pair in pairs:
        checks.require(np.less, "domain ({}, {}) is empty; its start must be below its end", *pair)
    return pairs[0] if len(pairs) == 1 else pairs


def check_geometry(geometry: object, intervals: tuple[Interval, ...]) -> None:
    checks.choice("geometry", geometry, RADIAL_POWERS)
    if geometry == "cartesian":
        return
    if geometry == "sphere" and len(intervals) != 1:
        raise ValueError("a sphere has one axis, the radius; give domain=(inner, outer)")
    if len(intervals) not in (1, 2):
        raise ValueError("a cylinder has the radius as x, and may have its length as y")
    message = (
        f"x is the radius of the {geometry} and cannot be negative, but the domain is from {{}}"
    )
    checks.require(lambda start: start >= 0, message, intervals[0][0])


def with_time(function: Unchecked, axes: int) -> Unchecked:
    """Let a function of the coordinates alone take t too. Anything else is returned as it is."""
    try:
        taken = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return function
    are_named = all(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in taken.values())
    if len(taken) != axes or not are_named or "t" in taken:
        return function
    return lambda *arguments: function(*arguments[:-1])


def form(*variables: str) -> str:
    """Return how a function of these variables is written in a message."""
    return f"f({', '.join(variables)})"

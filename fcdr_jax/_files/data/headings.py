"""Read a coordinate from a heading like "t = 40 d" or "5 cm"."""

import re
from typing import NamedTuple

from .cells import READINGS, Kind, kind_of
from .names import TIMES, Role, is_length, key, role_of, time_unit_of

# A number with words around it, as in "t = 40 d" or "x_5cm". The hyphen of "Day-3" is no sign.
_HEADING = re.compile(
    r"(\D*?)((?:(?<![a-z])[-+−–]?[.,]?)?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?)[\s_(]*([^\d)]*)\)?",
    re.IGNORECASE,
)
_LONG_TIME = re.compile(r"(week|wk|month|year|yr)s?", re.IGNORECASE)


class Heading(NamedTuple):
    words: str
    coordinate: str
    unit: str
    axis: Role | None  # if the words or the unit show it


def axis_named(name: str, unit: str = "") -> Role | None:
    """Say whether a name and a unit stand for times or for positions."""
    role = role_of(name)
    if is_length(unit):
        return Role.POSITION
    if role in TIMES or time_unit_of("", unit) or _LONG_TIME.fullmatch(unit):
        return Role.TIME
    return role if role is Role.POSITION else None


def heading(text: str) -> Heading | None:
    if kind_of(text) in READINGS:
        return Heading("", text, "", None if kind_of(text) is Kind.NUMBER else Role.TIME)
    match = _HEADING.fullmatch(text)
    if not match or re.fullmatch(r"[TtXxZz]\d", text):  # T1 and T2 are sensors
        return None
    words, number, unit = match.groups()
    axis = axis_named("", unit) if unit else axis_named(words)
    return Heading(key(words), number, unit or time_unit_of(words) or "", axis) if axis else None

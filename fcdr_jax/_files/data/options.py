"""The keywords that steer the reading, as `read_data` describes them."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass

from ..._model.checks import choice
from .delimited import DELIMITERS
from .names import SECONDS
from .numbers import CENSORED, DECIMALS

Selector = str | int
Moment = str | float | datetime.date | datetime.time
DATE_ORDERS = ("dmy", "mdy", "ymd")
_OPEN_END = 2**31
_CHOICES = {
    "time_unit": SECONDS,
    "date_order": DATE_ORDERS,
    "clock": ("same-day", "next-day"),
    "decimal": DECIMALS,
    "delimiter": DELIMITERS,
    "censored": CENSORED,
}


@dataclass
class Options:
    time: Selector | None = None
    value: Selector | None = None
    position: Selector | tuple[Selector, ...] | bool | None = None
    sigma: Selector | None = None
    at_time: Moment | None = None
    release: Moment | None = None
    time_unit: str | None = None
    date_order: str | None = None
    clock: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    rows: str | tuple[int, int] | None = None
    where: Mapping[Selector, object] | None = None
    censored: str | None = None
    missing: float | None = None
    interval: float | str | None = None

    def __post_init__(self) -> None:
        names = {mark: name for name, mark in DELIMITERS.items()}
        self.delimiter = names.get(self.delimiter or "", self.delimiter)
        for keyword, known in _CHOICES.items():
            if getattr(self, keyword) is not None:
                choice(f"--{keyword.replace('_', '-')}", getattr(self, keyword), known)

    @property
    def has_times(self) -> bool:
        """Whether the file is to hold them."""
        return self.at_time is None and self.interval is None

    @property
    def start(self) -> str | None:
        return None if self.release is None else str(self.release).strip()

    @property
    def axes(self) -> list[Selector]:
        """The columns of positions that were named."""
        named = self.position if isinstance(self.position, tuple) else (self.position,)
        return [axis for axis in named if axis is not None and not isinstance(axis, bool)]

    @property
    def names_last_row(self) -> bool:
        """Whether `rows` is closed, like 5-40. An open 5- only skips the top of a file."""
        return self.span is not None and self.span[1] < _OPEN_END

    @property
    def span(self) -> tuple[int, int] | None:
        if self.rows is None:
            return None
        text = self.rows if isinstance(self.rows, str) else "-".join(map(str, self.rows))
        if match := re.fullmatch(r"\s*(\d*)\s*[-:]\s*(\d*)\s*", text):
            first, last = int(match[1] or 1), int(match[2] or _OPEN_END)
            if 1 <= first <= last:
                return first, last
        raise ValueError(f"--rows takes a first and a last line, like 5-40 or 5-, not {text!r}")

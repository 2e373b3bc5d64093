"""Notice a time and a value that come from different tables, set side by side."""

import re

from .cells import READINGS, Kind
from .columns import rises, stands_still, with_role
from .names import TIMES, Role, key
from .table import Column


def _stem(column: Column) -> str:
    return re.sub(r"[\d.]+$", "", key(column.name))


def _starts_block(column: Column, before: Column, time: Column, value: Column) -> bool:
    """Whether a rising column follows an empty one, has its own length, or has no name at all."""
    is_beside = column.number == value.number - 1
    outlasts = column.read()[-1] and value.read()[-1] and not time.read()[-1]
    is_apart = before.kind is Kind.BLANK or (is_beside and (outlasts or not column.name))
    return bool(is_apart and len(set(column.read())) > 2 and rises(column))


def rival_time(columns: list[Column], time: Column, value: Column) -> Column | None:
    """Return the column that seems to hold the times of `value`, unless `time` does."""
    readings = [column for column in columns if column.kind in READINGS]
    times = [
        column
        for before, column in zip([time, *columns], columns, strict=False)
        if column.kind is time.kind and column is not value
        if column is time or not stands_still(column)
        if column is time
        or with_role([column], *TIMES)
        or (_stem(column) and _stem(column) == _stem(time))
        or (with_role([column], Role.UNKNOWN) and _starts_block(column, before, time, value))
    ]
    left = [column for column in times if column.number < value.number]
    right = [column for column in times if column.number > value.number]
    times_trail = readings[-1:] == times[-1:] and readings[0] not in times
    nearest = min(
        (right or left) if times_trail else (left or right),
        key=lambda column: abs(column.number - value.number),
        default=time,
    )
    low, high = sorted((time.number, nearest.number))
    parted = any(
        low < c.number < high and c.kind is Kind.NUMBER and c not in times for c in columns
    )
    return nearest if parted and nearest.read() != time.read() else None

"""The few numbers that sum up a solution or a sweep."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from .._display.sampling import sample_indices
from .._display.table import format_table
from .._model.status import Status
from .layout import Layout

_TIMES, SHOWN_ROWS = 9, 12


def in_words(column: str) -> str:
    return re.sub(r"\b(min|max)_", r"\1 ", column)


def extremes(
    layout: Layout, u: Mapping[str, np.ndarray], exact: Mapping[str, np.ndarray] | None
) -> dict[str, dict[str, np.ndarray]]:
    """Return the columns that describe each array, whose first axis gives the rows."""
    found = {}
    for name, values in u.items():
        flat = values.reshape(len(values), -1)
        columns = {name: flat[:, 0]}
        if values.ndim > 1:
            columns = {f"min_{name}": flat.min(1), f"max_{name}": flat.max(1)}
        if exact is not None and name in exact:
            error = abs(flat - exact[name].reshape(flat.shape)).max(1)
            columns[layout.qualified(name, "max_error")] = error
        found[name] = columns
    return found


def table_of_times(
    layout: Layout,
    t: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    exact: Mapping[str, np.ndarray] | None = None,
) -> str:
    """`arrays` holds the unknowns and the quantities. A crossing gets a line below the table."""
    rows = sample_indices(len(t), _TIMES)
    table = {"t": list(t[rows])}
    series = {name: values for name, values in arrays.items() if np.ndim(values)}
    for columns in extremes(layout, series, exact).values():
        table |= {in_words(name): list(values[rows]) for name, values in columns.items()}
    crossings = [f"\n{name} = {float(own):.6g}" for name, own in arrays.items() if not np.ndim(own)]
    return format_table(table) + ("\n" if crossings else "") + "".join(crossings)


def table_of_members(columns: Mapping[str, np.ndarray], size: int) -> str:
    """The columns may already be a sample of the `size` members."""
    rows = sample_indices(len(next(iter(columns.values()))), SHOWN_ROWS)
    table = format_table({name: list(values[rows]) for name, values in columns.items()})
    return table + (f"\n({len(rows)} of {size} members)" if len(rows) < size else "")


def count_statuses(status: np.ndarray) -> Counter[Status]:
    return Counter({Status(code): int(n) for code, n in enumerate(np.bincount(status)) if n})

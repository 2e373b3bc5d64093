"""A guess from a name stands only if the table's structure agrees with it.

The header must belong to the columns, the times must move as times do, and the unit must stay the
same. `clocks.py` compares the times with the file's other clocks.
"""

import re

import numpy as np

from .cells import Kind
from .columns import Chosen, counts_rows, selector_of, shown, stands_still, with_role
from .labels import restarts
from .names import TIMES, Role, is_unit, plain
from .options import Options
from .table import Column, Table, listing

_JUMP = 5.0  # the factor between two readings that shows a change of their unit
_SMOOTHER = 0.9  # the share of the readings' variation that sorting by true times leaves
_PREFIX = re.compile(r"^[nµμumcdkh](?=.)")
_SAME_UNITS = {"ppm": "mg/l", "ppb": "μg/l"}  # in water


def _refusal(table: Table, cause: str, remedy: str) -> ValueError:
    return ValueError(f"{cause}; {remedy}. The columns are {shown(table.columns)}")


def _is_strictly_monotone(column: Column) -> bool:
    steps = np.diff(column.rough_numbers[~np.isnan(column.rough_numbers)])
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())


def check_header(table: Table, chosen: Chosen, options: Options) -> None:
    """Refuse columns that were chosen by names which may not be theirs."""
    time, remedy = chosen.time[-1], "give --time and --value by number"
    numbers = [column for column in table.columns if column.kind is Kind.NUMBER]
    by_number = str(options.time).isdecimal() and str(options.value).isdecimal()
    if table.lacks_a_name and counts_rows(table.columns[0], 1) and not by_number:
        cause = (
            "the header is a cell short and the first column counts the rows, as R writes a table, "
            "so the names may belong one column to the right"
        )
        raise _refusal(table, cause, remedy)
    if not table.header_is_doubtful:
        return
    rest = [c for c in numbers if c not in chosen.all and not stands_still(c)]
    if options.time is None and time.kind is Kind.NUMBER:
        has_counter = len(numbers) > 2 and all(column.name for column in numbers[1:])
        for column in filter(_is_strictly_monotone, numbers[: numbers.index(time)]):
            if column not in chosen.position and not (has_counter and counts_rows(column)):
                cause = (
                    f"the line that names {time} may be no header, and column {column.number} "
                    "moves as times do"
                )
                raise _refusal(table, cause, remedy)
    # A line that knows the times is a header. Another must account for each column that varies.
    rivals = with_role(rest, Role.UNKNOWN, Role.VALUE, *TIMES)
    if options.value is None and rivals and not with_role(chosen.time, *TIMES):
        cause = f"the names may be no header, so the value could also be {rivals[0]}"
        raise _refusal(table, cause, remedy)


def check_times_move(table: Table, chosen: Chosen, t: np.ndarray, values: np.ndarray) -> None:
    """Refuse guessed times of one curve that rise and fall as readings do.

    Times run one way, and go back only in single steps. Shuffled rows show themselves when sorting
    them smooths the readings. Under a sure name it is enough that the times are erratic.
    """
    time, moves = chosen.time[-1], np.r_[True, np.diff(t) != 0]
    back = restarts(t[moves])
    if not (back[1:] & back[:-1]).any():
        return
    variation = [abs(np.diff(v)).sum() for v in (values[np.argsort(t, kind="stable")], values)]
    is_sure = with_role([time], *TIMES) and not table.header_is_doubtful
    is_erratic = 3 * (back[1:] != back[:-1]).sum() > len(back)
    if not (variation[0] <= _SMOOTHER * variation[1] or (is_sure and is_erratic)):
        remedy = "name the times with --time, or if there are none give --interval"
        raise _refusal(table, f"{time} rises and falls, as times do not", remedy)


def _spelled(unit: str) -> str:
    """The form in which two spellings of a unit are equal."""
    text = re.sub(r"^u(?=.)", "μ", plain(unit)).replace(" ", "")
    return _SAME_UNITS.get(text, text)


def _are_units(column: Column, labels: list[str]) -> bool:
    """Whether its name says no more than that, or its cells are units that no label looks like."""
    known = all(is_unit(text) and text[:1] not in "([-" for text in labels)
    is_named = bool(with_role([column], Role.UNIT))
    is_all_it_says = is_named and len(column.name.split()) == 1
    return is_all_it_says or (known and (is_named or max(map(len, labels)) > 1))


def _may_be_units(column: Column, labels: list[str]) -> bool:
    """Whether its name ends so, or its cells differ just as mV and V do."""
    stems = {_PREFIX.sub("", text) for text in labels}
    return bool(with_role([column], Role.UNIT)) or len(stems) == 1


def check_one_unit(
    table: Table, rows: np.ndarray, chosen: Chosen, values: np.ndarray, others: list[Column]
) -> None:
    """Refuse readings whose unit, in a column of its own, changes on the way."""
    for column in (column for column in others if column.kind is Kind.WORD):
        codes, labels = column.labels(rows)
        are_units = _are_units(column, labels) if labels else False
        if len(set(map(_spelled, labels))) < 2 or not (are_units or _may_be_units(column, labels)):
            continue
        before = [c for c in table.columns[: column.number - 1] if c.kind is Kind.NUMBER]
        sizes = abs(values[codes >= 0])
        low, high = np.sort([sizes[:-1], sizes[1:]], 0)[:, np.diff(codes[codes >= 0]) != 0]
        jumps = (high > _JUMP * low).all()
        if jumps or (are_units and (not before or before[-1] in chosen.all)):
            name = selector_of(table.columns, column)
            remedy = (
                f"write the readings in one, keep one with --where '{name}={labels[0]}', or if "
                f"they are not these columns' units give --where '{name}=*'"
            )
            raise _refusal(table, f"the unit in {column} changes ({listing(labels, 4)})", remedy)

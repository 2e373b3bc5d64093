"""Columns that label curves: what their cells name, and whether the times bear that out."""

import re

import numpy as np

from .cells import Kind, as_typed, kind_of, number_in
from .names import plain

SHORTEST_CURVE = 3
NO_LABEL = ("", '"', "〃")  # nothing, or a ditto mark
_AMOUNTS = ("none", "inf", "infinity")
_REGULAR = 0.9  # the share of the pairs of a time and a label that have equally many rows


def carried_down(cells: list[str]) -> list[str]:
    """Give each empty cell that of the row above."""
    result, last = [], ""
    for cell in cells:
        last = last if cell in NO_LABEL else cell
        result.append(last)
    return result


def filled_down(cells: list[str]) -> list[str]:
    """Repeat each label down its block, if labels are written only where a block starts."""
    written = [cell for cell in cells if cell not in NO_LABEL]
    if 3 * len(written) > 2 * len(cells):
        return cells
    # Ticks and remarks are sparse too, but they recur, and seldom begin on the first row.
    distinct, starts_first = len(set(written)), cells[0] not in NO_LABEL
    is_once_each = distinct == len(written) and (starts_first or distinct > 1)
    is_sparse = starts_first and distinct > 1 and 2 * len(written) <= len(cells)
    return carried_down(cells) if is_once_each or is_sparse else cells


def identity(cell: str) -> str | float:
    """Makes 30, 30.0 and 30,0 the same station."""
    number = number_in(cell)
    return " ".join(plain(cell).split()) if np.isnan(number) else number


def number_labels(cells: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return the index of each cell's label, or -1 for none, and the labels in their order."""
    kinds = {cell: kind_of(cell) for cell in dict.fromkeys(cells)}
    # Among numbers NA is a gap, though "none" is a dose. Among words, all are labels.
    absent = (Kind.BLANK, Kind.MISSING) if Kind.NUMBER in kinds.values() else (Kind.BLANK,)
    spellings = [c for c, kind in kinds.items() if kind not in absent or plain(c) in _AMOUNTS]
    dotted = [cell for cell in spellings if re.fullmatch(r"\d+\.\d*[1-9]0*", cell)]
    outline = len(set(map(float, dotted))) < len(dotted)  # runs 1.1 and 1.10 are two
    first: dict[str | float, str] = {}
    same = {cell: first.setdefault(cell if outline else identity(cell), cell) for cell in spellings}
    index = {label: i for i, label in enumerate(first.values())}
    codes = [index[same[cell]] if cell in same else -1 for cell in cells]
    return np.array(codes), [as_typed(label) for label in index]


def restarts(t: np.ndarray) -> np.ndarray:
    """Mark the steps against the run of time, which is backwards if the newest row is first."""
    steps = np.diff(t)
    return steps > 0 if (steps < 0).sum() > 2 * (steps > 0).sum() else steps < 0


def in_blocks(codes: np.ndarray, restart: np.ndarray) -> bool:
    """Whether a column holds still for stretches, and changes where the time starts again."""
    changes = np.diff(codes) != 0
    count, at_restarts = changes.sum(), (changes & restart).sum()
    never_returns = count < len(np.unique(codes))
    return bool(
        at_restarts and 2 * count <= len(codes) and (never_returns or count <= 3 * at_restarts)
    )


def interleaved(codes: np.ndarray, t: np.ndarray, is_text: bool = False) -> bool:
    """Whether a column tells apart the rows that share a time.

    A second sensor differs between such rows too, so numbers must do it in a regular way.
    """
    labels = len(np.unique(codes))
    times, moment = np.unique(t, return_inverse=True)
    _, counts = np.unique(moment * (codes.max() + 1) + codes, return_counts=True)
    shared = len(counts) - len(times)
    if not shared or 2 * labels > len(counts):
        return False
    is_regular = np.bincount(counts).max() >= _REGULAR * len(counts)
    fills_grid = 4 * len(counts) >= 3 * labels * len(times)
    are_few = labels <= 3 or (shared > 2 and labels**2 <= len(codes))
    parts_every_repeat = counts.max() == 1 and are_few
    return bool(is_text or (is_regular and fills_grid) or parts_every_repeat)


def tells_apart(codes: np.ndarray, t: np.ndarray, station: np.ndarray, is_text: bool) -> bool:
    """Whether, at one station, the time restarts or repeats as the label changes."""
    order = np.flatnonzero(codes >= 0)
    order = order[np.argsort(station[order], kind="stable")]
    codes, t, station = codes[order], t[order], station[order]
    moment = np.unique(t, return_inverse=True)[1]
    place = np.unique(station, return_inverse=True)[1]
    if len(np.unique(codes)) < 2:
        return False
    if interleaved(codes, place * len(t) + moment, is_text):
        return True
    # Labels that each have about one time name samples, and not curves.
    if len(np.unique(codes * len(t) + moment)) < 2 * len(np.unique(codes)):
        return False
    restart = restarts(t) & (np.diff(place) == 0)
    return bool((restart & (np.diff(codes) != 0)).any()) if is_text else in_blocks(codes, restart)

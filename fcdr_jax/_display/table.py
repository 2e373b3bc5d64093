"""Aligned tables of text."""

import math
from collections.abc import Mapping, Sequence


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "-" if math.isnan(value) else f"{value:.6g}"


def format_table(columns: Mapping[str, Sequence[str | float]]) -> str:
    """Return right-aligned columns under their names. NaN shows as a dash."""
    cells = [[name, *map(_cell, values)] for name, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))

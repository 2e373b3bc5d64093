"""TOML as people type it: any encoding, and keys in any letter case."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._model.checks import suggestion
from .text import decode, read_bytes

MAX_BYTES = 2**20
_MAX_KEY_DEPTH = 50
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "\u00a0": " ", "−": "-"})

TomlTable = dict[str, Any]  # as the file has it, so each value is checked where it is read


def read_toml(path: Path) -> tuple[TomlTable, str]:
    """Return a file's tables and its text."""
    text, _ = decode(read_bytes(path, MAX_BYTES), path)
    too_deep = ValueError(f"{path} is nested too deeply to be a problem file")
    if re.search(rf"(?m)^[^=#\n.]*+(\.[^=#\n.,]*+){{{_MAX_KEY_DEPTH}}}", text):
        raise too_deep  # the parser's time grows with the square of a dotted key's length
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHY)), text
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}; formulas need quotes, and decimals a point"
        ) from None


def canonical(word: str) -> str:
    return re.sub(r"[-\s]+", "_", word.strip().lower())


def known_keys(table: object, known: Collection[str], place: str) -> TomlTable:
    """Return a table with canonical keys, refusing any that is unknown or given twice."""
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table with keys from {', '.join(known)}")
    entries = {}
    for written, value in table.items():
        key = canonical(written)
        if key not in known:
            raise ValueError(f"unknown key {written[:40]!r} in {place}; {suggestion(key, known)}")
        if key in entries:
            raise ValueError(f"{place} gives {key} twice; remove one")
        entries[key] = value
    return entries

"""What a cell holds, judged from its spelling alone."""

import datetime
import enum
import functools
import math
import re
from collections.abc import Sequence

UNCOMPUTED = "=?"  # stands for a spreadsheet formula that was saved without its result
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# These patterns never count digits, so a run of digits may be shortened to one before matching.
_NUMBER = r"[-+−–]?(?:\d+(?:[.,'’\s]\d+)*[.,]?|[.,]\d+)(?:[ed][-+−]?\d+)?"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DATE = (
    rf"(?:\d+-\d+-\d+|\d+/\d+/\d+|\d+\.\d+\.\d+"
    rf"|\d+[-./ ]*{_MONTH}[-/, ]*\d+|{_MONTH}[- ]\d+[-, ]+\d+)"
)
CLOCK = re.compile(
    r"(\d+):(\d+)(?::(\d+(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt|[-+]\d+(?::\d+)?)?",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    BLANK = ""
    MISSING = r"n\.?/?[ad]\.?|[-+]?(?:nan|inf|infinity)|nat|null|none|missing|[-–—.?*]+|#\S+[!?a]"
    DATE = rf"{_DATE}(?:[-_t,\s]+{CLOCK.pattern})?"
    CLOCK_TIME = CLOCK.pattern
    NUMBER = rf"(?:[<>≤≥]=?\s*)?{_NUMBER}|\({_NUMBER}\)|{_NUMBER}-|{re.escape(UNCOMPUTED)}"
    WORD = r"(?s:.*)"


READINGS = (Kind.NUMBER, Kind.DATE, Kind.CLOCK_TIME)
_PATTERNS = [(kind, re.compile(kind.value, re.IGNORECASE)) for kind in Kind]
_LONGEST_READING = 64
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def narrow(cell: str) -> str:
    """Turn the full-width digits and punctuation of East Asian keyboards into ASCII."""
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    cell = narrow(cell.strip())
    if len(cell) > _LONGEST_READING:
        return Kind.WORD
    return next(kind for kind, pattern in _PATTERNS if pattern.fullmatch(cell))


def reading_columns(kinds: Sequence[Kind]) -> tuple[int, ...]:
    return tuple(i for i, kind in enumerate(kinds) if kind in READINGS)


def number_in(cell: str) -> float:
    """Return a cell's number or NaN. A comma is a decimal mark here, and never for thousands."""
    try:
        number = math.nan if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def spell(value: object) -> str:
    """Write a spreadsheet's value as a cell of text."""
    if isinstance(value, float):
        # 1.234 as 1234e-3: exact, and the same whichever decimal mark the text cells use.
        digits, _, exponent = repr(value).removesuffix(".0").partition("e")
        whole, _, fraction = digits.partition(".")
        power = int(exponent or 0) - len(fraction)
        return f"{whole}{fraction}e{power}" if power else whole + fraction
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    # Calamine passes on an ods duration of a day or more as it is stored.
    return re.sub(r"^PT(\d+)H(\d+)M([\d.]+)S$", r"\1:\2:\3", " ".join(str(value).split()))


def as_typed(cell: str) -> str:
    """Undo `spell` for a number that serves as a name."""
    return repr(float(cell)) if re.fullmatch(r"-?\d+e-\d+", cell) else cell

"""What a cell holds, judged from its spelling alone."""

import enum
import functools
import re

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
    DATE = rf"{_DATE}(?:[t,\s]+{CLOCK.pattern})?"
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

"""What the words of a header say about a column."""

import enum
import re
import unicodedata

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_CONCENTRATION_UNIT = r"[mμunk]?(?:g|mol|eq) ?/ ?(?:[mdc]?l|c?m\^?3|kg)|pp[mbt]|[mμu]s/cm|rfu"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|{'|'.join(_TIME_UNITS.values())}|{_CONCENTRATION_UNIT}|[mck]?m|ft|°.|%|-|"
)


class Role(enum.Enum):
    """The first pattern found in a name decides, so 'conc error' is not a concentration."""

    UNIT = r"\b(units?|uom|einheit|unités?|unidad)$"
    SIGMA = r"\b(sigma|σ|sd|std|stdev|stddev|stderr|se|err|error|uncertainty)\b"
    TIME = (
        r"\b(time|times|timestamp|datetime|date|elapsed|zeit|uhrzeit|datum|temps|tiempo|tempo"
        r"|pv|pore volumes?)\b|^(seconds?|secs?|minutes?|mins?|hours?|hrs?|days?)\b"
    )
    ANCILLARY = (
        r"\b(temp|temperature?|batt|battery|voltage|ph|pressure|flow|discharge|stage|level"
        r"|turbidity|flag|quality|qc)\b"
    )
    POSITION = r"^[xz]( [mck]?m| ft| obs| exp)?$|\b(position|pos|distance|dist|depth)\b"
    VALUE = r"^c\b|\b(conc\w*|konz\w*|value|reading)\b|^(u|y|cc|obs|observed)$"
    TIME_SYMBOL = r"^t\b"
    SERIES = r"^(site|station|well|location|sensor|probe|port|run|experiment)( id| name| no)?$"
    COUNTER = r"^(id|index|n|no|nr|number|row|record|unnamed 0|sample( id| no| number)?)$"
    UNKNOWN = ""


TIMES = (Role.TIME, Role.TIME_SYMBOL)


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def key(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    return re.sub(r"[\s_()\[\]]", "", plain(name))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(plain(cell)))


def is_length(unit: str) -> bool:
    return bool(re.fullmatch(r"[µμmcdk]?m|ft", unit))  # in lower case, since mM is millimolar


def names_days(name: str) -> bool:
    return bool({"date", "datetime", "datum", "day", "doy", "yday"} & set(_words(name)))


def is_qualified(name: str) -> bool:
    """Whether a name says what it is the time of, as "Retention time" does and "Time s" not."""
    words = [word for word in _words(name) if not time_unit_of(word)]
    return len(words) > 1 and not {"elapsed", "pore"} & set(words)


def split_unit(header: str) -> tuple[str, str]:
    header = " ".join(header.split())
    match = re.fullmatch(r"(.+?) ?[(\[]([^()\[\]]*)[)\]]", header)
    return (match[1], match[2]) if match else (header, "")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)))


def time_unit_of(name: str, unit: str = "") -> str | None:
    word = plain(unit) or "".join(_words(name)[-1:])
    return next((short for short, long in _TIME_UNITS.items() if re.fullmatch(long, word)), None)


def unit_of_times(label: str) -> str | None:
    return time_unit_of(*split_unit(label))


def role_of(name: str, unit: str = "") -> Role:
    stated = plain(unit or "".join(name.split("/")[1:]))  # "T / °C" names its unit too
    if stated.startswith(("°", "deg")):
        return Role.ANCILLARY
    field = re.sub(r"^(\w+\.)+(?=\w)", "", name)  # of a MATLAB struct
    words = " ".join(_words(field))
    role = next(role for role in Role if re.search(role.value, words))
    if role is Role.UNKNOWN and re.search(_CONCENTRATION_UNIT, plain(f"{name} {unit}")):
        return Role.VALUE
    return role

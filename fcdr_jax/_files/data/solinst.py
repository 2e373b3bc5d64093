"""Read the .xle file of a Solinst logger: XML with a header for each channel, and a <Log> a row."""

import re
from xml.parsers import expat

from .cells import Kind
from .table import Table, check_size, table_of_rows

_START = re.compile(r"\s*<(?:\?xml|!DOCTYPE|Body_xle)")
_CHANNEL_HEADER = re.compile(r"ch(\d+)_data_header")
_DEEPEST = 16  # the format itself nests four deep


def is_xml(text: str) -> bool:
    return bool(_START.match(text))


class _Elements:
    """Collects the texts of the channels' headers and of the logs, as expat reports them."""

    def __init__(self, parser: expat.XMLParserType) -> None:
        self.channels: dict[int, dict[str, str]] = {}
        self.logs: list[dict[str, str]] = []
        self.lines: list[int] = []
        self._parser = parser
        self._path: list[str] = []
        self._text: list[str] = []
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler = self._text.append
        parser.StartDoctypeDeclHandler = self._refuse_doctype  # the only place to declare an entity

    @staticmethod
    def _refuse_doctype(*_: object) -> None:
        raise ValueError("XML with a DOCTYPE or entities is not read; export the record as CSV")

    def _open(self, tag: str, _: object) -> None:
        self._path.append(tag.lower())
        self._text.clear()
        if self._path[0] != "body_xle" or len(self._path) > _DEEPEST:
            raise ValueError("the only XML that is read is Solinst's .xle; save it as CSV or xlsx")
        if self._path[1:] == ["data", "log"]:
            self.logs.append({})
            self.lines.append(self._parser.CurrentLineNumber)
            check_size(len(self.logs))

    def _close(self, _: str) -> None:
        *parents, tag = self._path
        if parents[1:] == ["data", "log"]:
            self.logs[-1][tag] = "".join(self._text).strip()
        elif len(parents) == 2 and (header := _CHANNEL_HEADER.fullmatch(parents[1])):
            self.channels.setdefault(int(header[1]), {})[tag] = "".join(self._text).strip()
        self._path.pop()


def _clock(log: dict[str, str]) -> str:
    time, milliseconds = log.get("time", ""), log.get("ms", "")
    return f"{time}.{milliseconds:0>3}" if time and milliseconds.strip("0") else time


def read_xle(text: str) -> Table:
    parser = expat.ParserCreate()
    found = _Elements(parser)
    try:
        parser.Parse(text.lstrip(" "), True)
    except expat.ExpatError as error:
        raise ValueError(f"damaged XML ({error}); download the record again") from None
    if not (found.logs and found.channels):
        raise ValueError("this .xle file has no channels with readings; export the record as CSV")
    check_size(len(found.logs), len(found.channels))
    channels = dict(sorted(found.channels.items()))
    heads = [("Date", "", Kind.DATE), ("Time", "", Kind.CLOCK_TIME)]
    heads += [
        (header.get("identification") or f"ch{number}", header.get("unit", ""), Kind.NUMBER)
        for number, header in channels.items()
    ]
    rows = [
        [log.get("date", ""), _clock(log), *(log.get(f"ch{number}", "") for number in channels)]
        for log in found.logs
    ]
    return table_of_rows(heads, rows, found.lines, "Solinst .xle")

"""Read a user's file as bytes or text, however it was saved."""

import codecs
from pathlib import Path

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Read at most `limit` bytes, so that a huge file or an endless pipe is refused at once."""
    too_large = ValueError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise too_large
    return content


def _detect(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # mostly ASCII, with a zero byte beside each character
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Digits and punctuation are the same in every Windows code page.
        return "cp1252"
    return "utf-8"


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with plain newlines, and the name of the encoding that was used."""
    chosen = encoding or _detect(content)
    try:
        text = content.decode(chosen, "replace" if chosen == "cp1252" else "strict")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeError:
        raise ValueError(f"{path} is not valid {chosen} text; save it again as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), chosen

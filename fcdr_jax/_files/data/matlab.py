"""Read a MATLAB .mat file, whose vectors of one length form a table."""

import functools
import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._model.checks import suggestion
from .cells import Kind
from .columns import matching
from .table import Column, Table, check_size, check_unpacked, listing, rivals

_HEADER_BYTES = 128
_COMPRESSED = 15
_CHUNK_BYTES = 2**14  # unpacks to 16 MiB at most
_MAX_MATRIX_COLUMNS = 64  # a wider matrix is a field or an image


def _check_compressed(content: bytes) -> None:
    """The format does not record unpacked sizes, so count them without keeping the result."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    start, total = _HEADER_BYTES, 0
    while order and start + 8 <= len(content):
        element, size = struct.unpack_from(f"{order}II", content, start)
        start, end = start + 8, min(start + 8 + size, len(content))
        if element == _COMPRESSED:
            unpacker = zlib.decompressobj()
            for at in range(start, end, _CHUNK_BYTES):
                total += len(unpacker.decompress(content[at : min(at + _CHUNK_BYTES, end)]))
                check_unpacked(total)
        start = end


def _load(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("MATLAB v7.3 files are not read; save it again with save(name, '-v7')")
    damaged = ValueError("not a readable .mat file; save it again with save(name, '-v7')")
    try:
        _check_compressed(content)
    except zlib.error:
        raise damaged from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception:  # scipy has no one exception for a damaged file
        raise damaged from None


def _vectors(name: str, item: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(item, dict):
        for field, inner in item.items():
            if not field.startswith("__"):
                yield from _vectors(f"{name}.{field}" if name else field, inner)
    elif isinstance(item, list) and item and all(isinstance(each, dict) for each in item):
        for field in item[0]:
            if all(isinstance(each.get(field), int | float) for each in item):
                yield f"{name}.{field}", np.array([each[field] for each in item])
        for number, each in enumerate(item, 1):
            yield from _vectors(f"{name}{number}", each)
    elif isinstance(item, np.ndarray) and item.dtype.kind in "iuf" and item.size > 1:
        if item.ndim == 1:
            yield name, item
        elif item.ndim == 2 and min(item.shape) <= _MAX_MATRIX_COLUMNS:
            for number, vector in enumerate(item.T if len(item) >= item.shape[1] else item, 1):
                yield f"{name}:{number}", vector


def _spell(vector: np.ndarray) -> list[str]:
    return list(map(repr, vector.tolist()))


def read_matlab(content: bytes, wanted: Sequence[str]) -> Table:
    """Return the table that holds the variables named in `wanted`, or else the only one."""
    groups: dict[int, list[Column]] = {}
    vectors = sorted(_vectors("", _load(content)), key=lambda pair: pair[0].count("."))
    for name, vector in vectors:
        group = groups.setdefault(len(vector), [])
        read = functools.cache(functools.partial(_spell, vector))
        group.append(Column(len(group) + 1, name, "", Kind.NUMBER, read))
    everything = [column for group in groups.values() for column in group]
    for name in wanted:
        if everything and not matching(everything, name):
            known = [column.name for column in everything][:20]
            raise ValueError(f"no vector named {name!r}; {suggestion(name, known)}")
    lengths = [
        length
        for length, group in groups.items()
        if len(group) > 1 and all(matching(group, name) for name in wanted)
    ]
    if not lengths and wanted and everything:
        raise ValueError(f"{listing(wanted)}: a curve needs vectors of the same length")
    if not lengths:
        raise ValueError(
            "found no two numeric vectors of one length; save table, timetable and datetime "
            "objects as plain numbers, or write them with writetable"
        )
    lengths = [lengths[i] for i in rivals(lengths)]
    if len(lengths) > 1:
        found = [f"{n} points in ({listing([c.name for c in groups[n]], 3)})" for n in lengths]
        raise ValueError(
            f"several possible curves: {listing(found, 3)}; choose with --time and --value"
        )
    check_size(lengths[0])
    elements = np.arange(1, lengths[0] + 1)
    return Table(groups[lengths[0]], elements, "element", "MATLAB file", of_variables=True)

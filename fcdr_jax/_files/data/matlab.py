"""Read a MATLAB .mat file, whose vectors of one length form a table."""

import functools
import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._model.checks import suggestion
from .cells import Kind
from .columns import matching
from .names import TIMES, Role, key, role_of
from .table import Column, Table, TooLargeError, check_size, check_unpacked, listing, rivals

_HEADER_BYTES = 128
_COMPRESSED = 15
_CHUNK_BYTES = 2**14  # unpacks to 16 MiB at most
_OBJECT_MARK = 0xDD000000  # starts the numbers that stand for a datetime or a table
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


def _load_hdf5(content: bytes, path: Path) -> dict[str, object]:
    import h5py
    from pymatreader import read_mat

    sizes: list[int] = []
    with h5py.File(io.BytesIO(content)) as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    check_unpacked(sum(sizes))
    return _in_order(read_mat(path, ignore_fields=["#subsystem#"]))


def _in_order(item: object) -> Any:
    """Sort pymatreader's fields, whose order changes by the run, and part its arrays of structs."""
    if not isinstance(item, dict):
        return item
    fields = {name: _in_order(item[name]) for name in sorted(item)}
    lengths = {len(each) if isinstance(each, list) else 0 for each in fields.values()}
    if len(lengths) == 1 and 0 not in lengths:
        return [dict(zip(fields, each, strict=True)) for each in zip(*fields.values(), strict=True)]
    return fields


def _load(content: bytes, path: Path) -> dict[str, object]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            if content.startswith(b"MATLAB 7.3"):
                return _load_hdf5(content, path)
            _check_compressed(content)
            return loadmat(io.BytesIO(content), simplify_cells=True)
    except (TooLargeError, ImportError):
        raise
    except Exception:  # the libraries have no one exception for a damaged file
        raise ValueError("not a readable .mat file; save it again with save(name, '-v7')") from None


def _arrays(name: str, item: object) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(item, dict):
        for field, inner in item.items():
            if not field.startswith("__"):
                yield from _arrays(f"{name}.{field}" if name else field, inner)
    elif isinstance(item, list) and item and all(isinstance(each, dict) for each in item):
        for field in item[0]:
            if all(isinstance(each.get(field), int | float) for each in item):
                yield f"{name}.{field}", np.array([each[field] for each in item])
        for number, each in enumerate(item, 1):
            yield from _arrays(f"{name}{number}", each)
    elif isinstance(item, np.ndarray) and item.dtype.kind in "iuf" and item.size > 1:
        is_object = item.dtype == np.uint32 and item.flat[0] == _OBJECT_MARK
        if not is_object:
            yield name, item


def _vectors(arrays: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in arrays.items():
        if array.ndim == 1:
            yield name, array
        elif array.ndim == 2 and min(array.shape) <= _MAX_MATRIX_COLUMNS:
            for number, vector in enumerate(array.T if len(array) >= array.shape[1] else array, 1):
                yield f"{name}:{number}", vector


def _profiles(arrays: dict[str, np.ndarray], wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """Unfold a matrix whose sides are the only vectors of their lengths, one x and one t."""
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    found = []
    for name, matrix in arrays.items():
        sides = [side for side, vector in vectors.items() if len(vector) in matrix.shape]
        times = [side for side in sides if role_of(side) in TIMES]
        places = [side for side in sides if role_of(side) is Role.POSITION]
        is_wanted = set(map(key, wanted)) <= set(map(key, [name, *sides]))
        if matrix.ndim == len(sides) == 2 and len(times) == len(places) == 1 and is_wanted:
            t, x = np.meshgrid(vectors[times[0]], vectors[places[0]])
            if sorted(t.shape) == sorted(matrix.shape):
                value = matrix if matrix.shape == t.shape else matrix.T
                found.append({times[0]: t, places[0]: x, name: value})
    if len(found) > 1:
        raise ValueError(f"{listing([[*f][-1] for f in found])} are profiles; choose with --value")
    for name, array in found[0].items() if found else ():
        if len(array) == array.shape[1]:
            raise ValueError(f"a square matrix does not show which way {name} runs; save x, t, c")
    return {name: array.ravel() for each in found for name, array in each.items()}


def _spell(vector: np.ndarray) -> list[str]:
    return list(map(repr, vector.tolist()))


def read_matlab(content: bytes, path: Path, wanted: Sequence[str]) -> Table:
    """Return the table that holds the variables named in `wanted`, or else the only one."""
    groups: dict[int, list[Column]] = {}
    arrays = dict(_arrays("", _load(content, path)))
    profiles = _profiles(arrays, wanted)
    vectors = sorted(_vectors(profiles or arrays), key=lambda pair: pair[0].count("."))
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
    columns = groups[lengths[0]]
    return Table(
        columns, elements, "element", "MATLAB file", of_variables=True, of_profiles=bool(profiles)
    )

"""Fold the rows of a result's CSV file back into its arrays."""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jax.typing import DTypeLike

from .._model.status import has_values
from .._results.layout import INDICES, POINT, Attributes, Layout
from .._results.result import CONTENTS, FORMAT_VERSIONS, Result, Variable
from .text import decode, read_bytes

_MOST_BYTES = 2**33
_COMMENT = re.compile(r"# (\w+): (.*)")
_DELIMITERS = ",;\t"
_VERDICTS = ("status", "cell_peclet", "error", "solved_by")  # one for each member
_COUNTS = ("status", "solved_by", "nx", "nt", "part", "curve", "model", "stop")

Columns = dict[str, np.ndarray]
Dims = dict[str, tuple[str, ...]]


def coordinate_names(attributes: Attributes) -> tuple[str, ...]:
    """Return those that the command's files may have, besides the names of their dimensions."""
    if attributes.get("kind") == "converge":
        return ("nx", "nt")
    axes = Layout.of_attributes(attributes).axes
    return ("t", *axes, "part") if attributes.get("kind") == "fit" else ("t", *axes)


def _header(path: Path, text: io.StringIO) -> tuple[Attributes, str]:
    """Return the attributes and the line of names. A spreadsheet pads and quotes the comments."""
    attributes: Attributes = {}
    for line in text:
        if not (bare := line.strip().rstrip(_DELIMITERS)):
            continue
        if bare.startswith('"#'):
            bare = re.sub(rf'"(?:[{_DELIMITERS}]"")*$', "", bare[1:]).replace('""', '"')
        if not (comment := _COMMENT.fullmatch(bare)):
            if attributes.get("format_version", 0) in FORMAT_VERSIONS:
                return attributes, line
            break
        try:
            attributes[comment[1]] = json.loads(comment[2])
        except ValueError:
            raise ValueError(f"the line of {comment[1]} in {path} was changed") from None
    if (version := attributes.get("format_version", 1)) not in FORMAT_VERSIONS:
        raise ValueError(f"{path} has format version {version}; upgrade fcdr-jax to open it")
    raise ValueError(
        f"{path} does not start with the # lines and the table of a result; for measured data "
        "use read_data"
    )


def _columns(path: Path, header: str, text: io.StringIO) -> Columns:
    import pandas

    delimiter = max(_DELIMITERS, key=header.count)
    names = [name.strip() for name in next(csv.reader([header], delimiter=delimiter))]
    rows = text.read()
    has_decimal_commas = delimiter != "," and "," in rows and "." not in rows
    # From 3.1 on pandas rounds every number correctly, and warns of this option.
    is_old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
    exactly = {"float_precision": "round_trip"} if is_old else {}
    try:
        table = pandas.read_csv(
            io.StringIO(rows),
            sep=delimiter,
            header=None,
            decimal="," if has_decimal_commas else ".",
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **exactly,
        ).dropna(how="all")
        named = dict(zip(names, (table[k] for k in table), strict=True))
        if any(column.isna().any() if n else column.notna().any() for n, column in named.items()):
            raise ValueError("a cell is empty, or has no heading")
        return {name: column.to_numpy(float) for name, column in named.items() if name}
    except ValueError as error:
        raise ValueError(
            f"the table in {path} was changed or cut short ({str(error).strip()}); write the "
            "result again"
        ) from None


def _stride(column: np.ndarray, outer: int) -> int:
    """Return the rows for which a column keeps each value, within so many of an outer axis."""
    changes = (column[1:] != column[:-1]) & ~(np.isnan(column[1:]) & np.isnan(column[:-1]))
    return int(np.gcd.reduce(np.flatnonzero(changes) + 1, initial=outer))


def _grid(columns: Columns, layout: Layout, params: list[str]) -> tuple[dict[str, int], Dims]:
    """Work out the axes of the command's solve or sweep, from where its coordinates change."""
    places = [name for name in ("t", *layout.axes) if name in columns]
    leading = {name: name for name in params} | {layout.dim_of(name): name for name in places}
    sizes, outer = {}, len(columns["t"])
    for number, (dim, name) in enumerate(leading.items(), 1):
        stride = 1 if number == len(leading) else _stride(columns[name], outer)
        sizes[dim], outer = outer // stride, stride
    members = math.prod(sizes[name] for name in params)
    solved = has_values(columns["status"].reshape(members, -1)[:, 0])
    dims: Dims = {name: (name,) for name in params}
    renamed = {}
    for name in places:
        dim, values = layout.dim_of(name), columns[name].reshape(members, -1)[solved]
        dims[name] = (dim,)
        if not (values == values[:1]).all():
            renamed[dim], dims[name] = INDICES[dim], (*params, INDICES[dim])
    # Rows that were sorted or cut short would pass for many members of one point each.
    repeats = any(len(np.unique(columns[name])) < sizes[name] for name in params)
    if repeats and renamed and sizes[layout.dim_of(places[-1])] == 1:
        raise ValueError("the rows do not form a grid")
    return {renamed.get(dim, dim): size for dim, size in sizes.items()}, dims


def _contents(columns: Columns, attributes: Attributes) -> Attributes:
    """Return what version 6 writes down, for a file of an earlier version."""
    names, kind = list(columns), attributes["kind"]
    if kind in ("solve", "sweep"):
        params = names[: names.index("t")] if kind == "sweep" else []
        sizes, coordinates = _grid(columns, Layout.of_attributes(attributes), params)
    else:
        dim = "grid" if kind == "converge" else "curve" if "curves" in attributes else POINT
        params, sizes = [dim], {dim: len(columns[names[0]])}
        known = (dim,) if dim == "curve" else coordinate_names(attributes)
        coordinates = {name: (dim,) for name in names if name in known}
    bare = {name: name.removeprefix("solver_") for name in names if name not in coordinates}
    return {
        "sizes": sizes,
        "coordinates": {
            name: (dims, int if name in _COUNTS and kind != "sweep" else float)
            for name, dims in coordinates.items()
        },
        "variables": {
            name: (params if word in _VERDICTS else sizes, np.int32 if word in _COUNTS else float)
            for name, word in bare.items()
        },
    }


def _folded(
    column: np.ndarray, sizes: dict[str, int], dims: Sequence[str], dtype: DTypeLike
) -> Variable:
    """Keep one copy of what the rows repeat."""
    whole = column.reshape(tuple(sizes.values()))
    kept = whole[tuple(slice(None) if dim in dims else slice(1) for dim in sizes)]
    if not np.array_equal(whole, np.broadcast_to(kept, whole.shape), equal_nan=True):
        raise ValueError("the rows do not form a grid")
    order = [dim for dim in sizes if dim in dims]
    kept = kept.reshape([sizes[dim] for dim in order]).transpose([order.index(d) for d in dims])
    return Variable(tuple(dims), kept.astype(dtype))


def read_csv(path: Path) -> Result:
    text = io.StringIO(decode(read_bytes(path, _MOST_BYTES), path)[0])
    attributes, header = _header(path, text)
    columns = _columns(path, header, text)
    try:
        written = attributes.get(CONTENTS)
        contents = json.loads(written) if written else _contents(columns, attributes)
        variables, coordinates = (
            {
                n: _folded(columns[n], contents["sizes"], *form)
                for n, form in contents[group].items()
            }
            for group in ("variables", "coordinates")
        )
    except (ValueError, LookupError):
        raise ValueError(
            f"the rows or columns of {path} were sorted, removed or changed, so they no longer "
            "form its arrays; read it with pandas.read_csv(path, comment='#')"
        ) from None
    return Result(variables, coordinates, attributes)

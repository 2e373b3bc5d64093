"""Labelled results, written atomically as netCDF, NumPy or CSV files."""

import contextlib
import dataclasses
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._model.status import Status
from .._solve.solution import METHOD_NAMES
from .._version import __version__
from . import layout

# Version 2 has `error` and a tolerance in place of nx and nt, version 3 also `solved_by`, version 4
# other axes or parts, and version 5 a fit for each curve. A result has the lowest that can hold it.
FORMAT_VERSIONS = (1, 2, 3, 4, 5)
CHOSEN_METHOD = "auto"  # the `method` of a sweep whose members each have their own
_NETCDF_BYTES = 2**31 - 4
_CSV_ROWS_AT_ONCE = 100_000


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Any


@dataclasses.dataclass(frozen=True)
class Result:
    """Arrays with named axes, and flat attributes that say how they were made."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: dict[str, Any]


def format_version(attributes: dict[str, Any]) -> int:
    if "curves" in attributes:
        return 5
    if attributes.keys() & set(layout.ATTRIBUTES):
        return 4
    if attributes.get("method") == CHOSEN_METHOD:
        return 3
    return 2 if attributes.keys() & {"rtol", "elements"} else 1


def as_attribute(value: Any) -> Any:
    """Spell a count by axis as words, since not every format can hold a list."""
    if not isinstance(value, tuple):
        return value
    return " ".join(map(str, value)) if len(value) > 1 else value[0]


def provenance(attributes: dict[str, Any]) -> dict[str, Any]:
    has_codes = attributes.get("method") == CHOSEN_METHOD
    return {
        "format_version": format_version(attributes),
        "fcdr_jax_version": __version__,
        "jax_version": jax.__version__,
        "status_names": " ".join(status.name for status in Status),
        **({"solved_by_names": " ".join(METHOD_NAMES)} if has_codes else {}),
        **attributes,
    }


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a path to write, which replaces `path` only once it is whole."""
    target = path.resolve()
    partial = target.with_name(f".fcdr-{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)


def _write_netcdf(result: Result, path: Path) -> None:
    import xarray

    variables, coordinates = (
        {name: (dims, np.asarray(values)) for name, (dims, values) in group.items()}
        for group in (result.variables, result.coordinates)
    )
    xarray.Dataset(variables, coordinates, result.attributes).to_netcdf(path, engine="scipy")


def _write_npz(result: Result, path: Path) -> None:
    everything = result.coordinates | result.variables
    dims = {name: variable.dims for name, variable in everything.items()}
    arrays: dict[str, Any] = {name: variable.values for name, variable in everything.items()}
    arrays["format_version"] = result.attributes["format_version"]
    arrays["metadata"] = json.dumps(result.attributes | {"dims": dims})
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _comment(name: str, value: Any) -> str:
    """One cell that starts with #, however a spreadsheet splits it, so it is never a formula."""
    text = json.dumps(value).replace(",", "\\u002c").replace(";", "\\u003b")
    return f"# {name}: {text}\n"


def _write_csv(result: Result, path: Path) -> None:
    everything = result.coordinates | result.variables
    sizes: dict[str, int] = {}
    for dims, values in sorted(everything.values(), key=lambda variable: -len(variable.dims)):
        sizes |= dict(zip(dims, np.shape(values), strict=True))
    rows = int(np.prod(list(sizes.values())))
    arrays = [(dims, np.asarray(values)) for dims, values in everything.values()]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_comment(*item) for item in result.attributes.items())
        file.write(",".join(everything) + "\n")
        for first in range(0, rows, _CSV_ROWS_AT_ONCE):
            flat = np.arange(first, min(first + _CSV_ROWS_AT_ONCE, rows))
            index = dict(zip(sizes, np.unravel_index(flat, tuple(sizes.values())), strict=True))
            columns = [
                np.broadcast_to(values[tuple(index[dim] for dim in dims)], flat.shape).tolist()
                for dims, values in arrays
            ]
            file.writelines(",".join(map(repr, row)) + "\n" for row in zip(*columns, strict=True))


WRITERS = {".nc": _write_netcdf, ".npz": _write_npz, ".csv": _write_csv}


def check_fits(path: Path, values: int) -> None:
    if path.suffix.lower() == ".nc" and 8 * values > _NETCDF_BYTES:
        raise ValueError(f"{path} would pass netCDF's limit of 2 GiB; use .npz, .zarr or --ts")


def write(result: Result, path: Path) -> None:
    result = dataclasses.replace(result, attributes=provenance(result.attributes))
    with atomically(path) as partial:
        WRITERS[path.suffix.lower()](result, partial)

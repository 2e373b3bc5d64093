"""Write a result atomically, as a netCDF, NumPy or CSV file."""

import dataclasses
import json
import tempfile
from collections.abc import Collection
from pathlib import Path

import numpy as np

from .._jax.shapes import Keywords
from .atomic import atomically
from .layout import NPZ_NAMES, QUANTITIES
from .result import Result, Variable, provenance

_NETCDF_BYTES = 2**31 - 4
_CSV_ROWS_AT_ONCE = 100_000


def _write_netcdf(result: Result, path: Path) -> None:
    for name, (_, values) in result.arrays.items():
        if np.iscomplexobj(values):
            raise ValueError(f"{name} is complex, which a .nc file cannot hold; use .npz")
    result.to_xarray().to_netcdf(path, engine="scipy")


def _write_npz(result: Result, path: Path) -> None:
    everything = result.arrays
    if clash := everything.keys() & NPZ_NAMES:
        raise ValueError(f"an .npz file uses the name {min(clash)} itself; rename that, or use .nc")
    dims = {name: variable.dims for name, variable in everything.items()}
    arrays: Keywords = {name: variable.values for name, variable in everything.items()}
    arrays["format_version"] = result.attributes["format_version"]
    arrays["metadata"] = json.dumps(result.attributes | {"dims": dims})
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _comment(name: str, value: object) -> str:
    """One cell that starts with #, however a spreadsheet splits it, so it is never a formula."""
    text = json.dumps(value).replace(",", "\\u002c").replace(";", "\\u003b")
    return f"# {name}: {text}\n"


def _check_is_table(result: Result) -> None:
    if max(len(dims) for dims, _ in result.arrays.values()) < len(result.sizes):
        raise ValueError(
            "these arrays have unrelated axes, so no table holds them; use .nc or .npz"
        )
    for name, (_, values) in result.arrays.items():
        if not name.isidentifier() or np.iscomplexobj(values):
            raise ValueError(f"{name!r} is not a plain word or not real; use .npz")


def _write_csv(result: Result, path: Path) -> None:
    everything, sizes = result.arrays, result.sizes
    _check_is_table(result)
    rows = int(np.prod(list(sizes.values())))
    arrays = [(dims, np.asarray(values)) for dims, values in everything.values()]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_comment(*item) for item in result.attributes.items())
        file.write(",".join(everything) + "\n")
        for first in range(0, rows, _CSV_ROWS_AT_ONCE):
            flat = np.arange(first, min(first + _CSV_ROWS_AT_ONCE, rows))
            places = np.unravel_index(flat, tuple(sizes.values())) if sizes else ()
            index = dict(zip(sizes, places, strict=True))
            columns = [
                np.broadcast_to(values[tuple(index[dim] for dim in dims)], flat.shape).tolist()
                for dims, values in arrays
            ]
            file.writelines(",".join(map(repr, row)) + "\n" for row in zip(*columns, strict=True))


WRITERS = {".nc": _write_netcdf, ".npz": _write_npz, ".csv": _write_csv}


def check_fits(path: Path, values: int) -> None:
    if path.suffix.lower() == ".nc" and 8 * values > _NETCDF_BYTES:
        raise ValueError(f"{path} would pass netCDF's limit of 2 GiB; use .npz, .zarr or --ts")


def check_names(path: Path, names: Collection[str]) -> None:
    """Refuse a name that the file's format cannot hold. Only its writer knows all the rules."""
    for name in names:
        trial = Result({}, {name: Variable((name,), np.zeros(1))}, provenance({}))
        try:
            with tempfile.TemporaryDirectory() as folder:
                WRITERS[path.suffix.lower()](trial, Path(folder, "trial"))
        except ValueError:
            raise ValueError(
                f"{path} cannot hold an array named {name}; rename that, or use another format"
            ) from None


def write(result: Result, path: Path) -> None:
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f"{path} must end in {', '.join(WRITERS)}")
    check_fits(path, max(np.size(values) for _, values in result.arrays.values()))
    check_names(path, [name for name in result.arrays if not name.isascii()])
    if QUANTITIES in result.attributes:
        result = result.with_contents()
    result = dataclasses.replace(result, attributes=provenance(result.attributes))
    with atomically(path) as partial:
        WRITERS[path.suffix.lower()](result, partial)

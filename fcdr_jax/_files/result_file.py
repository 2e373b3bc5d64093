"""Read a result file or a store of any format version."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._model.status import AccuracyWarning, has_values
from .._results.result import CONTENTS, FORMAT_VERSIONS, Result, Variable
from .._sweep.comparison import PENDING
from .result_csv import coordinate_names, read_csv
from .store.chunks import Chunked, open_group

if TYPE_CHECKING:
    import xarray

# What the libraries raise for a file that is cut short, or is of another kind.
_DAMAGE = (ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile)


def _read_netcdf(path: Path) -> "xarray.Dataset":
    import xarray

    return xarray.load_dataset(path, engine="scipy")


def _read_npz(path: Path) -> "xarray.Dataset":
    with path.open("rb") as file:
        arrays = dict(np.load(file))
    attributes = json.loads(str(arrays["metadata"]))
    named = {name: Variable(tuple(d), arrays[name]) for name, d in attributes.pop("dims").items()}
    if CONTENTS in attributes:
        names = json.loads(attributes[CONTENTS])["coordinates"]
    else:
        known = coordinate_names(attributes)
        names = [name for name in named if name in known or named[name].dims == (name,)]
    coordinates = {name: named.pop(name) for name in names}
    return Result(named, coordinates, attributes).to_xarray()


def _members_without_values(path: Path) -> np.ndarray:
    """Look only at the chunks' files, since a store may be too large to read."""
    group = open_group(path, "r")
    arrays = {name: Chunked(path, array) for name, array in group.arrays()}
    solved = has_values(np.asarray(arrays["status"].array[:]))
    lost = np.zeros_like(solved)
    for array in arrays.values():
        # Older versions wrote no file for a chunk of zeros, unless NaN stood for a missing value.
        needs_file = np.isnan(array.array.fill_value)
        for index in array.indices:
            file = array.file(index)
            lost[array.members(index)] |= not file.stat().st_size if file.exists() else needs_file
    return lost & solved


def _read_store(path: Path) -> "xarray.Dataset":
    import xarray

    lost = _members_without_values(path)
    data = xarray.open_zarr(path, chunks=None)
    data["status"] = data["status"].copy(data=np.where(lost, PENDING, data["status"].values))
    if count := int((data["status"] == PENDING).sum()):
        warnings.warn(
            f"{count} of the {len(lost)} members in {path} are unsolved or lost, and have the "
            f"status {PENDING}; repeat the sweep to finish it",
            AccuracyWarning,
            stacklevel=3,
        )
    return data


_READERS = {".nc": _read_netcdf, ".npz": _read_npz}


def read_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Return what the command, `save` or `sweep_to_zarr` wrote, as an `xarray.Dataset`.

    A .nc, .npz or .csv file is read whole. A store is read as far as it is indexed.

    Examples:
        >>> fc.solve(fc.examples.paper2(0.5), nx=16, nt=64).save("u.nc")
        >>> print(dict(fc.read_result("u.nc").u.sizes))
        {'t': 65, 'x': 17}
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if not path.exists():
        raise ValueError(f"cannot read {path}: there is no such file")
    if path.is_dir():
        try:
            return _read_store(path)
        except RuntimeError:
            raise ValueError(f"{path} is damaged; repeat its sweep, which mends it") from None
    if suffix == ".csv":
        data = read_csv(path).to_xarray()
    elif suffix not in _READERS:
        raise ValueError(f"{path} must end in .nc, .npz or .csv, or be a Zarr store")
    else:
        try:
            data = _READERS[suffix](path)
        except _DAMAGE:
            raise ValueError(f"{path} is cut short, or is not a result of fcdr-jax") from None
    if "format_version" not in data.attrs:
        raise ValueError(f"{path} is not a result of fcdr-jax; open it with xarray")
    if (version := data.attrs["format_version"]) not in FORMAT_VERSIONS:
        raise ValueError(f"{path} has format version {version}; upgrade fcdr-jax to open it")
    data.attrs.pop(CONTENTS, None)
    return data

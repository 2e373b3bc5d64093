"""Make an empty store, which appears whole or not at all."""

import hashlib
import json
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..._jax.shapes import PyTree
from ..._results.atomic import atomically, make_durable
from ..._results.layout import INDICES, Attributes, Layout
from ..._results.names import own_dims, values_of
from ..._results.result import provenance
from ..._sweep.batch import Sweep
from ..._sweep.comparison import PENDING
from . import disk

if TYPE_CHECKING:
    import zarr

DIGEST = "sweep_digest"
MOST_CHUNK_BYTES = 64e6  # unless one member is larger


def _known_dims(layout: Layout | None) -> dict[str, tuple[str, ...]]:
    if layout is None:
        return {}
    dims = {name: (INDICES[layout.dim_of(name)],) for name in ("t", *layout.axes)}
    return dims | dict.fromkeys((*layout.unknowns, *layout.quantities), layout.indices)


def check_names(plan: Sweep) -> None:
    params, values = plan.named_params, values_of(plan.blank_result(), plan.layout)
    if plan.layout:
        plan.layout.check_names(params)
    for name in (*params, *values):
        if not name.isidentifier():
            raise ValueError(f"{name!r} cannot name an array; use plain words as keys")
    if values.keys() & {"cell_peclet", "status"}:
        raise ValueError("reduce may not return arrays named status or cell_peclet; rename them")
    taken = {"member", "level", "node", "cell_peclet", "status", *values}
    if clash := params.keys() & taken.union(*_known_dims(plan.layout).values()):
        raise ValueError(f"the store needs the name {min(clash)} itself; rename that parameter")


def _check_case(names: Collection[str]) -> None:
    first: dict[str, str] = {}
    for name in names:
        if (other := first.setdefault(name.casefold(), name)) != name:
            raise ValueError(
                f"this file system ignores case, so a store on it cannot hold both {other} and "
                f"{name}; rename one"
            )


def _rows(most: int, member_bytes: int) -> int:
    return int(np.clip(MOST_CHUNK_BYTES // max(member_bytes, 1), 1, most))


def _digest(params: dict[str, np.ndarray], attributes: Attributes) -> str:
    digest = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode())
    for name, values in params.items():
        digest.update(name.encode() + values.tobytes())
    return digest.hexdigest()


def _add_arrays(group: "zarr.Group", plan: Sweep) -> None:
    from zarr.codecs import ZstdCodec

    params, blanks = plan.named_params, plan.named_arrays(plan.blank_result())
    known_dims = _known_dims(plan.layout)

    def add(name: str, member: PyTree, rows: int, **options: Any) -> "zarr.Array":
        return group.create_array(
            name,
            shape=(plan.size, *member.shape),
            chunks=(rows, *member.shape),
            dtype=member.dtype,
            dimension_names=(
                "member",
                *known_dims.get(name, own_dims(name, member.ndim))[: member.ndim],
            ),
            compressors=ZstdCodec(checksum=True),
            config={"write_empty_chunks": True},
            **options,
        )

    for name, values in params.items():
        add(name, values[0], _rows(plan.size, values[0].nbytes))[:] = values
    member_bytes = sum(blank.size * blank.dtype.itemsize for blank in jax.tree.leaves(blanks))
    rows = _rows(min(plan.chunk or plan.partition.part, plan.size), member_bytes)
    for name, blank in blanks.items():
        fill = np.nan if blank.dtype.kind in "fc" else PENDING if name == "status" else 0
        add(name, blank, rows, fill_value=fill, attributes={"coordinates": " ".join(params)})


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def create(path: Path, plan: Sweep, attributes: Attributes) -> None:
    import zarr

    attributes = provenance(attributes) | {DIGEST: _digest(plan.named_params, attributes)}
    try:
        with atomically(path) as partial:
            group = zarr.create_group(partial, attributes=attributes)
            if disk.ignores_case(partial):
                _check_case([*plan.named_params, *plan.named_arrays(plan.blank_result())])
            _add_arrays(group, plan)
            with warnings.catch_warnings(action="ignore"):  # not yet part of the Zarr 3 standard
                zarr.consolidate_metadata(partial)
            disk.make_all_durable(filter(Path.is_file, partial.rglob("*")), partial)
    except OSError:
        if is_vacant(path):  # otherwise another sweep was quicker, and holds the lock
            raise
    make_durable(path.resolve().parent)

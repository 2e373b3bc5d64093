"""A sweep that keeps each finished chunk in a Zarr store, and resumes from it.

The store appears by one rename, Zarr writes each chunk by another, and a chunk's `status` is
written after its values. So a member whose status is not −1 is whole, whenever the run died.
"""

import functools
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._display.progress import progress_bar
from .._jax.members import plain_numbers
from .._methods.method import Method
from .._methods.radau import Radau
from .._model.domain import COORDINATES
from .._model.problem import Problem
from .._model.system import System
from .._solve import advice
from .._solve.choices import Choices, default_rtol
from .._solve.request import DEFAULT_NX, Request
from .._space.grids import Elements
from .._sweep.sharding import gathered
from .._sweep.sweep import Reduced, Sweep
from . import identity
from .identity import DIGEST, PENDING
from .layout import INDICES, Layout, array_name
from .results import CHOSEN_METHOD, FORMAT_VERSIONS, as_attribute, provenance


def _named(tree: Any, default: str) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    names = [jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves]
    names = list(map(array_name, names))
    names = [name if name.isidentifier() else f"{default}_{name}".rstrip("_") for name in names]
    if not all(name.isidentifier() for name in names) or len(set(names)) < len(names):
        raise ValueError(f"the keys {names} cannot name arrays; use distinct plain words")
    return dict(zip(names, (leaf for _, leaf in leaves), strict=True))


def own_name(name: str, taken: Collection[str]) -> str:
    """Programs were free to use a name like `error` before the solver needed it."""
    return f"solver_{name}" if name in taken else name


def _layout(plan: Sweep) -> Layout:
    model = plan.request.model
    return Layout(COORDINATES[: model.dimensions], model.names or (), plan.request.points.scattered)


def _solution_dims(layout: Layout) -> dict[str, tuple[str, ...]]:
    dims = {name: (INDICES[layout.dim_of(name)],) for name in ("t", *layout.axes)}
    return dims | dict.fromkeys(layout.unknowns, layout.indices)


def named_arrays(result: Any, plan: Sweep) -> dict[str, Any]:
    """Name the arrays of a result, with `status` last."""
    if isinstance(result, Reduced):
        values = _named(result.value, "value")
    else:
        layout = _layout(plan)
        layout.check_names(_named(plan.params, "param"))
        values = layout.coordinates(result) | layout.by_unknown(result.u)
    if values.keys() & {"cell_peclet", "status"}:
        raise ValueError("reduce may not return arrays named status or cell_peclet; rename them")
    taken = [*values, *_named(plan.params, "param")]
    if result.error is not None:
        values[own_name("error", taken)] = result.error
    if plan.request.chooses_method:
        values[own_name("solved_by", taken)] = result._method_code
    return values | {"cell_peclet": result.cell_peclet, "status": result.status}


def _named_params(plan: Sweep) -> dict[str, np.ndarray]:
    return {name: plain_numbers(leaf) for name, leaf in _named(plan.params, "param").items()}


def _create(path: Path, plan: Sweep, attributes: dict[str, Any]) -> None:
    import zarr

    blank = plan.blank_result()
    arrays, params = named_arrays(blank, plan), _named_params(plan)
    known_dims = {} if isinstance(blank, Reduced) else _solution_dims(_layout(plan))
    indices = {"member", "level", "node"}.union(*known_dims.values())
    if clash := params.keys() & {*arrays, *indices}:
        raise ValueError(f"the store needs the name {clash.pop()} itself; rename that parameter")
    partial = path.with_name(f".fcdr-{uuid.uuid4().hex[:8]}.partial")
    try:
        group = zarr.create_group(partial, attributes=provenance(attributes))

        def add(name: str, shape: tuple[int, ...], dtype: Any, rows: int, **options: Any) -> Any:
            dims = known_dims.get(name, tuple(f"{name}_{axis}" for axis in range(len(shape))))
            return group.create_array(
                name,
                shape=(plan.size, *shape),
                chunks=(min(rows, plan.size), *shape),
                dtype=dtype,
                dimension_names=("member", *dims),
                **options,
            )

        for name, values in params.items():
            add(name, values.shape[1:], values.dtype, plan.size)[:] = values
        for name, array in arrays.items():
            fill = np.nan if array.dtype.kind == "f" else PENDING if name == "status" else 0
            labels = {"coordinates": " ".join(params)}
            add(
                name,
                array.shape,
                array.dtype,
                plan.partition.chunk,
                fill_value=fill,
                attributes=labels,
            )
        with warnings.catch_warnings(action="ignore"):  # not yet part of the Zarr 3 standard
            zarr.consolidate_metadata(partial)
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _refuse(path: Path, group: Any, difference: str | None) -> None:
    if difference is not None:
        raise ValueError(
            f"{path} was made for another problem, parameters or settings: {difference}. Repeat "
            f"that sweep to resume it (it ran with fcdr-jax {group.attrs['fcdr_jax_version']} and "
            f"jax {group.attrs['jax_version']}), or choose another path"
        )


def _open(path: Path, plan: Sweep, attributes: dict[str, Any], digest: str) -> Any:
    import zarr

    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        _create(path, plan, attributes | {DIGEST: digest})
    try:
        group = zarr.open_group(path, mode="r+")
        version, _ = group.attrs["format_version"], group.attrs[DIGEST]
    except (OSError, ValueError, KeyError):
        raise ValueError(f"{path} exists and is not a sweep store; choose another path") from None
    if version not in FORMAT_VERSIONS:
        raise ValueError(f"{path} has format version {version}; upgrade fcdr-jax to resume it")
    params, blanks = _named_params(plan), named_arrays(plan.blank_result(), plan)
    _refuse(path, group, identity.difference_in_description(group, attributes, params, blanks))
    return group


def _from_first_process(values: np.ndarray) -> np.ndarray:
    return np.asarray(gathered(np.asarray(values)[None]))[0]


def _on_first_process(action: Callable[[], Any], path: Path) -> Any:
    """Let one process touch the store, and stop them all if it fails."""
    result, failure = None, None
    try:
        result = action() if jax.process_index() == 0 else None
    except OSError as error:
        failure = OSError(
            f"cannot write {path}: {error.strerror or error}. The finished chunks are whole; "
            "repeat the sweep to resume it"
        )
    except ValueError as error:
        failure = error  # type: ignore[assignment]
    if _from_first_process(np.array(int(failure is not None))):
        raise failure or OSError(f"process 0 could not use {path}; see its message")
    return result


def _check_stored_members(path: Path, group: Any, plan: Sweep, digest: str) -> None:
    """Solve some stored members again. Process 0 chooses and compares them, and all solve."""
    chunk = plan.partition.chunk
    starts = np.full(identity.MOST_CHUNKS, -1)  # one shape on every process

    def choose() -> None:
        count = identity.FEWEST_CHUNKS if group.attrs[DIGEST] == digest else identity.MOST_CHUNKS
        chosen = identity.chunks_to_compare(group["status"][:], _named_params(plan), chunk, count)
        starts[: len(chosen)] = chosen

    def compare(result: Any, members: slice) -> None:
        _refuse(
            path, group, identity.difference_in_values(group, named_arrays(result, plan), members)
        )

    _on_first_process(choose, path)
    starts = _from_first_process(starts)
    for start in starts[starts >= 0].tolist():
        members = slice(start, min(start + chunk, plan.size))
        result, _ = plan.run(members.start, members.stop, lambda count: None)
        _on_first_process(functools.partial(compare, result, members), path)


def fill_store(path: Path, plan: Sweep, attributes: dict[str, Any], progress: bool) -> int:
    if plan.traced:
        raise ValueError("a stored sweep cannot be traced; use sweep under jit or grad")
    digest = plan.digest()
    group = _on_first_process(lambda: _open(path, plan, attributes, digest), path)
    _check_stored_members(path, group, plan, digest)
    # The store keeps its own chunks, so it can be resumed on other hardware.
    rows = int(_from_first_process(np.array(0 if group is None else group["status"].chunks[0])))
    starts = np.arange(0, plan.size, rows)
    pending = np.zeros_like(starts) if group is None else group["status"][:][starts] == PENDING
    starts = starts[_from_first_process(pending.astype(int)) > 0]
    stops = np.minimum(starts + rows, plan.size)

    def write(result: Any, members: slice) -> None:
        if group.attrs[DIGEST] != digest:  # it names the last program that wrote
            group.attrs[DIGEST] = digest
        for name, values in named_arrays(result, plan).items():
            group[name][members] = values

    total, doubts = int((stops - starts).sum()), []
    with progress_bar(progress, total, "problems") as advance:
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            result, remedy = plan.run(start, stop, advance)
            _on_first_process(functools.partial(write, result, slice(start, stop)), path)
            doubts.append((result.status, result.cell_peclet, result.error, remedy))
    if doubts:
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *doubts)
        advice.warn_about_results(plan.request, *joined)
    return total


def read_store(path: Path, plan: Sweep) -> dict[str, Any]:
    """Return the arrays of a store, which are read only when indexed."""
    import zarr

    group = zarr.open_group(path, mode="r")
    return {name: group[name] for name in named_arrays(plan.blank_result(), plan)}


def _attributes(path: Path) -> dict[str, Any]:
    import zarr

    try:
        return dict(zarr.open_group(path, mode="r").attrs)
    except (OSError, ValueError, KeyError):
        return {}


def is_on_named_grid(path: Path) -> bool:
    """Whether a store is there that was begun on a named grid, as all of version 1 were."""
    return "nt" in _attributes(path)


def is_by_radau(path: Path) -> bool:
    """Whether a store is there that Radau began to a tolerance, as it did all of version 2."""
    attributes = _attributes(path)
    return "rtol" in attributes and str(attributes.get("method")).lower() == "radau"


def _settings(request: Request) -> dict[str, Any]:
    method = CHOSEN_METHOD if request.chooses_method else type(request.method).__name__
    settings: dict[str, Any] = {"method": method}
    if isinstance(request.grid, Elements):
        counts = tuple(count // request.degree for count in request.intervals)
        settings |= {"elements": as_attribute(counts), "degree": request.degree}
    elif request.grid is not None:
        settings["nx"] = request.nx
    if request.tolerance is None:
        return settings | {"nt": request.nt}
    # Members may have tolerances of their own, of which the first stands for all.
    return settings | {n: float(np.ravel(v)[0]) for n, v in request.tolerance._asdict().items()}


def sweep_to_zarr(
    path: str | os.PathLike[str],
    make_problem: Callable[[Any], Problem | System],
    params: Any,
    nx: int | None = None,
    nt: int | None = None,
    method: Method | Callable[[Any], Method] | None = None,
    ts: Any = None,
    xs: Any = None,
    *,
    ys: Any = None,
    zs: Any = None,
    points: Any = None,
    rtol: Any = None,
    atol: Any = None,
    grid: Elements | Callable[[Any], Elements] | None = None,
    reduce: Callable[..., Any] | None = None,
    chunk: int | None = None,
    progress: bool = False,
) -> int:
    """Run `sweep` into a Zarr store, a chunk at a time; `xarray.open_zarr(path)` reads it.

    Calling it again solves the chunks that are missing. It first solves a few stored chunks
    again, and refuses a store that was made for another problem, parameters or settings.

    Returns:
        The number of members that this call added.
    """
    choices = Choices(nx, nt, method, ts, xs, rtol, atol, grid, ys, zs, points)
    if choices.names_nothing and is_on_named_grid(Path(path)):
        choices = choices._replace(nx=DEFAULT_NX)
    elif not choices.names_steps_or_nodes and is_by_radau(Path(path)):
        choices = choices._replace(method=Radau(), rtol=default_rtol() if rtol is None else rtol)
    plan = Sweep(make_problem, params, choices, reduce, chunk)
    form = _layout(plan).attributes() if reduce is None else {}
    return fill_store(Path(path), plan, _settings(plan.request) | form, progress)

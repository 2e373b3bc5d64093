"""Solve what a store lacks. All processes solve, and only the first touches the store."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._display.progress import progress_bar
from ..._jax.members import select
from ..._jax.meshes import outside_any_mesh
from ..._jax.shapes import Numbers, PyTree
from ..._methods.method import Method
from ..._methods.radau import Radau
from ..._model.problem import Problem
from ..._model.quantities import Quantity
from ..._model.system import System
from ..._results.layout import Attributes
from ..._solve import advice
from ..._solve.choices import default_rtol
from ..._solve.request import DEFAULT_NX
from ..._solve.solution import Solution
from ..._space.grids import Elements
from ..._sweep import cluster
from ..._sweep.agreement import check_processes_agree
from ..._sweep.batch import Sweep, choices_by_member
from ..._sweep.comparison import PENDING, telling_members
from . import creation, disk, identity
from .chunks import Store, open_group

_FEWEST_COMPARED, _MOST_COMPARED = 16, 256  # members; between them, as many as a chunk has


@contextlib.contextmanager
def _opened(path: Path, plan: Sweep, attributes: Attributes) -> Iterator[Store]:
    try:
        if creation.is_vacant(path):
            creation.create(path, plan, attributes)
        group = open_group(path, "r+")
        with disk.only_writer(path):
            store = Store(path, group, plan.named_params)
            identity.check_description(store, plan, attributes)
            yield store
    except cluster.StoppedError:
        raise
    except OSError as error:
        raise OSError(
            f"cannot write {path}: {error.strerror or error}. The finished chunks are whole; "
            "repeat the sweep to resume it"
        ) from None


class _Writer:
    """Holds solved members back until their stored chunk is complete, to write it once."""

    def __init__(self, store: Store, pending: np.ndarray) -> None:
        self._store, self._pending = store, pending
        self._held: list[dict[str, np.ndarray]] = []
        chunks = store.arrays["status"].index(pending)
        self._counts = np.unique(chunks, return_counts=True)[1].tolist()[::-1]

    def take(self, arrays: dict[str, np.ndarray]) -> None:
        """They are those of the next pending members."""
        self._held.append(arrays)
        while self._counts and sum(len(a["status"]) for a in self._held) >= self._counts[-1]:
            count, held = self._counts.pop(), self._held
            joined = (
                held[0] if len(held) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *held)
            )
            self._store.add(self._pending[:count], select(joined, slice(count)))
            rest, self._pending = select(joined, slice(count, None)), self._pending[count:]
            self._held = [rest] if len(rest["status"]) else []


def _fill(store: Store | None, plan: Sweep, progress: bool) -> int:
    status = np.zeros(plan.size, np.int32) if store is None else store.status.astype(np.int32)
    status = cluster.from_process(0, status)
    count = int(np.clip(plan.partition.chunk, _FEWEST_COMPARED, _MOST_COMPARED))
    # Every process must choose alike, and their parameters may differ in the last digits.
    compared = np.isin(np.arange(plan.size), telling_members(status, plan.named_params, count))
    for members, piece in plan.pieces(np.flatnonzero(cluster.from_process(0, compared))):
        if store:
            identity.check_values(store, members, plan.named_arrays(piece.result))
    if store:
        store.mend(plan.named_params)
    pending, doubts = np.flatnonzero(status == PENDING), []
    writer = store and _Writer(store, pending)
    with progress_bar(progress, len(pending), "problems") as advance:
        for members, (result, remedy) in plan.pieces(pending):
            if writer:
                writer.take(plan.named_arrays(result))
            doubts.append((result.status, result.cell_peclet, result.error, remedy))
            advance(len(members))
    if doubts:
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *doubts)
        advice.warn_about_results(plan.request, *joined)
    return len(pending)


def fill_store(path: Path, plan: Sweep, attributes: Attributes, progress: bool) -> int:
    """Return the number of members that were added."""
    if plan.traced:
        raise ValueError("a stored sweep cannot be traced; use sweep under jit or grad")
    creation.check_names(plan)
    check_processes_agree(plan)
    if not cluster.is_first():
        return _fill(None, plan, progress)
    with _opened(path, plan, attributes) as store:
        return _fill(store, plan, progress)


def stored_arrays(path: Path, plan: Sweep) -> dict[str, np.ndarray]:
    """They are read only when indexed."""
    group = open_group(path, "r")
    return {name: cast(np.ndarray, group[name]) for name in plan.named_arrays(plan.blank_result())}


class Beginning(NamedTuple):
    """How a store was begun: version 1 always on a named grid, and version 2 by Radau."""

    on_named_grid: bool
    by_radau: bool


def beginning(path: Path) -> Beginning:
    attributes = {}
    if cluster.is_first():
        with contextlib.suppress(ValueError):
            attributes = dict(open_group(path, "r").attrs)
    by_radau = "rtol" in attributes and str(attributes.get("method")).lower() == "radau"
    return Beginning(*cluster.from_process(0, np.array(["nt" in attributes, by_radau])).tolist())


def sweep_to_zarr(
    path: str | os.PathLike[str],
    make_problem: Callable[[PyTree], Problem | System],
    params: PyTree,
    nx: int | None = None,
    nt: int | None = None,
    method: Method | Callable[[PyTree], Method] | None = None,
    ts: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    xs: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    *,
    ys: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    zs: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    points: Numbers | None = None,
    rtol: ArrayLike | Callable[[PyTree], ArrayLike] | None = None,
    atol: ArrayLike | Callable[[PyTree], ArrayLike] | None = None,
    grid: Elements | Callable[[PyTree], Elements] | None = None,
    observe: Mapping[str, Quantity] | None = None,
    reduce: Callable[[Solution], PyTree] | None = None,
    chunk: int | None = None,
    progress: bool = False,
) -> int:
    """Run `sweep` into a Zarr store, a chunk at a time; `xarray.open_zarr(path)` reads it.

    Calling it again solves the members that are missing or damaged. It first solves some stored
    ones again, and refuses a store that was made for another problem, parameters or settings.
    `path` is the store's folder, and the other arguments are those of `sweep`.

    Returns:
        The number of members that this call added.

    Examples:
        >>> arguments = "orders.zarr", fc.examples.paper1, jnp.linspace(0.1, 1, 10)
        >>> fc.sweep_to_zarr(*arguments, nx=8, nt=4)
        10
        >>> fc.sweep_to_zarr(*arguments, nx=8, nt=4)  # nothing is left to do
        0
    """
    choices = choices_by_member(nx, nt, method, ts, xs, rtol, atol, grid, ys, zs, points, observe)
    with outside_any_mesh(), cluster.together():
        begun = beginning(Path(path))
        if choices.names_nothing and begun.on_named_grid:
            choices = choices._replace(nx=DEFAULT_NX)
        elif not choices.names_steps_or_nodes and begun.by_radau:
            stated = default_rtol() if rtol is None else choices.rtol
            choices = choices._replace(method=Radau(), rtol=stated)
        plan = Sweep(make_problem, params, choices, reduce, chunk)
        form = plan.layout.attributes() if plan.layout else {}
        return fill_store(Path(path), plan, plan.settings | form, progress)

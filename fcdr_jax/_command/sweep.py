"""Solve the problem in a file over a grid of parameter values."""

import argparse
import dataclasses
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from .._display.sampling import sample_indices
from .._files.store.filling import beginning, fill_store, stored_arrays
from .._jax.members import select
from .._jax.shapes import PyTree
from .._model.status import METHOD_NAMES, AccuracyWarning, Status, has_values
from .._results.labelling import labelled
from .._results.layout import NPZ_NAMES, Attributes, Layout, array_name
from .._results.members import SHOWN_MEMBERS, Members
from .._results.names import own_name
from .._results.result import CHOSEN_METHOD, Result, Variable
from .._results.tables import count_statuses, table_of_members
from .._sweep import cluster
from .._sweep.batch import Sweep
from .._sweep.sweep import run_all
from . import limits
from .estimate import sampled
from .flags import add_solver_options, assignments, parse_values
from .limits import MAX_MEMBERS
from .output import STORE_SUFFIX, Report, check_array_names
from .reductions import REDUCTIONS, reduction
from .runtime import add_cluster_options
from .setup import Setup

_OUTPUT_NAMES = {"level", "node", "member", *NPZ_NAMES, *REDUCTIONS}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a TOML problem file")
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="a parameter or field, over 1,2,5 or START:STOP:COUNT[:log]; several form a grid",
    )
    parser.add_argument(
        "--reduce",
        action="append",
        choices=REDUCTIONS,
        default=[],
        help="keep this over space, at each time, in place of u; repeatable",
    )
    parser.add_argument("--chunk", type=int, metavar="N", help="about how many to solve at once")
    add_solver_options(parser, outputs=True)
    add_cluster_options(parser)


def _axes(args: argparse.Namespace, setup: Setup) -> dict[str, np.ndarray]:
    texts = assignments("--vary", args.vary, setup.file.adjustable)
    if both := texts.keys() & setup.fixed.keys():
        raise ValueError(f"{min(both)} is given to both --vary and --set; drop one")
    axes = {name: parse_values(f"--vary {name}", text) for name, text in texts.items()}
    if (size := math.prod(map(len, axes.values()))) > MAX_MEMBERS:
        raise ValueError(f"the grid has {size:,} members; the limit is {MAX_MEMBERS:,}")
    return axes


def _plan(args: argparse.Namespace, setup: Setup, params: dict[str, np.ndarray]) -> Sweep:
    def of_member(name: str) -> Any:
        return lambda member: getattr(setup.choices(member), name)

    layout = setup.layout
    choices = setup.choices({})._replace(
        **{name: of_member(name) for name in ("method", "observe", *setup.outputs({}))}
    )
    reduce = reduction(args.reduce, layout, setup.file.geometry) if args.reduce else None
    plan = Sweep(setup.problem, params, choices, reduce, args.chunk)
    if plan.layout:
        layout.check_names(plan.named_params)
    arrays = plan.named_arrays(plan.blank_result())
    taken = {*arrays, *layout.dims, *layout.indices, "status", "cell_peclet", *_OUTPUT_NAMES}
    if clash := plan.named_params.keys() & taken:
        raise ValueError(f"results use the name {min(clash)} themselves; rename that parameter")
    check_array_names(args, [*plan.named_params, *arrays])
    return plan


def _check_limits(args: argparse.Namespace, setup: Setup, plan: Sweep, is_stored: bool) -> None:
    times, values = plan.request.output_shape
    limits.check_size(times * values)
    if not is_stored:
        kept = 1 + len(args.reduce) * len(setup.layout.unknowns) if args.reduce else values
        limits.check_output(plan.size * times * kept, args.out)
    requests = plan._head
    first = requests._replace(own=select(jax.device_get(requests.own), 0)).join()
    threads = plan.partition.threads
    fewer = f", or run on fewer than {threads} cores, each of which solves a member"
    limits.check_memory(first, threads, fewer if threads > 1 else "")


def _on_grid(
    axes: dict[str, np.ndarray],
    arrays: Mapping[str, np.ndarray],
    layout: Layout,
    attributes: Attributes,
) -> Result:
    """Give each parameter its own axis."""
    grid = {array_name(name): values for name, values in axes.items()}
    sizes = {name: len(values) for name, values in grid.items()}
    variables, coordinates = labelled(arrays, arrays["status"], layout, sizes)
    labels = {name: Variable((name,), values) for name, values in grid.items()}
    return Result(variables, labels | coordinates, attributes)


def _exact(
    setup: Setup, params: dict[str, np.ndarray]
) -> Callable[..., dict[str, np.ndarray]] | None:
    """Return the exact solution as `Members` takes it, if the file has one."""
    if setup.exact(select(params, 0)) is None:
        return None
    layout = setup.layout

    def of_member(member: PyTree, t: Array, *axes: Array) -> dict[str, Array]:
        exact = layout.by_unknown(setup.exact(member))
        return {name: sampled(f, layout.scattered, t[None], *axes)[0] for name, f in exact.items()}

    of_members = jax.jit(jax.vmap(of_member))
    return lambda *arguments: jax.device_get(of_members(*arguments))


def _count_statuses(status: np.ndarray) -> Counter[Status]:
    counts = count_statuses(status)
    if not np.any(has_values(status)):
        raise ValueError(f"no member was solved: {counts.most_common(1)[0][0].message}")
    for kind, count in counts.items():
        if kind != Status.OK:
            message = f"{count} of {len(status)} members are {kind.name}: {kind.message}"
            warnings.warn(message, AccuracyWarning, stacklevel=1)
    return counts


def run(args: argparse.Namespace) -> Report | None:
    stores = [path for path in args.out if path.suffix.lower() == STORE_SUFFIX]
    setup = Setup(args.file, args)
    cluster.agree("whether they write a store", str(bool(stores)))
    begun = beginning(stores[0]) if stores else None
    if setup.names_nothing and begun and begun.on_named_grid:
        setup = Setup(args.file, args, on_uniform_grid=True)
    elif begun and begun.by_radau:
        setup.chooses_method = False
    axes = _axes(args, setup)
    grids = np.meshgrid(*axes.values(), indexing="ij")
    params = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    size = grids[0].size
    if stores and len(args.out) > 1:
        raise ValueError("a .zarr store must be the only --out; convert it with xarray afterwards")
    plan = _plan(args, setup, params)
    _check_limits(args, setup, plan, bool(stores))
    if plan.request.chooses_method:
        setup.method_that_ran = CHOSEN_METHOD
    layout = setup.layout
    if args.reduce:
        reduced = layout.reduced(plan.blank_result().value)
        form, layout = (
            reduced.attributes(),
            dataclasses.replace(layout, quantities=reduced.quantities),
        )
    else:
        form = layout.attributes()
    attributes = {"kind": "sweep", **setup.attributes(), **form}
    began = time.perf_counter()
    if stores:
        solved = fill_store(stores[0], plan, attributes, True)
    else:
        solved, arrays = size, plan.named_arrays(run_all(plan, progress=True))
    seconds = time.perf_counter() - began
    if not cluster.is_first():
        return None
    if stores:
        arrays = stored_arrays(stores[0], plan)

    counts = _count_statuses(arrays["status"][:])
    shown = sample_indices(size, SHOWN_MEMBERS)
    exact = None if args.reduce else _exact(setup, params)
    members = Members(layout, params, arrays, args.reduce, shown, exact)
    columns = members.table()
    estimated = ""
    if setup.to_tolerance:
        name = own_name("error", axes)
        columns[name], largest = arrays[name][shown], np.nanmax(arrays[name][:])
        estimated = f", estimated errors up to {largest:.1e}" + " in u or a quantity" * bool(
            setup.layout.quantities
        )
    if plan.request.chooses_method:
        name = own_name("solved_by", axes)
        columns[name] = np.array(METHOD_NAMES)[arrays[name][shown]]
    columns["status"] = np.array([Status(code).name for code in arrays["status"][shown]])
    summary = {**setup.settings(), "members": size, "solved_now": solved, "ok": counts[Status.OK]}
    summary |= {"statuses": {kind.name: count for kind, count in counts.items()}, **form}
    summary |= {"workers": plan.partition.workers, "seconds": seconds, "table": columns}
    worker = "core" if jax.default_backend() == "cpu" else "device"
    text = (
        f"{args.file}: {size} members, {setup.describe()}: {counts[Status.OK]} OK in "
        f"{seconds:.1f} s on {plan.partition.workers} {worker}(s){estimated}"
        + (f"; {size - solved} were already stored" if solved < size else "")
        + "\n\n"
        + table_of_members(columns, size)
    )

    return Report(
        text, summary, lambda: _on_grid(axes, arrays, setup.layout, attributes), members.figure
    )

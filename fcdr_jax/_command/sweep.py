"""Solve the problem in a file over a grid of parameter values."""

import argparse
import math
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._display.sampling import spread
from .._display.table import format_table
from .._files.results import CHOSEN_METHOD, Result, Variable
from .._files.store import (
    fill_store,
    is_by_radau,
    is_on_named_grid,
    named_arrays,
    own_name,
    read_store,
)
from .._model.status import AccuracyWarning, Status
from .._solve.solution import METHOD_NAMES, Solution
from .._solve.verdict import has_values
from .._sweep.sweep import Sweep
from .._verify.convergence import values_on_grid
from .output import STORE_SUFFIX, Report
from .runtime import add_cluster_options
from .setup import MAX_MEMBERS, Setup, add_solver_options, assignments, check_size, parse_values

_ROWS = 12
_SHOWN_MEMBERS = 4096  # in --json and in the plot
_DEVIATION = "u − exact"
_REDUCTIONS = {
    "max": lambda u, x: u.max(1),
    "min": lambda u, x: u.min(1),
    "integral": lambda u, x: jnp.trapezoid(u, x[None]),
    "l2": lambda u, x: jnp.sqrt(jnp.trapezoid(u**2, x[None])),
}
_OUTPUT_NAMES = {
    "status",
    "cell_peclet",
    "level",
    "node",
    "member",
    "metadata",
    "format_version",
    "allow_pickle",
    "file",
    *_REDUCTIONS,
}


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
        choices=_REDUCTIONS,
        default=[],
        help="keep this over x, at each time, in place of u; repeatable",
    )
    parser.add_argument("--chunk", type=int, metavar="N", help="about how many to solve at once")
    add_solver_options(parser, points=True)
    add_cluster_options(parser)


def _axes(args: argparse.Namespace, setup: Setup) -> dict[str, np.ndarray]:
    texts = assignments("--vary", args.vary, setup.file.adjustable)
    for name in texts.keys() & setup.fixed.keys():
        raise ValueError(f"{name} is given to both --vary and --set; drop one")
    for name in texts.keys() & _OUTPUT_NAMES:
        raise ValueError(f"results use the name {name} themselves; rename that parameter")
    axes = {name: parse_values(f"--vary {name}", text) for name, text in texts.items()}
    if (size := math.prod(map(len, axes.values()))) > MAX_MEMBERS:
        raise ValueError(f"the grid has {size:,} members; the limit is {MAX_MEMBERS:,}")
    return axes


def _plan(args: argparse.Namespace, setup: Setup, params: dict[str, np.ndarray]) -> Sweep:
    def reduce(solution: Solution) -> dict[str, Any]:
        order = jnp.argsort(solution.x)
        u, x = solution.u[:, order], solution.x[order]
        return {"t": solution.t} | {name: _REDUCTIONS[name](u, x) for name in args.reduce}

    def of_member(name: str) -> Any:
        return lambda member: getattr(setup.choices(member), name)

    choices = setup.choices({})._replace(
        **{name: of_member(name) for name in ("method", "ts", "xs")}
    )
    return Sweep(setup.problem, params, choices, reduce if args.reduce else None, args.chunk)


def _on_grid(axes: dict[str, np.ndarray], arrays: dict[str, Any], setup: Setup) -> Result:
    """Give each parameter its own axis. t and x are axes too, unless they differ by member."""
    grid, shape = tuple(axes), tuple(map(len, axes.values()))
    coordinates = {name: Variable((name,), values) for name, values in axes.items()}
    arrays, dims = dict(arrays), []
    solved = np.asarray(has_values(arrays["status"]))
    for name, index in (("t", "level"), ("x", "node")):
        if name in arrays:
            values = arrays.pop(name)
            shared = (values[solved] == values[solved.argmax()]).all()
            dims.append(name if shared else index)
            coordinates[name] = (
                Variable((name,), values[solved.argmax()])
                if shared
                else Variable((*grid, index), values.reshape(*shape, -1))
            )
    variables = {
        name: Variable((*grid, *dims[: values.ndim - 1]), values.reshape(shape + values.shape[1:]))
        for name, values in arrays.items()
    }
    return Result(variables, coordinates, {"kind": "sweep", **setup.attributes()})


def _at_last_time(arrays: dict[str, Any], members: np.ndarray) -> dict[str, np.ndarray]:
    """Read a sample of the members in small parts: a store may not fit in memory."""
    parts = []
    for some in np.array_split(members, -(-len(members) // 64)):
        t = arrays["t"][some]
        last = np.arange(len(some)), np.nan_to_num(t).argmax(1)
        part = {name: values[some] for name, values in arrays.items()}
        parts.append({n: v if n == "x" or v.ndim == 1 else v[last] for n, v in part.items()})
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _exact_values(setup: Setup, params: Any, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    def of_member(member: Any, t: Any, x: Any) -> Any:
        exact: Any = setup.exact(member)
        return values_on_grid(exact, t[None], x)[0]

    return np.asarray(jax.jit(jax.vmap(of_member))(params, t, x))


def _measures(final: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if "u" not in final:
        return {name: values for name, values in final.items() if name in _REDUCTIONS}
    measures = {"min_u": final["u"].min(1), "max_u": final["u"].max(1)}
    return measures | ({"max_error": abs(final[_DEVIATION]).max(1)} if _DEVIATION in final else {})


def _count_statuses(status: np.ndarray) -> Counter[Status]:
    counts = Counter({Status(code): int(n) for code, n in enumerate(np.bincount(status)) if n})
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
    if setup.names_nothing and stores and is_on_named_grid(stores[0]):
        setup = Setup(args.file, args, on_differences=True)
    elif stores and is_by_radau(stores[0]):
        setup.chooses_method = False
    axes = _axes(args, setup)
    grids = np.meshgrid(*axes.values(), indexing="ij")
    params = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    size = grids[0].size
    if stores and len(args.out) > 1:
        raise ValueError("a .zarr store must be the only --out; convert it with xarray afterwards")
    setup.check_output(1 if stores or args.reduce else size, args.out)
    plan = _plan(args, setup, params)
    if plan.request.chooses_method:
        setup.method_that_ran = CHOSEN_METHOD
    began = time.perf_counter()
    if stores:
        solved = fill_store(stores[0], plan, {"kind": "sweep", **setup.attributes()}, True)
    else:
        check_size(size * plan.request.output_shape[0] * (1 + len(args.reduce)))
        solved, arrays = size, named_arrays(plan.run_all(progress=True), plan)
    seconds = time.perf_counter() - began
    if jax.process_index() > 0:
        return None
    if stores:
        arrays = read_store(stores[0], plan)

    counts = _count_statuses(arrays["status"][:])
    shown = spread(size, _SHOWN_MEMBERS)
    sample = {name: values[shown] for name, values in params.items()}
    final = _at_last_time(arrays, shown)
    if "u" in final and setup.exact({name: values[0] for name, values in axes.items()}):
        final[_DEVIATION] = final["u"] - _exact_values(setup, sample, final["t"], final["x"])
    measures = _measures(final)
    columns = {**sample, "t": final["t"], **measures}
    estimated = ""
    if setup.to_tolerance:
        name = own_name("error", axes)
        columns[name], largest = final[name], np.nanmax(arrays[name][:])
        estimated = f", estimated errors up to {largest:.1e}"
    if plan.request.chooses_method:
        name = own_name("solved_by", axes)
        columns[name] = np.array(METHOD_NAMES)[final[name]]
    columns["status"] = np.array([Status(code).name for code in final["status"]])
    summary = {**setup.settings(), "members": size, "solved_now": solved, "ok": counts[Status.OK]}
    summary |= {"statuses": {kind.name: count for kind, count in counts.items()}}
    summary |= {"workers": plan.partition.workers, "seconds": seconds, "table": columns}
    worker = "core" if jax.default_backend() == "cpu" else "device"
    rows = spread(len(shown), _ROWS)
    text = (
        f"{args.file}: {size} members, {setup.describe()}: {counts[Status.OK]} OK in "
        f"{seconds:.1f} s on {plan.partition.workers} {worker}(s){estimated}"
        + (f"; {size - solved} were already stored" if solved < size else "")
        + "\n\n"
        + format_table({name: list(values[rows]) for name, values in columns.items()})
        + (f"\n({len(rows)} of {size} members)" if len(rows) < size else "")
    )

    def figure() -> Any:
        from .._plots.solutions import sweep_figure

        curves, name = [], list(measures)[-1]
        label = f"{name.replace('_', ' ')} at the last time"
        if "u" in final and final["u"].shape[1] > 1:
            drawn = [key for key in ("u", _DEVIATION) if key in final]
            curves = [("x", f"{key} at the last time", final["x"], final[key]) for key in drawn]
        elif "u" in final:
            point = f"u at x = {final['x'][0, 0]:g}" if np.ptp(final["x"]) == 0 else "u"
            label = f"{point}, last time" if name == "max_u" else label
            if arrays["t"].shape[1] > 1:
                curves = [("t", point, arrays["t"][shown], arrays["u"][shown][..., 0])]
        return sweep_figure(sample, curves, (label, measures[name]))

    return Report(text, summary, lambda: _on_grid(axes, arrays, setup), figure)

"""Solve the problem in a file."""

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._display.progress import elapsed_clock
from .._model.kernels import Distributed, MultiTerm
from .._model.problem import Problem
from .._model.status import Status, has_values
from .._model.system import System
from .._results.result import Result, Variable
from .._results.tables import table_of_times
from .._solve.request import make_request
from .._solve.solve import solve_request
from . import limits
from .estimate import estimate, exact_values
from .flags import add_estimate_option, add_solver_options
from .output import Report, check_array_names
from .setup import Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a TOML problem file")
    add_solver_options(parser, outputs=True)
    add_estimate_option(parser)


def _order(order: object) -> tuple[object, str]:
    """Return it for JSON, and in words."""
    if isinstance(order, MultiTerm):
        orders = np.asarray(order.orders)
        return orders, "orders " + ", ".join(f"{one:g}" for one in orders)
    if isinstance(order, Distributed):
        return "distributed", f"orders distributed from {order.low:g} to {order.high:g}"
    return ("variable", "variable order") if callable(order) else (order, f"order {order:g}")


def _orders(problem: Problem | System, parts: tuple[str, ...]) -> tuple[object, str]:
    """Likewise, by part for a system."""
    if isinstance(problem, Problem):
        return _order(problem.order)
    found = {name: _order(problem.parts[name].order) for name in parts}
    words = ", ".join(f"{name} of {text}" for name, (_, text) in found.items())
    return {name: value for name, (value, _) in found.items()}, words


def run(args: argparse.Namespace) -> Report:
    setup = Setup(args.file, args)
    layout, problem, choices = setup.layout, setup.problem({}), setup.choices({})
    if args.out:
        layout.check_names()
        check_array_names(args, (*layout.parts, *layout.quantities))
    began = time.perf_counter()
    request = make_request(problem, choices)
    limits.check_output(math.prod(request.output_shape), args.out)
    limits.check_memory(request)
    with elapsed_clock("solving"):
        solution = jax.device_get(solve_request(request)[0].solution)
    seconds, status = time.perf_counter() - began, Status(int(solution.status))
    setup.method_that_ran = solution.method
    if not has_values(solution.status):
        raise ValueError(status.message)
    with elapsed_clock("estimating the error"):
        estimated = estimate(setup, problem, choices, solution)

    coordinates, u = layout.coordinates(solution), layout.by_unknown(solution.u)
    t, exact = coordinates["t"], setup.exact({})
    expected = None if exact is None else exact_values(exact, layout, coordinates)
    last, (order, order_text) = t.argmax(), _orders(problem, layout.parts)
    summary = {**setup.settings(), "order": order, "ok": solution.ok, "status": status.name}
    summary |= {"cell_peclet": solution.cell_peclet, "seconds": seconds, "error": estimated.error}
    summary |= {**layout.attributes(), **coordinates, "t": t[last]}
    measures: dict[str, Callable[[np.ndarray], object]] = {
        "u": lambda values: values[last],
        "min": np.min,
        "max": np.max,
    }
    for key, measure in measures.items():
        summary[key] = jax.tree.map(measure, solution.u)
    if observed := solution.observed:
        summary["observed"] = {n: own[last] if own.ndim else own for n, own in observed.items()}
    if expected is not None:
        errors = {name: abs(u[name] - expected[name]).max() for name in u}
        summary["max_error"] = errors if layout.parts else errors["u"]
    text = (
        f"{args.file}: {order_text}, {setup.describe()}: {status.name} in {seconds:.1f} s, "
        f"{estimated}\n\n{table_of_times(layout, t, u | observed, expected)}"
    )

    def result() -> Result:
        variables = {n: Variable(layout.dims[: own.ndim], own) for n, own in (u | observed).items()}
        variables["status"] = Variable((), np.asarray(status, np.int32))
        if solution.error is not None:
            variables["error"] = Variable((), np.asarray(estimated.error))
        axes = {name: Variable((layout.dim_of(name),), v) for name, v in coordinates.items()}
        attributes = {"kind": "solve", **setup.attributes(), **layout.attributes()}
        return Result(variables, axes, attributes)

    def figure() -> "Figure":
        from .._plots.places import Places
        from .._plots.solutions import solution_figure

        places = Places({axis: coordinates[axis] for axis in layout.axes}, layout.scattered)
        return solution_figure(t, places, u | observed)

    return Report(text, summary, result, figure)

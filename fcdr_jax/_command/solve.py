"""Solve the problem in a file."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._display.progress import elapsed_clock
from .._display.sampling import spread
from .._display.table import format_table
from .._files.results import Result, Variable
from .._model.status import Status
from .._solve.solve import solve
from .._solve.verdict import has_values
from .estimate import estimate, exact_values
from .output import Report
from .setup import Setup, add_estimate_option, add_solver_options

_ROWS = 9


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a TOML problem file")
    add_solver_options(parser, points=True)
    add_estimate_option(parser)


def run(args: argparse.Namespace) -> Report:
    setup = Setup(args.file, args)
    setup.check_output(1, args.out)
    problem, exact = setup.problem({}), setup.exact({})
    choices = setup.choices({})
    began = time.perf_counter()
    with elapsed_clock("solving"):
        solution = solve(problem, **choices._asdict())
    seconds, status = time.perf_counter() - began, Status(int(solution.status))
    setup.method_that_ran = solution.method
    if not has_values(solution.status):
        raise ValueError(status.message)
    with elapsed_clock("estimating the error"):
        estimated = estimate(setup, problem, choices, solution)
    t, x, u = (np.asarray(part) for part in (solution.t, solution.x, solution.u))

    columns = {"t": t, "min u": u.min(1), "max u": u.max(1)}
    last = t.argmax()
    summary = {**setup.settings(), "order": problem.order, "ok": solution.ok, "status": status.name}
    summary |= {"cell_peclet": solution.cell_peclet, "seconds": seconds, "error": estimated.error}
    summary |= {"t": t[last], "x": x, "u": u[last], "min": u.min(), "max": u.max()}
    if exact is not None:
        columns["max error"] = abs(u - exact_values(exact, t, x)).max(1)
        summary["max_error"] = columns["max error"].max()
    rows = spread(len(t), _ROWS)
    text = (
        f"{args.file}: order {problem.order:g}, {setup.describe()}: {status.name} in "
        f"{seconds:.1f} s, {estimated}\n\n"
        + format_table({name: list(v[rows]) for name, v in columns.items()})
    )

    def result() -> Result:
        variables = {"u": Variable(("t", "x"), u), "status": Variable((), np.int32(status))}
        if solution.error is not None:
            variables["error"] = Variable((), estimated.error)
        axes = {"t": Variable(("t",), t), "x": Variable(("x",), x)}
        return Result(variables, axes, {"kind": "solve", **setup.attributes()})

    def figure() -> Any:
        from .._plots.solutions import solution_figure

        return solution_figure(t, x, u)

    return Report(text, summary, result, figure)

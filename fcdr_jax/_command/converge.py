"""Measure how the error of the problem in a file falls as the grid is refined."""

import argparse
from pathlib import Path

from .._model import checks
from .._results.result import Result, Variable
from .._solve.choices import Choices
from .._solve.request import make_request
from .._verify.convergence import convergence
from .flags import add_solver_options
from .limits import check_memory, check_size
from .output import Report
from .setup import Setup

_LEAST = {"x": 8, "t": 4}
_LEVELS = (4, 4, 3, 2)  # by the number of axes
_MOST_LEVELS = 20


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a TOML problem file")
    parser.add_argument(
        "--refine",
        choices=("time", "space", "both"),
        default="both",
        help="what to double from one grid to the next (default: both)",
    )
    parser.add_argument(
        "--levels",
        type=int,
        metavar="N",
        help="how many grids, the finest being the file's if that is fine enough (default: 4, or "
        "3 in two dimensions and 2 in three)",
    )
    add_solver_options(parser, outputs=False, tolerance=False)


def _sizes(finest: int, least: int, levels: int, refined: bool) -> list[int]:
    coarsest = max(finest >> (levels - 1), min(least, finest))
    return [coarsest << level if refined else finest for level in range(levels)]


def run(args: argparse.Namespace) -> Report:
    setup = Setup(args.file, args, on_uniform_grid=True)
    dimensions = len(setup.file.axes)
    if args.refine == "space" and not dimensions:
        raise ValueError("the domain has no axis to refine; use --refine time")
    levels = _LEVELS[dimensions] if args.levels is None else args.levels
    if checks.count("--levels", levels, 2) > _MOST_LEVELS:
        raise ValueError(f"--levels may be at most {_MOST_LEVELS}")
    nx = _sizes(setup.nx, _LEAST["x"], levels, args.refine != "time")
    nt = _sizes(setup.nt, _LEAST["t"], levels, args.refine != "space")
    problem, exact, method = setup.problem({}), setup.exact({}), setup.method({})
    if args.refine != "space" and getattr(method, "mesh", None) is not None:
        raise ValueError("a given mesh cannot be refined; remove it, or use --refine space")
    setup.check_grid((nx[-1],) * dimensions, nt[-1])
    finer = 2 ** (dimensions + 1) if exact is None else 1  # the grid that it is compared with
    check_size(len(setup.layout.unknowns) * nx[-1] ** dimensions * nt[-1] * finer)
    check_memory(make_request(problem, Choices(nx[-1] or None, nt[-1], method)), finer)
    study = convergence(problem, nx, nt, method, exact=exact, progress=True)

    errors, orders = study.errors._asdict(), study.orders._asdict()
    against = "estimated from a grid twice as fine" if study.estimated else "against exact"
    text = f"{args.file}: {setup.method_name}, errors {against}\n\n{study.table()}"
    summary = {"method": setup.method_name, "estimated": study.estimated, "nx": nx, "nt": nt}

    def result() -> Result:
        columns = errors | {f"{name}_order": values for name, values in orders.items()}
        variables = {name: Variable(("grid",), values) for name, values in columns.items()}
        grids = {"nx": Variable(("grid",), study.nx), "nt": Variable(("grid",), study.nt)}
        attributes = {"kind": "converge", "estimated": int(study.estimated)}
        return Result(variables, grids, attributes | setup.attributes())

    return Report(text, summary | {"errors": errors, "orders": orders}, result, study.plot)

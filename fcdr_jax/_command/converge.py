"""Measure how the error of the problem in a file falls as the grid is refined."""

import argparse
from pathlib import Path

from .._files.results import Result, Variable
from .._model import checks
from .._verify.convergence import convergence
from .output import Report
from .setup import Setup, add_solver_options, check_size

_LEAST = {"x": 8, "t": 4}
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
        default=4,
        metavar="N",
        help="how many grids, the finest being the file's if that is fine enough (default: 4)",
    )
    add_solver_options(parser, points=False, tolerance=False)


def _sizes(finest: int, least: int, levels: int, refined: bool) -> list[int]:
    coarsest = max(finest >> (levels - 1), min(least, finest))
    return [coarsest << level if refined else finest for level in range(levels)]


def run(args: argparse.Namespace) -> Report:
    setup = Setup(args.file, args, on_differences=True)
    if checks.count("--levels", args.levels, 2) > _MOST_LEVELS:
        raise ValueError(f"--levels may be at most {_MOST_LEVELS}")
    nx = _sizes(setup.nx, _LEAST["x"], args.levels, args.refine != "time")
    nt = _sizes(setup.nt, _LEAST["t"], args.levels, args.refine != "space")
    exact, method = setup.exact({}), setup.method({})
    if args.refine != "space" and getattr(method, "mesh", None) is not None:
        raise ValueError("a given mesh cannot be refined; remove it, or use --refine space")
    setup.check_grid(nx[-1], nt[-1])
    check_size(nx[-1] * nt[-1] * (4 if exact is None else 1))
    study = convergence(setup.problem({}), nx, nt, method, exact=exact, progress=True)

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

"""Solve seeded problems to their tolerances, and compare with answers from outside the package."""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

import fcdr_jax as fc
from fcdr_jax._solve.choices import Choices
from fcdr_jax._solve.request import make_request
from fcdr_jax._solve.solve import solve_request

from ..common import COLOURS, GUIDE, MARKERS, format_table, panels, save, start
from .problems import FAMILIES, RTOLS, cases

QUICK_FAMILIES = ("breakthrough", "layers", "release", "pulse", "space_spike", "fisher")
QUICK_FAMILIES += ("offset_spring", "faint_growth")


class Outcome(NamedTuple):
    """The errors are shares of the largest true value."""

    family: str
    rtol: float
    ok: bool
    method: str
    true: float
    reported: float
    multiple: float  # of the tolerance, in the part or the quantity that is worst for its own size
    seconds: float


_jitted = jax.jit(lambda request: solve_request(request)[0].solution)


def under_jit(problem, **choices):
    """Solve as a program under `jit` does. Passing the request lets a family compile once."""
    request = make_request(problem, Choices(**dict.fromkeys(Choices._fields) | choices))
    return _jitted(request)


def outcome(family, case, method=None, solve=fc.solve):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # the status says the same
        solution = solve(case.problem, **case.outputs, rtol=case.rtol, method=method)
    ok, seconds = bool(solution.ok), time.perf_counter() - began
    answer = case.answer()
    found = (solution.u, solution.observed) if case.observe else solution.u
    gaps = jax.tree.map(lambda u, true: abs(np.asarray(u) - true).max(), found, answer)
    errors = np.array(jax.tree.leaves(gaps))
    sizes = np.array([abs(part).max() for part in jax.tree.leaves(answer)])
    true, reported = np.array([errors.max(), solution.error]) / sizes.max()
    multiple = (errors / sizes).max() / case.rtol
    return Outcome(family, case.rtol, ok, solution.method, true, reported, multiple, seconds)


def table(outcomes):
    def row(name, group):
        multiples = np.array([o.multiple if o.ok else np.nan for o in group])
        understated = max(o.true / o.reported for o in group)
        figures = (np.nanmedian(multiples), np.nanmax(multiples), understated)
        return (
            name,
            len(group),
            sum(o.method == "laplace" for o in group),
            sum(o.ok for o in group),
            (multiples <= 1).sum(),
            *(f"{f:.2g}" for f in figures),
            round(sum(o.seconds for o in group)),
        )

    families = dict.fromkeys(o.family for o in outcomes)
    rows = [row(name, [o for o in outcomes if o.family == name]) for name in families]
    rows.append(row("all", outcomes))
    heads = (
        "family",
        "cases",
        "by Laplace",
        "OK",
        "within",
        "median error/tol",
        "largest",
        "largest true/reported",
        "seconds",
    )
    return format_table(dict(zip(heads, zip(*rows, strict=True), strict=True)))


def draw(outcomes):
    families = list(dict.fromkeys(o.family for o in outcomes))
    figure, (against, within) = panels(2, height=max(3.8, 0.7 + 0.15 * len(families)))
    for rtol, colour, marker in zip(RTOLS, COLOURS, MARKERS, strict=False):
        group = [o for o in outcomes if o.rtol == rtol]
        style = {"color": colour, "marker": marker, "ms": 3.5, "linestyle": "none", "alpha": 0.8}
        against.loglog(
            [o.reported for o in group], [o.true for o in group], **style, label=f"{rtol:.0e}"
        )
        within.semilogx(
            [o.multiple for o in group], [families.index(o.family) for o in group], **style
        )
    span = [min(o.true for o in outcomes), max(RTOLS)]
    against.loglog(span, span, **GUIDE)
    against.set(xlabel="reported error / largest $|u|$", ylabel="true error / largest $|u|$")
    against.legend(title="rtol", frameon=False, fontsize="small")
    within.axvline(1, **GUIDE)
    within.set_yticks(
        range(len(families)), [name.replace("_", " ") for name in families], fontsize="small"
    )
    within.set(xlabel="true error / tolerance", ylim=(len(families) - 0.5, -0.5))
    within.grid(axis="y", color="0.92")
    return figure


def _named_families(text):
    names = text.split(",")
    for name in names:
        if name not in FAMILIES:
            raise argparse.ArgumentTypeError(
                f"no family {name!r}; choose from {', '.join(FAMILIES)}"
            )
    return names


def main(arguments=None):
    def add_options(parser):
        parser.add_argument("--radau", action="store_true", help="allow no other method")
        parser.add_argument("--jit", action="store_true", help="solve as under jax.jit")
        parser.add_argument(
            "--only", type=_named_families, metavar="FAMILY,...", help="run just these families"
        )

    options = start(__doc__, arguments, add_options)
    method = fc.Radau() if options.radau else None
    solve = under_jit if options.jit else fc.solve
    count = len(RTOLS) if options.quick else None
    outcomes = []
    for family in options.only or (QUICK_FAMILIES if options.quick else FAMILIES):
        for index, case in enumerate(cases(family, count)):
            outcomes.append(last := outcome(family, case, method, solve))
            if not (last.ok and last.multiple <= 1):
                verdict = f"{last.multiple:.2g} tolerances off, {'' if last.ok else 'not '}OK"
                print(f"{family} {index} ({case.label} rtol={case.rtol:g}): {verdict}", flush=True)
        jax.clear_caches()  # so much compiled code would exhaust a process's memory mappings
    print(table(outcomes))
    save(draw(outcomes), options, "tolerance")
    return outcomes


if __name__ == "__main__":
    main()

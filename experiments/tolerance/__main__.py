"""Solve seeded problems to their tolerances, and compare with answers from outside the package."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import fcdr_jax as fc

from ..common import COLOURS, GUIDE, MARKERS, format_table, panels, save, start
from .problems import CASES_PER_FAMILY, FAMILIES, RTOLS, cases

QUICK_FAMILIES = ("breakthrough", "layers", "release", "pulse", "space_spike", "fisher")


class Outcome(NamedTuple):
    """The errors are shares of the largest true value."""

    family: str
    rtol: float
    ok: bool
    method: str
    true: float
    reported: float


def outcome(family, case, method=None):
    with warnings.catch_warnings(action="ignore"):  # the status says the same
        solution = fc.solve(case.problem, ts=case.ts, xs=case.xs, rtol=case.rtol, method=method)
    answer = case.answer()
    errors = np.array([abs(solution.u - answer).max(), solution.error]) / abs(answer).max()
    return Outcome(family, case.rtol, bool(solution.ok), solution.method, *errors)


def table(outcomes):
    def row(name, group):
        multiples = np.array([o.true / o.rtol for o in group if o.ok])
        understated = max(o.true / o.reported for o in group)
        figures = (np.median(multiples), multiples.max(), understated)
        return (
            name,
            len(group),
            sum(o.method == "laplace" for o in group),
            len(multiples),
            (multiples <= 1).sum(),
            *(f"{f:.2g}" for f in figures),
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
    )
    return format_table(dict(zip(heads, zip(*rows, strict=True), strict=True)))


def draw(outcomes):
    figure, (against, within) = panels(2, height=3.8)
    for rtol, colour, marker in zip(RTOLS, COLOURS, MARKERS, strict=False):
        group = [o for o in outcomes if o.rtol == rtol]
        style = {"color": colour, "marker": marker, "ms": 3.5, "linestyle": "none", "alpha": 0.8}
        against.loglog(
            [o.reported for o in group], [o.true for o in group], **style, label=f"{rtol:.0e}"
        )
        families = list(dict.fromkeys(o.family for o in outcomes))
        within.semilogx(
            [o.true / rtol for o in group], [families.index(o.family) for o in group], **style
        )
    span = [min(o.true for o in outcomes), max(RTOLS)]
    against.loglog(span, span, **GUIDE)
    against.set(xlabel="reported error / largest $|u|$", ylabel="true error / largest $|u|$")
    against.legend(title="rtol", frameon=False, fontsize="small")
    within.axvline(1, **GUIDE)
    within.set_yticks(
        range(len(families)), [name.replace("_", " ") for name in families], fontsize="small"
    )
    within.set(xlabel="true error / tolerance")
    within.invert_yaxis()
    return figure


def main(arguments=None):
    def add_options(parser):
        parser.add_argument("--radau", action="store_true", help="allow no other method")

    options = start(__doc__, arguments, add_options)
    method = fc.Radau() if options.radau else None
    count = len(RTOLS) if options.quick else CASES_PER_FAMILY
    outcomes = []
    for family in QUICK_FAMILIES if options.quick else FAMILIES:
        outcomes += [outcome(family, case, method) for case in cases(family, count)]
        jax.clear_caches()  # so much compiled code would exhaust a process's memory mappings
    print(table(outcomes))
    save(draw(outcomes), options, "tolerance")
    return outcomes


if __name__ == "__main__":
    main()

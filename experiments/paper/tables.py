"""Tables 1–4 and Figures 1–4."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import COLOURS, format_table, panels, save

EXAMPLES = {
    1: (fc.examples.paper1, fc.examples.paper1_exact),
    2: (fc.examples.paper2, fc.examples.paper2_exact),
}
# The example, the order, and the printed errors in L²(0,T;L²) from h = 1/8 to 1/128.
PRINTED = {
    1: (1, 0.9, (3.2480e-2, 2.0131e-3, 1.2685e-4, 7.9282e-6, 4.9514e-7)),
    2: (1, 0.66, (3.2389e-2, 2.03254e-3, 1.2665e-4, 7.8599e-6, 4.9075e-7)),
    3: (2, 0.9, (4.4483e-3, 3.2732e-4, 2.3565e-5, 1.6832e-6, 1.1829e-7)),
    4: (2, 0.66, (1.0445e-2, 7.4499e-4, 5.2836e-5, 3.7499e-6, 2.6315e-7)),
}
FLOOR = 2e-13  # below this, rounding and the sum of exponentials decide the error


class Row(NamedTuple):
    nx: int
    nt: int
    t: np.ndarray
    exact: np.ndarray  # like the next two, the L² norm at each level
    computed: np.ndarray
    error: np.ndarray

    def l2_l2(self, name):
        return math.sqrt(np.trapezoid(getattr(self, name) ** 2, self.t))


def measure(example, order, nx, prescribed):
    make, exact = EXAMPLES[example]
    nt = math.ceil(nx ** (4 / (2 - order / 2)))

    @jax.jit
    def level_norms(order):
        solution = fc.solve(make(order, prescribed=prescribed), nx, nt)

        def at_level(level):
            t, computed = level
            truth = exact(solution.x, t)
            fields = jnp.stack([truth, computed, computed - truth])
            return jnp.sqrt(jnp.trapezoid(fields**2, solution.x))

        # A few levels at a time, so that the finest grid is held only once.
        return solution.t, *jax.lax.map(at_level, (solution.t, solution.u), batch_size=1024).T

    return Row(nx, nt, *map(np.asarray, level_norms(order)))


def table(rows, printed):
    errors = np.array([row.l2_l2("error") for row in rows])
    rates = ["-", *(f"{rate:.2f}" for rate in np.log2(errors[:-1] / errors[1:]))]
    return format_table(
        {
            "h": [f"1/{row.nx}" for row in rows],
            "nt": [str(row.nt) for row in rows],
            "‖u‖": [row.l2_l2("exact") for row in rows],
            "‖U‖": [row.l2_l2("computed") for row in rows],
            "L²(L²) error": [f"{error:.3e}" for error in errors],
            "L∞(L²) error": [f"{row.error.max():.3e}" for row in rows],
            "rate": [
                rate if e > FLOOR else "rounding" for rate, e in zip(rates, errors, strict=True)
            ],
            "printed": [f"{error:.4e}" for error in printed[: len(rows)]],
        }
    )


def figure(title, rows):
    drawing, (norm, error) = panels(2, height=3.0)
    coarse = rows[0]
    norm.plot(coarse.t, coarse.exact, color=COLOURS[2], label="exact u")
    marked = slice(None, None, coarse.nt // 16)
    norm.plot(coarse.t[marked], coarse.computed[marked], "o", ms=4, label="computed U, h = 1/8")
    norm.set(xlabel="$t$", ylabel="$L^2$ norm", title=title)
    for row in rows:
        shown = slice(1, None, max(1, row.nt // 500))
        error.semilogy(row.t[shown], row.error[shown], label=f"h = 1/{row.nx}")
    error.set(xlabel="$t$", ylabel="$L^2$ error")
    norm.legend(frameon=False)
    drawing.legend(*error.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return drawing


def run(options):
    """Return the errors in L²(0,T;L²), by table and by whether the outer nodes are prescribed."""
    errors = {}
    for number in (1, 3) if options.quick else PRINTED:
        example, order, printed = PRINTED[number]
        for prescribed in (True, False):
            sizes = [8] if options.quick else [8, 16, 32, 64, 128]
            rows = [measure(example, order, nx, prescribed) for nx in sizes]
            title = f"Example {example}, λ = {order}"
            ends = "prescribed nodes" if prescribed else "Dirichlet closure"
            print(f"\nTable {number}: {title}, {ends}\n{table(rows, printed)}", flush=True)
            errors[number, prescribed] = [row.l2_l2("error") for row in rows]
            if prescribed:
                save(figure(title, rows), options, f"paper_figure{number}")
    return errors

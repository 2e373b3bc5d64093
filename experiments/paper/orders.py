"""The orders in time and in space, measured separately."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import GUIDE, format_table, panels, save

ORDERS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.66, 0.7, 0.8, 0.9, 0.95, 0.99])


def observed(make, exact, grids, method):
    """Return the order of the error in L∞(0,T;L²) between two grids, for each λ."""

    def error(solution):
        difference = solution.u - exact(solution.x, solution.t[:, None])
        return fc.norms(difference, solution.t, solution.x).linf_l2

    coarse, fine = (fc.sweep(make, ORDERS, *grid, method, reduce=error).value for grid in grids)
    return np.log2(np.asarray(coarse) / np.asarray(fine))


def linear_in_time(x, t):
    return t * jnp.sin(jnp.pi * x)


def run(options):
    steps = (128, 256) if options.quick else (4096, 8192)
    example = fc.examples.paper2, fc.examples.paper2_exact, [(256, nt) for nt in steps]
    found = {"as published": observed(*example, fc.TwoLevel())}
    if not options.quick:
        found["quadratic overhang"] = observed(*example, fc.TwoLevel("quadratic"))
        # Example 2's operator with a solution that leaves no error in time.
        found["in space"] = observed(
            lambda order: fc.manufacture(fc.examples.paper2(order), linear_in_time),
            linear_in_time,
            [(64, 16), (128, 16)],
            fc.TwoLevel(),
        )
    columns = {"λ": ORDERS, "claimed": 2 - ORDERS / 2, "2 − λ": 2 - ORDERS, **found}
    print("\nObserved orders\n" + format_table({k: np.round(v, 2) for k, v in columns.items()}))

    figure, (axis,) = panels(1, height=3.6)
    axis.plot(ORDERS, 2 - ORDERS / 2, **GUIDE, label="claimed, 2 − λ/2")
    axis.plot(ORDERS, 2 - ORDERS, **GUIDE | {"linestyle": "-"}, label="2 − λ")
    for name, marker in (("as published", "o"), ("quadratic overhang", "s")):
        if name in found:
            axis.plot(ORDERS, found[name], marker, ms=4, label=name)
    axis.set(xlabel="order λ", ylabel="observed order in time")
    axis.legend(frameon=False, fontsize="small")
    save(figure, options, "paper_orders")
    return found

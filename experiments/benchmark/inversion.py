"""Against the script that an expert would write: a Talbot inversion in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler

import fcdr_jax as fc

from ..common import best_times, format_table
from .baselines import talbot_decay

XS = np.arange(1, 64) / 64
OUTPUT = {"ts": [1.0], "xs": XS, "rtol": 1e-7}


def sine_decay(order, diffusion=1.0):
    return fc.Problem(order=order, diffusion=diffusion, initial=lambda x: jnp.sin(jnp.pi * x))


def against_talbot(options):
    """1,024 orders of the sine decay at rtol = 1e-7, at 63 points and t = 1"""
    orders, initial = np.linspace(0.05, 0.95, 16 if options.quick else 1024), np.sin(np.pi * XS)
    exact = np.outer([mittag_leffler(-(np.pi**2), order, 1.0).real for order in orders], initial)

    def swept(orders, make=sine_decay, **choices):
        return fc.sweep(make, orders, **OUTPUT, **choices).u

    def unshared(order):
        return sine_decay(order, 1 + 0 * order)

    jitted = jax.jit(swept)
    mapped = jax.jit(jax.vmap(lambda order: fc.solve(sine_decay(order), **OUTPUT).u))
    runs = {
        "SciPy loop": lambda: np.array([talbot_decay(order, initial) for order in orders]),
        "sweep": lambda: swept(orders),
        "jit(sweep)": lambda: jitted(orders),
        "jit(vmap(solve))": lambda: mapped(orders),
        "sweep, q given for each": lambda: swept(orders, unshared),
        "sweep, Radau": lambda: swept(orders, method=fc.Radau()),
    }
    runs = dict(list(runs.items())[: 2 if options.quick else None])
    errors = [abs(np.reshape(run(), exact.shape) - exact).max() for run in runs.values()]
    times = best_times(*list(runs.values())[:4], seconds=6)
    times += [best_times(run, seconds=0)[0] for run in list(runs.values())[4:]]
    table = {
        "": list(runs),
        "error": [f"{error:.0e}" for error in errors],
        "ms": [f"{1e3 * seconds:.1f}" for seconds in times],
        "speed-up": [f"{times[0] / seconds:.2g}" for seconds in times],
    }
    print(format_table(table))

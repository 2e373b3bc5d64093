"""Boxes: against SciPy and Diffrax, their size, and their gradients."""

import json
import resource
import subprocess
import sys
import time

import diffrax
import jax
import numpy as np

import fcdr_jax as fc

from ..common import best_times, format_table
from . import plane_baselines as rival
from .plane_baselines import FRONT, ORDER, STATIONS

SQUARE = ((0.0, 1.0), (0.0, 1.0))
OUTPUT = {"xs": STATIONS, "ys": STATIONS}


def decay(order, diffusion=1.0):
    return fc.Problem(order=order, domain=SQUARE, diffusion=diffusion, initial=rival.initial)


def front(scale, order=1.0):
    return fc.Problem(
        order=order,
        domain=SQUARE,
        initial=lambda x, y: scale * rival.two_phases(x, y),
        nonlinear=lambda u, x, y, t: u - u**3,
        **FRONT,
    )


def compiled(make, value, **choices):
    """Return a function that gives u at the final time."""
    ts = [make(value).t_final]
    solve = jax.jit(lambda value: fc.solve(make(value), ts=ts, **OUTPUT, **choices).u[0])
    return lambda: solve(value)


def error_of(run, exact):
    return abs(np.asarray(run()) - exact).max() / abs(exact).max()


def first_within(target, exact, make, settings):
    """Return the first setting that reaches the target, and its run."""
    for setting in settings:
        if error_of(run := make(setting), exact) <= target:
            return setting, run
    raise AssertionError(f"none of {settings} reaches {target}")


def race(runs, exact):
    """Print the times. The speed-ups are over the first run."""
    errors = [error_of(run, exact) for run in runs.values()]
    times = best_times(*runs.values())
    table = {
        "": list(runs),
        "error": [f"{error:.0e}" for error in errors],
        "ms": [f"{1e3 * seconds:.0f}" for seconds in times],
        "speed-up": [f"{times[0] / seconds:.3g}" for seconds in times],
    }
    print(format_table(table), flush=True)


def against_splu(options):
    """The decay of a sine on a square to 1e-8, with q constant and with q varying 10:1"""
    target = 1e-4 if options.quick else 1e-8
    for diffusion, counts in ((None, [1, 2]), (rival.varying, [6, 8])):
        exact = rival.decay_by_sines(diffusion or (lambda x, y: 1.0))

        def theirs(cells, points=10, diffusion=diffusion):
            return rival.talbot(cells, points, diffusion)

        def ours(count, diffusion=diffusion):
            grid, make = count and fc.Elements(count), lambda o: decay(o, diffusion or 1.0)
            return compiled(make, ORDER, rtol=target, method=fc.Laplace(), grid=grid)

        # The error falls as the fourth power of the cells, so one cheap run gives their number.
        needed = 64 * (error_of(theirs(64), exact) / (0.9 * target)) ** 0.25
        cells = 8 * int(np.ceil(needed / 8))
        points, run = first_within(target, exact, lambda n, c=cells: theirs(c, n), range(8, 12))
        count, tuned = first_within(target, exact, ours, counts)
        runs = {f"SciPy, {cells} cells, {points} points": run, f"Elements({count})": tuned}
        race(runs | {"the solver's own elements": ours(None)}, exact)


def against_diffrax(options):
    """Allen–Cahn at order 1 on a square, to 1e-6"""
    target, exact = 1e-3 if options.quick else 1e-6, rival.front_by_sines()
    probe = error_of(rival.front_by_diffrax(32, diffrax.Tsit5(), 1e-9), exact)
    cells = 8 * int(np.ceil(32 * (probe / (0.9 * target)) ** 0.25 / 8))
    theirs = {}
    for solver in (diffrax.Heun(), diffrax.Bosh3(), diffrax.Tsit5()):

        def make(tolerance, solver=solver):
            return rival.front_by_diffrax(cells, solver, tolerance)

        tolerance, run = first_within(target, exact, make, target * 0.1 ** np.arange(4))
        theirs[f"{type(solver).__name__}, {cells} cells, tolerance {tolerance:.0e}"] = run
    ranked = np.argsort(best_times(*theirs.values(), seconds=0))
    runs = dict(list(theirs.items())[k] for k in ranked)
    # It would need hours for the target, so this is a bound.
    cells = 32 if options.quick else 256
    runs[f"py-pde, {cells} cells"] = rival.front_by_py_pde(cells)

    def named(setting):
        return compiled(
            front, 1.0, grid=fc.Elements(setting[0]), nt=setting[1], method=fc.Radau(1.0)
        )

    setting, run = first_within(target, exact, named, [(2, 16), (3, 16), (3, 24), (4, 24), (4, 40)])
    runs["Elements({}), nt = {}".format(*setting)] = run
    runs["Elements(4), to the tolerance"] = compiled(front, 1.0, rtol=target, grid=fc.Elements(4))
    race(runs | {"the solver's own elements": compiled(front, 1.0, rtol=target)}, exact)


def one_size(method, count):
    """Print the seconds of a compiled solve and the peak memory. It needs a process of its own."""
    choices = {
        "laplace": {"rtol": 1e-8, "method": fc.Laplace()},
        "radau": {"nt": 2, "method": fc.Radau()},
    }
    diffusion = rival.varying if method == "radau" else 1.0
    grid = fc.Elements(edges=np.linspace(0, 1, count + 1))
    solve = jax.jit(
        lambda o: fc.solve(decay(o, diffusion), ts=[1.0], grid=grid, **OUTPUT, **choices[method])
    )
    program, began = solve.lower(ORDER).compile(), time.perf_counter()
    assert program(ORDER).ok
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([seconds, peak / (1e9 if sys.platform == "darwin" else 1e6)]))


def sizes(options):
    """A hundred thousand and a million unknowns: Laplace at constant q, Radau with q 10:1"""
    rows = []
    for method in ("laplace", "radau"):
        for count in (2, 6) if options.quick else (26, 84):
            line = [sys.executable, "-m", __name__, method, str(count)]
            seconds, gigabytes = json.loads(
                subprocess.check_output([sys.executable, "-c", RELAY, *line])
            )
            rows.append(
                (method, f"{(12 * count + 1) ** 2:,}", f"{seconds:.2f}", f"{gigabytes:.2f}")
            )
    print(
        format_table(dict(zip(("", "unknowns", "s", "GB"), zip(*rows, strict=True), strict=True)))
    )


def gradients(options):
    """The gradient in the order on a square, to rtol = 1e-6"""
    cases = {
        "q varying 10:1, Laplace": (lambda o: decay(o, rival.varying), fc.Laplace(), 6),
        "Allen–Cahn at order 0.6, Radau": (lambda o: front(1.0, o), fc.Radau(), 4),
    }
    rows = []
    for name, (make, method, count) in list(cases.items())[: 1 if options.quick else None]:
        choices = {"rtol": 1e-6, "method": method, "grid": fc.Elements(count)}

        def total(order, make=make, choices=choices):
            problem = make(order)
            return fc.solve(problem, ts=[problem.t_final], **OUTPUT, **choices).u.sum()

        runs = [jax.jit(f).lower(ORDER).compile() for f in (total, jax.value_and_grad(total))]
        solve, gradient = best_times(*(lambda run=run: run(ORDER) for run in runs))
        rows.append((name, f"{1e3 * solve:.0f}", f"{gradient / solve:.1f}"))
    heads = ("", "solve ms", "gradient, in solves")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))


# A child starts with its parent's peak memory, so a small process must stand between.
RELAY = "import subprocess, sys; subprocess.run(sys.argv[1:], check=True)"

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    one_size(sys.argv[1], int(sys.argv[2]))

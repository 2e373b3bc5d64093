"""Against a NumPy loop, and against pycaputo."""

import functools
import os
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler

import fcdr_jax as fc

from ..common import GUIDE, MARKERS, best_times, format_table, panels, save
from . import baselines

ORDERS = np.linspace(0.05, 0.95, 256)
TARGET, ORDER = 1e-7, 0.5
GRADINGS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0)
MOST_STEPS = 4096


def timed(run):
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - began


def against_numpy(options):
    """Example 2 over 256 orders, nx = 64, nt = 256, final level only"""
    orders = ORDERS[::16] if options.quick else ORDERS

    def ours():
        return fc.sweep(fc.examples.paper2, orders, 64, 256, ts=[1.0]).u

    mapped = jax.jit(
        jax.vmap(lambda order: fc.solve(fc.examples.paper2(order), 64, 256, ts=[1.0]).u)
    )
    (values, first), (_, first_mapped) = timed(ours), timed(lambda: mapped(orders))
    looped, loop = timed(lambda: [baselines.numpy_two_level(order, 64, 256) for order in orders])
    swept, by_vmap = best_times(ours, lambda: mapped(orders))
    table = {
        "": ["NumPy loop", "jit(vmap(solve))", "sweep"],
        "compile s": ["-", f"{first_mapped - by_vmap:.1f}", f"{first - swept:.1f}"],
        "run ms": [f"{1e3 * seconds:.0f}" for seconds in (loop, by_vmap, swept)],
        "speed-up": [f"{loop / seconds:.0f}" for seconds in (loop, by_vmap, swept)],
    }
    print(format_table(table))
    print(f"They differ by {abs(np.asarray(values)[:, 0, 1:-1] - looped).max():.0e}.")


class Case(NamedTuple):
    """A problem whose solution is amplitude(order) · sin πx at t = 1."""

    make: object
    coefficients: object
    initial: float
    amplitude: object
    nx: int  # leaves most of the target to the error in time

    @property
    def smooth(self):
        return self.initial == 0

    def error(self, order, values):
        shape = np.sin(np.pi * np.arange(1, self.nx) / self.nx) if len(values) > 1 else 1.0
        return abs(np.asarray(values) - self.amplitude(order) * shape).max()

    def ours(self, nt, method):
        solve = jax.jit(lambda o: fc.solve(self.make(o), self.nx, nt, method, ts=[1.0]).u[0, 1:-1])
        return lambda: solve(ORDER)

    def theirs(self, order, nt, grading, *, amplitude_only=False):
        nx = None if amplitude_only else self.nx
        return baselines.pycaputo_trapezoid(self.coefficients, self.initial, order, nx, nt, grading)

    def tuned(self, order):
        """Return pycaputo's best grading, and the steps that its order of convergence asks for."""

        def errors(nt, gradings):
            return [
                self.error(order, self.theirs(order, nt, r, amplitude_only=True)) for r in gradings
            ]

        grading = GRADINGS[int(np.argmin(errors(512, GRADINGS)))]
        nt = 64
        while nt < MOST_STEPS and (error := errors(nt, [grading])[0]) > TARGET:
            nt = min(MOST_STEPS, int(nt * np.clip(np.sqrt(error / TARGET), 1.05, 4)))
        return nt, grading


CASES = {
    "Example 2": Case(fc.examples.paper2, baselines.example_two, 0.0, lambda order: 1.0, 96),
    "Mittag-Leffler decay": Case(
        lambda order: fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x)),
        lambda order, t: (1.0, 0.0, 0.0),
        1.0,
        lambda order: mittag_leffler(-(np.pi**2), order, 1.0).real,
        48,
    ),
}


def curve(case, runs):
    """Return the errors and times of several runs."""
    return np.array([(case.error(ORDER, run()), *best_times(run, seconds=0.3)) for run in runs]).T


def enough_steps(case, method):
    """Return a sweep that meets the target at every order, and its number of steps."""
    for nt in (12, 16, 20, 24, 32, 40, 48, 64)[0 if case.smooth else 4 :]:

        def ours(nt=nt):
            return fc.sweep(case.make, ORDERS, case.nx, nt, method, ts=[1.0]).u[:, 0, 1:-1]

        if max(map(case.error, ORDERS, np.asarray(ours()))) <= TARGET:
            return ours, nt
    raise RuntimeError(f"{method} did not reach {TARGET}")


def sweep_ratios(case, options):
    """Time pycaputo on a few orders and scale up, granting it perfect use of every core."""
    gradings = {"default mesh": None} | ({"grading 3": 3.0} if case.smooth else {})
    runs, steps = zip(*(enough_steps(case, fc.Radau(r)) for r in gradings.values()), strict=True)
    sample = ORDERS[128:129] if options.quick else ORDERS[32::64]
    plans = [functools.partial(case.theirs, order, *case.tuned(order)) for order in sample]
    times = best_times(*runs, *plans, seconds=8)
    theirs = np.mean(times[len(runs) :]) * len(ORDERS) / os.cpu_count()
    return f"256 orders: pycaputo {theirs:.1f} s" + "".join(
        f"\n    Radau ({mesh}, nt = {nt}) {seconds:.3f} s, ratio {theirs / seconds:.0f}"
        for mesh, nt, seconds in zip(gradings, steps, times, strict=False)
    )


def against_pycaputo(options):
    """Time to an error of 1e-7 at t = 1"""
    figure, axes = panels(2, sharey=True)
    steps = [16, 32] if options.quick else [4, 8, 12, 16, 24, 32]
    for (name, case), axis in zip(CASES.items(), axes, strict=True):
        nt, grading = case.tuned(ORDER)
        levels = [64] if options.quick else [16, 128, 1024]
        runs = {
            "Radau": [case.ours(n, fc.Radau()) for n in steps],
            "TwoLevel": [case.ours(n, fc.TwoLevel()) for n in levels],
            "TwoLevel, quadratic": [case.ours(n, fc.TwoLevel("quadratic")) for n in levels],
            "pycaputo": [
                lambda n=nt // d, c=case, r=grading: c.theirs(ORDER, n, r) for d in (16, 4, 1)
            ],
        }
        curves = {label: curve(case, group) for label, group in runs.items()}
        for (label, points), marker in zip(curves.items(), MARKERS, strict=False):
            axis.loglog(*points, marker=marker, ms=4, label=label)
        axis.axvline(TARGET, **GUIDE)
        axis.set(title=f"{name}, λ = {ORDER}", xlabel="largest error at $t$ = 1")
        axis.invert_xaxis()
        enough = np.flatnonzero(curves["Radau"][0] <= TARGET)[0]
        ours, theirs = best_times(runs["Radau"][enough], runs["pycaputo"][-1])
        print(
            f"{name}, nx = {case.nx}\n  λ = {ORDER}: Radau (nt = {steps[enough]}, error "
            f"{curves['Radau'][0, enough]:.1e}) {1e3 * ours:.2f} ms, pycaputo (nt = {nt}, grading "
            f"{grading}, error {curves['pycaputo'][0, -1]:.1e}) {1e3 * theirs:.0f} ms, "
            f"ratio {theirs / ours:.0f}\n  {sweep_ratios(case, options)}",
            flush=True,
        )
    axes[0].set_ylabel("seconds, without compilation")
    axes[0].legend(frameon=False, fontsize="small")
    save(figure, options, "work_precision")

"""How time and memory grow, and what a gradient costs."""

import functools
import time
from typing import NamedTuple

import jax
import numpy as np

import fcdr_jax as fc

from ..common import best_times, format_table

METHODS = {"TwoLevel": fc.TwoLevel(), "Radau": fc.Radau()}


class Compiled(NamedTuple):
    run: object
    seconds: float  # to trace and compile
    megabytes: float  # XLA's working memory


def compile_for(function, argument):
    began = time.perf_counter()
    program = jax.jit(function).lower(argument).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis().temp_size_in_bytes
    return Compiled(functools.partial(program, argument), seconds, memory / 1e6)


def final_sum(make, nx, nt, method):
    return lambda params: fc.solve(make(params), nx, nt, method, ts=[1.0]).u.sum()


def constant_operator(order):
    return fc.examples.paper2(order).replace(diffusion=1.0, reaction=0.5)


def long_runs(options):
    """One long solve with TwoLevel at nx = 64"""
    steps = 1000 if options.quick else 10_000
    cases = [("Example 2", fc.examples.paper2, nt) for nt in (steps, 10 * steps)]
    cases.append(("constant q and g", constant_operator, 10 * steps))
    programs = [compile_for(final_sum(make, 64, nt, fc.TwoLevel()), 0.66) for _, make, nt in cases]
    times = best_times(*(program.run for program in programs), seconds=8)
    table = {
        "problem": [case[0] for case in cases],
        "nt": [case[2] for case in cases],
        "compile s": [f"{program.seconds:.1f}" for program in programs],
        "run s": [f"{seconds:.3f}" for seconds in times],
        "ratio": [f"{seconds / times[0]:.1f}" for seconds in times],
        "memory MB": [f"{program.megabytes:.2f}" for program in programs],
    }
    print(format_table(table))


def with_fields(params):
    """Example 2 with its order, and q, p and u(x, 0) on every node, as parameters."""
    order, fields = params[0], params[1:].reshape(3, -1)
    return fc.examples.paper2(order).replace(
        diffusion=fields[0], velocity=fields[1], initial=fields[2]
    )


def gradients(options):
    """The cost of a gradient of Example 2, in solves"""
    grids = [("TwoLevel", 64, 256), ("TwoLevel", 256, 16_384), ("Radau", 128, 64)]
    rows = []
    for name, nx, nt in grids[:1] if options.quick else grids:
        fields = np.r_[0.66, np.ones(3 * (nx + 1))]
        for make, params in ((fc.examples.paper2, 0.66), (with_fields, fields)):
            loss = final_sum(make, nx, nt, METHODS[name])
            value, gradient = compile_for(loss, params), compile_for(jax.grad(loss), params)
            solve, reverse = best_times(value.run, gradient.run, seconds=5)
            figures = (f"{1e3 * solve:.1f}", f"{reverse / solve:.1f}", f"{gradient.megabytes:.1f}")
            rows.append((name, nx, nt, np.size(params), *figures, f"{gradient.seconds:.1f}"))
    heads = ("method", "nx", "nt", "parameters", "solve ms", "solves", "memory MB", "compile s")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))


def scaling(options):
    """The time for ten times the nodes, steps or batch, as a multiple"""
    rows = []
    for name, method in METHODS.items():
        base = {
            "nx": 100,
            "nt": 200 if name == "TwoLevel" else 40,
            "batch": 8 if options.quick else 128,
        }

        def run(nx, nt, batch, method=method):
            orders = np.linspace(0.05, 0.95, batch)
            return fc.sweep(fc.examples.paper2, orders, nx, nt, method, ts=[1.0]).u

        sizes = [base, *(base | {key: 10 * value} for key, value in base.items())]
        first, *grown = best_times(*(functools.partial(run, **size) for size in sizes), seconds=15)
        grid = ", ".join(f"{key} = {value}" for key, value in base.items())
        rows.append((name, grid, f"{1e3 * first:.0f}", *(f"{t / first:.1f}" for t in grown)))
    heads = ("method", "from", "ms", "nodes", "steps", "batch")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))

"""`jax.vmap(solve)` against `sweep`, in each order of transformations."""

import time

import jax
import numpy as np

import fcdr_jax as fc

from ..common import format_table

GRIDS = {"TwoLevel": (64, 256, fc.TwoLevel()), "Radau": (64, 32, fc.Radau())}


def make_problem(member):
    order, velocity = member
    return fc.examples.paper2(order).replace(velocity=velocity)


def programs(nx, nt, method):
    """Return functions of (orders, velocities): those for u, then those for a loss and gradient."""

    def one(member):
        return fc.solve(make_problem(member), nx, nt, method, ts=[1.0]).u

    def swept(members):
        return fc.sweep(make_problem, members, nx, nt, method, ts=[1.0]).u

    def nested(members):
        u = jax.vmap(jax.vmap(one))(jax.tree.map(lambda part: part.reshape(4, -1), members))
        return u.reshape(-1, *u.shape[2:])

    def with_gradient(solve):
        # The value is asked for too, so that no pass can be left out.
        return jax.value_and_grad(lambda members: (solve(members) ** 2).sum())

    def each_gradient(members):
        values, gradients = jax.vmap(with_gradient(one))(members)
        return values.sum(), gradients

    values = {"sweep": swept, "vmap(solve)": jax.vmap(one), "vmap(vmap(solve))": nested}
    gradients = {
        "grad(sweep)": with_gradient(swept),
        "grad(vmap(solve))": with_gradient(jax.vmap(one)),
        "vmap(grad(solve))": each_gradient,
    }
    return values, gradients


def compare(functions, members, rounds):
    """Return a row for each function, against the first. They take turns, and the least counts."""
    compiled, first = [], []
    for function in functions.values():
        began = time.process_time()
        compiled.append(jax.jit(function).lower(members).compile())
        first.append(time.process_time() - began)
    results = [jax.block_until_ready(run(members)) for run in compiled]
    for result in results[1:]:
        for part, expected in zip(*map(jax.tree.leaves, (result, results[0])), strict=True):
            np.testing.assert_allclose(part, expected, rtol=1e-8, atol=1e-9)
    spent = np.empty((rounds, len(compiled), 2))
    for turn, index in np.ndindex(rounds, len(compiled)):
        began = np.array([time.perf_counter(), time.process_time()])
        jax.block_until_ready(compiled[index](members))
        spent[turn, index] = np.array([time.perf_counter(), time.process_time()]) - began
    least = spent.min(0)
    return [
        (name, f"{setup:.1f}", *(f"{1e3 * t:.0f}" for t in times), *(f"{r:.2f}" for r in ratios))
        for name, setup, times, ratios in zip(
            functions, first, least, least / least[0], strict=True
        )
    ]


def against_sweep(options):
    """Example 2 for many orders and velocities under jit: vmap against sweep"""
    size, rounds = (16, 3) if options.quick else (256, 12)
    members = (np.linspace(0.05, 0.95, size), np.linspace(0.5, 1.5, size))
    rows = []
    for name, (nx, nt, method) in GRIDS.items():
        for functions in programs(*((16, 8) if options.quick else (nx, nt)), method):
            rows += [(name, *row) for row in compare(functions, members, rounds)]
    heads = ("method", "program", "compile CPU s", "ms", "CPU ms", "ratio", "CPU ratio")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))

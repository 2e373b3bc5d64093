"""States that are arrays: a network against Adams's scheme, and finite elements against splu."""

import json
import resource
import subprocess
import sys
import time
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from jax.flatten_util import ravel_pytree
from skfem.models import laplace, mass

import fcdr_jax as fc

from ..common import best_times
from . import operator_baselines as rival
from .planes import RELAY
from .sweeps import print_rows

ORDER = 0.8


def _network(size):
    rng = np.random.default_rng(0)
    inner, outer, starts = rng.normal(size=(3, size, size))
    weights = {"in": inner / size**0.5, "bias": 0.1 * starts[0], "out": outer / size**0.5}
    return weights, jnp.asarray(starts)


def _rate(weights, u):
    return jnp.tanh(u @ weights["in"] + weights["bias"]) @ weights["out"]


def _ours(weights, starts, **choices):
    def rate(u, t):
        return _rate(weights, u)

    problem = fc.Problem(order=ORDER, domain=(), initial=starts, nonlinear=rate)
    return fc.solve(problem, ts=[1.0], **choices).u[0]


def network(options):
    """A network of 64 states in a batch of 64: the gradient of mean u(1)² in its weights"""
    weights, starts = _network(4 if options.quick else 64)

    def compiled(end):
        slope = jax.grad(lambda weights: (end(weights) ** 2).mean())
        return jax.jit(lambda weights: ravel_pytree(slope(weights))[0]).lower(weights).compile()

    def adams(steps):
        return compiled(lambda w: rival.adams(partial(_rate, w), starts, ORDER, steps, 1.25))

    def named(steps):
        return compiled(partial(_ours, starts=starts, nt=steps, method=fc.Radau(grading=3)))

    @cache
    def to_tolerance(rtol):
        return compiled(partial(_ours, starts=starts, rtol=rtol))

    @cache
    def mapped(rtol):
        return compiled(lambda w: jax.vmap(partial(_ours, w, rtol=rtol))(starts))

    exact, rows = to_tolerance(1e-9)(weights), []
    for target, counts, ours in [
        (1e-2, range(8, 33, 2), (1, 2, 3)),
        (1e-5, range(320, 641, 32), range(7, 17)),
    ]:
        entries = {"Adams": (adams, counts), "Radau, nt": (named, ours)}
        if not options.quick:
            entries |= {"rtol": (to_tolerance, [1e-2]), "rtol, vmap": (mapped, [1e-2])}
        found = []
        for name, (make, settings) in entries.items():
            for setting in settings:
                program = make(setting)
                error = np.linalg.norm(program(weights) - exact) / np.linalg.norm(exact)
                if error <= target:
                    break
            found.append((f"{name} {setting:g}", error, program))
        times = best_times(*(partial(program, weights) for *_, program in found))
        for (name, error, program), seconds in zip(found, times, strict=True):
            megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
            figures = f"{1e3 * seconds:.0f}", f"{times[0] / seconds:.2g}", f"{megabytes:.0f}"
            rows.append((f"{target:.0e}", name, f"{error:.0e}", *figures))
        if options.quick:
            break
    print_rows(("target", "solver", "error", "ms", "speed-up", "MB"), rows)


def _l_shape(cells):
    """Return the matrices of linear elements, with so many cells to a unit of length."""
    square = skfem.MeshTri.init_tensor(*[np.linspace(-1, 1, 2 * cells + 1)] * 2)
    mesh = square.remove_elements(square.elements_satisfying(lambda p: (p > 0).all(0)))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    return [form.assemble(basis)[inner][:, inner] for form in (mass, laplace)]


def one_mesh(cells):
    """Print the figures of one mesh. The peak memory needs a process of its own."""
    capacity, stiffness = _l_shape(cells)
    initial = np.ones(capacity.shape[0])
    problem = fc.Problem(
        order=ORDER, domain=(), initial=initial, capacity=capacity, reaction=stiffness
    )
    runs = [
        lambda: fc.solve(problem, ts=[1.0]).u[0],
        partial(rival.talbot, ORDER, capacity, stiffness, initial, 6),
    ]
    fc.solve(problem.replace(initial=0 * initial), ts=[1.0])  # compiles
    figures, results = [], []
    for run in runs:
        began = time.perf_counter()
        results.append(np.asarray(run()))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        figures += [time.perf_counter() - began, peak / (1e9 if sys.platform == "darwin" else 1e6)]
    exact = rival.talbot(ORDER, capacity, stiffness, initial, 12)
    errors = [abs(u - exact).max() / abs(exact).max() for u in results]
    print(json.dumps([len(initial), *figures[:3], *errors]))


def finite_elements(options):
    """Linear elements on an L-shape, u(1) to 1e-6: the default solve, and Talbot's with splu"""
    rows = []
    for cells in (4,) if options.quick else (58, 184):
        line = [sys.executable, "-c", RELAY, sys.executable, "-m", __name__, str(cells)]
        size, ours, gigabytes, theirs, *errors = json.loads(subprocess.check_output(line))
        figures = f"{ours:.2f}", f"{gigabytes:.2f}", f"{errors[0]:.0e}", f"{theirs:.2f}"
        rows.append((f"{size:,}", *figures, f"{errors[1]:.0e}"))
    print_rows(("unknowns", "s", "GB", "error", "splu s", "its error"), rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    one_mesh(int(sys.argv[1]))

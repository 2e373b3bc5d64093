"""Batches to a tolerance, beside scripts that are sized by hand, in processor time."""

import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import COLOURS, MARKERS, best_times, format_table, panels, save
from . import scripts
from .scripts import TS, XS

OUTPUT = {"ts": TS, "xs": XS}
CLOSED = {"left": fc.Neumann(0.0), "right": fc.Neumann(0.0)}


def processor_times(*runs, seconds=6.0):
    return best_times(*runs, seconds=seconds, clock=time.process_time)


def print_rows(heads, rows):
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))), flush=True)


def pulse(m):
    inlet = fc.Dirichlet(lambda t: jnp.where(t < m["r"] / 10, 1.0, 0.0))
    fields = {"diffusion": m["q"], "velocity": m["p"], "left": inlet, "right": fc.Neumann(0.0)}
    return fc.Problem(order=m["order"], **fields)


def bistable(m):
    fields = {"diffusion": m["q"], "initial": lambda x: 0.8 * jnp.cos(jnp.pi * x), **CLOSED}
    return fc.Problem(order=m["order"], nonlinear=lambda u, x, t: m["r"] * (u - u**3), **fields)


def named(make, elements, degree, nt):
    """Return a sweep on a small named grid, for a family that has no script."""
    grid = fc.Elements(elements, degree=degree)

    def run(m):
        method = fc.Radau()
        if make is pulse:
            method = lambda m: fc.Radau(breaks=[m["r"] / 10])  # noqa: E731
        return fc.sweep(make, m, nt=nt, method=method, grid=grid, **OUTPUT).u

    return run


def against_scripts(options):
    """256 coefficient sets at rtol = 1e-6, beside a script or a small named grid"""
    m = scripts.members(8 if options.quick else 256)
    families = scripts.families() | {"pulse": pulse, "bistable": bistable}
    rivals = {name: jax.jit(script) for name, script in scripts.SCRIPTS.items()}
    rivals |= {
        "example2": named(families["example2"], 1, 10, 24),
        "pulse": named(pulse, 3, 10, 128),
        "bistable": named(bistable, 2, 12, 48),
    }
    rows = []
    for name, make in list(families.items())[: 1 if options.quick else None]:
        mapped = jax.jit(jax.vmap(lambda m, make=make: fc.solve(make(m), **OUTPUT).u))
        runs = [
            lambda name=name: rivals[name](m),
            lambda make=make: fc.sweep(make, m, **OUTPUT).u,
            lambda mapped=mapped: mapped(m),
        ][: 2 if options.quick else None]
        if name in scripts.REFERENCES:
            exact = np.asarray(jax.jit(scripts.REFERENCES[name])(m))
        else:
            exact = fc.sweep(make, m, rtol=1e-9, **OUTPUT).u
        errors = [f"{scripts.errors(run(), exact).max():.0e}" for run in runs]
        rival, *own = processor_times(*runs)
        ratios = " and ".join(f"{seconds / rival:.1f}" for seconds in own)
        rows.append((name, f"{1e3 * rival:.0f}", errors[0], max(errors[1:], key=float), ratios))
        jax.clear_caches()
    print_rows(("family", "rival ms", "its error", "ours", "sweep and jit(vmap), in rivals"), rows)


def training(options):
    """A gradient for 8 experiments with a network as the reaction: rtol = 1e-3 and a named grid"""
    draw, width = np.random.default_rng(0), 16
    shapes = ((1, width), (width, width), (width, 1))
    layers = [(draw.normal(size=s) / np.sqrt(s[0]), 0.3 * draw.normal(size=s[1])) for s in shapes]
    heights = np.linspace(0.2, 1.6, 8)

    def step(activation, **choices):
        def network(layers, u):
            hidden = jnp.reshape(u, 1)
            for weights, biases in layers[:-1]:
                hidden = activation(hidden @ weights + biases)
            return (hidden @ layers[-1][0] + layers[-1][1])[0]

        def loss(layers):
            def experiment(height):
                problem = fc.Problem(
                    order=0.7,
                    diffusion=0.1,
                    initial=lambda x: height * scripts.bump(x),
                    nonlinear=lambda u, x, t: network(layers, u),
                    **CLOSED,
                )
                return fc.solve(problem, **OUTPUT, **choices)

            runs = jax.vmap(experiment)(heights)
            return (runs.u**2).mean(), runs.ok.sum()

        gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))
        return lambda: gradient(layers)

    rows = []
    for activation in (jnp.tanh, jax.nn.relu)[: 1 if options.quick else None]:
        runs = step(activation, nx=32, nt=16, method=fc.Radau()), step(activation, rtol=1e-3)
        (_, on_grid), ((_, ok), ours) = (run() for run in runs)
        on_grid, ours = (np.concatenate(jax.tree.leaves(g), None) for g in (on_grid, ours))
        gap = abs(ours - on_grid).max() / abs(on_grid).max()
        grid, own = processor_times(*runs)
        figures = f"{1e3 * grid:.1f}", f"{own / grid:.1f}", int(ok), f"{gap:.0e}"
        rows.append((activation.__name__, *figures))
    print_rows(
        ("", "nx = 32, nt = 16: ms", "rtol = 1e-3, in those", "OK", "gradients differ"), rows
    )


def by_diffrax(tolerance, degree):
    """Return `fisher` at order 1 by Kvaerno5, on the one element that the script has."""
    x, weights, slope, read = scripts.lobatto(degree)
    stiffness = (slope.T * weights) @ slope / weights[:, None]

    def solve(m):
        term = diffrax.ODETerm(lambda t, u, _: m["r"] * u * (1 - u) - m["q"] * (stiffness @ u))
        steps = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        options = {"saveat": diffrax.SaveAt(ts=TS), "stepsize_controller": steps, "max_steps": None}
        start = scripts.bump(x)
        return (
            diffrax.diffeqsolve(term, diffrax.Kvaerno5(), 0, 1, None, start, **options).ys @ read.T
        )

    return jax.jit(jax.vmap(solve))


def work_precision(options):
    """Error against time for 64 Fisher equations, beside L1 and, at order 1, vmap of Diffrax"""
    fractional, fisher = scripts.members(8 if options.quick else 64), scripts.families()["fisher"]
    ordinary = {name: values for name, values in fractional.items() if name != "order"}
    rtols = 10.0 ** -np.arange(2, 4 if options.quick else 10)
    grids = [(32, 32), (32, 128), (64, 512), (64, 2048)][: 1 if options.quick else None]
    degrees = [8, 10, 12, 14, 18, 20, 24, 28]

    def ours(make, m):
        return [lambda rtol=rtol: fc.sweep(make, m, rtol=rtol, **OUTPUT).u for rtol in rtols]

    def l1(grid):
        run = jax.jit(lambda m: scripts.l1(m, *grid))
        return lambda: run(fractional)

    theirs = [by_diffrax(*setting) for setting in zip(rtols, degrees, strict=False)]
    races = {
        "orders from 0.3 to 0.95": (
            jax.jit(scripts.REFERENCES["fisher"])(fractional),
            {"sweep": ours(fisher, fractional), "L1 script": list(map(l1, grids))},
        ),
        "order 1": (
            by_diffrax(1e-11, 30)(ordinary),
            {
                "sweep": ours(lambda m: fisher(m | {"order": 1.0}), ordinary),
                "vmap of Diffrax": [lambda run=run: run(ordinary) for run in theirs],
            },
        ),
    }
    figure, axes = panels(2)
    rows = []
    for ax, (title, (exact, curves)) in zip(axes, races.items(), strict=True):
        for (name, runs), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
            errors = [scripts.errors(run(), np.asarray(exact)).max() for run in runs]
            times = 1e3 * np.array(processor_times(*runs, seconds=0))
            ax.loglog(times, errors, color=colour, marker=marker, label=name)
            rows += [
                (title, name, f"{e:.0e}", f"{t:.0f}") for e, t in zip(errors, times, strict=True)
            ]
        ax.set(title=title, xlabel="processor time (ms)", ylabel="largest error / largest $|u|$")
        ax.legend(frameon=False)
    print_rows(("problems", "solver", "error", "ms"), rows)
    save(figure, options, "batch_precision")

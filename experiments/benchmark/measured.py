"""What quantities and arrays cost, beside the same solves without them, in processor time."""

import math
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .. import random_fields
from . import scripts
from .sweeps import OUTPUT, print_rows, processor_times


def quantities(options):
    """256 coefficient sets at rtol = 1e-6: three quantities, in sweeps without any"""
    members, families = scripts.members(8 if options.quick else 256), scripts.families()
    at_outputs = {"mass": fc.Integral(), "flow": fc.Outflow("left"), "slope": fc.Slope()}
    choices = {
        "Integral, Outflow, Slope": at_outputs,
        "Mean, two Outflows integrated": {
            "level": fc.Mean(),
            **{side: fc.Outflow(side, integrated=1.0) for side in ("left", "right")},
        },
        "Integral, Outflow, Crossing": at_outputs | {"slope": fc.Crossing(0.3, 0.35)},
    }
    rows = []
    for name in ("column", "fisher")[: 1 if options.quick else None]:

        def run(members, observe=None, name=name):
            return fc.sweep(families[name], members, observe=observe, **OUTPUT)

        for label, observe in list(choices.items())[: 1 if options.quick else None]:
            result = run(members, observe)
            is_finer = np.asarray(result.stats["elements"] > run(members).stats["elements"])
            # Copies of the others take the places of those that need a finer grid.
            alike = jax.tree.map(lambda a, k=is_finer: np.resize(a[~k], a.shape), members)
            runs = [partial(run, m, o) for m in (members, alike) for o in (None, observe)]
            times = processor_times(*runs, seconds=2.0)
            ratios = [f"{times[k + 1] / times[k]:.2f}" for k in (0, 2)]
            rows.append((name, label, int(result.ok.sum()), ratios[0], is_finer.sum(), ratios[1]))
        jax.clear_caches()
    print_rows(("family", "quantities", "OK", "ratio", "on more elements", "without those"), rows)


def _fields(member, *place):
    """Return q and the initial data, of four modes on each axis."""
    waves = sum(jnp.cos(jnp.pi * jnp.arange(1, 5) * x[..., None]) @ member["c"] for x in place)
    envelope = math.prod(jnp.sin(jnp.pi * x) for x in place)
    return member["q"] * jnp.exp(waves), envelope * (1 + member["p"] * place[0])


def _as_formulas(member, domain):
    return fc.Problem(
        order=member["order"],
        domain=domain,
        diffusion=lambda *at: _fields(member, *at[:-1])[0],
        initial=lambda *at: _fields(member, *at)[1],
    )


def _as_samples(member, domain):
    q, initial = fc.Samples(member["of_q"]), fc.Samples(member["of_u"])
    return fc.Problem(order=member["order"], domain=domain, diffusion=q, initial=initial)


def _by_interp(member, domain):
    nodes = np.linspace(0, 1, len(member["of_q"]))
    return fc.Problem(
        order=member["order"],
        diffusion=lambda x, t: jnp.interp(x, nodes, member["of_q"]),
        initial=lambda x: jnp.interp(x, nodes, member["of_u"]),
    )


def samples(options):
    """q and the initial data as samples at rtol = 1e-3, in solves with the same formulas"""
    cases = [
        ("257 Samples", _as_samples, 1),
        ("jnp.interp", _by_interp, 1),
        ("64 × 64", _as_samples, 2),
    ]
    rows = []
    for label, make, axes in cases[: 1 if options.quick else None]:
        members = scripts.members(8 if options.quick or axes > 1 else 256)
        grid = np.meshgrid(*[np.linspace(0, 1, 257 if axes == 1 else 64)] * axes, indexing="ij")
        members["of_q"], members["of_u"] = jax.vmap(lambda m, grid=grid: _fields(m, *grid))(members)
        domain, asked = ((0.0, 1.0),) * axes, {"rtol": 1e-3, "method": fc.Laplace(), **OUTPUT}

        def swept(make, members=members, domain=domain, asked=asked):
            return lambda: fc.sweep(lambda m: make(m, domain), members, **asked)

        def mapped(make, domain=domain, asked=asked):
            return jax.vmap(lambda m: fc.solve(make(m, domain), **asked))

        runs = [swept(_as_formulas), swept(make)]
        if not options.quick:
            solve = mapped(make)
            slope = jax.grad(lambda m, solve=solve: (solve(m).u ** 2).sum())
            jitted = map(jax.jit, (mapped(_as_formulas), mapped(make), slope))
            runs += [lambda f=f, members=members: f(members) for f in jitted]
        formulas, sampled = (run() for run in runs[:2])
        gap = abs(sampled.u - formulas.u).max() / abs(formulas.u).max()
        times = processor_times(*runs)
        ratios = [f"{times[k + 1] / times[k]:.1f}" if k + 1 < len(times) else "" for k in (0, 2, 3)]
        rows.append((label, f"{1e3 * times[0]:.0f}", *ratios, int(sampled.ok.sum()), f"{gap:.0e}"))
        jax.clear_caches()
    heads = ("data", "formulas ms", "sweep", "jit(vmap)", "gradient, in solves", "OK", "differ")
    print_rows(heads, rows)


def training_set(options):
    """10,000 random fields and their solutions, written to a store"""
    fields = random_fields.draw(16 if options.quick else 10_000)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for label in ("with compiling", "again"):
            began, store = time.perf_counter(), Path(folder, f"{len(rows)}.zarr")
            count = random_fields.write(store, fields)
            seconds, ok = (
                time.perf_counter() - began,
                int((fc.read_result(store).status == 0).sum()),
            )
            rows.append((label, f"{seconds:.1f}", f"{count / seconds:.0f}", ok))
    print_rows(("run", "seconds", "members a second", "OK"), rows)

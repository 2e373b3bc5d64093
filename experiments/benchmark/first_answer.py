"""Time the first call beside Diffrax's, in fresh processes with no compilation cache."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import format_table, start
from ..gallery import column, fisher
from . import scripts

ROUNDS = 3
FAMILIES = scripts.families()
EVENTS = {"lowering": "jaxpr_to_mlir_module_duration", "XLA": "backend_compile_duration"}


def kvaerno():
    """The heat equation with 63 unknowns, as a function of its diffusivity."""
    import diffrax

    initial = np.sin(np.pi * np.linspace(0, 1, 65)[1:-1])

    def rate(t, u, diffusion):
        return diffusion * 64**2 * jnp.diff(jnp.pad(u, 1), 2)

    def solve(diffusion):
        term, steps = diffrax.ODETerm(rate), diffrax.PIDController(rtol=1e-6, atol=1e-9)
        options = {"args": diffusion, "stepsize_controller": steps}
        return diffrax.diffeqsolve(term, diffrax.Kvaerno5(), 0.0, 1.0, None, initial, **options).ys

    return jax.jit(solve)


def ours(make_problem, **options):
    return lambda: lambda order: fc.solve(make_problem(order), **options).u


def of_family(name):
    member = {key: values[0] for key, values in scripts.members(1).items()}
    return ours(
        lambda order: FAMILIES[name](member | {"order": order}), ts=scripts.TS, xs=scripts.XS
    )


def gradient(prepare):
    def prepared():
        solve = prepare()
        return jax.jit(jax.grad(lambda number: solve(number).sum()))

    return prepared


class Case(NamedTuple):
    """`prepare` imports what it needs, and returns the function of one number that is timed."""

    prepare: Callable
    rival: str = "Kvaerno5"
    quick: bool = False


RADAU = ours(fc.examples.paper2, nx=64, nt=32, method=fc.Radau())
CASES = {
    "Kvaerno5": Case(kvaerno, quick=True),
    "Example 2, Radau": Case(RADAU, quick=True),
    "Layered column, rtol = 1e-6": Case(ours(column, rtol=1e-6)),
    "Fisher front, rtol = 1e-6": Case(ours(fisher, rtol=1e-6)),
    **{f"{name}, rtol = 1e-6": Case(of_family(name)) for name in FAMILIES},
    "Kvaerno5, gradient": Case(gradient(kvaerno), "Kvaerno5, gradient"),
    "Example 2, Radau, gradient": Case(gradient(RADAU), "Kvaerno5, gradient"),
    **{
        f"{name}, gradient": Case(gradient(of_family(name)), "Kvaerno5, gradient")
        for name in ("column", "fisher")
    },
}


def first_call(name):
    """Return the seconds that this process takes for a case, and those of its phases."""
    function, spent = CASES[name].prepare(), Counter()
    jax.devices()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: spent.update({event.rpartition("/")[2]: seconds})
    )
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function(0.5))
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    assert np.isfinite(result).all()
    phases = {phase: spent[event] for phase, event in EVENTS.items()}
    return {
        "seconds": wall,
        "processor": processor,
        "tracing": wall - sum(phases.values()),
    } | phases


def in_fresh_process(name):
    line = [sys.executable, "-m", __spec__.name, "--case", name]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(line, env=settings, cwd=Path(__file__).parents[2]))


def against_diffrax(options):
    """From the first call to the result, without imports: the least of several fresh processes"""
    names = [name for name, case in CASES.items() if case.quick or not options.quick]
    # The cases take turns, so a busy spell slows them all alike.
    rounds = [list(map(in_fresh_process, names)) for _ in range(1 if options.quick else ROUNDS)]
    best = {
        name: min(runs, key=lambda run: run["seconds"])
        for name, *runs in zip(names, *rounds, strict=True)
    }
    columns = {key: [f"{run[key]:.2f}" for run in best.values()] for key in best[names[0]]}
    for title, key in (("ratio", "seconds"), ("processor ratio", "processor")):
        columns[title] = [f"{best[n][key] / best[CASES[n].rival][key]:.2f}" for n in names]
    print(format_table({"case": names, **columns}))


def main(arguments=None):
    def add_options(parser):
        parser.add_argument("--case", choices=CASES, help="time only this one, in this process")

    options = start(__doc__, arguments, add_options)
    if options.case:
        print(json.dumps(first_call(options.case)))
    else:
        against_diffrax(options)


if __name__ == "__main__":
    main()

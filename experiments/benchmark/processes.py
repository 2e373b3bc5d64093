"""The command as a whole, in fresh processes."""

import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fcdr_jax

from ..common import format_table

PROBLEMS = Path(__file__).parents[1] / "problems"
PROBLEM = PROBLEMS / "paper2.toml"
TRACER = "fit synthetic_slug.csv --distance 30 --inlet slug"
REPEATED = {
    "solve, named grid and its estimate": "solve paper2.toml",
    "fit, one model": f"{TRACER} --model caputo",
    "solve, to a tolerance": "solve decay.toml",
    "solve, a layer and a pulse": "solve column.toml",
    "fit, all models": TRACER,
    "fit, a problem file": "fit {folder}/sensor.txt --problem decay.toml --free order,amplitude "
    "--distance 0.5",
    "sweep, 16 orders": "sweep paper2.toml --vary order=0.1:0.9:16 --ts 1",
    "converge": "converge paper2.toml",
}


# A child starts with its parent's peak memory, so a small process must stand between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(folder, *arguments):
    """Return the seconds, the peak memory in MB and the summary of one sweep."""
    line = [sys.executable, "-m", "fcdr_jax", "sweep", PROBLEM, "--ts", "1", "--json", *arguments]
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", LAUNCHER, *line], env=settings)
    seconds = time.perf_counter() - began
    summary, peak = output.rsplit(maxsplit=1)
    return seconds, int(peak) / (1e6 if sys.platform == "darwin" else 1e3), json.loads(summary)


def timed(folder, *arguments):
    """Return the seconds on the clock and on the processor that one Python process takes."""

    def clocks():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])

    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
    began = clocks()
    subprocess.run(
        [sys.executable, *arguments], env=settings, cwd=PROBLEMS, check=True, capture_output=True
    )
    return clocks() - began


def fcdr(folder, line):
    return timed(folder, "-m", "fcdr_jax", *(word.format(folder=folder) for word in line.split()))


def compile_sources():
    compileall.compile_dir(Path(fcdr_jax.__file__).parent, quiet=1)  # as pip does on installing


def print_ratios(label, rows):
    """`rows` maps a name to the clock and processor times of two processes."""
    columns = {"": list(rows)}
    for index, unit in enumerate(("clock", "processor")):
        pairs = [(top[index], bottom[index]) for top, bottom in rows.values()]
        columns[f"{label}, {unit} s"] = [f"{a:.2f} / {b:.2f} = {a / b:.2f}" for a, b in pairs]
    print(format_table(columns))


def repeats(options):
    """A repeated command, against starting Python and importing jax and scipy.optimize"""
    compile_sources()
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        t = np.linspace(0.02, 1, 30)
        u = 3 * fcdr_jax.mittag_leffler(-(np.pi**2) * t**0.7, 0.7) + 1e-3 * (-1) ** np.arange(30)
        np.savetxt(Path(folder, "sensor.txt"), np.c_[t, u], header="t u", comments="")
        for name, line in list(REPEATED.items())[: 2 if options.quick else None]:
            fcdr(folder, line)
            rounds = [
                (fcdr(folder, line), timed(folder, "-c", "import jax, scipy.optimize"))
                for _ in range(1 if options.quick else 3)
            ]
            rows[name] = np.min(rounds, 0)
    print_ratios("command / imports", rows)


def all_models(options):
    """`fcdr fit` with all its models, against the caputo model alone"""
    compile_sources()
    rounds = []
    for _ in range(1 if options.quick else 3):
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            runs = ((first, TRACER), (second, f"{TRACER} --model caputo"))
            rounds.append([[fcdr(*run) for run in runs] for _ in range(2)])
    print_ratios("all / one", dict(zip(("first", "repeated"), np.min(rounds, 0), strict=True)))


def long_record(options):
    """`fcdr fit` with all its models from a cold start, on 7,000 readings against 60"""
    compile_sources()
    rounds = []
    for _ in range(1 if options.quick else 2):
        rounds.append([])
        for count in (7000, 60):
            t = np.linspace(0, 1500, count + 1)[1:]
            curve = fcdr_jax.breakthrough(t, 60, order=0.9, velocity=0.25, diffusion=0.1, mass=3e4)
            noise = np.random.default_rng(0).normal(size=count)
            with tempfile.TemporaryDirectory() as folder:
                np.savetxt(Path(folder, "logger.txt"), np.c_[t, 140 + curve + 0.3 * noise])
                line = "fit {folder}/logger.txt --distance 60 --inlet slug --background fit"
                rounds[-1].append(fcdr(folder, line))
    print_ratios("7,000 / 60", {"first": np.min(rounds, 0)})


def cache(options):
    """The command for 256 orders, with an empty and with a filled compilation cache"""
    compile_sources()
    rounds = []
    for _ in range(1 if options.quick else 5):
        with tempfile.TemporaryDirectory() as folder:
            runs = [command(folder, "--vary", "order=0.05:0.95:256") for _ in range(2)]
        rounds.append([[seconds, summary["seconds"]] for seconds, _, summary in runs])
    for name, (cold, warm) in zip(("whole process", "the sweep"), np.min(rounds, 0).T, strict=True):
        print(f"{name}: first {cold:.1f} s, repeated {warm:.1f} s, ratio {cold / warm:.1f}")


def large_sweep(options):
    """Many problems into one Zarr store, nx = 64, nt = 256, final level only"""
    count = 2000 if options.quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder, "sweep.zarr"))
        seconds, peak, summary = command(
            folder, "--vary", f"order=0.05:0.95:{count}", "--out", store
        )
    print(f"{summary['ok']:,} of {count:,} solved in {seconds:.0f} s, peak memory {peak:.0f} MB")

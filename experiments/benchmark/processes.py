"""The command as a whole, in fresh processes."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fcdr_jax

PROBLEM = Path(__file__).parents[1] / "problems" / "paper2.toml"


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


def cache(options):
    """The command for 256 orders, with an empty and with a filled compilation cache"""
    compileall.compile_dir(Path(fcdr_jax.__file__).parent, quiet=1)  # as pip does on installing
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

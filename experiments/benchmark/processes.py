"""The command as a whole, in fresh processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROBLEM = Path(__file__).parents[1] / "problems" / "paper2.toml"


def command(folder, *arguments):
    """Return the seconds, the peak memory in MB and the summary of one sweep."""
    line = [sys.executable, "-m", "fcdr_jax", "sweep", str(PROBLEM), "--ts", "1", "--json"]
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
    began = time.perf_counter()
    with subprocess.Popen([*line, *arguments], env=settings, stdout=subprocess.PIPE) as process:
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - began, peak, summary


def cache(options):
    """The whole command for 256 orders, with an empty and with a filled compilation cache"""
    pairs = []
    for _ in range(1 if options.quick else 3):
        with tempfile.TemporaryDirectory() as folder:
            pairs.append([command(folder, "--vary", "order=0.05:0.95:256")[0] for _ in range(2)])
    cold, warm = map(min, zip(*pairs, strict=True))
    print(f"first {cold:.1f} s, repeated {warm:.1f} s, ratio {cold / warm:.1f}")


def large_sweep(options):
    """Many problems into one Zarr store, nx = 64, nt = 256, final level only"""
    count = 2000 if options.quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder, "sweep.zarr"))
        seconds, peak, summary = command(
            folder, "--vary", f"order=0.05:0.95:{count}", "--out", store
        )
    print(f"{summary['ok']:,} of {count:,} solved in {seconds:.0f} s, peak memory {peak:.0f} MB")

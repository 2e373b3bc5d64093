"""What the scripts share: their options, their look and their clock."""

import argparse
import time
from pathlib import Path

import jax

from fcdr_jax._display.table import format_table
from fcdr_jax._plots.style import COLOURS, GUIDE, MARKERS, panels

__all__ = ["COLOURS", "GUIDE", "MARKERS", "best_times", "format_table", "panels", "save", "start"]


def start(description, arguments=None, add_options=lambda parser: None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for figures")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    add_options(parser)
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return options


def save(figure, options, name):
    figure.savefig(options.out / f"{name}.png", dpi=110)
    print(f"Wrote {options.out / name}.png")


def best_times(*runs, seconds=3.0, clock=time.perf_counter):
    """Return each run's least time. They take turns, so a busy spell slows them all alike."""
    best, began, rounds = [float("inf")] * len(runs), time.perf_counter(), 0
    while rounds < 3 or time.perf_counter() - began < seconds:
        for index, run in enumerate(runs):
            tick = clock()
            jax.block_until_ready(run())
            best[index] = min(best[index], clock() - tick)
        rounds += 1
    return best

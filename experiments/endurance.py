"""Make many different solves in one process, and watch its memory and its memory mappings.

Each solve has a formula of its own, and so compiles. Linux ends a process at 65,530 mappings.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .common import format_table, start


def problem(index):
    """Every other one is nonlinear, and no two have the same powers."""
    return fc.Problem(
        order=0.7,
        diffusion=0.1,
        initial=lambda x: jnp.sin(np.pi * x) ** (1 + index % 10),
        source=lambda x, t: x ** (1 + index // 10),
        nonlinear=(lambda u, x, t: u * (1 - u)) if index % 2 else None,
    )


def footprint():
    """Return the resident megabytes and the number of mappings."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    mappings = len(Path("/proc/self/maps").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) // 1024, mappings


def main(arguments=None):
    options = start(__doc__, arguments)
    count, every = (1, 1) if options.quick else (100, 10)
    rows, solved = [], 0
    for index in range(count):
        solved += int(fc.solve(problem(index), ts=np.linspace(0.1, 1, 1 + index), rtol=1e-4).ok)
        if (index + 1) % every == 0:
            rows.append((index + 1, solved, *footprint()))
    columns = dict(zip(("solves", "OK", "megabytes", "mappings"), np.transpose(rows), strict=True))
    print(format_table(columns))
    return columns


if __name__ == "__main__":
    main()

"""Systems of many alike parts."""

import json
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .sweeps import print_rows


def chain(count, kind):
    """Each part decays into the next. In a `loop` some of it returns."""
    rates, names = np.linspace(1, 2, count), [f"part{index}" for index in range(count)]
    blank, start = fc.Problem(order=0.8, domain=()), 1.0
    if "line" in kind:
        blank, start = (
            fc.Problem(order=0.8, diffusion=0.05, velocity=0.3),
            lambda x: jnp.sin(jnp.pi * x),
        )
    parts = {name: blank.replace(reaction=rate) for name, rate in zip(names, rates, strict=True)}
    parts[names[0]] = parts[names[0]].replace(initial=start)

    def births(u, *_):
        made = {names[k + 1]: rates[k] * u[names[k]] for k in range(count - 1)}
        if "loop" in kind:
            made[names[0]] = rates[-1] * u[names[-1]]
        return made

    return fc.System(parts, births)


def one_chain(count, kind):
    """Print the seconds of the first answer and of the second, which needs a new process."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        solution = fc.solve(chain(count, kind), ts=[0.5, 1.0])
        assert solution.ok
        seconds.append(time.perf_counter() - began)
    print(json.dumps([*seconds, int(solution.stats["steps"])]))


def chains(options):
    """A decay chain to the default tolerance: the first answer, and the next"""
    sizes = {
        "no space": (5, 50, 200),
        "line": (5, 15, 50),
        "no space, loop": (200,),
        "line, loop": (15,),
    }
    rows = []
    for kind, counts in ({"no space": (5,)} if options.quick else sizes).items():
        for count in counts:
            line = [sys.executable, "-m", __name__, str(count), kind]
            first, second, steps = json.loads(subprocess.check_output(line))
            rows.append((kind, count, f"{first:.1f}", f"{second:.2f}", steps))
    print_rows(("", "parts", "first s", "next s", "steps"), rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    one_chain(int(sys.argv[1]), sys.argv[2])

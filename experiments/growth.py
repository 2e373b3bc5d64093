"""Count how often a named grid reports UNRESOLVED_GROWTH, by how wrong its result is.

The problems are seeded bistable and logistic ones of every order. The reference is a solve to a
tolerance, which shares neither the steps nor the nodes of the grids.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .common import format_table, start

GRIDS = ((64, 32), (64, 8), (128, 128))  # nx and nt
ACCURATE, WRONG = 1e-3, 0.1  # errors, as shares of the largest |u|
SHARES = np.array([0.25, 0.5, 1.0])  # of the time
XS = np.linspace(0, 1, 65)


def members(count, seed):
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    return {
        "order": np.minimum(rng.uniform(0.05, 1.05, count), 1.0),
        "rate": decades(1, 50),
        "q": decades(3e-3, 0.3),
        "end": decades(0.5, 20),
        "height": decades(1e-4, 1),
        "waves": rng.normal(size=(count, 3)) / [1, 1.5, 2],
        "is_bistable": np.arange(count) % 3 > 0,
        "threshold": np.where(rng.random(count) < 0.5, 0.0, rng.uniform(-0.5, 0.5, count)),
        "is_closed": rng.random(count) < 0.5,
    }


def problem(m):
    def initial(x):
        phases = np.pi * x * np.arange(1, 4)
        shape = m["waves"] @ jnp.where(m["is_closed"], jnp.cos(phases), jnp.sin(phases))
        return m["height"] * jnp.where(m["is_bistable"], shape, shape**2)

    def reaction(u, x, t):
        wells = (u - m["threshold"]) * (1 - u**2)
        return m["rate"] * jnp.where(m["is_bistable"], wells, u * (1 - u))

    wall = fc.Robin(1.0 - m["is_closed"], 1.0 * m["is_closed"], 0.0)
    return fc.Problem(
        order=m["order"],
        diffusion=m["q"],
        nonlinear=reaction,
        initial=initial,
        left=wall,
        right=wall,
        t_final=m["end"],
    )


def outcomes(count, seed, grids=GRIDS):
    """Return the errors and the statuses of the results that have values and a reference."""
    params, outputs = members(count, seed), {"ts": lambda m: m["end"] * SHARES, "xs": XS}
    with warnings.catch_warnings(action="ignore"):  # the statuses say the same
        truth = jax.device_get(fc.sweep(problem, params, rtol=1e-5, **outputs))
        runs = [fc.sweep(problem, params, *grid, fc.Radau(), **outputs) for grid in grids]
    u, status = np.array([run.u for run in runs]), np.array([run.status for run in runs])
    errors = abs(u - truth.u).max((2, 3)) / abs(truth.u).max((1, 2))
    known = truth.ok & np.isfinite(errors)
    return errors[known], status[known]


def main(arguments=None):
    options = start(__doc__, arguments)
    errors, status = outcomes(*((48, 0, GRIDS[:1]) if options.quick else (400, 0)))
    kinds = {
        f"within {ACCURATE:g}": errors <= ACCURATE,
        "between": (errors > ACCURATE) & (errors <= WRONG),
        f"over {WRONG:.0%} wrong": errors > WRONG,
    }
    flagged = status == fc.Status.UNRESOLVED_GROWTH
    columns = {
        "error": list(kinds),
        "results": [kind.sum() for kind in kinds.values()],
        "flagged": [(kind & flagged).sum() for kind in kinds.values()],
    }
    print(format_table(columns))
    return columns


if __name__ == "__main__":
    main()

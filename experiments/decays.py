"""How u relaxes from 1 under memory(u) = −u, for each kind of memory."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .common import panels, save, start

TAILS = {
    "order 1": {"order": 1.0},
    "order 0.6": {"order": 0.6},
    "0.6, tempered": {"order": 0.6, "tempering": 0.01},
    "orders 0.9 and 0.3": {"order": fc.MultiTerm([0.9, 0.3], [0.95, 0.05])},
    "distributed evenly": {"order": fc.Distributed(1.0)},
    "1, with exchange": {"order": 1.0, "exchange": fc.Exchange([0.02], [1.0])},
}
SWINGS = {
    "order 1.3": {"order": 1.3},
    "order 1.8": {"order": 1.8},
    "from 0.6 up to 1.8": {"order": lambda t: 1.8 - 1.2 * jnp.exp(-t / 3)},
}


def relaxed(memory, ts, **start):
    problem = fc.Problem(domain=(), reaction=1.0, initial=1.0, t_final=ts[-1], **memory, **start)
    solution = fc.solve(problem, ts=ts, rtol=1e-8)
    assert solution.ok
    return solution.u


def main(arguments=None):
    options = start(__doc__, arguments)
    figure, (tails, swings) = panels(2, height=3.8)
    ts, count = np.geomspace(1e-2, 1e4, 181), 1 if options.quick else None
    for label, memory in list(TAILS.items())[:count]:
        tails.loglog(ts, np.maximum(relaxed(memory, ts), 1e-7), label=label)
    tails.set(title="Orders up to 1", xlim=(ts[0], ts[-1]), ylim=(1e-5, 1.5))
    ts = np.linspace(0, 20, 181)
    for label, memory in list(SWINGS.items())[:count]:
        swings.plot(ts, relaxed(memory, ts, initial_rate=0.0), label=label)
    swings.set(title="Orders above 1, from rest", xlim=(0, 20))
    for axis, corner in ((tails, "lower left"), (swings, "upper right")):
        axis.set(xlabel="$t$", ylabel="$u$")
        axis.legend(frameon=False, fontsize="small", loc=corner)
    save(figure, options, "decays")


if __name__ == "__main__":
    main()

"""Where the paper's statements about its weights hold, using the solver's own weights."""

import jax
import numpy as np
from scipy.special import gamma

from fcdr_jax._memory.weights import scheme_weights

from ..common import format_table

ORDERS = np.arange(1, 1000) / 1000
HALF_STEPS = 200


def weight_sequences(orders, half_steps, *, quadratic=False):
    """Yield, for n = 1, 2, …, the paper's sequence a as [increment, order], oldest first."""
    compute = jax.jit(scheme_weights, static_argnums=1, static_argnames="quadratic")
    weights = compute(orders, (half_steps + 1) // 2, quadratic=quadratic)
    lags, oldest = (np.asarray(part) * gamma(2 - orders) for part in weights)
    for n in range(1, half_steps + 1):
        yield np.vstack([oldest[n - 1], lags[: n - 1][::-1]])


def statements(orders=ORDERS):
    """Return whether each statement holds at every half step, for each order."""
    alpha = 1 - orders
    holds = {}

    def record(name, truth):
        holds[name] = holds.get(name, True) & truth

    for n, a in enumerate(weight_sequences(orders, HALF_STEPS), start=1):
        if n > 1:
            name = "condition (122b)" if n % 2 else "condition (122d)"
            record(name, 4 * alpha**2 - (1 + 4 * alpha) * (a[-1] / a[-2] - 1) <= 0)
        if n > 2:
            distance = np.arange(n)[::-1, None] / 2 + alpha
            bound = (2 - 3 * orders) * alpha / (2 * (2 - orders)) * distance**-orders
            record("positive, Lemma l6", (a > 0).all(0))
            record("increasing, Lemma l6", (np.diff(a, axis=0) > 0).all(0))
            record("above the bound, Lemma l6", (a > bound).all(0))
    return holds


def ranges(holds):
    """Return the runs of orders where a statement holds, as (first, last)."""
    edges = np.flatnonzero(np.diff(np.r_[0, holds, 0])).reshape(-1, 2)
    return [(float(ORDERS[first]), float(ORDERS[last - 1])) for first, last in edges]


def run():
    found = {name: ranges(holds) for name, holds in statements().items()}
    spans = [", ".join(f"{first:g} to {last:g}" for first, last in runs) for runs in found.values()]
    print(
        f"\nOver {HALF_STEPS} half steps\n"
        + format_table({"statement": list(found), "holds for λ": spans})
    )
    return found

"""The Riemann–Liouville integrals in time of what flows out, step by step beside a march.

The integral of order α < 1 of a signal has the Caputo kernel of order 1 − α, so it is the memory
term of that order for a function whose rate is the signal. From order 1 on, the signal is
integrated once in the ordinary way first. With the march's own tableau this undoes the march's
memory term exactly, so the mass that has left balances, even through a singular start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import combine, mix
from .._jax.shapes import ByLane, Float
from .._jax.tracing import as_real, epsilon
from .._memory.kernel import Resolution
from .._memory.power import Power
from .tableau import Tableau

BySignal = Float[Array, "signal lane"]


class Passed(NamedTuple):
    """The integrals so far, the ordinary ones, and the modes of their kernels."""

    last: BySignal
    total: BySignal | None = None
    modes: Float[Array, "mode signal lane"] | None = None


class Integrator:
    """`orders` lie in [0, 2], or are None if all are 0. The signals are then passed through."""

    def __init__(
        self, tableau: Tableau, orders: BySignal | None, horizon: ByLane, resolution: Resolution
    ) -> None:
        self._tableau, self._integrates = tableau, orders is not None
        if orders is None:
            return
        self._takes_total = orders >= 1
        order = 1 + self._takes_total - orders
        # The modes of order 0 are a limit, and close to it they keep their derivative.
        self._kernel = Power(order + lax.stop_gradient(jnp.maximum(epsilon() ** 0.7 - order, 0)))
        rates, weights = self._kernel.modes(horizon, resolution)
        self._rates, self._weights = rates.T[:, None], jnp.moveaxis(weights, -1, 0)

    def start(self, initial: BySignal) -> Passed:
        last = jnp.where(jnp.isfinite(initial), initial, 0.0)
        if not self._integrates:
            return Passed(last)
        return Passed(last, jnp.zeros_like(last), jnp.zeros((len(self._rates), *last.shape)))

    def step(
        self, passed: Passed, size: ByLane, signal: Float[Array, "stage signal lane"]
    ) -> tuple[Float[Array, "level signal lane"], Passed]:
        """Return the integrals at the levels of a step, given the signals at its stages."""
        tableau, (last, total, modes) = self._tableau, passed
        signal = jnp.broadcast_to(signal, (tableau.stages, *last.shape))
        if total is None or modes is None:
            return jnp.concatenate([last[None], signal]), Passed(signal[-1])
        matrix = as_real(tableau.matrix)
        totals = total + size * mix(matrix, signal)
        rate = jnp.where(self._takes_total, totals, signal)
        symbols = self._kernel.transform(jnp.array(tableau.points)[:, None, None] * (1 / size))
        resolvent = tableau.resolvent((self._rates * size)[..., None])
        fade, entry = (jnp.moveaxis(part, -1, 0) for part in resolvent)
        recalled = (fade * (self._weights * modes)).sum(1)
        values = mix(tableau.function_of_inverse(list(symbols)), rate) + recalled
        modes = fade[-1] * modes + combine(entry, size * mix(matrix, rate))
        return jnp.concatenate([last[None], values]), Passed(values[-1], totals[-1], modes)

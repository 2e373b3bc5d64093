"""Choose the sizes of Radau's steps.

A step's error is taken to be that of its cubic, which the output and the memory are both read
from. The estimate is not filtered through the operator, as Hairer and Wanner's is: that would
hide the error between the levels in a stiff part, where it is the only one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.folds import largest_of
from .._jax.hints import one_kernel
from .._jax.lanes import combine
from .._jax.shapes import Float, Vector, Vectors
from .._model.interpolation import lagrange_weights
from .collocation import FRACTIONS

_NODE_POLYNOMIAL = np.poly(FRACTIONS)
_ITS_PEAK = float(abs(np.polyval(_NODE_POLYNOMIAL, np.linspace(0, 1, 101))).max())
_CUBIC_TERM = (1 / np.polyval(np.polyder(_NODE_POLYNOMIAL), FRACTIONS)).tolist()
_FIRST_ERROR = 0.05  # of the cubic term: half the height of a jump at the start
_TRANSIENT_ERROR = _ITS_PEAK / 24 * (4 / np.e) ** 4  # for exp(−rt) at the worst rate

_SUDDEN = 100.0
_SAFETY = 0.85
_MOST_GROWTH, _MOST_SHRINKING = 8.0, 5.0
# After a jump the error falls slowly with the step, so the first one may have to shrink a lot.
_FIRST_SHRINKING = 1e3
_POWER, _POWER_AFTER_A_JUMP = 0.2, 0.75  # of the excess, by which the step changes


def transient_error(size: Array, elapsed: Array) -> Array:
    """Return the most that a step can miss of a unit transient which began `elapsed` before it."""
    return _TRANSIENT_ERROR * (size / (elapsed + size / 2)) ** 4


class Controller(NamedTuple):
    """What is remembered from step to step.

    Attributes:
        size: that of the next attempt.
        first_size: that of the first attempt after the next break.
        earlier: u at the first stage of the last step.
        lag: how long before the present that was. It is 0 just after a break.
        last_error, last_size: those of the last step.
    """

    size: Array
    first_size: Array
    earlier: Vector
    lag: Array
    last_error: Float[Array, " part"]
    last_size: Array

    @property
    def is_first(self) -> Array:
        return self.lag == 0

    def errors(self, levels: Vectors, size: Array) -> tuple[Array, Array]:
        """Estimate a step's largest error from how its cubic misses the earlier value.

        The second figure is 0, unless the first is so sudden that u may have a kink, as it does
        where it crosses a jump in f. Then it is what a kink just after the start would cost.
        """
        changes = levels - levels[0]
        back = jnp.where(self.is_first, -1.0, -self.lag / size)
        missed = combine(lagrange_weights(FRACTIONS, back), changes) - (self.earlier - levels[0])
        first = _FIRST_ERROR * combine(_CUBIC_TERM, changes)
        parts = len(self.last_error)
        largest = largest_of(abs(jnp.where(self.is_first, first, missed)).reshape(parts, -1), 1)
        to_error = _ITS_PEAK / math.prod(back - fraction for fraction in FRACTIONS)
        error = jnp.where(self.is_first, largest, largest * to_error)
        expected = self.last_error * jnp.minimum(size / self.last_size, _MOST_GROWTH) ** 4
        sudden = ~self.is_first & (error > _SUDDEN * expected)
        return error, jnp.where(sudden, FRACTIONS[1] * largest / -back, 0.0)

    @one_kernel
    def after(
        self,
        levels: Vectors,
        size: Array,
        error: Float[Array, " part"],
        excess: Array,
        accepted: Array,
        ends_span: Array,
    ) -> "Controller":
        """Move on from an attempt whose error was `excess` times what is allowed, or NaN."""
        power = jnp.where(self.is_first & ~accepted, _POWER_AFTER_A_JUMP, _POWER)
        least = 1 / jnp.where(
            self.is_first & jnp.isfinite(excess), _FIRST_SHRINKING, _MOST_SHRINKING
        )
        wanted = size * jnp.minimum(jnp.fmax(_SAFETY * excess**-power, least), _MOST_GROWTH)
        # A step that a break cut short says nothing against the size that was asked for.
        after_break = jnp.where(ends_span, jnp.maximum(wanted, self.size), wanted)
        first_size = jnp.where(self.is_first & accepted, after_break, self.first_size)
        return Controller(
            jnp.where(accepted & ends_span, first_size, wanted),
            first_size,
            jnp.where(accepted, levels[1], self.earlier),
            jnp.where(accepted, jnp.where(ends_span, 0.0, (1 - FRACTIONS[1]) * size), self.lag),
            jnp.where(accepted, error, self.last_error),
            jnp.where(accepted, size, self.last_size),
        )

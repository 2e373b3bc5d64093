"""Answers that owe nothing to the package."""

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler


def decay(order, t):
    """u(1/2, t) for u(x, 0) = sin πx and q = 1."""
    return mittag_leffler(-(np.pi**2) * np.asarray(t) ** order, order, 1.0).real


def symbol(z, order, storage=0, capacity=1, tempering=0):
    return storage * z + capacity * z * (z + tempering) ** (order - 1)


def invert(transform, times, digits=30):
    with mpmath.workdps(digits):
        return np.array(
            [
                float(mpmath.invertlaplace(transform, t, method="dehoog").real) if t > 0 else 0
                for t in times
            ]
        )


def half_line(times, x, velocity, diffusion, *, step=True, digits=30, reaction=0, **memory):
    """The response to a unit step, or to a slug, at the inlet of a half line."""

    def transform(z):
        root = mpmath.sqrt(velocity**2 + 4 * diffusion * (symbol(z, **memory) + reaction))
        return mpmath.exp(x * (velocity - root) / (2 * diffusion)) / (z if step else 1)

    return invert(transform, times, digits)


def orders_between(errors):
    """The observed orders along the first axis, for grids that double."""
    errors = np.asarray(errors)
    return np.log2(errors[:-1] / errors[1:])

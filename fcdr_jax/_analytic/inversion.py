"""Invert a Laplace transform by the trapezoid rule: f(t) = Re Σ weight · exp(z t) · F(z).

A hyperbola that opens to the left serves many decades of time at once (Weideman and Trefethen,
Mathematics of Computation 76, 2007). Under convection a transform is nearly a delay, which is huge
on the left, so the hyperbola must open less and takes more points. In the limit it is the Bromwich
line, on which each time needs points of its own.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_DELAY_GROWTH = 3.0  # e-folds by which convection may enlarge the transform near the contour
_PARABOLA = 4.0  # twice the least that z · latest is on the vertical line
_AMPLIFICATION = 4.0  # e-folds by which exp(z t) may enlarge rounding errors
_LINE_SHIFT = 0.32  # of the digits' e-folds: it balances aliasing, exp(−2 shift), against rounding


class Hyperbola(NamedTuple):
    """The upper half of z(u) = centre + size · sin(iu − angle), at u = (k + ½) · step.

    Its error is about exp(−folds) with `terms` points, which need not be a whole number.
    """

    centre: Array
    size: Array
    angle: Array
    step: Array
    terms: Array
    folds: Array

    def points(self, index: Array) -> tuple[Array, Array]:
        """Return z and the weight at each index. Past the last term the weight is zero."""
        u = (jnp.minimum(index, self.terms) + 0.5) * self.step
        sine, cosine = self.size * jnp.sin(self.angle), self.size * jnp.cos(self.angle)
        cosh, sinh = jnp.cosh(u), jnp.sinh(u)
        z = self.centre - sine * cosh + 1j * (cosine * sinh)
        weight = jnp.where(index < self.terms, self.step / np.pi, 0.0)
        return z, weight * cosine * cosh + 1j * (weight * sine * sinh)


class Region(NamedTuple):
    """Where a transform is harmless, and the times at which it is wanted.

    Attributes:
        abscissa: a real z that no singularity lies to the right of.
        opening: the angle past the vertical, at most π/2, up to which it stays bounded.
        growth: the e-folds by which it grows within that angle.
        earliest: the least positive time.
        latest: the largest.
    """

    abscissa: Array
    opening: Array
    growth: Array
    earliest: Array
    latest: Array

    def hyperbola(self, folds: Array, most: Array | float) -> Hyperbola:
        """Return a short contour for an error of exp(−folds), or the best with `most` points."""
        aim, span = folds + self.growth, self.latest / self.earliest
        edge = jnp.sin(self.opening)

        # The rule's error comes from two neighbouring curves: one through the abscissa at the
        # full opening, and a vertical line. `lead` is that line's z · latest, in units of the aim.
        def angle_for(lead: Array) -> Array:
            return self.opening * (1 + lead) / (2 + lead)

        lead = 2 / (1 + jnp.log(span))
        amplification = aim * lead * (1 - jnp.sin(angle_for(lead)) / edge)
        lead *= jnp.minimum(_AMPLIFICATION / amplification, 1.0)
        angle = angle_for(lead)
        length = jnp.arccosh((1 + span / lead) * edge / jnp.sin(angle))
        strip = 2 * np.pi * (self.opening - angle)
        aim = jnp.minimum(aim, most * strip / length)
        line = aim * lead / self.latest
        step = strip / aim
        return Hyperbola(
            self.abscissa + line, line / edge, angle, step, length / step, aim - self.growth
        )


def bromwich_line(terms: int, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """Return z and weight · exp(z) for t = 1. For another time, divide both by it.

    The terms alternate, and Euler's method sums them: it averages the last half of the partial
    sums binomially.
    """
    shift = -_LINE_SHIFT * math.log(rounding)
    half = terms // 2
    ratios = np.log(np.arange(half, 0, -1) / np.arange(1, half + 1))
    binomial = np.exp(np.cumsum(np.r_[0.0, ratios]) - half * np.log(2))
    shares = np.r_[0.5, np.ones(terms - half - 2), np.cumsum(binomial[::-1])[::-1] / binomial.sum()]
    index = np.arange(terms)
    return shift + 1j * np.pi * index, math.exp(shift) * shares * (-1.0) ** index


def transport_opening(
    peclet: Array, reached: Array | float, steepness: Array
) -> tuple[Array, Array]:
    """Return a `Region`'s opening and growth for transport with this Péclet number.

    The memory's symbol turns z by at most `steepness` times its angle. Where the symbol is an
    angle ψ past the vertical, the transform is at most exp(Pe (1 − cos ψ) / 2). It does not grow
    at all outside a parabola, which is set by the Péclet number of the distance `reached` in time.
    A steeper symbol than z has poles off the axis, which a flow that turns can tilt further.
    """
    growth = jnp.minimum(peclet / 2, _DELAY_GROWTH)
    past_vertical = jnp.arccos(1 - _DELAY_GROWTH / jnp.maximum(peclet / 2, _DELAY_GROWTH))
    has_poles = steepness > 1
    untilted = np.pi / 2 - jnp.arctan(peclet / (2 * np.pi))
    past_vertical = jnp.where(has_poles, jnp.minimum(past_vertical, untilted), past_vertical)
    opening = jnp.minimum((np.pi / 2 + past_vertical) / steepness - np.pi / 2, np.pi / 2)
    parabola = jnp.arctan(jnp.sqrt(_PARABOLA / (1 + reached)))
    return jnp.where(has_poles, opening, jnp.maximum(opening, parabola)), growth

"""Where the eigenvalues of a user's operator lie, as far as its products show.

A *rate* is an eigenvalue of −M⁻¹A over the shift of a step, as for the elements.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.lanes import lane_count
from ..._jax.shapes import ByLane, Flags, Inexact, Vector
from ..._jax.tracing import epsilon
from ..._linalg import eigenvalues
from ..._linalg.gauss_jordan import exchange
from ..._linalg.probes import ROUNDINGS, is_semidefinite, random_vector, spectral_radius
from ..._model.matrices import MOST_DENSE, Entries
from ..space import Spectrum
from .matrix import ArrayMatrix, Shifted, times, transposed_times, where_needed

_ARNOLDI_STEPS = 12
_FOLLOWED, _SLOW = 0.7, 0.3  # rates: one that is safely below 1, and one that no step minds
_ITERATED = 1e-3  # the precision of the solves in those, where they iterate
_SOUGHT = 3.0  # the size of the rates that are found first: those a step has just outgrown
_LASTING = 0.25  # the angle from instability within which a wave counts as lasting
_MOST_TURN = 0.9 * np.pi / 2  # so that the negative axis stays out
_CLEARLY = 10.0  # times its doubt, by which an eigenvalue must be unstable
_SKEWED = 10.0  # the factor by which an unusual mass may speed up a rate, beyond its diagonal
_SINGULAR = 0.8  # the power of the rounding unit by which a mass may not shrink any vector


class Definiteness(NamedTuple):
    """What is known of the linear terms for all time.

    Attributes:
        has_usual_mass: whether each mass is symmetric and has no negative eigenvalue.
        is_symmetric: whether the reaction is.
        dissipates: whether the mass is usual and v·Kv is never negative, so that no rate has a
            positive real part.
    """

    has_usual_mass: Flags
    is_symmetric: Flags
    dissipates: Flags


def _symmetric_and_semidefinite(matrix: Entries, size: int) -> tuple[Flags, Flags]:
    """The second is said of its symmetric part."""

    def symmetric_part(matrix: Entries, v: Vector) -> Vector:
        return (times(matrix, v) + transposed_times(matrix, v)) / 2

    scale = symmetric_part(matrix._replace(values=abs(matrix.values)), jnp.ones((size, 1)))
    probe = random_vector(size)
    gap = abs(times(matrix, probe) - transposed_times(matrix, probe))
    is_positive = is_semidefinite(functools.partial(symmetric_part, matrix), scale)
    return (gap <= ROUNDINGS * epsilon() * scale).all(0), is_positive


def definiteness(matrix: ArrayMatrix) -> Definiteness:
    """The matrix has no time axis."""
    matrix, is_usual = lax.stop_gradient(matrix), jnp.ones(1, bool)
    for mass in filter(None, matrix.masses):
        is_usual &= jnp.logical_and(*_symmetric_and_semidefinite(mass, matrix.size))
    is_symmetric, is_positive = jnp.ones(1, bool), (matrix.rates >= 0).all(0)
    if matrix.reaction is not None:
        is_symmetric, is_positive = _symmetric_and_semidefinite(matrix.reaction, matrix.size)
    return Definiteness(is_usual, is_symmetric, is_usual & is_positive)


def is_singular(mass: ArrayMatrix, weights: Vector) -> Flags:
    """Whether a matrix of masses alone is, with these weights in place of the shifts."""
    shifted = Shifted.of(mass, weights)
    scale = abs(shifted.diagonal_of_inertia())
    solved = shifted.inverse(False, jnp.full((), _ITERATED))(scale * random_vector(mass.size))
    return ~(abs(solved) < epsilon() ** -_SINGULAR).all(0)


def _rotation(shifted: Shifted) -> ByLane:
    """Estimate the size of the skew part, which bounds the imaginary parts of the rates."""
    scale, like = abs(shifted.diagonal_of_inertia()) ** -0.5, shifted.like

    def skew(v: Vector) -> Vector:
        stiffness, v = shifted.matrix.stiffness, scale * v
        return scale * (stiffness(v) - jax.linear_transpose(stiffness, like)(v)[0]) / 2

    return spectral_radius(skew, like)


def _least_damped(shifted: Shifted, angle: ByLane) -> tuple[Inexact[Array, " lane"], Flags]:
    """Return a rate less than this angle past the vertical, or else 0, and whether it has settled.

    Arnoldi's method on the resolvent, whose eigenvalues are 1 / (1 − rate), finds the rates
    nearest to 1. It is exact for a state no larger than its number of steps.
    """
    size, like = shifted.matrix.size, shifted.like
    precision = _ITERATED if size > MOST_DENSE else epsilon() ** 0.5
    solve, steps = shifted.inverse(False, jnp.full((), precision)), min(size, _ARNOLDI_STEPS)
    # Taken on the rows, it stays bounded however unlike the shifts and the masses are.
    scale = abs(shifted._replace(shifts=jnp.ones_like(shifted.shifts)).diagonal_of_inertia()) ** 0.5
    found = eigenvalues.arnoldi(
        lambda b: shifted.inertia(solve(scale * b)) / scale, random_vector(size) + like, steps
    )
    resolvent, identity = jnp.nan_to_num(found[:-1, :, None]), np.eye(steps)[..., None, None]
    turn, pole = jnp.exp(-1j * angle), _SOUGHT * eigenvalues.POLE
    inverse = exchange(turn * identity + (pole - turn) * resolvent, 0, steps)[0]
    cayley = 2 * pole.real * eigenvalues.times(resolvent, inverse) - identity
    vectors, log_radius = eigenvalues.outermost(cayley)
    value, squares = eigenvalues.eigenvalue(resolvent, vectors)[0], abs(vectors[:, :, 0]) ** 2
    # A matrix that is far from normal has stable modes that seem to grow until they settle.
    residual = found[-1, -1] * jnp.sqrt(squares[-1].sum(0) / squares.sum((0, 1)))
    is_found, clearly = log_radius[0] > _CLEARLY * precision, log_radius[0] / _CLEARLY
    return jnp.where(is_found, 1 - 1 / value, 0), residual < clearly * jnp.maximum(abs(value), 1)


def spectrum(known: Definiteness, matrix: ArrayMatrix, shift: Array, steepness: ByLane) -> Spectrum:
    """Look at the last time of a matrix.

    Among many waves no few products can pick out one that grows, and waves that each fade can
    still amplify one another. So unless growth is ruled out, a step may outgrow no lasting wave.
    """
    shifted = Shifted.of(matrix.at_time(-1), shift)
    fastest, is_linear = shifted.fastest(), matrix.nonlinear is None
    is_stable = known.dissipates & is_linear & (known.is_symmetric | (steepness <= 1))
    possible = ~is_stable & shifted.may_exceed(_FOLLOWED) & jnp.ones(lane_count(shifted), bool)
    widest = steepness * np.pi / 2 + _LASTING
    turn = jnp.clip(widest - np.pi / 2, 0.0, _MOST_TURN)
    rate, has_settled = where_needed(possible, lambda: _least_damped(shifted, turn))
    lasts = (rate != 0) & (abs(jnp.angle(rate)) < widest)
    rotation = jnp.where(known.has_usual_mass, _rotation(shifted), _SKEWED * fastest)
    angle = jnp.minimum(np.pi * rotation, jnp.where(lasts & (rate.real > 0), np.pi, np.pi / 2))
    # Slow growth does not show beside fast decay, so it is taken for granted.
    growth = jnp.maximum(jnp.where(has_settled, rate.real, 0.0), jnp.minimum(fastest, _SLOW))
    return Spectrum(jnp.where(is_stable, 0.0, growth), lasts & (abs(rate) > 1), angle, fastest)

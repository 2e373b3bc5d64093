"""The errors of least squares where the noise is correlated along each record.

The noise is taken to be autoregressive of order 1. A fit absorbs part of such noise, so the
residuals understate it. The restricted likelihood allows for that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .objective import Records

MOST_PARAMETERS = 64
_TRIALS = 96  # coefficients, at equal steps in their inverse hyperbolic tangent
_EVIDENCE = 5.0  # in deviance, which independent noise passes about once in 80 times
_LEAST_SPARE_POINTS = 8


class Correlated(NamedTuple):
    """What replaces the figures for independent noise, if the correlation `is_plain`.

    Attributes:
        is_plain: whether the residuals show it.
        coefficient: the correlation of the noise between neighbours.
        covariance: that of the noise's components along the basis.
        dof: the degrees of freedom of that estimate.
    """

    is_plain: Array
    coefficient: Array
    covariance: Array
    dof: Array


def _in_sequence(rows: Array, present: Array, records: Records) -> tuple[Array, Array]:
    """Return the rows record by record without gaps, and whether each follows the one before."""
    closed_up = jnp.argsort(~present[records.order], stable=True)
    order, record = (jnp.asarray(part)[closed_up] for part in records)
    follows = (record == jnp.roll(record, 1)) & present[order]
    return rows[order], follows.at[0].set(False)


def _likelihoods(
    rows: Array, follows: Array, prior: Array, coefficients: Array, spare: Array, starts: Array
) -> tuple[Array, Array]:
    """Return the deviance and the noise's variance for each coefficient.

    The last column of `rows` is the residuals. `starts` counts the records.
    """
    before = jnp.roll(rows, 1, 0) * follows[:, None]
    first = rows * ~follows[:, None]
    rho, lagged = coefficients[:, None, None], rows.T @ before
    gram = (
        rows.T @ rows - rho * (lagged + lagged.T) + rho**2 * (before.T @ before - first.T @ first)
    )
    pivots = jnp.diagonal(jnp.linalg.cholesky(gram + jnp.pad(prior, (0, 1))), 0, 1, 2) ** 2
    squares, fresh = pivots[:, -1], 1 - coefficients**2
    deviance = spare * jnp.log(squares) + jnp.log(pivots[:, :-1]).sum(1) - starts * jnp.log(fresh)
    return jnp.nan_to_num(deviance, nan=jnp.inf), squares / spare / fresh


def _along_basis(basis: Array, follows: Array, coefficient: Array) -> Array:
    """Return basisᵀ C basis, with C the correlation matrix of the noise."""

    def fade(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = row[0] + coefficient * row[1] * last
        return total, total

    half = basis.T @ lax.scan(fade, jnp.zeros_like(basis[0]), (basis, follows))[1]
    return half + half.T - basis.T @ basis


def correlated_noise(
    basis: Array, residuals: Array, present: Array, records: Records, spare: Array, absolute: bool
) -> Correlated:
    """`basis` spans the weighted Jacobian, and with a penalty's rows it is orthonormal.

    `spare` is the points less the parameters. If `absolute`, the noise has unit variance.
    """
    size = jnp.linalg.norm(residuals)
    rows, follows = _in_sequence(jnp.c_[basis, residuals / size], present, records)
    basis, points = rows[:, :-1], present.sum()
    prior = jnp.eye(basis.shape[1]) - basis.T @ basis
    angles = jnp.linspace(0, jnp.log(2.0 * points) / 2, _TRIALS)
    coefficients, starts = jnp.tanh(angles), points - follows.sum()
    deviance, variances = _likelihoods(rows, follows, prior, coefficients, spare, starts)

    belief = jax.nn.softmax(jnp.log1p(-(coefficients**2)) - deviance / 2)
    mean = belief @ angles
    likely = mean + jnp.arange(2) * jnp.sqrt(belief @ (angles - mean) ** 2)
    variance = jnp.ones(2) if absolute else size**2 * jnp.interp(likely, angles, variances)
    spreads = jax.vmap(_along_basis, (None, None, 0))(basis, follows, jnp.tanh(likely))
    covariance, larger = variance[:, None, None] * spreads
    # Satterthwaite's rule, with the doubt in the coefficient beside that in the variance.
    doubt = jnp.log(jnp.trace(larger) / jnp.trace(covariance)) ** 2
    dof = 2 / (doubt + (0.0 if absolute else 2 / spare))
    is_plain = (deviance[0] - deviance.min() > _EVIDENCE) & (spare >= _LEAST_SPARE_POINTS)
    is_plain &= jnp.isfinite(covariance).all() & (dof > 0)
    return Correlated(is_plain, jnp.tanh(mean), covariance + variance[0] * prior, dof)

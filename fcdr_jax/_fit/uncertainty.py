"""What the data say about the parameters at the end of a search."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import correlation
from .objective import Minimum, Objective

MOST_PARAMETERS = 512  # past this the Jacobian is not formed

# Powers of the rounding unit.
_ON_A_BOUND = 0.5  # the gap, as a share of the parameter's size
_LEAST_SINGULAR = 0.6  # value that is inverted, of columns of unit length
_DEPENDENT = 0.4  # a singular value below which a direction counts as flat
_NO_NOISE = 0.5  # residuals, as a share of the data

_NEAR_A_BOUND = 1e-3  # of the parameter's size
_MOST_ERROR = 2.0  # of the parameter's size, for it to count as determined
_SMALL_GAIN = 0.01  # in variances of the noise: a step of a tenth of the errors
_DOF_WITHOUT_SPARE_POINTS = 100  # for each point


class Stop(enum.IntEnum):
    """The codes in `Fit.stop`, which say why a fit stopped.

    Examples:
        >>> print(fc.Stop(0).name, fc.Stop(0).message)
        CONVERGED converged to a minimum
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3

    @property
    def message(self) -> str:
        """The cause and its remedy."""
        return (
            "converged to a minimum",
            "reached max_steps before a minimum; raise it, or start closer",
            "stalled away from a minimum; try another start, or bounds that keep the model valid",
            "the model or its derivative is not finite at the start; choose another start",
        )[self]


class Assessment(NamedTuple):
    theta: Array
    residuals: Array
    loss: Array
    rmse: Array
    aic: Array
    points: Array
    dof: Array
    steps: Array
    stop: Array
    stderr: Array
    correlation: Array
    at_bound: Array
    undetermined: Array
    autocorrelation: Array
    noise_ratio: Array


class _Errors(NamedTuple):
    """`used` counts the parameters in effect, and `gain` is what one more step could save."""

    stderr: Array
    correlation: Array
    at_bound: Array
    undetermined: Array
    used: Array
    dof: Array
    gain: Array
    autocorrelation: Array


def _penalty_rows(objective: Objective, theta: Array) -> tuple[Array, Array]:
    """Return half the penalty's gradient, and rows whose Gram matrix is half its Hessian."""
    penalty = objective.penalty
    if penalty is None:
        return jnp.zeros_like(theta), jnp.zeros((0, len(theta)))
    half_gradient = jax.grad(lambda theta: penalty(theta, objective.fixed) / 2)
    values, vectors = jnp.linalg.eigh(jax.jacfwd(half_gradient)(theta))
    return half_gradient(theta), jnp.sqrt(jnp.maximum(values, 0.0))[:, None] * vectors.T


def _whitened(rows: Array, held: Array, floor: float) -> tuple[Array, Array, Array]:
    """Factor (rowsᵀ rows)⁻¹, without the held columns, as root rootᵀ.

    Also returns how nearly each column depends on the rest, and the singular values of the
    columns once they have unit length.
    """
    length = jnp.linalg.norm(rows, axis=0)
    length = jnp.where(length > 0, length, 1.0)
    unit = jnp.concatenate([jnp.where(held, 0.0, rows / length), jnp.diag(1.0 * held)])
    _, singular, right = jnp.linalg.svd(jnp.linalg.qr(jnp.nan_to_num(unit), mode="r"))
    root = jnp.where(held[:, None], 0.0, right.T / jnp.maximum(singular, floor))
    return root / length[:, None], jnp.linalg.norm(root, axis=1), singular


def _gain_along_gradient(objective: Objective, theta: Array) -> Array:
    """Return how much the best of a few steepest-descent steps lowers the loss."""
    loss, gradient = jax.value_and_grad(objective.loss)(theta)

    def after(share: Array) -> Array:
        step = share * abs(loss) * gradient / (gradient @ gradient + jnp.finfo(theta.dtype).tiny)
        return objective.loss(jnp.clip(theta - step, objective.box.low, objective.box.high))

    return loss - jnp.nanmin(jax.lax.map(after, jnp.logspace(-8, 0, 9)))


def _rounding(theta: Array, power: float = 1.0) -> float:
    return float(jnp.finfo(theta.dtype).eps) ** power


def _on_a_bound(objective: Objective, theta: Array) -> Array:
    return objective.box.gap(theta) <= _rounding(theta, _ON_A_BOUND) * objective.box.size


def _without_jacobian(objective: Objective, theta: Array, settled: Array) -> _Errors:
    used = jnp.sum(objective.free)
    return _Errors(
        stderr=jnp.full(len(theta), jnp.inf),
        correlation=jnp.zeros((0, 0)),
        at_bound=_on_a_bound(objective, theta),
        undetermined=jnp.asarray(objective.free),
        used=used,
        dof=(objective.weights > 0).sum() - used,
        gain=jnp.where(settled, _gain_along_gradient(objective, theta), jnp.inf),
        autocorrelation=jnp.zeros(()),
    )


def _normalised(covariance: Array) -> tuple[Array, Array]:
    spread = jnp.sqrt(jnp.diag(covariance))
    return spread, covariance / spread / spread[:, None]


def _linearised(
    objective: Objective,
    theta: Array,
    jacobian: Array,
    residuals: Array,
    settled: Array,
    absolute_sigma: bool,
) -> tuple[_Errors, Array]:
    """Return the errors for independent noise, and a root of their covariance at unit noise."""
    box, free, gap = objective.box, objective.free, objective.box.gap(theta)
    pull, penalty_rows = _penalty_rows(objective, theta)
    rows, gradient = jnp.concatenate([jacobian, penalty_rows]), residuals @ jacobian + pull
    outward = jnp.where(theta - box.low < box.high - theta, gradient, -gradient)
    would_cross = (gap * (rows**2).sum(0) < outward) & (gap <= _NEAR_A_BOUND * box.size)
    at_bound = _on_a_bound(objective, theta) | would_cross

    root, dependence, _ = _whitened(rows, at_bound | ~free, _rounding(theta, _LEAST_SINGULAR))
    inverse = root @ root.T
    used = jnp.sum(free) - jnp.clip((penalty_rows @ inverse * penalty_rows).sum(), 0, len(theta))
    dof = (objective.weights > 0).sum() - used
    scatter = jnp.where(dof > 0, (residuals**2).sum() / dof, jnp.inf)
    spread, correlations = _normalised(inverse)
    stderr = spread if absolute_sigma else spread * jnp.sqrt(scatter)
    room = jnp.minimum(_MOST_ERROR * jnp.maximum(abs(theta), box.size), box.high - box.low)
    flat = _rounding(theta, _DEPENDENT)
    undetermined = free & ~at_bound & ~((dependence < 1 / flat) & (stderr <= room))

    step_root, _, singular = _whitened(rows, (at_bound & (outward >= 0)) | ~free, flat)
    gain = (jnp.where(singular > flat, gradient @ step_root, 0.0) ** 2).sum()
    # A flat model has no minimum to find, and a long valley may go on.
    trusted = (rows != 0).any() & (settled | ~undetermined.any())
    gain, dof = jnp.where(trusted, gain, jnp.inf), jnp.where(absolute_sigma, jnp.inf, dof)
    errors = _Errors(stderr, correlations, at_bound, undetermined, used, dof, gain, jnp.zeros(()))
    return errors, root


def _widened(
    errors: _Errors,
    objective: Objective,
    root: Array,
    basis: Array,
    residuals: Array,
    absolute: bool,
) -> _Errors:
    """Allow for correlated noise, if the residuals show it."""
    present = objective.weights > 0
    spare = present.sum() - errors.used
    found = correlation.correlated_noise(
        basis, residuals, present, objective.records, spare, absolute
    )
    stderr, correlations = _normalised(root @ found.covariance @ root.T)
    widened = errors._replace(
        stderr=jnp.fmax(stderr, errors.stderr),
        correlation=correlations,
        dof=found.dof,
        autocorrelation=found.coefficient,
    )
    is_noise = jnp.linalg.norm(residuals) > _rounding(root, _NO_NOISE) * objective.scale
    return jax.tree.map(lambda a, b: jnp.where(found.is_plain & is_noise, a, b), widened, errors)


def _stop(objective: Objective, found: Minimum, errors: _Errors, loss: Array) -> Array:
    """At a minimum, another step would be small beside the errors, or change only rounding."""
    points = (objective.weights > 0).sum()
    dof = jnp.where(points > errors.used, points - errors.used, _DOF_WITHOUT_SPARE_POINTS * points)
    minimal = errors.gain <= _SMALL_GAIN * abs(loss) / dof + _rounding(loss) * objective.scale**2
    return jnp.where(
        minimal, Stop.CONVERGED, jnp.where(found.settled, Stop.STALLED, Stop.MAX_STEPS)
    )


def assess(objective: Objective, found: Minimum, absolute_sigma: bool) -> Assessment:
    theta, present = objective.holding(found.theta), objective.weights > 0
    if len(theta) > MOST_PARAMETERS:
        predicted, has_slopes = objective.predict(theta), jnp.ones((), bool)
        residuals = objective.weighted(predicted)
        errors = _without_jacobian(objective, theta, found.settled)
        errors = errors._replace(dof=jnp.where(absolute_sigma, jnp.inf, errors.dof))
    else:
        predicted, jacobian = found.linearised or objective.linearise(theta)
        residuals, has_slopes = objective.weighted(predicted), jnp.isfinite(jacobian).all()
        errors, root = _linearised(
            objective, theta, jacobian, residuals, found.settled, absolute_sigma
        )
        if len(theta) <= correlation.MOST_PARAMETERS:
            errors = _widened(errors, objective, root, jacobian @ root, residuals, absolute_sigma)

    squares, points = (residuals**2).sum(), present.sum()
    penalty = 0.0 if objective.penalty is None else objective.penalty(theta, objective.fixed)
    loss = squares + penalty
    finite = jnp.isfinite(loss) & (points > 0) & has_slopes
    stderr = jnp.where(errors.undetermined, jnp.inf, errors.stderr)
    misfit = squares if absolute_sigma else points * jnp.log(squares / points) + 2
    unweighted = jnp.where(present, objective.observed - predicted, jnp.nan)
    return Assessment(
        theta=theta,
        residuals=unweighted,
        loss=jnp.where(finite, loss, jnp.nan),
        rmse=jnp.sqrt((jnp.where(present, unweighted, 0.0) ** 2).sum() / points),
        aic=misfit + 2 * errors.used,
        points=points,
        dof=errors.dof,
        steps=found.steps,
        stop=jnp.where(finite, _stop(objective, found, errors, loss), Stop.NOT_FINITE),
        stderr=jnp.where(errors.at_bound | ~finite, jnp.nan, stderr),
        correlation=errors.correlation,
        at_bound=errors.at_bound,
        undetermined=errors.undetermined & finite,
        autocorrelation=errors.autocorrelation,
        noise_ratio=jnp.where(absolute_sigma, jnp.sqrt(squares / (points - errors.used)), jnp.nan),
    )

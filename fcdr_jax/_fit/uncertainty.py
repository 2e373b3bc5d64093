"""What the data say about the parameters at the end of a search."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .objective import Found, Objective

MOST_PARAMETERS = 512  # past this the Jacobian is not formed


class Stop(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3

    @property
    def message(self) -> str:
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


def assess(objective: Objective, found: Found, absolute_sigma: bool) -> Assessment:
    box, free = objective.box, objective.free
    theta = objective.holding(found.theta)
    count, eps = len(theta), float(jnp.finfo(theta.dtype).eps)
    if count > MOST_PARAMETERS:
        predicted, jacobian = objective.predict(theta), None
    else:
        predicted, jacobian = found.linearised or objective.linearise(theta)
    residuals, present = objective.weighted(predicted), objective.weights > 0
    squares, points = (residuals**2).sum(), present.sum()
    loss = squares + (
        0.0 if objective.penalty is None else objective.penalty(theta, objective.fixed)
    )
    gap = box.gap(theta)
    at_bound, finite = gap <= eps**0.5 * box.size, jnp.isfinite(loss) & (points > 0)

    if jacobian is None:
        used, undetermined = jnp.sum(free), jnp.asarray(free)
        gain = jnp.where(found.settled, _gain_along_gradient(objective, theta), jnp.inf)
        stderr, correlation = jnp.full(count, jnp.inf), jnp.zeros((0, 0))
    else:
        finite &= jnp.isfinite(jacobian).all()
        pull, penalty_rows = _penalty_rows(objective, theta)
        rows, gradient = jnp.concatenate([jacobian, penalty_rows]), residuals @ jacobian + pull
        outward = jnp.where(theta - box.low < box.high - theta, gradient, -gradient)
        # On a bound, or so near it that the next Newton step would cross it.
        crossing = (gap * (rows**2).sum(0) < outward) & (gap <= 1e-3 * box.size)
        at_bound |= crossing
        root, dependence, _ = _whitened(rows, at_bound | ~free, eps**0.6)
        inverse = root @ root.T
        used = jnp.sum(free) - jnp.clip((penalty_rows @ inverse * penalty_rows).sum(), 0, count)
        scatter = jnp.where(points > used, squares / (points - used), jnp.inf)
        stderr = jnp.sqrt(jnp.diag(inverse) * (1.0 if absolute_sigma else scatter))
        room = jnp.minimum(2 * jnp.maximum(abs(theta), box.size), box.high - box.low)
        undetermined = free & ~at_bound & ~((dependence < eps**-0.4) & (stderr <= room))
        spread = jnp.sqrt(jnp.diag(inverse))
        correlation = inverse / spread / spread[:, None]
        root, _, singular = _whitened(rows, (at_bound & (outward >= 0)) | ~free, eps**0.4)
        gain = (jnp.where(singular > eps**0.4, gradient @ root, 0.0) ** 2).sum()
        # A flat model has no minimum to find, and a long valley may go on.
        trusted = (rows != 0).any() & (found.settled | ~undetermined.any())
        gain = jnp.where(trusted, gain, jnp.inf)

    # At a minimum, another step would move the parameters by under a tenth of their errors, or
    # change nothing but rounding.
    noise = abs(loss) / jnp.where(points > used, points - used, 100 * points)
    minimal = gain <= 0.01 * noise + eps * objective.scale**2
    stop = jnp.where(found.settled, Stop.STALLED, Stop.MAX_STEPS)
    stop = jnp.where(finite, jnp.where(minimal, Stop.CONVERGED, stop), Stop.NOT_FINITE)
    stderr = jnp.where(at_bound | ~finite, jnp.nan, jnp.where(undetermined, jnp.inf, stderr))
    misfit = squares if absolute_sigma else points * jnp.log(squares / points) + 2
    rmse = jnp.sqrt((jnp.where(present, predicted - objective.observed, 0.0) ** 2).sum() / points)
    return Assessment(
        theta=theta,
        residuals=jnp.where(present, objective.observed - predicted, jnp.nan),
        loss=jnp.where(finite, loss, jnp.nan),
        rmse=rmse,
        aic=misfit + 2 * used,
        points=points,
        dof=jnp.where(absolute_sigma, jnp.inf, points - used),
        steps=found.steps,
        stop=stop,
        stderr=stderr,
        correlation=correlation,
        at_bound=at_bound,
        undetermined=undetermined & finite,
    )

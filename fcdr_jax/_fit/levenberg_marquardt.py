"""Levenberg–Marquardt from Optimistix, for a few parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from .._jax.shapes import PyTree
from .objective import Limits, Minimum, Objective

_LEAST_STEP = 0.65  # a power of the rounding unit


class _UntilStepsVanish(optimistix.LevenbergMarquardt):
    """Also stops when rounding makes it reject steps, which the library's own test waits out."""

    def __init__(self, tolerance: float) -> None:
        super().__init__(rtol=tolerance, atol=tolerance)
        # By default the region grows only after a 99% success, and crawls along curved valleys.
        self.search = optimistix.ClassicalTrustRegion(high_cutoff=0.5, high_constant=3.0)

    def terminate(
        self, fn: object, y: Array, args: Limits, options: object, state: PyTree, tags: object
    ) -> tuple[Array, optimistix.RESULTS]:
        least = jnp.maximum(self.atol, args.resolution)
        vanished = ~state.first_step & ~(abs(state.y_eval - y).max() > least)
        return vanished | ~args.allow(state.num_steps), state.result


def search(objective: Objective, limits: Limits, report: Callable[[Array], None]) -> Minimum:
    box, scale = objective.box, objective.scale
    origin, unit = box.initial(), jnp.where(box.bounded, 1.0, box.size)

    def parameters(y: Array) -> Array:
        return box.parameters(origin + unit * y)

    def slope(y: Array) -> Array:
        return jax.grad(lambda y: parameters(y).sum())(y)

    @jax.jit
    def linearise(y: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        predicted, jacobian = objective.linearise(parameters(y))
        residuals = objective.weighted(predicted)
        report((residuals**2).sum())
        # θ(y) is flat at a bound, so there the curvature is all in a term that Gauss–Newton
        # drops. Extra rows with zero residual put it back.
        bend = jax.grad(lambda y: slope(y).sum())(y) * (residuals @ jacobian)
        bend = jnp.where((bend > 0) & box.is_near_bound(parameters(y)), bend, 0.0)
        # They also keep the column of a held parameter from being zero.
        diagonal = jnp.where(objective.free, jnp.sqrt(bend), scale)
        # As a product of matrices, or XLA works the slope out again for every row.
        rows = jnp.concatenate([jacobian @ jnp.diag(slope(y)), jnp.diag(diagonal)])
        residuals = jnp.where(jnp.isfinite(rows).all(), residuals, jnp.nan)
        return jnp.pad(residuals, (0, len(y))) / scale, rows / scale, (predicted, jacobian)

    def tangent_plane(y: Array, _: Limits) -> PyTree:
        """Show the library a linear function, so that the model is compiled and run only here."""
        here = lax.stop_gradient(y)
        residuals, rows, linearised = linearise(here)
        return residuals + rows @ (y - here), linearised

    tolerance = float(jnp.finfo(origin.dtype).eps) ** _LEAST_STEP
    solution: optimistix.Solution[Array, PyTree] = optimistix.least_squares(
        tangent_plane,
        _UntilStepsVanish(tolerance),
        jnp.zeros_like(origin),
        has_aux=True,
        args=limits,
        max_steps=None,
        throw=False,
    )
    steps = solution.stats["num_steps"]
    return Minimum(parameters(solution.value), steps, steps < limits.steps, solution.state.aux)

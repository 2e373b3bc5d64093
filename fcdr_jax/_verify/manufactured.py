"""Problems whose exact solution is chosen in advance."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._analytic.caputo import caputo_derivative, derivative
from .._jax.tracing import as_real
from .._model.problem import Boundary, Dirichlet, Flux, Neumann, Prescribed, Problem, Robin


def _value(coefficient: Any, *arguments: Array) -> Array:
    return coefficient(*arguments) if callable(coefficient) else coefficient


def manufacture(problem: Problem, exact: Callable[[Array, Array], Any]) -> Problem:
    """Return the problem with the source, initial and boundary data that `exact(x, t)` solves.

    Each end keeps its kind of condition. The data is made for the problem's present numbers,
    so change those first.
    """
    problem._refuse_node_values(("diffusion", "velocity", "reaction"), "manufacture a source")

    def gradient(x: Array, t: Array) -> Array:
        return derivative(lambda x: exact(x, t))(x)

    @jnp.vectorize
    def source(x: Array, t: Array) -> Array:
        def history(t: Array) -> Array:
            return exact(x, t)

        def flux(x: Array) -> Array:
            return _value(problem.diffusion, x, t) * gradient(x, t)

        memory = caputo_derivative(history, t, problem.order, problem.tempering)
        return (
            problem.storage * derivative(history)(t)
            + problem.capacity * memory
            - derivative(flux)(x)
            + _value(problem.velocity, x, t) * gradient(x, t)
            + _value(problem.reaction, x, t) * exact(x, t)
            - (0.0 if problem.nonlinear is None else problem.nonlinear(exact(x, t), x, t))
        )

    def total_flux(x: Array, t: Array) -> Array:
        carried = _value(problem.velocity, x, t) * exact(x, t)
        return carried - _value(problem.diffusion, x, t) * gradient(x, t)

    def matching(boundary: Boundary, position: Any, inward: int) -> Boundary:
        x = as_real(position)
        if isinstance(boundary, Prescribed):
            return Prescribed(exact)
        if isinstance(boundary, Neumann):
            return Neumann(lambda t: gradient(x, t))
        if isinstance(boundary, Flux):
            return Flux(lambda t: inward * total_flux(x, t))
        if isinstance(boundary, Robin):
            a, b = boundary.a, boundary.b
            return Robin(a, b, lambda t: _value(a, t) * exact(x, t) + _value(b, t) * gradient(x, t))
        return Dirichlet(lambda t: exact(x, t))

    return problem.replace(
        source=lambda x, t: source(as_real(x), as_real(t)),
        initial=lambda x: exact(x, jnp.zeros(())),
        left=matching(problem.left, problem.domain[0], 1),
        right=matching(problem.right, problem.domain[1], -1),
    )

"""The method that takes no steps. `_solve/tolerance/laplace.py` runs it."""

import dataclasses

from .._analysis.forms import form_of
from .._jax.pytree import pytree
from .._model.model import Model
from .method import Method


@pytree
@dataclasses.dataclass(frozen=True)
class Laplace(Method):
    """Invert the Laplace transform, by complex solves that are independent of each other.

    It always solves to a tolerance. The problem must be linear, its coefficients constant in
    time, and its data made of constants, steps, pulses, ramps and `Series`.

    Examples:
        >>> sine = fc.Problem(order=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> solution = fc.solve(sine, ts=[1.0], xs=[0.5], method=fc.Laplace())
        >>> print(solution.u.round(5), solution.stats["steps"])
        [[0.05688]] 0
    """


def obstacle(model: Model) -> str | None:
    """Say why the Laplace method cannot take a model, unless it can."""
    if len(model.parts) > 1:
        return "the problem is a System"
    if model.nonlinear_terms():
        return "the problem is nonlinear" + (" or its reaction varies" if model.array else "")
    if model.operator_varies_in_t:
        return "diffusion, velocity, reaction or the a or b of a Robin end varies in time"
    if model.memory_varies_in_t:
        return "order, storage or capacity varies in time"
    for name, field in model.fields():
        if (function := field.function_of_t) is None:
            continue
        if model.array is not None:
            return f"{name} varies in time, and the state is an array"
        form = form_of(function)
        if not form.is_polyline:
            return f"{name} is not made of steps and straight lines in t, as a Series is"
        if not form.is_separable:
            return f"{name} is not a short sum of a function of x times one of t"
    return None

"""Numbers that sum up a field over space."""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from .._jax.shapes import AnyArray
from .._results.layout import Layout
from .._solve.solution import Solution

_SURFACES = {
    "cartesian": lambda r: 1.0,
    "cylinder": lambda r: 2 * math.pi * r,
    "sphere": lambda r: 4 * math.pi * r**2,
}


def _integral(u: Array, axes: Sequence[AnyArray], geometry: str) -> Array:
    """Integrate [time, *axes] over the volume by the trapezoid rule."""
    for number, points in reversed(list(enumerate(axes))):
        order = jnp.argsort(points)
        weight = 1.0 if number else _SURFACES[geometry](points[order])
        u = jnp.trapezoid(u[..., order] * weight, points[order])
    return u


REDUCTIONS: dict[str, Callable[[Array, Callable[[Array], Array]], Array]] = {
    "max": lambda u, integral: u.reshape(len(u), -1).max(1),
    "min": lambda u, integral: u.reshape(len(u), -1).min(1),
    "integral": lambda u, integral: integral(u),
    "l2": lambda u, integral: jnp.sqrt(integral(u**2)),
}


def reduction(
    names: Sequence[str], layout: Layout, geometry: str
) -> Callable[[Solution], dict[str, object]]:
    """Return the `reduce` of a sweep that keeps these measures of each unknown.

    It keeps the quantities too, but for those that vary in space.
    """
    if clash := {*layout.quantities} & {*names}:
        raise ValueError(f"--reduce uses the name {min(clash)} itself; rename that in [observe]")
    if not layout.axes:
        raise ValueError("the domain has no axis for --reduce to work over; drop it")

    def reduce(solution: Solution) -> dict[str, object]:
        t, *axes = layout.coordinates(solution).values()
        is_flat = layout.scattered or (len(axes) > 1 and min(map(len, axes)) == 1)
        if is_flat and (integrals := {"integral", "l2"} & set(names)):
            raise ValueError(
                f"--reduce {min(integrals)} needs a grid with two or more points on each axis; "
                "give --xs and --ys, or use max or min"
            )
        integral = functools.partial(_integral, axes=axes, geometry=geometry)
        observed = {name: values for name, values in solution.observed.items() if values.ndim < 2}
        return {"t": t, **observed} | {
            layout.qualified(unknown, name): REDUCTIONS[name](u, integral)
            for unknown, u in layout.by_unknown(solution.u).items()
            for name in names
        }

    return reduce

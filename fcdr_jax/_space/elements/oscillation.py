"""How far u may be off because the elements took the averages of a long table.

A solve and its check miss the same remainder e of the data, so their difference does not show it.
But e has no moments in any element, and diffusion smooths over a length δ. The remainder of a
source or of the initial data then moves u by ∬e / δ². That of q moves it by ∫e / δ as a share of
u, and by its variance, which is how far the harmonic mean lies from the plain one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.lanes import spread
from ..._jax.shapes import ByLane, Flags, Float, Times
from ..._model.domain import SIDES
from ..._model.field import Field
from ..._model.model import Model
from .mesh import Mesh
from .projection import OnPieces, Projection


class Damping(NamedTuple):
    """Along one axis: the least δ by the first output, and the least rate at which u relaxes."""

    length: ByLane
    rate: ByLane
    has_fronts: Flags

    def within(self, widths: Array) -> Array:
        """Return δ in some elements. A nonlinear front may be narrower, and then they are too."""
        return jnp.minimum(self.length, jnp.where(self.has_fronts, widths, jnp.inf))


def oscillation(
    mesh: Mesh,
    model: Model,
    times: Times,
    dampings: Sequence[Damping],
    sizes: Float[Array, "group lane"],
) -> Float[Array, "element lane"]:
    """Return it in the order of `Mesh.tails`, as a share of the sizes of u and its quantities."""
    found = [jnp.zeros((len(axis.edges) - 1, 1)) for axis in mesh.axes]
    quantities = list(zip(model.observables, sizes[len(model.parts) :], strict=False))
    # A wave keeps all of the remainder, and so does the start that a crossing may lie in.
    is_undamped = model.has_initial_rate or any(
        q.level is not None and not q.weight for q, _ in quantities
    )
    for index, (part, size) in enumerate(zip(model.parts, sizes, strict=False)):
        slopes = [own for q, own in quantities if q.kind == "slope" and q.part == index]
        for name, field in part.fields():
            depth = 2 - (name == "diffusion") - bool(slopes)  # how often e is integrated
            if is_undamped or any(name in pair for pair in SIDES):
                depth = 0
            for axis in (projections := mesh.projections(field)):
                at = functools.partial(
                    _effect, mesh, projections, axis, name, field, depth, dampings[axis]
                )
                effect = lax.map(at, times).max(0) if field.varies_in_t else at(times[0])
                if name != "diffusion":
                    # A slope is not helped by a constant that is added to u.
                    length = dampings[axis].within(jnp.diff(mesh.axes[axis].edges, axis=0))
                    scale = functools.reduce(jnp.minimum, [own * length for own in slopes], size)
                    effect *= 1.0 if name in ("initial", "source") else size
                    effect = jnp.where(effect > 0, effect / scale, 0.0)
                found[axis] += effect
    return jnp.concatenate(spread(found, sizes.shape[-1]))


def _effect(
    mesh: Mesh,
    projections: dict[int, Projection],
    axis: int,
    name: str,
    field: Field,
    depth: int,
    damping: Damping,
    t: ByLane,
) -> Float[Array, "element lane"]:
    """Return that of one field along one axis: in the units of u for data, or else as a share."""
    along, places = projections[axis], mesh.coordinates()
    for index, other in projections.items():  # across, one line through each piece is enough
        points, pieces = other.weights.shape[:2]
        places[index] = other.places.reshape(points, pieces, -1)[points // 2]
    places[axis] = along.places
    values = along.on_pieces(field.on_grid(places, t[None])[0])
    remainder, tiny = along.remainder(values), jnp.finfo(values.dtype).tiny
    if name == "diffusion":
        remainder /= jnp.maximum(abs(values), abs(values - remainder)) + tiny
    elif name == "source":
        remainder /= damping.rate
    elif name != "initial":
        remainder /= abs(values).max((0, 1, 2)) + tiny

    def largest(values: OnPieces) -> Array:
        return along.by_element(jax.ops.segment_max, abs(values).max((0, 2)))

    steepness, smoothed = 1 / damping.within(along.widths)[:, None], remainder
    if name == "diffusion":  # in a steady state u falls where the resistance is
        steepness += 1 / (values * (along.weights / values).sum((0, 1)))
    for _ in range(depth):
        in_order = (along.weights * smoothed).swapaxes(0, 1)
        totals = jnp.cumsum(in_order.reshape(-1, *in_order.shape[2:]), 0)
        smoothed = totals.reshape(in_order.shape).swapaxes(0, 1)
    effect = jnp.fmin(largest(remainder), largest(smoothed * steepness**depth))
    if name != "diffusion":
        return effect
    variance = (along.weights * remainder**2).sum(0).max(1) / along.widths
    return effect + along.by_element(jax.ops.segment_sum, variance)

"""Integrals, slopes and values of the elements' own polynomials."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ..._analysis.switches import may_jump
from ..._jax.shapes import Vectors
from ..._model.field import Field
from ..._model.observables import Observable
from ..._model.system import agree
from ..grids import Points
from ..space import Gauge
from .part import Part


def _loads(part: Part, *factors: Field) -> Array:
    """Integrate a product against each node's polynomial, as [node, lane]."""
    mesh, start = part.mesh, jnp.zeros((1, 1))

    def sample(axes: Sequence[Array]) -> Array:
        first, *rest = (field.on_grid(axes, start) for field in factors)
        return first * rest[0] if rest else first

    # On given edges, or along a curve, they may jump within an element.
    if may_jump(factors) and not mesh.averages(*factors):
        loads = mesh.integrate_finely(sample)
    else:
        loads = mesh.integrate(mesh.sample(sample, factors, [axis.points for axis in mesh.axes]))
    return part.full_angle * mesh.flat([loads])[0]


def integral(quantity: Observable, weight: Field, part: Part) -> Gauge:
    mesh, spike = part.mesh, part.equation.point_release
    loads = _loads(part, weight)
    # Projecting the initial data would blur a jump that it shares with the weight.
    initial = _loads(part, weight, part.equation.initial).sum(0)
    if spike is not None:
        at = spike.x[None], jnp.zeros((1, 1))
        initial += (weight.sample(*at) * spike.amount.sample(*at))[0, 0]
    if quantity.kind == "mean":
        loads, initial = loads / loads.sum(0), initial / loads.sum(0)

    def read(t: Array | None, v: Vectors) -> Array:
        return (loads * mesh.of_part(v, quantity.part)).sum(1, keepdims=True)

    return Gauge(read, initial[None], abs(loads).sum(0))


def at_points(quantity: Observable, part: Part, points: Points) -> Gauge:
    """Return the gauge of a slope at the points, or of u at the quantity's own place."""
    mesh, field = part.mesh, part.equation.initial
    if quantity.kind == "value":
        points, along, norm = Points(tuple(x[None] for x in quantity.place)), None, jnp.ones(1)
    else:
        points, along = mesh.listed(points), quantity.axis
        norm = 1 / mesh.axes[along].widths.min(0)
    reader = mesh.reader(points, along)
    initial = field.listed(points.coordinates, scattered=points.scattered, along=along)
    if quantity.kind == "value" and (spike := part.equation.point_release) is not None:
        amount = lax.stop_gradient(spike.amount.sample(spike.x[None], jnp.zeros((1, 1)))[0])
        is_on_it = agree(spike.x, quantity.place[0]) & (amount != 0)
        initial = jnp.where(is_on_it, jnp.copysign(jnp.inf, amount), initial)
    return Gauge(lambda t, v: reader(mesh.of_part(v, quantity.part)), initial, norm)

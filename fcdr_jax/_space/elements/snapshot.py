"""Functions on the elements of an earlier solve, and how other elements take them over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.lanes import combine, take
from ..._jax.shapes import Float
from .axis import Axis
from .mesh import Mesh
from .projection import Projection
from .reference import reference


class Snapshot(NamedTuple):
    """Some functions of every part. They are local, so they may jump on an edge."""

    values: Float[Array, "function part *axes lane"]
    edges: tuple[Float[Array, "edge lane"], ...]

    def on(self, mesh: Mesh) -> Float[Array, "function part *axes lane"]:
        """Project them, which keeps their mass however narrow a feature is."""
        values = self.values
        for edges, new in zip(self.edges, mesh.axes, strict=True):
            degree = values.shape[new.numbering.dim] // (len(edges) - 1) - 1
            old = Axis(edges, new.numbering._replace(degree=degree), reference(degree), 0)
            project = Projection(new, mesh.tables, edges, (degree + mesh.tables.degree) // 2 + 1)
            values = project(_along(old, project.places, values))
        return values


def _along(axis: Axis, xs: Float[Array, "point lane"], local: Array) -> Array:
    """Evaluate a local array at some places on one axis."""
    degree, dim, count = axis.numbering.degree, axis.numbering.dim, len(axis.edges) - 1
    places, weights = axis.basis_at(xs)
    rows = jnp.moveaxis(local, dim, 0)
    near = [take(rows, node * count + places[0] // degree) for node in range(degree + 1)]
    spread = weights.reshape(*weights.shape[:2], *[1] * (rows.ndim - 2), -1)
    return jnp.moveaxis(combine(spread, near), 0, dim)

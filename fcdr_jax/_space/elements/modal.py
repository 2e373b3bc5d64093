"""An approximate inverse in a box, from the modes of each axis.

In the product of those modes, only the entries of the matrix that tie a mode to itself are kept.
That is exact where the coefficients are constant (Lynch, Rice and Thomas, Numerische Mathematik 6,
1964). Modes along a flow would be ill-conditioned, so that axis keeps its nodes, and the modes of
the others become the lanes of a direct solve. Every time axis has length 1 here.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ..._jax.lanes import lane_count, over_lanes
from ..._jax.shapes import Float, Inexact, Map, Vector
from .direct import direct_inverse
from .mesh import Mesh
from .operator import ElementOperator

_CENTRE_MASS = 0.01  # of the least other one
_POLISHES, _SMALL_MISFIT = 6, 0.02

Modes = tuple[Array | None, ...]
"""For each axis but that of the flow, [time, part, node, mode, lane]. The parts may share them."""


def stand_in_for(q: Float[Array, "time *axes lane"], mesh: Mesh) -> Float[Array, "time *axes lane"]:
    """Return the layers of q without its inclusions.

    Modes would smear an inclusion along every axis. Left out, it adds just one cluster to the
    eigenvalues that the iteration meets. Reweighted means of log q stand for medians.
    """
    dims = [along.dim for along in mesh.numberings]
    volumes = functools.reduce(jnp.multiply, (a.numbering.lay(a.lengths) for a in mesh.axes))

    def polish(_: Array, rest: Array) -> Array:
        for kept in (None, *dims):
            across = tuple(dim for dim in dims if dim != kept)
            weights = volumes / (abs(rest) + _SMALL_MISFIT)
            rest -= (weights * rest).sum(across, keepdims=True) / weights.sum(across, keepdims=True)
        return rest

    logs = jnp.log(jnp.maximum(q, jnp.finfo(q.dtype).eps ** 2 * q.max(dims, keepdims=True)))
    rest = logs - (volumes * logs).sum(dims, keepdims=True) / volumes.sum(dims, keepdims=True)
    return jnp.nan_to_num(jnp.exp(logs - lax.fori_loop(0, _POLISHES, polish, rest)))


def _modes_of_line(slopes: Array, potential: Array, mass: Array, held: Array) -> Array:
    """Return the modes of slopesᵀ slopes + potential. Each held node is a mode by itself.

    Graded elements spread the eigenvalues over too many decades, so their roots are found.
    """
    mass = jnp.where(mass > 0, mass, _CENTRE_MASS * jnp.where(mass > 0, mass, jnp.inf).min())
    root = jnp.concatenate([slopes, jnp.diag(jnp.sqrt(potential))]) / jnp.sqrt(mass)
    root = jnp.where(held, 0.0, root)
    apart = jnp.where(held, (1 + jnp.cumsum(held)) * jnp.linalg.norm(root), 0.0)
    root = root.at[len(slopes) :].add(jnp.diag(apart))
    vectors = jnp.linalg.svd(jnp.nan_to_num(root), full_matrices=False)[2].T
    return vectors / jnp.sqrt(mass)[:, None]


def _modes_of_part(operator: ElementOperator, axis: int, part: int) -> Array:
    """Average the operator across an axis, and find the modes of what is left."""
    along = operator.numberings[axis]
    free = operator.unflat(operator.row_scale)[0, part] != 0
    across = tuple(k for k in range(len(operator.numberings)) if k != axis)

    def total(values: Array, skip: int = axis) -> Array:
        return (values * free.any(skip, keepdims=True)).sum(across)

    row_sum, mass = (
        total(free * operator.unflat(v)[0, part]) for v in (operator.row_sum, operator.mass)
    )
    held = free.sum(across) < free.sum(across).max(0) / 2
    has_mass = (mass > 0) & ~held
    rate = row_sum / jnp.where(has_mass, mass, 1.0)
    potential = jnp.maximum(row_sum - mass * jnp.where(has_mass, rate, jnp.inf).min(0), 0.0)
    # The modes should be orthogonal both in the mass and in the other axes' q. This lies between.
    sideways = sum(total(operator.conductance[k][0, part], k) for k in across)
    mass = jnp.where(sideways > 0, jnp.sqrt(mass * sideways), mass)
    line = along._replace(dim=-2)
    slopes = line.within(operator.slopes, line.to_local(jnp.eye(len(mass))))
    weighted = jnp.sqrt(total(operator.conductance[axis][0, part]))[:, None] * slopes[..., None]
    return over_lanes(_modes_of_line, weighted, potential, mass, held)


def find_modes(operator: ElementOperator, leaders: Sequence[Sequence[int] | None]) -> Modes:
    """`leaders` has, for each axis that gets modes, the part whose modes each part takes."""
    operator, found = lax.stop_gradient(operator), []
    for axis, chosen in enumerate(leaders):
        own = {part: _modes_of_part(operator, axis, part) for part in dict.fromkeys(chosen or ())}
        listed = list(own.values()) if len(own) < 2 else [own[part] for part in chosen or ()]
        found.append(jnp.stack(listed)[None] if listed else None)
    return tuple(found)


def _transform(
    table: Float[Array, "part entry result lane"], v: Float[Array, "part *axes lane"], axis: int
) -> Array:
    """Sum v along an axis against a table."""

    def of_one(table: Array, v: Array) -> Array:
        product = jnp.tensordot(v, table, (1 + axis, 0), precision=lax.Precision.HIGHEST)
        return jnp.moveaxis(product, -1, 1 + axis)

    def of_parts(table: Array, v: Array) -> Array:
        if len(table) == 1:
            return of_one(table[0], v)
        return jax.vmap(lambda table, v: of_one(table, v[None])[0])(table, v)

    return over_lanes(of_parts, table, v)


def _transformed(tables: Sequence[Array | None], v: Array) -> Array:
    if jnp.iscomplexobj(v):  # real products take half the work
        return lax.complex(
            *jax.vmap(lambda v: _transformed(tables, v))(jnp.stack([v.real, v.imag]))
        )
    for axis, table in enumerate(tables):
        if table is not None:
            v = _transform(table, v, axis)
    return v


def _to_lanes(
    v: Inexact[Array, "part *axes lane"], line: int | None, lanes: int
) -> Inexact[Array, "part node mode_and_lane"]:
    """Keep the nodes along the line, and make lanes of the other axes."""
    v = jnp.broadcast_to(v, (*v.shape[:-1], lanes))
    v = v[:, None] if line is None else jnp.moveaxis(v, 1 + line, 1)
    return v.reshape(*v.shape[:2], -1)


def _line_of(modes: Modes) -> int | None:
    return next((axis for axis, table in enumerate(modes) if table is None), None)


def _reduced(operator: ElementOperator, modes: Modes, lanes: int) -> ElementOperator:
    """Return the operator of each mode, along the flow or at a point."""
    line, parts = _line_of(modes), operator.shape[0]
    vectors = [None if table is None else table[0] for table in modes]
    squares = [None if table is None else table**2 for table in vectors]

    def reduced(values: Array, tables: Sequence[Array | None] = squares) -> Array:
        return _to_lanes(_transformed(tables, values), line, lanes)

    row_sum = reduced(operator.unflat(operator.row_sum)[0])
    for axis, table in enumerate(vectors):
        if table is not None:
            along = operator.numberings[axis]._replace(dim=-3)
            slopes = along.within(operator.slopes, along.changes(table))
            tables = [*squares[:axis], slopes**2, *squares[axis + 1 :]]
            row_sum += reduced(operator.conductance[axis][0], tables)

    exchange = operator.exchange
    if exchange is not None:
        drivers = operator.links.columns

        def by_link(table: Array) -> Array:
            products = table[:, None] * (table[drivers] if len(table) > 1 else table)
            return products.reshape(-1, *table.shape[1:])

        pairs = [None if table is None else by_link(table) for table in vectors]
        exchange = reduced(exchange[0].reshape(drivers.size, *exchange.shape[3:]), pairs)
        exchange = exchange.reshape(1, *drivers.shape, *exchange.shape[1:])
    if line is None:
        row_sum = row_sum.reshape(1, parts, -1)
        return ElementOperator(
            (),
            (),
            (),
            row_sum,
            row_sum,
            row_sum,
            exchange,
            operator.basis,
            (parts,),
            (),
            operator.links,
        )

    free = operator.unflat(operator.row_scale)[0] != 0
    across = tuple(1 + axis for axis, table in enumerate(modes) if table is not None)
    free = jnp.broadcast_to(free.any(across, keepdims=True), free.shape)
    free = _to_lanes(free, line, lanes)
    conductance, flow = reduced(operator.conductance[line][0])[None], operator.drift[line]
    drift = None if flow is None else reduced(flow[0])[None]
    scale, row_sum = (
        v.reshape(1, -1, v.shape[-1]) for v in (free * 1.0, jnp.where(free, row_sum, 1.0))
    )
    shape, along = (parts, operator.shape[1 + line]), operator.numberings[line]._replace(dim=-2)
    return ElementOperator(
        (conductance,),
        (drift,),
        (None,),
        scale,
        row_sum,
        scale,
        exchange,
        operator.basis,
        shape,
        (along,),
        operator.links,
    )


def _apply(shape: tuple[int, ...], lanes: int, modes: Modes, invert: Map, rhs: Vector) -> Vector:
    if rhs.shape[-1] > lanes:  # the lanes share one matrix
        one = functools.partial(_apply, shape, lanes, modes, invert)
        return jax.vmap(lambda column: one(column[:, None])[:, 0], 1, 1)(rhs)
    line = _line_of(modes)
    vectors = [None if table is None else table[0] for table in modes]
    amplitudes = _to_lanes(_transformed(vectors, rhs.reshape(*shape, lanes)), line, lanes)
    solved = invert(amplitudes.reshape(-1, amplitudes.shape[-1]))
    if line is not None:
        others = [size for axis, size in enumerate(shape[1:]) if axis != line]
        solved = jnp.moveaxis(solved.reshape(shape[0], -1, *others, lanes), 1, 1 + line)
    back = [None if table is None else table.swapaxes(1, 2) for table in vectors]
    return _transformed(back, solved.reshape(*shape, lanes)).reshape(-1, lanes)


def modal_inverse(operator: ElementOperator, modes: Modes, transpose: bool) -> Map:
    """Return an approximation to rhs ↦ A⁻¹ rhs on the nodes that are not held, as a pytree."""
    lanes = lane_count(operator)
    invert = direct_inverse(_reduced(operator, modes, lanes), transpose)
    return Partial(functools.partial(_apply, operator.shape, lanes), modes, invert)

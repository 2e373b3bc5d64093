"""Factor an operator that has at most one axis. Its time axis has length 1 here."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..._jax.lanes import lane_count, mix, spread
from ..._jax.shapes import Float, Inexact, Map, PyTree, Vector
from ..._linalg import condensed, frontal
from ..._linalg.gauss_jordan import exchange, times
from ..._model.links import Links
from .operator import ElementOperator

_LAST_ROW = ((0, 1), (0, 0), (0, 0))


def keeps_row_sums(operator: ElementOperator) -> bool:
    """Whether it is one part on a line with two ends, which `condensed` solves to rounding."""
    if len(operator.shape) != 2 or operator.shape[0] != 1:
        return False
    return not operator.numberings[0].periodic and operator.carriage[0] is None


def _transport_blocks(operator: ElementOperator) -> Float[Array, "part row column element lane"]:
    """Return each part's element matrices."""
    (along,), parts = operator.numberings, operator.shape[0]
    size = along.degree + 1
    terms = [
        (operator.conductance[0], operator.slopes, operator.slopes),
        (operator.drift[0], operator.values, operator.slopes),
        (operator.carriage[0], operator.slopes, operator.values),
    ]
    values, tests, trials = zip(*(term for term in terms if term[0] is not None), strict=True)
    products = jnp.vstack(tests).T[:, None] * jnp.vstack(trials).T
    joined = jnp.concatenate(jnp.broadcast_arrays(*values), -2)[0]
    by_point = joined.reshape(parts, products.shape[-1], -1, joined.shape[-1]).swapaxes(0, 1)
    blocks = mix(products.reshape(size**2, -1), by_point)
    rows = condensed.to_elements(operator.unflat(operator.row_scale)[0], along.degree)
    return rows[:, :, None] * jnp.moveaxis(blocks.reshape(size, size, *blocks.shape[1:]), 2, 0)


def condensed_factors(operator: ElementOperator) -> condensed.Factors:
    return condensed.factor(_transport_blocks(operator)[0], operator.row_sum[0])


def pointwise_blocks(operator: ElementOperator) -> Inexact[Array, "part part node lane"]:
    """Return the terms without derivatives, where all the parts are linked."""
    parts = operator.shape[0]
    own = operator.row_sum[0].reshape(parts, -1, operator.row_sum.shape[-1])
    blocks = jnp.where(np.eye(parts, dtype=bool)[..., None, None], own, 0)
    if operator.exchange is None:
        return blocks
    return blocks + operator.exchange[0].reshape(parts, parts, -1, operator.exchange.shape[-1])


def _shared_out(v: Array, degree: int) -> Array:
    """Copy [..., node, lane] to the elements, giving each vertex to only one of them."""
    local = condensed.to_elements(v, degree)
    counts = np.ones((*local.shape[-3:-1], 1), bool)
    counts[-1] = False
    counts[-1, -1] = v.shape[-2] % degree == 1
    return jnp.where(counts, local, 0)


def _substitute(parts: int, degree: int, factors: frontal.Factors, rhs: Vector) -> Array:
    rhs = rhs.reshape(parts, -1, rhs.shape[-1])
    local = _shared_out(rhs, degree).swapaxes(0, 1)
    solved = frontal.substitute(factors, local.reshape(-1, *local.shape[2:]), parts)
    solved = solved.reshape(degree + 1, parts, *solved.shape[1:]).swapaxes(0, 1)
    last = solved[:, -1, -1:] if rhs.shape[1] % degree else solved[:, -1, :0]
    interior = solved[:, 1:-1].reshape(parts, -1, solved.shape[-1])
    return jnp.concatenate([solved[:, 0], last, interior], 1).reshape(-1, solved.shape[-1])


def _multiply(inverses: Array, rhs: Vector) -> Array:
    return times(inverses, rhs[:, None])[:, 0]


def _in_turn(
    links: Links, transpose: bool, inverses: PyTree, exchange: Array | None, rhs: Vector
) -> Vector:
    """Solve block after block. The last row of each array takes a block's padding."""
    parts = len(links.drivers)
    dtype, lanes = jnp.result_type(rhs, *jax.tree.leaves(inverses)), lane_count((inverses, rhs))
    rhs = jnp.pad(spread(rhs.astype(dtype), lanes).reshape(parts, -1, lanes), _LAST_ROW)
    blocks = links.blocks % (parts + 1)
    drivers = np.pad(links.columns, ((0, 1), (0, 0)), constant_values=parts)[blocks]
    if exchange is not None:
        by_node = exchange[0].reshape(*links.columns.shape, -1, exchange.shape[-1])
        exchange = jnp.pad(by_node, (*_LAST_ROW, (0, 0)))[blocks]

    def solve(state: tuple[Array, Array], block: PyTree) -> tuple[tuple[Array, Array], None]:
        (rhs, v), (inverse, own, drivers, exchange) = state, block
        rest = rhs[own]
        if exchange is not None and not transpose:  # what is not solved for yet is zero
            rest -= (exchange * v[drivers]).sum(1)
        solved = inverse(rest.reshape(-1, lanes)).reshape(rest.shape)
        if exchange is not None and transpose:
            rhs = rhs.at[drivers].add(-exchange * solved[:, None])
        return (rhs, v.at[own].set(solved)), None

    each = inverses, blocks, drivers, exchange
    (_, v), _ = lax.scan(solve, (rhs, jnp.zeros_like(rhs)), each, reverse=transpose)
    return v[:-1].reshape(-1, lanes)


def direct_inverse(operator: ElementOperator, transpose: bool) -> Map:
    """Return rhs ↦ A⁻¹ rhs as a pytree."""
    if not operator.links.is_full:
        each = jax.vmap(lambda block: direct_inverse(block, transpose))(operator.in_blocks())
        return Partial(
            functools.partial(_in_turn, operator.links, transpose), each, operator.exchange
        )
    if keeps_row_sums(operator):
        factors = condensed_factors(operator)
        return Partial(condensed.substitute, factors.transposed() if transpose else factors)
    parts, blocks = operator.shape[0], pointwise_blocks(operator)
    if not operator.numberings:
        return Partial(_multiply, exchange(blocks.swapaxes(0, int(transpose)), 0, parts)[0])

    (along,) = operator.numberings
    size, transport = along.degree + 1, _transport_blocks(operator)
    # Both become [node, part, node, part, element, lane].
    same_node = np.eye(size, dtype=bool).reshape(size, 1, size, 1, 1, 1)
    same_part = np.eye(parts, dtype=bool).reshape(parts, 1, parts, 1, 1)
    pointwise = jnp.moveaxis(_shared_out(blocks, along.degree), 2, 0)[:, :, None]
    transport = transport.swapaxes(0, 1)[:, :, :, None]
    whole = jnp.where(same_node, pointwise, 0) + jnp.where(same_part, transport, 0)
    whole = whole.reshape(size * parts, size * parts, *whole.shape[-2:])
    joined = frontal.factor(whole.swapaxes(0, int(transpose)), parts, ring=along.periodic)
    return Partial(functools.partial(_substitute, parts, along.degree), joined)

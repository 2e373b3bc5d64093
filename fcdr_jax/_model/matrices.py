"""The real, square matrices of a state that is an array.

Their products take one problem's vector, without a lane axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import combine, matmul
from .._jax.shapes import AnyArray, Float, Int, Keywords, Unchecked
from .._jax.sparse import is_sparse
from .._jax.tracing import array_module, as_real, is_traced

_IN_BOUNDS: Keywords = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
MOST_DENSE = 512  # unknowns, beyond which no matrix is formed and factored
_WRITTEN_OUT = 9  # entries in a row. Longer sums would take long to compile
_WIDEST_ROW, _MOST_PADDING = 32, 3.0  # of an `Ellpack`; the latter as a multiple of the entries


class Dense(NamedTuple):
    values: Float[Array, "row column"]

    def times(self, v: Array) -> Array:
        return matmul(self.values, v)

    def diagonal(self, size: int) -> Array:
        return jnp.diagonal(self.values)


class Coordinates(NamedTuple):
    """A list of entries, of which those in the same place add up."""

    values: Float[Array, " entry"]
    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]

    def times(self, v: Array) -> Array:
        return self._by_row(self.values * v.at[self.columns].get(**_IN_BOUNDS), len(v))

    def diagonal(self, size: int) -> Array:
        return self._by_row(jnp.where(self.rows == self.columns, self.values, 0.0), size)

    def _by_row(self, terms: Array, size: int) -> Array:
        return jnp.zeros(size, terms.dtype).at[self.rows].add(terms, **_IN_BOUNDS)


class Ellpack(NamedTuple):
    """Rows padded to one length. With nothing to scatter, a product is four times faster."""

    values: Float[Array, "entry row"]
    columns: Int[Array, "entry row"]

    def times(self, v: Array) -> Array:
        if jnp.iscomplexobj(v):
            return lax.complex(self.times(v.real), self.times(v.imag))
        if len(self.values) > _WRITTEN_OUT:
            return (self.values * v.at[self.columns].get(**_IN_BOUNDS)).sum(0)
        return combine(self.values, [v.at[own].get(**_IN_BOUNDS) for own in self.columns])

    def diagonal(self, size: int) -> Array:
        return jnp.where(self.columns == jnp.arange(size), self.values, 0.0).sum(0)


Entries = Dense | Coordinates | Ellpack


def _sparse(
    values: AnyArray, indices: AnyArray, size: int, on_complex: bool
) -> Coordinates | Ellpack:
    """On complex unknowns the matrix becomes [[Re, −Im], [Im, Re]]."""
    numbers, places = array_module((values, indices)), array_module(indices)
    values, indices = numbers.asarray(values), places.asarray(indices)
    is_entry = (indices < size).all(1)  # a BCOO is padded with others
    values = numbers.where(is_entry, values, 0)
    indices = places.where(is_entry[:, None], indices % size, 0)
    blocks = [(values.real, 0, 0)] + [(values.real, size, size)] * on_complex
    if jnp.iscomplexobj(values):
        blocks += [(-values.imag, 0, size), (values.imag, size, 0)]
    values = as_real(numbers.concatenate([own for own, *_ in blocks]))
    indices = places.concatenate([indices + np.array(corner) for _, *corner in blocks])
    rows, columns = indices.T.astype(np.int32)
    if is_traced(indices):
        return Coordinates(values, rows, columns)
    size *= 1 + on_complex
    width = np.bincount(rows, minlength=size).max()
    if not 0 < width <= min(_WIDEST_ROW, _MOST_PADDING * len(rows) / size):
        return Coordinates(values, rows, columns)
    return ellpack(values, rows, columns, size)


def ellpack(values: AnyArray, rows: np.ndarray, columns: np.ndarray, size: int) -> Ellpack:
    """Arrange a list of entries in `size` rows."""
    lengths = np.bincount(rows, minlength=size)
    slots = np.arange(lengths.max())[:, None]
    # A short row repeats its last entry, with the value 0.
    last = np.maximum(np.cumsum(lengths) - lengths + np.minimum(slots, lengths - 1), 0)
    entries = np.argsort(rows, kind="stable")[last]
    padded = array_module(values).where(slots < lengths, values[entries], 0)
    return Ellpack(as_real(padded), columns[entries].astype(np.int32))


def of_complex_diagonal(diagonal: AnyArray) -> Entries:
    indices = np.arange(len(diagonal))[:, None].repeat(2, 1)
    return _sparse(diagonal, indices, len(diagonal), on_complex=True)


def as_matrix(given: Unchecked, *, on_complex: bool) -> Entries:
    """Normalise an array or a BCOO."""
    if is_sparse(given):
        return _sparse(given.data, given.indices, given.shape[0], on_complex)
    if on_complex:
        given = array_module(given).block([[given.real, -given.imag], [given.imag, given.real]])
    return Dense(as_real(given))

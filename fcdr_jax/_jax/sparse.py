"""Users' sparse matrices, of JAX or of SciPy."""

import sys
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


def is_sparse(value: object) -> bool:
    """Whoever has one has imported its library, so none is imported here."""
    of_jax, of_scipy = map(sys.modules.get, ("jax.experimental.sparse", "scipy.sparse"))
    is_of_jax = of_jax is not None and isinstance(value, of_jax.JAXSparse)
    return is_of_jax or (of_scipy is not None and of_scipy.issparse(value))


def as_bcoo(matrix: Any) -> "BCOO":
    """Return it as a pytree whose `indices` are [entry, 2] and whose `data` is [entry]."""
    from jax.experimental import sparse

    if not isinstance(matrix, sparse.JAXSparse):
        entries = matrix.tocsr().tocoo()  # in the order of the rows
        indices = np.column_stack([entries.row, entries.col]).astype(np.int32)
        with jax.ensure_compile_time_eval():  # so that it can be checked, even under `jit`
            arrays = jnp.asarray(entries.data), jnp.asarray(indices)
            return sparse.BCOO(arrays, shape=matrix.shape)
    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, sparse.BCOO):
        raise ValueError(f"a {type(matrix).__name__} matrix is not supported; convert it to BCOO")
    if matrix.n_batch or matrix.n_dense:
        return matrix.update_layout(n_batch=0, n_dense=0)
    return matrix

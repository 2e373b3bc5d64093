"""A state that is an array: what users may give for it, and how it becomes one real vector."""

import dataclasses
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.pytree import pytree, static
from .._jax.shapes import AnyArray, Keywords, Real, Unchecked, UserFunction
from .._jax.sparse import as_bcoo, is_sparse
from .._jax.tracing import as_real, is_traced
from . import checks
from .aggregation import CoarseGrid
from .data import Point
from .kernels import Distributed, Exchange, MultiTerm
from .matrices import Entries

MASSES = ("capacity", "storage")
MATRICES = (*MASSES, "reaction")
_MAY_BE_COMPLEX = ("initial", "initial_rate", "source", "reaction")
LIKE_THE_STATE = ("order", *MASSES, *_MAY_BE_COMPLEX)


@pytree
@dataclasses.dataclass(frozen=True)
class ArrayState:
    """Its unknowns are its entries in a row, and then their imaginary parts if it is complex.

    Attributes:
        shape: that of u at one time.
        is_complex: whether u is.
        masses: one matrix for each *copy* of the unknowns, or None for the identity. Terms of the
            memory that have different matrices act on different copies.
        reaction: the matrix of that term, unless it is the diagonal `Equation.reaction`.
        grids: coarse grids for that matrix, if it is large and sparse.
    """

    shape: tuple[int, ...] = static()
    is_complex: bool = static()
    masses: tuple[Entries | None, ...] = (None,)
    reaction: Entries | None = None
    grids: tuple[CoarseGrid, ...] = ()

    @property
    def components(self) -> int:
        """The real numbers in one entry."""
        return 1 + self.is_complex

    @property
    def size(self) -> int:
        return self.components * math.prod(self.shape)

    @property
    def has_mass(self) -> bool:
        return any(mass is not None for mass in self.masses)

    def unknowns(self, values: object) -> Array:
        """Turn an array like u, or one number for all its entries, into unknowns."""
        numbers = jnp if isinstance(values, jax.Array) else np
        flat = numbers.broadcast_to(values, self.shape).ravel()
        return as_real(numbers.concatenate([flat.real, flat.imag]) if self.is_complex else flat)

    def joined(self, values: Array, axis: int) -> Array:
        """Undo the splitting into real and imaginary parts along an axis."""
        return lax.complex(*jnp.split(values, 2, axis)) if self.is_complex else values


def _is_constant(value: object) -> bool:
    is_ours = isinstance(value, MultiTerm | Distributed | Exchange | Point)
    return not (value is None or callable(value) or is_ours)


def _has_complex_type(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jnp.complexfloating)


def is_complex(value: object) -> bool:
    leaves = jax.tree.leaves(value) if _is_constant(value) else []
    return any(isinstance(leaf, complex) or _has_complex_type(leaf) for leaf in leaves)


def is_array(value: object) -> bool:
    """Whether it is more than a state of one real number can take."""
    has_axes = isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))
    return has_axes or is_complex(value)


def is_matrix(value: Unchecked, shape: tuple[int, ...]) -> bool:
    return _is_constant(value) and len(shape) == 1 and np.shape(value) == shape * 2


def check_shape(name: str, found: tuple[int, ...], shape: tuple[int, ...], verb: str) -> None:
    matrix = [shape * 2] if name in MATRICES and len(shape) == 1 else []
    if found in [(), shape, *matrix]:
        return
    others = f", or a matrix of shape {matrix[0]}" if matrix else ""
    if name in MATRICES and not matrix and found == (math.prod(shape),) * 2:
        others = "; a matrix needs a state that is a vector"
    raise ValueError(
        f"{verb} shape {found}, but initial has shape {shape}; give one number or an array like "
        f"initial{others}"
    )


def _numbers(name: str, value: object) -> Real:
    if is_complex(value) and name not in _MAY_BE_COMPLEX:
        remedy = "" if name == "order" else "; divide the equation by its complex factor"
        raise ValueError(f"{name} must be real{remedy}")
    return checks.real_array(name, value, or_complex=True)


def _check_regular(name: str, matrix: AnyArray) -> None:
    """A sparse or traced one is judged by the solve."""
    if is_sparse(matrix) or is_traced(matrix):
        return
    sizes = abs(np.asarray(matrix, float)).max(1, keepdims=True)
    if not sizes.all() or np.linalg.matrix_rank(np.asarray(matrix, float) / sizes) < len(sizes):
        raise ValueError(
            f"{name} is a singular matrix, so some equations have no derivative in time; solve "
            "those for their unknowns, and leave them out of the state"
        )


def checked_coefficients(fields: Keywords) -> Keywords:
    """Return those of a `Problem` without space, if its `initial` is an array."""
    if not is_array(fields["initial"]):
        for name in filter(lambda name: is_array(fields[name]), LIKE_THE_STATE):
            raise ValueError(
                f"{name} must be one number, and a real one, since initial is. For a state that is "
                "an array or complex, give initial as such. To solve for several, use sweep or "
                "jax.vmap"
            )
        return {}
    if is_sparse(fields["initial"]):
        raise ValueError("initial cannot be sparse; give it as a dense array")
    found: Keywords = {"initial": _numbers("initial", fields["initial"])}
    shape = np.shape(found["initial"])
    if 0 in shape:
        raise ValueError(f"initial has shape {shape}, and so no entries")
    for name in LIKE_THE_STATE:
        value = fields[name]
        if hasattr(value, "matvec"):
            raise ValueError(f"{name} is known only by its products; write those in nonlinear")
        if name == "initial" or not _is_constant(value):
            continue
        if is_sparse(value):
            if name not in MATRICES or len(value.shape) != 2 or value.shape == shape:
                raise ValueError(f"{name} can be sparse only as a matrix; give a dense array")
            check_shape(name, value.shape, shape, f"{name} has")
            found[name] = as_bcoo(value)
            _numbers(name, found[name].data)
        else:
            found[name] = _numbers(name, value)
            check_shape(name, np.shape(found[name]), shape, f"{name} has")
    return found


def check_mass(fields: Keywords) -> None:
    """Refuse a dense mass that is singular, where it is the only term with a derivative."""
    shape = np.shape(fields["initial"])
    for name, other in (MASSES, MASSES[::-1]):
        alone = fields["exchange"] is None and is_zero(fields[other])
        if alone and is_matrix(fields[name], shape):
            _check_regular(name, fields[name])


def is_zero(value: Unchecked) -> bool:
    """Whether it is known to be."""
    is_plain = _is_constant(value) and not is_sparse(value) and not is_traced(value)
    return is_plain and not np.any(value)


def returning(
    name: str, function: UserFunction, state: ArrayState, *, exactly: bool = False
) -> Callable[..., Array]:
    """Check what a function returns. Unless it must be `exactly` like u, it may be one number."""

    def checked(*arguments: Array) -> Array:
        given = function(*arguments)
        value = cast(Array, as_bcoo(given)) if is_sparse(given) else jnp.asarray(given)
        if exactly and value.shape != state.shape:
            raise ValueError(f"it returned shape {value.shape}, but u has shape {state.shape}")
        if name in MASSES and is_matrix(value, state.shape):
            raise ValueError("it returned a matrix, which must be constant; give the matrix itself")
        check_shape(name if name == "reaction" else "", value.shape, state.shape, "it returned")
        if is_complex(value) and name in ("order", *MASSES):
            raise ValueError("it returned complex numbers")
        if is_complex(value) and not state.is_complex:
            raise ValueError("it returned complex numbers; give initial as a complex array")
        return value

    return checked

"""Three-stage Radau IIA, and functions of its matrix A (Hairer and Wanner, Solving ODEs II)."""

import numpy as np
from jax import Array

from .._jax.lanes import combine

FRACTIONS = np.array([0.4 - np.sqrt(0.06), 0.4 + np.sqrt(0.06), 1.0])
ERROR_CONSTANT = 1 / 7200  # of z⁶, in a step of u′ = z u

# Collocation: A integrates 1, t and t² exactly from 0 to each fraction.
_POWERS = np.vander(FRACTIONS, 4, increasing=True)
MATRIX = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])

# A⁻¹ has one real eigenvalue and a conjugate pair. For a function f that is real on the real
# axis, f(A⁻¹) = Re Σ f(eigenvalue) column ⊗ row over the real one and one of the pair.
_VALUES, _VECTORS = np.linalg.eig(np.linalg.inv(MATRIX))
_, _REAL, _UPPER = np.argsort(_VALUES.imag)
_ROWS = np.linalg.inv(_VECTORS)
EIGENVALUES = (float(_VALUES[_REAL].real), complex(_VALUES[_UPPER]))
COLUMNS = (_VECTORS[:, _REAL].real, 2 * _VECTORS[:, _UPPER])
ROWS = (_ROWS[_REAL].real, _ROWS[_UPPER])
_PROJECTORS = [np.outer(*pair) for pair in zip(COLUMNS, ROWS, strict=True)]

# det(I + xA) and adj(I + xA) as polynomials in x, lowest power first.
_DETERMINANT = np.poly(-MATRIX)
_LINEAR = _DETERMINANT[1] * np.eye(3) - MATRIX
_ADJUGATE = np.array([np.eye(3), _LINEAR, _DETERMINANT[2] * np.eye(3) - MATRIX @ _LINEAR])


def function_of_inverse(values: tuple[Array, ...]) -> Array:
    """Return f(A⁻¹) along two first axes, given f at `EIGENVALUES`, as [..., lane].

    Given it as [stage, node, lane], each row comes from its own f.
    """
    if values[0].ndim == 3:
        values = tuple(value[:, None] for value in values)
    shape = (3, 3, *[1] * min(values[0].ndim, 2))
    return combine(values, [projector.reshape(shape) for projector in _PROJECTORS]).real


def on_constant(values: Array) -> Array:
    """Return f(A⁻¹) 1 as [stage, ...], given f at `EIGENVALUES` as [2, stage or 1, ...]."""
    shape = (3, *[1] * (values.ndim - 2))
    return combine(values, [projector.sum(1).reshape(shape) for projector in _PROJECTORS]).real


def resolvent(x: Array) -> tuple[Array, Array]:
    """Return the row sums and the last row of (I + xA)⁻¹ for x ≥ 0, along its last axis."""
    # In terms of 1/(1+x) and x/(1+x) nothing overflows.
    low = 1 / (1 + x)
    high = x * low
    basis = [low**3, low**2 * high, low * high**2, high**3]
    scale = 1 / combine(_DETERMINANT.tolist(), basis)
    row_sums, last_row = (
        scale * combine(part, basis[:3]) for part in (_ADJUGATE.sum(2), _ADJUGATE[:, 2])
    )
    return row_sums, last_row

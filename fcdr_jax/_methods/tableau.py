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

# det(I + xA) and adj(I + xA) as polynomials in x, lowest power first.
_DETERMINANT = np.poly(-MATRIX)
_LINEAR = _DETERMINANT[1] * np.eye(3) - MATRIX
_ADJUGATE = np.array([np.eye(3), _LINEAR, _DETERMINANT[2] * np.eye(3) - MATRIX @ _LINEAR])


def function_of_inverse(values: tuple[Array, ...]) -> Array:
    """Return f(A⁻¹) along two new first axes, given f at `EIGENVALUES`."""
    shape = (3, 3, *[1] * values[0].ndim)
    projectors = [np.outer(*pair).reshape(shape) for pair in zip(COLUMNS, ROWS, strict=True)]
    return combine(values, projectors).real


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

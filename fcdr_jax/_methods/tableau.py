"""Radau IIA, and functions of its matrix A (Hairer and Wanner, Solving ODEs II)."""

import functools
from collections.abc import Sequence

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from .._jax.lanes import combine

# A step follows growth by this many e-folds to a thousandth, with four stages.
_FOLLOWED = 2.5


class Tableau:
    """The method of order 2 · stages − 1.

    A⁻¹ has conjugate pairs of eigenvalues, and with an odd number of stages a real one. For a
    function f that is real on the real axis, f(A⁻¹) = Re Σ f(eigenvalue) column ⊗ row over the
    real one and one of each pair.

    Attributes:
        fractions: the stage times, as shares of a step.
        levels: those with 0 before them, through which a step's polynomial runs.
        matrix: A.
        points: where a method needs f: at a real z, which stands for the rate of a step, and then
            at the complex eigenvalues. The real z is an eigenvalue if there is one.
        eigenvalues: the slice of `points` that are.
        columns, rows: one for each of those.
    """

    def __init__(self, stages: int) -> None:
        self.stages = stages
        roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
        self.fractions = np.r_[(roots[:-1] + 1) / 2, 1.0]
        self.levels = (0.0, *self.fractions.tolist())
        # Collocation: A integrates each power below the stages exactly, from 0 to each fraction.
        powers = np.vander(self.fractions, stages + 1, increasing=True)
        self.matrix = powers[:, 1:] / np.arange(1, stages + 1) @ np.linalg.inv(powers[:, :-1])

        values, vectors = np.linalg.eig(np.linalg.inv(self.matrix))
        rows, ranked = np.linalg.inv(vectors), np.argsort(values.imag)
        real, upper = ranked[stages // 2 : (stages + 1) // 2], ranked[(stages + 1) // 2 :]
        self.points = (float(values[real[0]].real) if len(real) else _FOLLOWED, *values[upper])
        self.eigenvalues = slice(1 - len(real), None)
        self.columns = [*vectors.T[real].real, *(2 * vectors.T[upper])]
        self.rows = [*rows[real].real, *rows[upper]]
        self._projectors = [np.outer(*pair) for pair in zip(self.columns, self.rows, strict=True)]

        # det(I + xA) and adj(I + xA) as polynomials in x, lowest power first.
        self._determinant, adjugate = np.poly(-self.matrix), [np.eye(stages)]
        for coefficient in self._determinant[1:-1]:
            adjugate.append(coefficient * np.eye(stages) - self.matrix @ adjugate[-1])
        self._adjugate = np.array(adjugate)

    def function_of_inverse(self, values: Sequence[Array]) -> Array:
        """Return f(A⁻¹) along two first axes, given f at the `points`, as [..., lane].

        Given it as [stage, node, lane], each row comes from its own f.
        """
        values = [value[:, None] if value.ndim == 3 else value for value in values]
        shape = (self.stages, self.stages, *[1] * min(values[0].ndim, 2))
        return combine(values[self.eigenvalues], [p.reshape(shape) for p in self._projectors]).real

    def on_constant(self, values: Array) -> Array:
        """Return f(A⁻¹) 1 as [stage, ...], given f at the `points` as [point, stage or 1, ...]."""
        sums = [p.sum(1).reshape(-1, *[1] * (values.ndim - 2)) for p in self._projectors]
        return combine(values[self.eigenvalues], sums).real

    def resolvent(self, x: Array) -> tuple[Array, Array]:
        """Return the row sums and the last row of (I + xA)⁻¹ for x ≥ 0, along its last axis."""
        # In terms of 1/(1+x) and x/(1+x) nothing overflows.
        low = 1 / (1 + x)
        high = x * low
        basis = [low ** (self.stages - power) * high**power for power in range(self.stages + 1)]
        scale = 1 / combine(self._determinant.tolist(), basis)
        row_sums, last_row = self._adjugate.sum(2), self._adjugate[:, -1]
        return scale * combine(row_sums, basis[:-1]), scale * combine(last_row, basis[:-1])


radau_iia = functools.cache(Tableau)

"""The solution on one grid in space, as a sum over points of a contour.

With U the transform of u, (φ(z) M + A) U = φ(z) M u(0) / z + the transform of the data.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analytic.inversion import Hyperbola, Region, transport_opening
from ..._jax.folds import all_finite
from ..._jax.hints import one_kernel
from ..._jax.lanes import one_lane
from ..._jax.shapes import Float
from ..._jax.tracing import epsilon
from ..._linalg.shifted import Diagonalised, Factored, modulus
from ..._memory.medium import Medium
from ..._space.elements.matrix import ElementMatrix
from ..._space.elements.space import ElementSpace
from ..request import Request
from .signals import Signals, loads

# The fine sum is finer in every way, so that no error is common to it and the coarse one.
FINER_FOLDS = 4.0
_ITERATION_ERROR, _LEAST_FOLDS = 0.3, 2.0  # beside that of the contour
_ANY_TIME: Any = np.zeros((1, 1))
_ROUNDINGS = 4  # of the terms of a sum, which no difference may hide


class Sum(NamedTuple):
    """What some points of a contour add.

    Attributes:
        u: the values.
        size: the size of their terms, to which rounding errors are proportional.
        tails: the size of the highest polynomials in each element.
    """

    u: Float[Array, "time point"]
    size: Array
    tails: Float[Array, " element"]


# XLA would otherwise take their logarithms and exponentials again for every node.
_points = one_kernel(Hyperbola.points)
_opening = one_kernel(transport_opening)


@one_kernel
def hyperbolas(region: Region, folds: Array, few: Array, many: Array) -> list[Hyperbola]:
    """Return the coarse and the fine contour, which have at most so many points."""
    return [region.hyperbola(folds, few), region.hyperbola(folds + FINER_FOLDS, many)]


def most_folds() -> float:
    """Return the accuracy of the finest contour that is worth its points."""
    return -math.log(epsilon())


def estimated_error(coarse: Sum, fine: Sum) -> Array:
    return abs(fine.u - coarse.u).max() + _ROUNDINGS * epsilon() * fine.size


class Response:
    """One problem without a lane axis, on these edges."""

    def __init__(
        self,
        request: Request,
        signals: Signals,
        edges: list[Array],
        *,
        fine: bool,
        solver: type[Factored | Diagonalised] = Factored,
    ) -> None:
        assert request.ts is not None
        model, points = one_lane((request.model, request.points))
        degree = request.degree if fine else request.coarse_degree
        self.space = space = ElementSpace(model, one_lane(edges), degree, lanes=1)
        assert space.constant_operator is not None
        matrix, _, self.extremes = space.constant_operator
        assert isinstance(matrix, ElementMatrix)
        self.matrix, self._medium, self._signals = matrix, Medium(model, space.sites), signals
        self._model = model
        self._solver = solver(matrix, space.mesh.reader(points))
        self._loads = self._solver.coordinates(loads(request.model, space))
        self._at_start, self._initial = request.ts[:, None] == 0, space.initial_at(points)[:, 0]

    def shifts(self, z: Array) -> Array:
        """Return φ(z) as [z], or as [node, z] if the memory varies."""
        return self._medium.shifts(self._medium.symbol(z[None], _ANY_TIME))[0]

    def region(self, abscissa: Array, *, for_any_memory: bool = False) -> Region:
        earliest, latest = self._signals.earliest, self._signals.latest
        steepness, shift = jnp.ones(()), jnp.full(1, epsilon() ** 2)
        if not for_any_memory:
            steepness = self._medium.steepness(_ANY_TIME)[0]
            shift = self.shifts(1 / latest[None]).reshape(-1, 1).min(0)
        peclet, reached = self._peclet_numbers(shift)
        opening, growth = _opening(peclet, reached, steepness)
        return Region(abscissa, opening, growth, earliest, latest)

    def over(self, contour: Hyperbola, index: Array) -> Sum:
        """Return the sum over these points. It lacks the outputs at t = 0."""
        z, weights = _points(contour, index)
        shifts = self.shifts(z)
        start, steady, varying = self._loads[:1], self._loads[1:2], self._loads[2:]
        rhs = jnp.concatenate(
            [shifts * start + steady + self._from_sites(z), varying + jnp.zeros_like(z)]
        )
        # A term that exp(z t) makes small needs fewer digits.
        folds = contour.folds + jnp.minimum(z.real, 0.0) * self._signals.earliest
        precision = _ITERATION_ERROR * jnp.exp(-jnp.maximum(folds, _LEAST_FOLDS))
        solutions = self._solver.solve(shifts, rhs, lax.stop_gradient(precision))
        weights = jnp.where(self._at_start[..., None], 0.0, weights * self._signals.weights(z))
        largest = modulus(weights).max(0)
        return Sum(
            self._solver.total(weights, solutions),
            self._solver.largest_term(largest, solutions),
            (largest[:, None] * self.space.mesh.tails(solutions)[:, 0]).sum((0, 2)),
        )

    def may_fail(self) -> Array | bool:
        """Whether a sum that is NaN must be blamed on an iteration, and not on the data."""
        if not self.space.iterates:
            return False
        return all_finite(self.matrix.add_to(self._loads, jnp.ones_like(self._loads[:1])))

    def with_start(self, u: Array) -> Array:
        return jnp.where(self._at_start, self._initial, u)

    def _from_sites(self, z: Array) -> Array | float:
        """Return z times what the initial rate, and jumps in the initial data, add to the data."""
        medium, sites = self._medium, self.space.sites
        starts = [(medium, sites.initial_jump), (medium.on_initial_rate(), sites.initial_rate)]
        terms = [m.symbol(z[None], _ANY_TIME)[0] * data for m, data in starts if data is not None]
        if not terms:
            return 0.0
        return self._solver.coordinates(self.matrix.weigh(sites.gather(sum(terms[1:], terms[0]))))

    def _peclet_numbers(self, shift: Array) -> tuple[Array, Array]:
        """Return ∫ |p| / q dx, and the largest p² / (q shift), summed over the axes."""
        peclet, reached = jnp.zeros(()), jnp.zeros(())
        for index in self._model.flow_axes:
            axis = self.space.mesh.axes[index]
            q, p = self.space.each_part[0].transport(index, jnp.zeros((1, 1)))
            peclet += (axis.numbering.lay(axis.lengths) * abs(p) / q).sum(axis.numbering.dim).max()
            reached += (p / q * p).max() / shift[0]
        # A flow that can go round has complex eigenvalues, at an angle of up to atan(Pe / 2π).
        circulates = self._model.periodic != (False,)
        return peclet * (1 + peclet) if circulates else peclet, reached

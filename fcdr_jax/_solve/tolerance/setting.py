"""What the coarse and the fine march of one problem share, and how they differ."""

import jax.numpy as jnp
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._jax.branches import only_if
from ..._jax.lanes import one_lane
from ..._jax.tracing import epsilon
from ..._memory.kernel import Resolution
from ..._memory.medium import Medium
from ..._methods.collocation import TIGHTEST_ITERATION, Collocation
from ..._methods.mesh import smallest_step
from ..._space.elements.space import ElementSpace
from ..request import Request
from .timeline import Timeline

# The fine march is finer in every way, so that no error is common to the two.
_COARSE_SPACING, _FINE_SPACING = 0.42, 0.37
_THINNED_BELOW = 1e-10
_COARSE_ITERATION, _FINE_ITERATION = 1e-2, 1e-3  # the error that it leaves, in tolerances


class Setting:
    """One problem on one grid in space."""

    def __init__(
        self, request: Request, times: Breaks, edges: list[Array], precision: Array, *, fine: bool
    ) -> None:
        assert request.ts is not None
        model, points = one_lane((request.model, request.points))
        degree = request.degree if fine else request.coarse_degree
        self.space = ElementSpace(model, one_lane(edges), degree, lanes=1)
        self.timeline = Timeline(times, request.ts)
        self.initial = self.space.initial_at(points)[:, 0]
        self._reader = self.space.mesh.reader(points)
        spacing = _FINE_SPACING if fine else _COARSE_SPACING
        precision = precision * (_FINE_ITERATION if fine else _COARSE_ITERATION)
        self.scheme = Collocation(
            self.space,
            Medium(model, self.space.sites),
            lax.stop_gradient(times.knots[-1:]),
            Resolution(smallest_step(), spacing, _THINNED_BELOW),
            "auto",
            jnp.maximum(precision, epsilon() ** TIGHTEST_ITERATION),
        )

    def at_outputs(self, levels: Array, needed: Array) -> Array:
        """Return a step's levels at the output points, or zeros if they are not needed."""
        zeros = jnp.zeros((len(levels), len(self.initial)))
        return only_if(needed, lambda: self._reader(levels)[..., 0], zeros)

"""The elements of a request: where they lie, how they move, and the `Space` that they make."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._features.breaks import Breaks
from ..._jax.lanes import lane_count, one_lane, over_lanes_read, spread
from ..._jax.shapes import ByLane, Flags, Float, PyTree
from ..._jax.tracing import as_real
from ..._space.array.space import ArraySpace
from ..._space.elements.mesh import Mesh
from ..._space.elements.oscillation import oscillation
from ..._space.elements.placement import Placement
from ..._space.elements.reference import Reference, embedded, reference
from ..._space.elements.space import ElementSpace
from ..._space.grids import edges_on
from ..._space.space import AdaptiveSpace
from ..a_priori_mesh import Features, features_of_first, horizon_of
from ..missed_jumps import covered
from ..request import ToleranceRequest
from .ladder import has_tables

_TIMES = np.linspace(1e-6, 1, 48)  # at which data that varies is looked at, as shares
_GRADING = 0.35  # of fixed elements: the share of the way from equal ones to Chebyshev's points


def with_features(
    function: Callable[..., PyTree], request: ToleranceRequest, *arguments: PyTree
) -> PyTree:
    """Call a function of a member's `Features` for each lane."""

    def of_member(request: ToleranceRequest, *own: PyTree) -> PyTree:
        return function(Features(request, horizon_of(request)), *own)

    return over_lanes_read(of_member, request, *arguments)


class Start(NamedTuple):
    """The first elements, or None if they are fixed, and what is known to be wrong with them.

    Attributes:
        lacks_edges: whether a solve and its check could both pass over some feature of the data.
        converges_slowly: whether the data is so rough that they may err alike.
    """

    placement: Placement | None
    lacks_edges: Flags
    converges_slowly: Flags


def first_elements(request: ToleranceRequest, rtol: ByLane, shortest: ByLane) -> Start:
    def of_member(features: Features, rtol: Array, shortest: Array) -> Start:
        if request.rung.is_small:
            placement = Placement(tuple(features.places(axis, 0) for axis in features.axes), ())
            missed = placement.overflowed | ~features.is_smooth(placement.places, rtol, shortest)
            return Start(None, missed, features.converges_slowly(placement))
        placement = covered(features, features.first_placement(rtol, shortest))
        return Start(placement, placement.overflowed, features.converges_slowly(placement))

    return with_features(of_member, request, rtol, shortest)


def blank_elements(request: ToleranceRequest) -> tuple[Placement | None, Float[Array, "element 1"]]:
    """Return the shapes of a placement and of its tails."""
    features = features_of_first(request)
    tails = jnp.zeros((max(sum(map(features.elements, features.axes)), 1), 1))
    return None if request.rung.is_small else one_lane(features.blank_placement()), tails


class Discretisation(NamedTuple):
    """A request with the edges of each axis."""

    request: ToleranceRequest
    edges: list[Float[Array, "edge lane"]]

    @classmethod
    def of(cls, request: ToleranceRequest, placement: Placement | None) -> "Discretisation":
        if placement is not None:
            return cls(request, with_features(Features.edges, request, placement))
        equal = np.linspace(0, 1, features_of_first(request).elements(0) + 1)
        shares = as_real(equal + _GRADING * (np.sin(np.pi / 2 * equal) ** 2 - equal))[:, None]
        intervals = request.model.intervals
        return cls(request, [edges_on(a + (b - a) * shares, a, b) for a, b in intervals])

    def space(self, lanes: int, *, fine: bool | Array) -> AdaptiveSpace:
        """Return the space of the result or of its check. `fine` may be traced."""
        request = self.request
        if request.model.array is not None:
            return ArraySpace(request.model, request.model.array, lanes)
        tables: Reference
        if isinstance(fine, bool):
            tables = reference(request.degree if fine else request.coarse_degree)
        else:
            both = reference(request.degree), embedded(request.coarse_degree, request.degree)
            tables = jax.tree.map(functools.partial(jnp.where, fine), *jax.tree.map(as_real, both))
        return ElementSpace(request.model, self.edges, tables, lanes, self.averaged)

    @property
    def averaged(self) -> tuple[int, ...]:
        return features_of_first(self.request).averaged if has_tables(self.request.model) else ()

    def oscillation(
        self, times: Breaks, shortest: ByLane, sizes: Float[Array, "group lane"]
    ) -> Float[Array, "element lane"]:
        """Return the share of their sizes by which averaging may have moved the outputs."""
        request, features = self.request, features_of_first(self.request)
        mesh = Mesh(request.model, self.edges, reference(request.degree), self.averaged)
        dampings = with_features(
            lambda own, t: [own.damping(k, t) for k in own.axes], request, shortest
        )
        # A table in time may be rough at just one of its entries, which are breaks.
        evenly = times.knots[0] + (times.knots[-1] - times.knots[0]) * as_real(_TIMES)[:, None]
        knots = times.knots[1 : sum(features.in_t.census()) + len(_TIMES)]
        outputs = jnp.maximum(jnp.asarray(request.ts), evenly[0])
        t = jnp.concatenate(spread([evenly, knots, outputs], lane_count((evenly, outputs))))
        return oscillation(mesh, request.model, t, dampings, sizes)

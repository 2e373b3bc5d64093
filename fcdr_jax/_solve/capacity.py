"""How many lanes of a request to march at once."""

import bisect
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.devices import Device, default_device, working_bytes
from .._jax.lanes import lane_count, one_lane
from .._jax.shapes import PyTree
from .._methods.radau import Radau
from .._model.model import Model
from .a_priori_mesh import element_counts, features_of_first, usual_elements
from .request import Request
from .tolerance.laplace import is_diagonalised
from .tolerance.radau import MOST_STEPS

# On a CPU a group should fill the vector units and stay in cache. A GPU wants all it can hold.
_CPU_LANES, _CPU_LANES_ON_FINE_GRIDS, _FINE_NX = 64, 16, 300
_CPU_NODES_IN_LOCKSTEP, _CPU_LANES_TO_TOLERANCE = 800, 1024
_POINTS_AS_COSTLY = 4  # a block of a contour, in steps of Radau
_MEASURED_LANES = 8  # of a program whose memory is asked for
_MOST_LANES = 2**16
_TYPICAL_NX, _TYPICAL_NT = 400, 2000  # at the cost of a step of the differences

# Numbers for each node and lane.
_STATE, _STATE_OF_LAPLACE = 400, 200
_ROWS_A_STEP, _ROWS_A_TIME = 4, 9  # at most, of the blocks that hold an output time
_COPIES_OF_OUTPUT, _COPIES_TO_TOLERANCE = 3, 12
_TAPED_A_STEP = 150
_COPIES_OF_MESH = 8  # for each level and lane


def one_member(request: Request) -> Request:
    """Return the shapes of a request without its lanes."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), request)


def _unknowns_of_a_node(model: Model) -> int:
    """Without space there is one node."""
    return len(model.parts) if model.array is None else model.array.size * len(model.array.masses)


def typical_grid(member: Request) -> tuple[int, int]:
    """Return the unknowns and nt, or what is typical where the solver chooses them."""
    model = member.model
    usual = (
        _TYPICAL_NX if model.dimensions < 2 else usual_elements(model.dimensions) * member.degree
    )
    nodes = math.prod((count or usual) + 1 for count in member.intervals)
    return _unknowns_of_a_node(model) * nodes, member.nt or _TYPICAL_NT


def solve_bytes(request: Request) -> float:
    """Estimate the memory of a request without lanes, on the usual number of elements."""
    if request.tolerance is None:
        return group_bytes(one_lane(request), 1, differentiated=False)
    request = dataclasses.replace(request, rungs=tuple(r for r in request.rungs if not r.is_small))
    nodes = math.prod(count * request.degree + 1 for count in element_counts(request))
    rows = _STATE if request.rung.method == "radau" else _STATE_OF_LAPLACE
    numbers = _unknowns_of_a_node(request.model) * nodes * rows + _COPIES_TO_TOLERANCE * math.prod(
        request.output_shape
    )
    return numbers * jnp.result_type(float).itemsize


def _are_shared(tree: PyTree) -> bool:
    return all(leaf.shape[-1] == 1 for leaf in jax.tree.leaves(tree))


def _share_a_mesh(request: Request) -> bool:
    method, model = request.method, request.model
    follows_order = isinstance(method, Radau) and method.grading is None and method.mesh is None
    orders = [part.order for part in model.parts.kinds] if follows_order else None
    return _are_shared((method, model.t_final, orders))


def group_bytes(request: Request, lanes: int, differentiated: bool) -> float:
    """Estimate the memory of a march, given which leaves of the request have several lanes."""
    member = one_member(request)
    (unknowns, nt), (times, points) = typical_grid(member), member.output_shape
    rows = _STATE + _COPIES_OF_OUTPUT * times
    if request.ts is not None and request.tolerance is None:
        # Every lane keeps each block that any lane needs.
        askers = 1 if _share_a_mesh(request) and _are_shared(request.ts) else lanes
        rows += min(_ROWS_A_STEP * nt, _ROWS_A_TIME * (times * askers + 1))
    history = 4 * nt if getattr(request.method, "history", None) == "exact" else 0
    rows += history
    if getattr(request.method, "linear_solver", None) == "lu":
        rows += 16 * unknowns
    if differentiated:
        rows = 2 * rows + 2 * math.isqrt(nt) * (_TAPED_A_STEP + history)
    numbers = unknowns * rows + _COPIES_OF_OUTPUT * times * points
    if not _share_a_mesh(request):
        numbers += _COPIES_OF_MESH * nt
    return lanes * numbers * jnp.result_type(float).itemsize


def lanes_in_lockstep(request: Request, function: Callable[[PyTree], PyTree], tree: PyTree) -> int:
    """Return on how many lanes of a tree to call a function that makes an attempt at a request."""
    device, lanes = default_device(), lane_count(tree)
    if device.platform == "cpu":
        if request.rung.method == "laplace" and is_diagonalised(request):
            return lanes
        features = features_of_first(jax.tree.map(jnp.zeros_like, request))
        nodes = math.prod(features.elements(axis) * request.degree + 1 for axis in features.axes)
        if request.rung.method == "laplace":
            nodes *= _POINTS_AS_COSTLY
        unknowns = _unknowns_of_a_node(request.model) * nodes
        return min(max(_CPU_NODES_IN_LOCKSTEP // unknowns, 1), _CPU_LANES)
    if lanes == 1:
        return 1
    # Elsewhere memory is the only limit, and XLA knows best what a few lanes take.
    few = min(lanes, _MEASURED_LANES)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((*leaf.shape[:-1], min(leaf.shape[-1], few)), leaf.dtype),
        tree,
    )
    planned: Any = jax.jit(function).lower(shapes).compile().memory_analysis()
    needed = planned.temp_size_in_bytes + planned.output_size_in_bytes
    return max(int(working_bytes(device) / 2 * few / needed), 1)


def most_lanes(request: Request, differentiated: bool, device: Device | None = None) -> int:
    """Return the size of a group, for a request with lanes.

    To a tolerance that bounds the results and the plans. Each attempt splits its group again.
    """
    device, wanted = device or default_device(), _MOST_LANES
    differentiated &= device.platform != "cpu"  # the host has room for a group's tape
    if request.tolerance is not None:
        numbers = _COPIES_TO_TOLERANCE * math.prod(one_member(request).output_shape)
        numbers += 2 * MOST_STEPS * differentiated
        fitting = int(working_bytes(device) / 2 / (numbers * jnp.result_type(float).itemsize))
        return max(min(fitting, _CPU_LANES_TO_TOLERANCE if device.platform == "cpu" else wanted), 1)
    if device.platform == "cpu":
        wanted = _CPU_LANES if one_member(request).nx < _FINE_NX else _CPU_LANES_ON_FINE_GRIDS
        if request.model.dimensions > 1:
            wanted = 1  # a box fills the vector units by itself
    fitting = bisect.bisect(
        range(1, wanted + 1),
        working_bytes(device),
        key=lambda lanes: group_bytes(request, lanes, differentiated),
    )
    return max(fitting, 1)

"""A family of problems, and how one process solves its part of a chunk of them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import one_lane
from .._jax.members import as_members, select
from .._jax.program import trace_tree
from .._jax.pytree import pytree
from .._jax.shapes import PyTree, Unchecked
from .._jax.tracing import is_staging, is_traced
from .._model import checks
from .._model.problem import Problem
from .._model.system import System
from .._results import names
from .._results.layout import Attributes
from .._solve import advice
from .._solve.capacity import one_member
from .._solve.choices import Choices
from .._solve.march import as_returned
from .._solve.missed_jumps import watch_derivatives
from .._solve.padding import cropped
from .._solve.request import Request, make_request
from .._solve.solution import STATS, Judged, MarchResult, Solution, Stats
from .._solve.tolerance.ladder import Rung, climb
from . import cluster
from .partition import partition
from .sharding import Requests, build_requests, march_now, march_requests

_HEAD = 2048  # members that are traced at once, before the chunks are planned


@pytree
@dataclasses.dataclass(frozen=True)
class Reduced(Judged):
    """What `sweep` returns with `reduce`. Each field has a leading axis of members.

    Attributes:
        value: the pytree that `reduce` returned.
        status: as in `Solution`.
        cell_peclet: as in `Solution`.
        error: as in `Solution`. It is the error of u, not of `value`.
        stats: as in `Solution`.

    Examples:
        >>> def sine(order):
        ...     return fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> orders = jnp.array([0.25, 0.5, 0.75])
        >>> peaks = fc.sweep(sine, orders, ts=[1.0], xs=[0.5], reduce=lambda one: one.u.max())
        >>> print(peaks.value.round(5), peaks.ok)
        [0.07718 0.05688 0.03109] [ True  True  True]
    """

    value: PyTree
    status: Array
    cell_peclet: Array
    error: Array | None = None
    _method_code: Array | None = dataclasses.field(default=None, repr=False)
    stats: Stats | None = None


class Chunk(NamedTuple):
    result: "Solution | Reduced"
    remedy: Array


def choices_by_member(*choices: Unchecked) -> Choices:
    """Each may also be a function of the member, which `request_of` calls."""
    return Choices(*choices)


def request_of(
    member: PyTree, make_problem: Callable[[PyTree], Problem | System], choices: Choices
) -> Request:
    own: list[Unchecked] = [
        c(member) if callable(c) and not isinstance(c, type) else c for c in choices
    ]
    return make_request(make_problem(member), Choices(*own))


def kept_of(reduce: Callable[[Solution], PyTree] | None, solution: Solution) -> Solution | Reduced:
    if reduce is None:
        return solution
    judged = solution.status, solution.cell_peclet, solution.error, solution._method_code
    return Reduced(reduce(solution), *judged, solution.stats)


class Sweep:
    """A checked sweep, whose members can be solved in any order. See `sweep` for the arguments.

    Attributes:
        layout: that of its solutions, or None if they are reduced.
    """

    def __init__(
        self,
        make_problem: Callable[[PyTree], Problem | System],
        params: PyTree,
        choices: Choices,
        reduce: Callable[[Solution], PyTree] | None,
        chunk: int | None,
    ) -> None:
        if not callable(make_problem):
            raise ValueError("make_problem must be a function from one member to a Problem")

        def build(member: PyTree) -> Request:
            request = request_of(member, make_problem, choices)
            watch_derivatives(request)
            return request

        self.params, self.size = as_members("params", params)
        self._build, self._reduce, self._kept = build, reduce, functools.partial(kept_of, reduce)
        self._head = build_requests(build, select(self.params, slice(_HEAD)))
        self.request = request = self._head.join()
        advice.warn_about_precision(request)
        # It is traced anew for each sweep, and apart from the march, which stays compiled.
        reduction, self._kept_structure = trace_tree(self._kept, self.blank_solution())
        closed_over = reduction.closed_over
        self.traced = is_traced((self._head.own, closed_over)) or is_staging()
        self._reduction = dataclasses.replace(reduction, closed_over=self._fetch(closed_over))
        self.chunk = None if chunk is None else checks.count("chunk", chunk, 1)
        self.layout = request.layout if reduce is None else None
        kept = reduction.result_types
        self.partition = partition(
            (self._head if self.traced else self._head.padded()).shapes_with_lanes(),
            self.size,
            self.chunk,
            sum(part.size * part.dtype.itemsize for part in kept),
            traced=self.traced,
        )

    def _fetch(self, tree: PyTree) -> PyTree:
        """Bring arrays to the host, from where they are free to go to any device."""
        return tree if self.traced else jax.device_get(tree)

    def blank_solution(self) -> Solution:
        """Return the shapes and types of one member's solution."""
        request, (times, values) = self.request, self.request.output_shape
        sizes = [
            request.point_shape[0 if request.points.scattered else axis]
            for axis in range(request.model.dimensions)
        ]

        shapes = one_member(self._head.shapes_with_lanes())

        def blank() -> Solution:
            t, u, peclet = (jnp.zeros((*shape, 1)) for shape in ((times,), (times, values), ()))
            x, code = tuple(jnp.zeros((size, 1)) for size in sizes), peclet.astype(jnp.int32)
            error, method = (None, None) if request.tolerance is None else (peclet, code)
            solution = Solution(
                t, x, u, code, peclet, error, method, stats=dict.fromkeys(STATS, code)
            )
            solution = as_returned(one_lane(jax.tree.map(jnp.zeros_like, shapes)), solution)
            return jax.tree.map(lambda part: part[..., 0], solution)

        return jax.eval_shape(blank)

    def blank_result(self) -> PyTree:
        return jax.eval_shape(self._kept, self.blank_solution())

    @functools.cached_property
    def settings(self) -> Attributes:
        return self.request.settings()

    @functools.cached_property
    def named_params(self) -> dict[str, np.ndarray]:
        return names.named_params(self.params)

    def named_arrays(self, result: Solution | Reduced) -> dict[str, np.ndarray]:
        chooses = self.request.chooses_method
        return names.named_arrays(result, self.layout, self.named_params, chooses)

    def pieces(self, members: np.ndarray) -> Iterator[tuple[np.ndarray, Chunk]]:
        """Solve these members, and yield them in order. Every process must make the same call.

        A piece is one process's part of a chunk, so none holds more as the cluster grows.
        """
        chunk, part = self.partition.chunk, self.partition.part
        rank = jax.process_index() % self.partition.processes
        for first in range(0, len(members), chunk):
            batch = members[first : first + chunk]
            parts = [batch[start : start + part] for start in range(0, len(batch), part)]
            own = self.solve_here(parts[min(rank, len(parts) - 1)])
            for source, solved in enumerate(parts):
                piece = own if self.traced else cluster.from_process(source, own)
                yield solved, select(piece, slice(len(solved)))

    def solve_here(self, members: np.ndarray) -> Chunk:
        """Solve a process's part of a chunk. The last member fills a short one."""
        count = len(members)
        members = np.pad(members, (0, self.partition.part - len(members)), mode="edge")
        if members.max() < _HEAD:
            requests = self._head._replace(own=select(self._fetch(self._head.own), members))
        else:
            requests = build_requests(self._build, select(self.params, members))
        requests = Requests(requests.structure, *self._fetch((requests.shared, requests.own)))
        if self.traced or not self.request.rungs:
            marched = self._march(requests)
        else:
            attempt = functools.partial(self._attempt, requests, count)
            marched = climb(self.request.rungs, attempt)
        return Chunk(marched.solution, marched.remedy)

    def _march(self, requests: Requests) -> MarchResult:
        """March, reduce on the devices that marched, and fetch only what is kept.

        With `reduce` the `solution` is a `Reduced`, which is judged in the same way.
        """
        _, devices, threads, _, lanes = self.partition
        if self.traced:
            marched = march_requests(*requests, lanes, devices)
        else:
            marched = march_now(requests.padded(), lanes, devices, threads)
            marched = self._fetch(marched) if self._reduce is None else marched
            marched = marched._replace(solution=cropped(marched.solution, self.request))
        if self._reduce is not None:
            kept = jax.vmap(self._reduction)(jax.tree.leaves(marched.solution))
            marched = marched._replace(solution=self._kept_structure.unflatten(kept))
        return self._fetch(marched)

    def _attempt(
        self,
        requests: Requests,
        count: int,
        rung: Rung,
        wanted: np.ndarray | None,
        earlier: MarchResult | None,
    ) -> MarchResult:
        """Solve the wanted members, or else the first `count`, on one rung."""
        size, workers = self.partition.part, self.partition.workers // self.partition.processes
        wanted = np.arange(size) < count if wanted is None else wanted
        if earlier is not None and not wanted.any():
            return earlier
        # Deal the wanted members out to the workers in turn. The others cost nothing.
        order = np.argsort(~wanted, kind="stable").reshape(-1, workers).T.ravel()
        dealt = requests.on_rung(rung, wanted)
        marched = self._march(dealt._replace(own=select(dealt.own, order)))
        marched = select(marched, np.argsort(order))
        if earlier is not None:
            for new, old in zip(*map(jax.tree.leaves, (marched, earlier)), strict=True):
                new[~wanted] = old[~wanted]
        return marched

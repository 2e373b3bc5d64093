"""What a solve returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree
from .._jax.shapes import PyTree
from .._model.status import METHOD_NAMES, Status
from .._results.presentable import Presentable
from .._results.solved import Solved

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Stats = dict[str, Array]
STATS = ("steps", "rejected", "elements", "contour_points")


def stats_of(**counts: ArrayLike) -> Stats:
    """Return `Solution.stats` with a lane axis. What is not given is 0."""
    return {name: jnp.atleast_1d(jnp.asarray(counts.get(name, 0), jnp.int32)) for name in STATS}


class Judged(Presentable):
    """What a `Solution` and a `Reduced` share.

    `params` labels the members of a batch. The result of `sweep` knows its own, unless it has
    passed through `jit` or another function of pytrees.
    """

    status: Array
    _method_code: Array | None

    @property
    def method(self) -> str | np.ndarray | None:
        """The method that met the tolerance, "laplace" or "radau", or None on a named grid.

        A batch has an array of these names. It is known only outside `jit`.
        """
        if self._method_code is None:
            return None
        names = np.array(METHOD_NAMES)[np.asarray(self._method_code)]
        return names if names.ndim else str(names)

    @property
    def ok(self) -> Array:
        """Whether `status` is OK."""
        return self.status == Status.OK.value

    def summary(self, params: PyTree = None) -> str:
        """Return the verdict and a short table, as `print` shows them."""
        return Solved(self._on_host(), params).summary()

    def plot(self, params: PyTree = None) -> "Figure":
        """Return a matplotlib figure."""
        return Solved(self._on_host(), params).figure()

    def to_xarray(self, params: PyTree = None) -> "xarray.Dataset":
        """Return an `xarray.Dataset`. A batch has the dimension `member`."""
        return self._dataset(Solved(self._on_host(), params).result())

    def save(self, path: str | os.PathLike[str], params: PyTree = None) -> None:
        """Write that dataset as .nc, .npz or .csv, for `read_result`."""
        self._save(Solved(self._on_host(), params).result(), path)


@pytree
@dataclasses.dataclass(frozen=True)
class Solution(Judged):
    """The solution at the times `t` and the points `x`. A batch adds a leading axis to each field.

    Attributes:
        t: the times.
        x: the points along x, or the x of each of `points`. None without space.
        u: the values, as [time], [time, x], [time, x, y], [time, x, y, z] or [time, point]. For a
            `System` it is a dict of those.
        status: a `Status` code.
        cell_peclet: the largest |p| h / q. Past 2 the grid cannot resolve a front.
        error: the estimated largest error of u and of the quantities, or None on a named grid.
        y: like x, in a box.
        z: likewise.
        stats: what the result took, as a dict of integers: its "steps" in time, the "rejected"
            attempts at steps, the "elements" in space and the "contour_points" of `Laplace`.
        observed: the quantities of `observe`, by name. Each is [time], but a `Slope` is shaped like
            u and a `Crossing` is one number.
        state: with `keep_state`, what `resume=` needs to go on from the last of the times.

    Examples:
        >>> sine = fc.Problem(order=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> solution = fc.solve(sine, ts=[0.1, 1.0], xs=[0.25, 0.5, 0.75])
        >>> print(solution.u.shape, solution.method, solution.ok, solution.error < 1e-6)
        (2, 3) laplace True True
    """

    t: Array
    x: Any
    u: PyTree
    status: Array
    cell_peclet: Array
    error: Array | None = None
    _method_code: Array | None = dataclasses.field(default=None, repr=False)
    y: Array | None = None
    z: Array | None = None
    stats: Stats | None = None
    observed: dict[str, Array] = dataclasses.field(default_factory=dict)
    state: Any = dataclasses.field(default=None, repr=False)

    def _by_name(self) -> dict[str, Array]:
        """Return u, or each part, and the quantities."""
        return (self.u if isinstance(self.u, dict) else {"u": self.u}) | self.observed


class MarchResult(NamedTuple):
    """A solution, the latest time at which the data was read, and a `Remedy` code.

    `reached` is the time at which a march to a tolerance failed.
    Until `march` returns it, x is a tuple of the coordinates and u is [time, value], with the
    quantities after the parts.
    """

    solution: Solution
    horizon: Array
    remedy: Array
    reached: Array

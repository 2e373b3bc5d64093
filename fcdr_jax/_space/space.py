"""All that a time scheme and a march know of space: M memory(v) + A(t) v = b(t) + F(v, t)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from .._linalg.matrix import Matrix
from .._memory.sites import Sites
from .grids import Points


class Extremes(NamedTuple):
    """The largest values met so far, as [lane]. The checks after a march read them."""

    minus_diffusion: Array
    cell_peclet: Array
    growth_rate: Array


class Operator(NamedTuple):
    """A and M at several times, or at one if they do not vary. `walls` is the space's own."""

    matrix: Matrix
    walls: Any
    extremes: Extremes


class Nonlinearity(Protocol):
    """Where the nonlinear terms fail. Each answer is [time, node, lane]."""

    @property
    def has_edge(self) -> bool:
        """Whether one has a root, a power or a logarithm in it."""

    def is_undefined(self, t: Array, u: Array) -> Array: ...

    def crosses_pole(self, t: Array, start: Array, end: Array) -> Array: ...


class Space(Protocol):
    """Times are [time, lane], and the unknowns v are [time, node, lane], part after part.

    Attributes:
        parts: their number. Each has the same nodes.
        iterates: whether its linear solves iterate, and so may fail.
        nodes: those of each axis in order, as [node, lane].
        edges: likewise the ends of the cells, at which a jump in a coefficient costs no accuracy.
        initial: v at t = 0, as [node, lane].
        sites: where it keeps the memory.
        constant_operator: the operator, if it does not vary in time.
        reaction: the nonlinear terms, unless there are none.
        linearised: None if each entry of F depends on the same entry of v alone. Otherwise it
            maps an operator, t and v to the matrix with A − ∂F/∂v in place of A.
    """

    parts: int
    iterates: bool
    nodes: tuple[Array, ...]
    edges: tuple[Array, ...]
    initial: Array
    sites: Sites
    constant_operator: Operator | None
    reaction: Nonlinearity | None
    linearised: Callable[[Operator, Array, Array], Matrix] | None

    def operator(self, t: Array) -> Operator: ...

    def boundary_data(self, t: Array) -> Any:
        """Return the values that the ends are given, as a pytree of [time, ..., lane]."""

    def residual(self, operator: Operator, t: Array, data: Any, v: Array, memory: Array) -> Array:
        """Return b(t) − A(t) v − M memory."""

    def nonlinear(self, operator: Operator, t: Array, v: Array) -> Array:
        """Return F(v, t)."""

    def pulls_down(self, forcing: Array) -> Array:
        """Return whether a right-hand side could make the true solution negative, as [lane]."""

    def on_nodes(self, t: Array, v: Array) -> Array:
        """Return u on the product of `nodes`, flattened."""

    def at_points(self, u: Array, points: Points) -> Array:
        """Interpolate that to the points."""

    def initial_at(self, points: Points | None) -> Array:
        """Return the initial data at the points, or on the nodes, as [point, lane]."""

    def wiggle(self, u: Array) -> Array:
        """Return the size of what the nodes are too far apart to follow in u, as [lane]."""

    def unresolved_initial(self) -> Array:
        """Return whether the nodes leave the mass of the initial data in doubt, as [lane]."""

"""All that a time scheme and a march know of space: M memory(v) + A(t) v = b(t) + F(v, t)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from .._jax.shapes import Bool, ByLane, Flags, Float, Times, Vector, Vectors
from .._linalg.matrix import Matrix
from .._memory.sites import Sites
from .grids import Points


class Extremes(NamedTuple):
    """The largest values met so far. The checks after a march read them."""

    minus_diffusion: ByLane
    cell_peclet: ByLane
    growth_rate: ByLane


class Operator(NamedTuple):
    """A and M at several times, or at one if they do not vary. `walls` is the space's own."""

    matrix: Matrix
    walls: Any
    extremes: Extremes


class Nonlinearity(Protocol):
    """Where the nonlinear terms fail."""

    @property
    def has_edge(self) -> bool:
        """Whether one has a root, a power or a logarithm in it."""

    def is_undefined(self, t: Times, u: Vectors) -> Bool[Array, "time node lane"]: ...

    def crosses_pole(
        self, t: Times, start: Vectors, end: Vectors
    ) -> Bool[Array, "time node lane"]: ...


class Space(Protocol):
    """The nodes of the unknowns v run part after part.

    Attributes:
        parts: their number. Each has the same nodes.
        iterates: whether its linear solves iterate, and so may fail.
        nodes: those of each axis in order.
        edges: likewise the ends of the cells, at which a jump in a coefficient costs no accuracy.
        initial: v at t = 0.
        sites: where it keeps the memory.
        constant_operator: the operator, if it does not vary in time.
        reaction: the nonlinear terms, unless there are none.
        linearised: None if each entry of F depends on the same entry of v alone. Otherwise it
            maps an operator, t and v to the matrix with A − ∂F/∂v in place of A.
    """

    parts: int
    iterates: bool
    nodes: tuple[Float[Array, "node lane"], ...]
    edges: tuple[Float[Array, "edge lane"], ...]
    initial: Vector
    sites: Sites
    constant_operator: Operator | None
    reaction: Nonlinearity | None
    linearised: Callable[[Operator, Array, Array], Matrix] | None

    def operator(self, t: Times) -> Operator: ...

    def boundary_data(self, t: Times) -> Any:
        """Return the values that the ends are given, as a pytree of [time, ..., lane]."""

    def residual(
        self, operator: Operator, t: Times, data: Any, v: Vectors, memory: Vectors
    ) -> Vectors:
        """Return b(t) − A(t) v − M memory."""

    def nonlinear(self, operator: Operator, t: Times, v: Vectors) -> Vectors:
        """Return F(v, t)."""

    def pulls_down(self, forcing: Vectors) -> Flags:
        """Return whether a right-hand side could make the true solution negative."""

    def on_nodes(self, t: Times, v: Vectors) -> Vectors:
        """Return u on the product of `nodes`, flattened."""

    def at_points(self, u: Vectors, points: Points) -> Float[Array, "time point lane"]:
        """Interpolate that to the points."""

    def initial_at(self, points: Points | None) -> Float[Array, "point lane"]:
        """Return the initial data at the points, or on the nodes."""

    def wiggle(self, u: Vectors) -> ByLane:
        """Return the size of what the nodes are too far apart to follow in u."""

    def unresolved_initial(self) -> Flags:
        """Return whether the nodes leave the mass of the initial data in doubt."""

"""All that a time scheme and a march know of x: M memory(v) + A(t) v = b(t) + F(v, t)."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from .._linalg.matrix import Matrix
from .._model.reaction import Reaction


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


class Space(Protocol):
    """Times are [time, lane], and the unknowns v are [time, node, lane].

    Attributes:
        x: every node in order, as [node, lane].
        edges: the ends of the cells, at which a jump in a coefficient costs no accuracy.
        initial: v at t = 0, as [node, lane].
        constant_operator: the operator, if it does not vary in time.
        reaction: f at the positions of the unknowns, unless it is absent.
    """

    x: Array
    edges: Array
    initial: Array
    constant_operator: Operator | None
    reaction: Reaction | None

    def operator(self, t: Array) -> Operator: ...

    def boundary_data(self, t: Array) -> Any:
        """Return the values that the ends are given, as a pytree of [time, ..., lane]."""

    def residual(self, operator: Operator, t: Array, data: Any, v: Array, memory: Array) -> Array:
        """Return b(t) − A(t) v − M memory."""

    def nonlinear(self, operator: Operator, t: Array, v: Array) -> Array:
        """Return F(v, t), of which each entry depends on the same entry of v alone."""

    def pulls_down(self, forcing: Array) -> Array:
        """Return whether a right-hand side could make the true solution negative, as [lane]."""

    def on_nodes(self, t: Array, v: Array) -> Array:
        """Return u at `x`."""

    def at_points(self, u: Array, xs: Array) -> Array:
        """Interpolate u from `x` to the points xs."""

    def initial_at(self, xs: Array | None) -> Array:
        """Return the initial data at the points xs, or at `x`, as [point, lane]."""

    def wiggle(self, u: Array) -> Array:
        """Return the size of what the nodes are too far apart to follow in u, as [lane]."""

    def unresolved_initial(self) -> Array:
        """Return whether the nodes leave the mass of the initial data in doubt, as [lane]."""

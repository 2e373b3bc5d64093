"""All that a time scheme and a march know of space: M memory(v) + A(t) v = b(t) + F(v, t)."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._jax.shapes import Bool, ByLane, Flags, Float, PyTree, Times, Vector, Vectors
from .._jax.tracing import epsilon
from .._linalg.matrix import Matrix
from .._memory.sites import Sites
from .._model.field import Field
from .._model.observables import Observable
from .._model.reaction import Floor
from .grids import Points

M = TypeVar("M", bound=Matrix)


class Extremes(NamedTuple):
    """The largest values met so far. The checks after a march read them."""

    minus_diffusion: Float[Array, "*part lane"]
    cell_peclet: Float[Array, "*part lane"]
    growth_rate: Float[Array, "*part lane"]


class Operator(NamedTuple, Generic[M]):
    """A and M at several times, or at one if they do not vary. `walls` is the space's own."""

    matrix: M
    walls: PyTree
    extremes: Extremes


class Spectrum(NamedTuple):
    """What is known of the eigenvalues of −M⁻¹A, as multiples of the shift of a step.

    Attributes:
        growth: a bound on their real parts, or an estimate of it.
        outgrown: whether an unstable one is larger than 1, so that the step would damp it.
        angle: how far from the negative real axis one of size 1 may lie.
        fastest: a bound on the size of those whose modes are smooth within an element.
    """

    growth: ByLane
    outgrown: Flags
    angle: ByLane
    fastest: ByLane


FindSpectrum: TypeAlias = Callable[[PyTree, Array, ByLane], Spectrum]
"""Maps a space's own linearised matrix, a real shift and the memory's steepness to one."""


class Transport(NamedTuple):
    """What bounds the eigenvalues of one problem off the real axis.

    Attributes:
        peclet: ∫ |p| / q dx.
        reached: the largest p² / (q shift).
        is_bounded: whether these two and `AdaptiveSpace.outgrows` do bound them.
    """

    peclet: Array
    reached: Array
    is_bounded: Array | bool = True


class Nonlinearity(Protocol):
    """Where the nonlinear terms fail."""

    @property
    def has_edge(self) -> bool:
        """Whether one has a root, a power or a logarithm in it."""

    @property
    def has_poles(self) -> bool:
        """Whether one divides by something that depends on u."""

    @property
    def has_floor(self) -> bool:
        """Whether a `Floor` changes any of them."""

    def is_undefined(self, t: Times, u: Vectors) -> Bool[Array, "time node lane"]: ...

    def crosses_pole(
        self, t: Times, start: Vectors, end: Vectors, floor: Floor | None
    ) -> Bool[Array, "time node lane"]: ...


class Gauge(NamedTuple):
    """A quantity that is linear in u.

    Attributes:
        read: maps times and v to its values, as [time, output, lane]. An `AdaptiveSpace` needs no
            times, and v may be complex.
        initial: its values at t = 0.
        norm: about the largest that it can be where |u| is at most 1.
    """

    read: Callable[..., Array]
    initial: Float[Array, "output lane"]
    norm: ByLane


class Outlet(Protocol):
    """The flux out through one side of one part."""

    def __call__(
        self, t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Float[Array, "time lane"]:
        """Return it, given the arguments for which `Space.residual` balances F."""

    def initial(self) -> ByLane:
        """Return it at t = 0, where a jump from the initial data makes it infinite."""

    def norm(self) -> ByLane:
        """Return that of a `Gauge`."""


def first_times(t_final: ByLane) -> Times:
    """Return a time that stands for the instant after 0, and one at which data has got going."""
    limits = jnp.finfo(t_final.dtype)
    return t_final * jnp.array([[limits.tiny**0.5], [limits.eps**0.5]])


def visible_jump(u: Array, given: Array, size: ByLane) -> Array:
    """Return by how much u exceeds the value that is given at the first of the `first_times`."""
    jump, noise = u - given[:1], epsilon() ** 0.5 * jnp.maximum(size, abs(given[-1:]))
    return lax.stop_gradient(jnp.where(abs(jump) > noise, jump, 0.0))


class LinearOutflow(NamedTuple):
    """That of a linear problem: on_v · v + on_memory · memory, and what the data adds.

    `of_data` has a row for each profile of each of `Equation.data`.
    """

    on_v: Vector
    on_memory: Vector
    of_data: list[Float[Array, "profile lane"]]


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
            maps the arguments of `nonlinear` to the matrix with A − ∂F/∂v in place of A.
    """

    parts: int
    iterates: bool
    nodes: tuple[Float[Array, "node lane"], ...]
    edges: tuple[Float[Array, "edge lane"], ...]
    initial: Vector
    sites: Sites
    constant_operator: Operator | None
    reaction: Nonlinearity | None
    linearised: Callable[..., Matrix] | None

    @property
    def spectrum(self) -> FindSpectrum | None:
        """It may be None in a space of one part that no search uses."""

    def operator(self, t: Times) -> Operator: ...

    def boundary_data(self, t: Times) -> PyTree:
        """Return the values that the ends are given, as a pytree of [time, ..., lane]."""

    def residual(
        self, operator: Operator, t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Vectors:
        """Return b(t) − A(t) v − M memory."""

    def nonlinear(
        self, operator: Operator, t: Times, v: Vectors, floor: Floor | None = None
    ) -> Vectors:
        """Return F(v, t)."""

    def starts_negative(self) -> Bool[Array, "part lane"]:
        """Return whether the initial data is negative anywhere."""

    def pulls_down(
        self, operator: Operator, t: Times, data: PyTree, force: Vectors
    ) -> Bool[Array, "part lane"]:
        """Return whether b(t) + force could make the true solution negative."""

    def on_nodes(self, t: Times, v: Vectors) -> Vectors:
        """Return u on the product of `nodes`, flattened."""

    def at_points(self, u: Vectors, points: Points) -> Float[Array, "time point lane"]:
        """Interpolate that to the points."""

    def initial_at(self, points: Points | None) -> Float[Array, "point lane"]:
        """Return the initial data at the points, or on the nodes."""

    def gauge(self, quantity: Observable, points: Points) -> Gauge:
        """Return that of a quantity other than an outflow. A slope is read at the points."""

    def outlet(self, quantity: Observable) -> Outlet: ...

    def wiggle(self, u: Vectors) -> ByLane:
        """Return the size of what the nodes are too far apart to follow in u."""

    def unresolved_initial(self) -> Flags:
        """Return whether the nodes leave the mass of the initial data in doubt."""


class AdaptiveSpace(Space, Protocol):
    """All that the search for a tolerance knows of space, beside how to refine it."""

    @property
    def spectrum(self) -> FindSpectrum: ...

    def snapshot(self, v: Vector, at_sites: Float[Array, "k part site lane"]) -> PyTree:
        """Keep v and some functions on the sites, in a form that another such space can take."""

    def restored(self, snapshot: PyTree) -> tuple[Vector, Float[Array, "k part site lane"]]:
        """Invert that."""

    def everywhere(self) -> Points:
        """Return points all over the domain, which a solve and its check share."""

    def reader(self, points: Points) -> Callable[[Vectors], Array]:
        """Return the linear map from v to the outputs, as [time, output, lane]."""

    def tails(self, v: Vectors) -> Float[Array, "time part element lane"]:
        """Return an indicator of each element's error in v, which may be complex."""

    def may_grow(self) -> Array:
        """Return whether `outgrows` could hold for any shift. There is one lane."""

    def outgrows(self, shifts: Array) -> Flags:
        """Return whether a mode of the constant operator grows faster than each real shift."""

    def transport(self, shift: ByLane) -> Transport:
        """Return that of the constant operator."""

    def loads(self, profiles: Callable[[Field, Sequence[Array]], Array]) -> list[Vectors]:
        """Return what the profiles of each of `Equation.data` add to b, for that operator.

        profiles(field, coordinates) gives them on the product of the coordinates.
        """

    def linear_outflow(
        self, outlet: Any, profiles: Callable[[Field, Sequence[Array]], Array]
    ) -> LinearOutflow:
        """Return one of its outlets in terms of those profiles."""

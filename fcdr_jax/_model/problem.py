"""The equation, as users state it."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree, static
from .._jax.shapes import Interval, Real, Unchecked, UserFunction
from . import array_state, checks
from .boundary import Boundary, Coefficient, Condition, Dirichlet, Flux, Neumann, Periodic
from .data import Point, Series
from .domain import (
    SIDES,
    Domain,
    check_geometry,
    checked_domain,
    intervals_of,
    is_known_not_to_be,
    is_known_to_be,
    is_list,
)
from .kernels import Distributed, Exchange, MultiTerm, check_orders
from .samples import Samples

SCALARS = ("order", "t_final", "storage", "capacity", "tempering")
COEFFICIENTS = ("diffusion", "velocity", "reaction", "source", "initial")
_HELD_AT_ZERO = Dirichlet(0.0)


def _component(
    function: Callable[..., Sequence[ArrayLike]], axis: int, axes: int, *arguments: Array
) -> ArrayLike:
    values = function(*arguments)
    if not is_list(values) or len(values) != axes:
        raise ValueError(f"in this box it must give {axes} components, one for each axis")
    return values[axis]


def _rank(value: Unchecked) -> int:
    """Return that of an array or of nested lists, which need not be rectangular."""
    return 1 + _rank(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _number_or_function(name: str, value: object, axes: int) -> Coefficient | Point:
    if callable(value) or isinstance(value, Point):
        return value
    if not is_list(value):
        return checks.real_number(name, value)
    values = checks.real_array(name, value)
    if np.ndim(values) != axes:
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but the domain has {axes} axes; give one "
            "number, a function, or an array with as many axes"
        )
    return Samples(values)


def _by_axis(
    name: str, value: Unchecked, axes: int
) -> Coefficient | Point | tuple[Coefficient | Point, ...]:
    """Return diffusion or velocity in a box. Only diffusion may be the same for all axes."""
    if name == "velocity" and callable(value) and not isinstance(value, Series | Samples):
        return tuple(functools.partial(_component, value, axis, axes) for axis in range(axes))
    if name == "velocity" and not is_list(value) and is_known_to_be(value, 0):
        return (0.0,) * axes
    is_a_map = is_list(value) and not isinstance(value, tuple) and _rank(value) == axes
    if name == "diffusion" and (is_a_map or not is_list(value)):
        return _number_or_function(name, value, axes)
    if is_a_map or not is_list(value) or len(value) != axes:
        raise ValueError(f"give {name} in this box as {axes} components, one for each axis")
    return tuple(_number_or_function(name, part, axes) for part in value)


def _says_nothing(boundary: Boundary) -> bool:
    """Whether a condition is the default or a closed wall, as far as is known."""
    if not isinstance(boundary, Dirichlet | Neumann | Flux) or getattr(boundary, "nonlinear", None):
        return False
    return not is_known_not_to_be(boundary.value, 0)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """storage u_t + capacity D^{λ,μ} u − ∇·(q ∇u) + p·∇u + ∇·F + g u = s + f(u, x, t).

    D^{λ,μ} u is u_t convolved with exp(−μt) t^(−λ) / Γ(1−λ), the Caputo derivative when μ = 0.
    A coefficient is a number, or a pointwise function written with `jax.numpy`, which takes the
    coordinates that the domain has and then t. It may be `Samples`, and a bare array
    stands for those, except that on a line with `nx` or `nt` it is the nx + 1 node values.
    Every number may be traced, batched and differentiated.

    With `domain=()`, `initial` may be any real or complex array, and u then has its shape.
    `nonlinear(u, t)` takes and returns the whole of it. The order and the coefficients may be
    arrays like it. For a vector, `storage`, `capacity` and `reaction` may be matrices, dense or
    sparse.

    Attributes:
        order: λ in (0, 1], or with `initial_rate` in (0, 2]; 1 is the classical equation. It may
            be a function, a `MultiTerm` or a `Distributed`.
        diffusion: q > 0, or in a box one for each axis. With `flux`, or in a `System`, it may be 0.
        velocity: p, in a box one for each axis.
        reaction: g.
        source: s, which in one dimension may be a `Point`.
        initial: u at t = 0: a number, an array, f(x) or a `Point`.
        initial_rate: u_t at t = 0, a number or f(x). Only orders above 1 use it.
        left: the condition at the start of x.
        right: that at its end.
        bottom: that at the start of y, by default `Dirichlet(0)` like the others.
        top: that at its end.
        back: that at the start of z.
        front: that at its end.
        domain: the two ends of an interval, two or three intervals for a box, or () for no space.
        geometry: "cartesian", or "cylinder" or "sphere" with x as the radius.
        t_final: the end of the march.
        storage: the weight of u_t, a number or a function; not with `TwoLevel`.
        capacity: likewise that of the memory term.
        tempering: μ ≥ 0; not with `TwoLevel`.
        exchange: an `Exchange` with stagnant zones; not with `TwoLevel`.
        nonlinear: f(u, x, t), pointwise; needs `Radau`.
        flux: F(u, u_x, x, t), in one dimension; needs `Radau`.

    Examples:
        A sine mode on (0, 1), with u = 0 at both ends, and the same with a flow:

        >>> sine = fc.Problem(order=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> carried = sine.replace(velocity=2.0)
        >>> print(fc.solve(carried, ts=[0.1], xs=[0.25, 0.75]).u.round(4))
        [[0.0948 0.1358]]
    """

    order: Coefficient | MultiTerm | Distributed
    diffusion: Coefficient | Sequence[Coefficient] = 1.0
    velocity: Coefficient | Sequence[Coefficient] = 0.0
    reaction: Coefficient = 0.0
    source: Coefficient | Point = 0.0
    initial: Coefficient | Point = 0.0
    left: Boundary = _HELD_AT_ZERO
    right: Boundary = _HELD_AT_ZERO
    domain: Domain = (0.0, 1.0)
    t_final: ArrayLike = 1.0
    storage: Coefficient = 0.0
    capacity: Coefficient = 1.0
    tempering: ArrayLike = 0.0
    nonlinear: UserFunction | None = None
    flux: UserFunction | None = None
    bottom: Boundary | None = None
    top: Boundary | None = None
    back: Boundary | None = None
    front: Boundary | None = None
    exchange: Exchange | None = None
    initial_rate: Coefficient | None = None
    geometry: str = static("cartesian")

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in ("t_final", "tempering"):
            fields[name] = checks.real_number(name, fields[name])
        fields["domain"] = checked_domain(self.domain)
        check_geometry(self.geometry, self._intervals)
        like_the_state = array_state.checked_coefficients(fields) if not self._intervals else {}
        fields.update(like_the_state)
        self._check_memory(like_the_state)
        for name in (*COEFFICIENTS, "initial_rate"):
            is_absent = name == "initial_rate" and self.initial_rate is None
            if name not in like_the_state and not is_absent:
                fields[name] = self._coefficient(name, fields[name])
        if self.nonlinear is not None and not callable(self.nonlinear):
            raise ValueError("nonlinear must be a function f(u, x, t) or None")
        if self.flux is not None and not callable(self.flux):
            raise ValueError("flux must be a function F(u, u_x, x, t); for a wall use left=Flux()")
        self._check_sides()
        self._check_dimensions()
        self._check_points()
        self._check_ranges()

    @property
    def _intervals(self) -> tuple[Interval, ...]:
        return intervals_of(self.domain)

    @property
    def _has_array_state(self) -> bool:
        return not self._intervals and array_state.is_array(self.initial)

    @property
    def _sides(self) -> tuple[tuple[Condition, ...], ...]:
        """The conditions at the start and the end of each axis."""
        pairs = SIDES[: len(self._intervals)]
        return tuple(tuple(getattr(self, side) or _HELD_AT_ZERO for side in pair) for pair in pairs)

    def _coefficient(self, name: str, value: object) -> object:
        axes = len(self._intervals)
        if axes > 1 and name in ("diffusion", "velocity"):
            return _by_axis(name, value, axes)
        if axes != 1 or callable(value) or isinstance(value, Point):
            return _number_or_function(name, value, axes)
        return checks.real_array(name, value)

    def _check_sides(self) -> None:
        for axis, pair in enumerate(SIDES):
            for side in pair:
                value = getattr(self, side)
                if not isinstance(value, Condition) and (value is not None or axis == 0):
                    raise ValueError(
                        f"{side} must be Dirichlet, Neumann, Robin, Flux, Periodic or Prescribed, "
                        f"got {value!r}; for a fixed value write {side}=Dirichlet(value)"
                    )
                is_absent = value is None or (axis == 0 and _says_nothing(value))
                if axis >= len(self._intervals) and not is_absent:
                    raise ValueError(
                        f"this domain has no {side} side; leave it out, or add an axis"
                    )
        for (low, high), (start, end) in zip(SIDES, self._sides, strict=False):
            if isinstance(start, Periodic) != isinstance(end, Periodic):
                raise ValueError(f"Periodic joins two sides; give it as both {low} and {high}")
        if self.geometry == "cartesian":
            return
        if isinstance(self.left, Periodic):
            raise ValueError(f"the radius of a {self.geometry} cannot be Periodic")
        if is_known_to_be(self._intervals[0][0], 0) and not _says_nothing(self.left):
            raise ValueError(
                f"x = 0 is the centre of the {self.geometry}, which takes no condition; leave out "
                "left, or start the domain at an inner radius"
            )

    def _check_dimensions(self) -> None:
        axes = len(self._intervals)
        if self.flux is not None and axes != 1:
            raise ValueError("flux is supported in one dimension only; use velocity and diffusion")
        if axes != 1 and isinstance(self.initial, Series):
            raise ValueError("initial can be a Series only in one dimension; give a function")
        if axes > 0:
            return
        has_diffusion = all(is_known_not_to_be(self.diffusion, usual) for usual in (0, 1))
        if has_diffusion or is_known_not_to_be(self.velocity, 0):
            raise ValueError("domain=() has no space; leave out diffusion and velocity")

    def _check_points(self) -> None:
        for name in (*COEFFICIENTS, "initial_rate"):
            point = getattr(self, name)
            if not isinstance(point, Point):
                continue
            if name not in ("initial", "source"):
                raise ValueError(f"{name} cannot be a Point; only initial and source can")
            if len(self._intervals) != 1:
                raise ValueError(f"{name} can be a Point only in one dimension; give a function")
            if name == "initial" and callable(point.amount):
                raise ValueError("the amount of an initial Point must be one number")
            message = f"the Point of {name} is at x = {{}}, outside the domain ({{}}, {{}})"
            checks.require(lambda x, a, b: (a <= x) & (x <= b), message, point.x, *self.domain)

    def _check_ranges(self) -> None:
        require = checks.require
        require(lambda v: v > 0, "t_final must be positive, got {}", self.t_final)
        # Zero is refused when it is solved, since until then it may become part of a System.
        self._require_diffusion(lambda q: q >= 0, "diffusion must be positive, got {}")

    def _check_memory(self, checked: Collection[str]) -> None:
        fields = vars(self)
        if not isinstance(self.exchange, Exchange | None):
            raise ValueError("exchange must be Exchange(rates, capacities) or None")
        if isinstance(self.order, Exchange):
            raise ValueError("an Exchange is no order; write order=1, exchange=Exchange(...)")
        is_kernel = isinstance(self.order, MultiTerm | Distributed)
        for name in ("storage", "capacity") if is_kernel else ("order", "storage", "capacity"):
            if not callable(fields[name]) and name not in checked:
                fields[name] = checks.real_number(name, fields[name])
        check_orders(self.order, has_initial_rate=self.initial_rate is not None)
        for name in ("storage", "capacity", "tempering"):
            if not callable(fields[name]) and not self._is_matrix(name):
                message = name + " must not be negative, got {}"
                checks.require(lambda value: value >= 0, message, fields[name])
        are_plain = not any(callable(fields[n]) or self._is_matrix(n) for n in array_state.MASSES)
        if self.exchange is None and are_plain:
            message = "storage and capacity are both zero; make one of them positive"
            checks.require(lambda a, b: a + b > 0, message, self.storage, self.capacity)

    def _is_matrix(self, name: str) -> bool:
        return array_state.is_matrix(getattr(self, name), self._shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of a state that is an array."""
        return getattr(self.initial, "shape", ()) if self._has_array_state else ()

    def _check_alone(self) -> None:
        """Refuse what only a part of a System may be."""
        if self.flux is None and self._intervals:
            message = "diffusion must be positive, got {}; it may be 0 with flux, or in a System"
            self._require_diffusion(lambda q: q > 0, message)

    def _require_diffusion(self, holds: Callable[[np.ndarray], np.ndarray], message: str) -> None:
        for q in self.diffusion if isinstance(self.diffusion, tuple) else (self.diffusion,):
            if isinstance(q, Samples):
                checks.require(holds, message, q.values)
            elif not callable(q):
                checks.require(holds, message, q)

    def _lacks_diffusion(self, axis: int) -> bool:
        by_axis = isinstance(self.diffusion, tuple)
        return is_known_to_be(self.diffusion[axis] if by_axis else self.diffusion, 0)  # type: ignore[index]

    def _has_node_values(self, name: str) -> bool:
        value = getattr(self, name)
        is_listed = not callable(value) and not isinstance(value, tuple) and bool(np.ndim(value))
        return is_listed and bool(self._intervals)

    def _with_arrays_as_samples(self) -> "Problem":
        listed = [name for name in (*COEFFICIENTS, "initial_rate") if self._has_node_values(name)]
        changes = {name: _number_or_function(name, getattr(self, name), 1) for name in listed}
        return self.replace(**changes) if changes else self

    def _with_samples_placed(self, times: Interval | None = None) -> "Problem":
        """Turn `Samples` into functions on its domain, which are read between two times."""
        everywhere, times = (
            dict(enumerate(self._intervals)),
            times or (0.0, cast(Real, self.t_final)),
        )

        def placed(name: str, value: object, intervals: dict[int, Interval]) -> Unchecked:
            if isinstance(value, Samples):
                return value._placed(name, intervals, None if name.startswith("initial") else times)
            if isinstance(value, tuple):
                return tuple(placed(name, part, intervals) for part in value)
            if not isinstance(value, Boundary | Point):
                return value
            # A point has no axis, and a side lacks one.
            others = [k for k, pair in enumerate(SIDES) if name not in pair and k in intervals]
            own = {k: intervals[k] for k in others if isinstance(value, Boundary)}
            return dataclasses.replace(
                value, **{k: placed(name, v, own) for k, v in vars(value).items()}
            )

        def has_samples(value: object) -> bool:
            leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Samples))
            return any(isinstance(leaf, Samples) for leaf in leaves)

        changes = {n: placed(n, v, everywhere) for n, v in vars(self).items() if has_samples(v)}
        return self.replace(**changes) if changes else self

    def _refuse_node_values(self, names: tuple[str, ...], purpose: str) -> None:
        for name in names:
            if self._has_node_values(name):
                raise ValueError(f"to {purpose}, give {name} as a function and not as node values")

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with the given fields changed."""
        for name in changes:
            checks.choice("field", name, vars(self))
        return dataclasses.replace(self, **changes)

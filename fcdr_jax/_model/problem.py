"""The equation and its boundary conditions, as users state them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from .._jax.pytree import pytree
from . import checks
from .data import Point

Coefficient: TypeAlias = ArrayLike | Callable[..., Any]

SCALARS = ("order", "t_final", "storage", "capacity", "tempering")
COEFFICIENTS = ("diffusion", "velocity", "reaction", "source", "initial")


def _number_or_function(name: str, value: Any) -> Any:
    return value if callable(value) else checks.real_number(name, value)


@dataclasses.dataclass(frozen=True)
class Boundary:
    """What holds at one end of the domain."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = _number_or_function(f"{type(self).__name__} boundary {name}", value)


@pytree
@dataclasses.dataclass(frozen=True)
class Dirichlet(Boundary):
    """u = value, a number or f(t)."""

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Neumann(Boundary):
    """u_x = value, a number or f(t). The derivative is along +x at both ends."""

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Robin(Boundary):
    """a u + b u_x = value, each a number or f(t). The derivative is along +x at both ends."""

    a: Coefficient
    b: Coefficient
    value: Coefficient = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.a) and not callable(self.b):
            message = "a Robin boundary needs a or b to be non-zero"
            checks.require(lambda a, b: (a != 0) | (b != 0), message, self.a, self.b)


@pytree
@dataclasses.dataclass(frozen=True)
class Flux(Boundary):
    """The total flux into the domain is value, a number or f(t). `Flux(0)` is a closed wall.

    That flux is p u − q u_x at the left end, and its negative at the right.
    """

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Prescribed(Boundary):
    """u = value(x, t) on the two outermost nodes, as in the paper. It needs the exact solution."""

    value: Coefficient


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """storage u_t + capacity D^{λ,μ} u − (q u_x)_x + p u_x + g u = s + f(u, x, t).

    D^{λ,μ} u is u_t convolved with exp(−μt) t^(−λ) / Γ(1−λ), the Caputo derivative when μ = 0.
    A coefficient is a number, nx + 1 node values, or a pointwise function f(x, t) written with
    `jax.numpy`. Every number may be traced, batched and differentiated.

    Attributes:
        order: λ in (0, 1]; 1 is the classical equation.
        diffusion: q > 0.
        velocity: p.
        reaction: g.
        source: s, which may be a `Point`.
        initial: u at t = 0: a number, node values, f(x) or a `Point`.
        left: the condition at `domain[0]`.
        right: the condition at `domain[1]`.
        domain: the two ends of the interval.
        t_final: the end of the march.
        storage: the weight of u_t; needs `Radau`.
        capacity: the weight of the memory term; needs `Radau`.
        tempering: μ ≥ 0; needs `Radau`.
        nonlinear: f(u, x, t), pointwise; needs `Radau`.
    """

    order: ArrayLike
    diffusion: Coefficient = 1.0
    velocity: Coefficient = 0.0
    reaction: Coefficient = 0.0
    source: Coefficient | Point = 0.0
    initial: Coefficient | Point = 0.0
    left: Boundary = Dirichlet(0.0)
    right: Boundary = Dirichlet(0.0)
    domain: tuple[ArrayLike, ArrayLike] = (0.0, 1.0)
    t_final: ArrayLike = 1.0
    storage: ArrayLike = 0.0
    capacity: ArrayLike = 1.0
    tempering: ArrayLike = 0.0
    nonlinear: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in SCALARS:
            fields[name] = checks.real_number(name, fields[name])
        for name in COEFFICIENTS:
            if not callable(fields[name]) and not isinstance(fields[name], Point):
                fields[name] = checks.real_array(name, fields[name])
        try:
            start, end = self.domain
        except (TypeError, ValueError):
            raise ValueError(f"domain must be a pair (start, end), got {self.domain!r}") from None
        fields["domain"] = (checks.real_number("domain", start), checks.real_number("domain", end))
        for name in ("left", "right"):
            if not isinstance(fields[name], Boundary):
                raise ValueError(
                    f"{name} must be Dirichlet, Neumann, Robin, Flux or Prescribed, got "
                    f"{fields[name]!r}; for a fixed value write {name}=Dirichlet(value)"
                )
        if self.nonlinear is not None and not callable(self.nonlinear):
            raise ValueError("nonlinear must be a function f(u, x, t) or None")
        self._check_points()
        self._check_ranges()

    def _check_points(self) -> None:
        for name in COEFFICIENTS:
            point = getattr(self, name)
            if not isinstance(point, Point):
                continue
            if name not in ("initial", "source"):
                raise ValueError(f"{name} cannot be a Point; only initial and source can")
            if name == "initial" and callable(point.amount):
                raise ValueError("the amount of an initial Point must be one number")
            message = f"the Point of {name} is at x = {{}}, outside the domain ({{}}, {{}})"
            checks.require(lambda x, a, b: (a <= x) & (x <= b), message, point.x, *self.domain)

    def _check_ranges(self) -> None:
        require = checks.require
        checks.require_order(self.order)
        require(lambda v: v > 0, "t_final must be positive, got {}", self.t_final)
        require(np.less, "domain ({}, {}) is empty; its start must be below its end", *self.domain)
        if not callable(self.diffusion):
            require(lambda q: q > 0, "diffusion must be positive, got {}", self.diffusion)
        for name in ("storage", "capacity", "tempering"):
            require(lambda v: v >= 0, name + " must not be negative, got {}", vars(self)[name])
        message = "storage and capacity are both zero; make one of them positive"
        require(lambda a, b: a + b > 0, message, self.storage, self.capacity)

    def _refuse_node_values(self, names: tuple[str, ...], purpose: str) -> None:
        for name in names:
            if not callable(getattr(self, name)) and np.ndim(getattr(self, name)):
                raise ValueError(f"to {purpose}, give {name} as a function and not as node values")

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with the given fields changed."""
        for name in changes:
            checks.choice("field", name, vars(self))
        return dataclasses.replace(self, **changes)

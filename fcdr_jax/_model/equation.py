"""A `Problem` in normal form: arrays of one dtype, and functions that are staged."""

import dataclasses
from typing import Any, Literal, NamedTuple

from jax import Array

from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .._jax.tracing import as_real
from .data import Point
from .field import Field, as_field, stage_nonlinear
from .problem import (
    COEFFICIENTS,
    SCALARS,
    Boundary,
    Dirichlet,
    Flux,
    Neumann,
    Prescribed,
    Problem,
    Robin,
)


@pytree
@dataclasses.dataclass(frozen=True)
class End:
    """The condition at one end. Only the kind "robin", a u + b u_x = value, has `a` and `b`."""

    value: Field
    kind: Literal["prescribed", "dirichlet", "robin", "flux"] = static()
    a: Field | None = None
    b: Field | None = None

    @property
    def holds_u(self) -> bool:
        return self.kind in ("prescribed", "dirichlet")


class Spike(NamedTuple):
    """A `Point`."""

    x: Array
    amount: Field


class Equation(NamedTuple):
    order: Array
    t_final: Array
    storage: Array
    capacity: Array
    tempering: Array
    domain: tuple[Array, Array]
    diffusion: Field
    velocity: Field
    reaction: Field
    source: Field
    initial: Field
    left: End
    right: End
    nonlinear: Staged | None
    point_source: Spike | None
    point_release: Spike | None

    def fields(self) -> list[tuple[str, Field]]:
        """Return every quantity over x and t, under the name that the user gave it by."""
        named = [(name, getattr(self, name)) for name in COEFFICIENTS]
        for side, end in (("left", self.left), ("right", self.right)):
            named += [(side, part) for part in (end.value, end.a, end.b) if part is not None]
        if self.point_source is not None:
            named.append(("source", self.point_source.amount))
        return named

    @property
    def spikes(self) -> list[Spike]:
        return [spike for spike in (self.point_source, self.point_release) if spike is not None]

    @property
    def operator_fields(self) -> list[Field]:
        ends = (self.left.a, self.left.b, self.right.a, self.right.b)
        fields = (self.diffusion, self.velocity, self.reaction, *ends)
        return [field for field in fields if field is not None]

    @property
    def operator_varies_in_t(self) -> bool:
        return any(field.varies_in_t for field in self.operator_fields)


def _end(side: str, boundary: Boundary) -> End:
    if isinstance(boundary, Prescribed):
        return End(as_field(side, boundary.value, None), "prescribed")
    if isinstance(boundary, Dirichlet):
        return End(as_field(side, boundary.value, None, "t"), "dirichlet")
    if isinstance(boundary, Flux):
        return End(as_field(side, boundary.value, None, "t"), "flux")
    if isinstance(boundary, Neumann):
        parts: tuple[Any, ...] = (boundary.value, 0.0, 1.0)
    else:
        assert isinstance(boundary, Robin)
        parts = (boundary.value, boundary.a, boundary.b)
    value, a, b = (as_field(side, part, None, "t") for part in parts)
    return End(value, "robin", a, b)


def _spread_and_spike(name: str, value: Any, nx: int, variables: str) -> tuple[Field, Spike | None]:
    if not isinstance(value, Point):
        return as_field(name, value, nx, variables), None
    return Field(as_real(0.0)), Spike(as_real(value.x), as_field(name, value.amount, None, "t"))


def normalise(problem: Problem, nx: int) -> Equation:
    nonlinear = problem.nonlinear
    source, point_source = _spread_and_spike("source", problem.source, nx, "x, t")
    initial, point_release = _spread_and_spike("initial", problem.initial, nx, "x")
    return Equation(
        **{name: as_real(getattr(problem, name)) for name in SCALARS},
        domain=(as_real(problem.domain[0]), as_real(problem.domain[1])),
        diffusion=as_field("diffusion", problem.diffusion, nx),
        velocity=as_field("velocity", problem.velocity, nx),
        reaction=as_field("reaction", problem.reaction, nx),
        source=source,
        initial=initial,
        left=_end("left", problem.left),
        right=_end("right", problem.right),
        nonlinear=None if nonlinear is None else stage_nonlinear(nonlinear),
        point_source=point_source,
        point_release=point_release,
    )

"""Several equations on one domain, as users state them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree
from .._jax.shapes import Interval
from .._jax.tracing import epsilon, is_traced
from . import checks
from .boundary import Periodic
from .domain import COORDINATES, is_known_to_be
from .problem import Problem

_ROUNDINGS = 8  # by which the parts' ends and final times may differ

Coupling: TypeAlias = Callable[..., Mapping[str, ArrayLike]]


def agree(first: Array, second: Array) -> Array:
    return abs(first - second) <= _ROUNDINGS * epsilon() * abs(first)


def _stays_put(problem: Problem, axis: int) -> bool:
    """Whether nothing moves a part along an axis, so that its sides there do not matter."""
    values = [v[axis] if isinstance(v, tuple) else v for v in (problem.diffusion, problem.velocity)]
    return problem.flux is None and all(is_known_to_be(value, 0) for value in values)


@pytree
@dataclasses.dataclass(frozen=True)
class System:
    """Coupled problems. Each part has its own order, coefficients and boundary conditions.

    Attributes:
        parts: the problems by name. They share the domain, the geometry and the final time.
        coupling: a pointwise function of u, the coordinates and t. Its u is a dict by part, and
            it returns a dict of what to add to the right-hand sides of any of them.

    Examples:
        A parent that decays into a daughter, without space:

        >>> parent = fc.Problem(order=1.0, domain=(), initial=1.0, reaction=2.0)
        >>> daughter = fc.Problem(order=1.0, domain=())
        >>> chain = fc.System({"a": parent, "b": daughter}, lambda u, t: {"b": 2 * u["a"]})
        >>> print(fc.solve(chain, ts=[1.0]).u["b"].round(4))  # 1 − exp(−2)
        [0.8647]
    """

    parts: Mapping[str, Problem]
    coupling: Coupling | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parts, Mapping) or not self.parts:
            raise ValueError('a System needs its parts by name, as in {"a": problem, "b": other}')
        vars(self)["parts"] = dict(self.parts)
        for name, part in self.parts.items():
            if not isinstance(name, str) or not isinstance(part, Problem):
                raise ValueError(f"the part {name!r} must be a Problem, under a name in quotes")
            if part._has_array_state:
                raise ValueError(
                    f"the part {name!r} is an array; put all the unknowns in one array, and couple "
                    "them in its nonlinear"
                )
        if self.coupling is not None and not callable(self.coupling):
            raise ValueError("coupling must be a function f(u, x, t) that returns a dict, or None")
        (first, _), *others = self.parts.items()
        for name, _ in others:
            self._check_agreement(first, name)
        self._check_periodic_axes()

    def _check_agreement(self, first_name: str, name: str) -> None:
        first, part = self.parts[first_name], self.parts[name]
        disagree = f"the parts {first_name!r} and {name!r} disagree on"
        if first.geometry != part.geometry:
            raise ValueError(f"{disagree} the geometry; give both the same")
        if len(first._intervals) != len(part._intervals):
            raise ValueError(f"{disagree} the domain's number of axes; give both the same domain")
        disagree = disagree.replace("{", "{{").replace("}", "}}")
        for key in ("domain", "t_final"):
            message = f"{disagree} {key}, {{}} against {{}}; give both the same"
            checks.require(agree, message, getattr(first, key), getattr(part, key))

    def _check_periodic_axes(self) -> None:
        for axis in range(len(self._intervals)):
            joined = [n for n, p in self.parts.items() if isinstance(p._sides[axis][0], Periodic)]
            for name, part in self.parts.items():
                may_stay_put = _stays_put(part, axis) or is_traced(part.diffusion)
                if joined and name not in joined and not may_stay_put:
                    raise ValueError(
                        f"the part {joined[0]!r} is Periodic in {COORDINATES[axis]} and {name!r} "
                        "is not; make both so, or neither"
                    )

    @property
    def _intervals(self) -> tuple[Interval, ...]:
        return next(iter(self.parts.values()))._intervals

    def replace(self, **changes: Any) -> "System":
        """Return a copy with `parts` or `coupling` changed."""
        for name in changes:
            checks.choice("field", name, vars(self))
        return dataclasses.replace(self, **changes)


def parts_of(problem: Problem | System) -> list[Problem]:
    return list(problem.parts.values()) if isinstance(problem, System) else [problem]


def map_parts(change: Callable[[Problem], Problem], problem: Problem | System) -> Problem | System:
    if isinstance(problem, Problem):
        return change(problem)
    return problem.replace(parts={name: change(part) for name, part in problem.parts.items()})

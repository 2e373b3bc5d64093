"""Turn what a user stated into a `Model`."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.program import trace
from .._jax.shapes import Interval, Unchecked, UserFunction
from .._jax.staging import Staged, stage
from .._jax.tracing import as_real, is_traced
from .._jax.vectorising import MANY
from . import checks
from .array_form import array_form
from .boundary import Coefficient, Condition, Dirichlet, Neumann, Periodic, Prescribed, Robin
from .data import Point
from .domain import COORDINATES, RADIAL_POWERS, SIDES, form, is_known_to_be, with_time
from .equation import Density, End, Equation, Spike, Terms
from .field import Field, as_field, stage_pointwise
from .kernels import Distributed, MultiTerm
from .links import Links
from .model import Model
from .observable_form import normalise_quantities
from .parts import Parts
from .problem import Problem
from .system import Coupling, System, parts_of


def _on_side(function: Coefficient, problem: Problem, axis: int, side: int) -> Coefficient:
    """Put the side's own coordinate into a function, so that it is not searched along that axis."""
    intervals = problem._intervals
    if not callable(function):
        return function

    def placed(*arguments: Array) -> ArrayLike:
        first = len(arguments) - len(intervals) - 1
        place = list(arguments[first:-1])
        place[axis] = jnp.asarray(intervals[axis][side], float)
        return function(*arguments[:first], *(place if len(place) > 1 else ()), arguments[-1])

    return placed


def _end(problem: Problem, boundary: Condition, axis: int, side: int) -> End:
    name, axes = SIDES[axis][side], len(problem._intervals)
    variables = (*(COORDINATES[:axes] if axes > 1 else ()), "t")

    def field(value: Coefficient) -> Field:
        return as_field(name, _on_side(value, problem, axis, side), axes, form(*variables))

    if isinstance(boundary, Periodic):
        return End(field(0.0), "periodic")
    if isinstance(boundary, Prescribed):
        return End(
            as_field(name, boundary.value, axes, form(*COORDINATES[:axes], "t")), "prescribed"
        )
    if isinstance(boundary, Dirichlet):
        return End(field(boundary.value), "dirichlet")
    if isinstance(boundary, Neumann):
        return End(field(boundary.value), "robin", (field(0.0), field(1.0)))
    if isinstance(boundary, Robin):
        return End(field(boundary.value), "robin", (field(boundary.a), field(boundary.b)))
    if boundary.nonlinear is None:
        return End(field(boundary.value), "flux")
    function = cast(UserFunction, _on_side(boundary.nonlinear, problem, axis, side))
    label, taken = f"the nonlinear of {name}", ("u", *COORDINATES[:axes], "t")
    nonlinear = stage_pointwise(label, form("u", *variables), function, taken)
    return End(field(boundary.value), "flux", nonlinear=nonlinear)


def _leaving_out(function: Coefficient, taken: slice) -> Coefficient:
    return (lambda *arguments: function(*arguments[taken])) if callable(function) else function


def _spike(name: str, point: object) -> Spike | None:
    if not isinstance(point, Point):
        return None
    amount = as_field(name, _leaving_out(point.amount, slice(-1, None)), 1, form("t"))
    return Spike(as_real(point.x), amount)


def several_orders(order: object) -> Terms | Density | None:
    if isinstance(order, MultiTerm):
        return Terms(as_real(order.orders), as_real(order.weights))
    if not isinstance(order, Distributed):
        return None
    density: Unchecked = order.density if callable(order.density) else lambda _: order.density
    function = stage_pointwise("the density", form("a"), density, ("a",))
    return Density(function, *map(as_real, (order.low, order.high, np.zeros((1, 1)), np.inf)))


def _equation(problem: Problem, nx: int | None) -> Equation:
    axes = len(problem._intervals)
    space = COORDINATES[:axes]

    def field(name: str, value: Unchecked, variables: tuple[str, ...] = (*space, "t")) -> Field:
        value = 0.0 if isinstance(value, Point) else _leaving_out(value, slice(len(variables)))
        return as_field(name, value, axes, form(*variables), nx if axes == 1 else None)

    def components(name: str) -> tuple[Field, ...]:
        value = getattr(problem, name)
        listed = value if isinstance(value, tuple) else (value,)
        return tuple(field(name, part) for part in listed[:axes])

    flux, taken = problem.flux, ("u", "u_x", "x", "t")
    exchange, rate = problem.exchange, problem.initial_rate
    return Equation(
        order=several_orders(problem.order) or field("order", with_time(problem.order, axes)),
        t_final=as_real(problem.t_final),
        storage=field("storage", with_time(problem.storage, axes)),
        capacity=field("capacity", with_time(problem.capacity, axes)),
        tempering=as_real(problem.tempering),
        exchange=None
        if exchange is None
        else (as_real(exchange.rates), as_real(exchange.capacities)),
        intervals=tuple((as_real(start), as_real(end)) for start, end in problem._intervals),
        diffusions=components("diffusion"),
        velocities=components("velocity"),
        reaction=field("reaction", problem.reaction),
        source=field("source", problem.source),
        initial=field("initial", problem.initial, space),
        initial_rate=None if rate is None else field("initial_rate", rate, space),
        sides=tuple(
            (_end(problem, low, axis, 0), _end(problem, high, axis, 1))
            for axis, (low, high) in enumerate(problem._sides)
        ),
        flux=None if flux is None else stage_pointwise("flux", form(*taken), flux, taken),
        point_source=_spike("source", problem.source),
        point_release=_spike("initial", problem.initial),
    )


def _own_term(problem: Problem) -> Staged | None:
    if problem.nonlinear is None:
        return None
    taken = ("u", *COORDINATES[: len(problem._intervals)], "t")
    return stage_pointwise("nonlinear", form(*taken), problem.nonlinear, taken)


def _added_by_part(coupling: Coupling, names: list[str], *arguments: Array) -> list[Array]:
    added = coupling(dict(zip(names, arguments, strict=False)), *arguments[len(names) :])
    if not isinstance(added, Mapping):
        raise ValueError(f"it must return a dict by part, such as {{{names[0]!r}: ...}}")
    for name, value in added.items():
        checks.choice("part", name, names)
        if jnp.size(value) != 1:
            raise ValueError(f"it returned shape {jnp.shape(value)} for {name}, not one value")
    return [jnp.squeeze(jnp.asarray(added.get(name, 0.0))) for name in names]


def _links(problem: Problem | System) -> Links:
    count = len(parts_of(problem))
    if isinstance(problem, Problem) or count <= MANY:
        return Links.among_all(count)
    if problem.coupling is None:
        return Links(((),) * count)
    scalars = [jax.ShapeDtypeStruct((), jnp.result_type(float))] * (
        count + len(problem._intervals) + 1
    )
    added = functools.partial(_added_by_part, problem.coupling, list(problem.parts))
    read = trace(lambda arguments: added(*arguments), scalars).arguments_read()
    return Links(tuple(tuple(k for k in sorted(own) if k < count) for own in read))


def _joint_term(system: System) -> Staged | None:
    """Stage the coupling and the parts' own terms as one function."""
    own = [_own_term(part) for part in system.parts.values()]
    count, where = len(own), (*COORDINATES[: len(system._intervals)], "t")
    coupling = None
    if system.coupling is not None:
        added = functools.partial(_added_by_part, system.coupling, list(system.parts))
        coupling = stage_pointwise(
            "coupling",
            form("u", *where),
            lambda *arguments: jnp.stack(added(*arguments)),
            ("u",) * count + where,
            (count,),
        )
    if coupling is None and not any(own):
        return None

    def joint(*arguments: Array) -> Array:
        total = jnp.zeros(count) if coupling is None else coupling.plainly(*arguments)[0]
        if any(own):
            pairs, place = zip(own, arguments, strict=False), arguments[count:]
            total += jnp.stack([f.plainly(u, *place)[0] if f else 0.0 for f, u in pairs])
        return total if count > 1 else total[0]

    return stage(joint, *[()] * (count + len(where)))


def _flow_axes(parts: list[Problem]) -> tuple[int, ...]:
    intervals = parts[0]._intervals
    if len(intervals) == 1:
        return (0,)  # so that a new velocity compiles nothing

    def strength(axis: int) -> float:
        speeds: list[Unchecked] = [part.velocity[axis] for part in parts]  # type: ignore[index]
        if all(is_known_to_be(speed, 0) for speed in speeds):
            return 0.0
        if any(map(callable, speeds)) or is_traced((speeds, intervals[axis])):
            return np.inf
        return float(np.abs(speeds).max() * np.diff(np.asarray(intervals[axis]))[0])

    return tuple(sorted(filter(strength, range(len(intervals))), key=strength, reverse=True))


def normalise(
    problem: Problem | System, nx: int | None, observe: object = None, times: Interval | None = None
) -> Model:
    """With `nx`, a coefficient of a one-dimensional problem may be given on that grid's nodes.

    `times` are the first and the last that matter.
    """
    parts, axes = parts_of(problem), range(len(problem._intervals))
    if isinstance(problem, Problem) and problem._has_array_state:
        placed = problem._with_samples_placed(times)
        equation, nonlinear, array = array_form(placed, several_orders(problem.order))
        equations: tuple[Equation, ...] = (equation,)
    else:
        equations, array = tuple(_equation(p._with_samples_placed(times), nx) for p in parts), None
        nonlinear = _joint_term(problem) if isinstance(problem, System) else _own_term(problem)
    model = Model(
        parts=Parts.of(equations),
        links=_links(problem),
        nonlinear=nonlinear,
        array=array,
        names=tuple(problem.parts) if isinstance(problem, System) else None,
        radial_power=RADIAL_POWERS[parts[0].geometry],
        periodic=tuple(any(isinstance(p._sides[a][0], Periodic) for p in parts) for a in axes),
        flow_axes=_flow_axes(parts),
        still_axes=tuple(tuple(filter(part._lacks_diffusion, axes)) for part in parts),
        # On a line the modes cost less than compiling again for another order.
        is_ordinary=len(axes) > 1 and all(is_known_to_be(part.order, 1) for part in parts),
    )
    if observe is None:
        return model
    observables, combinations = normalise_quantities(observe, model)
    return dataclasses.replace(model, observables=observables, combinations=combinations)

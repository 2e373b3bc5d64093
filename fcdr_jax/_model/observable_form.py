"""Check the quantities of `observe=` against a model, and bring them to normal form."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, cast

import numpy as np
from jax.typing import ArrayLike

from .._jax.tracing import as_real
from . import checks
from .array_state import ArrayState, check_shape
from .boundary import Coefficient
from .domain import COORDINATES, SIDES, form, is_known_to_be
from .field import Field, as_field, stage_values
from .model import Model
from .observables import Combination, Observable
from .quantities import Crossing, Derived, Integral, Mean, Outflow, Quantity, Slope
from .samples import Samples


def _part(name: str, part: str | None, parts: tuple[str, ...] | None) -> int:
    if part is None:
        if parts is not None and len(parts) > 1:
            raise ValueError(f"{name} must say which part it is of, as in part={parts[0]!r}")
        return 0
    if parts is None:
        raise ValueError(f"{name} names the part {part!r}, but this is no System; leave that out")
    checks.choice("part", part, parts)
    return parts.index(part)


def _of_array(name: str, quantity: Crossing | Integral, state: ArrayState) -> Observable:
    if isinstance(quantity, Crossing):
        raise ValueError(
            f"{name} must say what to watch in the array; write Crossing(Integral(weight), level), "
            "with a weight of 1 on one entry and 0 on the others"
        )
    if callable(quantity.weight):
        raise ValueError(f"the weight of {name} must be a number or an array like the state")
    check_shape("weight", np.shape(quantity.weight), state.shape, f"the weight of {name} has")
    kind: Literal["mean", "integral"] = "mean" if isinstance(quantity, Mean) else "integral"
    return Observable(name, kind, 0, weight=Field(as_real(quantity.weight).reshape(-1)))


def _observable(
    name: str, quantity: Integral | Outflow | Slope | Crossing, model: Model
) -> Observable:
    parts, periodic, axes = model.names, model.periodic, model.dimensions
    if isinstance(quantity, Crossing) and isinstance(quantity.of, Integral | Outflow):
        if len({quantity.part, quantity.of.part} - {None}) > 1:
            raise ValueError(f"{name} names two parts; give one")
        watched = dataclasses.replace(quantity.of, part=quantity.part or quantity.of.part)
        if model.components > 1:
            raise ValueError(f"{name} is a Crossing, which a complex state has none of")
        found = _observable(name, watched, model)
        return dataclasses.replace(found, level=as_real(quantity.level))
    part = _part(name, quantity.part, parts)
    if model.array is not None and isinstance(quantity, Crossing | Integral):
        return _of_array(name, quantity, model.array)
    if isinstance(quantity, Crossing):
        given_place = cast(ArrayLike, quantity.of)
        if np.size(given_place) != axes:
            raise ValueError(f"the place of {name} must be ({', '.join(COORDINATES[:axes])})")
        place = tuple(as_real(given_place).reshape(-1))
        return Observable(name, "value", part, place=place, level=as_real(quantity.level))
    if isinstance(quantity, Integral):
        given: Coefficient = quantity.weight
        if not callable(given) and np.ndim(given):
            given = Samples(given) if axes else checks.real_number("the weight", given)
        if isinstance(given, Samples):
            given = given._placed("the weight", dict(enumerate(model.intervals)), None)
        weight = (lambda *arguments: given(*arguments[:-1])) if callable(given) else given
        field = as_field(f"the weight of {name}", weight, axes, form(*COORDINATES[:axes]))
        kind: Literal["mean", "integral"] = "mean" if isinstance(quantity, Mean) else "integral"
        return Observable(name, kind, part, weight=field)
    if isinstance(quantity, Slope):
        if quantity.axis not in COORDINATES[:axes]:
            raise ValueError(f"{name} is a slope in {quantity.axis}, which this domain lacks")
        return Observable(name, "slope", part, COORDINATES.index(quantity.axis))
    axis, side = divmod([side for pair in SIDES for side in pair].index(quantity.side), 2)
    if axis >= axes or periodic[axis]:
        why = "has no such side" if axis >= axes else "is Periodic there, so nothing leaves"
        raise ValueError(f"{name} is the outflow at the {quantity.side}, but this domain {why}")
    integrated = None if is_known_to_be(quantity.integrated, 0) else as_real(quantity.integrated)
    return Observable(name, "outflow", part, axis, side, integrated=integrated)


def normalise_quantities(
    observe: object, model: Model
) -> tuple[tuple[Observable, ...], tuple[Combination, ...]]:
    """Return those that a solve works out, with the outflows last, and the formulas in them."""
    if not isinstance(observe, Mapping):
        raise ValueError('observe must be a dict of quantities by name, like {"mass": Integral()}')
    found: dict[str, Observable | Combination] = {}
    for name, quantity in observe.items():
        if not isinstance(name, str) or not isinstance(quantity, Quantity):
            raise ValueError(
                f"observe[{name!r}] must be Integral(), Mean(), Outflow(side), Slope() or "
                f"Crossing(place, level), under a name in quotes; got {quantity!r}"
            )
        if isinstance(quantity, Derived):
            shapes = [()] * (len(quantity.names) + 1)
            function = stage_values(name, form(*quantity.names, "t"), quantity.function, *shapes)
            rank = max([int(function.reads(-1)), *(found[n].rank for n in quantity.names)])
            found[name] = Combination(function, name, quantity.names, rank)
        else:
            found[name] = _observable(name, quantity, model)
    observables = [one for one in found.values() if isinstance(one, Observable)]
    observables.sort(key=lambda one: (one.kind == "outflow", one.name))
    return tuple(observables), tuple(c for c in found.values() if isinstance(c, Combination))

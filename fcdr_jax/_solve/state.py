"""What a solve keeps so that another can go on from it, and which problems may do so."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.shapes import ByLane, Float, PyTree
from .._methods.branch import Range
from .._methods.integrator import Passed
from .._model import checks
from .._model.domain import RADIAL_POWERS
from .._model.model import Model
from .._model.parts import Parts
from .._model.status import Status
from .._model.system import agree

REACH = 1e5  # how far the memory's modes reach, in the final times of the first problem


class Carried(NamedTuple):
    """The end of a march. Its size does not depend on how long the past is.

    Attributes:
        snapshot: u, and then the modes of u′, in the space's own form.
        of_step, seen, passed: as in the `State` of a step.
    """

    snapshot: PyTree
    of_step: Float[Array, "mode part 1 lane"] | None
    seen: Range
    passed: Passed | None


@pytree
@dataclasses.dataclass(frozen=True)
class SavedState:
    """`Solution.state`, for `resume=`. It is a pytree of arrays, of which only `t` is public.

    Attributes:
        t: the time that it holds for, which is the last of the solve's `ts`.
        longest: the longest lag that its modes reach.
        status: the worst of the solves that led to it.
        initial: each part's initial data, which the memory never forgets.
        numbers: those of `fixed_numbers`.
        kind: that of `kind_of`.
    """

    t: Array
    longest: Array
    status: Array
    carried: Carried
    initial: tuple[dict[str, PyTree], ...]
    numbers: dict[str, Array]
    kind: tuple[tuple[str, Hashable], ...] = static()


def _outflows(model: Model) -> tuple[Hashable, ...]:
    flows = [quantity for quantity in model.observables if quantity.kind == "outflow"]
    return tuple((q.name, q.part, q.axis, q.side, q.integrated is None) for q in flows)


def kind_of(model: Model) -> tuple[tuple[str, Hashable], ...]:
    """Return what the shape and the meaning of a state depend on, by its name in a message."""
    zones = [0 if part.exchange is None else part.exchange[0].shape[0] for part in model.parts]
    return (
        ("parts", model.names),
        ("number of axes", model.dimensions),
        ("shape of the state", model.array and (model.array.shape, model.array.is_complex)),
        ("geometry", list(RADIAL_POWERS)[model.radial_power]),
        ("Periodic axes", model.periodic),
        ("number of zones in exchange", tuple(zones)),
        ("use of initial_rate", model.has_initial_rate),
        ("Outflows in observe", _outflows(model)),
    )


def fixed_numbers(model: Model) -> dict[str, Array]:
    """Return those that the stored modes depend on, each as a vector. The order is not one."""
    by_name: dict[str, list[Array]] = {
        "domain": [end[None] for interval in model.intervals for end in interval],
        "tempering": [part.tempering[None] for part in model.parts],
        "rates of exchange": [part.exchange[0] for part in model.parts if part.exchange],
        "integrated": [q.integrated[None] for q in model.observables if q.integrated is not None],
    }
    return {name: _joined(arrays) for name, arrays in by_name.items() if arrays}


def _joined(arrays: list[Array]) -> Array:
    lanes = jnp.broadcast_shapes(*(array.shape[1:] for array in arrays))
    return jnp.concatenate([jnp.broadcast_to(array, (len(array), *lanes)) for array in arrays])


def initial_data(model: Model) -> tuple[dict[str, PyTree], ...]:
    names = "initial", "initial_rate", "point_release"
    return tuple({name: getattr(part, name) for name in names} for part in model.parts)


def resuming(model: Model, state: SavedState) -> Model:
    """Give a model the initial data of a state, or refuse an unlike one. Neither has lanes."""
    unlike = "resume is the state of an unlike problem: the two differ in their {}"
    for (name, theirs), (_, ours) in zip(state.kind, kind_of(model), strict=True):
        if theirs != ours:
            raise ValueError(f"{unlike.format(name)}; keep that the same from the first solve on")
    for name, numbers in fixed_numbers(model).items():
        message = f"{unlike.format(name)}, {{}} against {{}}; keep that the same"
        checks.require(agree, message, state.numbers[name], numbers)
    parts = [part._replace(**own) for part, own in zip(model.parts, state.initial, strict=True)]
    return dataclasses.replace(model, parts=Parts.of(parts))


def state_faults(
    state: SavedState, model: Model, last: ByLane
) -> list[tuple[Array, Status | Array]]:
    """Likewise for a traced state with lanes, given the last output time."""
    faults: list[tuple[Array, Status | Array]] = []
    for name, numbers in fixed_numbers(model).items():
        status = Status.BAD_DOMAIN if name == "domain" else Status.BAD_MEMORY
        faults.append((~agree(state.numbers[name], numbers).all(0), status))
    has_failed = (state.status != Status.OK.value) & (state.status < Status.OSCILLATING.value)
    return [(has_failed, state.status), *faults, (last > state.longest, Status.BAD_TS)]

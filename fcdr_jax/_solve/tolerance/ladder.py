"""Which attempts at a tolerance are made, from the cheapest up, and for which members.

One policy serves a solve, a sweep and a jitted program. Outside `jit` the host climbs the ladder,
so that a rung is compiled only when some member needs it.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
from jax import Array

from ..._analysis.switches import may_jump
from ..._features.tables import table_sizes
from ..._jax.shapes import AnyArray, PyTree
from ..._jax.tracing import epsilon, is_traced
from ..._methods.laplace import obstacle
from ..._methods.method import Method
from ..._methods.radau import Radau
from ..._model.field import Field
from ..._model.model import Model
from ..._model.status import METHOD_NAMES, Status
from ..remedy import Remedy
from ..solution import MarchResult

_TIGHTEST = 0.75  # as a power of the rounding unit
_LOOSE, _TIGHT = 1e-3, 1e-8
_REFINEMENTS = (4, 16)
_WORTHWHILE = 2.0  # the factor by which the last refinement must have cut the error
_MANY_LANES = 8  # on a line, from which the small rung saves more time than it takes to compile


def least_rtol() -> float:
    """Return the tightest tolerance that a search aims at."""
    return epsilon() ** _TIGHTEST


class Rung(NamedTuple):
    """A method, and a size of the grid in space.

    Attributes:
        method: its name.
        refinement: the multiple of the usual number of elements. It is 0 for the small rung, which
            has a few fixed elements, one round and no safeguards. That settles smooth problems,
            which most sweeps are made of.
        in_reserve: whether it is compiled only in case another method fails.
        is_loose: whether the small rung has half its elements, which costs it about three digits.
        is_tight: whether a plane has a quarter more on each axis, which gains it about one.
    """

    method: Literal["laplace", "radau"]
    refinement: int
    in_reserve: bool = False
    is_loose: bool = False
    is_tight: bool = False

    @property
    def is_small(self) -> bool:
        return self.refinement == 0


def _has_table(field: Field, model: Model) -> bool:
    return any(table_sizes(field.content, axis) for axis in range(model.dimensions))


def has_tables(model: Model) -> bool:
    """Whether it has long ones in space, which the small rung averages."""
    return any(_has_table(field, model) for _, field in model.fields())


def ladder(
    model: Model, method: Method | None, rtol: Array, *, names_grid: bool
) -> tuple[Rung, ...]:
    methods: tuple[Literal["laplace", "radau"], ...] = ("laplace", "radau")
    if isinstance(method, Radau):
        methods = ("radau",)
    elif reason := obstacle(model):
        if method is not None:
            raise ValueError(f"Laplace does not apply, since {reason}; leave out the method")
        methods = ("radau",)
    elif model.has_crossings:  # only steps can watch for the first one
        methods = ("radau",)
    elif method is not None:
        methods = ("laplace",)
    is_free = not names_grid and model.dimensions > 0
    sizes = (1, *_REFINEMENTS) if is_free else (1,)
    is_tight = model.dimensions == 2 and not is_traced(rtol) and bool(rtol <= _TIGHT)
    rungs = tuple(
        Rung(name, size, is_tight=is_tight and size == 1) for name in methods for size in sizes
    )
    in_space = [field for _, field in model.fields() if field.varies_in_x and not field.varies_in_t]
    is_rough = bool(model.spikes) or may_jump([f for f in in_space if not _has_table(f, model)])
    small = Rung(methods[0], 0, is_loose=not is_traced(rtol) and bool(rtol >= _LOOSE))
    return (small, *rungs) if is_free and not is_rough else rungs


def within_one_program(rungs: tuple[Rung, ...], model: Model, lanes: int) -> tuple[Rung, ...]:
    """Return those that are worth compiling before it is known whether a member needs them."""
    if len(rungs) == 1:
        return rungs
    starts_small = lanes >= _MANY_LANES or model.dimensions > 1 or has_tables(model)
    kept = [rung for rung in rungs if rung.refinement == 1 or (rung.is_small and starts_small)]
    return tuple(rung._replace(in_reserve=rung.method != kept[0].method) for rung in kept)


def is_unsettled(status: AnyArray, remedy: AnyArray) -> AnyArray:
    """Whether the input is valid and the result not OK, and another rung might do better."""
    is_final = (remedy == Remedy.LOOSER_TOLERANCE.value) | (remedy >= Remedy.FINER_BOX.value)
    return (status >= Status.NOT_FINITE.value) & ~is_final


def climb(
    rungs: tuple[Rung, ...],
    attempt: Callable[[Rung, Any, MarchResult | None], MarchResult],
) -> MarchResult:
    """Return the result of the last rung that each member wants.

    attempt(rung, wanted, earlier) must keep the `earlier` result of a member that is not wanted.
    On the first rung both are None.
    """
    marched, before = attempt(rungs[0], None, None), math.inf
    for rung in rungs[1:]:
        solution = marched.solution
        verdict: PyTree = (solution.status, marched.remedy, solution._method_code, solution.error)
        # On the host, NumPy saves a dispatch for each comparison.
        status, remedy, method, error = verdict if is_traced(verdict) else jax.device_get(verdict)
        if rung.refinement == 1:  # a method's usual size, which takes anything that is left
            wanted = is_unsettled(status, remedy)
        else:  # more elements are dear, so they must be what this method was found to lack
            wanted = (remedy == Remedy.MORE_ELEMENTS.value) | (remedy == Remedy.FINER_BOX.value)
            wanted &= method == METHOD_NAMES.index(rung.method)
            if rung.refinement > _REFINEMENTS[0]:
                wanted &= (error >= 0) & ~(error > before / _WORTHWHILE)
        marched, before = attempt(rung, wanted, marched), error
    return marched

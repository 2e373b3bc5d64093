"""Choose the attempts at a tolerance, from what is known of a problem before it is solved."""

from typing import Any, Literal, TypeAlias

import jax
import numpy as np

from .._features.switches import may_jump
from .._jax.staging import Staged
from .._jax.tracing import as_real, epsilon, is_traced
from .._memory.memory import memory_of
from .._methods.laplace import obstacle
from .._methods.method import Method
from .._methods.radau import Radau
from .._model.equation import Density, Model
from .._space.grids import DEFAULT_DEGREE

Attempt: TypeAlias = Literal["quick", "laplace", "radau"]

QUICK_ELEMENTS = 4
_TIGHTEST = 0.75  # as a power of the rounding unit
_LAYERS_IN_ONE = 20.0  # thicknesses of a boundary layer, at a tolerance of 1


def least_rtol() -> float:
    """Return the tightest tolerance that Radau and the quick attempt aim at."""
    return epsilon() ** _TIGHTEST


def most_layers(rtol: Any) -> Any:
    """Return how many thicknesses of a boundary layer the quick attempt may put in an element."""
    return _LAYERS_IN_ONE * rtol ** (1 / (DEFAULT_DEGREE + 1))


def _is_plainly_rough(model: Model, ts: Any, rtol: Any) -> bool:
    """Whether the quick attempt is sure to fail, which saves compiling it."""
    (equation,), fields = model.parts, [field for _, field in model.fields()]
    if model.spikes or may_jump([f for f in fields if f.varies_in_x and not f.varies_in_t]):
        return True
    numbers = [
        field.content for field in (*equation.diffusions, *equation.velocities, equation.reaction)
    ]
    if any(isinstance(n, Staged) for n in numbers) or is_traced((numbers, model.intervals, rtol)):
        return False
    if not model.intervals:
        return bool(np.asarray(numbers[0]) < 0)
    q, p, g, start, end = map(np.asarray, (*numbers, *model.intervals[0]))
    shift, is_density = 0.0, isinstance(equation.order, Density)
    memory = None if is_density else memory_of(equation, lambda field: field.content)  # type: ignore[arg-type, return-value]
    if memory is not None and not is_traced((memory, ts)):
        with jax.ensure_compile_time_eval():
            earliest = np.min(np.asarray(ts), where=np.asarray(ts) > 0, initial=np.inf)
            shift = float(memory.symbol(as_real(1 / earliest)))
    layers = (
        (end - start) / QUICK_ELEMENTS * np.fmax(abs(p) / q, np.sqrt(np.fmax(shift, abs(g)) / q))
    )
    return bool(g < 0 or layers > most_layers(np.maximum(rtol, least_rtol())))


def plan_attempts(
    model: Model, method: Method | None, ts: Any, rtol: Any, *, names_grid: bool
) -> tuple[Attempt, ...]:
    if isinstance(method, Radau):
        return ("radau",)
    if reason := obstacle(model):
        if method is None:
            return ("radau",)
        raise ValueError(f"Laplace does not apply, since {reason}; leave out the method")
    is_simple = model.dimensions < 2 and not model.memory_varies and not model.has_initial_rate
    skips_quick = names_grid or not is_simple or _is_plainly_rough(model, ts, rtol)
    laplace: tuple[Attempt, ...] = ("laplace",) if skips_quick else ("quick", "laplace")
    return (*laplace, "radau") if method is None else laplace

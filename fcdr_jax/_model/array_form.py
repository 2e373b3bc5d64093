"""The normal form of a problem whose state is an array. Its fields have one axis, the unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.lanes import matmul
from .._jax.shapes import Unchecked
from .._jax.sparse import is_sparse
from .._jax.staging import Staged
from .._jax.tracing import as_real, is_traced
from .aggregation import CoarseGrid, coarse_grids
from .array_state import MASSES, ArrayState, check_mass, is_complex, is_matrix, is_zero, returning
from .domain import with_time
from .equation import Density, Equation, Terms
from .field import Field, stage_or_explain
from .matrices import MOST_DENSE, Entries, as_matrix, of_complex_diagonal
from .problem import Problem


def _field(
    name: str, value: object, state: ArrayState, flat: Callable[[Unchecked], Array]
) -> Field:
    if not callable(value):
        return Field(flat(value))
    function = returning(name, value, state)
    return Field(stage_or_explain(name, "f(t)", lambda t: flat(function(t)), ()))


def _for_each_unknown(values: ArrayLike, state: ArrayState) -> Array:
    """Flatten a real factor. One number stays one."""
    numbers = jnp if isinstance(values, jax.Array) else np
    return as_real(numbers.tile(numbers.ravel(values), state.components if np.ndim(values) else 1))


def _times(g: Array, u: Array) -> Array:
    """Multiply by a number, an array like u, or a matrix that may be sparse."""
    return g @ u if is_sparse(g) else matmul(g, u) if g.ndim > u.ndim else g * u


def _nonlinear(problem: Problem, state: ArrayState) -> Staged | None:
    """A reaction that varies in time becomes part of it, since it may be a matrix too."""
    reaction, nonlinear = problem.reaction, problem.nonlinear

    def of_unknowns(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
        return lambda v, t: state.unknowns(function(state.joined(v, 0).reshape(state.shape), t))

    terms: list[tuple[str, str, Callable[[Array, Array], Array]]] = []
    if callable(reaction):
        checked = returning("reaction", reaction, state)
        terms.append(("reaction", "f(t)", lambda u, t: -_times(checked(t), u)))
    if nonlinear is not None:
        terms.append(("nonlinear", "f(u, t)", returning("", nonlinear, state, exactly=True)))
    shapes = (state.size,), ()
    staged = [stage_or_explain(name, form, of_unknowns(f), *shapes) for name, form, f in terms]
    if len(staged) < 2:
        return staged[0] if staged else None
    return stage_or_explain("", "", lambda *at: sum(f.plainly(*at)[0] for f in staged), *shapes)


def _copies(problem: Problem, shape: tuple[int, ...]) -> list[set[str]]:
    """Return the terms of the memory that act on each copy. Each matrix has a copy of its own."""
    matrices = [name for name in MASSES if is_matrix(getattr(problem, name), shape)]
    others = {name for name in MASSES if not is_zero(getattr(problem, name))} - set(matrices)
    others |= set() if problem.exchange is None else {"exchange"}
    return [{name} for name in matrices] + ([others] if others or not matrices else [])


def _grids(reaction: Unchecked, state: ArrayState) -> tuple[CoarseGrid, ...]:
    """A complex state is usually a wave, which coarse grids do not help."""
    is_large_and_real = state.size > MOST_DENSE and not state.is_complex
    if is_large_and_real and is_sparse(reaction) and not is_traced(reaction.indices):
        return coarse_grids(np.asarray(reaction.indices), state.size)
    return ()


def array_form(
    problem: Problem, several_orders: Terms | Density | None
) -> tuple[Equation, Staged | None, ArrayState]:
    """Return the parts of a `Model`."""
    check_mass(vars(problem))
    shape, given = problem._shape, problem.reaction
    data = (problem.initial, problem.initial_rate, problem.source, given)
    state = ArrayState(shape, any(map(is_complex, data)))
    copies = _copies(problem, shape)

    def matrix(value: object) -> Entries | None:
        return as_matrix(value, on_complex=state.is_complex) if is_matrix(value, shape) else None

    def on_copies(name: str, values: Any) -> Array:
        """Repeat an order for each copy, and keep a weight to its own."""
        if len(copies) == 1 or (name == "order" and len(values) == 1):
            return values
        has = as_real(np.array([name == "order" or name in copy for copy in copies]))
        return (has[:, None] * values * as_real(np.ones(state.size))).ravel()

    def of_memory(name: str) -> Field:
        value = getattr(problem, name)
        value = 1.0 if is_matrix(value, shape) else with_time(value, 0)
        return _field(name, value, state, lambda v: on_copies(name, _for_each_unknown(v, state)))

    reaction, diagonal = matrix(given), 0.0
    if reaction is None and is_complex(given):
        reaction = of_complex_diagonal(jnp.broadcast_to(given, shape).ravel())  # type: ignore[arg-type]
    elif reaction is None and not callable(given):
        diagonal = given  # type: ignore[assignment]
    exchange, rate = None, problem.initial_rate
    if problem.exchange is not None:
        held = as_real(problem.exchange.capacities)[:, None] * on_copies("exchange", np.ones(1))
        exchange = as_real(problem.exchange.rates), as_real(held)
    equation = Equation(
        order=several_orders or of_memory("order"),
        t_final=as_real(problem.t_final),
        storage=of_memory("storage"),
        capacity=of_memory("capacity"),
        tempering=as_real(problem.tempering),
        exchange=exchange,
        intervals=(),
        diffusions=(),
        velocities=(),
        reaction=Field(_for_each_unknown(diagonal, state)),
        source=_field("source", problem.source, state, state.unknowns),
        initial=Field(state.unknowns(problem.initial)),
        initial_rate=None if rate is None else Field(state.unknowns(rate)),
        sides=(),
        flux=None,
        point_source=None,
        point_release=None,
    )
    masses = tuple(matrix(getattr(problem, min(copy))) if copy else None for copy in copies)
    state = dataclasses.replace(state, masses=masses, reaction=reaction, grids=_grids(given, state))
    return equation, _nonlinear(problem, state), state

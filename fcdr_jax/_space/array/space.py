"""A state that is an array as a `Space`. It has no error of its own, so nothing is refined."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax.lanes import spread
from ..._jax.shapes import ByLane, Flags, Float, PyTree, Times, Vector, Vectors
from ..._linalg.matrix import Matrix
from ..._memory.sites import OnNodes, Sites
from ..._model.array_state import ArrayState
from ..._model.field import Field
from ..._model.matrices import MOST_DENSE
from ..._model.model import Model
from ..._model.observables import Observable
from ..._model.reaction import Floor, Reaction
from ..grids import Points
from ..space import Extremes, FindSpectrum, Gauge, Nonlinearity, Operator, Transport
from .matrix import ArrayMatrix, Linearisation
from .spectrum import definiteness, is_singular, spectrum


def has_singular_mass(state: ArrayState, weights: Vector) -> Flags:
    """`weights` are those of the memory's terms, for each unknown of each copy."""
    mass = ArrayMatrix(state.masses, None, jnp.zeros((1, 1)), None, (), state.size)
    return is_singular(mass, weights)


class _Failures:
    """The `Nonlinearity` of a function whose one point is the first copy of the state."""

    has_floor = False

    def __init__(self, term: Reaction, size: int) -> None:
        self._term, self._size = term, size
        self.has_edge, self.has_poles = term.has_edge, term.has_poles

    def is_undefined(self, t: Times, u: Vectors) -> Array:
        return self._term.is_undefined(t, u[:, None, : self._size])[:, 0]

    def crosses_pole(self, t: Times, start: Vectors, end: Vectors, floor: Floor | None) -> Array:
        return self._term.crosses_pole(t, *(u[:, None, : self._size] for u in (start, end)))


class ArraySpace:
    """The unknowns are those of an `ArrayState`, once for each of its copies."""

    parts = 1
    nodes: tuple[Array, ...] = ()
    edges: tuple[Array, ...] = ()

    def __init__(self, model: Model, state: ArrayState, lanes: int) -> None:
        self._model, self._state, (self._equation,) = model, state, model.parts
        self._size, self._copies = state.size, len(state.masses)
        self.iterates = self._size > MOST_DENSE
        self.initial = spread(self._copied(self._equation.initial), lanes)
        given = self._equation.initial_rate
        rate = None if given is None else self._copied(given)
        self.sites: Sites = OnNodes(1, len(self.initial), rate)
        rates = self._read(self._equation.reaction)
        matrix = ArrayMatrix(state.masses, state.reaction, rates, None, state.grids, state.size)
        self._matrix = jax.tree.map(lambda part: part[None], matrix)
        none = Extremes(-jnp.ones(1), jnp.zeros(1), jnp.zeros(1))
        self._operator = Operator(self._matrix, None, none)
        self.constant_operator: Operator | None = self._operator
        self.reaction: Nonlinearity | None = None
        if model.nonlinear is not None:
            self.reaction = _Failures(Reaction(model.nonlinear, ()), self._size)
        self.linearised: Callable[..., Matrix] | None = self._linearised
        known, order = definiteness(matrix), self._equation.order
        if state.has_mass and isinstance(order, Field) and len(self._read(order)) > 1:
            # A mass times unequal shifts is not symmetric.
            known = known._replace(has_usual_mass=jnp.zeros(1, bool), dissipates=jnp.zeros(1, bool))
        self._known = known
        self.spectrum: FindSpectrum = functools.partial(spectrum, known)

    def _read(self, field: Field) -> Vector:
        return field.on_grid([], jnp.zeros((1, 1)))[0]

    def _copied(self, field: Field) -> Vector:
        return jnp.tile(self._read(field), (self._copies, 1))

    def _first(self, v: Vectors) -> Vectors:
        return v[:, : self._size]

    def operator(self, t: Times) -> Operator:
        return self._operator

    def boundary_data(self, t: Times) -> None:
        return None

    def residual(
        self, operator: Operator, t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Vectors:
        matrix = self._matrix
        source = matrix.padded(self._equation.source.on_grid([], t))
        return matrix.add_to(source - matrix.weigh(memory), -v)

    def nonlinear(
        self, operator: Operator, t: Times, v: Vectors, floor: Floor | None = None
    ) -> Vectors:
        if self._model.nonlinear is None:
            return jnp.zeros_like(v)
        values = Reaction(self._model.nonlinear, ()).values(t, self._first(v)[:, None])
        return self._matrix.padded(values[:, 0])

    def _linearised(self, operator: Operator, t: Times, v: Vectors, floor: Floor | None) -> Matrix:
        f = jax.tree.map(lambda part: part[None], self._model.nonlinear)
        return dataclasses.replace(self._matrix, nonlinear=Linearisation(f, t, self._first(v)))

    def starts_negative(self) -> Array:
        """No maximum principle says that it will not become so."""
        return jnp.ones((1, 1), bool)

    def pulls_down(self, operator: Operator, t: Times, data: PyTree, force: Vectors) -> Array:
        return self.starts_negative()

    def on_nodes(self, t: Times, v: Vectors) -> Vectors:
        return self._first(v)

    def at_points(self, u: Vectors, points: Points) -> Array:
        return u

    def initial_at(self, points: Points | None) -> Array:
        return self.initial[: self._size]

    def gauge(self, quantity: Observable, points: Points) -> Gauge:
        """Return that of a weighted sum, whose real and imaginary parts are two outputs."""
        if quantity.weight is None:
            raise ValueError("an array has no places")
        components = self._state.components
        weights = self._read(quantity.weight) + jnp.zeros((self._size // components, 1))
        weights = weights / weights.sum(0) if quantity.kind == "mean" else weights

        def read(t: Array | None, v: Vectors) -> Array:
            by_component = self._first(v).reshape(len(v), components, -1, v.shape[-1])
            return (weights * by_component).sum(2)

        return Gauge(read, read(None, self.initial[None])[0], abs(weights).sum(0))

    def outlet(self, quantity: Observable) -> NoReturn:
        raise ValueError("an array has no sides")

    def wiggle(self, u: Vectors) -> ByLane:
        return jnp.zeros(1)

    def unresolved_initial(self) -> Flags:
        return jnp.zeros(1, bool)

    def snapshot(self, v: Vector, at_sites: Float[Array, "k part site lane"]) -> Vectors:
        """The copies agree, and another problem may have more or fewer of them."""
        return self._first(jnp.concatenate([v[None], at_sites[:, 0]]))

    def restored(self, snapshot: Vectors) -> tuple[Vector, Float[Array, "k part site lane"]]:
        values = spread(jnp.tile(snapshot, (1, self._copies, 1)), self.initial.shape[-1])
        return values[0], values[1:, None]

    def everywhere(self) -> Points:
        return Points(())

    def reader(self, points: Points) -> Callable[[Vectors], Array]:
        return self._first

    def tails(self, v: Vectors) -> Float[Array, "time part element lane"]:
        return jnp.zeros((len(v), 1, 1, v.shape[-1]))

    def may_grow(self) -> Array:
        """An operator that may is not `bounded`."""
        return jnp.zeros((), bool)

    def outgrows(self, shifts: Array) -> Flags:
        return jnp.zeros(shifts.shape[-1], bool)

    def transport(self, shift: ByLane) -> Transport:
        """A skew part could put eigenvalues anywhere up to the vertical, as a pure flow does."""
        peclet = jnp.where(self._known.is_symmetric[0], 0.0, jnp.inf)
        return Transport(peclet, peclet, self._known.dissipates[0])

    def loads(self, profiles: Callable[[Field, Sequence[Array]], Array]) -> list[Vectors]:
        return [self._matrix.padded(profiles(self._equation.source, []))]

    def linear_outflow(self, outlet: object, profiles: object) -> NoReturn:
        raise ValueError("an array has no sides")

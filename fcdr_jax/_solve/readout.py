"""The quantities of a request, read from a space. They are further columns beside those of u."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import over_lanes, spread
from .._jax.shapes import ByLane, Flags, Float, Times, Vector, Vectors
from .._jax.staging import Staged
from .._methods.integrator import Passed
from .._methods.outlets import Outlets
from .._space.space import Space
from .crossing import Crossings
from .request import Request

Outputs = Float[Array, "time output lane"]


class Columns:
    """Where the outputs of a request with lanes lie. A *group* is a part of u or a quantity.

    A crossing has its signal there during a march, and afterwards its time in every row.
    """

    def __init__(self, request: Request) -> None:
        member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], float), request)
        self._model, self.parts = request.model, len(request.model.parts)
        self.of_u = member.size_of_u
        self._starts = np.cumsum([self.of_u, *member.quantity_sizes])
        self.groups = self.parts + len(self._starts) - 1
        self.crossed = [k for k, q in enumerate(self._model.observables) if q.level is not None]
        self.crossings = self._starts[self.crossed]

    def quantities(self, outputs: Outputs) -> list[Outputs]:
        return jnp.split(outputs, self._starts[:-1], 1)[1:]

    def largest(self, outputs: Outputs) -> Float[Array, "group lane"]:
        u = abs(outputs[:, : self.of_u])
        by_part = u.reshape(len(u), self.parts, -1, u.shape[-1]).max((0, 2))
        others = [abs(own).max((0, 1))[None] for own in self.quantities(outputs)]
        return jnp.concatenate([by_part, *others]) if others else by_part

    def sizes(self, outputs: Outputs) -> Float[Array, "group lane"]:
        """Return the `largest` of what is finite, since a quantity need not be."""
        return self.largest(self._without(outputs, ~jnp.isfinite(outputs)))

    def differences(self, result: Outputs, check: Outputs) -> Float[Array, "group lane"]:
        """Return the `largest` of those. A crossing that is said to graze makes no claim."""
        if self.groups == self.parts:
            return self.largest(result - check)
        is_crossing = np.isin(np.arange(result.shape[1]), self.crossings)[:, None]
        agree = (result == check) | (jnp.isnan(result) & (is_crossing | jnp.isnan(check)))
        differences = self.largest(self._without(result - check, agree))
        return jnp.where(jnp.isnan(differences), jnp.inf, differences)

    def are_undefined(self, outputs: Outputs, t: Times) -> Flags:
        """Return whether a quantity is NaN after t = 0, as a weight can make it."""
        undefined = jnp.zeros(1, bool)
        for quantity, values in zip(
            self._model.observables, self.quantities(outputs), strict=False
        ):
            if quantity.level is None:
                undefined |= (jnp.isnan(values) & (t[:, None] > 0)).any((0, 1))
        return undefined

    def named(self, outputs: Outputs, t: Times, shape: Sequence[int]) -> dict[str, Array]:
        """Return the quantities and the formulas in them, given the shape of u at one time."""
        model, found = self._model, {}
        for quantity, values in zip(model.observables, self.quantities(outputs), strict=False):
            own = values if model.array is None else model.array.joined(values, 1)
            found[quantity.name] = own if quantity.rank else own[:1]
        for formula in model.combinations:
            times = t[:, None] if formula.rank else t[:1, None]
            *given, times = jnp.broadcast_arrays(*(found[name] for name in formula.names), times)
            flat = [values.reshape(-1, values.shape[-1]) for values in (*given, times)]
            values = jax.vmap(functools.partial(over_lanes, Staged.__call__, formula.function))(
                *flat
            )
            found[formula.name] = values.reshape(*times.shape[:2], -1)
        shapes = (), (len(t),), (len(t), *shape)
        return {name: found[name].reshape(*shapes[rank], -1) for name, rank in model.ranks.items()}

    def _without(self, outputs: Outputs, unwanted: Array) -> Outputs:
        if self.groups == self.parts:
            return outputs
        is_quantity = np.arange(outputs.shape[1])[:, None] >= self.of_u
        return jnp.where(is_quantity & unwanted, 0.0, outputs)


class Readout:
    """The gauges and the outlets of a request on one space. Its columns follow those of u."""

    def __init__(self, request: Request, space: Space) -> None:
        model, self.columns = request.model, Columns(request)
        self._model, self._lanes = model, space.initial.shape[-1]
        flows = [quantity for quantity in model.observables if quantity.kind == "outflow"]
        self.outlets = Outlets(space, flows) if flows else None
        others = model.observables[: len(model.observables) - len(flows)]
        self.gauges = [space.gauge(quantity, request.points) for quantity in others]

    def __call__(self, t: Times | None, v: Vectors, outflows: Array | None) -> list[Outputs]:
        """Return the columns of each quantity."""
        flows = [] if outflows is None else jnp.split(outflows, outflows.shape[1], 1)
        return [gauge.read(t, v) for gauge in self.gauges] + flows

    def resume(self, is_later: Flags, v: Vector, passed: Passed | None) -> None:
        """Start from a state, in the lanes where it is not that of t = 0."""
        self.gauges = [
            gauge._replace(initial=jnp.where(is_later, gauge.read(None, v[None])[0], gauge.initial))
            for gauge in self.gauges
        ]
        if self.outlets is not None and passed is not None:
            self.outlets.initial = jnp.where(is_later, passed.last, self.outlets.initial)

    def initial(self) -> list[Float[Array, "output lane"]]:
        flows = [] if self.outlets is None else list(self.outlets.initial[:, None])
        return spread([gauge.initial for gauge in self.gauges] + flows, self._lanes)

    def bounds(self, peak: Float[Array, "part lane"]) -> Float[Array, "quantity lane"]:
        """Return the size of the numbers from which each is worked out, if |u| reaches `peak`."""
        model = self._model
        norms = [gauge.norm for gauge in self.gauges]
        norms += [] if self.outlets is None else self.outlets.norms(model.t_final)
        bounds = [
            norm * peak[quantity.part] if quantity.level is None else model.t_final
            for quantity, norm in zip(model.observables, norms, strict=True)
        ]
        of_state = list(peak) if len(peak) + len(bounds) < self.columns.groups else []
        return jnp.stack(spread(bounds + of_state, peak.shape[-1]))

    def crossings(self, fractions: Sequence[float], share: ByLane) -> Crossings | None:
        if not (crossed := self.columns.crossed):
            return None
        levels = spread([self._model.observables[k].level for k in crossed], self._lanes)
        initial = jnp.concatenate([self.initial()[k] for k in crossed])
        return Crossings(jnp.stack(levels), initial, fractions, share)

    def watched(self, t: Times | None, v: Vectors, outflows: Array | None) -> Outputs:
        """Return the signals of the crossings."""
        found = self(t, v, outflows)
        return jnp.concatenate([found[k] for k in self.columns.crossed], 1)

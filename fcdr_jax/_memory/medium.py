"""All that a method knows of the memory: that of every part, at every site and time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.hints import one_kernel
from .._jax.shapes import ByLane, Float, Inexact, Times
from .._jax.staging import Staged
from .._model.equation import Equation
from .._model.field import Field
from .._model.model import Model
from .kernel import Resolution
from .memory import Memory, memory_of
from .sites import Sites

# XLA would otherwise take its logarithms and exponentials again for every node.
_symbol = one_kernel(Memory.symbol)


class Medium:
    """Times matter only if the memory `varies_in_t`.

    With `on_initial_rate` it is the memory that acts on that.
    """

    def __init__(self, model: Model, sites: Sites, *, on_initial_rate: bool = False) -> None:
        self._model, self.sites, self._on_initial_rate = model, sites, on_initial_rate
        self.varies_in_t, self.may_oscillate = model.memory_varies_in_t, model.has_initial_rate

    def on_initial_rate(self) -> "Medium":
        return Medium(self._model, self.sites, on_initial_rate=True)

    @property
    def order(self) -> ByLane:
        """The least power of t with which the solution starts."""
        early = jnp.finfo(self._model.t_final.dtype).eps * self._model.t_final[None]
        return -self._map(lambda memory: _largest(-memory.kernel.order), early).max(0)

    @property
    def is_caputo(self) -> Array:
        """Whether the one kernel of one part is unscaled, of order up to 1, and all there is."""
        memory = self._of(self._model.parts[0], jnp.zeros((1, 1)))
        return (memory.is_bare & (memory.capacity == 1) & (memory.kernel.order <= 1)).all((0, 1))

    def steepness(self, t: Times) -> ByLane:
        """Return the largest `Memory.steepness`."""
        return self.steepness_by_part(t).max(0)

    def steepness_by_part(self, t: Times) -> Float[Array, "part lane"]:
        return self._map(lambda memory: _largest(memory.steepness), t)

    def symbol(
        self, z: Inexact[Array, "k lane"], t: Times
    ) -> Inexact[Array, "k time part site lane"]:
        return self._map(lambda memory: _symbol(memory, z[:, None, None]), t, axis=2)

    def shifts(self, symbols: Inexact[Array, "k time part site lane"]) -> Array:
        """Take symbols to the nodes, as [k, time, node, lane], without leading axes of length 1."""
        on_nodes = self.sites.gather(symbols.reshape(-1, *symbols.shape[2:]))
        if self.varies_in_t:
            return on_nodes.reshape(*symbols.shape[:2], *on_nodes.shape[1:])
        return on_nodes if on_nodes.shape[1] > 1 else on_nodes[:, 0]

    def modes(
        self, t: Times, longest: Array, resolution: Resolution
    ) -> tuple[Float[Array, "part lane mode"], Float[Array, "time part site lane mode"]]:
        """Return rates and weights."""
        resolution = resolution.for_orders_above_one() if self.may_oscillate else resolution
        parts = self._model.parts
        each = parts.by_kind(lambda part: self._of(part, t).modes(longest, resolution))
        count = max(rates.shape[-1] for rates, _ in each)

        def padded(array: Array) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])])

        rates, weights = zip(*jax.tree.map(padded, each), strict=True)
        return parts.joined(rates), parts.joined(weights, 1)

    def _map(self, function: Callable[[Memory], Array], t: Times, axis: int = 0) -> Array:
        return self._model.parts.map(lambda part: function(self._of(part, t)), axis=axis)

    def _of(self, part: Equation, t: Times) -> Memory:
        read = functools.partial(self._read, part, t)
        memory = memory_of(part, read, is_ordinary=self._model.is_ordinary)
        return memory.on_initial_rate() if self._on_initial_rate else memory

    def _read(self, part: Equation, t: Times, field: Field) -> Float[Array, "time site lane"]:
        values = self.sites.read(field, t)
        if not isinstance(field.content, Staged):
            return values
        # A function may leave its range between the samples that a status is based on.
        most = part.highest_order if field is part.order else jnp.inf
        return jnp.where((values >= 0) & (values <= most), values, jnp.nan)


def _largest(values: Array) -> ByLane:
    return values.reshape(-1, values.shape[-1]).max(0)

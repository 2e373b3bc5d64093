"""All that a method knows of the memory: that of every part, at every site and time."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .._jax.hints import one_kernel
from .._jax.shapes import ByLane, Float, Inexact, Times
from .._jax.staging import Staged
from .._model.equation import Equation, Model
from .._model.field import Field
from .kernel import Resolution
from .memory import Memory, memory_of
from .sites import Sites

# XLA would otherwise take its logarithms and exponentials again for every node.
_symbol = one_kernel(Memory.symbol)


def _by_part(values: Sequence[Array], axis: int) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values), axis)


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
        return -_largest([-memory.kernel.order for memory in self._at(early)])

    @property
    def is_caputo(self) -> Array:
        """Whether the one kernel of one part is unscaled, of order up to 1, and all there is."""
        (memory,) = self._at(jnp.zeros((1, 1)))
        return (memory.is_bare & (memory.capacity == 1) & (memory.kernel.order <= 1)).all((0, 1))

    def steepness(self, t: Times) -> ByLane:
        """Return the largest `Memory.steepness`."""
        return self.steepness_by_part(t).max(0)

    def steepness_by_part(self, t: Times) -> Float[Array, "part lane"]:
        return _by_part([_largest([memory.steepness]) for memory in self._at(t)], 0)

    def symbol(
        self, z: Inexact[Array, "k lane"], t: Times
    ) -> Inexact[Array, "k time part site lane"]:
        return _by_part([_symbol(memory, z[:, None, None]) for memory in self._at(t)], 2)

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
        each = [memory.modes(longest, resolution) for memory in self._at(t)]
        count = max(rates.shape[-1] for rates, _ in each)

        def padded(array: Array) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])])

        rates, weights = ([padded(array) for array in arrays] for arrays in zip(*each, strict=True))
        return _by_part(rates, 0), _by_part(weights, 1)

    def _at(self, t: Times) -> list[Memory]:
        def of_part(part: Equation) -> Memory:
            read = functools.partial(self._read, part, t)
            memory = memory_of(part, read, is_ordinary=self._model.is_ordinary)
            return memory.on_initial_rate() if self._on_initial_rate else memory

        return list(map(of_part, self._model.parts))

    def _read(self, part: Equation, t: Times, field: Field) -> Float[Array, "time site lane"]:
        values = self.sites.read(field, t)
        if not isinstance(field.content, Staged):
            return values
        # A function may leave its range between the samples that a status is based on.
        most = part.highest_order if field is part.order else jnp.inf
        return jnp.where((values >= 0) & (values <= most), values, jnp.nan)


def _largest(values: Sequence[Array]) -> ByLane:
    return functools.reduce(jnp.maximum, (v.reshape(-1, v.shape[-1]).max(0) for v in values))

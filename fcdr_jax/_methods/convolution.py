"""The memory term within Radau's steps.

It is Σ w_i y_i over modes y_i′ = −s_i y_i + u′. Applying Radau IIA (matrix A) to them and
eliminating their stages leaves, for the stage increments Z of a step τ,

    memory term = φ((τA)⁻¹) Z + Σ w_i y_i (I + s_i τ A)⁻¹ 1
    y_i ← the last row of (I + s_i τ A)⁻¹ (y_i 1 + Z)

where φ is the symbol. If that varies in time, each stage takes its row from its own φ and w.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.hints import one_kernel
from .._jax.lanes import combine, lanes_last, matmul, spread
from .._jax.shapes import ByLane, Flags, Float, Times, Vector
from .._memory.kernel import Resolution
from .._memory.medium import Medium
from .tableau import Tableau


class Past(NamedTuple):
    """What the memory holds.

    Attributes:
        modes: those of u′.
        of_step: those of a unit step at t = 0, which the initial rate is multiplied by.
        is_new: 1 before the first step, and then 0.
    """

    modes: Float[Array, "part_and_lane mode site"]
    of_step: Float[Array, "part_and_lane mode 1"] | None
    is_new: Array | None


class _Stride(NamedTuple):
    """One step of a set of modes, with their symbol at the tableau's `points` over τ."""

    symbols: Array
    recalled: Float[Array, "stage part site lane"]
    absorb: Callable[[Array, Flags | None], Array]


# Each lane's modes have their own coefficients, so here the lanes come first. The products are in
# the forms for which XLA's CPU kernels, and those of their derivatives, are fastest.
_transposed_copy = one_kernel(jnp.matrix_transpose)  # a batched product is slow on a mere view


def _recall(
    weights: Float[Array, "lane mode stage site"],
    fade: Float[Array, "lane mode stage"],
    modes: Float[Array, "lane mode site"],
) -> Float[Array, "stage site lane"]:
    """Return Σ_m weights[m, i] fade[m, i] modes[m]."""
    if weights.shape[3] > 1:
        return lanes_last((weights * fade[..., None] * modes[:, :, None]).sum(1))
    if len(modes) == 1:
        return matmul(_transposed_copy(weights[..., 0] * fade)[0], modes[0])[..., None]
    return lanes_last(matmul(_transposed_copy(weights[..., 0] * fade), modes))


def _absorb(
    modes: Float[Array, "lane mode site"],
    decay: Float[Array, "lane mode 1"],
    entry: Float[Array, "lane mode stage"],
    z: Float[Array, "stage site lane"],
) -> Float[Array, "lane mode site"]:
    """Return decay[m] modes[m] + Σ_i entry[m, i] z[i]."""
    if len(modes) == 1:
        return decay * modes + combine(entry[0].T[..., None], z[..., 0])
    return decay * modes + combine(
        jnp.moveaxis(entry, 2, 0)[..., None], z.swapaxes(1, 2)[:, :, None]
    )


class _Modes:
    """Each part has its own modes, just as each lane has."""

    def __init__(
        self,
        tableau: Tableau,
        medium: Medium,
        reach: tuple[ByLane, Resolution],
        shape: tuple[int, int],
    ) -> None:
        self._tableau, self._medium, self._reach, self._shape = tableau, medium, reach, shape
        self.rates, self._weights = self._at(reach[0][None])

    def empty(self, sites: int) -> Array:
        return jnp.zeros((np.prod(self._shape), self.rates.shape[1], sites))

    def stride(
        self, modes: Float[Array, "part_and_lane mode site"], t: Times, size: ByLane
    ) -> _Stride:
        tableau = self._tableau
        weights = self._at(t)[1] if self._medium.varies_in_t else self._weights
        fade, entry = tableau.resolvent(self.rates * self._joined(size[None])[:, None, None])
        recalled = _recall(weights, fade, modes)
        recalled = recalled.reshape(*recalled.shape[:2], self._shape[0], -1).swapaxes(1, 2)
        symbols = self._medium.symbol(jnp.array(tableau.points)[:, None] * (1 / size), t)

        def absorb_step(z: Array, taken: Flags | None) -> Array:
            decay, rise = fade[..., -1:], self._joined(z.swapaxes(1, 2))
            if taken is not None:
                taken = self._joined(taken[None])
                decay, rise = jnp.where(taken[:, None, None], decay, 1.0), jnp.where(taken, rise, 0)
            return _absorb(modes, decay, entry, rise)

        return _Stride(symbols, recalled, absorb_step)

    def _at(self, t: Times) -> tuple[Array, Array]:
        rates, weights = self._medium.modes(t, *self._reach)
        rates = self._joined(jnp.moveaxis(rates, -1, 0)).T[..., None]
        return rates, jnp.moveaxis(self._joined(weights.transpose(4, 0, 2, 1, 3)), -1, 0)

    def _joined(self, values: Array) -> Array:
        """Make one last axis of the part and the lane."""
        outer = values.shape[:-2]
        if self._shape[0] > 1:
            values = jnp.broadcast_to(values, (*outer, *self._shape))
        return values.reshape(*outer, -1)


class Convolution:
    """For unknowns like `initial`, up to the time `horizon`."""

    def __init__(
        self,
        tableau: Tableau,
        medium: Medium,
        initial: Vector,
        horizon: ByLane,
        resolution: Resolution,
    ) -> None:
        self._tableau, self._medium, self._sites = tableau, medium, medium.sites
        reach = horizon, resolution
        _, parts, self._count, lanes = self._sites.spread(initial[None]).shape
        self._lanes, self._initial = lanes, initial
        self._of_u = _Modes(tableau, medium, reach, (parts, lanes))
        self._of_rate: tuple[_Modes, Array] | None = None
        if self._sites.initial_rate is not None:
            modes = _Modes(tableau, medium.on_initial_rate(), reach, (parts, lanes))
            self._of_rate = modes, self._sites.initial_rate

    def empty(self) -> Past:
        has_start = self._of_rate is not None or self._sites.initial_jump is not None
        of_step = None if self._of_rate is None else self._of_rate[0].empty(1)
        is_new = jnp.ones(self._lanes) if has_start else None
        return Past(self._of_u.empty(self._count), of_step, is_new)

    def unpacked(
        self, past: Past, t: ByLane
    ) -> tuple[Float[Array, "mode part site lane"], Array | None]:
        """Return its two sets of modes at a time t, with the lanes last.

        The first become those of a u that jumped from 0 to its initial data. They then hold no
        trace of a jump or a spike in that, which another grid could not take over.
        """
        of_step = None if past.of_step is None else self._lanes_last(past.of_step)
        return self._lanes_last(past.modes) + self._of_initial_data(t), of_step

    def packed(self, modes: Array, of_step: Array | None, t: ByLane) -> Past:
        """Invert that."""

        def moved(modes: Array) -> Array:
            by_lane = spread(modes, self._lanes).transpose(1, 3, 0, 2)
            return by_lane.reshape(-1, *by_lane.shape[2:])

        modes, is_new = (
            jnp.where(t == 0, 0.0, modes - self._of_initial_data(t)),
            self.empty().is_new,
        )
        is_new = None if is_new is None else is_new * (t == 0)
        return Past(moved(modes), None if of_step is None else moved(of_step), is_new)

    def _lanes_last(self, modes: Array) -> Array:
        return modes.reshape(-1, self._lanes, *modes.shape[1:]).transpose(2, 0, 3, 1)

    def _of_initial_data(self, t: ByLane) -> Float[Array, "mode part site lane"]:
        data, jump = self._sites.spread(self._initial[None]), self._sites.initial_jump
        rates = self._of_u.rates + self._of_u.empty(1)
        return jnp.exp(-self._lanes_last(rates) * t) * (data if jump is None else data + jump)

    def begin(
        self, past: Past, t: Times, size: ByLane
    ) -> tuple[Array, Array, Callable[[Array, Flags | None], Past]]:
        """Return a step's shifts, the rest of its memory term, and the map from Z to its `Past`.

        That map also takes the lanes in which the step is taken, or None for all of them.
        """
        tableau, sites, unit = self._tableau, self._sites, None
        stride = self._of_u.stride(past.modes, t, size)
        recalled, jump = stride.recalled, None
        # Only a problem with a jump or an initial rate has these parts of a `Past`.
        if past.is_new is not None and sites.initial_jump is not None:
            # A site leaves its own initial value for that of its node at once.
            jump = -past.is_new * sites.initial_jump
            recalled += tableau.on_constant(stride.symbols) * jump
        if past.is_new is not None and past.of_step is not None and self._of_rate is not None:
            modes, initial_rate = self._of_rate
            unit = modes.stride(past.of_step, t, size)
            response = unit.recalled + past.is_new * tableau.on_constant(unit.symbols)
            recalled -= response * initial_rate

        def after(z: Array, taken: Flags | None) -> Past:
            seen = sites.spread(z) if jump is None else sites.spread(z) + jump
            of_step, is_new = None, past.is_new
            if is_new is not None:
                if unit is not None:
                    of_step = unit.absorb(is_new * jnp.ones((tableau.stages, 1, 1, 1)), taken)
                is_new = jnp.where(True if taken is None else taken, 0.0, is_new)
            return Past(stride.absorb(seen, taken), of_step, is_new)

        return self._medium.shifts(stride.symbols), sites.gather(recalled), after

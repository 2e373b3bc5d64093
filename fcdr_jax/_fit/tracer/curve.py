"""Every transport model as one function of one vector, so that all share their compiled code."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._analytic.breakthrough import Parameters, on_the_line
from ..._analytic.inlet import Inlet
from ..._jax.pytree import pytree, static
from ..._jax.shapes import Real
from ..._jax.top_level import TopLevelJit
from ..._jax.tracing import as_real
from .thinning import Interpolant

# The keywords of `breakthrough`, in the order of `Fit.names`.
PARAMETERS = (
    *("background", "capacity", "diffusion", "drift", "mass", "order", "rate", "reaction"),
    *("retardation", "storage", "tempering", "velocity"),
)
DEFAULTS = dict.fromkeys(("capacity", "mass", "order", "rate", "retardation"), 1.0)
DEFAULTS |= dict.fromkeys(("background", "drift", "reaction", "storage", "tempering"), 0.0)
_TRIALS_AT_ONCE = 12
_TERMS_AT_ONCE = 2**17


def as_vector(params: Mapping[str, ArrayLike]) -> np.ndarray:
    """Return θ. Arrays among the values give it a leading axis."""
    params = DEFAULTS | dict(params)
    columns = np.broadcast_arrays(*(params[name] for name in PARAMETERS))
    return np.asarray(as_real(np.stack(columns, axis=-1)))


def weight_of_memory(params: Parameters, rate: Real, has_zone: ArrayLike) -> float:
    """Return the storage that a unit of capacity is worth, to what changes at this rate."""
    of_zone = 1 - has_zone * rate / (rate + params["rate"])
    return (rate + params["tempering"]) ** (params["order"] - 1) * of_zone


@pytree
@dataclasses.dataclass(frozen=True)
class Curve:
    """The concentration at these times and distances, or else interpolated from them by `onwards`.

    Its switches are traced. With a positive `balanced_at`, the capacity in θ is ignored, and is
    instead what makes the storage and the memory sum to 1 at that rate.
    """

    t: Array
    distance: Array
    inlet: Inlet
    terms: int = static()
    resident: ArrayLike = False
    has_zone: ArrayLike = False
    velocity_is_mean: ArrayLike = False
    onwards: Interpolant | None = None
    balanced_at: float = 0.0

    def _at(self, t: Array, distance: Array, theta: Array) -> Array:
        v: Parameters = dict(zip(PARAMETERS, theta, strict=True))
        balanced = self.balanced_at > 0
        memory = weight_of_memory(v, jnp.where(balanced, self.balanced_at, 1.0), self.has_zone)
        capacity = jnp.where(balanced, (1 - v["storage"]) / memory, v["capacity"])
        v["capacity"] = jnp.where(self.has_zone, 0.0, capacity)
        v["stagnant"], v["resident"] = capacity - v["capacity"], self.resident
        v["velocity"] *= jnp.where(self.velocity_is_mean, 1 + capacity, 1.0)
        return on_the_line(t, distance, v, self.inlet, self.terms)

    def at_rows(self, rows: np.ndarray) -> "Curve":
        return dataclasses.replace(self, t=self.t[rows], distance=self.distance[rows])

    def __call__(self, theta: Array, fixed: object = None) -> Array:
        values = self._at(self.t, self.distance, theta)
        return values if self.onwards is None else self.onwards(values)

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """The times are independent, so one reverse pass for each gives every column."""
        at_once = max(1, min(len(self.t), _TERMS_AT_ONCE // self.terms))
        values, jacobian = lax.map(
            lambda place: jax.value_and_grad(self._at, 2)(*place, theta),
            (self.t, self.distance),
            batch_size=at_once,
        )
        if self.onwards is None:
            return values, jacobian
        return self.onwards(values), jax.vmap(self.onwards.__call__, 1, 1)(jacobian)

    def of_each(self, thetas: np.ndarray) -> np.ndarray:
        """Return [trial, time]. Groups of one size share a program, however many there are."""
        starts = range(0, len(thetas), _TRIALS_AT_ONCE)
        groups = [thetas[start : start + _TRIALS_AT_ONCE] for start in starts]
        shape = (_TRIALS_AT_ONCE, len(PARAMETERS))
        found = [_of_each(self, np.resize(group, shape), len(group)) for group in groups]
        return np.concatenate(found)[: len(thetas)]


@TopLevelJit
def _of_each(curve: Curve, thetas: Array, count: Array) -> Array:
    """Only the first `count` trials are evaluated."""
    blank = jnp.zeros((len(thetas), len(curve.t)), thetas.dtype)
    return lax.fori_loop(0, count, lambda k, found: found.at[k].set(curve(thetas[k])), blank)

"""Every transport model as one function of one vector, so that all share their compiled code."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analytic.breakthrough import breakthrough
from ..._jax.pytree import pytree, static
from ..._jax.top_level import TopLevelJit
from ..._jax.tracing import as_real
from .thinning import Interpolant

# The keywords of `breakthrough`, in the order of `Fit.names`.
PARAMETERS = (
    "capacity",
    "diffusion",
    "mass",
    "order",
    "reaction",
    "storage",
    "tempering",
    "velocity",
)
_DEFAULTS = dict.fromkeys(("capacity", "mass", "order"), 1.0)
_DEFAULTS |= dict.fromkeys(("reaction", "storage", "tempering"), 0.0)
_TRIALS_AT_ONCE = 12
_TERMS_AT_ONCE = 2**17


def as_vector(params: Mapping[str, Any]) -> np.ndarray:
    """Return θ. Arrays among the values give it a leading axis."""
    params = _DEFAULTS | dict(params)
    return as_real(np.stack(np.broadcast_arrays(*(params[name] for name in PARAMETERS)), axis=-1))


def weight_of_memory(params: Mapping[str, Any], rate: Any) -> Any:
    """Return the storage that a unit of capacity is worth, to what changes at this rate."""
    return (rate + params["tempering"]) ** (params["order"] - 1)


@pytree
@dataclasses.dataclass(frozen=True)
class Curve:
    """The concentration at the times `t`, or else interpolated from them by `onwards`.

    With a positive `balanced_at`, the capacity in θ is ignored, and is instead what makes the
    storage and the memory sum to 1 at that rate.
    """

    t: Array
    distance: Array
    duration: Array
    kind: str = static()
    terms: int | None = static()
    onwards: Interpolant | None = None
    balanced_at: float = 0.0

    def _at(self, t: Array, theta: Any) -> Array:
        params: dict[str, Any] = dict(zip(PARAMETERS, theta, strict=True))
        balanced = self.balanced_at > 0
        memory = weight_of_memory(params, jnp.where(balanced, self.balanced_at, 1.0))
        params["capacity"] = jnp.where(
            balanced, (1 - params["storage"]) / memory, params["capacity"]
        )
        if self.kind != "pulse":
            return breakthrough(t, self.distance, self.kind, terms=self.terms, **params)
        # As two steps, so that its duration can be traced.
        times = jnp.stack([t, t - self.duration])
        rise, fall = breakthrough(times, self.distance, "step", terms=self.terms, **params)
        return rise - fall

    def __call__(self, theta: Any, fixed: Any = None) -> Array:
        values = self._at(self.t, theta)
        return values if self.onwards is None else self.onwards(values)

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """The times are independent, so one reverse pass for each gives every column."""
        assert self.terms is not None
        at_once = max(1, min(len(self.t), _TERMS_AT_ONCE // self.terms))
        values, jacobian = lax.map(
            lambda t: jax.value_and_grad(self._at, 1)(t, theta), self.t, batch_size=at_once
        )
        if self.onwards is None:
            return values, jacobian
        return self.onwards(values), jax.vmap(self.onwards.__call__, 1, 1)(jacobian)

    def of_each(self, thetas: np.ndarray) -> np.ndarray:
        """Return [trial, time]. Groups of one size share a program, however many there are."""
        rows = np.arange(len(thetas))
        groups = np.pad(rows, (0, -len(rows) % _TRIALS_AT_ONCE)).reshape(-1, _TRIALS_AT_ONCE)
        return np.concatenate([_of_each(self, thetas[group]) for group in groups])[rows]


@TopLevelJit
def _of_each(curve: Curve, thetas: Array) -> Array:
    return lax.map(curve.__call__, thetas)

"""What a kernel provides. The memory term is u′ convolved with it."""

from typing import NamedTuple, Protocol

from jax import Array

from .._jax.shapes import Float

_FINER_ABOVE_ONE = 0.8


class Resolution(NamedTuple):
    """How closely modes follow a kernel. Times are shares of the longest lag.

    Attributes:
        nearest: the shortest lag that they must reach.
        spacing: the step between the logarithms of the rates. The relative error is about
            20 exp(−π² / spacing).
        thinned_below: about the lag under which the spacing doubles, or 0 if it never does.
        above_one: whether the order may exceed 1.
    """

    nearest: float
    spacing: float = 0.42
    thinned_below: float = 0.0
    above_one: bool = False

    def for_orders_above_one(self) -> "Resolution":
        """There the shortest lags carry u′ from step to step, so their errors do not fade."""
        return Resolution(self.nearest, _FINER_ABOVE_ONE * self.spacing, above_one=True)


class Kernel(Protocol):
    """Its numbers end in the lane axis, and may have axes of time and place before that."""

    @property
    def order(self) -> Array:
        """The highest order in it."""

    def transform(self, z: Array) -> Array:
        """Return its Laplace transform, which is its symbol over z."""

    def modes(
        self, longest: Array, resolution: Resolution
    ) -> tuple[Float[Array, "*outer lane mode"], Float[Array, "*outer lane mode"]]:
        """Return rates s and weights w, that make it Σ w exp(−st)."""

    def above_one(self) -> "Kernel":
        """Return its terms of orders above 1, each lowered by 1. They act on the initial rate."""

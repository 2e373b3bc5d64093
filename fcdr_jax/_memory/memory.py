"""All that a time scheme knows of the memory term."""

from typing import NamedTuple, Protocol

from jax import Array


class Resolution(NamedTuple):
    """How closely modes follow a kernel. Times are shares of the longest lag.

    Attributes:
        nearest: the shortest lag that they must reach.
        spacing: the step between the logarithms of the rates. The relative error is about
            20 exp(−π² / spacing).
        thinned_below: about the lag under which the spacing doubles, or 0 if it never does.
    """

    nearest: float
    spacing: float = 0.42
    thinned_below: float = 0.0


class Memory(Protocol):
    """u′ convolved with a kernel. Numbers are [lane]."""

    @property
    def order(self) -> Array:
        """The power of t with which a solution starts."""

    @property
    def is_caputo(self) -> Array:
        """Whether it is the plain Caputo derivative of that order."""

    @property
    def steepness(self) -> Array:
        """A bound on arg φ(z) / arg z."""

    def symbol(self, z: Array) -> Array:
        """Return φ(z), which the term multiplies the Laplace transform of u − u(0) by."""

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        """Return rates s and weights w, as [mode, lane], that make Σ w exp(−st) the kernel."""

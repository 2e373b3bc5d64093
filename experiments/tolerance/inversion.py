"""The response of a linear system to a signal, from its transfer function.

The contour is the Bromwich line, because those that bend left fail near order 1 at a high Péclet
number. The line needs a response that is smooth near the time asked for, so each signal is split
into delayed parts whose corners lie well before that time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import erfc

Transform = Callable[[np.ndarray], np.ndarray]  # z[frequency] -> [station, frequency]

SETTLED = 5e-11  # the gap allowed between two resolutions, as a share of the largest value
RESOLUTIONS = (1, 2, 4, 8, 16)


def invert(transform: Transform, t: float, resolution: int) -> np.ndarray | float:
    """Return the inverse at t, for a transform with no singularity in the right half plane.

    The trapezoidal rule adds the value one period later, damped by exp(−36), and a long period
    keeps exp(zt), which multiplies the rounding errors, small. Ending the sum with an erfc window
    smooths in time by a kernel with Gaussian tails, so a corner near time zero leaves no trace.
    """
    if t <= 0:
        return 0.0
    # Frequencies are in units of 1/t. The period varies so that two resolutions share no error.
    period = 16 + resolution / 2
    bandwidth = 180 * resolution
    spacing = 2 * np.pi / period
    frequencies = np.arange(0, bandwidth, spacing)
    window = erfc(12 * (frequencies / bandwidth - 0.5)) / 2
    window[0] /= 2
    zt = 36 / period + 1j * frequencies
    return (transform(zt / t) * (window * np.exp(zt))).sum(axis=-1).real * spacing / (np.pi * t)


class Signal(Protocol):
    def response(self, transfer: Transform, t: float, resolution: int) -> np.ndarray | float: ...


def respond(ts: np.ndarray, *inputs: tuple[Transform, Signal]) -> np.ndarray:
    """Return the summed response [time, station], refined until two resolutions agree."""

    def total(resolution):
        rows = [
            sum(signal.response(transfer, t, resolution) for transfer, signal in inputs) for t in ts
        ]
        return np.array(np.broadcast_arrays(*rows))

    coarse = total(RESOLUTIONS[0])
    for resolution in RESOLUTIONS[1:]:
        fine = total(resolution)
        gap = np.abs(fine - coarse).max() / np.abs(fine).max()
        if gap <= SETTLED:
            return fine
        coarse = fine
    raise ArithmeticError(
        f"the inversion has not settled: its last two results differ by {gap:.1e}"
    )


def _box(z, width):
    """The transform of 1 on (0, width)."""
    return -np.expm1(-z * width) / z


@dataclass(frozen=True)
class Step:
    height: float = 1.0
    start: float = 0.0

    def response(self, transfer, t, resolution):
        return self.height * invert(lambda z: transfer(z) / z, t - self.start, resolution)


@dataclass(frozen=True)
class Pulse:
    height: float
    start: float
    width: float

    def response(self, transfer, t, resolution):
        age = t - self.start
        if age > 8 * self.width:  # by now the two steps would all but cancel
            return self.height * invert(
                lambda z: transfer(z) * _box(z, self.width), age, resolution
            )
        on, off = Step(self.height), Step(self.height, self.width)
        return on.response(transfer, age, resolution) - off.response(transfer, age, resolution)


@dataclass(frozen=True)
class Polyline:
    """Linear between its samples and constant beyond them."""

    times: np.ndarray
    values: np.ndarray

    def response(self, transfer, t, resolution):
        total = Step(self.values[0]).response(transfer, t, resolution)
        widths = np.diff(self.times)
        slopes = np.diff(self.values) / widths
        # Each segment adds the integral of a pulse as high as its slope.
        for segment in zip(slopes, self.times[:-1], widths, strict=True):
            total = total + Pulse(*segment).response(lambda z: transfer(z) / z, t, resolution)
        return total


@dataclass(frozen=True)
class Spike:
    """height · exp(−((t − centre) / width)²), centred at least seven widths after time zero."""

    height: float
    centre: float
    width: float

    def response(self, transfer, t, resolution):
        if t < self.centre - 7 * self.width:
            return 0.0
        # The two-sided transform serves, once the clock starts before anything has happened.
        lead = 9 * self.width

        def transform(z):
            return transfer(z) * np.exp((z * self.width / 2) ** 2 - z * lead)

        area = self.height * self.width * np.sqrt(np.pi)
        return area * invert(transform, t - self.centre + lead, resolution)


@dataclass(frozen=True)
class Sine:
    """sin(frequency · t): the lasting oscillation from the two poles, plus a smooth remainder."""

    frequency: float

    def response(self, transfer, t, resolution):
        omega = self.frequency
        gain = transfer(np.array([1j * omega]))

        def remainder(z):
            return (omega * (transfer(z) - gain.real) - z * gain.imag) / (z**2 + omega**2)

        return (gain[:, 0] * np.exp(1j * omega * t)).imag + invert(remainder, t, resolution)

"""Starting values, read from the shape of a curve."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._model.data import Series
from .curve import DEFAULTS, weight_of_memory
from .models import Unknowns
from .readings import Readings, leading_level
from .thinning import representative_rows

# Trial values, with time in units of the arrival time.
_ORDERS = (0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_CAPACITIES = (0.1, 1.0, 5.0)
_TEMPERINGS = (0.2, 2.0)
_RATES = (0.1, 0.5, 2.0, 10.0)
_SPEEDS = (0.5, 0.7, 0.85, 1.0, 1.15, 1.4)
_SPREADS = (0.2, 1.0)
_REACTION = 0.1

_POINTS_OF_A_FRONT = 200
# The heights of a Gaussian and of its integral at two places, so many deviations apart.
_ON_A_PEAK, _ON_A_STEP, _DEVIATIONS = (0.135, 0.88), (0.16, 0.69), 1.5
_NARROWEST = 1e-3  # of the arrival time
_LEAST_BROADENING = 0.2  # of the width, between a measured inlet and a station


class Front(NamedTuple):
    """When it reaches a distance, how long it takes to pass, and the background beneath it."""

    arrival: float
    width: float
    distance: float
    background: float = 0.0
    drift: float = 0.0

    @property
    def peclet(self) -> float:
        """That of the classical front with this shape."""
        return 2 * (self.arrival / self.width) ** 2


def _rise(t: np.ndarray, c: np.ndarray, is_slug: bool) -> tuple[float, float]:
    """Return the time and the width of a curve's rise, which a heavy tail does not disturb."""
    few = representative_rows(c[t > 0], _POINTS_OF_A_FRONT)
    t, c = t[t > 0][few], c[t > 0][few]
    # A median of three drops a lone spike.
    c = np.median(np.stack([np.r_[c[0], c[:-1]], c, np.r_[c[1:], c[-1]]]), axis=0)
    top = int(c.argmax())
    if not c[top] > 0:
        raise ValueError(
            "the values never rise above zero, or their background, after the release; check "
            "--value and --background"
        )
    times, rise = np.r_[0.0, t[: top + 1]], np.r_[0.0, c[: top + 1]] / c[top]

    def reaches(level: float) -> float:
        last = np.flatnonzero(rise < level)[-1]
        return float(np.interp(level, rise[last : last + 2], times[last : last + 2]))

    low, high = _ON_A_PEAK if is_slug else _ON_A_STEP
    arrival = times[-1] if is_slug else reaches(0.5)
    width = (reaches(high) - reaches(low)) / _DEVIATIONS
    return float(arrival), max(width, _NARROWEST * arrival)


def _beneath(curve: Readings, unknowns: Unknowns, falls_back: bool) -> tuple[float, float]:
    """Return a first background and drift."""
    given, level = unknowns.held | unknowns.start, leading_level(curve.values)[0]
    drift = 0.0
    if "drift" in unknowns.names and falls_back and np.ptp(curve.t):
        drift = (leading_level(curve.values[::-1])[0] - level) / np.ptp(curve.t)
    drift = given.get("drift", drift)
    level = level - drift * curve.t[0] if "background" in unknowns.names else 0.0
    return given.get("background", level), drift


def front_of(readings: Readings, unknowns: Unknowns, inlet: str | Series, kind: str) -> Front:
    curve = readings.longest_curve()
    background, drift = _beneath(curve, unknowns, kind != "step")
    excess = curve.values - background - drift * curve.t
    start = lag = blur = 0.0
    if isinstance(inlet, Series):
        t, values = np.asarray(inlet.t), np.asarray(inlet.values)
        start = t[0]
        lag, blur = _rise(t - start, values, is_slug=False)
    if readings.are_profiles:
        # In the time that it takes to go a unit of distance, a profile is like a station's curve.
        arrival = curve.t[0] - start - lag
        pace, spread = _rise(abs(arrival) / curve.x, excess, kind == "slug")
        distance, width = arrival / pace, spread * arrival / pace
    else:
        passes, width = _rise(curve.t - start, excess, kind == "slug")
        arrival, distance = passes - lag, curve.x[0]
    if not arrival > 0:
        raise ValueError(
            "the curve rises before the one at the inlet does; check which is upstream"
        )
    width = np.sqrt(max(width**2 - blur**2, (_LEAST_BROADENING * width) ** 2))
    return Front(arrival, float(width), float(distance), background, drift)


def candidates(front: Front, unknowns: Unknowns) -> list[dict[str, float]]:
    """Return trial parameters whose fronts arrive about when the measured one does."""
    arrival, free, given = front.arrival, unknowns.names, unknowns.held | unknowns.start

    def tried(name: str, values: tuple[float, ...], unit: float = 1.0) -> list[float]:
        if name in free and name not in given:
            return [value * unit for value in values]
        return [given.get(name, DEFAULTS[name])]

    found = []
    for order, tempering, rate in itertools.product(
        tried("order", _ORDERS),
        tried("tempering", _TEMPERINGS, 1 / arrival),
        tried("rate", _RATES, 1 / arrival),
    ):
        capacities = tried("capacity", _CAPACITIES, arrival ** (order - 1))
        for capacity, speed, spread in itertools.product(capacities, _SPEEDS, _SPREADS):
            trial = DEFAULTS | {"order": order, "tempering": tempering, "rate": rate}
            trial |= {"capacity": capacity, "background": front.background, "drift": front.drift}
            trial |= given
            memory = capacity * weight_of_memory(trial, 1 / arrival, unknowns.has("rate"))
            unretarded = speed * front.distance / arrival * (trial["storage"] + memory)
            if "retardation" in free:
                mobile = 1 + capacity if unknowns.velocity_is_mean else 1
                trial["retardation"] = given["velocity"] * mobile / unretarded
            trial["velocity"] = velocity = unretarded * trial["retardation"]
            trial["diffusion"] = spread * velocity * front.distance / front.peclet
            if "reaction" in free:
                trial["reaction"] = _REACTION * velocity / front.distance
            found.append(trial | given)
    return found

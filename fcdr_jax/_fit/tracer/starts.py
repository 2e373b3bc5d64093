"""The transport models, and starting values read from the shape of a curve."""

import itertools
from typing import NamedTuple

import numpy as np

# What each model frees, and what it holds away from the defaults of `breakthrough`.
MODELS: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "classical": (("velocity", "diffusion"), {}),
    "caputo": (("order", "velocity", "diffusion"), {}),
    "mobile-immobile": (("order", "velocity", "diffusion", "capacity"), {"storage": 1.0}),
    "tempered": (("order", "velocity", "diffusion", "capacity", "tempering"), {"storage": 1.0}),
}

# Trial values, with time in units of the arrival time.
_ORDERS = (0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_CAPACITIES = (0.1, 1.0, 5.0)
_TEMPERINGS = (0.2, 2.0)
_SPEEDS = (0.5, 0.7, 0.85, 1.0, 1.15, 1.4)
_SPREADS = (0.2, 1.0)


class Front(NamedTuple):
    arrival: float
    width: float

    @property
    def peclet(self) -> float:
        """That of the classical front with this shape."""
        return 2 * (self.arrival / self.width) ** 2


def rising_front(t: np.ndarray, c: np.ndarray, kind: str) -> Front:
    """Measure the rise of a curve, which a heavy tail does not disturb."""
    t, c = t[t > 0], c[t > 0]
    # A median of three drops a lone spike.
    c = np.median(np.stack([np.r_[c[0], c[:-1]], c, np.r_[c[1:], c[-1]]]), axis=0)
    top = int(c.argmax())
    if not c[top] > 0:
        raise ValueError("the values never rise above zero after the release; check --value")
    times, rise = np.r_[0.0, t[: top + 1]], np.r_[0.0, c[: top + 1]] / c[top]

    def reaches(level: float) -> float:
        last = np.flatnonzero(rise < level)[-1]
        return float(np.interp(level, rise[last : last + 2], times[last : last + 2]))

    if kind == "slug":
        arrival, width = times[-1], (reaches(0.88) - reaches(0.135)) / 1.5
    else:
        arrival, width = reaches(0.5), (reaches(0.69) - reaches(0.16)) / 1.5
    return Front(float(arrival), max(width, 1e-3 * arrival))


def candidates(
    front: Front, distance: float, free: tuple[str, ...], held: dict[str, float]
) -> list[dict[str, float]]:
    """Return trial parameters whose fronts arrive about when the measured one does."""
    arrival, found = front.arrival, []
    for order, capacity, tempering, speed, spread in itertools.product(
        _ORDERS if "order" in free else [held.get("order", 1.0)],
        _CAPACITIES if "capacity" in free else [1.0],
        _TEMPERINGS if "tempering" in free else [0.0],
        _SPEEDS,
        _SPREADS,
    ):
        trial = {"order": order, "tempering": tempering / arrival}
        trial["capacity"] = capacity * arrival ** (order - 1) if "capacity" in free else 1.0
        trial |= held
        memory = trial["capacity"] * (1 / arrival + trial["tempering"]) ** (order - 1)
        trial["velocity"] = speed * distance / arrival * (held.get("storage", 0.0) + memory)
        trial["diffusion"] = spread * trial["velocity"] * distance / front.peclet
        found.append({name: trial[name] for name in free if name != "mass"})
    return found

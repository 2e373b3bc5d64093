"""A case of the study, and the random draws that its families share.

Every draw is a Python float, so that the cases of a family trace to the same program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import fcdr_jax as fc

TIMES = 12
HIGHEST_PECLET = 2000.0


@dataclass(frozen=True)
class Case:
    problem: "fc.Problem | fc.System"
    ts: np.ndarray
    xs: np.ndarray | None
    label: str
    answer: Callable[[], Any]  # the true `Solution.u`, and with `observe` a pair with `observed`
    rtol: float = 1e-6
    ys: np.ndarray | None = None
    zs: np.ndarray | None = None
    points: np.ndarray | None = None
    observe: dict | None = None

    @property
    def outputs(self) -> dict:
        """The keywords of `solve` that say what is wanted, when and where."""
        return {name: getattr(self, name) for name in ("ts", "xs", "ys", "zs", "points", "observe")}


def describe(**parameters: float) -> str:
    return " ".join(f"{name}={value:.4g}" for name, value in parameters.items())


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def up_to(rng: np.random.Generator, mild: float, extreme: float) -> float:
    """Log-uniform between the two, but exactly the extreme in one draw of three."""
    return extreme if rng.random() < 1 / 3 else log_uniform(rng, mild, extreme)


def draw_order(rng: np.random.Generator) -> float:
    """An order from 0.05 to 1, often at an end of that range or just below 1."""
    orders = [0.05, 1.0, 1 - log_uniform(rng, 1e-3, 0.05), rng.uniform(0.05, 0.95)]
    return float(rng.choice(orders, p=[0.15, 0.2, 0.15, 0.5]))


def times_after(start: float, first_delay: float, t_final: float) -> np.ndarray:
    """Times up to t_final whose delays from the start grow by equal ratios."""
    delays = np.geomspace(first_delay, t_final - start, TIMES)
    return np.append(start + delays[:-1], t_final)

"""What a slug's fitted mass, the time integral of its concentration, says of the stream."""

from collections.abc import Callable, Mapping

import numpy as np

from ..._jax.shapes import Real
from ..._model import checks
from ..result import Fit

_STEP = 1e-4  # of a standard error


def check_slug(kind: str, injected: float | None, discharge: float | None) -> None:
    for name, value in (("injected", injected), ("discharge", discharge)):
        if value is None:
            continue
        if kind != "slug":
            raise ValueError(f"{name} applies only to a slug; leave it out, or change the inlet")
        number = checks.real_number(name, value)
        checks.require(lambda v: v > 0, name + " must be positive, got {}", number)


def _passing(params: Mapping[str, float], distance: float) -> float:
    """Return the integral at a distance, which decay has reduced."""
    p, q, g = params["velocity"], params["diffusion"], params.get("reaction", 0.0)
    return params["mass"] * (
        np.exp(-2 * distance * g / (p + np.sqrt(p**2 + 4 * q * g))) if g else 1
    )


def _with_error(
    figure: Callable[[Mapping[str, float]], float], fit: Fit
) -> tuple[np.float64, np.float64]:
    params = {name: float(value) for name, value in fit.params.items()}
    value, effects = figure(params), np.zeros(len(fit.names))
    for index, name in enumerate(fit.names):
        error = 0.0 if fit.at_bound[name] else float(fit.stderr[name])
        if np.isinf(error) and figure(params | {name: 2 * params[name]}) != value:
            return np.float64(value), np.float64(np.inf)
        if np.isfinite(error):
            effects[index] = (figure(params | {name: params[name] + _STEP * error}) - value) / _STEP
    return np.float64(value), np.sqrt(effects @ np.nan_to_num(fit.correlation) @ effects)


def gauged(
    fit: Fit, distance: float, injected: float | None, discharge: float | None
) -> dict[str, tuple[Real, Real]]:
    """Return the discharge for a known mass, or the mass that passes for a known discharge."""
    figures: dict[str, Callable[[Mapping[str, float]], float]] = {}
    if discharge is not None:
        figures["recovered"] = lambda params: discharge * _passing(params, distance)
        if injected is not None:
            figures["recovery"] = lambda params: figures["recovered"](params) / injected
    elif injected is not None:
        figures["discharge"] = lambda params: injected / params["mass"]
    return {name: _with_error(figure, fit) for name, figure in figures.items()}

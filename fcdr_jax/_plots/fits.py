"""Data and fitted curves, on linear and logarithmic axes, with residuals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .._display.sampling import spread
from .style import COLOURS, GUIDE, panels, plain

_MOST_POINTS = 2000


class Series(NamedTuple):
    """Observations with their residuals, and the fitted curve."""

    label: str
    t: np.ndarray
    observed: np.ndarray
    residuals: np.ndarray
    curve: tuple[np.ndarray, np.ndarray]


def _draw(axes: list[Any], series: Sequence[Series], time_label: str, value_label: str) -> None:
    linear, logarithmic, residual = axes
    same_data = all(np.array_equal(item.observed, series[0].observed) for item in series)
    for index, item in enumerate(series):
        colour, rows = COLOURS[index % len(COLOURS)], spread(len(item.t), _MOST_POINTS)
        dots = {"marker": "o", "markersize": 3, "linestyle": "none", "markerfacecolor": "none"}
        for axis in (linear, logarithmic):
            if index == 0 or not same_data:
                look = {"color": "0.25", "label": "data"} if same_data else {"color": colour}
                axis.plot(item.t[rows], item.observed[rows], **dots, **look)
            axis.plot(*item.curve, color=colour, label=item.label, zorder=3 - 0.1 * index)
        residual.plot(
            item.t[rows], item.residuals[rows], color=colour, zorder=3 - 0.1 * index, **dots
        )
    t, observed = (np.concatenate([item[k] for item in series]) for k in (1, 2))
    shown = (t > 0) & (observed > 0)
    if shown.any():
        peak = observed[shown].max()
        logarithmic.set(xscale="log", yscale="log", xlim=(t[shown].min() / 1.2, t.max() * 1.2))
        logarithmic.set_ylim(max(observed[shown].min() / 2, 1e-6 * peak), 2 * peak)
        logarithmic.xaxis.set_minor_formatter("")
        if t.max() < 50 * t[shown].min():
            logarithmic.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            logarithmic.xaxis.set_major_formatter("{x:g}")
    residual.axhline(0, **GUIDE)
    for axis in (linear, logarithmic):
        axis.set(xlabel=plain(time_label), ylabel=plain(value_label))
    residual.set(xlabel=plain(time_label), ylabel="observed − fitted")
    linear.legend(frameon=False, fontsize="small")


def fit_figure(rows: Sequence[tuple[str, Sequence[Series]]], time_label: str) -> Figure:
    """Draw a row for each quantity that was measured, given its label and its series."""
    figure, axes = panels(3, len(rows))
    for index, (value_label, series) in enumerate(rows):
        _draw(axes[3 * index : 3 * index + 3], series, time_label, value_label)
    return figure

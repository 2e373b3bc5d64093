"""Data and fitted curves, on linear and logarithmic axes, with residuals."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from .._display.sampling import sample_indices
from .._jax.shapes import Keywords
from .style import COLOURS, GUIDE, panels, plain

_MOST_POINTS = 2000
_LETTERS_ACROSS, _LETTERS_UP, _MOST_LINES = 44, 32, 3  # of a label that fits beside a panel
_MOST_TICKS = 5


class FittedCurve(NamedTuple):
    """Observations with their residuals, and the fitted curve."""

    label: str
    t: np.ndarray
    observed: np.ndarray
    residuals: np.ndarray
    curve: tuple[np.ndarray, np.ndarray]


def _wrapped(label: str, width: int) -> str:
    return plain(textwrap.fill(label, width, max_lines=_MOST_LINES, placeholder=" …"))


def _draw(
    axes: list[Axes], series: Sequence[FittedCurve], along: str, value_label: str, in_time: bool
) -> None:
    linear, logarithmic, residual = axes
    same_data = all(np.array_equal(item.observed, series[0].observed) for item in series)
    for index, item in enumerate(series):
        colour, rows = COLOURS[index % len(COLOURS)], sample_indices(len(item.t), _MOST_POINTS)
        dots: Keywords = {
            "marker": "o",
            "markersize": 3,
            "linestyle": "none",
            "markerfacecolor": "none",
        }
        for axis in (linear, logarithmic):
            if index == 0 or not same_data:
                look: Keywords = (
                    {"color": "0.25", "label": "data"} if same_data else {"color": colour}
                )
                axis.plot(item.t[rows], item.observed[rows], **dots, **look)
            axis.plot(*item.curve, color=colour, label=item.label, zorder=3 - 0.1 * index)
        residual.plot(
            item.t[rows], item.residuals[rows], color=colour, zorder=3 - 0.1 * index, **dots
        )
    t, observed = (np.concatenate([item[k] for item in series]) for k in (1, 2))
    shown = ((t > 0) | (not in_time)) & (observed > 0)
    for axis in axes:
        axis.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10]))
    if shown.any():
        peak, least = observed[shown].max(), observed[shown].min()
        margin = min(peak / least, 2.0) if peak > least else 2.0
        logarithmic.set(yscale="log", ylim=(max(least / margin, 1e-6 * peak), margin * peak))
    if shown.any() and in_time:
        first = t[shown].min()
        logarithmic.set(xscale="log", xlim=(first / 1.2, t.max() * 1.2))
        logarithmic.xaxis.set_minor_formatter("")
        if t.max() < 50 * first:
            logarithmic.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            logarithmic.xaxis.set_major_formatter("{x:g}")
    residual.axhline(0, **GUIDE)
    for axis, label in zip(axes, (value_label, value_label, "observed − fitted"), strict=True):
        axis.set(xlabel=_wrapped(along, _LETTERS_ACROSS), ylabel=_wrapped(label, _LETTERS_UP))
    linear.legend(frameon=False, fontsize="small")


def fit_figure(
    rows: Sequence[tuple[str, Sequence[FittedCurve]]], along: str, *, in_time: bool = True
) -> Figure:
    """Draw a row for each quantity that was measured, given its label and its series."""
    figure, axes = panels(3, len(rows))
    for index, (value_label, series) in enumerate(rows):
        _draw(axes[3 * index : 3 * index + 3], series, along, value_label, in_time)
    return figure

"""One solution, with a row of panels for each unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._display.sampling import spread
from .places import Places, Plane, draw_planes
from .style import COLOURS, panels, symbol

_MOST_CURVES = 6
_PROFILE_TIMES = (0, 0.01, 0.1, 0.25, 0.5, 1)  # as shares of the span
_IMAGE_TIMES = (0.05, 0.2, 0.5, 1)
_MOST_COLUMNS = 3


def _levels(t: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    if len(t) <= len(shares):
        return np.arange(len(t))
    wanted = t[0] + (t[-1] - t[0]) * np.array(shares)
    return np.unique(abs(t - wanted[:, None]).argmin(axis=1))


def _legend(figure: Figure, axis: Any, title: str = "") -> None:
    handles, labels = axis.get_legend_handles_labels()
    if handles:
        options: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
        figure.legend(handles, labels, loc="outside right center", title=title or None, **options)


def _series(t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray]) -> Figure:
    labels, columns = places.labels(), min(len(unknowns), _MOST_COLUMNS)
    drawn = spread(len(labels), len(COLOURS))
    figure, axes = panels(columns, -(-len(unknowns) // columns), margin=1.6 if labels[0] else 0)
    for axis, (name, u) in zip(axes, unknowns.items(), strict=False):
        for point in drawn:
            style = "-" if len(t) > _MOST_CURVES else "o-"
            axis.plot(t, u.reshape(len(t), -1)[:, point], style, label=labels[point])
        axis.set(xlabel="$t$", ylabel=symbol(name))
    for axis in axes[len(unknowns) :]:
        axis.remove()
    _legend(figure, axes[0], f"{len(drawn)} of {len(labels)}" if len(drawn) < len(labels) else "")
    return figure


def _profiles(t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray]) -> Figure:
    (along,) = places.free
    columns = 2 if min(len(t), len(places.axes[along])) > _MOST_CURVES else 1
    figure, axes = panels(columns, len(unknowns))
    for row, (name, values) in enumerate(unknowns.items()):
        (x,), u, where = places.cut(values, [along])
        *field, axis = axes[row * columns : (row + 1) * columns]
        if field:
            draw_planes(figure, field, [Plane((along, "t"), (x, t), u.T, where)], symbol(name))
        for level in _levels(t, _PROFILE_TIMES):
            axis.plot(x, u[level], label=f"$t$ = {t[level]:.3g}")
        axis.set(xlabel=symbol(along), ylabel=symbol(name))
        axis.set_title(where, fontsize="medium")
    _legend(figure, axes[-1])
    return figure


def _images(t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray]) -> Figure:
    levels, cuts = _levels(t, _IMAGE_TIMES), 1 if len(places.free) == 2 else 3
    rows, count = cuts * len(unknowns), cuts * len(levels)
    figure, axes = panels(len(levels), rows, width=3.1, height=2.7 * rows, margin=0.9)
    figure.set_layout_engine("compressed")
    for index, (name, u) in enumerate(unknowns.items()):
        by_time = [places.planes(u[level]) for level in levels]
        planes = [
            plane._replace(title=f"$t$ = {t[level]:.3g}, {plane.title}".removesuffix(", "))
            for cut in zip(*by_time, strict=True)
            for level, plane in zip(levels, cut, strict=True)
        ]
        draw_planes(figure, axes[index * count : (index + 1) * count], planes, symbol(name))
    return figure


def solution_figure(t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray]) -> Figure:
    """Draw planes as images, a line as a field and profiles, and a few points as time series."""
    order = np.argsort(t)
    t, unknowns = t[order], {name: u[order] for name, u in unknowns.items()}
    points = next(iter(unknowns.values()))[0].size
    if not places.free or points <= min(_MOST_CURVES, len(t) - 1):
        return _series(t, places, unknowns)
    return (_profiles if len(places.free) == 1 else _images)(t, places, unknowns)

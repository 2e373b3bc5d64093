"""One solution, with a row of panels for each unknown, and the quantities below."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._display.sampling import sample_indices
from .._jax.shapes import Keywords
from .places import Places, Plane, draw_planes
from .style import COLOURS, GUIDE, panels, plain, symbol

_MOST_CURVES = 6
_PROFILE_TIMES = (0, 0.01, 0.1, 0.25, 0.5, 1)  # as shares of the span
_IMAGE_TIMES = (0.05, 0.2, 0.5, 1)
_MOST_COLUMNS = 3

Drawn = tuple[Figure, list[Axes]]


def _levels(t: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    if len(t) <= len(shares):
        return np.arange(len(t))
    wanted = t[0] + (t[-1] - t[0]) * np.array(shares)
    return np.unique(abs(t - wanted[:, None]).argmin(axis=1))


def _legend(axis: Axes, title: str = "") -> None:
    handles, labels = axis.get_legend_handles_labels()
    if handles:
        options: Keywords = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
        axis.figure.legend(
            handles, labels, loc="outside right center", title=title or None, **options
        )


def _series(t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray], below: int) -> Drawn:
    labels, columns = places.labels(), min(len(unknowns), _MOST_COLUMNS)
    drawn = sample_indices(len(labels), len(COLOURS))
    figure, axes = panels(
        columns, -(-len(unknowns) // columns), below, margin=1.6 if labels[0] else 0
    )
    for axis, (name, u) in zip(axes, unknowns.items(), strict=False):
        for point in drawn:
            style = "-" if len(t) > _MOST_CURVES else "o-"
            axis.plot(t, u.reshape(len(t), -1)[:, point], style, label=labels[point])
        axis.set(xlabel="$t$", ylabel=symbol(name))
    for axis in axes[len(unknowns) : len(axes) - below]:
        axis.remove()
    _legend(axes[0], f"{len(drawn)} of {len(labels)}" if len(drawn) < len(labels) else "")
    return figure, axes


def _profiles(
    t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray], below: int
) -> Drawn:
    (along,) = places.free
    columns = 2 if min(len(t), len(places.axes[along])) > _MOST_CURVES else 1
    figure, axes = panels(columns, len(unknowns), below)
    for row, (name, values) in enumerate(unknowns.items()):
        (x,), u, where = places.cut(values, [along])
        *field, axis = axes[row * columns : (row + 1) * columns]
        if field:
            draw_planes(field, [Plane((along, "t"), (x, t), u.T, where)], symbol(name))
        for level in _levels(t, _PROFILE_TIMES):
            axis.plot(x, u[level], label=f"$t$ = {t[level]:.3g}")
        axis.set(xlabel=symbol(along), ylabel=symbol(name))
        axis.set_title(where, fontsize="medium")
    _legend(axes[-1 - below])
    return figure, axes


def _images(t: np.ndarray, places: Places, unknowns: Mapping[str, np.ndarray], below: int) -> Drawn:
    levels, cuts = _levels(t, _IMAGE_TIMES), 1 if len(places.free) == 2 else 3
    rows, count = cuts * len(unknowns), cuts * len(levels)
    figure, axes = panels(len(levels), rows, below, width=3.1, height=2.7 * rows, margin=0.9)
    figure.set_layout_engine("constrained" if below else "compressed")
    for index, (name, u) in enumerate(unknowns.items()):
        by_time = [places.planes(u[level]) for level in levels]
        planes = [
            plane._replace(title=f"$t$ = {t[level]:.3g}, {plane.title}".removesuffix(", "))
            for cut in zip(*by_time, strict=True)
            for level, plane in zip(levels, cut, strict=True)
        ]
        draw_planes(axes[index * count : (index + 1) * count], planes, symbol(name))
    return figure, axes


def _draw_quantities(
    axes: list[Axes],
    t: np.ndarray,
    series: Mapping[str, np.ndarray],
    crossings: Mapping[str, np.ndarray],
) -> None:
    for axis, (name, values) in zip(axes, series.items(), strict=False):
        axis.plot(t, values, "-" if len(t) > _MOST_CURVES else "o-")
        axis.set(xlabel="$t$", ylabel=symbol(name))
    if crossings:
        times = np.array(list(crossings.values()))
        words = [f"{t:.4g}" if np.isfinite(t) else "never" if t > 0 else "grazes" for t in times]
        bars = axes[-1].barh(
            list(map(plain, crossings)), np.where(np.isfinite(times), times, 0), 0.3
        )
        axes[-1].bar_label(bars, words, padding=3, color=GUIDE["color"])
        axes[-1].set(xlabel="time of the crossing", xmargin=0.25, ylim=(len(times) - 0.5, -0.5))
        axes[-1].set_xlim(left=0)


def solution_figure(t: np.ndarray, places: Places, arrays: Mapping[str, np.ndarray]) -> Figure:
    """Draw planes as images, a line as a field and profiles, and a few points as time series.

    `arrays` holds the unknowns, and then the quantities. A slope is drawn like an unknown.
    """
    order, rank = np.argsort(t), next(iter(arrays.values())).ndim
    crossings = {name: own for name, own in arrays.items() if not own.ndim}
    t, others = t[order], {name: own[order] for name, own in arrays.items() if own.ndim}
    unknowns = {name: own for name, own in others.items() if own.ndim == rank}
    series = {name: own for name, own in others.items() if own.ndim < rank}
    draw = _profiles if len(places.free) == 1 else _images
    if not places.free or next(iter(unknowns.values()))[0].size <= min(_MOST_CURVES, len(t) - 1):
        draw = _series
    below = len(series) + bool(crossings)
    figure, axes = draw(t, places, unknowns, below)
    _draw_quantities(axes[len(axes) - below :], t, series, crossings)
    return figure

"""A family of solutions, with a row of panels for each unknown."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._display.sampling import sample_indices
from .places import Places, Plane, draw_planes
from .style import panels, plain, symbol

_MOST_FAMILIES = 6
MOST_CURVES = 64
AT_THE_END = " at the last time"
_MOST_PANELS = 3  # of images, or of points with their time series


class Member(NamedTuple):
    """One unknown of one member.

    Attributes:
        number: its place among the parameters' values.
        final: its values at the last time.
        deviation: their difference from the exact solution.
        history: the times and the values at them, if the places are only points.
    """

    number: int
    places: Places
    final: np.ndarray
    deviation: np.ndarray | None
    history: tuple[np.ndarray, np.ndarray] | None


class Row(NamedTuple):
    """An unknown, the members to draw, and one number for each of all the members."""

    name: str
    members: list[Member]
    measure: str
    numbers: np.ndarray


class _Curves(NamedTuple):
    abscissa: str
    ordinate: str
    title: str
    lines: dict[int, tuple[np.ndarray, np.ndarray]]


def _profiles(name: str, members: list[Member]) -> list[_Curves]:
    (along,), found = members[0].places.free, []
    for key, label in (("final", name), ("deviation", f"{name} − exact")):
        if getattr(members[0], key) is not None:
            cuts = {m.number: m.places.cut(getattr(m, key), [along]) for m in members}
            lines = {number: (x, u) for number, ((x,), u, _) in cuts.items()}
            places = {where for *_, where in cuts.values()}
            title = places.pop() if len(places) == 1 else ""
            found.append(_Curves(along, label + AT_THE_END, title, lines))
    return found


def _series(name: str, members: list[Member]) -> list[_Curves]:
    histories = {m.number: m.history for m in members if m.history and len(m.history[0]) > 1}
    found = []
    for point in sample_indices(members[0].final.size, _MOST_PANELS) if histories else ():
        lines = {n: (t, u.reshape(len(t), -1)[:, point]) for n, (t, u) in histories.items()}
        places = {member.places.labels()[point] for member in members}
        found.append(_Curves("t", name, places.pop() if len(places) == 1 else "", lines))
    return found


def _planes(members: list[Member], params: Mapping[str, np.ndarray]) -> list[Plane]:
    solved = [member for member in members if np.isfinite(member.final).all()] or members
    planes = []
    for index in sample_indices(len(solved), _MOST_PANELS):
        number, places, final, *_ = solved[index]
        plane = places.planes(final)[0]
        title = ", ".join(f"{name} = {values[number]:.3g}" for name, values in params.items())
        planes.append(plane._replace(title=f"{plain(title)}\n{plane.title}".strip()))
    return planes


def _views(row: Row, params: Mapping[str, np.ndarray]) -> list[_Curves] | list[Plane]:
    if not row.members:
        return []
    if (dimensions := len(row.members[0].places.free)) > 1:
        return _planes(row.members, params)
    return (_profiles if dimensions else _series)(row.name, row.members)


def _label(name: str) -> str:
    return "order λ" if name == "order" else name


def _draw_curves(
    figure: Figure, axes: list[Axes], views: list[_Curves], name: str, values: np.ndarray
) -> None:
    colours = ScalarMappable(Normalize(values.min(), values.max()), "viridis")
    for axis, (abscissa, ordinate, title, lines) in zip(axes, views, strict=True):
        for number, (points, u) in lines.items():
            order = np.argsort(points)
            axis.plot(points[order], u[order], color=colours.to_rgba(values[number]), linewidth=0.9)
        axis.set(xlabel=symbol(abscissa), ylabel=ordinate)
        axis.set_title(title, fontsize="medium")
    figure.colorbar(colours, ax=axes).ax.set_title(_label(name), fontsize="medium")


def _draw_numbers(
    figure: Figure, axis: Axes, params: Mapping[str, np.ndarray], numbers: np.ndarray, label: str
) -> None:
    (name, first), *others = params.items()
    rest = np.column_stack([values for _, values in others] or [np.zeros(len(first))])
    families, family = np.unique(rest, axis=0, return_inverse=True)
    if len(families) > _MOST_FAMILIES:
        dots = axis.scatter(first, numbers, c=rest[:, 0], s=8, cmap="cividis", rasterized=True)
        figure.colorbar(dots, ax=axis, label=others[0][0])
    else:
        for index, fixed in enumerate(families):
            members = np.flatnonzero(family.ravel() == index)
            members = members[np.argsort(first[members])]
            text = ", ".join(f"{key} = {v:.3g}" for (key, _), v in zip(others, fixed, strict=False))
            style = "o-" if len(members) <= 20 else "-"
            axis.plot(first[members], numbers[members], style, ms=4, label=text)
        if others:
            axis.legend(frameon=False, fontsize="small")
    axis.set(xlabel=_label(name), ylabel=label)


def sweep_figure(params: Mapping[str, np.ndarray], rows: Sequence[Row]) -> Figure:
    """Draw some members of each row, and its numbers against the first parameter."""
    views = [_views(row, params) for row in rows]
    columns = 1 + max(map(len, views))
    figure, axes = panels(columns, len(rows))
    for index, (row, own) in enumerate(zip(rows, views, strict=True)):
        *left, right = axes[index * columns : (index + 1) * columns]
        if own and isinstance(own[0], Plane):
            draw_planes(left[: len(own)], cast(list[Plane], own), row.name + AT_THE_END)
        elif own:
            curves = cast(list[_Curves], own)
            _draw_curves(figure, left[: len(own)], curves, *next(iter(params.items())))
        for unused in left[len(own) :]:
            unused.remove()
        _draw_numbers(figure, right, params, row.numbers, row.measure)
        if row.measure.endswith("max error" + AT_THE_END) and (row.numbers > 0).any():
            right.set_yscale("log")
    return figure


def reduced_figure(params: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray]) -> Figure:
    """Draw a number against the first parameter, and an array as a curve for each member."""
    columns = min(len(values), _MOST_PANELS)
    figure, axes = panels(columns, -(-len(values) // columns))
    for axis, (name, array) in zip(axes, values.items(), strict=False):
        flat = array.reshape(len(array), -1)
        if flat.shape[1] == 1:
            _draw_numbers(figure, axis, params, flat[:, 0], plain(name))
        else:
            lines = {
                k: (np.arange(flat.shape[1]), flat[k])
                for k in sample_indices(len(flat), MOST_CURVES)
            }
            curves = _Curves("index", plain(name), "", lines)
            _draw_curves(figure, [axis], [curves], *next(iter(params.items())))
    for axis in axes[len(values) :]:
        axis.remove()
    return figure

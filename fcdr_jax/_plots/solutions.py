"""One solution, and a family of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._display.sampling import spread
from .style import panels

_MOST_CELLS = 600
_MOST_CURVES = 6


def _field(figure: Figure, axis: Any, across: Any, up: Any, values: Any, label: str) -> None:
    columns, rows = spread(len(across), _MOST_CELLS), spread(len(up), _MOST_CELLS)
    mesh = axis.pcolormesh(
        across[columns], up[rows], values[np.ix_(rows, columns)], shading="gouraud", rasterized=True
    )
    figure.colorbar(mesh, ax=axis, label=label)


def solution_figure(t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Figure:
    """Draw the field and its profiles, or its time series when there are only a few points."""
    rows, columns = np.argsort(t), np.argsort(x)
    t, x, u = t[rows], x[columns], u[np.ix_(rows, columns)]
    with_field = min(u.shape) > _MOST_CURVES
    figure, axes = panels(1 + with_field)
    if with_field:
        _field(figure, axes[0], x, t, u, "$u$")
        axes[0].set(xlabel="$x$", ylabel="$t$")
    if len(x) <= _MOST_CURVES and len(t) > len(x):
        for point, series in zip(x, u.T, strict=True):
            axes[-1].plot(t, series, label=f"$x$ = {point:.3g}")
        axes[-1].set_xlabel("$t$")
    else:
        wanted = t[0] + (t[-1] - t[0]) * np.array([0, 0.01, 0.1, 0.25, 0.5, 1])
        nearest = np.unique(abs(t - wanted[:, None]).argmin(axis=1))
        for level in range(len(t)) if len(t) <= _MOST_CURVES else nearest:
            axes[-1].plot(x, u[level], "-" if len(x) > 1 else "o", label=f"$t$ = {t[level]:.3g}")
        axes[-1].set_xlabel("$x$")
    axes[-1].set_ylabel("$u$")
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    return figure


def sweep_figure(
    params: Mapping[str, np.ndarray],
    curves: Sequence[tuple[str, str, np.ndarray, np.ndarray]],
    measure: tuple[str, np.ndarray],
) -> Figure:
    """Draw each member's curve, and one number for each, against the first parameter.

    Args:
        params: each parameter's value for each member.
        curves: for each panel, the names of its axes and their values as [member, point].
        measure: the name of the number, and its value for each member.
    """
    (name, first), *others = params.items()
    label = "order λ" if name == "order" else name
    figure, axes = panels(1 + len(curves))
    colours = ScalarMappable(Normalize(first.min(), first.max()), "viridis")
    for axis, (abscissa, ordinate, points, values) in zip(axes, curves, strict=False):
        for member in spread(len(first), 64):
            order = np.argsort(points[member])
            colour = colours.to_rgba(first[member])
            axis.plot(points[member][order], values[member][order], color=colour, linewidth=0.9)
        axis.set(xlabel=f"${abscissa}$", ylabel=ordinate)
    if curves:
        figure.colorbar(colours, ax=axes[:-1]).ax.set_title(label, fontsize="medium")

    axis, (quantity, numbers) = axes[-1], measure
    rest = np.column_stack([values for _, values in others] or [np.zeros(len(first))])
    families, family = np.unique(rest, axis=0, return_inverse=True)
    if len(families) > _MOST_CURVES:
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
    axis.set(xlabel=label, ylabel=quantity)
    if "error" in quantity and (numbers > 0).any():
        axis.set_yscale("log")
    return figure

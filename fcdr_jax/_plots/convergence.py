"""Errors against the size of the grid."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from .style import MARKERS, panels

_LABELS = {
    "l2_l2": r"$L^2(0,T;L^2)$",
    "linf_l2": r"$L^\infty(0,T;L^2)$",
    "final_l2": r"$L^2$ at $T$",
    "max_abs": "largest",
}


def convergence_figure(
    name: str,
    sizes: np.ndarray,
    errors: Mapping[str, np.ndarray],
    orders: Mapping[str, np.ndarray],
    estimated: bool,
) -> Figure:
    figure, (axis,) = panels(1)
    for (norm, label), marker in zip(_LABELS.items(), MARKERS, strict=False):
        axis.plot(
            sizes, errors[norm], marker=marker, ms=4, label=f"{label}: {orders[norm][-1]:.2f}"
        )
    axis.set(xscale="log", xlabel=name, ylabel="estimated error" if estimated else "error")
    if np.any(errors["max_abs"] > 0):
        axis.set_yscale("log")
    axis.set_xticks(sizes, [str(size) for size in sizes])
    axis.set_xticks([], minor=True)
    axis.legend(title="norm: last order", frameon=False, fontsize="small", title_fontsize="small")
    return figure

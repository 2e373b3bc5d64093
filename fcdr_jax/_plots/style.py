"""The look that all figures share."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._jax.shapes import Keywords

# Okabe and Ito's palette, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_HEIGHT, _LOW_HEIGHT = 3.3, 2.4  # of a row of panels, in inches
MARKERS = "osD^v<>"
GUIDE: Keywords = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}


class _ShownFigure(Figure):
    """A notebook draws it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()


def panels(
    columns: int, rows: int = 1, below: int = 0, **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure, made without pyplot and so without a display, and its axes in a list.

    So many more axes come last, in rows `below` the others.
    """
    width = options.pop("width", 4.3) * columns + options.pop("margin", 0)
    height, across = options.pop("height", _HEIGHT * rows), min(below, max(columns + 1, 2))
    more_rows = -(-below // across) if below else 0
    heights = [height, _LOW_HEIGHT * more_rows]
    figure = _ShownFigure(figsize=(width, sum(heights)), dpi=150, layout="constrained")
    if below:
        upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
        axes = list(upper.subplots(rows, columns, squeeze=False, **options).ravel())
        axes += [lower.add_subplot(more_rows, across, 1 + k) for k in range(below)]
    else:
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for axis in axes:
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(label: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return label.replace("$", r"\$")


def symbol(name: str) -> str:
    """Set a name of one letter as mathematics."""
    return f"${name}$" if len(name) == 1 and name.isascii() else plain(name)


def place_label(axes: Iterable[str], point: Iterable[float]) -> str:
    return ", ".join(f"${axis}$ = {value:.4g}" for axis, value in zip(axes, point, strict=True))

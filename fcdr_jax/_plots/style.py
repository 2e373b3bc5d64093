"""The look that all figures share."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^v<>"
GUIDE = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}


class _ShownFigure(Figure):
    """A notebook draws it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()


def panels(columns: int, rows: int = 1, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a figure, made without pyplot and so without a display, and its axes in a list."""
    width = options.pop("width", 4.3) * columns + options.pop("margin", 0)
    figure = _ShownFigure(
        figsize=(width, options.pop("height", 3.3 * rows)), dpi=150, layout="constrained"
    )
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

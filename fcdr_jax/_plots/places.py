"""Where values are known, and the lines and planes through them that can be drawn."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from .._display.sampling import sample_indices
from .style import place_label, symbol

_MOST_CELLS = 600
_MOST_STRETCH = 4  # of a plane that is drawn to scale


class Plane(NamedTuple):
    """Values as [across, up], with the names and the increasing points of those axes."""

    names: tuple[str, ...]
    points: tuple[np.ndarray, ...]
    values: np.ndarray
    title: str = ""


class Places(NamedTuple):
    """The product of some axes, or with `scattered` the points that they give one by one."""

    axes: dict[str, np.ndarray]
    scattered: bool = False

    @property
    def free(self) -> list[str]:
        """The axes along which it extends."""
        return [] if self.scattered else [name for name, v in self.axes.items() if len(v) > 1]

    def labels(self) -> list[str]:
        """Name each point, in the order of the flattened values."""
        along = self.axes.values()
        points = zip(*along, strict=True) if self.scattered else itertools.product(*along)
        return [place_label(self.axes, point) for point in points]

    def cut(self, u: np.ndarray, names: Sequence[str]) -> tuple[list[np.ndarray], np.ndarray, str]:
        """Keep the axes `names` of [..., *axes], in order, and the middle of the others.

        Returns:
            The points of those axes, the values, and where the cut is.
        """
        kept, fixed = [], {}
        for number, (name, points) in enumerate(self.axes.items(), -len(self.axes)):
            if name in names:
                index = np.argsort(points)
                kept.append(points[index])
            else:
                index = abs(points - (points.min() + points.max()) / 2).argmin()
                fixed[name] = points[index]
            u = np.take(u, index, number)
        return kept, u, place_label(fixed, fixed.values())

    def planes(self, u: np.ndarray) -> list[Plane]:
        """Return the one plane of a field, or in three dimensions the middle ones."""
        cuts = {names: self.cut(u, names) for names in itertools.combinations(self.free, 2)}
        return [Plane(names, tuple(points), *rest) for names, (points, *rest) in cuts.items()]  # type: ignore[arg-type]


def draw_planes(axes: Sequence[Axes], planes: Sequence[Plane], label: str) -> None:
    """Draw each plane as an image, all on one colour scale."""
    values = np.concatenate([plane.values.ravel() for plane in planes])
    finite = values[np.isfinite(values)]
    scale = Normalize(*((finite.min(), finite.max()) if len(finite) else (0, 1)))
    for axis, (names, (across, up), u, title) in zip(axes, planes, strict=True):
        columns, rows = (
            sample_indices(len(across), _MOST_CELLS),
            sample_indices(len(up), _MOST_CELLS),
        )
        image = u[np.ix_(columns, rows)].T
        mesh = axis.pcolormesh(
            across[columns], up[rows], image, norm=scale, shading="gouraud", rasterized=True
        )
        axis.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]))
        axis.set_title(title, fontsize="medium")
        width, height = np.ptp(across), np.ptp(up)
        if "t" not in names and max(width, height) <= _MOST_STRETCH * min(width, height):
            axis.set_aspect("equal")
    axes[0].figure.colorbar(mesh, ax=list(axes), label=label)

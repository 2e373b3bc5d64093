"""Which parts of a system drive which, and the order in which they can be solved for."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class Links:
    """`drivers` has, for each part, those whose u the coupling reads for it.

    Parts of one *colour* drive no part in common, so one derivative finds the slopes in them all.
    A *block* of parts is driven only by itself and by earlier blocks.
    """

    drivers: tuple[tuple[int, ...], ...]

    @classmethod
    def among_all(cls, parts: int) -> "Links":
        return cls((tuple(range(parts)),) * parts)

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """Whether the Jacobian may have each entry."""
        pattern = np.eye(len(self.drivers), dtype=bool)
        for row, columns in zip(pattern, self.drivers, strict=True):
            row[list(columns)] = True
        return pattern

    @functools.cached_property
    def colours(self) -> np.ndarray:
        colours = np.full(len(self.drivers), -1)
        for part, driven in enumerate(self.pattern.T):
            taken = colours[self.pattern[driven].any(0)]
            colours[part] = np.setdiff1d(np.arange(len(colours)), taken)[0]
        return colours

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """The driver of each part that has each colour. Where there is none, the part itself."""
        parts, drivers = np.nonzero(self.pattern)
        columns = np.arange(len(self.drivers))[:, None].repeat(self.colours.max() + 1, 1)
        columns[parts, self.colours[drivers]] = drivers
        return columns

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """The parts of each, padded with −1. They are as wide as the largest loop of parts."""
        reach = self.pattern
        for _ in range(len(reach).bit_length()):
            reach = reach.astype(np.float32) @ reach > 0
        in_a_loop = reach & reach.T
        width = in_a_loop.sum(1).max()
        blocks: list[list[int]] = [[]]
        # A part has more ancestors than any that drives it from outside its loop.
        for first in sorted(set(in_a_loop.argmax(1)), key=lambda part: (reach[part].sum(), part)):
            loop = np.flatnonzero(in_a_loop[first]).tolist()
            if len(blocks[-1]) + len(loop) > width:
                blocks.append([])
            blocks[-1] += loop
        return np.array([own + [-1] * (width - len(own)) for own in blocks])

    @property
    def is_full(self) -> bool:
        return bool(self.pattern.all())

"""The readings that a fit is made to: when, where and of what each was taken."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from .._files.data import Measurements
from .._fit.tracer.readings import along_curves, in_window
from .._model.domain import COORDINATES
from .._model.status import AccuracyWarning
from .._results.layout import MEASURED, Attributes, Layout


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)


def _distinct(values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the `known` rows, and which of them each row has, or 0."""
    index = np.zeros(len(values), int)
    distinct, inverse = np.unique(values[known], axis=0, return_inverse=True)
    index[known] = inverse.ravel()
    return distinct, index


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Attributes that are arrays have an entry for each reading.

    Attributes:
        t: NaN for a quantity that has no time.
        position: [reading, axis], likewise.
        part: counts along `parts` and `value_labels`.
        parts: the names of what was measured, unless that is just u.
        has_quantities: whether some of those are quantities, and not parts of a system.
    """

    t: np.ndarray
    value: np.ndarray
    position: np.ndarray
    sigma: np.ndarray | None
    part: np.ndarray
    parts: tuple[str, ...]
    time_label: str
    value_labels: tuple[str, ...]
    notes: tuple[str, ...]
    has_quantities: bool = False

    @classmethod
    def of(
        cls, *tables: Measurements, parts: tuple[str, ...] = (), has_quantities: bool = False
    ) -> "Observations":
        """Join a table for each part."""
        axes = max((m.x.size // len(m.t) for m in tables if m.x is not None), default=0)
        positions = [
            np.full((len(m.t), axes), np.nan) if m.x is None else m.x.reshape(len(m.t), -1)
            for m in tables
        ]
        sigmas = [m.sigma for m in tables if m.sigma is not None]
        return cls(
            t=np.concatenate([m.t for m in tables]),
            value=np.concatenate([m.value for m in tables]),
            position=np.concatenate(positions),
            sigma=np.concatenate(sigmas) if sigmas else None,
            part=np.repeat(np.arange(len(tables), dtype=np.int32), [len(m.t) for m in tables]),
            parts=parts,
            time_label=min(tables, key=lambda m: np.isnan(m.t).any()).time_label,
            value_labels=tuple(m.value_label for m in tables),
            notes=tuple(dict.fromkeys(note for m in tables for note in m.notes)),
            has_quantities=has_quantities,
        )

    @property
    def axes(self) -> tuple[str, ...]:
        return COORDINATES[: self.position.shape[1]]

    def stations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct positions, and which of them each reading has."""
        return _distinct(self.position, ~np.isnan(self.position).any(1))

    def times(self) -> tuple[np.ndarray, np.ndarray]:
        """Likewise the times."""
        return _distinct(self.t, ~np.isnan(self.t))

    def units(self) -> np.ndarray:
        """Number the groups of readings that share a unit, as the parts of a system do."""
        return self.part * self.has_quantities

    def along(self) -> np.ndarray:
        """Return each reading's place on a plot. One with no time is itself a time."""
        if self.curves()[2]:
            return self.position[:, 0]
        return np.where(np.isnan(self.t), self.value, self.t)

    def curves(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return each reading's curve, its place along that, and whether they are profiles."""
        station = self.stations()[1]
        curve, place, are_profiles = along_curves(self.t, station)
        if are_profiles and (len(self.axes) > 1 or np.isnan(self.position).any()):
            curve, place, are_profiles = station, self.t, False
        return curve + self.part * (curve.max() + 1), place, are_profiles

    def only(self, kept: np.ndarray, others: str) -> "Observations":
        """`others` says which readings are left out."""
        if kept.all():
            return self
        arrays = {n: v[kept] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        count = (~kept).sum()
        note = f"left out {count} reading{'s' * bool(count > 1)} {others}"
        return dataclasses.replace(self, **arrays, notes=(*self.notes, note))

    def within(self, window: Sequence[float | None] | None) -> "Observations":
        return self.only(in_window(self.t, window) | np.isnan(self.t), "outside the window")

    def coordinates(self) -> dict[str, np.ndarray]:
        found = {"t": self.t} | dict(zip(self.axes, self.position.T, strict=True))
        counter = "quantity" if self.has_quantities else "part"
        return found | {counter: self.part} if self.parts else found

    def attributes(self) -> Attributes:
        """A result of any version may lack x, so only further axes and parts make a new one."""
        axes = self.axes or COORDINATES[:1]
        if self.has_quantities:
            return Layout(axes).attributes() | {MEASURED: " ".join(self.parts)}
        return Layout(axes, self.parts).attributes()

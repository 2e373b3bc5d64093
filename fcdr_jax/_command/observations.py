"""The readings that a fit is made to: when, where and of which part each was taken."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from .._files.data import Measurements
from .._files.problem_file import ProblemFile
from .._fit.tracer.readings import along_curves, in_window
from .._model.domain import COORDINATES
from .._results.layout import Layout
from .data_options import read_data_from
from .flags import listed, parse_points


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Attributes that are arrays have an entry for each reading.

    Attributes:
        position: [reading, axis].
        part: counts along `parts` and `value_labels`.
        parts: the names of those parts of a system that were measured.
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

    @classmethod
    def of(cls, *tables: Measurements, parts: tuple[str, ...] = ()) -> "Observations":
        """Join a table for each part."""
        positions = [
            np.zeros((len(m.t), 0)) if m.x is None else m.x.reshape(len(m.t), -1) for m in tables
        ]
        sigmas = [m.sigma for m in tables if m.sigma is not None]
        return cls(
            t=np.concatenate([m.t for m in tables]),
            value=np.concatenate([m.value for m in tables]),
            position=np.concatenate(positions),
            sigma=np.concatenate(sigmas) if sigmas else None,
            part=np.repeat(np.arange(len(tables), dtype=np.int32), [len(m.t) for m in tables]),
            parts=parts,
            time_label=tables[0].time_label,
            value_labels=tuple(m.value_label for m in tables),
            notes=tuple(dict.fromkeys(note for m in tables for note in m.notes)),
        )

    @property
    def axes(self) -> tuple[str, ...]:
        return COORDINATES[: self.position.shape[1]]

    def stations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct positions, and which of them each reading has."""
        stations, index = np.unique(self.position, axis=0, return_inverse=True)
        return stations, index.ravel()

    def curves(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return each reading's curve, its place along that, and whether they are profiles."""
        station = self.stations()[1]
        curve, place, are_profiles = along_curves(self.t, station)
        if are_profiles and len(self.axes) > 1:
            curve, place, are_profiles = station, self.t, False
        return curve + self.part * (curve.max() + 1), place, are_profiles

    def only(self, kept: np.ndarray, others: str) -> "Observations":
        """`others` says which readings are left out."""
        if kept.all():
            return self
        arrays = {n: v[kept] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        note = f"left out {(~kept).sum()} readings {others}"
        return dataclasses.replace(self, **arrays, notes=(*self.notes, note))

    def within(self, window: Any) -> "Observations":
        return self.only(in_window(self.t, window), "outside the window")

    def coordinates(self) -> dict[str, np.ndarray]:
        found = {"t": self.t} | dict(zip(self.axes, self.position.T, strict=True))
        return found | {"part": self.part} if self.parts else found

    def attributes(self) -> dict[str, Any]:
        """A result of any version may lack x, so only further axes and parts make a new one."""
        return Layout(self.axes or COORDINATES[:1], self.parts).attributes()


def _station(args: argparse.Namespace, axes: tuple[str, ...]) -> list[float] | None:
    """Return the one position of all the readings, or None if the data gives them."""
    if not axes:
        if args.distance is not None or args.points:
            raise ValueError("the domain has no axis; leave out --distance and --points")
        return []
    if args.distance is not None:
        if len(axes) > 1 or args.points:
            raise ValueError("--distance is for one dimension; in a box give only --points X,Y")
        return [args.distance]
    if args.points is None:
        return None
    station, *others = parse_points(args.points)
    if others or len(station) != len(axes):
        raise ValueError(
            f"--points places one sensor, and needs {', '.join(axes)}; for several, give the data "
            "a column for each axis"
        )
    return station


def _positions(args: argparse.Namespace, axes: tuple[str, ...]) -> dict[str, Any]:
    """Return the keyword that reads a column for each axis of a box."""
    if len(axes) == 1:
        return {}
    columns = axes if args.position is None else tuple(args.position.split(","))
    if len(columns) != len(axes):
        raise ValueError(f"--position needs a column for each axis, like {','.join(axes)}")
    return {"position": columns}


def _columns(args: argparse.Namespace, file: ProblemFile) -> dict[str, dict[str, Any]]:
    """Return, for each part that was measured, the keywords that read it."""
    if file.names and not args.part:
        raise ValueError(
            f"say which of the parts {', '.join(file.names)} the data holds, as in --part "
            f"{file.names[0]}, or --part {file.names[0]}=COLUMN if its column has another name"
        )
    found: dict[str, dict[str, Any]] = {}
    texts = listed(args.part)
    sigmas = [args.sigma_column] * len(texts)
    if args.sigma_column is not None and len(texts) > 1:
        sigmas = args.sigma_column.split(",")
        if len(sigmas) != len(texts):
            raise ValueError("--sigma-column needs a column for each --part, between commas")
    for text, sigma in zip(texts, sigmas, strict=True):
        written, _, column = text.partition("=")
        name = file.part_named(written.strip())
        if name in found:
            raise ValueError(f"--part gives {name} twice")
        if args.value is not None and (column or len(texts) > 1):
            raise ValueError("drop --value, and name each part's column as in --part NAME=COLUMN")
        found[name] = {"value": column or args.value or name, "sigma": sigma}
    return found


def _at_station(data: Measurements, station: list[float] | None) -> Measurements:
    if not (data.t > 0).any():
        raise ValueError("the data holds no time after 0; check --time and --release")
    if station is not None and data.x is not None and np.ptp(data.x):
        raise ValueError(
            "the readings are at several positions; drop --distance to fit them together, or "
            "keep one with --where"
        )
    x: Any = data.x if station is None else np.tile(station, (len(data.t), 1))
    return dataclasses.replace(data, x=x if x.size else None)


def read_observations(args: argparse.Namespace, file: ProblemFile) -> Observations:
    """Read the data for a problem file. Each reading gets a position, and is after the release."""
    station, columns = _station(args, file.axes), _columns(args, file)
    positions = _positions(args, file.axes) if station is None else {}
    tables = [
        read_data_from(args, args.file, with_position=station is None, **positions, **keywords)
        for keywords in columns.values() or [{}]
    ]
    data = Observations.of(*(_at_station(m, station) for m in tables), parts=tuple(columns))
    return data.only(data.t >= 0, "before t = 0")

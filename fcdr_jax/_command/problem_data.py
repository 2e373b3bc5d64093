"""Read the data for a problem file: u, the parts of a system, or the quantities of [observe]."""

import argparse
import dataclasses
from typing import NamedTuple, cast

import numpy as np

from .._files.data import Measurements, read_measurements, read_values, unit_of_times
from .._files.formula import resolve
from .._files.problem_file import ProblemFile
from .._files.records import averaged
from .._jax.shapes import Keywords
from .._model import checks
from .._model.boundary import Dirichlet
from .._model.data import Series
from .._model.system import System
from .data_options import options_from
from .flags import listed, parse_points
from .observations import Observations, warn
from .setup import Setup

_IN_SPACE, _IN_TIME = 2, 1  # the ranks of what varies so


class _Measured(NamedTuple):
    """Something that was read, with the columns that were named for it."""

    name: str
    rank: int
    column: str | None
    sigma: str | None


def _observed_name(written: str, file: ProblemFile) -> str:
    known = [*file.quantity_names, *(file.names or ["u"])]
    if (name := resolve(written, known)) is None:
        has_some = bool(file.quantity_names)
        hint = checks.suggestion(written, known) if has_some else "add an [observe] table for it"
        raise ValueError(f"--observe: the problem file has no quantity {written!r}; {hint}")
    return name


def _measured(args: argparse.Namespace, file: ProblemFile) -> list[_Measured]:
    texts = [(text, True) for text in listed(args.part)]
    texts += [(text, False) for text in _observed_texts(args.observe)]
    if file.names and not texts:
        raise ValueError(
            f"say which of the parts {', '.join(file.names)} the data holds, as in --part "
            f"{file.names[0]}, or --part {file.names[0]}=COLUMN if its column has another name"
        )
    sigmas = [args.sigma_column] * len(texts)
    if args.sigma_column is not None and len(texts) > 1:
        sigmas = args.sigma_column.split(",")
        if len(sigmas) != len(texts):
            raise ValueError(
                "--sigma-column needs a column for each --part and --observe, between commas"
            )
    found: dict[str, _Measured] = {}
    for (text, is_part), sigma in zip(texts, sigmas, strict=True):
        written, _, column = text.partition("=")
        flag = "--part" if is_part else "--observe"
        name = (
            file.part_named(written.strip()) if is_part else _observed_name(written.strip(), file)
        )
        if name in found:
            raise ValueError(f"{flag} gives {name} twice")
        if args.value is not None and (column or len(texts) > 1):
            raise ValueError(f"drop --value, and name each column as in {flag} NAME=COLUMN")
        # A lone quantity may be in the one column of readings, whatever that is called.
        named = column or args.value or (name if is_part or len(texts) > 1 else None)
        rank = file.rank_of(name) if name in file.quantity_names else _IN_SPACE
        found[name] = _Measured(name, rank, named, sigma)
    return list(found.values()) or [_Measured("u", _IN_SPACE, args.value, args.sigma_column)]


def _observed_texts(flags: list[str]) -> list[str]:
    """Split lists of names, but not the name of a column, which may hold a comma."""
    return [t for flag in flags for t in ([flag] if flag.count("=") == 1 else listed([flag]))]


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


def _positions(args: argparse.Namespace, axes: tuple[str, ...]) -> Keywords:
    """Return the keyword that reads a column for each axis of a box."""
    if len(axes) == 1:
        return {}
    columns = axes if args.position is None else tuple(args.position.split(","))
    if len(columns) != len(axes):
        raise ValueError(f"--position needs a column for each axis, like {','.join(axes)}")
    return {"position": columns}


def _read(args: argparse.Namespace, file: ProblemFile, measured: _Measured) -> Measurements:
    keywords: Keywords = {"value": measured.column, "sigma": measured.sigma}
    station = _station(args, file.axes) if measured.rank == _IN_SPACE else []
    if station is None:
        keywords |= _positions(args, file.axes)
    elif measured.rank != _IN_SPACE and args.position is not None:
        keywords["position"] = False  # they are those of another column
    options = options_from(args, with_position=station is None, **keywords)
    if measured.rank < _IN_TIME:
        return read_values(args.file, options, measured.name)
    aside = [record.own for record in file.records if record.own is not None]
    likely = measured.name if args.observe else None
    data = read_measurements(args.file, options, likely, aside)
    if not (data.t > 0).any():
        raise ValueError("the data holds no time after 0; check --time and --release")
    if station is not None and data.x is not None and np.ptp(data.x):
        remedy = f"name the column of {measured.name}, as in --observe {measured.name}=COLUMN"
        if measured.rank == _IN_SPACE:
            remedy = "drop --distance to fit them together, or keep one with --where"
        raise ValueError(f"the readings are at several positions; {remedy}")
    x = cast(np.ndarray, data.x) if station is None else np.tile(station, (len(data.t), 1))
    return dataclasses.replace(data, x=x if x.size else None)


def _check_records(file: ProblemFile, data: Observations) -> None:
    """Compare the times of each series with those of the readings."""
    last = data.times()[0].max(initial=0.0)
    for label, record, _, holds in file.records:
        units = [unit_of_times(text) for text in (record.time_label, data.time_label)]
        if None not in units and units[0] != units[1]:
            raise ValueError(
                f"the series of {label} counts its times in {units[0]}, and the data in "
                f"{units[1]}; give --time-unit {units[1]}"
            )
        if record.t[0] > 0 or (record.t[-1] < last and not holds):
            warn(
                f"the series of {label} runs from t = {record.t[0]:g} to {record.t[-1]:g}, and is "
                f"taken to keep its end values from 0 to {last:g}; check --release"
            )


def _start_from_first_readings(file: ProblemFile, data: Observations) -> Observations:
    used = np.zeros(len(data.t), bool)
    for name in file.starts_from_readings:
        index = data.parts.index(name) if name in data.parts else -1 if data.parts else 0
        own = data.part == index
        if not (first := own & (data.t == 0)).any():
            remedy = f"add --observe {name}=COLUMN"
            if own.any():
                remedy = f"count from the first, at t = {data.t[own].min():g}, with --release"
            raise ValueError(f"initial comes from readings at t = 0, but there are none; {remedy}")
        places = data.position[first, 0] if data.axes else np.zeros(first.sum())
        file.start_from(name, *averaged(places, data.value[first]))
        used |= first
    return data.only(~used, "at t = 0, as the initial data")


def _off_the_measured_ends(setup: Setup, data: Observations) -> Observations:
    """A reading that is itself the boundary would fit exactly, and flatter the errors."""
    file, on_an_end = setup.file, np.zeros(len(data.t), bool)
    if len(data.axes) != 1 or not file.records:
        return data
    whole = setup.problem({})
    problems = whole.parts if isinstance(whole, System) else {"u": whole}
    for index, name in enumerate(data.parts or ("u",)):
        problem = problems.get(name)
        for end, side in (
            zip(problem.domain, (problem.left, problem.right), strict=True) if problem else ()
        ):
            if isinstance(side, Dirichlet) and isinstance(side.value, Series):
                on_an_end |= (data.part == index) & (data.position[:, 0] == end)
    if on_an_end.all():
        raise ValueError("every reading is on an end whose values are given; fit another sensor")
    return data.only(~on_an_end, "on an end whose values are given")


def read_observations(args: argparse.Namespace, setup: Setup) -> Observations:
    """Return the readings after the release, and give the file those that it starts from."""
    file = setup.file
    measured = _measured(args, file)
    is_placed = args.distance is not None or args.points or args.position not in (None, "none")
    if is_placed and all(one.rank < _IN_SPACE for one in measured):
        raise ValueError(
            f"{measured[0].name} has no position; leave out --distance, --points and --position"
        )
    names = tuple(one.name for one in measured)
    data = Observations.of(
        *(_read(args, file, one) for one in measured),
        parts=names if file.names or names != ("u",) else (),
        has_quantities=not set(names).isdisjoint(file.quantity_names),
    )
    notes = list(data.notes)
    for label, record, *_ in file.records:
        notes.append(f"{label} follows '{record.value_label}'")
        notes += [f"{label}: {note}" for note in record.notes[2:] if note not in data.notes]
    data = dataclasses.replace(data, notes=tuple(notes))
    data = data.only(~(data.t < 0), "before t = 0")
    _check_records(file, data)
    return _off_the_measured_ends(setup, _start_from_first_readings(file, data))

"""A sample of the members of a finished sweep, for its table and its figure."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._display.sampling import sample_indices
from .layout import Layout, array_name
from .tables import extremes, in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_MEMBERS = 4096  # in JSON and in a plot
_VALUES_AT_ONCE = 2**23  # since a store may not fit in memory


class _Last(NamedTuple):
    """Some members at their last times. Each array is [member, ...]."""

    coordinates: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    exact: dict[str, np.ndarray] | None


class Members:
    """The members `shown` of a sweep whose `arrays` are read only when they are indexed.

    exact(params, t, *axes) gives the unknowns of some members, each at its own time.
    """

    def __init__(
        self,
        layout: Layout,
        params: dict[str, np.ndarray],
        arrays: Mapping[str, np.ndarray],
        reductions: Sequence[str],
        shown: np.ndarray,
        exact: Callable[..., dict[str, np.ndarray]] | None = None,
    ) -> None:
        self._layout, self._params, self._exact = layout, params, exact
        self._arrays, self._reductions, self._shown = arrays, reductions, shown
        self._measured = {
            unknown: [layout.qualified(unknown, name) for name in sorted(reductions)]
            for unknown in layout.unknowns
        }

    def _at_last_time(self, members: np.ndarray) -> _Last:
        layout, arrays = self._layout, self._arrays
        names = [name for own in self._measured.values() for name in own] or layout.unknowns
        t = arrays["t"][members]
        last = np.arange(len(members)), np.nan_to_num(t).argmax(1)
        coordinates = {"t": t[last]}
        coordinates |= {axis: arrays[axis][members] for axis in layout.axes if not self._reductions}
        values = {n: arrays[n if n in arrays else array_name(n)][members][last] for n in names}
        for name in layout.quantities:
            own = arrays[name][members]
            values[name] = own[last] if own.ndim > 1 else own
        if self._exact is None:
            return _Last(coordinates, values, None)
        own = {name: values[members] for name, values in self._params.items()}
        return _Last(coordinates, values, self._exact(own, *coordinates.values()))

    def _batches(self, members: np.ndarray) -> list[np.ndarray]:
        each = sum(math.prod(array.shape[1:]) for array in self._arrays.values())
        count = min(-(-len(members) * each // _VALUES_AT_ONCE), len(members))
        return np.array_split(members, count)

    @functools.cached_property
    def _measures(self) -> tuple[np.ndarray, dict[str, dict[str, np.ndarray]]]:
        """The last times, and for each unknown the numbers that describe it then."""
        times, found = [], []
        for last in map(self._at_last_time, self._batches(self._shown)):
            times.append(last.coordinates["t"])
            if self._reductions:
                measured = self._measured | {name: [name] for name in self._layout.quantities}
                found.append({u: {n: last.values[n] for n in own} for u, own in measured.items()})
            else:
                found.append(extremes(self._layout, last.values, last.exact))
        return np.concatenate(times), {
            unknown: {name: np.concatenate([f[unknown][name] for f in found]) for name in columns}
            for unknown, columns in found[0].items()
        }

    def _sample(self) -> dict[str, np.ndarray]:
        return {name: values[self._shown] for name, values in self._params.items()}

    def table(self) -> dict[str, np.ndarray]:
        t, by_unknown = self._measures
        measures = {name: v for columns in by_unknown.values() for name, v in columns.items()}
        return {**self._sample(), "t": t, **measures}

    def figure(self) -> "Figure":
        from .._plots.places import Places
        from .._plots.sweeps import AT_THE_END, MOST_CURVES, Member, Row, sweep_figure

        layout, arrays = self._layout, self._arrays
        drawn: dict[str, list[Member]] = {name: [] for name in self._measures[1]}
        names = [*(() if self._reductions else layout.unknowns), *layout.quantities]
        for index in sample_indices(len(self._shown), MOST_CURVES) if names else ():
            member = self._shown[index : index + 1]
            last = self._at_last_time(member)
            for name in (name for name in names if arrays[name].ndim > 1):
                final, exact = last.values[name][0], (last.exact or {}).get(name)
                axes = {axis: last.coordinates[axis][0] for axis in layout.axes if final.ndim}
                places = Places(axes, layout.scattered and bool(axes))
                deviation = None if exact is None else final - exact[0]
                history = None if places.free else (arrays["t"][member][0], arrays[name][member][0])
                drawn[name].append(Member(index, places, final, deviation, history))
        rows = []
        for unknown, columns in self._measures[1].items():
            members, (column, numbers) = drawn[unknown], list(columns.items())[-1]
            is_one_value = members and members[0].final.size == 1 and not self._exact
            measure = unknown if is_one_value else in_words(column)
            is_a_time = unknown in layout.quantities and arrays[unknown].ndim == 1
            rows.append(Row(unknown, members, measure + ("" if is_a_time else AT_THE_END), numbers))
        return sweep_figure(self._sample(), rows)

"""A solution or a sweep on the host, as a dataset, a summary and a figure."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._display.sampling import sample_indices
from .._jax.members import as_members
from .._jax.shapes import PyTree
from .._model.domain import COORDINATES
from .._model.status import METHOD_NAMES, Status, has_values
from .labelling import batch_dims, labelled
from .layout import Attributes, Layout
from .members import SHOWN_MEMBERS, Members
from .names import named_arrays, named_params, own_dims, values_of
from .result import CHOSEN_METHOD, Result, Variable
from .tables import SHOWN_ROWS, count_statuses, table_of_members, table_of_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENTRIES = ("i", "j", "k")


def _layout_of(solution: Any) -> Layout:
    axes = tuple(axis for axis in COORDINATES if getattr(solution, axis) is not None)
    rank = np.ndim(jax.tree.leaves(solution.u)[0]) - np.ndim(solution.status)
    parts = tuple(solution.u) if isinstance(solution.u, Mapping) else ()
    of_array = 0 if axes else rank - 1
    return Layout(axes, parts, rank < 1 + len(axes), tuple(solution.observed), of_array)


def _as_a_field(
    layout: Layout, values: dict[str, np.ndarray]
) -> tuple[Layout, dict[str, np.ndarray]]:
    """Return what tables and figures show of an array: its modulus, over the entries' numbers."""
    if layout.axes or layout.parts:
        return layout, values
    shown = {f"|{n}|" if np.iscomplexobj(v) else n: v for n, v in values.items()}
    shown = {name: abs(v) if np.iscomplexobj(v) else v for name, v in shown.items()}
    _, unknown, *quantities = shown
    if layout.rank > len(_ENTRIES):
        shown[unknown] = shown[unknown].reshape(*shown[unknown].shape[:2], -1)
    members, _, *shape = shown[unknown].shape
    axes = {
        k: np.broadcast_to(np.arange(n), (members, n))
        for k, n in zip(_ENTRIES, shape, strict=False)
    }
    parts = () if unknown == "u" else (unknown,)
    return Layout(tuple(axes), parts, False, tuple(quantities)), shown | axes


class Solved:
    """A `Solution` or a `Reduced` of any batch shape, with its members along one axis."""

    def __init__(self, result: Any, params: PyTree = None) -> None:
        self._shape, self._settings = np.shape(result.status), result._origin.settings
        self._size = size = math.prod(self._shape)
        self._layout = _layout_of(result) if hasattr(result, "u") else None
        self._flat = jax.tree.map(
            lambda leaf: leaf.reshape(size, *leaf.shape[len(self._shape) :]), result
        )
        self._params = result._origin.labels if params is None else self._named(params)
        if self._layout and (
            clash := {"t", *self._layout.axes, *self._layout.unknowns} & {*result.observed}
        ):
            raise ValueError(f"results use the name {min(clash)} themselves; rename that quantity")
        self._values = values_of(self._flat, self._layout)

    def _named(self, params: PyTree) -> dict[str, np.ndarray]:
        named, axes = named_params(as_members("params", params)[0]), len(self._shape)
        if not axes or any(values.shape[:axes] != self._shape for values in named.values()):
            raise ValueError(f"params must have the leading shape of this batch, {self._shape}")
        return {n: v.reshape(self._size, *v.shape[axes:]) for n, v in named.items()}

    def _scalar_params(self) -> dict[str, np.ndarray]:
        scalars = {name: v.astype(float) for name, v in self._params.items() if v.ndim == 1}
        return scalars or {"member": np.arange(self._size)}

    def _attributes(self) -> Attributes:
        attributes = {"kind": "sweep" if self._shape else "solve", **self._settings}
        if (codes := self._flat._method_code) is not None:
            attributes["method"] = CHOSEN_METHOD if self._shape else METHOD_NAMES[codes[0]]
        return attributes | (self._layout.attributes() if self._layout else {})

    def result(self) -> Result:
        flat, layout, outer = self._flat, self._layout, batch_dims(len(self._shape))
        if layout:
            layout.check_names(self._params)
        arrays = named_arrays(flat, layout, self._params, has_methods=bool(self._shape))
        sizes = dict(zip(outer, self._shape, strict=True))
        variables, coordinates = labelled(arrays, flat.status, layout, sizes)
        dims = {dim for variable in variables.values() for dim in variable.dims}
        if clash := self._params.keys() & {*arrays, *dims}:
            raise ValueError(
                f"results use the name {min(clash)} themselves; give params= with another key"
            )
        labels = {
            name: Variable(
                (*outer, *own_dims(name, values.ndim - 1)),
                values.reshape(self._shape + values.shape[1:]),
            )
            for name, values in self._params.items()
        }
        return Result(variables, labels | coordinates, self._attributes())

    def _members(self, layout: Layout, shown: np.ndarray) -> Members:
        layout, values = _as_a_field(layout, self._values)
        return Members(layout, self._scalar_params(), values, (), shown)

    def _one(self, layout: Layout) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the coordinates, and the unknowns and the quantities, of a lone solution."""
        layout, values = _as_a_field(layout, self._values)
        first = {name: own[0] for name, own in values.items()}
        return {name: first.pop(name) for name in ("t", *layout.axes)}, first

    def _verdict(self) -> str:
        flat, counts = self._flat, count_statuses(self._flat.status)
        words = [
            f"{count} {kind.name}" if self._shape else kind.name for kind, count in counts.items()
        ]
        if flat._method_code is not None:
            words.append(
                "by " + " and ".join(METHOD_NAMES[k] for k in np.unique(flat._method_code))
            )
        if flat.error is not None and (solved := has_values(flat.status)).any():
            words.append(f"estimated error up to {flat.error[solved].max():.1e}")
        notes = [f"\n{kind.name}: {kind.message}" for kind in counts if kind != Status.OK]
        return ", ".join(words) + "".join(notes)

    def summary(self) -> str:
        layout, flat = self._layout, self._flat
        if layout is None:
            what = ", ".join(self._values)
        else:
            shape = self._values[layout.unknowns[0]].shape[1:]
            sizes = ", ".join(f"{d}: {n}" for d, n in zip(layout.dims, shape, strict=True))
            what = f"{', '.join(layout.unknowns)} ({sizes})"
        if layout and not self._shape:
            coordinates, u = self._one(layout)
            return f"{what}: {self._verdict()}\n\n{table_of_times(layout, coordinates['t'], u)}"
        shown = sample_indices(self._size, SHOWN_ROWS)
        if layout:
            columns = self._members(layout, shown).table()
        else:
            columns = {name: values[shown] for name, values in self._scalar_params().items()}
            for name, values in self._values.items():
                sample = values[shown].reshape(len(shown), -1)
                columns[name if sample.shape[1] == 1 else f"max_{name}"] = sample.max(1)
        columns["status"] = np.array([Status(code).name for code in flat.status[shown]])
        table = table_of_members(columns, self._size)
        return f"{self._size} members of {what}: {self._verdict()}\n\n{table}"

    def figure(self) -> "Figure":
        from .._plots.places import Places
        from .._plots.solutions import solution_figure
        from .._plots.sweeps import reduced_figure

        layout, status = self._layout, self._flat.status
        if not has_values(status).any():
            raise ValueError(f"there are no values to plot: {Status(status[0]).message}")
        shown = sample_indices(self._size, SHOWN_MEMBERS)
        if layout is None:
            groups = self._scalar_params(), self._values
            return reduced_figure(*({n: v[shown] for n, v in group.items()} for group in groups))
        if self._shape:
            return self._members(layout, shown).figure()
        coordinates, u = self._one(layout)
        return solution_figure(coordinates.pop("t"), Places(coordinates, layout.scattered), u)

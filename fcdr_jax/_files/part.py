"""One equation of a problem file: the lone problem, or a part of a system."""

import dataclasses
import functools
from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._jax.shapes import Keywords, Real, UserFunction
from .._jax.tracing import is_traced
from .._model.boundary import Boundary, Dirichlet, Flux, Neumann, Periodic, Prescribed, Robin
from .._model.data import Point, Series
from .._model.domain import SIDES
from .._model.problem import COEFFICIENTS, SCALARS, Problem
from .entries import Entries, Entry, InlineTable, Values, as_function, bind, order_in_scope
from .formula import Formula
from .toml import TomlTable, canonical, known_keys

_SIDES = tuple(side for pair in SIDES for side in pair)
_SCALARS = tuple(name for name in SCALARS if name != "t_final")
_BY_AXIS = ("diffusion", "velocity")
_AT_START = ("initial", "initial_rate")
KEYS = (*_SCALARS, *COEFFICIENTS, "exchange", "initial_rate", "nonlinear", "flux", *_SIDES, "exact")
_BOUNDARIES: dict[str, type[Boundary]] = {
    "dirichlet": Dirichlet,
    "neumann": Neumann,
    "robin": Robin,
    "flux": Flux,
    "prescribed": Prescribed,
}


def keys_without_meaning(dimensions: int) -> set[str]:
    """Return the keys that a domain of so many axes cannot take."""
    keys = set(_SIDES[2 * dimensions :])
    if dimensions != 1:
        keys.add("flux")
    return keys if dimensions else keys | set(_BY_AXIS)


class StatedPart:
    """Its methods take a `scope` of the parameters, and `changes` that replace fields.

    Args:
        name: its name in a system, or None.
        table: its keys, with those that it inherits.
        entries: the reader of the file's values.
        axes: the coordinates that the domain has.
        names: those of all the parts of its system.

    Attributes:
        starts_from_readings: whether its initial data is the first readings of a fit.
        first_readings: their places and values, once the fit has read them.
    """

    def __init__(
        self,
        name: str | None,
        table: TomlTable,
        entries: Entries,
        axes: tuple[str, ...],
        names: Collection[str] = (),
    ) -> None:
        self._name, self._names, self._entries, self._axes = name, names, entries, axes
        self._variables = (*axes, "t")
        if meaningless := table.keys() & keys_without_meaning(len(axes)):
            key = min(meaningless)
            has = f"the axes {', '.join(axes)}" if axes[1:] else "one axis" if axes else "no axis"
            raise ValueError(
                f"{self._label(key)} does not apply to a domain with {has}; remove it, or "
                "change the domain"
            )
        self.starts_from_readings = self._is_first_readings(table.get("initial"))
        self.first_readings: tuple[np.ndarray, np.ndarray] | None = None
        table = {k: v for k, v in table.items() if k != "initial" or not self.starts_from_readings}
        keys = sorted(table, key=lambda key: key != "order")  # the others' cost depends on it
        self._fields = {key: self._field(key, table[key]) for key in keys if key not in _SIDES}
        self._sides = {side: self._side(side, table[side]) for side in _SIDES if side in table}
        self._exact = self._fields.pop("exact", None)
        self._coupling = self._fields.pop("coupling", None)

    def _label(self, key: str) -> str:
        return key if self._name is None else f"{self._name}.{key}"

    def _is_first_readings(self, value: object) -> bool:
        if not (isinstance(value, dict) and "readings" in map(canonical, value)):
            return False
        if [canonical(str(item)) for item in value.values()] != ["first"] or len(self._axes) > 1:
            raise ValueError(
                f'write {self._label("initial")} = {{ readings = "first" }}, which is for at most '
                "one dimension"
            )
        return True

    def _field(self, key: str, value: object) -> Entry | tuple[Entry, ...]:
        label, entries = self._label(key), self._entries
        if key == "order":
            return entries.order(label, value, self._variables)
        if key == "exchange":
            return entries.exchange(label, value)
        if key in _SCALARS:
            if isinstance(value, list):
                raise ValueError(f"{label} must be one number; use --vary for several")
            variables = () if key == "tempering" else self._variables
            return entries.scalar(label, value, [*variables, "order"])
        if key in ("nonlinear", "flux"):
            return self._in_u(label, value, ["", "_x"] if key == "flux" else [""])
        if key in ("exact", "coupling"):
            unknowns = self._names if key == "coupling" else ()
            return entries.scalar(label, value, [*unknowns, *self._variables, "order"])
        if key in _BY_AXIS and len(self._axes) > 1 and isinstance(value, list):
            if len(value) != len(self._axes):
                raise ValueError(
                    f"{label} lists {len(value)} values; give one for each of "
                    + ", ".join(self._axes)
                )
            return tuple(self._function(label, item) for item in value)
        entry = self._function(label, value)
        kind = entry.kind if isinstance(entry, InlineTable) else None
        if len(self._axes) != 1 and (kind is Point or (kind is Series and key in _AT_START)):
            word = "point" if kind is Point else "series"
            raise ValueError(f"{label} can be a {word} only in one dimension; give a formula")
        return entry

    def _function(self, label: str, value: object) -> Entry:
        if isinstance(value, list) and len(self._axes) != 1:
            raise ValueError(
                f"{label} can list node values only in one dimension; give a formula or samples"
            )
        return self._entries.function(label, value, self._variables)

    def _in_u(self, label: str, value: object, suffixes: list[str]) -> float | Formula:
        """Read a formula in the unknown, which is u or the part's name, with these suffixes."""
        words = [] if self._name is None else [self._name]
        if "u" not in self._names:  # or u could as well mean that other part
            words.append("u")
        meanings = {word + suffix: "u" + suffix for word in words for suffix in suffixes}
        entry = self._entries.scalar(label, value, [*meanings, *self._variables, "order"])
        if not isinstance(entry, Formula):
            return entry

        def with_aliases(values: Values) -> Real:
            return entry.evaluate({**values, **{a: values[b] for a, b in meanings.items()}})

        return dataclasses.replace(entry, evaluate=with_aliases)

    def _side(self, side: str, table: object) -> tuple[type[Boundary], TomlTable]:
        """Return a kind of boundary and its arguments."""
        label = self._label(side)
        if isinstance(table, str) and canonical(table) == "periodic":
            return Periodic, {}
        if isinstance(table, dict) and "nonlinear" in map(canonical, table):
            raise ValueError(f'write {side} = {{ flux = {{ value = 0, nonlinear = "-u^2" }} }}')
        if not isinstance(table, dict) or len(table) != 1 or "periodic" in map(canonical, table):
            raise ValueError(
                f"{label} must name one condition, as in {side} = {{ dirichlet = 0 }} or "
                f'{side} = "periodic"'
            )
        ((kind, data),) = known_keys(table, _BOUNDARIES, label).items()
        given = {"value": data}
        if kind == "robin":
            if isinstance(data, list) and len(data) == 3:
                data = dict(zip(("a", "b", "value"), data, strict=True))
            if isinstance(data, dict):
                given = known_keys(data, ("a", "b", "value"), f"{label}.robin")
            if not given.keys() >= {"a", "b"}:
                raise ValueError(f"write {side} = {{ robin = {{ a = 1, b = 1, value = 0 }} }}")
        elif (
            kind == "flux"
            and isinstance(data, dict)
            and not {"series", "samples"} & set(map(canonical, data))
        ):
            given = known_keys(data, ("value", "nonlinear"), f"{label}.flux")
        return _BOUNDARIES[kind], {
            key: self._in_u(label, item, [""])
            if key == "nonlinear"
            else self._function(label, item)
            for key, item in given.items()
        }

    @property
    def needs_nodes(self) -> bool:
        """Whether it has Prescribed ends, which only a uniform grid can take."""
        return any(kind is Prescribed for kind, _ in self._sides.values())

    @property
    def has_one_order(self) -> bool:
        order = self._fields["order"]
        varies = isinstance(order, Formula) and order.names & set(self._variables)
        return not varies and not isinstance(order, InlineTable)

    def is_by_axis(self, field: str) -> bool:
        is_a_vector = field == "velocity" and len(self._axes) > 1
        return is_a_vector or isinstance(self._fields.get(field), tuple)

    def _with_order(self, scope: Values, changes: Values) -> Values:
        return {
            **scope,
            "order": changes.get("order", order_in_scope(self._fields["order"], scope)),
        }

    def exact(self, scope: Values, changes: Values) -> UserFunction | None:
        if self._exact is None:
            return None
        return as_function(self._exact, self._with_order(scope, changes), self._variables)

    def coupling(self, scope: Values, changes: Values) -> UserFunction | None:
        """Return what the other parts add to its right-hand side, as f(u, *coordinates, t)."""
        if self._coupling is None:
            return None
        scope = self._with_order(scope, changes)
        return lambda u, *place: as_function(self._coupling, scope | u, self._variables)(*place)

    def _bound(self, key: str, entry: object, scope: Values) -> object:
        if isinstance(entry, tuple):
            return tuple(map(functools.partial(self._bound, key, scope=scope), entry))
        if key in _AT_START:
            return bind(entry, {**scope, "t": 0.0}, self._axes)
        if key in ("nonlinear", "flux"):
            unknowns = ("u", "u_x") if key == "flux" else ("u",)
            return as_function(entry, scope, (*unknowns, *self._variables))
        return bind(entry, scope, self._variables)

    def _boundary(self, side: str, scope: Values, domain: tuple[Real, Real]) -> Boundary:
        (kind, given), variables = self._sides[side], self._variables
        if len(self._axes) == 1 and kind is not Prescribed:  # an end has its data in t alone
            scope, variables = {**scope, "x": domain[side == "right"]}, ("t",)
        return kind(
            **{
                key: as_function(entry, scope, ("u", *variables))
                if key == "nonlinear"
                else bind(entry, scope, variables)
                for key, entry in given.items()
            }
        )

    def _first_profile(
        self, sides: Mapping[str, object], domain: tuple[Real, Real]
    ) -> Series | ArrayLike:
        """Join the first readings, and the ends that follow a series, by straight lines."""
        if self.first_readings is None:
            raise ValueError(
                "initial comes from the first readings, which only fcdr fit has; give a formula "
                "or a series"
            )
        x, values = self.first_readings
        if not self._axes:
            return values[0]
        points = list(zip(x.tolist(), values.tolist(), strict=True))
        for end, side in zip(domain, (sides.get("left"), sides.get("right")), strict=True):
            if isinstance(side, Dirichlet) and isinstance(side.value, Series):
                points = [p for p in points if is_traced(end) or p[0] != end]
                points.insert(
                    0 if side is sides.get("left") else len(points), (end, side.value(0.0))
                )
        places, heights = map(jnp.array, zip(*points, strict=True))
        return Series(places, heights) if len(points) > 1 else heights[0]

    def problem(self, scope: Values, changes: Values, common: Keywords) -> Problem:
        """`common` holds the fields that all parts share."""
        scope = self._with_order(scope, changes)
        try:
            fields: Keywords = {
                key: self._bound(key, entry, scope) for key, entry in self._fields.items()
            }
            fields |= {side: self._boundary(side, scope, common["domain"]) for side in self._sides}
            if self.starts_from_readings and "initial" not in changes:
                fields["initial"] = self._first_profile(fields, common["domain"])
            return Problem(**{**fields, **changes, **common})
        except ValueError as error:
            raise ValueError(f"part {self._name}: {error}" if self._name else error) from None

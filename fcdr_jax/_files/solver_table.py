"""The [solver] table of a problem file."""

import dataclasses
from collections.abc import Collection, Sequence

from .._jax.shapes import Keywords, Numbers
from .._methods.laplace import Laplace
from .._methods.method import Method
from .._methods.radau import Radau
from .._methods.two_level import TwoLevel
from .entries import Entries, Values, evaluate
from .toml import TomlTable, canonical

METHODS: dict[str, type[TwoLevel | Radau | Laplace]] = {
    "two-level": TwoLevel,
    "radau": Radau,
    "laplace": Laplace,
}
OUTPUTS = ("ts", "xs", "ys", "zs", "points")
_CHOICES = ("overhang", "history", "linear_solver")
_METHOD_NUMBERS = ("grading", "breaks", "mesh")
KEYS = ("rtol", "atol", "elements", "nx", "nt", "method", *_CHOICES, *_METHOD_NUMBERS, *OUTPUTS)


def _whole(value: object) -> object:
    """Read 1e4 and "64" as the counts that they mean."""
    if isinstance(value, str) and value.strip().isdecimal():
        value = float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


class SolverTable:
    """Its formulas may use the parameters and `names`, whose values its methods take as `scope`.

    Attributes:
        settings: the tolerance, the grid and the method's name and choices, as far as given.
    """

    def __init__(self, table: TomlTable, entries: Entries, names: Sequence[str]) -> None:
        self.settings: Keywords = {}
        self._numbers: dict[str, object] = {}
        for key, value in table.items():
            if key == "points":
                if not isinstance(value, list) or not value:
                    raise ValueError("write points as a list, like [[0.2, 0.5], [0.8, 0.5]]")
                points = [point if isinstance(point, list) else [point] for point in value]
                self._numbers[key] = [entries.numbers(key, point, names) for point in points]
            elif key in (*_METHOD_NUMBERS, *OUTPUTS):
                self._numbers[key] = entries.numbers(key, value, names)
            elif key in ("rtol", "atol"):
                if isinstance(value, list | dict):
                    raise ValueError(f"{key} must be one number, such as 1e-6")
                self.settings[key] = float(evaluate(entries.scalar(key, value), entries.scope({})))
            elif key == "elements" and isinstance(value, list):
                self.settings[key] = tuple(map(_whole, value))
            else:
                self.settings[key] = _whole(value)

    @property
    def has_breaks(self) -> bool:
        return "breaks" in self._numbers

    def outputs(self, scope: Values) -> dict[str, Numbers]:
        """Return those of `OUTPUTS` that it gives."""
        return {k: evaluate(entry, scope) for k, entry in self._numbers.items() if k in OUTPUTS}

    def method(self, name: str, scope: Values, ignored: Collection[str]) -> Method:
        options = {k: evaluate(v, scope) for k, v in self._numbers.items() if k not in OUTPUTS}
        options |= {k: canonical(str(v)) for k, v in self.settings.items() if k in _CHOICES}
        options = {key: value for key, value in options.items() if key not in ignored}
        accepted = {field.name for field in dataclasses.fields(METHODS[name])}
        if unknown := options.keys() - accepted:
            key = min(unknown)
            raise ValueError(f"the {name} method has no {key}; remove it, or change the method")
        return METHODS[name](**options)

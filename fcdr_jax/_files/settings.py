"""What a problem file asks of the solver, once other choices have overridden its own."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from jax.typing import ArrayLike

from .._jax.shapes import Keywords, Numbers
from .._methods.method import Method
from .._model import checks
from .._model.domain import COORDINATES
from .._model.problem import Problem
from .._model.system import System
from .._results.layout import Attributes, Layout
from .._solve.choices import Choices, default_rtol
from .._solve.request import DEFAULT_NX
from .._space.grids import DEFAULT_DEGREE, Elements
from .._verify.exact import Exact
from .entries import Values
from .problem_file import ProblemFile
from .solver_table import METHODS
from .toml import canonical

_DEFAULT_NX = (0, DEFAULT_NX, 32, 12)  # by the number of axes
_TOLERANCE = ("rtol", "atol")
_FIXED_STEPS = ("nx", "nt", "overhang", "history", "linear_solver")  # each names a grid
_ALONG = {f"{axis}s": axis for axis in COORDINATES}


def _method_name(written: object) -> str:
    name = canonical(str(written)).replace("_", "")
    name = {key.replace("-", ""): key for key in METHODS}.get(name, name)
    checks.choice("method", name, METHODS)
    return name


def _overridden(flags: Mapping[str, object], settings: Mapping[str, object]) -> set[str]:
    """Return the keys of the file that the flags would contradict."""
    keys: set[str] = set()
    flagged = _method_name(flags.get("method", "radau"))
    is_laplace = canonical(str(settings.get("method"))) == "laplace"
    if flags.keys() & _TOLERANCE or flagged == "laplace":
        keys |= {*_FIXED_STEPS, "grading", "mesh"} | (set() if is_laplace else {"method"})
    if flagged == "laplace":
        keys.add("breaks")
    if flags.keys() & {"nx", "nt"} or flagged == "two-level":
        keys |= {*_TOLERANCE} | ({"method"} if is_laplace else set())
    if "nx" in flags:
        keys.add("elements")
    if "elements" in flags:
        keys.add("nx")
    return keys


def _check_outputs(outputs: Keywords, axes: tuple[str, ...]) -> None:
    for key in outputs:
        if key != "ts" and _ALONG.get(key, "x") not in axes:
            raise ValueError(f"the domain has no axis {_ALONG.get(key, 'x')}; leave out {key}")
        if key in _ALONG and "points" in outputs:
            raise ValueError(f"points and {key} each say where to keep u; give one or the other")
    for point in outputs.get("points", ()):
        if len(point) != len(axes):
            raise ValueError(
                f"each of the points needs {', '.join(axes)}, but one has {len(point)} "
                "coordinate(s); with --points, repeat the flag for each point"
            )


class Settings:
    """Its methods take the values of one member of a sweep, or of the free parameters of a fit.

    `flags` override the file's choice of solver, and `outputs` where it keeps u. With
    `on_uniform_grid` it takes the file's nx and nt, or the default ones, and no tolerance.

    Attributes:
        fixed: the values that override those of the file.
        layout: the form of its solution.
        nx: the intervals of a uniform grid on each axis, if it is on one.
        nt: the steps, likewise.
    """

    def __init__(
        self,
        file: ProblemFile,
        fixed: Values,
        flags: Keywords,
        outputs: dict[str, Numbers],
        on_uniform_grid: bool = False,
    ) -> None:
        self.file, self.fixed, self._flagged = file, fixed, outputs
        self._ignored = _overridden(flags, file.settings)
        if on_uniform_grid:
            self._ignored |= _overridden({"nx": DEFAULT_NX}, file.settings)
        self._given = {k: v for k, v in file.settings.items() if k not in self._ignored} | flags
        self._choose_method(on_uniform_grid or file.needs_nodes)
        self._choose_grid()
        outputs = self.outputs({})
        _check_outputs(outputs, file.axes)
        scattered = "points" in outputs and len(file.axes) > 1
        self.layout = Layout(file.axes, file.names, scattered, tuple(sorted(file.quantity_names)))

    def _choose_method(self, needs_grid: bool) -> None:
        given, file = self._given, self.file
        named = needs_grid or given.keys() & {*_FIXED_STEPS, "method"}
        is_laplace = _method_name(given.get("method", "radau")) == "laplace"
        self.to_tolerance = bool(given.keys() & _TOLERANCE or is_laplace or not named)
        self.names_nothing = self.to_tolerance and not given
        default = "radau" if self.to_tolerance or file.names else "two-level"
        self.method_name = _method_name(given.get("method", default))
        self.chooses_method = self.to_tolerance and "method" not in given and not file.has_breaks
        self.method_that_ran: str | None = None

    def _choose_grid(self) -> None:
        given, dimensions = self._given, len(self.file.axes)
        for key in sorted(given.keys() & {"nx", "elements"}):
            if not dimensions:
                raise ValueError(f"the domain has no axis, so there is no grid; leave out {key}")
        counts = {k: checks.count(k, given[k], 1) for k in ("nx", "nt") if k in given}
        self.nx = counts.get("nx", _DEFAULT_NX[dimensions])
        self.nt = self.method({})._steps(counts.get("nt"))
        self._intervals = (self.nx,) * dimensions
        self._grid = None
        if (elements := given.get("elements")) is not None:
            by_axis = elements if isinstance(elements, tuple) else (elements,) * dimensions
            if len(by_axis) != dimensions:
                raise ValueError(f"give one count of elements, or one an axis, not {len(by_axis)}")
            for count in by_axis:
                checks.count("elements", count, 1)
            self._grid = Elements(elements if dimensions > 1 else by_axis[0])
            if not self.to_tolerance:
                self._intervals = tuple(DEFAULT_DEGREE * count for count in by_axis)

    def problem(self, values: Values) -> Problem | System:
        return self.file.problem({**self.fixed, **values})

    def exact(self, values: Values) -> Exact | None:
        return self.file.exact({**self.fixed, **values})

    def method(self, values: Values) -> Method:
        return self.file.method(self.method_name, {**self.fixed, **values}, self._ignored)

    def outputs(self, values: Values) -> Keywords:
        """Return where to keep u. Flags for a grid replace a file's points, and conversely."""
        replaced = {*_ALONG} if "points" in self._flagged else set()
        replaced |= {"points"} if self._flagged.keys() & _ALONG else set()
        own = self.file.outputs({**self.fixed, **values})
        return {key: value for key, value in own.items() if key not in replaced} | self._flagged

    def choices(self, values: Values, observed: Collection[str] | None = None) -> Choices:
        """They ask for all the quantities, or for those that are `observed`."""
        settings = self._given | self.settings()
        numbers = {key: settings.get(key) for key in ("nx", "nt", *_TOLERANCE)}
        method = None if self.chooses_method else self.method(values)
        observe = self.file.quantities({**self.fixed, **values}, observed) or None
        return Choices(
            method=method, grid=self._grid, observe=observe, **numbers, **self.outputs(values)
        )

    def settings(self) -> Attributes:
        settings: Attributes = {"method": self.method_that_ran or self.method_name}
        if self._grid is not None:
            settings["elements"] = self._grid.count
        elif self.file.axes and not self.to_tolerance:
            settings["nx"] = self.nx
        if not self.to_tolerance:
            return settings | {"nt": self.nt}
        return settings | {
            "rtol": self._given.get("rtol", default_rtol()),
            "atol": self._given.get("atol", 0.0),
        }


def _read(path: str | os.PathLike[str], values: Mapping[str, ArrayLike] | None) -> Settings:
    if not isinstance(values, Mapping | None):
        raise ValueError("values must map names to numbers, as in {'order': 0.5}")
    file, fixed = ProblemFile(Path(path)), {}
    for written, value in (values or {}).items():
        if (name := file.adjustable(written)) in fixed:
            raise ValueError(f"values gives {name} twice")
        fixed[name] = checks.real_number(written, value)
    return Settings(file, fixed, {}, {})


def read_problem(
    path: str | os.PathLike[str], values: Mapping[str, ArrayLike] | None = None
) -> Problem | System:
    r"""Return the problem in a file.

    Args:
        path: a problem file, as the command takes it.
        values: numbers for its parameters or fields, as `--set` gives them. They may be traced.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("sine.toml").write_text('[problem]\norder = 0.5\ninitial = "sin(pi*x)"')
        >>> print(fc.read_problem("sine.toml", {"order": 0.8}).order)
        0.8
    """
    return _read(path, values).problem({})


def read_settings(
    path: str | os.PathLike[str], values: Mapping[str, ArrayLike] | None = None
) -> Keywords:
    r"""Return the keywords of `solve` and `sweep` with which the command solves a problem file.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("rest.toml").write_text("[problem]\norder = 0.5\n[solver]\nrtol = 1e-8")
        >>> print(fc.read_settings("rest.toml")["rtol"])
        1e-08
    """
    choices = _read(path, values).choices({})._asdict()
    return {name: choice for name, choice in choices.items() if choice is not None}

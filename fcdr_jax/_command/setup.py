"""A problem file with the flags that override it, within the command's limits."""

import argparse
import json
import math
from pathlib import Path

import numpy as np

from .._files.problem_file import ProblemFile
from .._files.records import DataFile
from .._files.settings import Settings
from .._files.solver_table import OUTPUTS
from .._files.toml import canonical
from .._jax.shapes import Numbers
from .._results.layout import Attributes
from .._results.result import as_attribute
from . import limits
from .flags import parse_points, parse_values, single_values
from .output import check_inputs_kept

_FLAGS = ("rtol", "atol", "elements", "nx", "nt", "method")


def _flagged_outputs(args: argparse.Namespace) -> dict[str, Numbers]:
    return {
        key: parse_points(text) if key == "points" else parse_values(f"--{key}", text)
        for key in OUTPUTS
        if (text := getattr(args, key, None)) is not None
    }


class Setup(Settings):
    def __init__(
        self,
        path: Path,
        args: argparse.Namespace,
        *,
        on_uniform_grid: bool = False,
        data: DataFile | None = None,
    ) -> None:
        file = ProblemFile(path, data)
        check_inputs_kept(args, file.paths)
        limits.check_file(file.size)
        fixed = single_values("--set", args.set, file.adjustable)
        flags = {key: value for key in _FLAGS if (value := getattr(args, key, None)) is not None}
        super().__init__(file, fixed, flags, _flagged_outputs(args), on_uniform_grid)
        self.estimates = not getattr(args, "no_estimate", False)
        for count in np.ravel(self._given.get("elements", ())).tolist():
            limits.check("elements", count, limits.MAX_ELEMENTS)
        self.check_grid(self._intervals, self.nt)

    def check_grid(self, intervals: tuple[int, ...], nt: int) -> None:
        options = {canonical(str(value)) for value in self._given.values()}
        limits.check_grid(intervals, nt, options)

    def intervals(self, refinement: int = 1) -> tuple[int, ...]:
        """Return those between the nodes of each axis, or to a tolerance of a default grid."""
        return tuple(refinement * count for count in self._intervals)

    def nodes(self, refinement: int = 1) -> int:
        """Return the unknowns of all the parts on those intervals."""
        return len(self.layout.unknowns) * math.prod(n + 1 for n in self.intervals(refinement))

    def describe(self) -> str:
        numbers = [
            f"{key} = " + " × ".join(f"{number:.9g}" for number in np.ravel(value))
            for key, value in self.settings().items()
            if key != "method" and value
        ]
        return ", ".join([self.settings()["method"], *numbers])

    def attributes(self) -> Attributes:
        """What a result file needs to make the result again."""
        settings = {key: as_attribute(value) for key, value in self.settings().items()}
        return {"problem": self.file.text, "set": json.dumps(self.fixed), **settings}

"""Batched, differentiable solvers for time-fractional convection-diffusion-reaction problems."""

from . import examples
from ._analytic.caputo import caputo_derivative
from ._analytic.mittag_leffler import mittag_leffler
from ._files.store import sweep_to_zarr
from ._methods.radau import Radau
from ._methods.two_level import TwoLevel
from ._model.problem import Dirichlet, Neumann, Prescribed, Problem, Robin
from ._model.status import AccuracyWarning, Status
from ._solve.solution import Solution
from ._solve.solve import solve
from ._studies.convergence import Convergence, convergence, estimate_error
from ._studies.manufactured import manufacture
from ._studies.norms import Norms, norms
from ._studies.sweep import Reduced, sweep
from ._version import __version__

__all__ = [
    "AccuracyWarning",
    "Convergence",
    "Dirichlet",
    "Neumann",
    "Norms",
    "Prescribed",
    "Problem",
    "Radau",
    "Reduced",
    "Robin",
    "Solution",
    "Status",
    "TwoLevel",
    "__version__",
    "caputo_derivative",
    "convergence",
    "estimate_error",
    "examples",
    "manufacture",
    "mittag_leffler",
    "norms",
    "solve",
    "sweep",
    "sweep_to_zarr",
]

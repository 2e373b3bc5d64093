"""Batched, differentiable solvers for time-fractional convection-diffusion-reaction problems."""

from . import examples
from ._analytic.breakthrough import breakthrough
from ._analytic.caputo import caputo_derivative
from ._analytic.mittag_leffler import mittag_leffler
from ._files.data import Measurements, read_curves, read_data
from ._files.result_file import read_result
from ._files.settings import read_problem, read_settings
from ._files.store.filling import sweep_to_zarr
from ._fit.fit import fit
from ._fit.result import Fit
from ._fit.tracer.fit import fit_breakthrough
from ._fit.uncertainty import Stop
from ._methods.laplace import Laplace
from ._methods.radau import Radau
from ._methods.two_level import TwoLevel
from ._model.boundary import Dirichlet, Flux, Neumann, Periodic, Prescribed, Robin
from ._model.data import Point, Series
from ._model.kernels import Distributed, Exchange, MultiTerm
from ._model.problem import Problem
from ._model.quantities import Crossing, Integral, Mean, Outflow, Slope
from ._model.samples import Samples
from ._model.status import AccuracyWarning, Status
from ._model.system import System
from ._solve.solution import Solution
from ._solve.solve import solve
from ._space.grids import Elements
from ._sweep.batch import Reduced
from ._sweep.sweep import sweep
from ._verify.convergence import Convergence, convergence, estimate_error
from ._verify.manufactured import manufacture
from ._verify.norms import Norms, norms
from ._version import __version__

__all__ = [
    "AccuracyWarning",
    "Convergence",
    "Crossing",
    "Dirichlet",
    "Distributed",
    "Elements",
    "Exchange",
    "Fit",
    "Flux",
    "Integral",
    "Laplace",
    "Mean",
    "Measurements",
    "MultiTerm",
    "Neumann",
    "Norms",
    "Outflow",
    "Periodic",
    "Point",
    "Prescribed",
    "Problem",
    "Radau",
    "Reduced",
    "Robin",
    "Samples",
    "Series",
    "Slope",
    "Solution",
    "Status",
    "Stop",
    "System",
    "TwoLevel",
    "__version__",
    "breakthrough",
    "caputo_derivative",
    "convergence",
    "estimate_error",
    "examples",
    "fit",
    "fit_breakthrough",
    "manufacture",
    "mittag_leffler",
    "norms",
    "read_curves",
    "read_data",
    "read_problem",
    "read_result",
    "read_settings",
    "solve",
    "sweep",
    "sweep_to_zarr",
]

"""Batched, differentiable solvers for the time-fractional convection-diffusion-reaction equation."""

from . import examples
from ._methods.radau import Radau
from ._methods.two_level import TwoLevel
from ._model.problem import Dirichlet, Neumann, Prescribed, Problem, Robin
from ._model.status import AccuracyWarning, Status
from ._solve.solution import Solution
from ._solve.solve import solve
from ._studies.sweep import Reduced, sweep

"""Measured data, from the files that loggers, spreadsheets and MATLAB write."""

from .curve import Measurements
from .names import unit_of_times
from .options import Options
from .reader import read_curves, read_data, read_measurements, read_values

__all__ = [
    "Measurements",
    "Options",
    "read_curves",
    "read_data",
    "read_measurements",
    "read_values",
    "unit_of_times",
]

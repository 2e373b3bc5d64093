"""Measured data, from the files that loggers, spreadsheets and MATLAB write."""

from .curve import Measurements
from .reader import read_curves, read_data

__all__ = ["Measurements", "read_curves", "read_data"]

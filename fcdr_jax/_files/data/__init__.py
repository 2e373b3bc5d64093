"""Measured data, from the files that loggers, spreadsheets and MATLAB write."""

from .reader import Measurements, read_data

__all__ = ["Measurements", "read_data"]

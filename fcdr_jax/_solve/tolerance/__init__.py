"""Solve one problem to a tolerance: choose a grid, check it against a finer one, and repeat."""

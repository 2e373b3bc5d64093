"""Solve to a tolerance: choose a grid, check it against a coarser one, and refine on evidence."""

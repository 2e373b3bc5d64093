"""Solve a linear problem with a constant operator in the Laplace domain."""

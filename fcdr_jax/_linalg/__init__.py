"""Solves with shift · mass + operator, for each structure of matrix."""

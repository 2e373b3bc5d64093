"""Figures drawn from plain arrays. Importing this package loads matplotlib."""

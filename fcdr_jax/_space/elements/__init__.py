"""Gauss–Lobatto elements of a high degree in Galerkin form, on a grid of any spacing."""

"""Pentadiagonal matrices and three ways to solve with them."""

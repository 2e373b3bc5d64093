"""Fit."""
def add_options(p): pass

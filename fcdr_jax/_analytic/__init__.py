"""Exact formulas, evaluated differentiably: references for the solver and models to fit."""

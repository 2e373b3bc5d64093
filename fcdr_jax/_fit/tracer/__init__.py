"""Fit a breakthrough curve without a grid."""

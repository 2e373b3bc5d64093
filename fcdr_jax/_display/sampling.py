"""Thin a long sequence for display."""

import numpy as np


def sample_indices(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spread indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))

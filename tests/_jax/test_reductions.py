"""The one-kernel reductions, against NumPy."""

import jax
import numpy as np
import pytest

from fcdr_jax._jax import reductions

pytestmark = pytest.mark.core


def test_reductions_match_numpy_and_keep_a_nan():
    values = np.random.default_rng(0).normal(size=(3, 70, 3)) - 9
    values[1, 40, 1], values[2, 69, 2] = np.nan, -np.inf
    whole, axes = np.arange(5, 75, dtype=np.int32), (0, 1)

    @jax.jit
    def reduce(values, whole):
        return (
            reductions.largest_of(values, axes),
            reductions.extent(values, axes),
            reductions.all_finite(values, axes),
            reductions.total_of(values > -9),
            reductions.least_of(whole),
        )

    extent = values.min(axes), values.max(axes)
    expected = (extent[1], extent, [True, False, False], (values > -9).sum(), 5)
    np.testing.assert_equal(jax.device_get(reduce(values, whole)), expected)


@pytest.mark.parametrize("size", [40, 500], ids=["compared", "bisected"])
def test_ranks_match_searchsorted(size):
    values = np.random.default_rng(size).integers(30, size=size).astype(float)
    table = np.sort(values)

    @jax.jit
    def rank(table, values):
        return [reductions.rank_in(table, values, "right"), reductions.count_below(values)]

    expected = [np.searchsorted(table, values, side) for side in ("right", "left")]
    np.testing.assert_array_equal(rank(table, values), expected)

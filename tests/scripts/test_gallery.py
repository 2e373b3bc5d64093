import mpmath
import numpy as np
import pytest
from references import half_line, invert
from scipy.stats import norm

from experiments import gallery

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gallery")
    runs = gallery.main(["--out", str(folder)])
    assert (folder / "gallery.png").exists()
    assert all(run.ok.all() for run in runs.values())
    return runs


def test_step_against_the_laplace_domain(runs):
    for order, u in zip(gallery.ORDERS, runs["step"].u, strict=True):
        assert u[-1, 20] == pytest.approx(half_line([4.0], 2.0, 0.0, 1.0, order=order)[0], abs=1e-6)


def test_layered_column_against_transfer_matrices(runs):
    widths = np.diff([0, *gallery.LAYERS["edges"], 1]).tolist()

    def outlet_after_a_step(z):
        u, flux = 1, 0  # q u_x is carried back from the outlet with u
        for width, q in list(zip(widths, gallery.LAYERS["diffusion"], strict=True))[::-1]:
            root = mpmath.sqrt(1 + 4 * q * z**0.8)
            fast, slow = (1 + root) / 2, (1 - root) / 2  # q times each exponent
            a, b = (flux - slow * u) / root, (fast * u - flux) / root
            a, b = a * mpmath.exp(-width * fast / q), b * mpmath.exp(-width * slow / q)
            u, flux = a + b, fast * a + slow * b
        return 1 / (z * u)

    t = np.asarray(runs["column"].t[2, [40, 90]])
    expected = invert(outlet_after_a_step, t) - invert(outlet_after_a_step, t - 0.5)
    np.testing.assert_allclose(runs["column"].u[2, [40, 90], 0], expected, atol=5e-4)


def test_fisher_front_is_the_travelling_wave_at_order_one(runs):
    x, u = runs["fisher"].x[-1], runs["fisher"].u[:, -1]
    np.testing.assert_allclose(u[-1], (1 + np.exp(x / 6**0.5 - 5 * 8 / 6)) ** -2, atol=1e-5)
    assert u.min() > -1e-9
    assert u.max() < 1 + 1e-9


def test_put_is_black_scholes_at_order_one(runs):
    strike, rate, volatility = gallery.OPTION.values()
    x, spread = np.asarray(runs["put"].x[-1]), volatility * 0.25**0.5
    upper = (x + rate * 0.25) / spread + spread / 2
    value = np.exp(-rate * 0.25) * norm.cdf(spread - upper) - np.exp(x) * norm.cdf(-upper)
    np.testing.assert_allclose(runs["put"].u[-1, -1], strike * value, atol=1e-3)

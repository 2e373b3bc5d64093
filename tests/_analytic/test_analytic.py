import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pymittagleffler
import pytest
from references import half_line
from scipy.special import dawsn, erfcx, gamma

import fcdr_jax as fc


@pytest.mark.parametrize("order", [0.01, 0.1, 0.3, 0.5, 0.75, 0.9, 0.99, 0.9999, 1.0])
def test_mittag_leffler_against_pymittagleffler(order):
    z = np.r_[0, -np.geomspace(1e-10, 1e6, 300)]
    expected = pymittagleffler.mittag_leffler(z, order, 1.0).real
    np.testing.assert_allclose(fc.mittag_leffler(z, order), expected, rtol=0, atol=1e-12)


def test_mittag_leffler_keeps_its_relative_accuracy_in_the_tail():
    x = np.geomspace(1e-3, 1e12, 50)
    np.testing.assert_allclose(fc.mittag_leffler(-x, 0.5), erfcx(x), rtol=1e-11)
    np.testing.assert_allclose(fc.mittag_leffler(-100.0, 1), math.exp(-100), rtol=1e-13)


@pytest.mark.parametrize("beta", [0.0, 0.3, 1.0, 2.8, 4.5])
@pytest.mark.parametrize("order", [0.05, 0.5, 1.0, 1 + 1e-9, 1.1, 1.5, 1.9, 2.0])
def test_mittag_leffler_with_both_parameters_on_both_sides(order, beta):
    z = np.r_[-np.geomspace(1e-6, 1e4, 200), np.geomspace(1e-6, 100**order, 102)]
    expected = pymittagleffler.mittag_leffler(z, order, beta).real
    np.testing.assert_allclose(fc.mittag_leffler(z, order, beta), expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    "at",
    [(-0.5, 0.2, 1), (-8, 1, 1), (0, 0.5, 1), (3, 0.6, 0.4), (-30, 1.5, 2), (-9, 2, 1), (2, 1, 25)],
)
def test_mittag_leffler_and_its_derivatives_against_its_series(at):
    def series(z, order, beta):
        return mpmath.fsum(z**k * mpmath.rgamma(order * k + beta) for k in range(200))

    with mpmath.workdps(40):
        expected = [float(mpmath.diff(series, at, n)) for n in np.eye(4, 3, -1, int).tolist()]
    value, slopes = jax.value_and_grad(fc.mittag_leffler, (0, 1, 2))(*map(float, at))
    np.testing.assert_allclose([value, *slopes], expected, atol=1e-11 * max(map(abs, expected)))


def test_mittag_leffler_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="beta must not be negative"):
        fc.mittag_leffler(0.1, 0.5, -1)
    with pytest.raises(ValueError, match=r"order must lie in \(0, 2\]"):
        fc.mittag_leffler(-1.0, 2.5)
    assert np.isnan(jax.jit(fc.mittag_leffler)(0.1, 2.5))


def test_caputo_derivative_of_powers_including_the_order_itself():
    compiled = jax.jit(lambda b, order, t: fc.caputo_derivative(lambda s: 2 + s**b, t, order))
    t = np.array([1e-3, 0.3, 1.0, 7.0])
    for order in (0.02, 0.1, 0.5, 0.9, 0.999, 1.0):
        for power in (order, 1.0, 1 + order, 3.5):
            expected = gamma(power + 1) / gamma(power + 1 - order) * t ** (power - order)
            np.testing.assert_allclose(compiled(power, order, t), expected, rtol=1e-11, atol=1e-11)


def test_tempered_derivative_of_an_oscillation_against_mpmath():
    def integrand(root):  # the lag is root², which removes the singularity
        return 2 * 30 * mpmath.cos(30 * (2 - root**2)) * mpmath.exp(-1.5 * root**2)

    expected = mpmath.quad(integrand, mpmath.linspace(0, mpmath.sqrt(2), 30)) / mpmath.gamma(0.5)
    found = fc.caputo_derivative(lambda t: jnp.sin(30 * t), 2.0, 0.5, tempering=1.5)
    assert abs(found - float(expected)) < 1e-10


def bump(s, centre, width):
    return jnp.exp(-(((s - centre) / width) ** 2) / 2)


def caputo_of_bump(centre, width, t, order):
    def integrand(z):
        return -z * mpmath.exp(-(z**2) / 2) * (t - centre - width * z) ** -order

    with mpmath.workdps(25):
        return float(mpmath.quad(integrand, [-12, -4, 0, 4, 12]) / mpmath.gamma(1 - order))


def test_a_narrow_bump_long_ago_is_found_traced_or_not():
    found = fc.caputo_derivative(lambda s: bump(s, 50.0, 1.0), 200.0, 0.5)
    assert found == pytest.approx(caputo_of_bump(50, 1, 200, 0.5), rel=1e-10)
    assert found == pytest.approx(-0.000385, abs=5e-7)
    bumps = np.array([[50, 1], [123.4, 1e-2], [3.3, 1e-3], [197, 1e-3]])
    traced = jax.jit(lambda b: fc.caputo_derivative(lambda s: bump(s, *b), 200.0, 0.5))
    for b in bumps:
        assert traced(b) == pytest.approx(caputo_of_bump(*b, 200, 0.5), rel=1e-8, abs=0)


def test_a_pulse_between_the_samples_and_a_kink_with_its_derivatives():
    def caputo(start, t, order):
        def function(s):
            return jax.nn.relu(s - start) + jnp.where((s > 0.2) & (s < 0.20001), 1.0, 0.0)

        return fc.caputo_derivative(function, t, order)

    def exact(start, t, order):
        pulse = (t - 0.2) ** -order - (t - 0.20001) ** -order
        return ((t - start) ** (1 - order) + (1 - order) * pulse) / mpmath.gamma(2 - order)

    cases = np.array([[0.3137, 1, 0.5], [0.5, 1, 0.1], [15 / 16, 1, 0.7], [0.9999, 1, 0.9]])
    traced = jax.jit(jax.value_and_grad(lambda case: caputo(*case)))
    values, gradients = zip(*map(traced, cases), strict=True)
    np.testing.assert_allclose(values, [float(exact(*case)) for case in cases], rtol=1e-10)
    orders = np.eye(3, dtype=int).tolist()
    expected = [[float(mpmath.diff(exact, case, n)) for n in orders] for case in cases.tolist()]
    np.testing.assert_allclose(gradients, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "train",
    [lambda s: 1.0 * (s % 0.125 < 1e-5), lambda s: jnp.floor(8 * s) - jnp.floor(8 * s - 8e-5)],
    ids=["remainder", "floors"],
)
def test_a_train_of_pulses_between_the_samples(train):
    lags = 0.9 - np.arange(0, 0.9, 0.125)
    exact = (lags**-0.5 - (lags - 1e-5) ** -0.5).sum() / math.gamma(0.5)
    found = fc.caputo_derivative(lambda s: s + train(s - 0.01), 0.91, 0.5)
    assert found == pytest.approx(0.91**0.5 / math.gamma(1.5) + exact, rel=1e-9)


def test_many_oscillations_are_right_or_nan():
    def exact(w):
        return mpmath.re(w * mpmath.hyp1f1(1, 1.5, 1j * w)) / mpmath.gamma(1.5)

    def caputo(w):
        return fc.caputo_derivative(lambda s: jnp.sin(w * s), 1.0, 0.5)

    traced = jax.jit(lambda w: jax.jvp(caputo, (w,), (1.0,)))
    for w in (3.0, 600.0):
        expected = [float(exact(w)), float(mpmath.diff(exact, w))]
        np.testing.assert_allclose(traced(w), expected, rtol=1e-9)
    assert np.isnan(traced(5e3)).all()
    assert caputo(5e3) == pytest.approx(float(exact(5e3)), rel=1e-10)
    with pytest.warns(fc.AccuracyWarning, match="at t = 1.*too many oscillations"):
        assert np.isnan(caputo(1e6))


def test_rounding_in_the_function_is_not_taken_for_a_feature():
    t = np.geomspace(1e-12, 1e3, 6)
    found = jax.jit(lambda t: fc.caputo_derivative(lambda s: 1e6 * (1 - jnp.exp(-s)), t, 0.5))(t)
    expected = 2e6 / np.sqrt(np.pi) * dawsn(np.sqrt(t))
    assert (abs(found - expected) < 1e-10 * expected + 1e-9 / np.sqrt(t)).all()


@pytest.mark.slow
@pytest.mark.parametrize("inlet", ["slug", "pulse:0.4"])
@pytest.mark.parametrize(
    "model",
    [
        {"order": 0.95, "diffusion": 1e-3},
        {"order": 0.95, "diffusion": 1e-5},
        {"order": 0.4, "diffusion": 0.5, "reaction": 0.3},
        {"order": 0.7, "diffusion": 0.01, "storage": 1, "capacity": 0.3, "tempering": 2},
    ],
    ids=str,
)
def test_breakthrough_against_mpmath(model, inlet):
    t = np.array([-1, 0, 0.6, 0.85, 1.0, 1.3, 30.0])
    exact = {"velocity": 1.0, "digits": 60, **model}
    if inlet == "slug":
        expected = half_line(t, 1.0, step=False, **exact)
    else:
        expected = half_line(t, 1.0, **exact) - half_line(t - 0.4, 1.0, **exact)
    np.testing.assert_allclose(
        fc.breakthrough(t, 1.0, inlet, velocity=1.0, **model), expected, atol=2e-6
    )


def test_a_classical_front_at_peclet_one_million_is_right_or_nan():
    t, q = np.r_[np.linspace(0.99, 1.01, 41), 1.1, 2.0, 3.0], 1e-6
    expected = np.exp(-((1 - t) ** 2) / (4 * q * t)) / np.sqrt(4 * np.pi * q * t**3)
    np.testing.assert_allclose(fc.breakthrough(t, 1, velocity=1, diffusion=q), expected, atol=1e-5)
    short = np.asarray(jax.jit(lambda q: fc.breakthrough(t, 1, velocity=1, diffusion=q))(q))
    assert np.isnan(short[20])
    assert (np.isnan(short) | (abs(short - expected) < 1e-5)).all()

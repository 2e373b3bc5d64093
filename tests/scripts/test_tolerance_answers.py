"""The tolerance study's answers, checked against closed forms."""

import numpy as np
import pytest
from scipy.special import erfc, erfcx

from experiments.tolerance.closed_forms import gaussian_weights, sine_series
from experiments.tolerance.inversion import Polyline, Pulse, Sine, Spike, Step, respond
from experiments.tolerance.problems import ORDINARY, RTOLS, cases
from experiments.tolerance.transforms import SLOPE, VALUE, Layer, Medium, Memory, total_flux


def assert_agree(found, exact, share=1e-11):
    np.testing.assert_allclose(found, exact, rtol=0, atol=share * np.abs(exact).max())


def test_a_front_at_peclet_2000_is_that_of_ogata_and_banks():
    q, ts, xs = 1 / 2000, np.linspace(0.8, 1.2, 9), np.array([0.9, 1.0])
    inlet = Medium(Memory(1.0), [Layer(3.0, q, 1.0)], VALUE, SLOPE).inlet(xs)
    t = ts[:, None]
    ahead, mirrored = (xs - t) / np.sqrt(4 * q * t), (xs + t) / np.sqrt(4 * q * t)
    exact = (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(mirrored)) / 2
    assert_agree(respond(ts, (inlet, Step())), exact)


def relaxed(t):
    """The step response of u′ + u = signal."""
    return -np.expm1(-np.maximum(t, 0))


def ramped(t):
    return np.maximum(t, 0) - relaxed(t)


@pytest.mark.parametrize(
    ("signal", "exact"),
    [
        (Pulse(2.0, 1.0, 1e-4), lambda t: 2 * (relaxed(t - 1) - relaxed(t - 1 - 1e-4))),
        (
            Polyline(np.array([1.0, 1.5]), np.array([3.0, 2.0])),
            lambda t: 3 * relaxed(t) - 2 * ramped(t - 1) + 2 * ramped(t - 1.5),
        ),
        (
            Spike(1.0, 1.0, 1e-3),
            lambda t: 5e-4 * np.sqrt(np.pi) * np.exp(1 - t + 2.5e-7) * erfc(5e-4 + 1e3 * (1 - t)),
        ),
        (Sine(7.0), lambda t: (np.sin(7 * t) - 7 * np.cos(7 * t) + 7 * np.exp(-t)) / 50),
    ],
)
def test_each_signal_drives_a_relaxation_as_it_should(signal, exact):
    ts = np.array([0.5, 0.999, 1.00005, 1.0003, 1.01, 2.0, 8.0, 365.0])
    found = respond(ts, (lambda z: 1 / (z[None] + 1), signal))
    assert_agree(found[:, 0], exact(ts))


def test_an_inversion_that_does_not_settle_raises():
    def hidden_delay(z):
        return np.exp(-0.999 * z[None])

    with pytest.raises(ArithmeticError, match="not settled"):
        respond(np.array([1.0]), (hidden_delay, Step()))


def test_thin_layers_add_their_resistances():
    stack = [Layer(0.502, 1.0), Layer(0.504, 1e-4), Layer(1.0, 1.0)]
    inlet = Medium(Memory(1.0), stack, VALUE, VALUE).inlet([0.75])
    assert_agree(respond(np.array([100.0]), (inlet, Step())), 0.25 / (0.998 + 0.002 / 1e-4))


def test_a_closed_box_keeps_its_mass():
    layer, xs = Layer(1.0, 1 / 40, 1.0), np.array([0.0, 0.9, 1.0])
    box = Medium(Memory(1.0), [layer], total_flux(layer), total_flux(layer))
    found = respond(np.array([10.0]), (box.as_initial(box.point(xs, 0.3)), Step()))
    assert_agree(found[0], 40 * np.exp(40 * xs) / np.expm1(40))


@pytest.mark.parametrize("order", [0.05, 0.6, 1.0])
def test_the_transform_and_the_sine_series_agree_on_a_spike(order):
    q, p, g, width = 0.1, 0.5, 1.0, 0.01
    ts, xs = np.array([0.01, 1.0]), np.array([0.2, 0.7])
    medium = Medium(Memory(order), [Layer(1.0, q, p, g)], VALUE, VALUE)
    inputs = []
    for node, weight in zip(*np.polynomial.hermite.hermgauss(10), strict=True):
        point, mass = medium.point(xs, 0.4 + width * node), Step(width * weight)
        inputs += [(point, mass), (medium.as_initial(point), mass)]
    weights = gaussian_weights(0.4, width, p / (2 * q))
    assert_agree(respond(ts, *inputs), sine_series(order, q, p, g, ts, xs, weights, weights))


def test_a_slab_starts_to_drain_like_a_half_line():
    ts, xs = np.geomspace(1e-8, 1e-3, 6), np.array([0.0, 1e-4, 0.01])
    slab = Medium(Memory(1.0), [Layer(1.0, 1.0)], VALUE, SLOPE)
    found = respond(ts, (slab.as_initial(slab.band(xs, 0.0, 1.0)), Step()))
    assert_agree(found, 1 - erfc(xs / np.sqrt(4 * ts[:, None])))


def test_cases_do_not_depend_on_their_count():
    few, many = cases("layers", 2), cases("layers", 7)
    assert [case.label for case in few] == [case.label for case in many[:2]]
    assert [case.rtol for case in many] == [*RTOLS, RTOLS[0]]
    assert few[0].answer().shape == (12, 3)
    assert [case.answer().shape for case in ORDINARY] == [(12, 1)] * 6

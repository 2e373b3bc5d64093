"""Jumps, kinks and spikes are found from the functions themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fcdr_jax as fc
from fcdr_jax._solve.a_priori_mesh import Features
from fcdr_jax._solve.choices import Choices
from fcdr_jax._solve.request import make_request

pytestmark = pytest.mark.core

A, B = 0.3, 0.3000001
TABLE = np.array([0.1, A, B, 0.9])


def survey_of(function):
    problem = fc.Problem(order=0.5, left=fc.Dirichlet(function))
    return Features(make_request(problem, Choices(rtol=1e-6)), jnp.ones(()))


FORMS = {
    "comparisons": (lambda t, a: (t > a) & (t <= a + (B - A)), [A, B]),
    "offset": (lambda t, a: 273.15 + t > 273.15 + a, [A]),
    "distance": (lambda t, a: abs(t - a) < 1e-9, [A - 1e-9, A, A + 1e-9]),
    "parabola": (lambda t, a: (t - a) ** 2 < 1e-14, [A - 1e-7, A + 1e-7]),
    "heaviside": (lambda t, a: jnp.heaviside(t - a, 0.5), [A]),
    "relu": (lambda t, a: jax.nn.relu(t - a), [A]),
    "clip": (lambda t, a: jnp.clip(t - a, 0, 0.2), [A, 0.5]),
    "remainder": (lambda t, a: (t - a + 2) % 0.5 < 0.1, [A, 0.4, 0.8, 0.9]),
    "floor": (lambda t, a: jnp.floor(2 * (t - a)), [A, 0.8]),
    "index": (lambda t, a: jnp.asarray(TABLE)[(2 * (t - a) + 1).astype(int)], [A, 0.8]),
    "square wave": (lambda t, a: jnp.sign(jnp.sin(4 * np.pi * (t - a))), [0.05, A, 0.55, 0.8]),
    "searchsorted": (lambda t, a: jnp.searchsorted(TABLE + (a - A), t), TABLE),
    "nearest": (lambda t, a: jnp.argmin((t - a - jnp.array([-0.1, 0.1])) ** 4), [A]),
    "series": (lambda t, a: fc.Series(TABLE + (a - A), TABLE**2)(t), TABLE),
    "held series": (lambda t, a: fc.Series(TABLE + (a - A), TABLE, hold=True)(t), TABLE),
    "cond in a loop": (
        lambda t, a: lax.fori_loop(
            0, 2, lambda k, s: lax.cond(t > a + k / 2, jnp.cos, jnp.sin, s), 0.0
        ),
        [A, 0.8],
    ),
    "steep tanh": (lambda t, a: jnp.tanh((t - a) / 1e-6), [A - 18e-6, A, A + 18e-6]),
    "narrow Gaussian": (lambda t, a: jnp.exp(-((t - a) ** 2) / 1e-14), [A - 6e-7, A + 6e-7]),
    "gentle": (lambda t, a: jnp.tanh(50 * (t - a)) + jnp.exp(-100 * t), []),
}


@pytest.mark.parametrize("form", FORMS)
def test_breaks_are_found_and_move_with_their_numbers(form):
    function, expected = FORMS[form]

    def knots(a):
        survey = survey_of(lambda t: function(t, a))
        return survey.moving_times(survey.times(room=5)).knots

    found, speeds = jax.jit(lambda a: jax.jvp(knots, (a,), (1.0,)))(A)
    count = len(expected)
    np.testing.assert_allclose(found, [0, *expected, *[1] * (6 - count)], rtol=1e-12)
    # A smooth function has its own derivative, and its breaks stay.
    speed = form not in ("steep tanh", "narrow Gaussian")
    np.testing.assert_allclose(speeds, [0, *[speed] * count, *[0] * (6 - count)], atol=1e-9)


def test_more_breaks_than_room_are_reported():
    survey = survey_of(lambda t: jnp.floor(10 * t))
    assert [bool(survey.times(room).overflowed) for room in (8, 9)] == [True, False]


def test_a_faint_spike_on_a_background_limits_the_step_only_near_it():
    survey = survey_of(lambda t: jnp.sin(t) + 1e-5 / (1 + ((t - 0.6) / 5e-4) ** 4))
    roughness = survey.roughness_in_t(survey.times(room=5), 1e-6)
    assert roughness.longest_step(0.599) < 2e-3
    assert 0.4 < roughness.longest_step(0.0) < 0.6
    assert roughness.longest_step(0.8) == np.inf


def test_jumps_that_meet_have_a_speed_only_if_they_move_as_one():
    def knot(numbers, second):
        survey = survey_of(lambda t: (t < numbers[0]) + 3.0 * (t > numbers[second]))
        return survey.moving_times(survey.times(room=2)).knots[1]

    assert np.isnan(jax.jit(jax.grad(knot), static_argnums=1)([0.5, 0.5], 1)[0])
    assert jax.jit(jax.grad(knot), static_argnums=1)([0.5, 0.5], 0)[0] == pytest.approx(1)


def test_a_pulse_whose_time_depends_on_x_is_found_at_each_time():
    problem = fc.Problem(order=1, source=lambda x, t: abs(t - jnp.where(x < 0.8, 0.2, 0.7)) < 1e-5)
    found = Features(make_request(problem, Choices()), jnp.ones(())).times(room=6).knots[1:-1]
    for time in (0.2 - 1e-5, 0.2 + 1e-5, 0.7 - 1e-5, 0.7 + 1e-5):
        assert abs(found - time).min() < 1e-15


@pytest.mark.long
def test_functions_without_a_forward_derivative_can_still_be_traced():
    def called_back(t):
        return jax.pure_callback(
            np.cos, jax.ShapeDtypeStruct((), float), t, vmap_method="expand_dims"
        )

    @jax.custom_vjp
    def scaled(a, x):
        return a * x

    scaled.defvjp(lambda a, x: (a * x, (a, x)), lambda kept, bar: (bar * kept[1], bar * kept[0]))

    def total(a, **grid):
        problem = fc.Problem(
            order=0.5,
            reaction=lambda x, t: jnp.exp(-called_back(t)) + (4 * t).astype(int) ** 2,
            source=lambda x, t: jnp.where(
                x < 0.5, scaled(a, x), jnp.maximum(a * called_back(t), 0.3)
            ),
        )
        return fc.solve(problem, ts=[1.0], **grid).u.sum()

    for grid in ({}, {"nx": 8, "nt": 8}):
        lowered = jax.jit(jax.grad(lambda a, grid=grid: total(a, **grid))).lower(1.0)
        assert lowered.out_info.shape == ()

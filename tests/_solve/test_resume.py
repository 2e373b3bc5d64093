"""Solves that go on from a state, against closed forms and one whole solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from references import decay
from scipy.special import erfc

import fcdr_jax as fc


def sine(height):
    def shape(x, t=0.0):
        return jnp.sin(jnp.pi * x)

    return fc.Problem(order=0.6, initial=shape, source=lambda x, t: height * shape(x), t_final=9.0)


def test_ten_spans_with_changing_data_carry_the_whole_memory():
    heights, ends = np.cos(np.arange(10.0)), np.arange(1, 11) / 10
    observe = {"mass": fc.Integral(), "left": fc.Outflow("left", integrated=1.0)}
    state, found = None, []
    for height, end in zip(heights, ends, strict=True):
        problem = sine(height).replace(initial=7.0) if found else sine(height)
        ts = [end - 0.1, end]
        solution = fc.solve(
            problem, ts=ts, xs=[0.5], observe=observe, keep_state=True, resume=state
        )
        assert solution.ok
        state = solution.state
        found.append([solution.u[:, 0], *solution.observed.values()])

    ages = np.maximum(np.r_[0, ends][:, None] - (ends - 0.1), 0)
    steps = np.diff(heights, prepend=0) / np.pi**2
    u = decay(0.6, ages[:, 0]) + (1 - decay(0.6, ages)) @ steps
    integral = ages * mittag_leffler(-(np.pi**2) * ages**0.6, 0.6, 2.0).real
    expected = u, np.pi * (integral[:, 0] + (ages - integral) @ steps), 2 / np.pi * u
    for own, values in zip(np.swapaxes(found, 0, 1), expected, strict=True):
        np.testing.assert_allclose(own, np.c_[values[:-1], values[1:]], rtol=0, atol=1e-7)


def relaxing(order, rate, height):
    return fc.Problem(order=order, domain=(), initial=1.0, reaction=rate, source=height, t_final=3)


@pytest.mark.long
@pytest.mark.core
def test_in_a_scan_each_member_has_the_derivatives_of_the_whole_past():
    def last(rate, heights, ends):
        def span(state, given):
            solution = fc.solve(
                relaxing(0.6, rate, given[0]), ts=given[1][None], keep_state=True, resume=state
            )
            return solution.state, solution.u[0]

        start = fc.solve(relaxing(0.6, rate, 0.0), ts=[0.0], keep_state=True).state
        return jax.lax.scan(span, start, (heights, ends))[1][-1]

    def truth(rate, heights, ends):
        left = mittag_leffler(-rate * (ends[-1] - np.r_[0, ends[:-1]]) ** 0.6, 0.6, 1.0).real
        return left[0] + (1 - left) @ np.diff(heights, prepend=0) / rate

    rates, given = np.array([0.5, 20.0]), np.array([[1.0, -2.0, 0.5], [0.4, 1.5, 2.0]])
    each = jax.vmap(jax.value_and_grad(last, (0, 1, 2)), (0, None, None))
    values, slopes = jax.jit(each)(rates, *given)
    for rate, value, found in zip(rates, values, np.column_stack(slopes), strict=True):
        at, steps = np.r_[rate, given.ravel()], 1e-6 * np.eye(7)
        sides = np.array([[truth(p[0], p[1:4], p[4:]) for p in at + s * steps] for s in (1, -1)])
        assert value == pytest.approx(truth(rate, *given), rel=1e-6)
        np.testing.assert_allclose(found, (sides[0] - sides[1]) / 2e-6, atol=2e-5)


WALLS = {"left": fc.Flux(), "right": fc.Flux()}
KINDS = {
    "front": fc.Problem(
        order=0.9,
        diffusion=1e-3,
        initial=lambda x: x < 0.1,
        nonlinear=lambda u, x, t: 20 * u * (1 - u),
        **WALLS,
    ),
    "layered sphere": fc.Problem(
        order=lambda x: jnp.where(x < 0.6, 0.5, 0.8),
        geometry="sphere",
        diffusion=0.1,
        initial=lambda x: x < 0.6,
        tempering=0.5,
        exchange=fc.Exchange([3.0], [0.5]),
    ),
    "wave and point": fc.System(
        {
            "a": fc.Problem(order=1.6, initial_rate=lambda x: jnp.sin(jnp.pi * x)),
            "b": fc.Problem(order=0.7, diffusion=0.01, initial=fc.Point(0.3)),
        },
        lambda u, x, t: {"b": u["a"]},
    ),
    "box": fc.Problem(
        order=1.0,
        domain=((0, 1), (0, 1)),
        diffusion=0.1,
        initial=lambda x, y: jnp.sin(jnp.pi * x) * jnp.cos(2 * jnp.pi * y),
        bottom=fc.Periodic(),
        top=fc.Periodic(),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_spans_from_time_zero_on_agree_with_one_solve(kind):
    problem, state, choices = KINDS[kind], None, {"rtol": 1e-5}
    if kind == "box":
        choices |= {"grid": fc.Elements(2), "points": [(0.3, 0.1), (0.5, 0.9)]}
    whole = fc.solve(problem, ts=[0.0, 1.0], **choices)
    for ts in ([0.0], [0.0, 0.2], [0.5], [1.0]):
        solution = fc.solve(problem, ts=ts, keep_state=True, resume=state, **choices)
        state = solution.state
        assert solution.ok
        for own, expected in zip(*map(jax.tree.leaves, (solution.u, whole.u)), strict=True):
            if ts[0] in (0, 1):
                level = expected[int(ts[0])]
                np.testing.assert_allclose(own[0], level, rtol=0, atol=1e-5 * abs(level).max())


@pytest.mark.long
def test_a_far_final_time_and_a_record_of_one_span_do_no_harm():
    problem = relaxing(0.5, 1.0, fc.Samples([0.0, 0.0], t=[0.0, 1.0])).replace(t_final=1e9)
    solution = fc.solve(problem, ts=[1.0], rtol=1e-9, keep_state=True)
    assert solution.u[0] == pytest.approx(np.e * erfc(1), rel=1e-9)


@pytest.fixture(scope="module")
def state():
    return fc.solve(relaxing(0.6, 1.0, 0.0), ts=[1.0], keep_state=True).state


@pytest.mark.parametrize(
    ("changes", "choices", "words"),
    [
        ({"domain": (0, 1)}, {}, "differ in their number of axes"),
        ({"tempering": 1.0}, {}, "differ in their tempering"),
        ({"initial_rate": 0.0}, {}, "initial_rate"),
        ({"exchange": fc.Exchange([1], [1])}, {}, "zones in exchange"),
        ({}, {"ts": [0.5, 2.0]}, "the time of resume"),
        ({}, {"nt": 8}, "leave out nx, nt"),
        ({}, {"resume": 1.0}, "keep_state=True"),
    ],
)
def test_what_cannot_go_on_is_refused_by_name(state, changes, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(relaxing(0.6, 1.0, 0.0).replace(**changes), **({"resume": state} | choices))


def test_under_jit_an_unlike_or_doubtful_state_gives_a_status(state):
    def status(tempering, earlier, end):
        problem = relaxing(0.6, 1.0, 0.0).replace(tempering=tempering, t_final=end)
        resume = jax.tree.map(lambda a: earlier if a.dtype == np.int32 else a, state)
        return fc.solve(problem, ts=[end], resume=resume).status

    earlier = np.array([0, 0, fc.Status.INACCURATE, fc.Status.NOT_FINITE, 0], np.int32)
    found = jax.jit(jax.vmap(status))(np.eye(5)[1], earlier, np.array([2, 2, 2, 2, 1e6]))
    names = [fc.Status(code).name for code in found.tolist()]
    assert names == ["OK", "BAD_MEMORY", "INACCURATE", "NOT_FINITE", "BAD_TS"]

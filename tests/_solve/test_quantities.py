"""Masses, outflows, slopes and crossings, against closed forms and transforms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from references import decay, invert, orders_between
from scipy.optimize import brentq

import fcdr_jax as fc
from experiments.tolerance import __main__ as study
from experiments.tolerance.problems import cases

TS = np.array([0.0, 0.05, 0.3, 1.0])
SLAB = fc.Problem(order=0.7, left=fc.Dirichlet(1.0))
OF_SLAB = {
    "mass": fc.Integral(),
    "flow": fc.Outflow("right"),
    "uptake": fc.Outflow("left"),
    "entered": fc.Outflow("left", integrated=0.7),
    "passed": fc.Outflow("right", integrated=0.7),
    "total": fc.Outflow("right", integrated=1.0),
    "slope": fc.Slope(),
}


def slab(name, ts, order=0.7):
    def transform(z):
        k = mpmath.sqrt(z**order)
        flow, uptake = k / mpmath.sinh(k), -k / mpmath.tanh(k)
        return {
            "mass": mpmath.tanh(k / 2) / k,
            "flow": flow,
            "uptake": uptake,
            "entered": uptake / z**order,
            "passed": flow / z**order,
            "total": flow / z,
            "slope": -k * mpmath.cosh(k / 2) / mpmath.sinh(k),
        }[name] / z

    return invert(transform, ts, digits=15)


def assert_within(found, expected, rtol):
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


@pytest.mark.parametrize(
    ("choices", "rtol"),
    [
        ({}, 1e-6),
        pytest.param({"method": fc.Radau(), "rtol": 1e-6}, 1e-6, marks=pytest.mark.long),
        ({"nx": 32, "nt": 24, "method": fc.Radau()}, 1e-4),
        ({"nx": 32, "nt": 256}, 2e-2),
    ],
    ids=["laplace", "radau", "named radau", "two-level"],
)
def test_a_slab_takes_up_what_it_holds_and_passes_on(choices, rtol):
    solution = fc.solve(SLAB, ts=TS, xs=[0.5], observe=OF_SLAB, **choices)
    observed = {name: np.ravel(values) for name, values in solution.observed.items()}
    assert solution.ok
    for name, values in observed.items():
        assert_within(values[1:], slab(name, TS[1:]), rtol)
    assert observed.pop("uptake")[0] == -np.inf
    assert all(values[0] == 0 for values in observed.values())
    assert abs(observed["mass"] + observed["entered"] + observed["passed"]).max() < 2e-6


@pytest.mark.slow
def test_on_coarse_elements_the_outflow_of_a_nonlinear_sphere_balances_its_mass():
    problem = fc.Problem(
        order=0.6,
        geometry="sphere",
        domain=(0.2, 1.0),
        diffusion=lambda r, t: 0.1 + r * t,
        flux=lambda u, u_x, r, t: u**2 / 2 - u**2 * u_x / 5,
        initial=1.0,
        left=fc.Robin(2.0, -1.0, 0.5),
        right=fc.Dirichlet(lambda t: t / 2),
    )
    observe = {side: fc.Outflow(side, integrated=0.6) for side in ("left", "right")}
    grid = {"grid": fc.Elements(2, degree=4), "nt": 12, "method": fc.Radau()}
    observed = fc.solve(problem, observe=observe | {"mass": fc.Integral()}, **grid).observed
    assert observed["right"][-1] > 1
    np.testing.assert_allclose(sum(observed.values()), 4 / 3 * np.pi * (1 - 0.2**3), rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("left", [fc.Dirichlet(), fc.Robin(1.0, -0.5), fc.Flux()], ids=repr)
def test_the_differences_give_quantities_of_fourth_order(left):
    def exact(x, t):
        return (1 + t) * jnp.exp(x)

    given = {"diffusion": lambda x, t: 1 + x**2, "velocity": lambda x, t: 1 + x, "reaction": 2.0}
    problem = fc.manufacture(fc.Problem(order=1.0, left=left, **given), exact)
    observe = {"moment": fc.Integral(lambda x: x), "mean": fc.Mean(), "slope": fc.Slope()}
    observe |= {"left": fc.Outflow("left"), "right": fc.Outflow("right")}
    expected = {
        "moment": 2,
        "mean": 2 * (np.e - 1),
        "slope": 2 * np.exp(0.3),
        "left": 0,
        "right": 0,
    }
    errors = []
    for nx in (16, 32, 64):
        found = fc.solve(problem, nx, 4, fc.Radau(), [1.0], [0.3], observe=observe).observed
        errors.append([abs(found[name].item() - value) + 1e-14 for name, value in expected.items()])
    assert ((orders_between(errors)[-1] > 3.4) | (np.array(errors[-1]) < 1e-10)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [fc.Laplace(), pytest.param(fc.Radau(), marks=pytest.mark.long)])
def test_derivatives_in_a_layer_a_region_and_the_order_of_an_integral(method):
    def quantities(numbers):
        order, cut, reach = numbers
        problem = SLAB.replace(order=order, diffusion=lambda x, t: jnp.where(x < cut, 1.0, 0.2))
        observe = {
            "held": fc.Integral(lambda x: x < reach),
            "flow": fc.Outflow("left"),
            "passed": fc.Outflow("right", integrated=order),
        }
        found = fc.solve(problem, ts=[0.0, 0.7], method=method, rtol=1e-7, observe=observe).observed
        return jnp.stack([found[name][1] for name in observe])

    def truth(order, cut, reach):
        def transforms(z):
            k, m = mpmath.sqrt(z**order), mpmath.sqrt(z**order / 0.2)
            u, flux = mpmath.sinh(m * (1 - cut)) / (0.2 * m), mpmath.cosh(m * (1 - cut))
            inlet = u * mpmath.cosh(k * cut) + flux * mpmath.sinh(k * cut) / k
            near, far = (
                u * k * mpmath.sinh(k * d) + flux * mpmath.cosh(k * d) for d in (cut, cut - reach)
            )
            return [value / (inlet * z) for value in ((near - far) / k**2, -near, z**-order)]

        return np.array(
            [mpmath.invertlaplace(lambda z, k=k: transforms(z)[k], 0.7) for k in range(3)]
        )

    at = np.array([1.0, 0.6, 0.25])
    with mpmath.workdps(25):
        steps = np.eye(3, dtype=int) * mpmath.mpf(1e-7)
        expected = [(truth(*(at + s)) - truth(*(at - s))) / 2e-7 for s in steps]
    assert_within(jax.jit(jax.jacrev(quantities))(at), np.array(expected, float).T, 1e-5)


def oscillator(level, t_final=4.0):
    """u = 300 + exp(−t/2) sin t, whose first peak is at atan 2."""
    rest = {"domain": (), "t_final": t_final, "order": 1.0}
    system = fc.System(
        {"u": fc.Problem(initial=300.0, **rest), "v": fc.Problem(initial=1.0, **rest)},
        lambda y, t: {"u": y["v"], "v": -y["v"] - 1.25 * (y["u"] - 300)},
    )
    observe = {"at": fc.Crossing((), 300 + level, part="u"), "mean": fc.Mean(part="u")}
    return fc.solve(system, ts=[0.1], observe=observe)


def swing(t):
    return np.exp(-t / 2) * np.sin(t)


PEAK = np.arctan(2)


@pytest.mark.parametrize(
    ("level", "between"),
    [(0.3, (0, PEAK)), (swing(PEAK) - 1e-4, (0, PEAK)), (-0.05, (3, 4)), (0.0, (0, 1))],
)
def test_a_crossing_is_the_first_and_may_come_after_the_last_output(level, between):
    solution = oscillator(level)
    assert solution.ok
    expected = brentq(lambda t: swing(t) - level, *between, xtol=1e-14)
    assert solution.observed["at"] == pytest.approx(expected, rel=1e-6)


def test_a_level_that_is_missed_or_grazed_is_said_to_be_and_spoils_nothing():
    missed = oscillator(swing(PEAK) + 1e-4)
    with pytest.warns(fc.AccuracyWarning, match="grazes"):
        grazed = oscillator(swing(PEAK))
    assert missed.observed["at"] == np.inf
    assert np.isnan(grazed.observed["at"])
    for solution in (missed, grazed):
        assert solution.ok
        assert solution.observed["mean"][0] == pytest.approx(300 + swing(0.1), rel=1e-6)


@pytest.mark.long
@pytest.mark.core
@pytest.mark.parametrize("grid", [{}, {"nt": 32, "method": fc.Radau()}], ids=["tolerance", "named"])
def test_each_member_has_the_derivatives_of_its_own_crossing(grid):
    def halved(rate, level):
        problem = fc.Problem(order=1.0, domain=(), initial=1.0, reaction=rate, t_final=2.0)
        observe = {"at": fc.Crossing(fc.Mean(), level)}
        return fc.solve(problem, ts=[0.1], observe=observe, **grid).observed["at"]

    rates, levels = np.array([1.0, 5.0, 0.1]), np.array([0.5, 0.3, 0.5])
    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(halved, (0, 1))))(rates, levels)
    expected = -np.log(levels) / rates
    np.testing.assert_allclose(times, [*expected[:2], np.inf], rtol=1e-5)
    np.testing.assert_allclose(slopes[0], [*(-expected / rates)[:2], 0], rtol=1e-3)
    np.testing.assert_allclose(slopes[1], [*(-1 / (levels * rates))[:2], 0], rtol=1e-3)


@pytest.mark.long
def test_a_member_that_stops_just_short_of_a_blow_up_keeps_its_gradient():
    def ignition(rate, level):
        problem = fc.Problem(
            order=1.0, domain=(), initial=1.0, t_final=1e8, nonlinear=lambda u, t: rate * u**2
        )
        return fc.solve(problem, ts=[0.1], observe={"at": fc.Crossing((), level)}).observed["at"]

    levels = np.array([1e3, 2e4])
    found = jax.vmap(jax.grad(ignition), (None, 0))(1.0, levels)
    np.testing.assert_allclose(found, 1 / levels - 1, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("order", [0.7, 1.0])
def test_an_outflow_that_starts_infinite_or_jumps_later_is_watched_through_the_jump(order):
    time = brentq(lambda t: slab("uptake", [t], order)[0] + 2, 1e-3, 1, xtol=1e-12)
    observe = {"slowed": fc.Crossing(fc.Outflow("left"), -2.0)}
    observe["reversed"] = fc.Crossing(fc.Outflow("left"), 50.0)
    problem = SLAB.replace(order=order, left=fc.Dirichlet(lambda t: jnp.where(t < 0.6, 1.0, 0.0)))
    solution = fc.solve(problem, ts=[1.0], observe=observe)
    assert solution.ok
    assert solution.observed["slowed"] == pytest.approx(time, rel=1e-6)
    assert solution.observed["reversed"] == pytest.approx(0.6, rel=1e-6)


@pytest.mark.parametrize(
    "grid", [{"nx": 32}, pytest.param({}, marks=pytest.mark.long)], ids=["named", "tolerance"]
)
def test_a_ramp_has_no_outflow_at_first_and_a_jump_an_infinite_one(grid):
    problem = SLAB.replace(left=fc.Dirichlet(lambda t: t), right=fc.Dirichlet(1.0))
    observe = {side: fc.Outflow(side) for side in ("left", "right")}
    observe["slowed"] = fc.Crossing(fc.Outflow("right"), -2.0)
    found = fc.solve(problem, ts=[0.0], observe=observe, **grid).observed

    def outflow(z):
        k = mpmath.sqrt(z**0.7)
        return k / mpmath.sinh(k) / z**2 - k / mpmath.tanh(k) / z

    assert (found["left"], found["right"]) == (pytest.approx(0), -np.inf)
    assert invert(outflow, [float(found["slowed"])], 15) == pytest.approx(
        -2, rel=0.02 if grid else 1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("distance", [0, 1e-3, 1e-2])
def test_a_sensor_on_or_beside_a_point_release(distance):
    problem = fc.Problem(order=1.0, initial=fc.Point(0.0), domain=(-3, 3), t_final=0.1)
    solution = fc.solve(problem, ts=[0.1], rtol=1e-4, observe={"at": fc.Crossing(distance, 2.0)})
    ends = (1e-12, distance**2 / 2) if distance else (1e-3, 0.1)
    time = brentq(
        lambda t: np.exp(-(distance**2) / (4 * t)) / np.sqrt(4 * np.pi * t) - 2, *ends, xtol=1e-18
    )
    assert solution.ok
    assert solution.observed["at"] == pytest.approx(time, rel=1e-4)


def test_quantities_that_vanish_meet_the_tolerance():
    problem = fc.Problem(
        order=0.6, initial=lambda x: jnp.cos(jnp.pi * x), left=fc.Flux(), right=fc.Neumann()
    )
    observe = {"mass": fc.Integral(), "left": fc.Outflow("left"), "slope": fc.Slope()}
    solution = fc.solve(problem, ts=TS, xs=[0.25], observe=observe)
    assert (solution.ok, solution.method) == (True, "laplace")
    assert abs(solution.observed["mass"]).max() < 1e-12
    assert (solution.observed["left"] == 0).all()
    assert_within(solution.observed["slope"][:, 0], -np.pi / np.sqrt(2) * decay(0.6, TS), 1e-6)


@pytest.mark.parametrize(
    "grid", [{"nt": 4}, pytest.param({}, marks=pytest.mark.long)], ids=["named", "tolerance"]
)
def test_a_mean_over_nothing_is_not_ok(grid):
    problem = fc.Problem(order=0.5, domain=(), initial=1.0)
    with pytest.warns(fc.AccuracyWarning, match="weight of a Mean"):
        solution = fc.solve(problem, ts=[1.0], observe={"mean": fc.Mean(0.0)}, **grid)
    assert solution.status == fc.Status.NOT_FINITE


@pytest.mark.long
def test_sides_that_meet_in_held_corners_each_get_their_own_flux():
    def exact(r, y, t):
        return (1 + t) * jnp.exp(y) * (2 + r**2)

    problem = fc.Problem(
        order=1.0,
        geometry="cylinder",
        domain=((0.5, 1.0), (0.0, 1.0)),
        velocity=(0.0, 3.0),
        left=fc.Neumann(),
    )
    observe = {side: fc.Outflow(side) for side in ("left", "right", "bottom", "top")}
    grid = {"grid": fc.Elements(1, degree=10), "nt": 2, "method": fc.Radau()}
    found = fc.solve(fc.manufacture(problem, exact), ts=[0.0, 1.0], observe=observe, **grid)
    ring = 2 * np.pi * (0.75 + (1 - 0.5**4) / 4)
    expected = {"left": np.pi * (np.e - 1), "right": -4 * np.pi * (np.e - 1)}
    for side, flow in (expected | {"bottom": -2 * ring, "top": 2 * np.e * ring}).items():
        np.testing.assert_allclose(found.observed[side], [flow, 2 * flow], rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("family", ["permeation", "coated_sphere", "arrival", "front"])
def test_a_part_of_the_study(family):
    for case in cases(family, 4):
        outcome = study.outcome(family, case)
        assert outcome.ok
        assert outcome.multiple <= 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: [fc.Mean()], "must be a dict"),
        (lambda: {"a": fc.Mean}, "must be Integral"),
        (lambda: {"a": fc.Outflow("rihgt")}, "did you mean 'right'"),
        (lambda: {"a": fc.Outflow("top")}, "no such side"),
        (lambda: {"a": fc.Outflow("left", -1)}, r"lie in \[0, 2\]"),
        (lambda: {"a": fc.Slope("y")}, "this domain lacks"),
        (lambda: {"a": fc.Mean(part="b")}, "no System"),
        (lambda: {"a": fc.Integral(lambda x, t: x)}, r"weight of a cannot be evaluated as f\(x\)"),
        (lambda: {"a": fc.Crossing(1.5, 0.1)}, "place of a"),
        (lambda: {"a": fc.Crossing((0.5, 0.5), 0.1)}, "place of a"),
        (lambda: {"a": fc.Crossing(fc.Slope(), 0.1)}, "cannot watch a Slope"),
        (lambda: {"a": fc.Crossing(0.5, np.nan)}, "NaN"),
    ],
)
def test_a_quantity_that_cannot_be_is_refused_by_name(make, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(SLAB, observe=make())

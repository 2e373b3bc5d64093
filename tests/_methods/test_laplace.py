"""The Laplace method, and the choice of it, against answers from outside the package."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from references import decay, half_line
from scipy.special import erfc, erfcx

import fcdr_jax as fc
from experiments.tolerance.inversion import Polyline, Pulse, Step, respond
from experiments.tolerance.transforms import VALUE, Layer, Medium, Memory, Wall
from fcdr_jax._analysis.forms import factors, form_of
from fcdr_jax._analytic.inversion import Region
from fcdr_jax._jax.staging import stage

LAPLACE = fc.Laplace()


def sine(order, **fields):
    return fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x), **fields)


def assert_meets(solution, truth, rtol):
    assert np.all(solution.ok)
    assert abs(solution.u - truth).max() < min(3 * np.max(solution.error), rtol * abs(truth).max())


@pytest.mark.parametrize("opening", [np.pi / 2, 0.5, 0.08])
@pytest.mark.parametrize("decades", [0, 1, 9])
def test_a_hyperbola_gains_the_digits_that_it_was_made_for(opening, decades):
    t = np.geomspace(10.0**-decades, 1, 40)
    region = Region(*map(jnp.asarray, (2.0, opening, 0.0, t[0], 1.0)))
    for folds in (10.0, 20.0, 28.0):
        contour = region.hyperbola(jnp.asarray(folds), np.inf)
        z, weights = map(np.asarray, contour.points(np.arange(8192)))
        found = (np.exp(np.outer(t, z)) @ (weights / (z - 2))).real
        np.testing.assert_allclose(found, np.exp(2 * t), rtol=10 * np.exp(-folds))


def test_a_front_is_right_to_ten_digits_up_to_peclet_2000_and_over_twelve_decades():
    xs = np.array([0.0, 0.3, 0.6])

    def front(order, q, ts):
        ends = {"left": fc.Dirichlet(1.0), "right": fc.Neumann()}
        problem = fc.Problem(order=order, diffusion=q, velocity=1.0, t_final=ts.max(), **ends)
        return fc.solve(problem, ts=ts, xs=xs, method=LAPLACE, rtol=1e-10, grid=fc.Elements(64))

    q, t = 1 / 2000, np.linspace(0.25, 0.7, 10)[:, None]
    ahead, mirrored = (xs - t) / np.sqrt(4 * q * t), (xs + t) / np.sqrt(4 * q * t)
    ogata_banks = (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(mirrored)) / 2
    assert_meets(front(1.0, q, t[:, 0]), ogata_banks, 1e-10)

    ts = np.geomspace(1e-6, 1e6, 10)
    truth = np.stack([np.ones(10), *(half_line(ts, x, 1, 0.01, order=0.4) for x in xs[1:])], 1)
    assert_meets(front(0.4, 0.01, ts), truth, 1e-10)


@pytest.mark.slow
def test_a_noisy_series_a_pulse_and_a_leaky_wall_under_a_tempered_memory():
    rng = np.random.default_rng(0)
    record = Polyline(np.sort(rng.uniform(0, 2, 30)), rng.normal(size=30))
    memory, layer = Memory(0.6, 0.3, 2.0, 0.5), Layer(1.0, 0.4, 1.5, 0.2)
    problem = fc.Problem(
        **memory._asdict(),
        diffusion=0.4,
        velocity=1.5,
        reaction=0.2,
        initial=0.7,
        source=lambda x, t: jnp.where((x > 0.2) & (t > 1) & (x < 0.5) & (t < 1.001), 900.0, 0.0),
        left=fc.Dirichlet(fc.Series(record.times, record.values)),
        right=fc.Robin(3.0, 1.0),
        t_final=2.5,
    )
    ts, xs = np.array([2.5, 0.3, 1.0005, 1.4]), np.array([0.1, 0.4, 1.0])
    medium = Medium(memory, [layer], VALUE, Wall(3.0, 1.0))
    inputs = [
        (medium.inlet(xs), record),
        (medium.band(xs, 0.2, 0.5), Pulse(900.0, 1.0, 0.001)),
        (medium.as_initial(medium.band(xs, 0.0, 1.0)), Step(0.7)),
    ]
    solution = fc.solve(problem, ts=ts, xs=xs, rtol=1e-10)
    assert solution.method == "laplace"
    assert_meets(solution, respond(ts, *inputs), 1e-10)


@pytest.mark.slow
def test_a_batch_of_orders_and_its_derivatives_with_a_bad_member():
    def middle(order, height):
        problem = fc.Problem(order=order, initial=lambda x: height * jnp.sin(jnp.pi * x))
        solution = fc.solve(problem, ts=[1.0], xs=[0.5], method=LAPLACE, rtol=1e-8)
        return solution.u[0, 0], solution

    orders = np.r_[np.linspace(0.05, 1, 12), 1.5]
    batched = jax.vmap(jax.grad(middle, (0, 1), has_aux=True), (0, None))
    (in_order, in_height), runs = jax.jit(batched)(orders, 2.0)
    truth = np.array([decay(order, 1.0) for order in orders[:-1]])
    assert runs.status.tolist() == [0] * 12 + [fc.Status.BAD_ORDER]
    assert set(runs.method) == {"laplace"}
    np.testing.assert_allclose(runs.u[:-1, 0, 0], 2 * truth, rtol=1e-8)
    np.testing.assert_allclose(in_height, [*truth, 0], rtol=1e-7)

    def slope(order):
        def transform(z):
            return mpmath.pi**2 * mpmath.log(z) * z ** (order - 1) / (z**order + mpmath.pi**2) ** 2

        return 2 * float(mpmath.invertlaplace(transform, 1, method="talbot"))

    np.testing.assert_allclose(in_order, [*map(slope, orders[:-1]), 0], rtol=1e-6)


@pytest.mark.long
def test_radau_takes_the_members_that_have_faded_beyond_the_reach_of_an_inversion():
    def middle(q, order, end, **choices):
        problem = sine(order, diffusion=q, t_final=end)
        solution = fc.solve(problem, ts=[end], xs=[0.5], rtol=1e-4, **choices)
        return solution.u[0, 0], solution

    # The last has fallen to 1e-17 of its start.
    orders, ends = np.array([0.9, 1.0, 1.0]), np.array([1e-9, 0.1, 4.0])
    slopes, runs = jax.jit(jax.vmap(jax.grad(middle, has_aux=True), (None, 0, 0)))(
        1.0, orders, ends
    )
    truth = np.r_[decay(0.9, 1e-9), np.exp(-(np.pi**2) * ends[1:])]
    assert runs.method.tolist() == ["laplace", "laplace", "radau"]
    assert runs.ok.all()
    np.testing.assert_allclose(runs.u[:, 0, 0], truth, rtol=1e-4)
    np.testing.assert_allclose(slopes[1:], -(np.pi**2) * ends[1:] * truth[1:], rtol=1e-3)
    with pytest.warns(fc.AccuracyWarning, match="not met.*leave out the method"):
        assert not middle(1.0, 1.0, 4.0, method=LAPLACE, grid=fc.Elements(4))[1].ok


@pytest.mark.slow
def test_the_quick_attempt_leaves_what_its_elements_could_miss():
    def spiked(m):
        def initial(x):
            return 1 + m["height"] / (1 + ((x - 0.4321) / 2e-3) ** 4)

        closed = {"left": fc.Neumann(), "right": fc.Neumann(), "t_final": 3.0}
        return fc.Problem(order=1, initial=initial, reaction=m["g"], **closed)

    members = {"height": np.array([0.0, 1.0, 0.0]), "g": np.array([0.0, 0.0, -9.0])}
    runs = fc.sweep(spiked, members, ts=[3.0], xs=[0.9], rtol=1e-3, method=LAPLACE)
    truth = [1, 1 + 2e-3 * np.pi / 2**0.5, np.exp(27)]
    np.testing.assert_allclose(runs.u[:, 0, 0], truth, rtol=1e-4)


RECORD = fc.Series([0.0, 0.4, 1.0], [1.0, -2.0, 3.0])
WELLS = np.array([0.2, 0.5, 0.7])


@pytest.mark.core
@pytest.mark.parametrize(
    "source",
    [
        lambda x, t: t,
        lambda x, t: RECORD(t) * jnp.sin(x) - x / 3,
        lambda x, t: fc.Series(RECORD.t, RECORD.values, hold=True)(t) ** 2 / (1 + x),
        lambda x, t: jnp.where(x < 0.5, jnp.sqrt(0.5 - x), jnp.sqrt(x - 0.5) * t),
        lambda x, t: jnp.where(t % 0.3 < 0.1, jnp.exp(x), x * t),
        lambda x, t: jnp.where((x < 0.3) | ~(jnp.sin(9 * t) > 0), 1.0, -2.0),
        lambda x, t: jnp.sum((t > WELLS) * jnp.exp(-((x - WELLS) ** 2))),
        lambda x, t: jnp.clip(3 * t - 1, 0, 1) * jnp.heaviside(x - 0.5, 0.0) + jnp.floor(4 * t),
    ],
)
def test_steps_and_ramps_are_recognised_and_split_into_products(source):
    staged = stage(lambda x, t: jnp.asarray(source(x, t), float), (), ())
    assert form_of(staged)[:2] == (True, True)
    x, t = np.random.default_rng(1).uniform(size=(2, 40))
    # Each factor must do without the other's variable.
    in_x = jax.vmap(lambda x: factors(staged, x, jnp.zeros(())).in_x)(x)
    in_t = jax.vmap(lambda t: factors(staged, jnp.zeros(()), t).in_t)(t)
    np.testing.assert_allclose((in_x * in_t).sum(1), jax.vmap(source)(x, t), atol=1e-14)


@pytest.mark.parametrize(
    ("fields", "choices", "words"),
    [
        ({"nonlinear": lambda u, x, t: -u}, {}, "nonlinear; leave out the method"),
        ({"velocity": lambda x, t: t > 0.5}, {}, "varies in time"),
        ({"right": fc.Robin(lambda t: t, 1.0)}, {}, "varies in time"),
        ({"left": fc.Dirichlet(jnp.sin)}, {}, "left is not made of steps"),
        ({"left": fc.Flux(lambda t: t * RECORD(t))}, {}, "left is not made of steps"),
        ({"source": fc.Point(0.5, lambda t: 1 / (1 + t))}, {}, "source is not made of steps"),
        ({"source": lambda x, t: jnp.interp(t, WELLS, WELLS, period=0.9)}, {}, "not made of steps"),
        ({"source": lambda x, t: x < t}, {}, "function of x times one of t"),
        ({"source": lambda x, t: jnp.maximum(x, t)}, {}, "function of x times one of t"),
        ({"diffusion": lambda x, t: 1 + x - x.mean()}, {}, "all the nodes"),
        ({}, {"nt": 8}, "always solves to a tolerance"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(fields, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(order=0.5, **fields), method=LAPLACE, **choices)

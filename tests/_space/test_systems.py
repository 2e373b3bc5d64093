"""Systems and ordinary equations, against matrix functions and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import pi
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import fcdr_jax as fc

TS = np.geomspace(1e-3, 1, 5)


def evolved(matrix, start, order, ts):
    """Return E_order(matrix t^order) start, as [part, time]."""
    rates, vectors = np.linalg.eig(np.asarray(matrix))
    arguments = np.multiply.outer(rates, np.asarray(ts) ** order).astype(complex)
    modes = mittag_leffler(arguments.ravel(), order, 1.0).reshape(arguments.shape)
    return (vectors @ (np.linalg.solve(vectors, start)[:, None] * modes)).real


def assert_within(solution, exact, rtol):
    assert solution.ok
    for name, values in exact.items():
        assert abs(solution.u[name] - values).max() <= rtol * abs(values).max(), name


def linear_pair(matrix, start, order):
    parts = {n: fc.Problem(order=order, domain=(), initial=start[k]) for k, n in enumerate("ab")}
    return fc.System(
        parts, lambda u, t: dict(zip("ab", matrix @ jnp.array([u["a"], u["b"]]), strict=True))
    )


@pytest.mark.parametrize(
    ("matrix", "start", "order"),
    [
        ([[-2, 0], [2e-12, -1]], [1, 0], 0.6),  # a daughter twelve decades below its parent
        ([[998e3, 1998e3], [-999e3 - 1, -1999e3 - 1]], [1, 0], 0.9),  # stiff, with a gain
        ([[0, 30], [-30, 0]], [1, 0], 1.0),
        ([[0, 30], [30, 0]], [1e-9, 0], 1.0),  # growth that neither part has alone
        ([[-1, 1e6], [0, -5]], [1, 0], 0.3),  # a part that stays zero
    ],
)
def test_ordinary_systems_meet_the_tolerance_part_by_part(matrix, start, order):
    matrix, start = np.array(matrix, float), np.array(start, float)
    solution = fc.solve(linear_pair(matrix, start, order), ts=TS, rtol=1e-7)
    assert solution.x is None
    assert_within(solution, dict(zip("ab", evolved(matrix, start, order, TS), strict=True)), 1e-7)


@pytest.mark.slow
def test_robertsons_stiff_kinetics_and_their_derivative():
    ts = np.geomspace(1e-4, 1e5, 7)

    def rates(k, a, b, c):
        return [-k * a + 1e4 * b * c, k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    def solved(k):
        parts = {
            n: fc.Problem(order=1.0, domain=(), t_final=1e5, initial=float(n == "a")) for n in "abc"
        }
        system = fc.System(parts, lambda u, t: dict(zip("abc", rates(k, **u), strict=True)))
        solution = fc.solve(system, ts=ts, rtol=1e-7)
        return solution.u["c"][4], solution

    def reference(k):
        options = {"method": "Radau", "rtol": 1e-11, "atol": 1e-16, "t_eval": ts}
        return solve_ivp(lambda t, y: rates(k, *y), (0, 1e5), [1, 0, 0], **options).y

    (_, solution), slope = jax.jit(jax.value_and_grad(solved, has_aux=True))(0.04)
    assert_within(solution, dict(zip("abc", reference(0.04), strict=True)), 1e-7)
    np.testing.assert_allclose(sum(solution.u.values()), 1.0, rtol=1e-9)
    assert slope == pytest.approx((reference(0.04001) - reference(0.03999))[2, 4] / 2e-5, rel=1e-5)


def exchange(rate, order, **fields):
    mobile = fc.Problem(order=order, **fields)
    return fc.System(
        {"mobile": mobile, "still": mobile.replace(diffusion=0.0, initial=0.0)},
        lambda u, *_: {
            "mobile": rate * (u["still"] - u["mobile"]),
            "still": rate * (u["mobile"] - u["still"]),
        },
    )


def exchanged(rate, loss, order, ts, profile):
    amplitudes = evolved([[-rate - loss, rate], [rate, -rate]], [1.0, 0.0], order, ts)
    return dict(zip(("mobile", "still"), np.multiply.outer(amplitudes, profile), strict=True))


def test_a_stiff_exchange_takes_long_steps_and_keeps_its_mass():
    rates, xs = np.array([1.0, 1e3, 1e8]), np.linspace(0, 1, 9)
    closed = {"left": fc.Flux(0.0), "right": fc.Flux(0.0), "initial": lambda x: 1 + jnp.cos(pi * x)}
    runs = fc.sweep(
        lambda rate: exchange(rate, 0.7, **closed),
        rates,
        nt=24,
        method=fc.Radau(),
        grid=fc.Elements(2),
        ts=[1.0],
        xs=xs,
    )
    assert runs.ok.all()
    for k, rate in enumerate(rates):
        level, wave = (
            exchanged(rate, 0.0, 0.7, [1.0], 1 + 0 * xs),
            exchanged(rate, pi**2, 0.7, [1.0], np.cos(pi * xs)),
        )
        for name, u in runs.u.items():
            np.testing.assert_allclose(u[k], level[name] + wave[name], atol=1e-6)
    np.testing.assert_allclose(np.trapezoid(sum(runs.u.values()), xs), 1.0, rtol=1e-10)


def test_a_closed_wall_that_a_flow_runs_into_is_not_taken_for_growth():
    closed = {"left": fc.Flux(0.0), "right": fc.Flux(0.0), "velocity": 2.0}
    part = fc.Problem(order=0.7, initial=lambda x: jnp.exp(2 * x), **closed)  # at rest
    solution = fc.solve(
        fc.System({"a": part, "b": part}), nt=4, method=fc.Radau(), grid=fc.Elements(2)
    )
    assert solution.ok
    np.testing.assert_allclose(solution.u["b"][-1], np.exp(2 * solution.x), rtol=1e-9)


@pytest.mark.long
def test_a_stiff_exchange_in_a_box():
    def profile(x, y):
        return jnp.sin(pi * x) * jnp.sin(pi * y)

    system = exchange(1e7, 0.7, domain=((0, 1), (0, 1)), initial=profile)
    solution = fc.solve(system, ts=TS, rtol=1e-5, grid=fc.Elements(1))
    shape = profile(solution.x[:, None], solution.y)
    assert_within(solution, exchanged(1e7, 2 * pi**2, 0.7, TS, shape), 1e-5)


@pytest.mark.slow
def test_parts_keep_their_own_orders_and_ends_under_vmap_and_bad_members_get_a_status():
    def solved(order, length):
        held = fc.Problem(order=order, initial=lambda x: jnp.sin(pi * x))
        free = fc.Problem(
            order=0.9,
            domain=(0.0, length),
            diffusion=0.5,
            initial=lambda x: jnp.cos(pi * x),
            left=fc.Neumann(),
            right=fc.Neumann(),
        )
        system = fc.System({"held": held, "free": free})
        return fc.solve(system, 32, 40, fc.Radau(), ts=[1.0], xs=[0.25])

    runs = jax.jit(jax.vmap(solved))(jnp.array([0.4, 1.5, 0.4]), jnp.array([1.0, 1.0, 2.0]))
    assert runs.status.tolist() == [fc.Status.OK, fc.Status.BAD_ORDER, fc.Status.BAD_DOMAIN]
    for name, rate, order in (("held", pi**2, 0.4), ("free", pi**2 / 2, 0.9)):
        exact = evolved([[-rate]], [0.5**0.5], order, [1.0])
        np.testing.assert_allclose(runs.u[name][0], exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("choices", "error"),
    [({"rtol": 1e-9}, 1e-9), ({"nt": 40, "method": fc.Radau()}, 1e-7), ({"nt": 2000}, 1e-3)],
)
def test_an_ordinary_equation_by_every_method(choices, error):
    problem = fc.Problem(
        order=0.6, domain=(), initial=1.0, reaction=2.0, source=lambda t: 1 + 0 * t
    )
    solution = fc.solve(problem, ts=[0.5, 1.0], **choices)
    assert solution.ok
    exact = 0.5 + evolved([[-2.0]], [0.5], 0.6, [0.5, 1.0])[0]
    np.testing.assert_allclose(solution.u, exact, atol=error, strict=True)


PART = fc.Problem(order=0.5)
RING = PART.replace(left=fc.Periodic(), right=fc.Periodic())


@pytest.mark.parametrize(
    ("other", "coupling", "choices", "words"),
    [
        (PART.replace(t_final=2.0), None, {}, "'a' and 'b' disagree on t_final"),
        (PART.replace(domain=(0, 2)), None, {}, "'a' and 'b' disagree on domain"),
        (PART.replace(domain=()), None, {}, "'a' and 'b' disagree on the domain"),
        (PART.replace(geometry="sphere"), None, {}, "disagree on the geometry"),
        (RING, None, {}, "'b' is Periodic in x and 'a' is not"),
        (PART.replace(initial=np.ones(9)), None, {"nx": 8}, "initial is given as node values"),
        (0.5, None, {}, "'b' must be a Problem"),
        (PART, lambda u, x, t: {"c": u["a"]}, {}, "coupling.*unknown part 'c'"),
        (PART, lambda u, x, t: {"a": u["c"]}, {}, "coupling.*no part 'c'"),
        (PART, lambda u, x, t: [u["b"], u["a"]], {}, "coupling.*dict"),
        (PART, lambda u, t: u, {}, r"coupling.*f\(u, x, t\)"),
        (PART, lambda u, x, t: {"a": u["b"].mean()}, {}, "coupling takes the mean over u"),
        (PART, None, {"nt": 8}, "TwoLevel does not support a System"),
        (PART, None, {"method": fc.Laplace()}, "Laplace does not apply.*System"),
    ],
)
def test_a_bad_system_is_refused_by_name(other, coupling, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.System({"a": PART, "b": other}, coupling), **choices)


@pytest.mark.parametrize(
    ("fields", "choices", "words"),
    [
        ({"diffusion": 2.0}, {}, "no space"),
        ({"left": fc.Dirichlet(1.0)}, {}, "no left side"),
        ({"source": lambda x, t: t}, {}, r"source.*f\(t\)"),
        ({}, {"xs": [0.5]}, "no x axis"),
        ({}, {"grid": fc.Elements(2)}, "no elements"),
    ],
)
def test_an_ordinary_equation_refuses_what_needs_space(fields, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(order=0.5, domain=(), **fields), **choices)

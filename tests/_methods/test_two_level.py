import json

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from paths import TESTS
from references import orders_between

import fcdr_jax as fc
from fcdr_jax._linalg.banded import matrix
from fcdr_jax._memory.exponentials import exponentials
from fcdr_jax._memory.kernel import Resolution
from fcdr_jax._memory.weights import scheme_weights

CASES = json.loads((TESTS / "two_level_reference.json").read_text())["cases"]


def reference_problem(order):
    ends = fc.Prescribed(lambda x, t: jnp.cos(x + t))
    return fc.Problem(
        order=order,
        domain=(0, 2),
        t_final=1.5,
        diffusion=lambda x, t: 1 + t**2,
        velocity=lambda x, t: 2 + jnp.cos(t),
        reaction=lambda x, t: x * (1 + t),
        source=lambda x, t: jnp.exp(-t) * jnp.sin(3 * x) + t,
        initial=jnp.cos,
        left=ends,
        right=ends,
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["order"]))
def test_matches_the_papers_equations_in_forty_digits(case):
    solution = fc.solve(reference_problem(case["order"]), case["nx"], case["nt"])
    assert solution.u.shape == (case["nt"] + 1, case["nx"] + 1)
    assert solution.t[-1] == 1.5
    np.testing.assert_allclose(solution.u[-1], case["u_final"], rtol=0, atol=1e-11)


def test_exact_history_with_pivoted_lu_matches_the_paper_too():
    case = CASES[3]
    method = fc.TwoLevel(history="exact", linear_solver="lu")
    solution = fc.solve(reference_problem(case["order"]), case["nx"], case["nt"], method)
    np.testing.assert_allclose(solution.u[-1], case["u_final"], rtol=0, atol=1e-13)


def test_histories_agree_on_a_rough_start_at_every_order():
    orders = np.array([0.01, 0.05, 0.3, 0.5, 0.8, 0.99, 0.9999, 1.0])

    def rough(order):
        return fc.Problem(order=order, diffusion=0.1, initial=1.0, right=fc.Neumann())

    fast, exact = (
        fc.sweep(rough, orders, 8, 701, fc.TwoLevel("quadratic", history)).u
        for history in ("exponential", "exact")
    )
    assert 0 < abs(fast - exact).max() < 1e-9


@pytest.mark.parametrize(
    ("overhang", "orders", "expected"),
    [
        ("linear", [0.66, 0.9, 0.99, 1.0], [1.34, 1.1, 1.01, 1.0]),
        ("quadratic", [0.1, 0.5, 0.9, 1.0], [2.0, 2.0, 2.0, 2.0]),
    ],
)
def test_order_in_time_is_two_minus_lambda_and_two_with_the_quadratic_overhang(
    overhang, orders, expected
):
    errors = []
    for nt in (512, 1024):
        runs = fc.sweep(fc.examples.paper2, orders, 256, nt, fc.TwoLevel(overhang), xs=[0.5])
        errors.append(abs(runs.u[..., 0] - runs.t**2).max(1))
    np.testing.assert_allclose(orders_between(errors)[0], expected, atol=0.08)


def test_chosen_points_on_and_off_the_grid():
    ts, xs = np.array([1.0, 0.0, 0.123, 0.5, 0.997, 0.5]), np.array([0.31, 1.0, 0.0, 0.013])
    solution = fc.solve(fc.examples.paper1(0.7), 32, 37, ts=ts, xs=xs)
    np.testing.assert_array_equal(solution.t, ts)
    np.testing.assert_array_equal(solution.x, xs)
    # Example 1 is linear in t, so only the error in x remains.
    np.testing.assert_allclose(solution.u, np.outer(ts, np.sin(xs)), rtol=0, atol=5e-8)


def test_float32_holds_over_ten_thousand_steps():
    with jax.enable_x64(False):
        runs = fc.sweep(fc.examples.paper2, [0.1, 0.5, 0.9, 1.0], 32, 10_000, ts=[0.5, 1.0])
    assert runs.u.dtype == np.float32
    assert abs(np.asarray(runs.u) - np.outer([0.25, 1], np.sin(np.pi * runs.x[0]))).max() < 1e-4


def test_float32_warns_about_a_grid_that_it_cannot_serve():
    with jax.enable_x64(False), pytest.warns(fc.AccuracyWarning, match="float32"):
        jax.eval_shape(lambda: fc.solve(fc.Problem(order=0.5), 1024, 8))


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-13), (False, 1e-5)])
def test_weights_do_not_cancel(wide, tolerance):
    r, order = 100_000, 0.625
    with mpmath.workdps(50):
        a = 1 - mpmath.mpf(order)
        d = (r + a + 1) ** a - (r + a) ** a
        f = 2 / (1 + a) * ((r + a + 1) ** (1 + a) - (r + a) ** (1 + a))
        f -= ((r + a + 1) ** a + 3 * (r + a) ** a) / 2
        oldest = (r + a + 0.5) ** a - (r + a) ** a
        expected = [float(w / mpmath.gamma(1 + a)) for w in (f, d - f, oldest)]
    with jax.enable_x64(wide):
        lags, first = map(
            np.asarray, jax.jit(scheme_weights, static_argnums=1)(jnp.array([order]), r + 1)
        )
    np.testing.assert_allclose([lags[-2, 0], lags[-1, 0], first[-2, 0]], expected, rtol=tolerance)


@pytest.mark.parametrize("farthest", [6.0, 1e3, 1e7])
def test_exponentials_give_the_kernel_over_any_range(farthest):
    orders = np.array([0.01, 0.3, 0.7, 0.999])
    rates, weights = exponentials(jnp.asarray(orders), Resolution(1 / farthest), farthest)
    t = np.geomspace(1, farthest, 200)[:, None]
    kernel = t**-orders / [float(mpmath.gamma(1 - order)) for order in orders]
    np.testing.assert_allclose(np.exp(-t * rates) @ np.asarray(weights), kernel, rtol=3e-9)


@pytest.mark.slow
def test_factoring_a_block_at_once_gives_the_same_values_and_gradient():
    def loss(order, solver):
        method = fc.TwoLevel(linear_solver=solver)
        return (fc.solve(fc.examples.paper2(order), 8, 6, method).u ** 2).sum()

    both = jax.jit(jax.value_and_grad(loss), static_argnums=1)
    np.testing.assert_allclose(both(0.6, "reduction"), both(0.6, "elimination"), rtol=1e-10)


@pytest.mark.parametrize(
    ("diffusion", "once"), [(lambda x, t: 1 + x, True), (lambda x, t: 1 + t, False)]
)
def test_only_an_operator_that_varies_in_time_is_factored_at_every_step(
    monkeypatch, diffusion, once
):
    inverse_of, reused = matrix.inverse_of, set()

    def watched(*arguments, reuse, **options):
        reused.add(reuse)
        return inverse_of(*arguments, reuse=reuse, **options)

    monkeypatch.setattr(matrix, "inverse_of", watched)
    jax.eval_shape(lambda: fc.solve(fc.Problem(order=0.5, diffusion=diffusion), 11, 13))
    assert (False not in reused) == once

"""The paper's tables, and its analysis as far as it is true."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from references import orders_between
from scipy.special import gamma

import fcdr_jax as fc
from experiments.paper import __main__ as paper
from experiments.paper import lemmas, orders, tables
from fcdr_jax._model.normal_form import normalise
from fcdr_jax._space.differences.space import DifferenceSpace


def test_quick_run_gives_an_independent_implementations_figures(tmp_path):
    errors, observed, _ = paper.main(["--quick", "--out", str(tmp_path)])
    expected = {(1, True): 1.8e-7, (1, False): 4.6e-6, (3, True): 6.7e-5, (3, False): 4.3e-4}
    for (number, prescribed), (error,) in errors.items():
        assert error == pytest.approx(expected[number, prescribed], rel=0.03)
        assert error < tables.PRINTED[number][2][0]
    high = orders.ORDERS >= 0.6
    assert (observed["as published"][high] < 2 - orders.ORDERS[high] / 2 - 0.15).all()
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.parametrize("quadratic", [False, True])
def test_lemma_l1_truncation_error_has_order_two_minus_lambda(quadratic):
    lam, errors = np.array([0.1, 0.5, 0.66, 0.9]), []
    for nt in (128, 256):
        t, worst = np.arange(2 * nt + 1) / (2 * nt), 0
        sequences = lemmas.weight_sequences(lam, 2 * nt, quadratic=quadratic)
        for n, a in enumerate(sequences, start=1):
            discrete = 2 * nt**lam / gamma(2 - lam) * (np.diff(t**3)[:n] @ a)
            exact = 6 * (t[n] + (1 - lam) / nt) ** (3 - lam) / gamma(4 - lam)
            worst = np.maximum(worst, abs(discrete - exact))
        errors.append(worst)
    np.testing.assert_allclose(orders_between(errors)[0], 2 + quadratic - lam, atol=0.05)


def operator_error(nx, k, order=0.66):
    """Return ‖L_h V − L u‖ for u = t² sin πx at t = 1, with q = e and p = g = 1."""
    ends = fc.Prescribed(0.0)
    problem = fc.Problem(order=order, diffusion=np.e, velocity=1, reaction=1, left=ends, right=ends)
    equation = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], normalise(problem, nx))
    alpha, x = 1 - order, np.linspace(0, 1, nx + 1)
    v = ((1 + 2 * alpha) - 2 * alpha * (1 - k / 2) ** 2) * np.sin(np.pi * x)[None, :, None]

    @jax.jit
    def discrete(equation, v):
        space, t = DifferenceSpace(equation, nx, 1), jnp.ones((1, 1))
        return space.residual(space.operator(t), t, (v[:, :2], v[:, :-3:-1]), v[:, 2:-2], 0 * t)

    exact = (np.e * np.pi**2 + 1) * np.sin(np.pi * x) + np.pi * np.cos(np.pi * x)
    difference = np.ravel(discrete(equation, v)) + (1 + alpha * k) ** 2 * exact[2:-2]
    return np.sqrt((difference**2).sum() / nx)


def test_lemma_l2_truncation_error_is_k_squared_plus_h_to_the_fourth_within_its_bound():
    in_space = [operator_error(nx, 0.0) for nx in (32, 64)]
    in_time = [operator_error(64, k) for k in (0.2, 0.1)]
    assert orders_between(in_space)[0] == pytest.approx(4, abs=0.05)
    assert orders_between(in_time)[0] == pytest.approx(2, abs=0.05)
    alpha, constant = 0.34, np.sqrt(3) / 12 * np.e * 2 * np.pi**6 / np.sqrt(2)
    assert in_space[0] < constant * 53 / 270 * 12 / 32**4
    assert in_time[0] < constant * 7 * alpha * (1 + 2 * alpha) * (0.5 + 2 * alpha) * 0.2**2


def test_lemma_l6_and_conditions_122_hold_up_to_the_roots_of_the_closed_forms():
    def pair(order, r):
        a = 1 - order
        d = (r + a + 1) ** a - (r + a) ** a
        f = 2 / (1 + a) * ((r + a + 1) ** (1 + a) - (r + a) ** (1 + a))
        f -= ((r + a + 1) ** a + 3 * (r + a) ** a) / 2
        return f, d - f

    def root(function, guess):
        return np.floor(1000 * float(mpmath.findroot(function, guess))) / 1000

    positive_until = root(lambda order: pair(order, 0)[1], (0.97, 0.98))
    monotone_until = root(lambda order: pair(order, 0)[1] - pair(order, 1)[0], (0.86, 0.88))
    found = {name: lemmas.ranges(holds) for name, holds in lemmas.statements().items()}
    assert found["increasing, Lemma l6"] == [(0.001, monotone_until)]
    for name in ("positive, Lemma l6", "condition (122b)", "condition (122d)"):
        assert found[name] == [(0.001, positive_until)]
    ((first, last),) = found["above the bound, Lemma l6"]
    assert (first, last > positive_until > monotone_until > 2 / 3) == (0.001, True)


@pytest.mark.filterwarnings("ignore:convection makes the grid too coarse")
@pytest.mark.parametrize(
    ("overhang", "ends"), [("linear", fc.Prescribed(0.0)), ("quadratic", fc.Dirichlet(0.0))]
)
def test_stable_from_tiny_to_huge_steps_with_and_without_convection(overhang, ends):
    grid = np.meshgrid([0.02, 0.3, 0.66, 0.8, 0.9, 0.99, 1], np.logspace(-8, 8, 9), [0, 16, -160])
    noise = np.pad(np.random.default_rng(0).normal(size=13), 2)

    def make(member):
        order, step, velocity = member
        fields = {"order": order, "velocity": velocity, "t_final": 150 * step, "initial": noise}
        return fc.Problem(**fields, left=ends, right=ends)

    members = np.stack([axis.ravel() for axis in grid], axis=1)
    norms = np.linalg.norm(fc.sweep(make, members, 16, 150, fc.TwoLevel(overhang)).u, axis=2)
    assert (norms <= norms[:, :1] * (1 + 1e-12)).all()

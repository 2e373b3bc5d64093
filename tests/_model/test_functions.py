"""Functions that reduce: over the grid, over their own coefficients, or over what they may not."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from scipy import special

import fcdr_jax as fc
from fcdr_jax._jax.lanes import one_lane
from fcdr_jax._model.normal_form import normalise

pytestmark = pytest.mark.core

NX = 32
X = np.linspace(0, 1, NX + 1)
ONE, ZERO = np.array([1.0]), np.array([0])
W, V = np.array([0.5, -1.0, 2.0]), np.array([1.0, 0.25, -0.5])


def network(x, lib=jnp):
    return lib.tanh(x[..., None] * W) @ V


def cube_root(value):
    newton = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, a: y**3 - a, newton, value + 1, args=value).value


def equation(**fields):
    return normalise(fc.Problem(order=0.5, **fields), NX)


def sample(source):
    """Return the source on the nodes at t = 0.5, and whether it is known only there."""
    field = equation(source=source).parts[0].source
    values = jax.jit(lambda field: one_lane(field).sample(X[:, None], np.array([[0.5]])))(field)
    return np.asarray(values)[0, :, 0], field.on_nodes


def test_a_series_of_one_term_is_no_sum_over_the_grid():
    def middle(c):
        problem = fc.Problem(order=0.5, initial=lambda x: x * (1 - x) * jnp.sum(c * x**ZERO))
        return fc.solve(problem, NX, 1).u[0, NX // 2]

    assert jax.jit(middle)(ONE) == pytest.approx(0.25)


@pytest.mark.parametrize("terms", [1, NX + 1])
@pytest.mark.parametrize(
    "series",
    [
        lambda c, k, x: jnp.sum(c * x**k),
        lambda c, k, x: c @ x**k,
        lambda c, k, x: jnp.cumsum(c * x**k)[-1],
        lambda c, k, x: jnp.mean(c * x**k) * len(c),
        lambda c, k, x: jnp.sum(jnp.ones(len(c)) * x ** jnp.arange(len(c))),
        lambda c, k, x: jnp.sum(c * x.reshape(-1, 1) ** k, axis=1),
        lambda c, k, x: jnp.stack([x**power for power in range(len(c))]).sum(),
    ],
)
def test_series_of_any_length_are_taken_point_by_point(series, terms):
    c, k = np.ones(terms), np.arange(terms)
    values, on_nodes = sample(lambda x, t: x * (1 - x) * series(c, k, x))
    np.testing.assert_allclose(values, X * (1 - X**terms), atol=1e-14)
    assert not on_nodes


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (lambda x, t: x * jnp.sum(ONE * t ** (ZERO + 2)), X / 4),
        (lambda x, t: x * jnp.sum(ONE) * jnp.max(2.0), 2 * X),
        (lambda x, t: x * jnp.max(ONE * x), X**2),
        (lambda x, t: jnp.exp(-jnp.sum((x - t) ** 2) / 2), np.exp(-((X - 0.5) ** 2) / 2)),
        (lambda x, t: jnp.linalg.norm(jnp.array([x, t])), np.hypot(X, 0.5)),
        (lambda x, t: x * network(t).sum(), X * network(np.array(0.5), np)),
        (lambda x, t: V[None] @ jnp.tanh(W[:, None] @ jnp.atleast_1d(x)), network(X, np)),
        (lambda x, t: jnp.piecewise(x, [x < t], [1.0, 2.0]) * x, np.where(X < 0.5, X, 2 * X)),
        (lambda x, t: x * fc.Series([0.0], [3.0])(t), 3 * X),
        (lambda x, t: x * fc.mittag_leffler(-t, 0.5), X * special.erfcx(0.5)),
    ],
)
def test_other_functions_of_one_point(source, expected):
    values, on_nodes = sample(source)
    np.testing.assert_allclose(values, expected, atol=1e-12)
    assert not on_nodes


@pytest.mark.parametrize(
    "profile",
    [
        lambda x, lib: x - x.mean(),
        lambda x, lib: lib.cumsum(x),
        lambda x, lib: x / lib.linalg.norm(x),
        lambda x, lib: x / lib.sin(x).max(),
        lambda x, lib: x / lib.vdot(x, x),
        lambda x, lib: x - lib.median(x**2),
        lambda x, lib: x - lib.atleast_1d(x).sum(),
        lambda x, lib: lib.roll(x, 1),
        lambda x, lib: lib.flip(x),
        lambda x, lib: x - x[-1],
        lambda x, lib: X * x - (X * x).mean(),
        lambda x, lib: lib.cumsum(x * lib.sum(ONE)),
        lambda x, lib: x - lib.sum(W * x.mean()),
        lambda x, lib: (x - x.mean()) * lib.sum(ONE * x[..., None] ** 2, axis=-1),
        lambda x, lib: (x - x.mean()) * lib.sum(X * x[..., None] ** 2, axis=-1),
        lambda x, lib: network(x, lib) - network(x, lib).mean(),
    ],
)
def test_reductions_over_x_run_over_the_nodes_as_in_numpy(profile):
    values, on_nodes = sample(lambda x, t: profile(x * t, jnp))
    np.testing.assert_allclose(values, profile(X / 2, np), atol=1e-13)
    assert on_nodes


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"initial": lambda x: (x - x.mean()) * jnp.sum(ONE * x)}, "initial.*over x too.*axis=-1"),
        ({"initial": lambda x: (x - x.mean()) * jnp.sum(W * x)}, "initial.*mean over x.*axis=-1"),
        ({"initial": lambda x: (x - x.mean()) * (X @ x**X)}, "initial.*over x too"),
        ({"initial": lambda x: jnp.cumsum(ONE * x)}, "initial is ambiguous"),
        ({"initial": lambda x: ONE * x - (ONE * x).mean()}, "initial is ambiguous"),
        ({"source": lambda x, t: x.mean()}, "source takes the mean over x"),
        ({"source": lambda x, t: x * (t - t.mean())}, "source takes the mean over t"),
        ({"source": lambda x, t: x[::-1] * t / t.max()}, "source takes the max over t"),
        ({"left": fc.Dirichlet(jnp.cumsum)}, "left takes the cumsum over t"),
        ({"right": fc.Prescribed(lambda x, t: x / x.max())}, "right takes the max over x"),
    ],
)
def test_what_has_no_single_meaning_is_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        equation(**fields)


@pytest.mark.parametrize(
    ("nonlinear", "cause"),
    [
        (lambda u, x, t: jnp.mean(u) - u, "mean over u"),
        (lambda u, x, t: -jnp.sum(u**2), "sum over u"),
        (lambda u, x, t: u / u.max(), "max over u"),
        (lambda u, x, t: jnp.cumsum(u), "cumsum over u"),
        (lambda u, x, t: jnp.roll(u, 1) - u, "roll over u"),
        (lambda u, x, t: jnp.flip(u), "flip over u"),
        (lambda u, x, t: u * jnp.linalg.norm(u), "sum over u"),
        (lambda u, x, t: jnp.where(jnp.any(u > 1), 0.0, u), "any over u"),
        (lambda u, x, t: lax.cond(t > 0, jnp.mean, jnp.sin, u), "mean over u"),
        (lambda u, x, t: network(u).mean(), "mean over u"),
        (lambda u, x, t: u * (x - x.mean()), "mean over x"),
        (lambda u, x, t: u * t / t.max(), "max over t"),
        (lambda u, x, t: u * jnp.trapezoid(u, x), "as an array"),
        (lambda u, x, t: jnp.gradient(u), "as an array"),
        (lambda u, x, t: u[0] - u, "as an array"),
    ],
)
def test_a_nonlinear_term_may_not_couple_points(nonlinear, cause):
    with pytest.raises(ValueError, match=f"nonlinear.*{cause}.*one point at a time.*Write it"):
        fc.solve(fc.Problem(order=0.5, nonlinear=nonlinear), NX, 2, fc.Radau())


@pytest.mark.parametrize(
    ("nonlinear", "expected"),
    [
        (lambda u, x, t: jnp.sum(ONE * u ** (ZERO + 2)), 0.09),
        (lambda u, x, t: jnp.sum(W * u ** np.arange(3)) - u, 0.08),
        (lambda u, x, t: jnp.max(jnp.array([u, x, t])), 0.7),
        (lambda u, x, t: network(u) - u, network(np.array(0.3), np) - 0.3),
        (lambda u, x, t: network(u).sum(), network(np.array(0.3), np)),
        (lambda u, x, t: jnp.tanh(u.reshape(1) @ W[None]) @ V[:, None], network(np.array(0.3), np)),
        (lambda u, x, t: jax.grad(lambda v: jnp.sum(ONE * v**2))(u), 0.6),
        (lambda u, x, t: jnp.ones(1) @ jnp.atleast_1d(u), 0.3),
        (lambda u, x, t: cube_root(u) - u, 0.3 ** (1 / 3) - 0.3),
    ],
)
def test_a_nonlinear_term_may_sum_over_its_own_coefficients(nonlinear, expected):
    staged = equation(nonlinear=nonlinear).nonlinear
    assert jax.jit(lambda *point: staged(*point))(*np.array([0.3, 0.5, 0.7])) == pytest.approx(
        expected
    )

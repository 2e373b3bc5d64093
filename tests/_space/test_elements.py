"""The elements on a grid that is named, with both methods."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from references import invert, orders_between

import fcdr_jax as fc
from fcdr_jax._linalg import condensed

METHODS = pytest.mark.parametrize("method", [fc.TwoLevel(), fc.Radau()], ids=["two-level", "radau"])


@pytest.mark.parametrize(("shift", "transpose"), [(2.0, False), (3 + 4j, True)])
def test_condensing_against_a_dense_solve(shift, transpose):
    rng, degree, count = np.random.default_rng(0), 4, 3
    blocks = -rng.uniform(size=(degree + 1, degree + 1, count, 1))
    blocks -= np.eye(degree + 1)[..., None, None] * blocks.sum(1, keepdims=True)
    size = degree * count + 1
    sums, rhs = shift * rng.uniform(size=(2, size, 1))
    numbers = np.asarray(condensed.to_elements(np.arange(size)[:, None], degree))[..., 0]
    dense = np.diag(sums[:, 0])
    for element in range(count):
        dense[np.ix_(numbers[:, element], numbers[:, element])] += blocks[:, :, element, 0]
    factors = condensed.factor(blocks, sums)
    found = condensed.substitute(factors.transposed() if transpose else factors, rhs)
    np.testing.assert_allclose(found, np.linalg.solve(dense.T if transpose else dense, rhs))


def test_the_order_in_x_is_one_above_the_degree():
    def wave(x):
        return jnp.exp(x) + jnp.sin(5 * x)

    slope = jax.grad(wave)

    def source(x, t):  # for u = (1 + t) wave(x), which leaves TwoLevel no error in time
        spatial = -jax.grad(lambda x: (2 + x) * slope(x))(x) + 3 * x * slope(x) + x * wave(x)
        return 2 * jnp.sqrt(t / jnp.pi) * wave(x) + (1 + t) * spatial

    problem = fc.Problem(
        order=0.5,
        diffusion=lambda x, t: 2 + x,
        velocity=lambda x, t: 3 * x,
        reaction=lambda x, t: x,
        source=source,
        initial=wave,
        left=fc.Robin(2.0, -1.0, lambda t: (1 + t) * (2 * wave(0.0) - slope(0.0))),
        right=fc.Dirichlet(lambda t: (1 + t) * wave(1.0)),
    )
    xs, errors = np.linspace(0, 1, 301), []
    for count in (8, 16):
        grid = fc.Elements(edges=np.linspace(0, 1, count + 1) ** 1.2, degree=4)
        errors.append(abs(fc.solve(problem, nt=16, xs=xs, grid=grid).u[-1] - 2 * wave(xs)).max())
    assert errors[1] < 1e-6
    assert orders_between(errors)[0] > 4.7


@METHODS
def test_a_closed_box_keeps_a_release_and_a_feed_across_a_layer(method):
    def box(m):
        return fc.Problem(
            order=1.0,
            velocity=m["velocity"],
            diffusion=lambda x, t: jnp.where(abs(x - 0.5) < 1e-4, 1e4, 0.05) * (1 + t),
            initial=fc.Point(m["place"], 2.0),
            source=fc.Point(0.77, fc.Series([0.0, 9.0], [0.5, 0.5])),
            left=fc.Flux(0.25),
            right=fc.Flux(),
        )

    members = {"velocity": [1.0, -0.3, 0.0], "place": [0.123, 0.0, 0.77]}
    grid = fc.Elements(12, degree=6)
    runs = fc.sweep(box, members, nt=32, method=method, ts=[1.0], grid=grid)
    assert runs.ok.all()
    # The Gauss–Lobatto weights of degree 6, from Abramowitz and Stegun's table 25.6.
    weights = np.array(
        [0.0476190476190476, 0.276826047361566, 0.431745381209863, 0.487619047619048]
    )
    weights = np.r_[weights, weights[2::-1]] / 2
    for x, (u,) in zip(np.asarray(runs.x), np.asarray(runs.u), strict=True):
        mass = sum((x[k + 6] - x[k]) * weights @ u[k : k + 7] for k in range(0, 72, 6))
        assert mass == pytest.approx(2 + 0.5 + 0.25, rel=1e-11)


def test_derivatives_in_the_place_of_a_release_against_the_laplace_domain():
    def at_wall(place):
        problem = fc.Problem(order=0.6, initial=fc.Point(place), left=fc.Flux())
        grid = fc.Elements(8, degree=8)
        return fc.solve(problem, nt=128, method=fc.Radau(), ts=[0.3], xs=[0.0], grid=grid).u[0, 0]

    def transform(z, slope):
        k = z**0.3
        return (
            k / z * (-k * mpmath.cosh(0.6 * k) if slope else mpmath.sinh(0.6 * k)) / mpmath.cosh(k)
        )

    expected = [invert(lambda z, s=s: transform(z, s), [0.3])[0] for s in (False, True)]
    np.testing.assert_allclose(jax.value_and_grad(at_wall)(0.4), expected, rtol=1e-7)


def test_a_series_is_linear_or_held_and_keeps_its_end_values():
    at = np.array([-1.0, 1.0, 1.5, 2.0, 9.0])
    np.testing.assert_allclose(fc.Series([1, 2], [4, 6])(at), [4, 4, 5, 6, 6])
    np.testing.assert_allclose(fc.Series([1, 2], [4, 6], hold=True)(0.0, at), [4, 4, 4, 6, 6])
    assert np.isnan(jax.jit(lambda t: fc.Series(t, [4, 6])(1.5))(np.array([2.0, 1.0])))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fc.Elements(), "count or edges"),
        (lambda: fc.Elements([0, 1]), r"Elements\(edges="),
        (lambda: fc.Elements(0), "at least 1"),
        (lambda: fc.Elements(4, degree=40), "at most 32"),
        (lambda: fc.Elements(edges=[0, 0.6, 0.5, 1]), "increase"),
        (lambda: fc.Series([0, 1, 1], [1, 2, 3]), "hold=True"),
        (lambda: fc.Series([0, 1], [1]), "one value a time"),
        (lambda: fc.Series([0, 1], [1, np.nan]), "NaN"),
        (lambda: fc.Problem(order=1, initial=fc.Point(2.0)), "outside the domain"),
        (lambda: fc.Problem(order=1, initial=fc.Point(0.5, jnp.sin)), "one number"),
        (lambda: fc.Problem(order=1, reaction=fc.Point(0.5)), "cannot be a Point"),
        (lambda: fc.solve(fc.Problem(order=1, source=fc.Point(0.5)), 16), "Point needs elements"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()

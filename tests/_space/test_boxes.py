"""Boxes in two and three dimensions, against eigenfunction series and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import pi
from pymittagleffler import mittag_leffler

import fcdr_jax as fc
from fcdr_jax._jax.lanes import one_lane
from fcdr_jax._model.normal_form import normalise
from fcdr_jax._space.elements import matrix
from fcdr_jax._space.elements.reference import reference
from fcdr_jax._space.elements.space import ElementSpace

BOX = ((0.0, 1.0), (0.0, 2.0))
TS = np.array([0.0, 0.02, 0.3, 1.0])
CLOSED = dict.fromkeys(("left", "right", "bottom", "top"), fc.Flux(0.0))


def decay(rate, order, t):
    return mittag_leffler((-rate * np.asarray(t) ** order).astype(complex), order, 1.0).real


def mode(order, qy=0.5, growth=0.0):
    """One mode of a box that is held on three sides and closed on top."""
    return fc.Problem(
        order=order,
        domain=BOX,
        diffusion=(1.0, qy),
        reaction=-growth,
        initial=lambda x, y: jnp.sin(pi * x) * jnp.sin(pi * y / 4),
        top=fc.Neumann(0.0),
    )


def mode_at(t, x, y, order, qy=0.5, growth=0.0):
    amplitude = decay(pi**2 * (1 + qy / 16) - growth, order, t)
    return np.multiply.outer(amplitude, np.sin(pi * x) * np.sin(pi * y / 4))


@pytest.mark.slow
@pytest.mark.optimised
def test_laplace_meets_the_tolerance_at_scattered_points_and_has_exact_derivatives():
    x, y = np.array([[0.2, 0.5, 0.93, 1.0], [0.5, 2.0, 1.1, 0.3]])

    def values(p, rtol=1e-9):
        points = np.c_[x, y]
        solution = fc.solve(mode(*p), ts=TS, points=points, rtol=rtol, method=fc.Laplace())
        return solution.u[2].sum(), solution

    both = jax.jit(jax.value_and_grad(values, has_aux=True))
    for p in ([0.6, 0.5, 0.0], [0.3, 40.0, 1.0], [0.95, 0.5, 14.0]):
        (_, solution), gradient = both(jnp.array(p))
        exact = mode_at(TS, x, y, *p)
        assert solution.ok
        assert abs(solution.u - exact).max() <= 1e-9 * abs(exact).max()
        np.testing.assert_array_equal([solution.x, solution.y], [x, y])
        steps = 1e-5 * np.eye(3)
        slopes = [(mode_at(TS, x, y, *p + h) - mode_at(TS, x, y, *p - h))[2].sum() for h in steps]
        np.testing.assert_allclose(gradient, np.array(slopes) / 2e-5, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_the_papers_scheme_sweeps_a_box_at_its_order():
    orders, xs, ys = np.array([0.3, 0.8]), np.array([0.3, 0.5]), np.array([0.1, 1.0, 1.7])

    def exact(x, y, t):
        return t**3 * jnp.sin(pi * x) * jnp.cos(y)

    def problem(order):
        memory = 6 / jax.scipy.special.gamma(4 - order)
        return fc.Problem(
            order=order,
            domain=BOX,
            source=lambda x, y, t: (memory * t**-order + pi**2 + 1) * exact(x, y, t),
            bottom=fc.Neumann(0.0),
            top=fc.Dirichlet(exact),
        )

    def errors(nt):
        runs = fc.sweep(problem, orders, nt=nt, grid=fc.Elements(1), ts=[1.0], xs=xs, ys=ys)
        assert runs.ok.all()
        return abs(runs.u[:, 0] - exact(xs[:, None], ys, 1.0)).max((1, 2))

    assert (np.log2(errors(32) / errors(64)) > 2 - orders - 0.1).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_three_dimensions_with_an_oblique_flow():
    velocity = np.array([2.0, -1.0, 3.0])

    def shape(x, y, z):
        tilt = jnp.exp((velocity[0] * x + velocity[1] * y + velocity[2] * z) / 2)
        return tilt * jnp.sin(pi * x) * jnp.sin(pi * y) * jnp.sin(pi * z)

    cube = fc.Problem(order=0.7, domain=[(0, 1)] * 3, velocity=velocity, initial=shape)
    solution = fc.solve(cube, ts=[0.05], rtol=1e-4, method=fc.Laplace(), grid=fc.Elements(1))
    profile = shape(*np.meshgrid(solution.x, solution.y, solution.z, indexing="ij"))
    exact = decay(3 * pi**2 + velocity @ velocity / 4, 0.7, [0.05]) * profile
    assert solution.ok
    assert solution.u.shape == (1, 17, 17, 17)
    assert abs(solution.u[0] - exact).max() <= 1e-4 * exact.max()


@pytest.mark.slow
def test_a_closed_box_keeps_its_mass_in_a_turning_flow_that_changes():
    nodes, weights = np.polynomial.legendre.leggauss(60)
    nodes, weights = (nodes + 1) / 2, weights / 2

    def eddy(x, y, t):
        return (1 + t) * jnp.array(
            [jnp.sin(pi * x) * jnp.cos(pi * y), -jnp.cos(pi * x) * jnp.sin(pi * y)]
        )

    problem = fc.Problem(
        order=0.8,
        domain=((0, 1), (0, 1)),
        diffusion=lambda x, y, t: 0.1 + 0.2 * x * y,
        velocity=eddy,
        initial=lambda x, y: 1 + jnp.cos(pi * x),
        **CLOSED,
    )
    solution = fc.solve(problem, ts=[0.1, 1.0], xs=nodes, ys=nodes, rtol=1e-4, grid=fc.Elements(2))
    assert solution.ok
    assert np.ptp(solution.u[-1], axis=1).max() > 0.1  # the flow has turned it
    np.testing.assert_allclose(solution.u @ weights @ weights, 1.0, rtol=1e-6)


def hard_box(name):
    mixed = fc.Robin(1.0, lambda x, y, t: jnp.where(y < 1, 0.0, 0.5))
    turning = (lambda x, y, t: 40 * (1 - y), lambda x, y, t: 40 * (x - 0.5))
    block = lambda x, y, t: jnp.where((x > 0.4) & (y > 1), 1e3, 1.0)  # noqa: E731
    return fc.Problem(order=0.5, domain=BOX).replace(
        **{
            "block": {"diffusion": block, "right": mixed, "top": fc.Flux(0.0)},
            "turning": {"velocity": turning, "left": fc.Periodic(), "right": fc.Periodic()},
        }[name]
    )


def matrix_of(problem):
    edges = one_lane([jnp.array([0.0, 0.01, 0.4, 1.0]), jnp.array([0.0, 1.0, 1.999, 2.0])])
    return ElementSpace(
        one_lane(normalise(problem, None)), edges, reference(5), 1
    ).constant_operator.matrix


@pytest.mark.core
@pytest.mark.parametrize(("name", "transpose"), [("block", True), ("turning", False)])
def test_the_iteration_agrees_with_a_dense_solve(name, transpose):
    shifts = jnp.array([3 + 3j, -40 + 30j, 1e6 + 0j])

    @jax.jit
    def both():
        matrix = matrix_of(hard_box(name))
        identity = jnp.eye(matrix.mass.shape[1])[None]
        rhs = matrix.mass[0] + (matrix.mass[0] == 0) + 0 * shifts
        first = jax.tree.map(lambda part: part[0], matrix)
        found = first.inverse(shifts, "auto", transpose=transpose, reuse=True)(rhs)
        return found, rhs, matrix.add_to(0.0, identity)[0], matrix.weigh(identity)[0]

    found, rhs, operator, mass = map(np.asarray, both())
    for lane, shift in enumerate(np.asarray(shifts)):
        dense = operator + shift * mass
        exact = np.linalg.solve(dense.T if transpose else dense, rhs[:, lane])
        np.testing.assert_allclose(found[:, lane], exact, atol=1e-8 * abs(exact).max())


@pytest.mark.slow
def test_an_inclusion_that_is_far_tighter_or_more_open_than_its_surroundings():
    # This u has no slope across the sides of the block, and so stays as it is for any contrast.
    def steady(x, y):
        return jnp.cos(3 * pi * x) * jnp.cos(1.5 * pi * y)

    def lens(contrast):
        def q(x, y, t):
            return jnp.where((abs(x - 0.5) < 1 / 6) & (abs(y - 1) < 1 / 3), contrast, 1.0)

        def source(x, y, t):
            return 11.25 * pi**2 * q(x, y, t) * steady(x, y)

        return fc.Problem(
            order=0.7, domain=BOX, diffusion=q, source=source, initial=steady, **CLOSED
        )

    points = np.array([(0.4, 0.9), (0.1, 0.3), (0.7, 1.3)])
    grid = fc.Elements(edges=(np.linspace(0, 1, 4), np.linspace(0, 2, 4)), degree=10)
    for contrast in (1e-8, 1e-3, 1e3):
        found = fc.solve(lens(contrast), nt=2, method=fc.Radau(), grid=grid, points=points)
        np.testing.assert_allclose(found.u[-1], steady(*points.T), atol=1e-7)


def test_an_iteration_that_fails_gives_a_status_and_no_number(monkeypatch):
    monkeypatch.setattr(matrix, "EFFORT", matrix.EFFORT._replace(most_iterations=1))
    problem = hard_box("block").replace(initial=1.0)
    with pytest.warns(fc.AccuracyWarning, match="iteration"):
        solution = fc.solve(problem, nt=2, grid=fc.Elements(3, degree=3))
    assert solution.status == fc.Status.NOT_CONVERGED
    assert np.isnan(solution.u).all()


@pytest.mark.parametrize(
    ("fields", "choices", "words"),
    [
        ({"velocity": 1.0}, {}, "velocity.*2 components"),
        ({"velocity": lambda x, y, t: x}, {}, "velocity.*2 components"),
        ({"diffusion": (1.0, 0.0)}, {}, "diffusion must be positive"),
        ({"diffusion": (1.0, 1.0, 1.0)}, {}, "diffusion.*2 components"),
        ({"source": lambda x, t: x}, {}, r"source.*f\(x, y, t\)"),
        ({"source": lambda x, y, t: x / jnp.max(x)}, {}, "source takes the max over x"),
        ({"initial": np.ones(9)}, {}, "initial has shape"),
        ({"initial": fc.Point(0.5)}, {}, "initial.*Point.*one dimension"),
        ({"top": fc.Dirichlet(lambda t: t)}, {}, r"top.*f\(x, y, t\)"),
        ({"top": fc.Periodic()}, {}, "both bottom and top"),
        ({"front": fc.Neumann()}, {}, "no front side"),
        ({"left": fc.Prescribed(0.0)}, {"nx": 8}, "left is Prescribed"),
        ({"flux": lambda u, u_x, x, t: u}, {}, "flux.*one dimension"),
        ({"geometry": "sphere"}, {}, "sphere has one axis"),
        ({"domain": [(0, 1)] * 4}, {}, "domain must be"),
        ({}, {"zs": [0.5]}, "no z axis"),
        ({}, {"ys": [2.5]}, "ys.*must lie in"),
        ({}, {"points": [(0.5, 2.5)]}, "y of points.*must lie in"),
        ({}, {"points": [0.5, 0.5]}, "points must be a list like"),
        ({}, {"points": [(0.5, 0.5)], "xs": [0.5]}, "points and xs"),
        ({}, {"grid": fc.Elements((2, 2, 2))}, "3 axes"),
        ({}, {"grid": fc.Elements(edges=[0, 1])}, "edges.*from one end"),
    ],
)
def test_bad_input_is_refused_by_name(fields, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(**{"order": 0.5, "domain": BOX, **fields}), **choices)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import orders_between

import fcdr_jax as fc

pytestmark = pytest.mark.filterwarnings("ignore:convection makes the grid too coarse")


def wave(x):
    return jnp.exp(x) + jnp.sin(5 * x)


def slope(x):
    return jnp.exp(x) + 5 * jnp.cos(5 * x)


def linear_in_time(p, nodes=None):
    """Solved by u = (1 + t) wave(x), which leaves TwoLevel no error in time."""

    def q(x):
        return 1 + p["bumps"] * jnp.sin(3 * x)

    def velocity(x, t):
        return p["velocity"] * (1 + p["bumps"] * x)

    def source(x, t):
        diffusive = jax.grad(lambda x: q(x) * slope(x))(x)
        spatial = -diffusive + velocity(x, t) * slope(x) - 0.5 * wave(x)
        return 2 * jnp.sqrt(t / jnp.pi) * wave(x) + (1 + t) * spatial

    def end(a, b, x):
        return fc.Robin(a, b, lambda t: (1 + t) * (a * wave(x) + b * slope(x)))

    return fc.Problem(
        order=0.5,
        diffusion=(lambda x, t: q(x)) if nodes is None else q(nodes),
        velocity=velocity if nodes is None else velocity(nodes, 0),
        reaction=-0.5,
        source=source,
        initial=wave,
        left=end(p["a"], -p["b"], 0.0),
        right=end(p["a"], p["b"], 1.0),
        t_final=0.25,
    )


@pytest.mark.parametrize("on_nodes", [False, True], ids=["functions", "node values"])
def test_fourth_order_for_every_boundary_and_either_sign_of_velocity(on_nodes):
    # Velocities 128 and 256 give cell Péclet number exactly 1 on one of the two grids.
    cases = [
        (a, b, velocity, bumps)
        for a, b in [(1, 0), (0, 1), (2, 1)]
        for velocity in (0, -3, 128, -128, 256, -256)
        for bumps in (0, 0.5)
    ]
    members = dict(zip(("a", "b", "velocity", "bumps"), np.array(cases, float).T, strict=True))
    errors = []
    for nx in (128, 256):
        x = np.linspace(0, 1, nx + 1)
        runs = fc.sweep(lambda p: linear_in_time(p, x if on_nodes else None), members, nx, 4)  # noqa: B023
        assert runs.ok.all()
        errors.append(abs(runs.u[:, -1] - 1.25 * wave(x)).max(1))
    assert errors[1].max() < 1e-3
    assert orders_between(errors).min() > 3.8


def test_dirichlet_is_fourth_order_at_cell_peclet_one_and_with_variable_diffusion():
    members = {
        "a": [1.0] * 4,
        "b": [0.0] * 4,
        "velocity": [0, 64, -128, 1],
        "bumps": [0, 0, 0, 0.5],
    }

    def with_values(p):
        problem = linear_in_time(p)
        left, right = (fc.Dirichlet(end.value) for end in (problem.left, problem.right))
        return problem.replace(left=left, right=right)

    runs = (fc.sweep(with_values, members, nx, 4) for nx in (64, 128))
    errors = [abs(run.u[:, -1] - 1.25 * wave(run.x)).max(1) for run in runs]
    assert orders_between(errors).min() > 3.8


@pytest.mark.parametrize("on_nodes", [False, True], ids=["function", "node values"])
def test_steady_flux_across_a_thousandfold_jump_anywhere(on_nodes):
    x = np.linspace(0, 1, 17)
    # Node values put an interface midway between two nodes.
    interfaces = x[[1, 2, 8, 14]] + on_nodes / 32

    def layered(at):
        def q(x, t):
            return jnp.where(x < at, 1000.0, 1.0)

        return fc.Problem(
            order=1.0, diffusion=q(x, 0) if on_nodes else q, left=fc.Neumann(-1e-3), t_final=100.0
        )

    runs = fc.sweep(layered, interfaces, 16, 32, fc.Radau(), ts=[100.0])
    at = interfaces[:, None]
    expected = 1 - np.maximum(x, at) + np.maximum(at - x, 0) / 1000
    np.testing.assert_allclose(runs.u[:, 0], expected, atol=1e-5 if on_nodes else 1e-10)


@pytest.mark.parametrize("method", [fc.TwoLevel(), fc.Radau()], ids=["two-level", "radau"])
def test_mass_stays_between_no_flux_walls(method):
    problem = fc.Problem(
        order=0.6,
        diffusion=lambda x, t: (1 + t) * (0.05 + x**2),
        initial=lambda x: jnp.exp(-200 * (x - 0.4) ** 2),
        left=fc.Neumann(),
        right=fc.Neumann(),
    )
    u = np.asarray(fc.solve(problem, 128, 32, method).u)
    simpson = (u[:, :-2:2] + 4 * u[:, 1::2] + u[:, 2::2]).sum(1) / (3 * 128)
    np.testing.assert_allclose(simpson, np.sqrt(np.pi / 200), rtol=2e-6)
    assert u[-1].max() < 0.3


@pytest.mark.filterwarnings("error")
def test_oscillations_are_named_with_a_grid_that_would_do():
    problem = fc.Problem(order=0.9, velocity=100.0, left=fc.Dirichlet(1.0))
    with pytest.warns(fc.AccuracyWarning, match="6.25.*nx = 50 "):
        coarse = fc.solve(problem, 16, 32, fc.Radau())
    assert coarse.status == fc.Status.OSCILLATING
    assert not coarse.ok
    assert coarse.u[-1].max() > 1.02
    advised = fc.solve(problem, 50, 32, fc.Radau())
    assert advised.ok
    assert advised.u[-1].max() < 1.001


def test_a_coefficient_may_be_infinite_on_the_boundary():
    def on_axis(strength):  # diffusion in a cylinder, whose steady state is s (1 − x²)/4
        fields = {"velocity": lambda x, t: -strength / x, "source": 1.0, "left": fc.Neumann()}
        return fc.solve(fc.Problem(order=1, t_final=20, **fields), 8, 32, ts=[20.0]).u[0, 0]

    np.testing.assert_allclose(jax.value_and_grad(on_axis)(1.0), (1 / 4, -1 / 8), rtol=1e-6)

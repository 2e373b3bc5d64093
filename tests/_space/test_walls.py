"""Ends whose condition involves the flux: mass, stability and `Flux`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from fcdr_jax._model.field import Field
from fcdr_jax._model.normal_form import normalise
from fcdr_jax._model.parts import Parts
from fcdr_jax._space.differences.space import DifferenceSpace

pytestmark = pytest.mark.filterwarnings("ignore:convection makes the grid too coarse")

CLOSED = {"left": fc.Flux(), "right": fc.Flux()}


def mass(u):
    """Gregory's fourth-order rule on (0, 1)."""
    weights = np.ones(u.shape[-1])
    weights[:3] = weights[:-4:-1] = 3 / 8, 7 / 6, 23 / 24
    return u @ weights / (len(weights) - 1)


def laned(problem, nx):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], normalise(problem, nx))


def changed(model, **fields):
    return dataclasses.replace(model, parts=Parts.of([model.parts[0]._replace(**fields)]))


def test_a_closed_box_keeps_its_mass_and_settles_against_the_wall():
    def box(q):
        wall = fc.Robin(1.0, -q, 0.0)
        fields = {"velocity": 1.0, "diffusion": q, "initial": 1.0, "left": wall, "right": wall}
        return fc.Problem(order=1.0, t_final=10.0, **fields)

    q = 1 / np.array([10, 40, 100, 400, 4000])
    runs = fc.sweep(box, q, 64, 64, fc.Radau())
    u, x = np.asarray(runs.u), np.linspace(0, 1, 65)
    np.testing.assert_allclose(mass(u), 1.0, rtol=1e-11)
    for run, width, tolerance in zip(u, q, (1e-4, 1e-2), strict=False):
        steady = np.exp((x - 1) / width) / (1 - np.exp(-1 / width))
        np.testing.assert_allclose(width * run[-1], steady, atol=tolerance)


def test_mass_changes_by_what_enters_whatever_the_diffusion():
    def box(p):
        def q(x, t):
            return 0.02 * (1 + t * x) * jnp.where(x < p["jump"], 300.0, 1.0)

        # With order 1/2, these inflows and the source add 2t, t and t to the mass.
        def rate(t):
            return 2 * jnp.sqrt(t / jnp.pi)

        return fc.Problem(
            order=0.5,
            diffusion=q,
            velocity=p["velocity"],
            initial=lambda x: 3 * x**2,
            source=lambda x, t: p["open"] * rate(t) * 2 * x**2 / x,  # undefined on the left wall
            left=fc.Flux(lambda t: p["open"] * 2 * rate(t)),
            right=fc.Flux(lambda t: p["open"] * rate(t)),
        )

    members = {
        "jump": np.array([0.0, 0.04, 0.1, 0.97, 0.5, 0.04]),
        "velocity": np.array([0.0, 1.0, -1.0, 3.0, -30.0, 1.0]),
        "open": np.array([0.0, 0, 0, 0, 0, 1]),
    }
    masses = mass(np.asarray(fc.sweep(box, members, 24, 64).u))
    np.testing.assert_allclose(masses[:-1], 1.0, rtol=1e-10)
    np.testing.assert_allclose(masses[-1, -1], 5.0, rtol=1e-3)


def growth_rates(nx, left, right, diffusion, velocity):
    """Return the fastest growth in each lane, in units of p/h + q/h² with the least q."""
    lanes = len(velocity)

    def end(template, factors):
        if factors is None:
            return template
        return type(template)(template.value, "robin", tuple(map(Field, factors)))

    model = laned(fc.Problem(order=1.0), nx)
    equation = changed(
        model,
        diffusions=(Field(diffusion, on_nodes=True),),
        velocities=(Field(velocity),),
        sides=(tuple(map(end, model.parts[0].sides[0], (left, right))),),
    )

    @jax.jit
    def written_out(equation):
        matrix = DifferenceSpace(equation, nx, lanes).constant_operator.matrix
        columns = jnp.eye(matrix.size)[..., None] * jnp.ones(lanes)
        return matrix.add_to(0 * columns, columns).T, matrix.weigh(columns).T

    unit = abs(velocity) * nx + diffusion.min(0) * nx**2
    operator, masses = map(np.asarray, written_out(equation))
    # Inverting about a shift sends the infinite eigenvalues of nodes without mass to zero.
    inverse = np.linalg.solve(operator / unit[:, None, None] + 5 * masses, masses)
    values = np.linalg.eigvals(inverse)
    return np.where(abs(values) > 1e-9, 5 - (1 / (values + 1e-300)).real, -np.inf).max(1)


@pytest.mark.parametrize("held", ["neither", "inflow", "outflow"])
def test_no_mode_grows(held):
    nx = 32 + (held == "inflow")
    x = np.linspace(0, 1, nx + 1)
    # An end has q u_x = k p u, so k = 1 is a closed wall and k = 0 is Neumann's.
    inflows, outflows = (1.0, 1.5, 100.0, 0.5, 0.0), (1.0, 0.5, 0.0, -1.0, -100.0)
    media = [np.ones_like(x), np.exp(np.sin(5 * x))]
    media += [np.where(x < at, 1e3, 1.0) for at in x[[1, 3, 16]]]
    media += [np.where(x > at, 1e3, 1.0) for at in x[[1, 16, -3, -2]]]
    cases = [
        (q, peclet * q.min() * nx, first, last)
        for kind, q in enumerate(media)
        for peclet in (0.01, 1.0, 2.0, 2.5, 4.0, 10.0, 30.0)
        for first in ([np.inf] if held == "inflow" else inflows)
        for last in ([-np.inf] if held == "outflow" else outflows)
        # The equation itself grows if the flow brings in more than it takes out.
        if first >= 1 or last <= 0
        # Past Péclet 2, a jump can upset the central rows themselves, even between fixed ends.
        if peclet <= (30, 10, 2)[min(kind, 2)] or first == last == 1
    ]
    q, p, first, last = (np.array(column).T for column in zip(*cases, strict=True))
    left = None if held == "inflow" else (first * p, -q[0])
    right = None if held == "outflow" else (last * p, -q[-1])
    assert growth_rates(nx, left, right, q, p).max() < 1e-8


@pytest.mark.slow
def test_a_manufactured_cubic_between_flux_ends_has_no_error():
    def exact(x, t):
        return (1 + t) * (1 + x - 3 * x**3)

    fields = {"diffusion": 0.3, "velocity": lambda x, t: 1 - 3 * x, "reaction": 2.0}
    made = fc.manufacture(fc.Problem(order=1.0, **fields, **CLOSED), exact)
    assert isinstance(made.left, fc.Flux)
    solution = fc.solve(made, 16, 4)
    np.testing.assert_allclose(solution.u[-1], exact(solution.x, 1.0), atol=1e-10)


@pytest.mark.slow
def test_derivatives_through_a_flux_end():
    def inlet(values):
        flux, p, q = values
        fields = {"velocity": p, "diffusion": q, "left": fc.Flux(flux)}
        problem = fc.Problem(order=1.0, t_final=60.0, **fields)
        return fc.solve(problem, 48, 40, fc.Radau()).u[-1, 0]

    def steady(values):
        flux, p, q = values
        return -flux / p * jnp.expm1(-p / q)

    values = np.array([[2.0, 1.0, 0.5], [1.0, -0.5, 1.0]])
    found, expected = (jax.jit(jax.vmap(jax.grad(f)))(values) for f in (inlet, steady))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_robin_without_a_slope_holds_the_wall_from_the_first_step():
    problem = fc.Problem(order=0.3, left=fc.Robin(2.0, 0.0, 1.0))
    np.testing.assert_allclose(fc.solve(problem, 8, 4).u[1:, 0], 0.5, rtol=1e-13)


def test_initial_data_is_unresolved_only_when_it_is_rough_beside_a_flux_wall():
    x = np.linspace(0, 1, 17)
    spikes = np.eye(17)
    rough = [spikes[node] for node in (0, 1, 2, -1)]
    resolved = [
        spikes[3],
        spikes[8],
        0 * x,
        x**2,
        np.exp(-6 * x),
        np.cos(np.pi * x),
        1.0 * (x < 0.5),
    ]
    initial = Field(np.array(rough + resolved).T, on_nodes=True)

    def unresolved(**ends):
        equation = changed(laned(fc.Problem(order=1.0, **ends), 16), initial=initial)
        judge = jax.jit(lambda e: DifferenceSpace(e, 16, 11).unresolved_initial())
        return judge(equation).tolist()

    assert unresolved(left=fc.Neumann(), right=fc.Flux()) == [True] * 4 + [False] * 7
    assert not any(unresolved(left=fc.Robin(1.0, 0.0)))

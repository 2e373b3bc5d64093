"""On a grid that is too coarse for a problem, a status or a warning names the true remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from experiments import growth

CLOSED = {"left": fc.Neumann(), "right": fc.Neumann()}


def names(runs):
    return [fc.Status(int(code)).name for code in runs.status]


def test_growth_that_the_steps_cannot_follow_is_a_status_under_jit():
    def statuses(order, reaction, end):
        def initial(x):
            return jnp.sin(jnp.pi * x)

        problem = fc.Problem(order=order, reaction=reaction, initial=initial, t_final=end)
        return fc.solve(problem, 16, 16)

    # In the second every step is short enough, but their errors add up to a factor of 1.5.
    members = np.array([[0.5, -60, 0.1], [1.0, -15, 1.0], [1.0, -11, 1.0], [0.5, -5, 100.0]])
    runs = jax.jit(jax.vmap(statuses))(*members.T)
    assert names(runs) == ["UNRESOLVED_GROWTH", "UNRESOLVED_GROWTH", "OK", "OK"]
    assert np.isfinite(runs.u).all()
    assert runs.u[2, -1, 8] == pytest.approx(np.exp(11 - np.pi**2), rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")
def test_growth_that_ends_in_a_well_is_flagged_only_where_it_does_harm():
    def problem(m):
        order, rate, height = m
        return fc.Problem(
            order=order,
            diffusion=0.01,
            nonlinear=lambda u, x, t: rate * (u - u**3),
            initial=lambda x: height * jnp.sin(jnp.pi * x),
            t_final=5.0,
        )

    # The last starts so near 0 that the long steps hold it there.
    members = np.array([*((order, 2, 0.5) for order in (0.05, 0.2, 0.4)), (0.9, 400, 1e-200)])
    coarse, fine = (fc.sweep(problem, members, 64, nt, fc.Radau(), [5.0]) for nt in (32, 1024))
    assert names(coarse)[:3] == ["OK"] * 3
    np.testing.assert_allclose(coarse.u[:3], fine.u[:3], atol=1e-4)
    assert names(coarse)[3] != "OK"


@pytest.mark.long
def test_the_study_of_growth_flags_the_wrong_and_spares_the_accurate():
    errors, status = growth.outcomes(100, seed=1, grids=[(64, 32), (64, 16)])
    flagged = status == fc.Status.UNRESOLVED_GROWTH
    assert flagged[errors > growth.WRONG].all()
    assert (errors > growth.WRONG).any()
    assert flagged[errors <= growth.ACCURATE].mean() < 0.05


def test_layers_and_pulses_between_the_lines_of_the_grid_are_a_status():
    def problem(m):
        return fc.Problem(
            order=1,
            diffusion=lambda x, t: jnp.where((x > m[0]) & (x < m[1]), 1e-4, 1.0),
            left=fc.Dirichlet(lambda t: jnp.where((t > m[2]) & (t < m[3]), 2.0, 1.0)),
            t_final=1e4,
        )

    members = np.array(
        [
            [0.502, 0.504, -2, -1],
            [0.5, 0.502, -2, -1],
            [-2, -1, 8000, 8010],
            [0.5, 0.5 + 1 / 64, 100, 5000],
        ]
    )
    with pytest.warns(fc.AccuracyWarning, match="too narrow for this grid.*rtol"):
        runs = fc.sweep(problem, members, method=fc.Radau(), ts=[1e4], xs=[0.75])
    assert names(runs) == ["UNRESOLVED_DATA"] * 3 + ["OK"]
    assert runs.u[3, 0, 0] == pytest.approx(0.25 / (63 / 64 + 1e4 / 64), rel=1e-6)


@pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")
def test_what_a_flux_wall_cannot_resolve_is_a_status():
    def box(m):
        walls = {"left": fc.Flux(), "right": fc.Flux()}
        return fc.Problem(order=1, velocity=m["p"], initial=m["u"], t_final=5.0, **walls)

    spikes = np.diag([128.0, 64, 64, 64, *[0] * 61])[:4]
    members = {"p": [0, 0, 0, 0, 1e3], "u": np.vstack([spikes, np.ones(65)])}
    runs = fc.sweep(box, members, method=fc.Radau(), ts=[5.0])
    assert names(runs) == ["UNRESOLVED_DATA"] * 3 + ["OK", "OSCILLATING"]
    np.testing.assert_allclose(runs.u[3], 1, rtol=1e-9)


@pytest.mark.long
@pytest.mark.core
def test_a_derivative_in_the_place_of_a_jump_warns_unless_the_grid_follows_it():
    def switched(time, breaks):
        problem = fc.Problem(order=1, reaction=lambda x, t: t < time, initial=1.0, **CLOSED)
        return fc.solve(problem, 8, 8, fc.Radau(breaks=breaks(time))).u[-1, 0]

    def layered(place):
        problem = fc.Problem(order=1, diffusion=lambda x, t: 1.0 + (x < place), source=1.0)
        return fc.solve(problem, 8, 8).u.sum()

    with pytest.warns(fc.AccuracyWarning, match="place of a jump.*breaks"):
        jax.eval_shape(jax.grad(jax.jit(lambda time: switched(time, lambda _: ()))), 0.7)
    with pytest.warns(fc.AccuracyWarning, match="place of a jump.*edges"):
        jax.eval_shape(jax.grad(layered), 0.5)
    _, slope = jax.jvp(lambda time: switched(time, lambda time: [time]), (0.7,), (1.0,))
    assert slope == pytest.approx(-np.exp(-0.7), rel=1e-5)


def test_a_front_narrower_than_a_cell_asks_for_nodes_and_not_steps():
    problem = fc.Problem(
        order=1,
        initial=lambda x: jnp.where(abs(x - 50) < 13, jnp.cos(np.pi * (x - 50) / 26) ** 2, 0.0),
        nonlinear=lambda u, x, t: 4 * u * (1 - u),
        domain=(0, 100),
        t_final=6,
    )
    with pytest.warns(fc.AccuracyWarning, match="narrower than a cell.*raise nx"):
        assert not fc.solve(problem, method=fc.Radau()).ok


def test_float32_times_may_round_past_the_end():
    problem = fc.examples.paper1(0.5).replace(t_final=0.1)
    solution = fc.solve(problem, 16, 8, ts=np.linspace(0, 0.1, 3, dtype=np.float32), xs=[0.5])
    assert solution.t[-1] == 0.1
    assert solution.u[-1, 0] == pytest.approx(0.1 * np.sin(0.5), rel=1e-5)
    with pytest.raises(ValueError, match="must lie in"):
        fc.solve(problem, 16, 8, ts=np.float32([0.1001]))


def test_a_vmap_outside_jit_may_batch_the_status_alone():
    runs = jax.vmap(lambda x: fc.solve(fc.Problem(order=0.5), 8, 4, xs=[x]))(np.array([0.5, 2.0]))
    assert names(runs) == ["OK", "BAD_XS"]

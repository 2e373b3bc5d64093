"""A solve meets the tolerance that was asked for, or says that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import decay

import fcdr_jax as fc
from fcdr_jax._solve.tolerance import radau

CLOSED = {"left": fc.Flux(), "right": fc.Neumann()}


def sine(order=0.5, **fields):
    return fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x), **fields)


def sine_error(solution, order=0.5):
    t, x = (np.asarray(part, float) for part in (solution.t, solution.x))
    return abs(solution.u - np.outer(decay(order, t), np.sin(np.pi * x))).max()


@pytest.mark.core
@pytest.mark.parametrize("choices", [{}, {"method": fc.Radau(), "atol": 0}], ids=["any", "radau"])
def test_the_default_is_a_millionth_on_the_old_points(compilations, choices):
    solution = fc.solve(sine(), **choices)
    assert solution.method == ("radau" if choices else "laplace")
    assert solution.ok
    np.testing.assert_array_equal(solution.t, np.linspace(0, 1, 257))
    np.testing.assert_array_equal(solution.x, np.linspace(0, 1, 65))
    assert sine_error(solution) < solution.error < 1e-6

    compilations.clear()
    tolerances = [{"rtol": 1e-10}, {"rtol": 0, "atol": 1e-3}]
    others = [fc.solve(sine(0.3), **choices | tolerance) for tolerance in tolerances]
    assert not compilations
    for other, allowed in zip(others, (1e-10, 1e-3), strict=True):
        assert sine_error(other, 0.3) < other.error < allowed


@pytest.mark.slow
@pytest.mark.parametrize("method", [fc.Laplace(), fc.Radau()], ids=["laplace", "radau"])
def test_a_tight_tolerance_at_a_low_order(method):
    solution = fc.solve(sine(0.05), method=method, rtol=1e-10)
    assert sine_error(solution, 0.05) < solution.error < 1e-10


@pytest.mark.slow
def test_a_tolerance_below_rounding_keeps_its_values_and_names_the_remedy():
    with pytest.warns(fc.AccuracyWarning, match=r"not met.*about .*e-1\d.*raise rtol"):
        solution = fc.solve(sine(), rtol=1e-15)
    assert solution.status == fc.Status.INACCURATE
    assert sine_error(solution) < 3 * solution.error < 1e-9


@pytest.mark.slow
def test_float32_gets_what_it_can_and_names_x64():
    with jax.enable_x64(False):
        solution = jax.device_get(fc.solve(sine()))
        with pytest.warns(fc.AccuracyWarning, match="jax_enable_x64"):
            assert fc.solve(sine(), rtol=1e-8).status == fc.Status.INACCURATE
    assert (solution.u.dtype, solution.status) == (np.float32, fc.Status.OK)
    assert sine_error(solution) < 1e-4


def test_each_member_of_a_sweep_gets_its_own_steps_and_status():
    # Order, reaction, final time and rtol. The times are unsorted, repeated and include 0.
    members = np.array(
        [
            [0.3, 0.0, 1e4, 1e-8],
            [0.5, -60.0, 0.1, 1e-5],  # grows to 2.8e109
            [1.0, 0.0, 10.0, 1e-4],
            [1.0, -1e3, 1.0, 1e-3],  # overflows
            [0.5, 0.0, 1.0, -1.0],
            [2.0, 0.0, 1.0, 1e-3],
        ]
    )
    shares = np.array([1.0, 0.0, 1e-6, 1.0, 0.5])
    runs = fc.sweep(
        lambda m: sine(m[0], reaction=m[1], t_final=m[2]),
        members,
        ts=lambda m: m[2] * shares,
        xs=[0.5],
        rtol=lambda m: m[3],
    )
    names = [fc.Status(int(code)).name for code in runs.status]
    assert names == ["OK", "OK", "OK", "NOT_FINITE", "BAD_MESH", "BAD_ORDER"]
    assert runs.method[:4].tolist() == ["laplace"] * 3 + ["radau"]
    np.testing.assert_allclose(runs.u[0, :, 0], decay(0.3, 1e4 * shares), atol=1e-8)
    assert runs.u[1, 0, 0] == pytest.approx(2 * np.exp(0.1 * (60 - np.pi**2) ** 2), rel=1e-5)
    np.testing.assert_allclose(runs.u[2, :, 0], np.exp(-10 * np.pi**2 * shares), atol=1e-4)
    assert np.isnan(runs.u[3:]).all()
    assert np.isnan(runs.error[3:]).all()


@pytest.mark.optimised
@pytest.mark.long
def test_a_closed_box_collects_sources_however_narrow_or_steep():
    def source(x, t):
        spike = jnp.exp(-(((x - 0.21) / 1e-3) ** 2) - ((t - 0.77) / 5e-3) ** 2) / (np.pi * 5e-6)
        smoothed = (jnp.tanh((t - 0.3) / 1e-6) - jnp.tanh((t - 0.3001) / 1e-6)) / 2e-4
        lorentzian = 1e-3 / (np.pi * ((t - 2.5) ** 2 + 1e-6))
        return spike + smoothed + lorentzian + 0.1 / jnp.sqrt(t)

    problem = fc.Problem(order=1, source=source, t_final=5.0, **CLOSED)
    solution = fc.solve(problem, ts=[5.0], xs=[0.5])
    mass = 2 + 2 * np.arctan(2500) / np.pi + 0.2 * 5**0.5
    assert solution.ok
    assert solution.u[0, 0] == pytest.approx(mass, rel=1e-6)


@pytest.mark.slow
def test_a_sweep_adds_elements_for_the_members_that_need_them():
    def laminate(period):
        def diffusion(x, t):
            return jnp.where(x % period < period / 2, 1.0, 0.01)

        return fc.Problem(order=1, diffusion=diffusion, left=fc.Dirichlet(1.0), t_final=1e4)

    runs = fc.sweep(laminate, [0.25, 0.01, 0.125], ts=[1e4], xs=[0.25], reduce=lambda s: s.u[0, 0])
    assert runs.ok.all()
    assert (runs.error < 1e-6).all()
    np.testing.assert_allclose(runs.value, 0.75, rtol=1e-6)


@pytest.mark.long
def test_too_few_elements_for_the_layers_leave_the_error_unknown():
    def diffusion(x, t):
        return jnp.where((x > 0.502) & (x < 0.504), 1e-4, 1.0)

    problem = fc.Problem(order=1, diffusion=diffusion, left=fc.Dirichlet(1.0), t_final=1e3)
    with pytest.warns(fc.AccuracyWarning, match=r"unknown.*Elements\(count\)"):
        solution = fc.solve(problem, ts=[1e3], xs=[0.75], grid=fc.Elements(2, degree=4))
    assert (solution.status, solution.error) == (fc.Status.INACCURATE, np.inf)


def test_given_edges_are_trusted_only_with_every_jump_on_one():
    def layered(place):
        def diffusion(x, t):
            return jnp.where(x < place, 1.0, 0.9)

        problem = fc.Problem(order=1, diffusion=diffusion, left=fc.Dirichlet(1.0), t_final=1e3)
        grid = fc.Elements(edges=np.linspace(0, 1, 11))
        return fc.solve(problem, ts=[1e3], xs=[0.9], rtol=1e-6, grid=grid, method=fc.Laplace())

    runs = jax.vmap(layered)(np.array([0.3, 0.31, 0.6543]))
    assert runs.status.tolist() == [fc.Status.OK, *[fc.Status.INACCURATE] * 2]
    assert runs.u[0, 0, 0] == pytest.approx(0.1 / (0.9 * 0.3 + 0.7), rel=1e-6)


def test_a_march_that_runs_out_of_steps_still_reaches_every_output(monkeypatch):
    monkeypatch.setattr(radau, "MOST_STEPS", 300)
    problem = fc.Problem(order=1, source=lambda x, t: 1 + jnp.cos(900 * t), **CLOSED)
    with pytest.warns(fc.AccuracyWarning, match="too many steps"):
        solution = fc.solve(problem, ts=[0.01, 1.0], xs=[0.5], grid=fc.Elements(1, degree=3))
    assert solution.status == fc.Status.INACCURATE
    errors = abs(solution.u[:, 0] - solution.t - np.sin(900 * solution.t) / 900)
    assert errors[0] < 1e-6
    assert errors[1] < 3 * solution.error


@pytest.mark.slow
def test_a_jump_in_u_is_crossed_at_the_right_time_and_has_no_derivative():
    def boosted(threshold):
        def nonlinear(u, x, t):
            return jnp.where(u > threshold, 2.0, 1.0)

        problem = fc.Problem(order=1, nonlinear=nonlinear, **CLOSED)
        solution = fc.solve(problem, ts=[1.0], xs=[0.3], grid=fc.Elements(1, degree=4))
        return solution.u[0, 0], solution.ok

    thresholds = np.r_[np.random.default_rng(0).uniform(0.05, 0.95, 60), 0.513, 1.5]
    u, slopes, ok = jax.vmap(lambda a: jax.jvp(boosted, (a,), (1.0,), has_aux=True))(thresholds)
    assert ok.mean() > 0.9
    np.testing.assert_allclose(u[ok], np.maximum(2 - thresholds, 1)[ok], rtol=3e-6)
    assert np.isnan(slopes[:-1]).all()
    assert slopes[-1] == 0


@pytest.mark.long
def test_dead_cores_unstable_states_and_a_blow_up():
    def problem(m):
        def nonlinear(u, x, t):
            sinks = m["monod"] * u / (0.001 + u) + m["root"] * jnp.sqrt(u)
            return m["bistable"] * u * (1 - u) * (u - 0.3) + m["square"] * u**2 - sinks

        return fc.Problem(
            order=1,
            nonlinear=nonlinear,
            initial=m["start"],
            left=fc.Neumann(),
            right=fc.Robin(m["held"], 1 - m["held"], m["held"]),
            t_final=m["end"],
        )

    members = {
        "monod": [20.0, 0, 0, 0],
        "root": [0, 40.0, 0, 0],
        "bistable": [0, 0, 1.0, 0],
        "square": [0, 0, 0, 1.0],
        "start": [1, 1, 0.3001, 1],
        "held": [1.0, 1, 0, 0],
        "end": [1, 5, 1e6, 2.0],
    }
    runs = fc.sweep(
        problem, members, ts=lambda m: [m["end"]], xs=[0, 7 / 8], rtol=1e-5, grid=fc.Elements(16)
    )
    assert runs.status.tolist() == [0, 0, 0, fc.Status.NOT_CONVERGED]
    np.testing.assert_allclose(runs.u[0, 0], [0, 0.3682], atol=5e-5)
    np.testing.assert_allclose(runs.u[1, 0], [0, (1 - (40 / 12) ** 0.5 / 8) ** 4], atol=4e-6)
    np.testing.assert_allclose(runs.u[2], 1, atol=1e-5)


def test_prescribed_ends_stay_on_the_released_grid_with_any_node_values():
    problem = fc.examples.paper1(0.5, prescribed=True).replace(diffusion=np.ones(65))
    shapes = jax.eval_shape(lambda: fc.solve(problem))
    assert (shapes.u.shape, shapes.error) == ((257, 65), None)
    with pytest.raises(ValueError, match="needs a uniform grid; give nx"):
        fc.solve(problem, rtol=1e-6)


@pytest.mark.core
@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"rtol": 1e-6, "nx": 32}, "leave out nx"),
        ({"atol": 1e-6, "nt": 32}, "leave out nt"),
        ({"rtol": 1e-6, "method": fc.TwoLevel()}, "TwoLevel.*cannot meet a tolerance"),
        ({"rtol": 1e-6, "method": fc.Radau(grading=2)}, "leave out grading"),
        ({"rtol": 6}, r"rtol must lie in \[0, 1\)"),
        ({"rtol": 0}, "both zero"),
        ({"rtol": np.nan}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"grid": 64}, "grid must be Elements"),
        ({"grid": fc.Elements(4), "nx": 8}, "one or the other"),
        ({"grid": fc.Elements(edges=[0, 0.5])}, "from one end of the domain"),
    ],
)
def test_choices_that_contradict_each_other_are_named(choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(sine(), **choices)

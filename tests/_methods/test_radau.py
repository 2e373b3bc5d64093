import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from references import decay, half_line, invert, orders_between, symbol
from scipy.special import erfc, erfcx

import fcdr_jax as fc

ORDERS = np.array([0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 1.0])


def sine(order):
    return fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x))


def decay_errors(runs):
    return np.array(
        [abs(u[:, 0] - decay(o, t)) for o, t, u in zip(ORDERS, runs.t, runs.u, strict=True)]
    )


def test_mittag_leffler_decay_on_the_default_mesh():
    coarse, fine = (fc.sweep(sine, ORDERS, 512, nt, fc.Radau(), xs=[0.5]) for nt in (32, 64))
    assert (fine.t[:, -1] == 1).all()
    errors = decay_errors(fine)
    assert errors[:, -1].max() < 1e-8
    assert errors[ORDERS >= 0.3].max() < 1e-4
    assert orders_between([decay_errors(coarse)[:, -1], errors[:, -1]]).min() > 4.5


def test_example_two_with_32_steps_on_and_between_the_levels():
    ts = np.array([0.013, 0.4, 0.77, 1.0])
    runs = fc.sweep(fc.examples.paper2, ORDERS, 128, 32, fc.Radau(), ts=ts, xs=[0.5])
    assert abs(runs.u[..., 0] - ts**2).max() < 1e-7


def column(p):
    inlet = fc.Dirichlet(lambda t: jnp.where(t < p["duration"], 1.0, 0.0))
    memory = {name: p[name] for name in ("order", "storage", "capacity", "tempering")}
    return fc.Problem(
        **memory,
        velocity=1.0,
        diffusion=0.1,
        reaction=p["reaction"],
        left=inlet,
        domain=(0, 4),
        t_final=3.0,
    )


def test_pulses_of_every_model_against_the_laplace_domain_and_erfc():
    members = {
        "order": [0.6, 0.9, 0.5, 0.7, 1.0],
        "storage": [0.0, 0.0, 1.0, 1.0, 0.0],
        "capacity": [1.0, 1.0, 0.5, 2.0, 1.0],
        "tempering": [0.0, 0.0, 0.0, 1.5, 0.0],
        "reaction": [0.3, -0.2, 0.0, 0.0, 0.0],
        "duration": [1.0, 0.5, 1.5, 1.0, 1.0],
    }
    ts = np.array([0.1, 0.45, 1.01, 1.7, 3.0])
    runs = fc.sweep(
        column, members, 400, 128, lambda p: fc.Radau(breaks=[p["duration"]]), ts=ts, xs=[0.5]
    )
    for index in range(4):
        p = {name: values[index] for name, values in members.items()}
        duration = p.pop("duration")
        on, off = (half_line(t, 0.5, 1.0, 0.1, **p) for t in (ts, ts - duration))
        np.testing.assert_allclose(runs.u[index, :, 0], on - off, atol=3e-6)

    def ogata_banks(t):
        ahead, behind = ((0.5 + sign * t) / np.sqrt(0.4 * t) for sign in (-1, 1))
        return (erfc(ahead) + np.exp(5 - behind**2) * erfcx(behind)) / 2

    expected = ogata_banks(ts) - ogata_banks(np.maximum(ts - 1, 1e-9))
    np.testing.assert_allclose(runs.u[4, :, 0], expected, atol=3e-6)


def test_a_given_mesh_and_a_flux_boundary_against_the_laplace_domain():
    mesh = np.r_[0, np.geomspace(1e-14, 2, 160)]
    problem = fc.Problem(order=0.4, storage=0.5, left=fc.Neumann(-1.0), t_final=2.0)
    solution = fc.solve(problem, 64, method=fc.Radau(mesh=mesh))
    np.testing.assert_allclose(solution.t, mesh, rtol=1e-15)

    def at_wall(z):
        root = mpmath.sqrt(symbol(z, 0.4, storage=0.5))
        return mpmath.tanh(root) / root / z

    np.testing.assert_allclose(solution.u[-10::3, 0], invert(at_wall, mesh[-10::3]), atol=1e-6)


def test_float32_keeps_tiny_steps_apart_also_after_a_break():
    with jax.enable_x64(False):
        runs = fc.sweep(sine, ORDERS, 32, 128, fc.Radau(breaks=(0.3,)), xs=[0.5])
        assert runs.ok.all()
    runs = jax.tree.map(lambda a: np.asarray(a, float), runs)
    assert (np.diff(runs.t) > 0).all()
    assert (runs.t[:, -1] == 1).all()
    errors = decay_errors(runs)
    assert errors[:, -1].max() < 1e-5
    assert errors[ORDERS >= 0.5].max() < 2e-5


def logistic(p):
    """Uniform in x between no-flux walls, so an ordinary differential equation at order 1."""
    return fc.Problem(
        order=1.0,
        initial=0.1,
        left=fc.Neumann(),
        right=fc.Neumann(),
        nonlinear=lambda u, x, t: p["growth"] * u + p["square"] * u**2,
    )


@pytest.mark.slow
def test_newton_is_fifth_order_and_a_blow_up_fails_alone():
    members = {"growth": [5.0, 0.0], "square": [-5.0, 30.0]}
    errors = []
    for nt in (8, 16):
        runs = fc.sweep(logistic, members, 8, nt, fc.Radau(grading=1), ts=[1.0])
        errors.append(abs(runs.u[0] - 1 / (1 + 9 * np.exp(-5))).max())
    assert orders_between(errors)[0] > 4.5
    assert runs.status.tolist() == [fc.Status.OK, fc.Status.NOT_CONVERGED]
    assert np.isnan(runs.u[1]).all()


def test_warns_when_the_steps_cannot_follow_growth():
    with pytest.warns(fc.AccuracyWarning, match="grow faster"):
        fc.sweep(
            logistic,
            {"growth": [60.0] * 2, "square": [0.0] * 2},
            8,
            8,
            fc.Radau(grading=1),
            ts=[1.0],
        )


@pytest.mark.parametrize(
    "space", [{"nx": 64}, {"grid": fc.Elements(edges=[0, 0.5, 1])}], ids=["direct", "iterated"]
)
def test_diffusion_that_changes_manyfold_within_a_step(space):
    def scaled(power):
        return sine(1.0).replace(diffusion=lambda x, t: 1e3 * t**power, t_final=0.1)

    runs = fc.sweep(scaled, [2.0, 4.0], nt=1, method=fc.Radau(), ts=[0.1], xs=[0.5], **space)
    # One step of Radau IIA on u' = −π² q(t) u, from the published tableau.
    r = 6**0.5
    nodes = np.array([4 - r, 4 + r, 10]) / 10
    matrix = np.array(
        [
            [(88 - 7 * r) / 360, (296 - 169 * r) / 1800, (-2 + 3 * r) / 225],
            [(296 + 169 * r) / 1800, (88 + 7 * r) / 360, (-2 - 3 * r) / 225],
            [(16 - r) / 36, (16 + r) / 36, 1 / 9],
        ]
    )
    for power, u in zip([2, 4], runs.u.ravel(), strict=True):
        rates = 0.1 * np.pi**2 * 1e3 * (0.1 * nodes) ** power
        assert u == pytest.approx(
            np.linalg.solve(np.eye(3) + matrix * rates, np.ones(3))[2], abs=1e-6
        )

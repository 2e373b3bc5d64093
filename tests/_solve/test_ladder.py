"""Members in lockstep, and the rungs that each of them climbs."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import fcdr_jax as fc
from experiments.benchmark import lowering
from fcdr_jax._jax import devices
from fcdr_jax._jax.groups import on_wanted_lanes
from fcdr_jax._solve import capacity
from fcdr_jax._space.elements.spectrum import _unstable_rates

TS, XS = np.array([0.1, 1.0]), np.array([0.03, 0.4])
WAVES = np.array([1.0, 1, 30, 1, 2, 1, 1, 35, 1, 1])


def mode(waves, order=0.7):
    return fc.Problem(
        order=order,
        diffusion=1 / (np.pi * waves) ** 2,
        initial=lambda x: jnp.sin(jnp.pi * waves * x),
    )


def true_mode(waves):
    return np.outer(mittag_leffler(-(TS**0.7), 0.7, 1.0).real, np.sin(np.pi * waves * XS))


@pytest.mark.long
@pytest.mark.core
@pytest.mark.parametrize("method", [fc.Laplace(), fc.Radau()], ids=["laplace", "radau"])
def test_only_the_members_that_need_them_get_more_elements(method):
    choices = {"ts": TS, "xs": XS, "rtol": 1e-5, "method": method}
    swept = fc.sweep(mode, WAVES, **choices)
    mapped = jax.jit(jax.vmap(lambda waves: fc.solve(mode(waves), **choices)))(WAVES)
    true = np.array(list(map(true_mode, WAVES)))
    for runs in (swept, mapped):
        assert runs.ok.all()
        assert (abs(runs.u - true).max((1, 2)) < 1e-5 * abs(true).max((1, 2))).all()
        assert runs.stats["elements"].tolist() == np.where(WAVES > 10, 24, 4).tolist()
        takes_steps = isinstance(method, fc.Radau)
        assert ((runs.stats["steps"] > 0) == takes_steps).all()
        assert ((runs.stats["contour_points"] > 0) != takes_steps).all()


@pytest.mark.slow
def test_each_member_has_the_gradient_of_its_own_rung():
    def total(orders):
        def one(waves, order):
            return fc.solve(mode(waves, order), ts=TS, xs=XS, method=fc.Laplace()).u

        return jnp.nansum(jax.vmap(one)(WAVES, orders))

    orders = np.where(np.arange(len(WAVES)) == 3, 3.0, 0.7)  # one is refused
    above, below = (mittag_leffler(-(TS**o), o, 1.0).real.sum() for o in (0.70001, 0.69999))
    true = (above - below) / 2e-5 * np.sin(np.pi * WAVES[:, None] * XS).sum(1) * (orders < 1)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(orders), true, atol=1e-5)


def test_a_named_grid_reports_its_own_size():
    stats = fc.solve(mode(1.0), nx=16, nt=8).stats
    assert stats == {"steps": 8, "rejected": 0, "elements": 16, "contour_points": 0}


def test_a_constant_added_to_u_hardly_changes_the_steps():
    def swinging(offset):
        fields = {"initial": offset + 1, "nonlinear": lambda u, t: offset - u, "t_final": 100.0}
        return fc.Problem(order=2.0, domain=(), initial_rate=0.0, **fields)

    runs = fc.sweep(swinging, [0.0, 1000.0], ts=[100.0], rtol=0.0, atol=1e-5)
    np.testing.assert_allclose(runs.u[:, 0], np.array([0, 1000]) + np.cos(100), rtol=0, atol=1e-5)
    plain, offset = runs.stats["steps"].tolist()
    assert offset == pytest.approx(plain, rel=0.05)


@pytest.mark.parametrize("most", [1, 3, 100])
def test_lanes_that_are_not_wanted_are_never_run(most):
    values, seen = np.arange(1.0, 11.0), set()

    def doubled(group):
        jax.debug.callback(lambda group: seen.update(group.tolist()), group)
        return 2 * group

    wanted = values % 3 != 0
    found = on_wanted_lanes(doubled, jnp.asarray(values), jnp.asarray(wanted), values, most)
    np.testing.assert_array_equal(found, 2 * values * wanted)
    jax.effects_barrier()
    assert seen == set(values[wanted])


def test_unstable_rates_are_eigenvalues_and_none_is_missed():
    draw = np.random.default_rng(0)
    matrices = draw.normal(size=(400, 3, 3)) * 10 ** draw.uniform(-1, 1, (400, 1, 1)) - np.eye(3)
    rates = np.asarray(_unstable_rates(np.moveaxis(matrices, 0, -1)[..., None], np.ones(1)))[:, 0]
    true = np.linalg.eigvals(matrices)
    growth = true.real.max(1)
    assert (rates[growth < 0] == 0).all()
    assert 50 < (growth > 0.02).sum() < 350
    assert (rates[growth > 0.02].real > 0).all()
    assert abs(true - rates[:, None]).min(1)[growth > 0.02].max() < 1e-8


@pytest.fixture
def gpu(monkeypatch):
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 4e9})
    monkeypatch.setattr(capacity, "default_device", lambda: device)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield device
    jax.clear_caches()


@pytest.mark.long
def test_a_group_on_a_gpu_fits_the_memory_that_xla_plans(gpu):
    def column(edge):
        fields = {"diffusion": lambda x, t: jnp.where(x < edge, 0.1, 0.01), "velocity": 1.0}
        problem = fc.Problem(order=0.8, left=fc.Dirichlet(1.0), **fields)
        return fc.solve(problem, ts=TS, xs=XS, method=fc.Laplace()).u

    program = jax.jit(jax.vmap(column)).lower(np.linspace(0.2, 0.8, 100_000)).compile()
    assert 0.1 < program.memory_analysis().temp_size_in_bytes / devices.working_bytes(gpu) < 1


@pytest.mark.slow
def test_a_refused_member_costs_its_group_no_trip():
    def relaxing(order):
        return fc.Problem(order=order, domain=(), initial=1.0, reaction=1.0)

    def solve(orders):
        return fc.sweep(relaxing, orders, ts=[1.0], rtol=1e-3, method=fc.Radau()).u

    def trips(orders):
        return lowering.count(solve, np.array(orders)).trips

    assert trips([0.5, 0.6, 3.0, 0.7]) == trips([0.5, 0.6, 0.6, 0.7]) > 10

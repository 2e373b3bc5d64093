import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import decay, half_line
from scipy.optimize import curve_fit

import fcdr_jax as fc

T = np.linspace(0, 2, 25)
START = {"height": 1.0, "rate": 0.5, "offset": 0.0}
TRUTH = {"height": 2.0, "rate": 1.3, "offset": 0.2}
BOUNDS = {"rate": (0.0, 5.0), "height": (0, None)}


def curve(p):
    return p["height"] * jnp.exp(-p["rate"] * T) + p["offset"]


def noisy(seed, *batch):
    return np.asarray(curve(TRUTH)) + 0.05 * np.random.default_rng(seed).normal(
        size=(*batch, len(T))
    )


@pytest.mark.core
def test_errors_correlations_and_aic_agree_with_scipy(compilations):
    data = noisy(0)
    data[[3, 17]] = np.nan
    found = fc.fit(curve, START, data, BOUNDS)
    kept = ~np.isnan(data)
    values, covariance = curve_fit(
        lambda t, a, c, b: a * np.exp(-b * t) + c, T[kept], data[kept], xtol=1e-14, ftol=1e-14
    )
    errors = np.sqrt(np.diag(covariance))
    assert found.converged
    assert found.names == ("height", "offset", "rate")
    np.testing.assert_allclose(jax.tree.leaves(found.params), values, rtol=1e-6)
    np.testing.assert_allclose(jax.tree.leaves(found.stderr), errors, rtol=1e-5)
    np.testing.assert_allclose(found.correlation, covariance / np.outer(errors, errors), atol=1e-5)
    np.testing.assert_allclose(found.residuals, data - curve(found.params), atol=1e-12)
    assert found.points == 23
    np.testing.assert_allclose(found.aic, 23 * np.log(np.nanmean(found.residuals**2)) + 8)
    assert "converged" in found.summary()

    compilations.clear()
    exact = fc.fit(lambda p: curve(p), START, curve(TRUTH), BOUNDS)
    np.testing.assert_allclose(jax.tree.leaves(exact.params), jax.tree.leaves(TRUTH), rtol=1e-9)
    assert exact.converged
    assert not [entry for entry in compilations if "_run" in entry["fun_name"]]


@pytest.mark.parametrize("start", [0.5, 0.0, 1.0])
def test_a_parameter_at_its_bound_gets_no_error_bar(start):
    found = fc.fit(curve, START | {"rate": start}, noisy(1), BOUNDS | {"rate": (0.0, 1.0)})
    linear, *_ = np.linalg.lstsq(np.c_[np.exp(-T), np.ones_like(T)], noisy(1))
    assert found.converged
    assert found.at_bound == {"height": False, "offset": False, "rate": True}
    assert np.isnan(found.stderr["rate"])
    np.testing.assert_allclose(jax.tree.leaves(found.params), [*linear, 1.0], rtol=1e-7)


def test_running_out_of_steps_is_reported():
    found = fc.fit(curve, START, noisy(1), BOUNDS, max_steps=2)
    assert found.stop == fc.Stop.MAX_STEPS
    assert "max_steps" in found.reason


def test_what_the_data_do_not_determine_is_flagged():
    def product(p):
        return p["a"] * p["b"] * jnp.exp(-p["rate"] * T) + p["offset"]

    start = {"a": 1.0, "b": 3.0, "rate": 1.0, "offset": 0.2, "unused": 1.0}
    for data in (noisy(2), curve(TRUTH)):
        found = fc.fit(product, start, data, fixed=["offset"])
        assert [name for name, flag in found.undetermined.items() if flag] == ["a", "b", "unused"]
        assert np.isinf(found.stderr["a"])
        assert found.stderr["rate"] < 0.05
        assert (found.params["offset"], found.stderr["offset"]) == (0.2, 0)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_one_bad_data_set_fails_alone():
    t = np.geomspace(0.01, 2, 20)

    def relaxation(p):
        return fc.mittag_leffler(-(np.pi**2) * p["diffusion"] * t ** p["order"], p["order"])

    data = decay(0.7, t) + 0.005 * np.random.default_rng(3).normal(size=(201, len(t)))
    data[200] = np.nan
    bounds = {"order": (0.05, 1), "diffusion": (0, None)}
    fits = fc.fit(relaxation, {"order": 0.5, "diffusion": 2.0}, data, bounds, batch="observed")
    assert fits.converged.tolist() == [True] * 200 + [False]
    low, high = fits.interval(0.95)
    for name, truth in (("order", 0.7), ("diffusion", 1.0)):
        assert 0.90 <= ((low[name] < truth) & (truth < high[name]))[:200].mean() <= 0.98


def test_several_starts_with_known_noise_and_one_that_cannot_start():
    def wave(p):
        return jnp.sin(jnp.sqrt(p) * T)

    fits = fc.fit(wave, np.array([-1.0, 400.0, 30.0]), np.sin(6 * T), sigma=0.1, batch="starts")
    assert fits.stop[0] == fc.Stop.NOT_FINITE
    np.testing.assert_allclose(fits.best().params, 36, rtol=1e-9)
    np.testing.assert_allclose(fits.best().stderr, 0.1 / np.linalg.norm(T * np.cos(6 * T) / 12))


def test_a_penalised_field_by_lbfgs_is_ridge_regression():
    rng = np.random.default_rng(4)
    design, data = rng.normal(size=(30, 64)), rng.normal(size=30)
    found = fc.fit(
        lambda p: design @ p["field"],
        {"field": np.zeros(64)},
        data,
        sigma=0.5,
        penalty=lambda p: 20 * (p["field"] ** 2).sum(),
    )
    covariance = np.linalg.inv(4 * design.T @ design + 20 * np.eye(64))
    assert found.converged
    np.testing.assert_allclose(found.params["field"], covariance @ design.T @ data * 4, atol=1e-6)
    np.testing.assert_allclose(found.stderr["field"], np.sqrt(np.diag(covariance)), rtol=1e-8)


def test_any_optax_optimizer_trains_an_equinox_network_with_a_frozen_layer():
    network = equinox.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    found = fc.fit(
        lambda net: {"y": jax.vmap(net)(T)},
        network,
        {"y": T**2 / 4},
        optimizer=optax.adamw(0.03),
        fixed=["layers.0.bias"],
    )
    assert abs(found.params(jnp.array(1.0)) - 0.25) < 0.02
    np.testing.assert_array_equal(found.params.layers[0].bias, network.layers[0].bias)


def test_a_model_with_only_a_reverse_rule():
    @jax.custom_vjp
    def cube(p):
        return p**3

    cube.defvjp(lambda p: (p**3, p), lambda p, g: (3 * p**2 * g,))
    np.testing.assert_allclose(fc.fit(lambda p: cube(p) * T, 1.0, 8 * T).params, 2.0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observed": np.ones(3)}, "shapes"),
        ({"observed": np.full(25, np.nan)}, "no values"),
        ({"observed": np.full(25, np.inf)}, "infinity"),
        ({"bounds": {"rat": (0, 1)}}, "did you mean 'rate'"),
        ({"bounds": {"rate": (1, 2)}}, "rate = 0.5 is outside"),
        ({"bounds": {"rate": (1, 0)}}, "low < high"),
        ({"sigma": 0.0}, "sigma"),
        ({"sigma": np.ones(3)}, "sigma"),
        ({"fixed": list(START)}, "no free"),
        ({"start": START | {"rate": np.nan}}, "start rate"),
        ({"optimizer": "adam"}, "Optax"),
        ({"penalty": lambda p: T * p["rate"]}, "one number"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        fc.fit(**{"model": curve, "start": START, "observed": T, **changes})


@pytest.mark.slow
@pytest.mark.optimised
def test_a_sharp_heavy_tailed_slug_is_recovered_without_starting_values():
    truth = {"order": 0.95, "velocity": 0.2, "diffusion": 0.004}
    t = np.geomspace(100, 1500, 40)
    data = 500 * half_line(t, 30.0, step=False, digits=50, **truth)
    found = fc.fit_breakthrough(t, data, 30.0, weights="sqrt")
    assert found.converged
    for name, value in (truth | {"mass": 500}).items():
        assert found.params[name] == pytest.approx(value, rel=1e-5)


def test_a_held_parameter_is_kept_and_counts_for_nothing():
    truth = {"order": 0.8, "velocity": 1.5, "diffusion": 0.1, "capacity": 0.6, "mass": 3.0}
    t, held = np.linspace(0.3, 5, 30), {"storage": 1.0, "reaction": 0.0}
    data = fc.breakthrough(t, 1.0, **truth, **held) + 1e-3 * (-1) ** np.arange(30)
    for fixed in ({}, {"velocity": 1.5}, {"order": 0.8, "mass": 3.0}):
        found = fc.fit_breakthrough(t, data, 1.0, model="mobile-immobile", fixed=fixed)
        free = sorted(truth.keys() - fixed.keys())

        def model(t, *values, free=free):
            return fc.breakthrough(t, 1.0, **truth | dict(zip(free, values, strict=True)), **held)

        options = {"method": "trf", "jac": "3-point", "diff_step": 1e-4, "gtol": 1e-14}
        values, covariance = curve_fit(model, t, data, [truth[name] for name in free], **options)
        errors = np.sqrt(np.diag(covariance))
        assert found.converged
        assert (found.names, found.dof) == (tuple(free), 30 - len(free))
        assert {name: found.params[name] for name in fixed} == fixed
        np.testing.assert_allclose([found.params[name] for name in free], values, rtol=1e-4)
        np.testing.assert_allclose([found.stderr[name] for name in free], errors, rtol=0.01)
        np.testing.assert_allclose(
            found.correlation, covariance / np.outer(errors, errors), 0, 0.01
        )


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"order": 2}, "order must lie"),
        ({"reaction": -1}, "reaction ≥ 0"),
        ({"diffusion": 0}, "diffusion"),
        ({"mass": np.nan}, "mass"),
        ({"order": 1, "velocity": 1, "diffusion": 1, "mass": 1}, "at least one"),
    ],
)
def test_a_bad_held_value_is_named(fixed, words):
    with pytest.raises(ValueError, match=words):
        fc.fit_breakthrough(T, T, 1.0, fixed=fixed)


@pytest.mark.slow
def test_a_long_unsorted_record_with_a_narrow_peak():
    rng = np.random.default_rng(5)
    t = rng.permutation(np.linspace(1, 4000, 20_000))
    data = 9 * 100 * np.exp(-((100 - t) ** 2) / (0.8 * t)) / np.sqrt(0.8 * np.pi * t**3)
    found = fc.fit_breakthrough(t, data + 1e-3 * rng.normal(size=len(t)), 100.0, model="classical")
    assert found.points == len(t)
    assert found.rmse == pytest.approx(1e-3, rel=0.02)
    for name, value in {"velocity": 1.0, "diffusion": 0.2, "mass": 9.0}.items():
        assert abs(found.params[name] - value) < 4 * found.stderr[name] < 0.01 * value


@pytest.mark.parametrize("count", [3, 600])
def test_a_diverged_optimizer_is_not_called_converged(count):
    def model(p):
        return jnp.exp(jnp.concatenate([p, p]))

    found = fc.fit(model, np.zeros(count), np.full(2 * count, 50.0), optimizer=optax.sgd(10.0))
    assert found.stop == fc.Stop.STALLED


def test_far_bounds_cost_no_digits():
    bounds = {"height": (-1e12, 1e12), "rate": (None, 1e12), "offset": (-1e12, 0.5)}
    found = fc.fit(curve, START, curve(TRUTH), bounds)
    np.testing.assert_allclose(jax.tree.leaves(found.params), jax.tree.leaves(TRUTH), rtol=1e-9)


@pytest.mark.core
def test_a_fit_refuses_to_be_differentiated():
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(lambda data: fc.fit(lambda p: p * T, 1.0, data).params)(T)

"""Tracer fits of the records that people bring, against closed forms and mpmath."""

import json
from pathlib import Path

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import xarray
from references import invert
from scipy.integrate import quad
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.special import erfc, erfcx

import fcdr_jax as fc

T = np.linspace(10, 1200, 120)
TRUTH = {"velocity": 0.12, "diffusion": 0.12, "mass": 3e4}
quietly = pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")


def slug(t, x=60.0, velocity=0.12, diffusion=0.12, mass=3e4, reaction=0.0):
    spread = 4 * diffusion * t
    return (
        mass
        * x
        / t
        * np.exp(-((x - velocity * t) ** 2) / spread - reaction * t)
        / np.sqrt(np.pi * spread)
    )


def zigzag(size, count=120):
    """Noise that is not correlated, and that no smooth model explains."""
    return size * (-1) ** np.arange(count)


def assert_found(fit, truth, rel=1e-3):
    assert np.all(fit.converged)
    for name, value in truth.items():
        assert fit.params[name] == pytest.approx(value, rel=rel), name


def save(name, **columns):
    rows = np.column_stack(np.broadcast_arrays(*columns.values()))
    np.savetxt(name, rows, delimiter=",", header=",".join(columns), comments="")


def test_a_resident_step_with_retardation_against_its_closed_form():
    p, q, retardation, x, t = 0.5, 0.2, 3.0, np.array([[0.5], [4.0]]), np.linspace(1, 60, 9)
    s = t / retardation
    behind, ahead = (x - p * s) / np.sqrt(4 * q * s), (x + p * s) / np.sqrt(4 * q * s)
    rest = np.sqrt(p**2 * s / (np.pi * q)) - (1 + p * (x + p * s) / q) * erfcx(ahead) / 2
    numbers = {"velocity": p, "diffusion": q, "retardation": retardation}
    found = fc.breakthrough(t, x, "step", concentration="resident", **numbers)
    np.testing.assert_allclose(found, erfc(behind) / 2 + np.exp(-(behind**2)) * rest, atol=1e-9)


@pytest.mark.parametrize("hold", [False, True])
def test_a_measured_inlet_against_its_convolution(hold):
    knots, values = np.array([-20.0, 30, 45, 200, 260]), np.array([1.0, 5, 2, 2, 0.5])

    def inlet(s):
        return values[np.searchsorted(knots, s) - 1] if hold else np.interp(s, knots, values)

    def convolved(t):
        return quad(lambda s: inlet(s) * slug(t - s, mass=1), knots[0], t, points=knots[knots < t])[
            0
        ]

    found = fc.breakthrough(T[::10], 60, fc.Series(knots, values, hold), **TRUTH | {"mass": 1})
    np.testing.assert_allclose(found, list(map(convolved, T[::10])), atol=1e-5)


@pytest.mark.slow
def test_two_regions_are_recovered_also_at_a_known_mean_velocity():
    truth = {"velocity": 0.15, "diffusion": 0.1, "capacity": 0.25, "rate": 0.01, "mass": 2.0}

    def transform(z):
        loss = z + 0.25 * 0.01 * z / (z + 0.01)
        return 2 * mpmath.exp(60 * (0.15 - mpmath.sqrt(0.15**2 + 0.4 * loss)) / 0.2)

    values = np.full(len(T), np.nan)
    values[20::4] = invert(transform, T[20::4])
    np.testing.assert_allclose(fc.breakthrough(T, 60, **truth)[20::4], values[20::4], atol=1e-11)
    for fixed in ({}, {"mean_velocity": 0.12}):
        assert_found(
            fc.fit_breakthrough(T, values, 60, model="two-region", fixed=fixed), truth, 1e-5
        )


@pytest.mark.slow
def test_a_background_is_noticed_given_or_fitted_with_its_drift():
    values = 140 + slug(T) + zigzag(0.01)
    with pytest.warns(fc.AccuracyWarning, match="starts level at 140"):
        found = fc.fit_breakthrough(T, values, 60, model="classical")
    assert_found(found, TRUTH | {"background": 140})
    assert_found(fc.fit_breakthrough(T, values, 60, model="classical", background=140), TRUTH)
    drifting = values - 200 - 0.05 * T + 1e3 * (T > 1100)
    found = fc.fit_breakthrough(
        T, drifting, 60, "slug", "classical", background="drift", window=(None, 1100)
    )
    assert_found(found, TRUTH | {"background": -60, "drift": -0.05})
    assert np.isnan(found.residuals).tolist() == (T > 1100).tolist()


def test_stations_fix_the_decay_and_profiles_the_retardation():
    t, x = np.tile(T[::2], 2), np.repeat([30.0, 60.0], 60)
    values = slug(t, x, reaction=1e-3) + zigzag(1e-3)
    options = {"model": "classical", "free": ["reaction"], "discharge": 2.0, "injected": 6e4}
    found = fc.fit_breakthrough(t, values, x, **options)
    assert_found(found, TRUTH | {"reaction": 1e-3})
    passed = quad(lambda t: slug(t, reaction=1e-3), 1, 1e4, points=[500])[0]
    assert found.derived["recovery"][0] == pytest.approx(2 * passed / 6e4, rel=1e-4)

    t, x = np.repeat([300.0, 900.0], 60), np.tile(np.linspace(1, 90, 60), 2)
    values = slug(t / 2.5, x) / 2.5 + zigzag(1e-3)
    options = {"model": "classical", "free": ["retardation"], "fixed": {"velocity": 0.12}}
    assert_found(fc.fit_breakthrough(t, values, x, **options), TRUTH | {"retardation": 2.5})


def test_the_discharge_and_its_error_follow_from_the_mass():
    found = fc.fit_breakthrough(T, slug(T) + zigzag(1), 60, model="classical", injected=6e4)
    discharge, error = found.derived["discharge"]
    assert discharge == pytest.approx(2, rel=1e-3)
    np.testing.assert_allclose(error / discharge, found.stderr["mass"] / found.params["mass"], 1e-3)
    assert "discharge" in found.summary()


@quietly
@pytest.mark.long
@pytest.mark.parametrize("noise", ["correlated", "sqrt", "relative"])
@pytest.mark.optimised
def test_intervals_hold_the_truth_under_the_noise_of_real_records(noise):
    # The first 200 of the relative noise are so mild that even exact errors would hold 97.5%.
    count = 600 if noise == "relative" else 200
    white, clean = np.random.default_rng(0).normal(size=(count, 50 + len(T))), slug(T)
    sizes = {"sqrt": 0.3 * np.sqrt(clean), "relative": 0.1 * clean}
    errors = (
        sizes[noise] * white[:, 50:] if noise in sizes else lfilter([1], [1, -0.8], white)[:, 50:]
    )
    weights = noise if noise in sizes else "none"
    fits = fc.fit_breakthrough(
        T, clean + errors, 60, model="classical", weights=weights, start=TRUTH
    )
    low, high = fits.interval(0.95)
    for name, value in TRUTH.items():
        assert 0.90 <= np.mean((low[name] < value) & (value < high[name])) <= 0.98, name
    assert np.median(fits.autocorrelation) == pytest.approx(0.8 * (weights == "none"), abs=0.05)


def test_intervals_of_any_model_hold_the_truth_under_correlated_noise():
    def bump(p):
        return p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3]

    truth = np.array([100.0, 500, 120, 140])
    noise = lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=(200, 170)))[:, 50:]
    low, high = fc.fit(bump, 1.1 * truth, bump(truth) + noise, batch="observed").interval(0.95)
    covered = ((low < truth) & (truth < high)).mean(0)
    assert ((covered >= 0.90) & (covered <= 0.98)).all()


def test_relative_weights_leave_no_bias():
    t = np.linspace(250, 1000, 1000)
    values = slug(t) * (1 + 0.1 * np.random.default_rng(3).normal(size=len(t)))
    found = fc.fit_breakthrough(t, values, 60, model="classical", weights="relative")
    assert abs(found.params["mass"] - 3e4) < 2.5 * found.stderr["mass"] < 400


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0.12, 0.004], ids=["broad", "narrow"])
def test_a_long_record_ends_at_the_optimum_of_the_closed_form(diffusion):
    t, truth = np.linspace(3, 3000, 1000), TRUTH | {"diffusion": diffusion}
    values = slug(t, **truth) + 1e-3 * np.random.default_rng(4).normal(size=len(t))
    best, covariance = curve_fit(lambda t, *p: slug(t, 60.0, *p), t, values, [*truth.values()])
    found = fc.fit_breakthrough(t, values, 60, model="classical")
    for name, value, error in zip(truth, best, np.sqrt(np.diag(covariance)), strict=True):
        assert abs(found.params[name] - value) < 0.1 * error
        assert found.stderr[name] == pytest.approx(error, rel=0.02)
    np.testing.assert_allclose(found.residuals, values - slug(t, 60.0, *best), atol=1e-4)


def test_correlated_errors_of_a_linear_model_are_those_of_the_sandwich():
    t = np.linspace(-1, 1, 4000)
    noise = lfilter([0.6], [1, -0.8], np.random.default_rng(1).normal(size=(2, len(t)))).T
    found = fc.fit(lambda p: p * np.c_[t, t], 1.0, 2 * np.c_[t, t] + noise, sigma=1.0)
    assert found.stderr == pytest.approx(np.sqrt((1 + 0.8) / (1 - 0.8) / (2 * t @ t)), rel=0.1)
    assert "correlated" in found.summary()


def test_a_sigma_that_is_far_from_the_residuals_is_doubted():
    with pytest.warns(fc.AccuracyWarning, match="10 times the given sigma"):
        fc.fit_breakthrough(T, slug(T) + zigzag(1), 60, model="classical", sigma=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"free": ["retardation"]}, "hold that at its known value"),
        ({"start": {"velocity": 0}}, "must be positive"),
        ({"start": {"rate": 1}}, "free parameter"),
        ({"background": "auto"}, "number, fit or drift"),
        ({"window": (2000, 3000)}, "holds no reading"),
        ({"inlet": "step", "injected": 1}, "only to a slug"),
        ({"concentration": "mean"}, "concentration"),
        ({"distance": [1, 2]}, "one for each"),
        ({"inlet": fc.Series(T, slug(T, 90.0))}, "which is upstream"),
    ],
)
@quietly
def test_bad_choices_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        fc.fit_breakthrough(T, slug(T), **{"distance": 60} | options)


@pytest.mark.slow
def test_the_command_fits_a_station_to_the_one_upstream(fcdr):
    save("d.csv", t=T, up=300 + slug(T, 25.0), down=140 + slug(T, 85.0) + zigzag(0.05))
    line = "fit d.csv --value down --upstream up --distance 60 --model classical --background fit"
    summary = fcdr(f"{line} --json --plot d.png")
    expected = {"velocity": 0.12, "diffusion": 0.12, "background": 140}
    assert summary["params"] == pytest.approx(expected, rel=0.01)

    both = np.r_[300 + slug(T, 25.0), 140 + slug(T, 85.0) + zigzag(0.05)]
    save("d.csv", site=np.repeat([1, 2], len(T)), t=np.tile(T, 2), c=both)
    line = line.replace("--value down --upstream up", "--where site=2 --upstream site=1")
    assert fcdr(f"{line} --json")["params"] == pytest.approx(summary["params"])


@pytest.mark.slow
def test_the_command_fits_each_curve_and_one_that_fails_costs_nothing(fcdr):
    speeds = {"a": 0.1, "b": 0.2}
    save("d.csv", t=T, **{k: slug(T, velocity=v) + zigzag(0.01) for k, v in speeds.items()}, c=-T)
    line = "fit d.csv --each a,b,c --distance 60 --inlet slug --model classical --injected 3e4"
    summary = fcdr(f"{line} --json --out d.nc --plot d.png")
    assert [curve["converged"] for curve in summary["curves"]] == [True, True, False]
    table = xarray.load_dataset("d.nc")
    assert (table.format_version, json.loads(table.curves)) == (5, ["a", "b", "c"])
    np.testing.assert_allclose(table.velocity, [0.1, 0.2, np.nan], rtol=1e-4)
    np.testing.assert_allclose(table.discharge[:2], 1, rtol=1e-4)
    assert "±" in fcdr(line)


@pytest.mark.slow
def test_a_diffusion_that_runs_to_zero_is_undetermined_and_the_fit_is_kept(fcdr):
    Path("p.toml").write_text(
        '[problem]\norder = 1\ninitial = "sin(pi*x)"\ndiffusion = 0.1\n[solver]\nnx = 8\nnt = 4'
    )
    t = np.linspace(0.05, 1, 20)
    save("d.csv", t=t, u=6 + 0.02 * t + zigzag(0.01, 20))
    line = "fit d.csv --problem p.toml --distance 0.5 --free diffusion --background 5 --sigma 1e-4"
    summary = fcdr(f"{line} --no-estimate --json --plot d.png")
    assert summary["undetermined"] == ["diffusion"]
    assert 0 < summary["params"]["diffusion"] < 1e-6
    assert any("times the given sigma" in warning for warning in summary["warnings"])

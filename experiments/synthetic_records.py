"""Write the synthetic records of the manual, each from known values with seeded noise.

All but the slug come from closed forms, or from their transforms inverted by mpmath.
"""

import mpmath
import numpy as np
from scipy.special import exp1

import fcdr_jax as fc

from .common import start

TRUTH = {
    "synthetic_slug": {"order": 0.85, "velocity": 0.25, "diffusion": 0.08, "mass": 1e5},
    "release": {"order": 0.8, "diffusion": 0.006},
    "permeation": {"diffusion": 1e-4, "partition": 0.6},
    "chloride": {"order": 0.7, "diffusion": 35.0, "surface": 2.4},
    "pumping": {"diffusion": 0.3, "capacity": 2e-4},
    "streambed": {"diffusion": 0.0025, "velocity": 0.004},
}


def inverted(transform, times):
    return np.array([float(mpmath.invertlaplace(transform, t)) if t else 0.0 for t in times])


def synthetic_slug(noise, **truth):
    """A slug 30 m downstream."""
    t = np.round(np.geomspace(80, 1500, 60))
    values = fc.breakthrough(t, 30.0, **truth) + 2 * noise(len(t))
    return {"time (s)": (t, "%d"), "concentration (mg/L)": (values, "%.1f")}


def release(noise, order, diffusion):
    def released(z):
        s = 0.5 * mpmath.sqrt(z**order / diffusion)
        return 300 * (s * mpmath.coth(s) - 1) / s**2 / z

    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36, 42, 48])
    values = inverted(released, t) + 0.4 * noise(len(t))
    return {"time (h)": (t, "%g"), "released (%)": (values, "%.1f")}


def permeation(noise, diffusion, partition):
    def flux(z):
        k = mpmath.sqrt(z / diffusion)
        return 1000 * partition * diffusion * k / mpmath.sinh(0.05 * k) / z

    t = np.r_[0:8:1.0, 8:25:2.0]
    return {
        "time (h)": (t, "%g"),
        "flux (µg/cm²/h)": (inverted(flux, t) + 0.02 * noise(len(t)), "%.3f"),
        "permeated (µg/cm²)": (inverted(lambda z: flux(z) / z, t) + 0.1 * noise(len(t)), "%.2f"),
    }


def chloride(noise, order, diffusion, surface):
    def at(x):
        return inverted(lambda z: surface * mpmath.exp(-x * (z**order / diffusion) ** 0.5) / z, t)

    t, depths = np.array([1.0, 3, 10]), (2, 5, 8, 12, 16, 20, 25, 30, 40)
    return {"age (years)": (t, "%g")} | {
        f"{x} mm": (at(x) + 0.02 * noise(len(t)), "%.2f") for x in depths
    }


def pumping(noise, diffusion, capacity):
    """Theis's drawdown 30 m from a well that steps up its rate, and then stops."""
    lags = np.array([0, 1, 2, 3, 5, 8, 12, 20, 30, 45, 60, 90, 120, 160])
    t, changes = np.r_[lags, 200 + lags, 400 + lags, 600], {0: 1.0, 200: 0.5, 400: -1.5}
    rate, drawdown = np.zeros(len(t)), 0.005 * noise(len(t))
    for begun, change in changes.items():
        rate[t >= begun] += change
        argument = 30**2 * capacity / (4 * diffusion * (t[t > begun] - begun))
        drawdown[t > begun] += change / (4 * np.pi * diffusion) * exp1(argument)
    return {
        "time (min)": (t, "%g"),
        "rate (m³/min)": (rate, "%g"),
        "drawdown (m)": (drawdown, "%.3f"),
    }


def streambed(noise, diffusion, velocity):
    """Waves of one day and of three, which have been going for ever."""
    t, sensors = np.arange(97.0), {}
    for name, depth in {"upper": 0.0, "middle": 0.1, "lower": 0.2}.items():
        values = 14 + 0.005 * noise(len(t))
        for period, height in {24: 1.5, 72: 0.8j}.items():
            z = 2j * np.pi / period
            k = (velocity - np.sqrt(velocity**2 + 4 * diffusion * z)) / (2 * diffusion)
            values += (height * np.exp(z * t + k * depth)).real
        sensors[f"{name} (°C)"] = values, "%.3f"
    return {"time (h)": (t, "%g")} | sensors


def main(arguments=None):
    options = start(__doc__, arguments)
    for record in (synthetic_slug, release, permeation, chloride, pumping, streambed):
        truth = TRUTH[record.__name__]
        columns = record(np.random.default_rng(0).standard_normal, **truth)
        stated = " ".join(f"{name}={value:g}" for name, value in truth.items())
        header = f"# SYNTHETIC data and not a measurement: {stated} format_version=1\n"
        values, formats = zip(*columns.values(), strict=True)
        path, header = options.out / f"{record.__name__}.csv", header + ",".join(columns)
        np.savetxt(
            path, np.transpose(values), formats, ",", header=header, comments="", encoding="utf-8"
        )


if __name__ == "__main__":
    main()

"""Write the README's synthetic tracer curve: a slug 30 m downstream, with 2 mg/L of noise."""

import numpy as np

import fcdr_jax as fc

from .common import start

TRUTH = {"order": 0.85, "velocity": 0.25, "diffusion": 0.08, "mass": 1e5}


def main(arguments=None):
    options = start(__doc__, arguments)
    t = np.round(np.geomspace(80, 1500, 60))
    values = fc.breakthrough(t, 30.0, **TRUTH) + 2 * np.random.default_rng(0).normal(size=len(t))
    truth = " ".join(f"{name}={value:g}" for name, value in TRUTH.items())
    header = f"# SYNTHETIC data and not a measurement: {truth} format_version=1\n"
    header += "time (s),concentration (mg/L)"
    path = options.out / "synthetic_slug.csv"
    np.savetxt(path, np.c_[t, values], ("%d", "%.1f"), ",", header=header, comments="")


if __name__ == "__main__":
    main()

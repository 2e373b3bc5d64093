"""Recover a reaction field g(x) of 65 unknowns, with a penalty on its curvature."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import COLOURS, panels, save, start

NX, NOISE, SMOOTHING = 64, 2e-3, 100.0
XS, TS = np.linspace(0.025, 0.975, 20), np.array([0.05, 0.2, 0.5, 1.0])


def true_reaction(x, t=0.0):
    return 1 + 3 * jnp.exp(-(((x - 0.35) / 0.1) ** 2)) + 1.5 * jnp.exp(-(((x - 0.75) / 0.12) ** 2))


def readings(reaction, nx=NX, nt=32):
    ends = {"left": fc.Neumann(), "right": fc.Neumann()}
    problem = fc.Problem(order=0.7, diffusion=0.01, reaction=reaction, initial=1.0, **ends)
    return fc.solve(problem, nx, nt, fc.Radau(), TS, XS).u


def main(arguments=None):
    options = start(__doc__, arguments)
    data = readings(true_reaction, 4 * NX, 128)
    data += NOISE * np.random.default_rng(0).normal(size=data.shape)
    found = fc.fit(
        readings,
        np.full(NX + 1, 2.0),
        data,
        sigma=NOISE,
        penalty=lambda field: SMOOTHING * (jnp.diff(field, 2) ** 2).sum(),
        max_steps=50 if options.quick else None,
        progress=True,
    )
    x = np.linspace(0, 1, NX + 1)
    error = np.linalg.norm(found.params - true_reaction(x)) / np.linalg.norm(true_reaction(x))
    low, high = found.interval()
    inside = np.mean((low < true_reaction(x)) & (true_reaction(x) < high))
    print(f"After {found.steps} steps, {found.reason}. Relative L² error {error:.1%};")
    print(f"the 95% band holds {inside:.0%} of the nodes; RMSE {found.rmse:.2g} for noise {NOISE}.")

    figure, (sensors, field) = panels(2)
    for t, values, residuals in zip(TS, data, found.residuals, strict=True):
        (line,) = sensors.plot(XS, values - residuals)
        sensors.plot(XS, values, ".", color=line.get_color(), label=f"$t$ = {t}")
    sensors.set(xlabel="$x$", ylabel="$u$", title="Data and fit", ylim=(0, 1.08))
    field.fill_between(x, low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="95% band")
    field.plot(x, found.params, label="fitted")
    field.plot(x, true_reaction(x), "k--", linewidth=1, label="true")
    field.set(xlabel="$x$", ylabel="$g$", title="The reaction field")
    sensors.legend(
        frameon=False, fontsize="x-small", ncols=4, loc="upper center", columnspacing=0.5
    )
    field.legend(frameon=False, fontsize="small")
    save(figure, options, "inverse_field")


if __name__ == "__main__":
    main()

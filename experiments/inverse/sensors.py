"""Identify λ, q, p and g together from three noisy sensors."""

import jax
import numpy as np

import fcdr_jax as fc

from ..common import GUIDE, MARKERS, best_times, format_table, panels, save, start

TRUTH = {"order": 0.7, "diffusion": 0.3, "velocity": 1.5, "reaction": 1.0}
START = {"order": 0.5, "diffusion": 0.6, "velocity": 0.8, "reaction": 0.3}
BOUNDS = {"order": (0.1, 1.0), "diffusion": (0.02, None)}
XS, TS = np.array([0.1, 0.4, 1.0]), np.geomspace(0.001, 3, 40)
NOISE = np.array([1e-4, 1e-3, 3e-3, 1e-2, 3e-2])


def model(params):
    problem = fc.Problem(
        **params, left=fc.Dirichlet(1.0), right=fc.Neumann(), domain=(0, 3), t_final=3
    )
    return fc.solve(problem, 120, 32, fc.Radau(), TS, XS).u


def gradient_costs(data):
    loss = jax.jit(lambda params: ((model(params) - data) ** 2).sum())
    gradient = jax.jit(jax.grad(loss))

    def differences():
        def slope(name, step=1e-6):
            up, down = (loss(START | {name: START[name] + shift}) for shift in (step, -step))
            return (up - down) / (2 * step)

        return {name: slope(name) for name in START}

    gap = max(abs(value / gradient(START)[name] - 1) for name, value in differences().items())
    solve, reverse, finite = best_times(lambda: loss(START), lambda: gradient(START), differences)
    print(
        f"A gradient costs {reverse / solve:.1f} solves, and central differences "
        f"{finite / solve:.1f}; they agree to {gap:.0e}."
    )


def main(arguments=None):
    options = start(__doc__, arguments)
    exact = np.stack([fc.breakthrough(TS, x, "step", **TRUTH) for x in XS], axis=1)
    rng, repeats = np.random.default_rng(0), 2 if options.quick else 8
    errors, reported = ({name: [] for name in TRUTH} for _ in range(2))
    for noise in NOISE:
        data = exact + noise * rng.normal(size=(repeats, *exact.shape))
        fits = fc.fit(model, START, data, BOUNDS, batch="observed", progress=True)
        for name, value in TRUTH.items():
            errors[name].append(np.sqrt(np.mean((fits.params[name] / value - 1) ** 2)))
            reported[name].append(np.median(fits.stderr[name]) / value)
    print(f"Relative RMS error over {repeats} data sets")
    print(format_table({"noise": NOISE} | {k: [f"{e:.1e}" for e in v] for k, v in errors.items()}))
    gradient_costs(exact)

    figure, (curves, scatter) = panels(2)
    for index, x in enumerate(XS):
        (line,) = curves.semilogx(
            TS, data[0, :, index] - fits.residuals[0, :, index], label=f"$x$ = {x}"
        )
        curves.plot(TS, data[0, :, index], ".", color=line.get_color())
    curves.set(xlabel="$t$", ylabel="$u$", title=f"One fit at noise {NOISE[-1]}")
    for name, marker in zip(TRUTH, MARKERS, strict=False):
        (dots,) = scatter.loglog(NOISE, errors[name], marker, ms=4, label=name)
        scatter.plot(NOISE, reported[name], **GUIDE | {"color": dots.get_color()})
    scatter.set(xlabel="noise", ylabel="relative error", title="True (dots) and reported (dashes)")
    for axis in (curves, scatter):
        axis.legend(frameon=False, fontsize="small")
    save(figure, options, "inverse_sensors")


if __name__ == "__main__":
    main()

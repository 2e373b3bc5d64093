"""Recover the order and a diffusion field q(x, y) from 25 sensors."""

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import panels, save, start

ORDER, NOISE, WAVES = 0.65, 1e-3, 6
TS = np.geomspace(0.03, 3, 6)
SENSORS = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), -1).reshape(-1, 2)
# The prior spread of each cosine's weight in log q. Short waves are expected to be weak.
SPREAD = 1 / (1 + np.add.outer(np.arange(WAVES) ** 2, np.arange(WAVES) ** 2) / 4)


def true_diffusion(x, y, t=0.0):
    """A conductive lens and a tight one, which no few cosines give exactly."""
    lens = jnp.exp(-((x - 0.3) ** 2 + (y - 0.65) ** 2) / 0.05)
    tight = jnp.exp(-((x - 0.7) ** 2 + 0.5 * (y - 0.3) ** 2) / 0.04)
    return 0.1 * jnp.exp(lens - 0.9 * tight)


def series(weights):
    waves = np.pi * np.arange(WAVES)
    return lambda x, y, t=0.0: 0.1 * jnp.exp(jnp.cos(waves * x) @ weights @ jnp.cos(waves * y))


def readings(order, diffusion, **accuracy):
    """Two experiments in a closed square: a slope along x evens out, and one along y."""

    def experiment(along_x):
        problem = fc.Problem(
            order=order,
            domain=((0.0, 1.0), (0.0, 1.0)),
            diffusion=diffusion,
            initial=lambda x, y: jnp.cos(jnp.pi * (along_x * x + (1 - along_x) * y)),
            t_final=TS[-1],
            **dict.fromkeys(("left", "right", "bottom", "top"), fc.Flux(0.0)),
        )
        return fc.solve(problem, ts=TS, points=SENSORS, method=fc.Laplace(), **accuracy).u

    return jax.vmap(experiment)(jnp.array([0.0, 1.0]))


def model(params):
    return readings(params["order"], series(params["weights"]), rtol=1e-3, grid=fc.Elements(2))


def main(arguments=None):
    options = start(__doc__, arguments)
    data = readings(ORDER, true_diffusion, rtol=1e-6, grid=fc.Elements(4))
    data += NOISE * np.random.default_rng(0).normal(size=data.shape)
    found = fc.fit(
        model,
        {"order": 0.9, "weights": np.zeros((WAVES, WAVES))},
        data,
        sigma=NOISE,
        bounds={"order": (0.1, 1.0)},
        penalty=lambda params: ((params["weights"] / SPREAD) ** 2).sum(),
        max_steps=2 if options.quick else None,
        progress=True,
    )
    x = np.linspace(0, 1, 65)
    fields = (true_diffusion, series(found.params["weights"]))
    true, fitted = (jnp.vectorize(field)(x[:, None], x) for field in fields)
    low, high = (bound["order"] for bound in found.interval())
    print(f"After {found.steps} steps, {found.reason}. RMSE {found.rmse:.2g} for noise {NOISE}.")
    print(f"Order {found.params['order']:.4f}, 95% in ({low:.4f}, {high:.4f}); true {ORDER}.")
    print(f"q is off by {np.sqrt(np.mean((fitted / true - 1) ** 2)):.1%} (RMS).")

    figure, axes = panels(2, height=3.7)
    limits = {"vmin": true.min(), "vmax": true.max(), "norm": "log", "shading": "gouraud"}
    titles = (f"True: λ = {ORDER}", f"Fitted: λ = {found.params['order']:.3f}")
    for axis, values, title in zip(axes, (true, fitted), titles, strict=True):
        image = axis.pcolormesh(x, x, values.T, **limits)
        axis.plot(*SENSORS.T, "w+", ms=5)
        axis.set(xlabel="$x$", ylabel="$y$", title=title, aspect="equal")
    bar = figure.colorbar(image, ax=axes, label="$q$", ticks=[0.05, 0.1, 0.2], format="%g")
    bar.minorticks_off()
    save(figure, options, "inverse_plane")


if __name__ == "__main__":
    main()

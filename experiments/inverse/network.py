"""Learn an unknown reaction f(u) with a small neural network, trained through the solver."""

import jax.numpy as jnp
import numpy as np
import optax

import fcdr_jax as fc

from ..common import panels, save, start

NOISE, WIDTH = 5e-3, 16
XS, TS = np.linspace(0, 1, 21), np.linspace(0.1, 1, 10)


def bistable(u):
    return 6 * u * (1 - u) * (u - 0.3)


def network(weights, u):
    return weights["out"] @ jnp.tanh(weights["slope"] * (2 * u - 1) + weights["bias"])


def readings(reaction, nx=32, nt=12):
    problem = fc.Problem(
        order=0.8,
        diffusion=0.005,
        initial=lambda x: (1 + jnp.cos(jnp.pi * x)) / 2,
        nonlinear=lambda u, x, t: reaction(u),
        left=fc.Neumann(),
        right=fc.Neumann(),
    )
    return fc.solve(problem, nx, nt, fc.Radau(grading=2), TS, XS).u


def main(arguments=None):
    options = start(__doc__, arguments)
    rng = np.random.default_rng(0)
    data = readings(bistable, 128, 128) + NOISE * rng.normal(size=(len(TS), len(XS)))
    weights = {
        "slope": rng.normal(size=WIDTH),
        "bias": rng.normal(size=WIDTH),
        "out": np.zeros(WIDTH),
    }
    steps = 20 if options.quick else 3000
    found = fc.fit(
        lambda weights: readings(lambda u: network(weights, u)),
        weights,
        data,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.03, steps)),
        max_steps=steps,
        progress=True,
    )
    u = np.linspace(0, 1, 101)
    learned = np.array([network(found.params, value) for value in u])
    print(f"RMSE {found.rmse:.2g} for noise {NOISE}, after {found.steps} steps of Adam;")
    print(f"largest error in f {abs(learned - bistable(u)).max():.2g}, of {bistable(u).max():.2g}.")

    figure, (profiles, reaction) = panels(2)
    for level in (0, 4, 9):
        (line,) = profiles.plot(
            XS, data[level] - found.residuals[level], label=f"$t$ = {TS[level]:g}"
        )
        profiles.plot(XS, data[level], ".", color=line.get_color())
    profiles.set(xlabel="$x$", ylabel="$u$", title="Data and fit")
    reaction.plot(u, learned, label="network")
    reaction.plot(u, bistable(u), "k--", linewidth=1, label="true")
    reaction.set(xlabel="$u$", ylabel="$f(u)$", title="The reaction")
    for axis in (profiles, reaction):
        axis.legend(frameon=False, fontsize="small")
    save(figure, options, "inverse_network")


if __name__ == "__main__":
    main()

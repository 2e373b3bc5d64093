"""Design the coat of a sphere, so that it releases its core along a given curve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fcdr_jax as fc

from ..common import GUIDE, panels, save, start

ORDER, TS = 0.9, np.linspace(0.1, 2.0, 20)
TARGET = 1 - np.exp(-0.6 * np.clip(TS - 0.25, 0.0, None))  # a lag, and then a first-order release
START = {"thickness": np.log(0.05), "diffusion": np.log(0.1)}


def released(logs):
    core, coat = 1 - jnp.exp(logs["thickness"]), jnp.exp(logs["diffusion"])
    bead = fc.Problem(
        order=ORDER,
        geometry="sphere",
        diffusion=lambda r, t: jnp.where(r < core, 1.0, coat),
        initial=lambda r: jnp.where(r < core, core**-3, 0.0),  # so that its mean is 1
        t_final=TS[-1],
    )
    choices = {"method": fc.Laplace(), "rtol": 1e-5, "observe": {"left": fc.Mean()}}
    return 1 - fc.solve(bead, ts=TS, xs=[0.0], **choices).observed["left"]


def loss(logs):
    curve = released(logs)
    return jnp.mean((curve - TARGET) ** 2), curve


def main(arguments=None):
    options = start(__doc__, arguments)
    steps = 20 if options.quick else 400
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.9)

    @jax.jit
    def step(logs, state):
        (value, curve), slope = jax.value_and_grad(loss, has_aux=True)(logs)
        updates, state = optimiser.update(slope, state)
        return optax.apply_updates(logs, updates), state, value, curve

    logs = jax.tree.map(jnp.asarray, START)
    state, history = optimiser.init(logs), []
    for _ in range(steps):
        logs, state, value, curve = step(logs, state)
        history.append((np.sqrt(value), curve))
    misfits, curves = zip(*history, strict=True)
    design = ", ".join(f"{name} {np.exp(value):.3f}" for name, value in logs.items())
    print(f"A coat of {design} misses the curve by {misfits[-1]:.3f} (RMS).")

    figure, (release, descent) = panels(2)
    release.plot(TS, TARGET, label="target", **GUIDE)
    release.plot(TS, curves[0], label="first guess")
    release.plot(TS, curves[-1], label="designed")
    release.set(xlabel="$t$", ylabel="share released")
    release.legend(frameon=False)
    descent.semilogy(misfits)
    descent.set(xlabel="steps of Adam", ylabel="RMS misfit")
    save(figure, options, "inverse_coat")


if __name__ == "__main__":
    main()

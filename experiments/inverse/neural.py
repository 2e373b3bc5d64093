"""A neural fractional equation learns its order and its right-hand side, with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fcdr_jax as fc

from ..benchmark.operator_baselines import adams
from ..common import COLOURS, GUIDE, panels, save, start

ORDER, NOISE, WIDTH, END = 0.8, 0.01, 32, 4.0
TS = np.linspace(0, END, 17)[1:]


def pendulum(u):
    return jnp.stack([u[..., 1], -jnp.sin(u[..., 0])], -1)


def network(weights, u):
    return jnp.tanh(u @ weights["in"] + weights["bias"]) @ weights["out"]


def paths(order, rate, starts, ts=TS):
    """All the starts are one state, so that the network sees them as a batch."""
    problem = fc.Problem(
        order=order, domain=(), initial=starts, nonlinear=lambda u, t: rate(u), t_final=END
    )
    return fc.solve(problem, nt=8, method=fc.Radau(grading=2), ts=ts).u


def measured(starts, steps):
    """The data comes from another scheme. Scaling the rate stretches its time to each of TS."""

    def at(t):
        return adams(lambda u: t**ORDER * pendulum(u), jnp.asarray(starts), ORDER, steps, 1.25)

    return jax.jit(jax.vmap(at))(TS)


def main(arguments=None):
    options = start(__doc__, arguments)
    rng, steps = np.random.default_rng(0), 5 if options.quick else 1500
    starts, unseen = rng.uniform(-1.4, 1.4, (24, 2)), rng.uniform(-1.2, 1.2, (3, 2))
    data = measured(starts, 16 if options.quick else 256)
    data += NOISE * rng.normal(size=data.shape)
    params = {
        "logit": jnp.zeros(()),  # of the order, which starts at 1/2
        "in": rng.normal(size=(2, WIDTH)) / 2,
        "bias": rng.normal(size=WIDTH) / 2,
        "out": np.zeros((WIDTH, 2)),
    }

    def predicted(params, starts, ts=TS):
        return paths(jax.nn.sigmoid(params["logit"]), lambda u: network(params, u), starts, ts)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @jax.jit
    def train(params, state):
        loss, gradient = jax.value_and_grad(lambda p: ((predicted(p, starts) - data) ** 2).mean())(
            params
        )
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, loss

    state, orders = optimizer.init(params), []
    for _ in range(steps):
        params, state, loss = train(params, state)
        orders.append(float(jax.nn.sigmoid(params["logit"])))
    visited, truth = data.reshape(-1, 2), measured(unseen, 16 if options.quick else 256)
    misfit = network(params, visited) - pendulum(visited)
    print(f"Order {orders[-1]:.4f} for a true {ORDER}; RMSE {loss**0.5:.4f} for noise {NOISE}.")
    print(f"RMS error of the right-hand side on the data: {(misfit**2).mean() ** 0.5:.3f}")
    print(f"Largest error from new starts: {abs(predicted(params, unseen) - truth).max():.3f}")

    figure, (history, plane) = panels(2)
    history.plot(orders)
    history.axhline(ORDER, **GUIDE)
    history.set(xlabel="step of Adam", ylabel="order", title="The order")
    lines = predicted(params, unseen, END * np.linspace(0, 1, 129) ** 2)
    for k, colour in enumerate(COLOURS[: len(unseen)]):
        plane.plot(*lines[:, k].T, color=colour, label=None if k else "learned")
        plane.plot(*truth[:, k].T, ".", color=colour, label=None if k else "true")
    plane.set(xlabel="angle", ylabel="speed", title="From starts that it has not seen")
    plane.legend(loc="upper right", frameon=False, fontsize="small")
    save(figure, options, "inverse_neural")


if __name__ == "__main__":
    main()

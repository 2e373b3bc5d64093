"""Four problems that name no grid: a step, a layered column, a reaction front and an option."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .common import GUIDE, panels, save, start

ORDERS = np.array([0.4, 0.6, 0.8, 1.0])
LAYERS = {"edges": (0.4, 0.7), "diffusion": (0.05, 0.005, 0.05)}
OPTION = {"strike": 100.0, "rate": 0.05, "volatility": 0.3}


def step(order):
    """A clean medium whose left end is held at 1."""
    return fc.Problem(order=order, left=fc.Dirichlet(1.0), domain=(0.0, 30.0), t_final=4.0)


def column(order):
    """A pulse of length 1/2 crosses a layer that diffuses ten times less."""

    def diffusion(x, t):
        layer = jnp.searchsorted(jnp.array(LAYERS["edges"]), x)
        return jnp.array(LAYERS["diffusion"])[layer]

    return fc.Problem(
        order=order,
        diffusion=diffusion,
        velocity=1.0,
        left=fc.Dirichlet(lambda t: jnp.where(t < 0.5, 1.0, 0.0)),
        right=fc.Neumann(0.0),
        t_final=3.0,
    )


def fisher(order):
    """Logistic growth behind a front. At order 1 this shape travels unchanged."""
    return fc.Problem(
        order=order,
        initial=lambda x: (1 + jnp.exp(x / 6**0.5)) ** -2,
        nonlinear=lambda u, x, t: u * (1 - u),
        left=fc.Neumann(0.0),
        domain=(-40.0, 60.0),
        t_final=8.0,
    )


def put(order):
    """A European put, in x = log(price / strike) and the time left to expiry."""
    strike, rate, variance = OPTION["strike"], OPTION["rate"], OPTION["volatility"] ** 2

    def deep_in_the_money(t):
        return strike * (fc.mittag_leffler(-rate * t**order, order) - np.exp(-3.0))

    return fc.Problem(
        order=order,
        diffusion=variance / 2,
        velocity=variance / 2 - rate,
        reaction=rate,
        initial=lambda x: strike * jnp.maximum(1 - jnp.exp(x), 0.0),
        left=fc.Dirichlet(deep_in_the_money),
        domain=(-3.0, 3.0),
        t_final=0.25,
    )


def main(arguments=None):
    options = start(__doc__, arguments)
    runs = {
        "step": fc.sweep(step, ORDERS, ts=[4.0], xs=np.linspace(0, 8, 81)),
        "column": fc.sweep(column, ORDERS, ts=np.linspace(0, 3, 151), xs=[1.0]),
        "fisher": fc.sweep(fisher, ORDERS, ts=[0.0, 8.0], xs=np.linspace(-15, 35, 201)),
        "put": fc.sweep(put, ORDERS, ts=[0.0, 0.25], xs=np.linspace(-0.4, 0.45, 171)),
    }

    figure, axes = panels(2, 2, height=5.8)
    for index, order in enumerate(ORDERS):
        label = f"λ = {order:g}"
        axes[0].plot(runs["step"].x[index], runs["step"].u[index, -1], label=label)
        axes[1].plot(runs["column"].t[index], runs["column"].u[index, :, 0])
        axes[2].plot(runs["fisher"].x[index], runs["fisher"].u[index, -1])
        axes[3].plot(OPTION["strike"] * np.exp(runs["put"].x[index]), runs["put"].u[index, -1])
    axes[2].plot(runs["fisher"].x[0], runs["fisher"].u[0, 0], **GUIDE)
    axes[3].plot(OPTION["strike"] * np.exp(runs["put"].x[0]), runs["put"].u[0, 0], **GUIDE)
    axes[0].set(
        title="Subdiffusion from a step", xlabel="$x$", ylabel="$u$ at $t$ = 4", xlim=(0, 8)
    )
    axes[1].set(title="A pulse through a layered column", xlabel="$t$", ylabel="$u$ at the outlet")
    axes[2].set(title="A Fisher–KPP front", xlabel="$x$", ylabel="$u$ at $t$ = 8", xlim=(-15, 35))
    axes[3].set(
        title="A Black–Scholes put", xlabel="price", ylabel="value", xlim=(70, 150), ylim=(0, 30)
    )
    axes[0].legend(frameon=False)
    save(figure, options, "gallery")
    return runs


if __name__ == "__main__":
    main()

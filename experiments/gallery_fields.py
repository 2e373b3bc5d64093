"""Four problems beyond the line: a plume, phase separation, a sphere and a Turing pattern."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .common import panels, save, start

ORDERS = np.array([0.4, 0.6, 0.8, 1.0])
STRATA = {"edges": (1.0, 2.0), "velocity": (0.5, 0.15, 1.0)}
SQUARE = ((0.0, 1.0), (0.0, 1.0))


def plume(order):
    """A strip across three strata leaks into their flow. Dispersion grows with the speed."""

    def speed(x, y, t):
        return jnp.array(STRATA["velocity"])[jnp.searchsorted(jnp.array(STRATA["edges"]), y)]

    return fc.Problem(
        order=order,
        domain=((0.0, 10.0), (0.0, 3.0)),
        velocity=(speed, 0.0),
        diffusion=(lambda x, y, t: 0.3 * speed(x, y, t), lambda x, y, t: 0.02 * speed(x, y, t)),
        left=fc.Flux(lambda x, y, t: jnp.where(abs(y - 1.5) < 0.9, speed(x, y, t), 0.0)),
        right=fc.Neumann(0.0),
        bottom=fc.Flux(0.0),
        top=fc.Flux(0.0),
        t_final=10.0,
    )


def ripples(seed, waves):
    """Return a random periodic f(x, y) of about unit size, with up to so many waves a side."""
    rng = np.random.default_rng(seed)
    numbers = 2 * np.pi * rng.integers(-waves, waves + 1, (2, 12))
    numbers[:, ~numbers.any(0)] = 2 * np.pi  # a constant would favour one phase
    phases = rng.uniform(0, 2 * np.pi, 12)
    return lambda x, y: jnp.sum(jnp.cos(numbers[0] * x + numbers[1] * y + phases)) / 6**0.5


def allen_cahn(order):
    """Two phases separate on a periodic square."""
    noise = ripples(1, 2)
    return fc.Problem(
        order=order,
        domain=SQUARE,
        diffusion=1e-3,
        initial=lambda x, y: 0.2 * noise(x, y),
        nonlinear=lambda u, x, y, t: u - u**3,
        t_final=20.0,
        **dict.fromkeys(("left", "right", "bottom", "top"), fc.Periodic()),
    )


def tablet(order):
    """A sphere that is loaded evenly, in a bath that stays clean."""
    return fc.Problem(order=order, geometry="sphere", initial=1.0)


def released(ts):
    """Return the runs, and the share of the drug that has left, as [order, time]."""
    runs = fc.sweep(tablet, ORDERS, ts=ts, xs=[0.0], observe={"left": fc.Mean()})
    return runs, 1 - runs.observed["left"]


def turing(order):
    """Schnakenberg's activator and substrate, slightly off their uniform state."""
    noise, walls = ripples(2, 3), dict.fromkeys(("left", "right", "bottom", "top"), fc.Flux(0.0))
    part = fc.Problem(order=order, domain=SQUARE, t_final=60.0, **walls)

    def kinetics(u, x, y, t):
        made = u["activator"] ** 2 * u["substrate"]
        return {"activator": 0.1 - u["activator"] + made, "substrate": 0.9 - made}

    parts = {
        "activator": part.replace(diffusion=1e-3, initial=lambda x, y: 1 + 0.05 * noise(x, y)),
        "substrate": part.replace(diffusion=2e-2, initial=0.9),
    }
    return fc.System(parts, kinetics)


def show(figure, axis, solution, u, title, **style):
    image = axis.pcolormesh(solution.x, solution.y, u[-1].T, shading="gouraud", **style)
    figure.colorbar(image, ax=axis)
    axis.set(title=f"{title}, $t$ = {solution.t[-1]:g}", xlabel="$x$", ylabel="$y$")


def main(arguments=None):
    options = start(__doc__, arguments)
    square = {
        "xs": np.linspace(0, 1, 129),
        "ys": np.linspace(0, 1, 129),
    }

    def final(problem, time, **outputs):
        if not options.quick:
            return fc.solve(problem, ts=[time], rtol=1e-3, **outputs)
        start_only = {"ts": [time / 100], "grid": fc.Elements(9, degree=4)}
        return fc.solve(problem, rtol=0.5, **start_only, **outputs)

    runs = {
        "plume": final(plume(0.85), 10.0, xs=np.linspace(0.1, 10, 100)),
        "phases": final(allen_cahn(0.7), 20.0, **square),
        "turing": final(turing(0.9), 60.0, **square),
    }
    runs["tablet"], shares = released(np.geomspace(1e-3, 1, 61))
    for name, run in runs.items():
        print(f"{name}: ok {np.all(run.ok)}, error {np.max(run.error):.1e}")

    figure, axes = panels(2, 2, height=6.6)
    show(figure, axes[0], runs["plume"], runs["plume"].u, "A plume in strata")
    for edge in STRATA["edges"]:
        axes[0].axhline(edge, color="w", linewidth=0.6, linestyle="--")
    show(figure, axes[1], runs["phases"], runs["phases"].u, "Allen–Cahn", cmap="RdBu_r")
    for order, t, share in zip(ORDERS, runs["tablet"].t, shares, strict=True):
        axes[2].semilogx(t, share, label=f"λ = {order:g}")
    axes[2].set(
        title="Release from a sphere", xlabel="$t$", ylabel="share released", ylim=(0, 1.02)
    )
    axes[2].legend(frameon=False)
    show(
        figure,
        axes[3],
        runs["turing"],
        runs["turing"].u["activator"],
        "A Turing pattern",
        cmap="magma",
    )
    for axis in axes[1::2]:
        axis.set_aspect("equal")
    save(figure, options, "gallery_fields")


if __name__ == "__main__":
    main()

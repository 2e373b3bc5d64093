"""Five states that are arrays: a mesh, a graph, two nonlocal terms and a complex field."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

import fcdr_jax as fc

from . import operators
from .common import GUIDE, panels, save, start


def solved(name, problem, ts, exact=None, rtol=1e-6):
    solution = fc.solve(problem, ts=ts, rtol=rtol)
    words = f"{name}: ok {solution.ok}, by {solution.method}, estimated error {solution.error:.0e}"
    print(words if exact is None else f"{words}, true {abs(solution.u - exact).max():.0e}")
    return np.asarray(solution.u)


def corner(axis, quick):
    mesh, inner, mass, stiffness = operators.l_shape(3 if quick else 5, graded=1.5)
    initial, u = np.ones(len(inner)), np.zeros(mesh.nvertices)
    problem = fc.Problem(order=0.7, domain=(), initial=initial, capacity=mass, reaction=stiffness)
    exact = operators.by_modes(0.7, [0.02], stiffness, initial, mass)
    u[inner] = solved("L-shape", problem, [0.02], exact)[0]
    axis.figure.colorbar(axis.tripcolor(*mesh.p, mesh.t.T, u, shading="gouraud"), ax=axis)
    axis.set(title="An L-shape cools, $t$ = 0.02", xlabel="$x$", ylabel="$y$", aspect="equal")


def graph(axis, quick):
    places, pairs, laplacian = operators.network(300)
    initial = np.eye(300)[abs(places - 0.5).sum(1).argmin()]
    problem = fc.Problem(order=0.6, domain=(), initial=initial, reaction=laplacian, t_final=5.0)
    u = solved("graph", problem, [5.0], operators.by_modes(0.6, [5.0], laplacian, initial))[0]
    axis.add_collection(LineCollection(places[pairs], colors="0.8", linewidths=0.5, zorder=0))
    dots = axis.scatter(*places.T, 12, np.maximum(u, 1e-5), norm=LogNorm(1e-5))
    axis.figure.colorbar(dots, ax=axis)
    axis.set(title="A release on a graph, $t$ = 5", aspect="equal", xticks=[], yticks=[])


def riesz(axis, quick):
    (x, stiffness), ts = operators.riesz(1.2, 255), [0.05, 0.5, 5.0, 1e3]
    fields = {"initial": 0 * x, "reaction": stiffness, "source": 1.0, "t_final": 1e3}
    exact = operators.by_modes(0.8, ts, stiffness, 0 * x, source=1.0)
    for t, u in zip(
        ts, solved("Riesz", fc.Problem(order=0.8, domain=(), **fields), ts, exact), strict=True
    ):
        axis.plot(x, u, label=f"$t$ = {t:g}")
    axis.plot(x, (1 - x**2) ** 0.6 / math.gamma(2.2), **GUIDE | {"color": "k"}, label="steady")
    axis.set(title="A Riesz derivative of order 1.2", xlabel="$x$", ylabel="$u$", ylim=(0, 1.3))
    axis.legend(
        frameon=False,
        fontsize="small",
        ncols=3,
        columnspacing=0.8,
        handlelength=1.4,
        loc="upper center",
    )


def packet(axis, quick):
    (x, problem), ts = operators.oscillator(0.98, 2.0, 12.0, 96), np.linspace(0, 12, 97)
    psi = solved("Schrödinger", problem, ts, operators.by_hermite_functions(0.98, 2.0, ts, x))
    axis.figure.colorbar(axis.pcolormesh(ts, x, abs(psi.T), shading="gouraud"), ax=axis)
    axis.set(title="Schrödinger's $|ψ|$ at order 0.98", xlabel="$t$", ylabel="$x$", ylim=(-5, 5))


def phases(axis, quick):
    size, end = (8, 0.01) if quick else (48, 1.0)
    initial = 0.3 * np.random.default_rng(0).normal(size=(size, size))
    u = solved("Cahn–Hilliard", operators.cahn_hilliard(0.9, initial, 0.2, end), [end], rtol=1e-3)[
        0
    ]
    print(f"Its mean has moved by {abs(u.mean() - initial.mean()):.0e}")
    x = np.linspace(0, 2 * np.pi, size, endpoint=False)
    image = axis.pcolormesh(x, x, u.T, shading="gouraud", cmap="RdBu_r", vmin=-1, vmax=1)
    axis.figure.colorbar(image, ax=axis)
    axis.set(title=f"Cahn–Hilliard, $t$ = {end:g}", xlabel="$x$", ylabel="$y$", aspect="equal")


def main(arguments=None):
    options = start(__doc__, arguments)
    figure, axes = panels(3, 2, width=4.0, height=6.4)
    for draw, axis in zip((corner, graph, phases, riesz, packet), axes, strict=False):
        draw(axis, options.quick)
    axes[-1].remove()
    save(figure, options, "gallery_operators")


if __name__ == "__main__":
    main()

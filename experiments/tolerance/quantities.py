"""Families that ask for masses, outflows, slopes and crossings besides u."""

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.integrate import quad

import fcdr_jax as fc

from .case import Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Pulse, Step, respond
from .transforms import SLOPE, VALUE, Layer, Medium, Memory


def _series(ts, transfer, signal):
    return respond(ts, (lambda z: np.atleast_2d(transfer(z)), signal))[:, 0]


def _content(medium, cuts):
    """From the inlet to ∫ u dx between the first and the last cut, by each layer's balance."""

    def transfer(z):
        u, flux = medium.inlet(cuts)(z), medium.inlet_flux(cuts)(z)
        layers = [next(layer for layer in medium.layers if x < layer.end) for x in cuts[:-1]]
        return sum(
            (flux[k + 1] - flux[k] - p * (u[k + 1] - u[k])) / (medium.memory.symbol(z) + g)
            for k, (_, _, p, g) in enumerate(layers)
        )

    return transfer


def permeation(rng):
    """A pulse crosses a membrane of two layers, with a drift, a decay and perhaps storage."""
    order, storage = draw_order(rng), float(rng.choice([0.0, 0.3]))
    cut, q = rng.uniform(0.1, 0.9), log_uniform(rng, 0.1, 1)
    far, p, g = q * up_to(rng, 1, 100), rng.uniform(-1, 3), log_uniform(rng, 0.01, 3)
    width, start, end = rng.uniform(0.2, 0.6), cut * rng.random(), rng.uniform(cut, 1)
    ts, xs = times_after(0.0, log_uniform(rng, 1e-4, 1e-2), 1.0), np.array([0.0, cut / 2, 1.0])
    problem = fc.Problem(
        order=order,
        storage=storage,
        diffusion=lambda x, t: jnp.where(x < cut, q, far),
        velocity=p,
        reaction=g,
        left=fc.Dirichlet(lambda t: jnp.where(t < width, 1.0, 0.0)),
    )
    observe = {
        "mass": fc.Integral(),
        "region": fc.Mean(lambda x: (x > start) & (x < end)),
        "flow": fc.Outflow("right"),
        "uptake": fc.Outflow("left"),
        "passed": fc.Outflow("right", integrated=1.0),
        "entered": fc.Outflow("left", integrated=order),
        "slope": fc.Slope(),
    }
    layers = [Layer(cut, q, p, g), Layer(1.0, far, p, g)]
    medium, pulse = Medium(Memory(order, storage), layers, VALUE, VALUE), Pulse(1.0, 0.0, width)
    flux = medium.inlet_flux(xs)

    def answer():
        transfers = {
            "mass": _content(medium, np.array([0, cut, 1])),
            "region": lambda z: _content(medium, np.array([start, cut, end]))(z) / (end - start),
            "flow": lambda z: -flux(z)[-1],
            "uptake": lambda z: flux(z)[0] - p,
            "passed": lambda z: -flux(z)[-1] / z,
            "entered": lambda z: (flux(z)[0] - p) / z**order,
        }
        observed = {name: _series(ts, transfer, pulse) for name, transfer in transfers.items()}
        observed["slope"] = respond(ts, (flux, pulse)) / np.array([q, q, far])
        return respond(ts, (medium.inlet(xs), pulse)), observed

    label = describe(order=order, storage=storage, q=q, far=far, p=p, cut=cut)
    return Case(problem, ts, xs, label, answer, observe=observe)


def in_coated_sphere(order, core, q, coat):
    """From a unit load of the core to the share released and to u at the centre.

    The sphere has the radius 1 and lies in a sink. In each layer r u is a sum of exponentials.
    """

    def transfer(z):
        inner, outer = np.sqrt(z**order / q), np.sqrt(z**order / coat)
        within = q * (inner / np.tanh(inner * core) - 1 / core)
        beyond = coat * (outer / np.tanh(outer * (1 - core)) + 1 / core)
        interface = within / (within + beyond)
        outflow = coat * core * interface * outer * _over_sinh(outer * (1 - core))
        centre = 1 - (1 - interface) * inner * core * _over_sinh(inner * core)
        return np.array([3 * outflow / (core**3 * z**order), centre])

    return transfer


def _over_sinh(x):
    return -2 * np.exp(-x) / np.expm1(-2 * x)


def coated_sphere(rng):
    """A bead of any size releases its core through a coat, as thin as a thousandth of it."""
    order, core = draw_order(rng), 1 - up_to(rng, 0.5, 1e-3)
    radius, q = log_uniform(rng, 1e-6, 1), log_uniform(rng, 0.1, 10)
    coat = (1 - core) * log_uniform(rng, 0.05, 1)
    ts = times_after(0.0, 1e-3, 1.0)
    problem = fc.Problem(
        order=order,
        geometry="sphere",
        domain=(0.0, radius),
        diffusion=lambda r, t: radius**2 * jnp.where(r < core * radius, q, coat),
        initial=lambda r: jnp.where(r < core * radius, 1.0, 0.0),
    )
    observe = {
        "level": fc.Mean(),
        "released": fc.Outflow("right", integrated=order),
        "rate": fc.Outflow("right"),
    }
    both, load = in_coated_sphere(order, core, q, coat), 4 / 3 * np.pi * (core * radius) ** 3

    def answer():
        released, centre = respond(ts, (both, Step())).T
        rate = _series(ts, lambda z: both(z)[0] * z**order, Step())
        level = core**3 * (1 - released)
        return centre[:, None], {"level": level, "released": load * released, "rate": load * rate}

    label = describe(order=order, core=core, radius=radius, q=q, coat=coat)
    return Case(problem, ts, np.zeros(1), label, answer, observe=observe)


def arrival(rng):
    """When a front reaches a sensor, fills a share of a column and flows out at some rate.

    Each level is the true value at a drawn time, up to three decades before the one output.
    """
    order, q = draw_order(rng), log_uniform(rng, 0.02, 1)
    p, station = q * log_uniform(rng, 0.1, 30), rng.uniform(0.05, 0.6)
    medium = Medium(Memory(order), [Layer(1.0, q, p)], VALUE, SLOPE)
    passage = (station / (p + q / station)) ** (1 / max(order, 0.3))
    times = passage * np.array([log_uniform(rng, 0.5, 2), log_uniform(rng, 0.1, 1), 0.0])
    times[2] = (1 / (p + 2 * q)) ** (1 / max(order, 0.3)) * log_uniform(rng, 0.5, 1)
    t_final = float(times.max() * up_to(rng, 2, 1e3))
    xs, ts, ends = np.array([station]), np.array([t_final]), np.array([0.0, 1.0])
    transfers = medium.inlet(xs), _content(medium, ends), lambda z: p * medium.inlet(ends)(z)[1]
    levels = [float(_series([t], f, Step())[0]) for t, f in zip(times, transfers, strict=True)]
    problem = fc.Problem(
        order=order,
        diffusion=q,
        velocity=p,
        left=fc.Dirichlet(1.0),
        right=fc.Neumann(),
        t_final=t_final,
    )
    watched = {"sensor": station, "filled": fc.Mean(), "through": fc.Outflow("right")}
    observe = {n: fc.Crossing(of, at) for (n, of), at in zip(watched.items(), levels, strict=True)}

    def answer():
        return respond(ts, (medium.inlet(xs), Step())), dict(zip(watched, times, strict=True))

    label = describe(order=order, q=q, p=p, station=station, t_final=t_final)
    return Case(problem, ts, xs, label, answer, observe=observe)


def front(rng):
    """Fisher's travelling wave, between walls that are given its values."""
    rate, start = log_uniform(rng, 10, 300), rng.uniform(0, 0.3)
    steepness, speed = float(np.sqrt(rate / 6)), float(5 * np.sqrt(rate / 6))
    t_final, level = 1 / speed, rng.uniform(0.3, 0.45)
    ts, xs = times_after(0.0, t_final / 100, t_final), np.linspace(0, 1, 5)

    def exact(x, t, xp=np):
        return (1 + xp.exp(steepness * (x - start - speed * t))) ** -2

    def slope(x, t):
        return -2 * steepness * exact(x, t) * (1 - np.sqrt(exact(x, t)))

    def integrals(function, ends):
        return np.array([quad(function, 0, end, args=(t,), epsrel=1e-13)[0] for t, end in ends])

    problem = fc.Problem(
        order=1.0,
        nonlinear=lambda u, x, t: rate * u * (1 - u),
        initial=lambda x: exact(x, 0.0, jnp),
        left=fc.Dirichlet(lambda t: exact(0.0, t, jnp)),
        right=fc.Dirichlet(lambda t: exact(1.0, t, jnp)),
        t_final=t_final,
    )
    observe = {
        "moment": fc.Integral(lambda x: x),
        "flow": fc.Outflow("right"),
        "passed": fc.Outflow("right", integrated=1.0),
        "slope": fc.Slope(),
        "arrival": fc.Crossing(0.6, level),
    }

    def answer():
        return exact(xs, ts[:, None]), {
            "moment": integrals(lambda x, t: x * exact(x, t), [(t, 1) for t in ts]),
            "flow": -slope(1.0, ts),
            "passed": integrals(lambda t, _: -slope(1.0, t), [(0, t) for t in ts]),
            "slope": slope(xs, ts[:, None]),
            "arrival": (0.6 - start - np.log(level**-0.5 - 1) / steepness) / speed,
        }

    return Case(problem, ts, xs, describe(rate=rate, start=start), answer, observe=observe)


def tile(rng):
    """Two modes of a rectangle drain through its sides, of which one is closed."""
    order, height, q = draw_order(rng), rng.uniform(0.5, 2), log_uniform(rng, 0.01, 1)
    share, ts = rng.uniform(0.2, 1), times_after(0.0, 1e-3, 1.0)
    xs, ys = np.array([0.2, 1.0]), height * np.array([0.0, 0.7])
    modes = [(1.0, np.pi, np.pi / 2 / height), (share, 3 * np.pi, 5 * np.pi / 2 / height)]
    problem = fc.Problem(
        order=order,
        domain=((0.0, 1.0), (0.0, height)),
        diffusion=q,
        initial=lambda x, y: sum(c * jnp.sin(a * x) * jnp.cos(b * y) for c, a, b in modes),
        bottom=fc.Neumann(),
    )
    observe = {
        "mass": fc.Integral(),
        "right": fc.Outflow("right"),
        "top": fc.Outflow("top", integrated=order),
        "slope": fc.Slope("y"),
    }

    def answer():
        u, observed = 0, dict.fromkeys(observe, 0)
        for c, a, b in modes:
            rate = q * (a**2 + b**2)
            left = c * mittag_leffler(-rate * ts**order, order, 1.0).real
            across = left[:, None, None] * np.sin(a * xs)[:, None]
            u += across * np.cos(b * ys)
            observed["slope"] -= across * b * np.sin(b * ys)
            observed["mass"] += left * 2 / (a * b)
            observed["right"] += left * q * a / b
            observed["top"] += (c - left) / rate * 2 * q * b / a
        return u, observed

    label = describe(order=order, height=height, q=q)
    return Case(problem, ts, xs, label, answer, ys=ys, observe=observe)

"""Families of coupled parts in a flow, answered by the Laplace transform."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Step, respond
from .planes import PLAIN, summed
from .transforms import SLOPE, VALUE, Layer, Medium


def chain(rng):
    """A parent and two daughters, each with its own order and retardation, cross a column."""
    names, peclet = ("parent", "daughter", "granddaughter"), up_to(rng, 3.0, 300.0)
    orders = [draw_order(rng) for _ in names]
    capacities = [1.0, rng.uniform(1.5, 2.5), rng.uniform(3, 5)]
    rates = [log_uniform(rng, 1e-3, 10), up_to(rng, 0.1, 1e3), log_uniform(rng, 0.01, 1)]
    ts, xs = times_after(0.0, 0.02, 2.0), np.array([rng.uniform(0.02, 0.2), rng.random(), 1.0])
    parts = {
        name: fc.Problem(
            order=order,
            capacity=capacity,
            diffusion=1 / peclet,
            velocity=1.0,
            reaction=rate,
            left=fc.Dirichlet(float(name == "parent")),
            right=fc.Neumann(0.0),
            t_final=2.0,
        )
        for name, order, capacity, rate in zip(names, orders, capacities, rates, strict=True)
    }

    def births(u, x, t):
        return {"daughter": rates[0] * u["parent"], "granddaughter": rates[1] * u["daughter"]}

    inlet = Medium(PLAIN, [Layer(1.0, 1 / peclet, 1.0)], VALUE, SLOPE).inlet(xs)

    def descent(first, last, z):
        """Bateman's formula: a divided difference of the inlet's transfer over the symbols."""
        symbols = [capacities[i] * z ** orders[i] + rates[i] for i in (first, last)]
        if first == last:
            return inlet(symbols[0])
        gap = descent(first, last - 1, z) - descent(first + 1, last, z)
        return gap / (symbols[1] - symbols[0])

    def member(index):
        return respond(ts, (lambda z: descent(0, index, z), Step(np.prod(rates[:index]))))

    def answer():
        return {name: member(index) for index, name in enumerate(names)}

    label = describe(**dict(zip(names, orders, strict=True)), peclet=peclet, rate=rates[1])
    return Case(fc.System(parts, coupling=births), ts, xs, label, answer)


def _two_regions(rng, transfer_of, shape, domain, **mobile):
    """Couple a mobile part to a still one, at a rate of up to a million crossings.

    `transfer_of` turns the symbol that the mobile part feels into the transfer to its stations.
    """
    order, still_order = draw_order(rng), draw_order(rng)
    rate, capacity = up_to(rng, 1.0, 1e6), log_uniform(rng, 0.1, 3)
    ts, shared = times_after(0.0, 0.02, 3.0), {"domain": domain, "t_final": 3.0}
    parts = {
        "mobile": fc.Problem(order=order, **mobile, **shared),
        "still": fc.Problem(order=still_order, diffusion=0.0, **shared),
    }

    def coupling(u, *_):
        uptake = rate * (u["mobile"] - u["still"])
        return {"mobile": -capacity * uptake, "still": uptake}

    def lag(z):
        return rate / (z**still_order + rate)

    def answer():
        moving = transfer_of(lambda z: z**order + capacity * z**still_order * lag(z))
        transfers = {"mobile": moving, "still": lambda z: lag(z) * moving(z)}
        return {
            name: respond(ts, (transfer, Step())).reshape(TIMES, *shape)
            for name, transfer in transfers.items()
        }

    label = describe(order=order, still_order=still_order, rate=rate, capacity=capacity)
    return {"problem": fc.System(parts, coupling), "ts": ts, "label": label, "answer": answer}


def exchange(rng):
    """A column with stagnant water."""
    q, xs = 1 / up_to(rng, 3.0, 300.0), np.array([0.0, rng.uniform(0.05, 0.6), 1.0])
    inlet = Medium(PLAIN, [Layer(1.0, q, 1.0)], VALUE, SLOPE).inlet(xs)
    regions = _two_regions(
        rng,
        lambda symbol: lambda z: inlet(symbol(z)),
        xs.shape,
        domain=(0.0, 1.0),
        diffusion=q,
        velocity=1.0,
        left=fc.Dirichlet(1.0),
        right=fc.Neumann(0.0),
    )
    return Case(xs=xs, **regions)


def exchange_box(rng):
    """An aquifer with stagnant water, fed unevenly across its inlet."""
    qx = 1 / up_to(rng, 3.0, 30.0)
    qy, waves = qx * log_uniform(rng, 0.1, 1), np.pi * np.arange(3)
    weights = np.r_[1.0, rng.uniform(-0.5, 0.5, 2)]
    xs, ys = np.array([0.0, rng.uniform(0.05, 0.6), 1.0]), np.array([0.0, rng.random()])
    inlet = Medium(PLAIN, [Layer(1.0, qx, 1.0)], VALUE, SLOPE).inlet(xs)
    terms = weights[:, None] * np.cos(np.outer(waves, ys))
    regions = _two_regions(
        rng,
        lambda symbol: summed(inlet, symbol, qy * waves**2, terms),
        (len(xs), len(ys)),
        domain=((0.0, 1.0), (0.0, 1.0)),
        diffusion=(qx, qy),
        velocity=(1.0, 0.0),
        left=fc.Dirichlet(lambda x, y, t: weights @ jnp.cos(waves * y)),
        **dict.fromkeys(("right", "bottom", "top"), fc.Neumann(0.0)),
    )
    return Case(xs=xs, ys=ys, **regions)

"""Families with other memories than one order up to 1.

The linear ones are answered by inverting their transforms in mpmath, and the rest are manufactured
from powers of t.
"""

import jax.numpy as jnp
import mpmath
import numpy as np
from jax.scipy.special import gamma
from pymittagleffler import mittag_leffler

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to

_DIGITS, _DEGREE = 30, 40


def inverted(transform, ts):
    """Return the inverse at each time, by de Hoog's method on the Bromwich line."""
    with mpmath.workdps(_DIGITS):
        options = {"method": "dehoog", "degree": _DEGREE}
        return np.array(
            [float(mpmath.invertlaplace(transform, t, **options).real) if t > 0 else 0 for t in ts]
        )


def terms_symbol(z, orders, weights, tempering=0.0):
    return sum(w * z * (z + tempering) ** (a - 1) for a, w in zip(orders, weights, strict=True))


def exchange_symbol(z, rates, capacities):
    return sum(beta * k * z / (z + k) for k, beta in zip(rates, capacities, strict=True))


def exponential_symbol(z, slope, low, high):
    """That of the density exp(slope · a)."""
    exponent = mpmath.log(z) + slope
    return (mpmath.exp(high * exponent) - mpmath.exp(low * exponent)) / exponent


def _column(rng, symbol, label, **memory):
    """A pulse passes down a column of length 1, and is read inside it over four decades."""
    t_final, peclet = log_uniform(rng, 1e-2, 1e4), up_to(rng, 0.1, 100.0)
    q = float(symbol(10 / t_final)) / (1 + peclet)
    p, station, duration = q * peclet, rng.uniform(0.1, 1), t_final * log_uniform(rng, 1e-3, 0.3)
    ts = times_after(0.0, 1e-4 * t_final, t_final)
    problem = fc.Problem(
        diffusion=q,
        velocity=p,
        left=fc.Dirichlet(lambda t: jnp.where(t < duration, 1.0, 0.0)),
        right=fc.Neumann(0.0),
        t_final=t_final,
        **memory,
    )

    def after_a_step(z):
        root = mpmath.sqrt(p**2 + 4 * q * symbol(z))
        up, down = (p + root) / (2 * q), (p - root) / (2 * q)
        shape = up * mpmath.exp(down * station) - down * mpmath.exp(down + up * (station - 1))
        return shape / (up - down * mpmath.exp(down - up)) / z

    def answer():
        return (inverted(after_a_step, ts) - inverted(after_a_step, ts - duration))[:, None]

    label += " " + describe(peclet=peclet, t_final=t_final)
    return Case(problem, ts, np.array([station]), label, answer)


def terms(rng):
    """Three orders whose weights are decades apart, with storage and tempering."""
    orders = [draw_order(rng) for _ in range(3)]
    weights = [log_uniform(rng, 1e-3, 1e3) for _ in orders]
    storage, tempering = (float(rng.choice([0, log_uniform(rng, 1e-3, 1)])) for _ in range(2))
    return _column(
        rng,
        lambda z: storage * z + terms_symbol(z, orders, weights, tempering),
        describe(**dict(zip("abc", orders, strict=True)), storage=storage, tempering=tempering),
        order=fc.MultiTerm(orders, weights),
        storage=storage,
        tempering=tempering,
    )


def distributed(rng):
    """An exponential density that is cut off somewhere inside its range."""
    low, high = (
        float(rng.choice([end, end + rng.uniform(0, 0.3) * (1 - 2 * end)])) for end in (0, 1)
    )
    slope, cut = rng.uniform(-20, 20), rng.uniform(0.35, 0.65)
    return _column(
        rng,
        lambda z: (
            exponential_symbol(z, slope, low, cut) + exponential_symbol(z, slope, cut, high) / 9
        ),
        describe(low=low, high=high, slope=slope),
        order=fc.Distributed(lambda a: jnp.exp(slope * a) / jnp.where(a < cut, 1, 9), low, high),
    )


def stagnant_zones(rng):
    """Three zones, with rates up to twelve decades apart."""
    order = float(rng.choice([1.0, draw_order(rng)]))
    rates = [log_uniform(rng, 1e-6, 1e6) for _ in range(3)]
    capacities = [log_uniform(rng, 0.01, 100) for _ in rates]
    return _column(
        rng,
        lambda z: z**order + exchange_symbol(z, rates, capacities),
        describe(order=order, slowest=min(rates), fastest=max(rates)),
        order=order,
        exchange=fc.Exchange(rates, capacities),
    )


def porosity(rng):
    """Between closed walls, a full layer drains into one of another storage and capacity."""
    order, edge = draw_order(rng), rng.uniform(0.1, 0.9)
    storages, capacities = ([log_uniform(rng, 1e-3, 1) for _ in range(2)] for _ in range(2))
    ts, xs = times_after(0.0, 1e-4, 1.0), np.array([edge / 2, edge + 0.02])

    def by_layer(values):
        return lambda x: jnp.where(x < edge, *values)

    problem = fc.Problem(
        order=order,
        diffusion=0.1,
        storage=by_layer(storages),
        capacity=by_layer(capacities),
        initial=by_layer([1.0, 0.0]),
        left=fc.Flux(0.0),
        right=fc.Flux(0.0),
    )

    def transform(z, x):
        k = [
            mpmath.sqrt(10 * (s * z + c * z**order))
            for s, c in zip(storages, capacities, strict=True)
        ]
        first, second = k[0] * mpmath.tanh(k[0] * edge), k[1] * mpmath.tanh(k[1] * (1 - edge))
        between = first / (first + second)
        if x < edge:
            return (1 + (between - 1) * mpmath.cosh(k[0] * x) / mpmath.cosh(k[0] * edge)) / z
        return between * mpmath.cosh(k[1] * (1 - x)) / mpmath.cosh(k[1] * (1 - edge)) / z

    def answer():
        return np.array([inverted(lambda z, x=x: transform(z, x), ts) for x in xs]).T

    return Case(problem, ts, xs, describe(order=order, edge=edge), answer)


def _high_order(rng):
    orders = [2.0, 1 + log_uniform(rng, 1e-4, 0.05), 2 - log_uniform(rng, 1e-3, 0.05)]
    return float(rng.choice([*orders, rng.uniform(1, 2)], p=[0.15, 0.15, 0.15, 0.55]))


def wave(rng):
    """A string is plucked in one mode and struck in another, and swings up to ten times."""
    order, t_final = _high_order(rng), log_uniform(rng, 1e-2, 1e2)
    q = (up_to(rng, 1.0, 60.0) / t_final) ** order / (3 * np.pi) ** 2
    speed = rng.uniform(-5, 5) / t_final
    ts, xs = np.linspace(1, TIMES, TIMES) * t_final / TIMES, rng.uniform(0.05, 0.95, 3)
    problem = fc.Problem(
        order=order,
        diffusion=q,
        initial=lambda x: jnp.sin(3 * jnp.pi * x),
        initial_rate=lambda x: speed * jnp.sin(jnp.pi * x),
        t_final=t_final,
    )

    def mode(number, beta):
        in_time = mittag_leffler(-q * (number * np.pi) ** 2 * ts**order, order, beta).real
        return np.outer(ts ** (beta - 1) * in_time, np.sin(number * np.pi * xs))

    label = describe(order=order, t_final=t_final)
    return Case(problem, ts, xs, label, lambda: mode(3, 1.0) + speed * mode(1, 2.0))


def damped(rng):
    """An oscillator with a tempered order on each side of 1 and a stagnant zone, under a load."""
    orders, weights = [_high_order(rng), draw_order(rng)], [1.0, log_uniform(rng, 0.01, 10)]
    tempering = float(rng.choice([0, log_uniform(rng, 0.01, 3)]))
    stiffness, speed, zone = (
        log_uniform(rng, 0.1, 5),
        rng.uniform(-2, 2),
        log_uniform(rng, 0.1, 100),
    )
    ts = np.linspace(1, TIMES, TIMES) / 2
    problem = fc.Problem(
        order=fc.MultiTerm(orders, weights),
        tempering=tempering,
        exchange=fc.Exchange([zone], [0.3]),
        domain=(),
        reaction=stiffness,
        source=1.0,
        initial=-1.0,
        initial_rate=speed,
        t_final=ts[-1],
    )

    def transform(z):
        symbol = terms_symbol(z, orders, weights, tempering) + exchange_symbol(z, [zone], [0.3])
        return ((1 - symbol) / z + speed * (z + tempering) ** (orders[0] - 2)) / (
            symbol + stiffness
        )

    label = describe(high=orders[0], low=orders[1], tempering=tempering)
    return Case(problem, ts, None, label, lambda: inverted(transform, ts))


def _of_power(power, order, t):
    """Caputo's derivative of t^power."""
    return gamma(1 + power) / gamma(1 + power - order) * t ** (power - order)


def variable_order(rng):
    """The order swings in x and t and jumps in each, under a cubic sink and a varying capacity."""
    low, high = sorted(draw_order(rng) for _ in range(2))
    power, edge, switch = high + rng.uniform(0, 1), rng.uniform(0.2, 0.8), rng.uniform(0.2, 0.8)
    q, ts, xs = log_uniform(rng, 0.01, 10), times_after(0.0, 1e-3, 1.0), np.linspace(0, 1, 7)

    def order(x, t):
        share = (1 + jnp.sin(5 * x + 3 * t)) / 4 + 0.25 * (x > edge) + 0.25 * (t > switch)
        return low + (high - low) * share

    def exact(x, t):
        return (1 + t**power) * jnp.cos(jnp.pi * x)

    def source(x, t):
        memory = (1 + x) * _of_power(power, order(x, t), t) * jnp.cos(jnp.pi * x)
        return memory + q * np.pi**2 * exact(x, t) + exact(x, t) ** 3

    problem = fc.Problem(
        order=order,
        capacity=lambda x: 1 + x,
        diffusion=q,
        source=source,
        initial=lambda x: exact(x, 0.0),
        nonlinear=lambda u, x, t: -(u**3),
        left=fc.Neumann(0.0),
        right=fc.Neumann(0.0),
    )
    label = describe(low=low, high=high, power=power)
    return Case(problem, ts, xs, label, lambda: np.asarray(exact(xs, ts[:, None])))


def crossing(rng):
    """The order passes through 1 as time goes on, upwards or downwards."""
    ends = rng.permutation([rng.uniform(0.1, 0.9), _high_order(rng)]).tolist()
    power, speed, rate = rng.uniform(2, 3), rng.uniform(-1, 1), log_uniform(rng, 0.1, 100)
    ts = np.linspace(1 / TIMES, 1, TIMES)

    def order(t):
        return ends[0] + (ends[1] - ends[0]) * t

    def exact(t):
        return 1 + speed * t + t**power

    def source(t):
        of_line = jnp.where(order(t) <= 1, _of_power(1.0, jnp.minimum(order(t), 1), t), 0.0)
        return speed * of_line + _of_power(power, order(t), t) + rate * exact(t)

    problem = fc.Problem(
        order=order, domain=(), reaction=rate, source=source, initial=1.0, initial_rate=speed
    )
    return Case(problem, ts, None, describe(start=ends[0], end=ends[1]), lambda: exact(ts))


def mixed_parts(rng):
    """A part of distributed order, which may reach past 1, trades with one that has a zone."""
    slope, high, order = rng.uniform(-5, 5), rng.uniform(0.5, 1.6), draw_order(rng)
    trade, zone = up_to(rng, 0.1, 1e4), log_uniform(rng, 0.1, 1e3)
    ts, xs = times_after(0.0, 1e-3, 1.0), np.array([0.3])
    parts = {
        "a": fc.Problem(
            order=fc.Distributed(lambda a: jnp.exp(slope * a), 0.1, high),
            diffusion=0.2,
            initial=lambda x: jnp.sin(jnp.pi * x),
            initial_rate=0.0,
        ),
        "b": fc.Problem(order=order, exchange=fc.Exchange([zone], [2.0]), diffusion=0.0),
    }

    def coupling(u, x, t):
        return {"a": trade * (u["b"] - u["a"]), "b": trade * (u["a"] - u["b"])}

    def transforms(z):
        first = exponential_symbol(z, slope, 0.1, high)
        share = trade / (z**order + exchange_symbol(z, [zone], [2.0]) + trade)
        a = first / z / (first + 0.2 * np.pi**2 + trade * (1 - share))
        return {"a": a, "b": share * a}

    def answer():
        shape = np.sin(np.pi * xs)
        return {n: np.outer(inverted(lambda z, n=n: transforms(z)[n], ts), shape) for n in parts}

    label = describe(high=high, order=order, trade=trade)
    return Case(fc.System(parts, coupling), ts, xs, label, answer)


def membrane(rng):
    """A struck rectangle, with an order on each side of 1 and a stagnant zone."""
    orders, weights = [rng.uniform(1, 1.8), draw_order(rng)], [1.0, log_uniform(rng, 0.1, 10)]
    q, zone, ts = log_uniform(rng, 0.1, 3), log_uniform(rng, 0.1, 100), times_after(0.0, 0.01, 1.0)
    xs, ys = np.array([0.3, 0.6]), np.array([0.4, 1.7])

    def shape(x, y):
        return jnp.sin(jnp.pi * x) * jnp.sin(jnp.pi * y)

    problem = fc.Problem(
        order=fc.MultiTerm(orders, weights),
        exchange=fc.Exchange([zone], [1.0]),
        domain=((0.0, 1.0), (0.0, 2.0)),
        diffusion=q,
        initial_rate=shape,
    )

    def transform(z):
        symbol = terms_symbol(z, orders, weights) + exchange_symbol(z, [zone], [1.0])
        return z ** (orders[0] - 2) / (symbol + 2 * q * np.pi**2)

    def answer():
        return np.multiply.outer(inverted(transform, ts), np.asarray(shape(xs[:, None], ys)))

    return Case(problem, ts, xs, describe(high=orders[0], low=orders[1]), answer, ys=ys)

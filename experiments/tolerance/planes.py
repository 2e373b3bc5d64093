"""Families in two dimensions, answered by a series along one axis and a transform in time.

Each term of the series leaves a problem along the other axis, which exponentials solve.
"""

import jax.numpy as jnp
import numpy as np
from scipy.special import erfc

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Step, Transform, respond
from .transforms import SLOPE, VALUE, Layer, Medium, Memory

TERMS = 200  # enough for 1e-11 at the stations
# With this memory a transfer's argument is the symbol itself, to which a term adds its rate.
PLAIN = Memory(1.0)


def summed(transfer: Transform, symbol, rates, terms) -> Transform:
    """Sum a transfer over the other axis's terms[mode, station], for each pair of stations."""

    def total(z):
        symbols = np.add.outer(rates, symbol(z))
        each = transfer(symbols.ravel()).reshape(-1, *symbols.shape)
        return (terms.T @ each).reshape(-1, len(z))

    return total


def _window(count):
    """Fading the last terms makes the series of a jump converge fast away from the jump."""
    return erfc(12 * (np.arange(count) / count - 0.5)) / 2


def quench(rng):
    """A full rectangle drains through two held sides and a leaky one, so the data disagree."""
    order, height, biot = draw_order(rng), log_uniform(rng, 0.5, 2), log_uniform(rng, 0.1, 100)
    qx = log_uniform(rng, 0.03, 1)
    qy = qx * log_uniform(rng, 0.1, 10)
    ts = times_after(0.0, log_uniform(rng, 1e-4, 1e-2), 1.0)
    xs = np.array([log_uniform(rng, 0.01, 0.1), rng.uniform(0.2, 0.8), 1.0])
    ys = height * np.array([0.0, rng.uniform(0.7, 0.8)])
    problem = fc.Problem(
        order=order,
        domain=((0.0, 1.0), (0.0, height)),
        diffusion=(qx, qy),
        initial=1.0,
        right=fc.Robin(biot, 1.0, 0.0),
        bottom=fc.Neumann(0.0),
    )

    def slab(symbol):
        """From a uniform source along x: a constant, less a boundary layer at each wall."""
        k = np.sqrt(symbol / qx)
        faded = np.exp(-k)
        right = (biot - faded * (biot - k)) / (biot + k - faded**2 * (biot - k))
        near, far = np.exp(-np.outer(xs, k)), np.exp(-np.outer(1 - xs, k))
        return (1 - (1 - faded * right) * near - right * far) / symbol

    def answer():
        n = np.arange(TERMS)
        k, symbol = np.pi * (n + 0.5), Memory(order).symbol
        terms = (_window(TERMS) * 2 * (-1) ** n / k)[:, None] * np.cos(np.outer(k, ys / height))
        filled = summed(slab, symbol, qy * (k / height) ** 2, terms)
        return respond(ts, (lambda z: symbol(z) * filled(z), Step())).reshape(TIMES, 3, 2)

    label = describe(order=order, qx=qx, qy=qy, height=height, biot=biot)
    return Case(problem, ts, xs, label, answer, ys=ys)


def _strip(rng, order):
    """A strip of the inlet feeds a uniform flow in an aquifer of unit width with closed sides."""
    peclet, p, g = up_to(rng, 10.0, 100.0), log_uniform(rng, 0.5, 2), rng.uniform(0, 1)
    qx = p / peclet
    qy = qx * log_uniform(rng, 0.1, 1)
    low, high = rng.uniform(0.15, 0.4), rng.uniform(0.5, 0.8)
    # The outlet's effect fades upstream like exp(−p · distance / qx), here to below 1e-13.
    length, t_final = 1 + 30 / peclet, (1.5 / p) ** (1 / max(order, 0.5))
    ts = np.linspace(t_final / TIMES, t_final, TIMES)
    xs = np.array([rng.uniform(0.15, 0.3), rng.uniform(0.4, 1)])
    ys = np.array([low + rng.uniform(-0.05, 0.05), (low + high) / 2, high])
    problem = fc.Problem(
        order=order,
        domain=((0.0, length), (0.0, 1.0)),
        diffusion=(qx, qy),
        velocity=(p, 0.0),
        reaction=g,
        left=fc.Dirichlet(lambda x, y, t: jnp.where((y > low) & (y < high), 1.0, 0.0)),
        right=fc.Neumann(0.0),
        bottom=fc.Neumann(0.0),
        top=fc.Neumann(0.0),
        t_final=t_final,
    )

    def by_transform():
        k = np.pi * np.arange(TERMS)
        weights = np.r_[high - low, 2 * (np.sin(k[1:] * high) - np.sin(k[1:] * low)) / k[1:]]
        inlet = Medium(PLAIN, [Layer(length, qx, p, g)], VALUE, SLOPE).inlet(xs)
        terms = weights[:, None] * np.cos(np.outer(k, ys))
        plume = summed(inlet, Memory(order).symbol, qy * k**2, terms)
        return respond(ts, (plume, Step())).reshape(TIMES, 2, 3)

    def by_wexler():
        from adepy.uniform.twoD import stripf

        x, y = np.meshgrid(xs, ys, indexing="ij")
        aquifer = {"v": p, "al": qx / p, "ah": qy / p, "y1": low, "y2": high, "w": 1.0, "lamb": g}
        with np.errstate(over="ignore", invalid="ignore"):  # it drops the terms that overflow
            return np.array([stripf(1.0, x, y, t, **aquifer, nterm=TERMS) for t in ts])

    label = describe(order=order, peclet=peclet, qy=qy, low=low, high=high)
    return Case(problem, ts, xs, label, by_wexler if order == 1 else by_transform, ys=ys)


def wexler(rng):
    """A strip source at order 1, where adepy has Wexler's solution."""
    return _strip(rng, 1.0)


def strip(rng):
    """A strip source at a fractional order."""
    return _strip(rng, min(draw_order(rng), 0.999))


def _by_layer(ends, values):
    def coefficient(x, y, t):
        return jnp.where(y < ends[0], values[0], jnp.where(y < ends[1], values[1], values[2]))

    return coefficient


def _strata(rng, order, q, p, sides, label):
    """Three layers along y, each with its own q and flow along x, fed unevenly from below."""
    first = rng.uniform(0.2, 0.5)
    ends = (first, first + log_uniform(rng, 0.01, 0.3), 1.0)
    length, second, third = rng.uniform(1, 3), rng.uniform(-0.6, 0.6), rng.uniform(-0.4, 0.4)
    waves, weights = 2 * np.pi * np.array([0, 1, 3]) / length, np.array([1.0, second, third])
    ts = times_after(0.0, 0.01, 1.0)
    xs = length * np.array([0.0, rng.random(), rng.random()])
    ys = np.array([first * rng.uniform(0.1, 0.9), first, (first + ends[1]) / 2, ends[1], 1.0])
    problem = fc.Problem(
        order=order,
        domain=((0.0, length), (0.0, 1.0)),
        diffusion=_by_layer(ends, q),
        velocity=(_by_layer(ends, p) if any(p) else 0.0, 0.0),
        left=sides,
        right=sides,
        bottom=fc.Dirichlet(lambda x, y, t: weights @ jnp.cos(waves * x)),
        top=fc.Neumann(0.0),
    )

    def term(k, z):
        """The response to exp(ikx), on which the transport along x acts as a complex reaction."""
        stack = [
            Layer(end, own_q, 0.0, own_q * k**2 + 1j * own_p * k)
            for end, own_q, own_p in zip(ends, q, p, strict=True)
        ]
        upward = Medium(Memory(order), stack, VALUE, SLOPE).inlet(ys)(z)
        return np.multiply.outer(np.exp(1j * k * xs), upward).reshape(-1, len(z))

    def transfer(z):
        return sum(w * (term(k, z) + term(-k, z)) / 2 for k, w in zip(waves, weights, strict=True))

    def answer():
        return respond(ts, (transfer, Step())).reshape(TIMES, len(xs), len(ys))

    return Case(problem, ts, xs, label, answer, ys=ys)


def layered_box(rng):
    """The middle layer is a barrier or a channel, with a contrast of up to 1000."""
    order, contrast = draw_order(rng), up_to(rng, 10.0, 1000.0)
    q = (1.0, contrast ** float(rng.choice([-1, -1, 1])), log_uniform(rng, 0.05, 1))
    return _strata(rng, order, q, (0.0,) * 3, fc.Neumann(0.0), describe(order=order, middle=q[1]))


def shear(rng):
    """The layers flow at different speeds along a periodic axis."""
    order = draw_order(rng)
    q = [log_uniform(rng, 0.05, 1) for _ in range(3)]
    p = [rng.uniform(0.5, 5), rng.uniform(-2, 10), rng.uniform(0, 5)]
    return _strata(rng, order, q, p, fc.Periodic(), describe(order=order, q=q[0], p=p[0]))
